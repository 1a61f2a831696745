"""A mill, a blender and a feed frame, as a modeller would simulate and fit them with SciPy alone.

As a script, it fits eight parameters to the CSV file that is its argument, and prints them with their standard errors.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import fftconvolve, oaconvolve
from scipy.special import gammainc

TRUTH = {"mill": (40.0, 1.5, 12.0), "blender": (90.0, 3.0, 20.0), "frame": (130.0, 1.3, 25.0)}
"""Each unit's mean, number of tanks and delay."""
KEYS = ("mean", "n", "delay")
UNKNOWNS = {
    ("mill", "mean"): (50.0, 15.0, 300.0),
    ("mill", "n"): (2.0, 0.5, 20.0),
    ("mill", "delay"): (8.0, 0.0, 30.0),
    ("blender", "mean"): (80.0, 30.0, 300.0),
    ("blender", "n"): (4.0, 0.5, 20.0),
    ("frame", "mean"): (100.0, 30.0, 300.0),
    ("frame", "n"): (2.0, 0.5, 20.0),
    ("frame", "delay"): (10.0, 0.0, 60.0),
}
"""The first guess and the bounds of each."""
PROBES, NIR_SD = ("mill", "frame"), 0.15
REACH = 2000


def percent_api(api, filler, units, probes=PROBES, cells=1):
    """The API after some of the units, each second, for feeds that are held for a second and start steady.

    Each unit's RTD is cut into `cells` cells a second. One keeps within 0.1 % of a step, and 16 serve as the truth.
    """
    step, response, outlets = 1 / cells, None, {}
    edges = step * np.arange(REACH * cells + 1)
    for name, (mean, n, delay) in units.items():
        # The first unit takes a held feed, and each later one a flow that is sampled at the centres of its cells.
        ages = edges if response is None else edges - step / 2
        kernel = np.diff(gammainc(n, np.maximum(ages - delay, 0) * n / (mean - delay)))
        response = kernel if response is None else fftconvolve(response, kernel)[: len(kernel)]
        if name in probes:
            by_second = np.append(0.0, response.reshape(REACH, cells).sum(axis=1))
            flows = [feed[0] + oaconvolve(feed - feed[0], by_second)[: len(feed)] for feed in (api, filler)]
            outlets[name] = 100 * flows[0] / (flows[0] + flows[1])
    return outlets


def simulate(seed, duration, probes=PROBES, nir_sd=NIR_SD, log_noise=0.0):
    """Logs at 1 Hz. The API's setpoint moves every five minutes, and both feeders really do scatter.

    `log_noise` is the sd of an error in the API's log alone, in kg/h.
    """
    generator, seconds = np.random.default_rng(seed), np.arange(duration + 1)
    setpoints = np.append(3.0, generator.choice([2.0, 2.5, 3.0, 3.5, 4.0], duration // 300))
    api = (setpoints[seconds // 300] + generator.normal(0, 0.05, len(seconds)) * (seconds > 0)).round(4)
    filler = (27.0 + generator.normal(0, 0.3, len(seconds)) * (seconds > 0)).round(4)
    outlets = percent_api(api, filler, TRUTH, probes, cells=16)
    readings = {
        f"{name} [%]": (true + generator.normal(0, nir_sd, len(true))).round(4) for name, true in outlets.items()
    }
    logged = api + generator.normal(0, log_noise, len(seconds)) * (seconds > 0)
    return pd.DataFrame({"time [s]": seconds, "api [kg/h]": logged, "filler [kg/h]": filler, **readings})


def fit(file):
    logs = pd.read_csv(file)
    api, filler = logs["api [kg/h]"].to_numpy(), logs["filler [kg/h]"].to_numpy()
    measured = np.concatenate([logs[f"{name} [%]"] for name in PROBES])

    def residuals(values):
        given = dict(zip(UNKNOWNS, values, strict=True))
        units = {name: [given.get((name, k), v) for k, v in zip(KEYS, own, strict=True)] for name, own in TRUTH.items()}
        return np.concatenate(list(percent_api(api, filler, units).values())) - measured

    first, low, high = np.transpose(list(UNKNOWNS.values()))
    found = least_squares(residuals, first, bounds=(low, high), x_scale=first)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / (len(measured) - len(first))
    return found.x, np.sqrt(np.diag(covariance))


if __name__ == "__main__":
    began = time.process_time()
    values, errors = fit(sys.argv[1])
    print(json.dumps({"values": values.tolist(), "errors": errors.tolist(), "time": time.process_time() - began}))
