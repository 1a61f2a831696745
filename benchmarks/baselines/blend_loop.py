"""A blender under PI control of its API feeder, as a modeller would simulate and fit it with SciPy alone.

The controller acts each second and the feeds are held between, so stepping through a convolution is exact. As a script,
it fits four parameters to the CSV file that is its argument, and prints them with their standard errors.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import gammainc

TRUTH = {"mean": 72.0, "n": 2.5, "delay": 18.0, "gain": 0.15}
"""The gain is in kg/h for each percentage point."""
UNKNOWNS = {"mean": (90.0, 40.0, 200.0), "n": (2.2, 1.1, 10.0), "delay": (10.0, 2.0, 35.0), "gain": (0.1, 0.02, 0.4)}
"""The first guess and the bounds of each."""
INTEGRAL_TIME, NIR_SD, DURATION, REACH = 50.0, 0.1, 1800, 900
SETPOINTS = {0: 10.0, 100: 12.0, 500: 9.0, 900: 11.0, 1300: 10.0}


def percent_api(filler, mean, n, delay, gain):
    """The API that leaves the blender each second, from a steady start."""
    kernel = np.diff(gammainc(n, np.maximum(np.arange(REACH + 1) - delay, 0) * n / (mean - delay)))
    filler_out = filler[0] + np.convolve(filler - filler[0], np.append(0.0, kernel))[: len(filler)]
    setpoint = SETPOINTS[0]
    steady = integral = filler[0] * setpoint / (100 - setpoint)
    excess, weights, percent = np.zeros(REACH + len(filler)), kernel[::-1].copy(), np.empty(len(filler))
    for second, other in enumerate(filler_out.tolist()):
        api = steady + weights @ excess[second : second + REACH]
        percent[second] = reading = 100 * api / (api + other)
        setpoint = SETPOINTS.get(second, setpoint)
        excess[REACH + second] = integral + gain * (setpoint - reading) - steady
        integral += gain * (setpoint - reading) / INTEGRAL_TIME
    return percent


def simulate(seed):
    """Logs at 1 Hz. The filler scatters, and changes its level every six minutes. The probe is not the controller's."""
    generator, seconds = np.random.default_rng(seed), np.arange(DURATION + 1)
    levels = np.append(27.0, generator.choice([24.0, 27.0, 30.0], DURATION // 360))
    filler = (levels[seconds // 360] + generator.normal(0, 0.3, len(seconds)) * (seconds > 0)).round(4)
    nir = percent_api(filler, **TRUTH) + generator.normal(0, NIR_SD, len(seconds))
    return pd.DataFrame({"time [s]": seconds, "filler [kg/h]": filler, "nir [%]": nir.round(4)})


def fit(file):
    logs = pd.read_csv(file)
    filler, nir = logs["filler [kg/h]"].to_numpy(), logs["nir [%]"].to_numpy()
    first, low, high = np.transpose(list(UNKNOWNS.values()))
    found = least_squares(lambda x: percent_api(filler, *x) - nir, first, bounds=(low, high), x_scale=first)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / (len(nir) - len(first))
    return found.x, np.sqrt(np.diag(covariance))


if __name__ == "__main__":
    began = time.process_time()
    values, errors = fit(sys.argv[1])
    print(json.dumps({"values": values.tolist(), "errors": errors.tolist(), "time": time.process_time() - began}))
