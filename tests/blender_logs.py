"""Logs of a blender with a known RTD, and cases that fit them."""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from tests.lines import blender, feeder
from tools.make_blender_logs import outlet_percent

TAG, MEAN, N, DELAY = "blender.fraction.api", "blender.rtd.mean", "blender.rtd.n", "blender.rtd.delay"
BOUNDS = {MEAN: {"min": "20 s", "max": "300 s"}, N: {"min": 0.5, "max": 20}, DELAY: {"min": "0 s", "max": "100 s"}}
TIME = np.arange(0.0, 901, 3)
STEPS = pd.DataFrame(
    {"time [s]": [0.0, 60, 240, 420, 600, 900], "api [kg/h]": [6, 8, 4.5, 7, 5, 5], "filler [kg/h]": 24}
)


def response(mean=72.0, n=2.5, delay=18.0, at=TIME):
    return outlet_percent(STEPS, at, mean, n, delay)


def noise(sd=0.1, seed=0, count=None):
    return np.random.default_rng(seed).normal(0, sd, count or len(TIME))


def measured(folder, values, at=TIME, name="nir", tag=TAG, unit="%", table=None, **column):
    """A file of measurements, and its `[[data]]`."""
    pd.DataFrame({"time [s]": at, f"{name} [{unit}]": values}).to_csv(folder / f"{name}.csv", index=False)
    return {"file": f"{name}.csv", "measured": {tag: {"tag": name, **column}}, **(table or {})}


def logged(folder):
    STEPS.to_csv(folder / "feeders.csv", index=False)
    return {"file": "feeders.csv", "inputs": {f"{name}.rate": {"tag": name} for name in ("api", "filler")}}


def case(folder, *data, vary=(MEAN,), rtd=None, units=None, tables=None, **estimate):
    """The feeders' logs drive a blender whose shape is right, unless `rtd` says otherwise, and whose mean is not."""
    rtd = rtd or {"mean": "60 s", "n": 2.5, "delay": "18 s"}
    units = {"api": feeder("api", 6), "filler": feeder("filler", 24), "blender": blender(rtd), **(units or {})}
    vary = vary if isinstance(vary, dict) else {path: BOUNDS[path] for path in vary}
    table = {"run": {"step": "3 s"}, "units": units, "data": [logged(folder), *data], **(tables or {})}
    return validate_case(table | {"estimate": {"vary": vary, "starts": 1, **estimate}}, Origin("line.toml", folder), {})


def reference(residuals, first):
    """SciPy's estimates, and the textbook's standard errors."""
    found = least_squares(residuals, first, x_scale=first, xtol=1e-12, ftol=1e-12)
    variance = 2 * found.cost / (len(found.fun) - len(first))
    return found.x, np.sqrt(np.diag(variance * np.linalg.inv(found.jac.T @ found.jac)))
