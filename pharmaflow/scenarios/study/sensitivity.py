"""Sobol indices from SALib: the fraction of a metric's variance that each input accounts for."""

import warnings
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.study.conduct import Outcome
from pharmaflow.scenarios.study.plan import Plan

RESAMPLES = 500
CONSTANT_TOLERANCE = 1e-9
"""A metric whose range is below this fraction of its size varies only by rounding."""


class Index(NamedTuple):
    """The first-order and total indices of one input. Each margin is half of a 95 % bootstrap interval."""

    point: int
    metric: str
    input: str
    first: float
    first_margin: float
    total: float
    total_margin: float


def _analyse(design: Plan, point: int, metric: str, values: Array) -> list[Index]:
    """Return the indices of one metric at one point, with the largest total index first."""
    from SALib.analyze import sobol

    # SALib takes a seed of 0 for none.
    seed = int(design.study.table.seed) + 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = sobol.analyze(dict(design.problem), values, False, num_resamples=RESAMPLES, seed=seed)
    rows = zip(design.inputs, result["S1"], result["S1_conf"], result["ST"], result["ST_conf"], strict=True)
    return sorted((Index(point, metric, *row) for row in rows), key=lambda index: -index.total)


def indices(outcome: Outcome) -> tuple[list[Index], list[str]]:
    """Return the indices of each metric at each point, and a warning for each metric that lacks some."""
    design = outcome.plan
    if not design.study.table.sensitivity:
        return [], []
    found: list[Index] = []
    incomplete: dict[str, None] = {}
    constant: dict[str, None] = {}
    for point in range(len(design.points)):
        for metric in outcome.metrics:
            values = outcome.values[metric][point]
            # Leaving out the samples that failed would give the indices of another, narrower distribution.
            if np.isnan(values).any():
                incomplete[metric] = None
            elif np.ptp(values[design.independent]) <= CONSTANT_TOLERANCE * np.abs(values).max():
                constant[metric] = None
            else:
                found += _analyse(design, point, metric, values)
    where = " at some points" if len(design.points) > 1 else ""
    messages = [
        f"{name} has no sensitivity indices{where}, since some of its runs gave no value." for name in incomplete
    ]
    messages += [f"{name} has no sensitivity indices{where}, since it does not vary." for name in constant]
    return found, messages
