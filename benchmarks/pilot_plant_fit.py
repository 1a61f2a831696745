"""The example `pilot-plant-fit`, against SciPy's least_squares around solve_ivp on the same weighted least squares.

Both start from the paper's guesses, and integrate the residuals to the same tolerance. SciPy stops once a step gains
less than 0.01 in log-likelihood, and pharmaflow once the next promises less than a twentieth of that.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from pharmaflow.case.validation import load
from pharmaflow.estimation.plant.fit import fit_plant

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.baselines.pilot_plant import pilot_plant
from tools.make_pilot_plant_logs import BLOCK, DAY, FILE, INSTRUMENTS

TARGET = 3
MEDIAN_SD = math.sqrt(math.pi / 2 / BLOCK)
"""Of a block's median, as a share of one reading's."""


def ours():
    sds = {f"data.0.measured.{tag}.sd": f"{sd * MEDIAN_SD} {unit}" for tag, (_, unit, _, sd) in INSTRUMENTS.items()}
    return fit_plant(load("pilot-plant-fit", {"estimate.loss": "least-squares", **sds}))


def theirs(variables):
    data, (first, low, high) = pd.read_csv(FILE), np.array([(v.first, v.low, v.high) for v in variables]).T

    def residuals(scaled):
        tags = pilot_plant(*scaled * first, times=data["time [s]"], events=DAY)
        return np.concatenate(
            [
                (tags[tag] / size - data[f"{name} [{unit}]"].to_numpy()) / (sd * MEDIAN_SD)
                for tag, (name, unit, size, sd) in INSTRUMENTS.items()
            ]
        )

    # The step of the differences is the root of the integrator's tolerance. At the optimum the cost is about n / 2.
    options = {"bounds": (low / first, high / first), "diff_step": 1e-4, "ftol": 0.02 / data.size}
    return least_squares(residuals, np.ones(len(first)), **options).x * first


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


if __name__ == "__main__":
    # Imports are left out of both figures. Building and compiling the model are in ours.
    load("pilot-plant-fit", {})
    found, fast = timed(ours)
    other, slow = timed(lambda: theirs(found.variables))
    apart = np.abs((found.values - other) / found.std_errors).max()
    print(f"five unknowns of the pilot plant: pharmaflow {fast:.1f} s, least_squares around solve_ivp {slow:.1f} s")
    print(f"the two optima differ by at most {apart:.3f} standard errors")
    met = slow / fast >= TARGET and found.converged and apart < 0.3
    print(f"{slow / fast:.1f} times faster; target {TARGET}: {'met' if met else 'missed'}")
