"""Sobol indices from SALib: the fraction of a metric's variance that each input accounts for."""

import warnings
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.study.design import StudyDesign
from pharmaflow.scenarios.study.execution import StudyOutcome

RESAMPLES = 500
CONSTANT_TOLERANCE = 1e-9
"""A metric whose range is below this fraction of its size varies only by rounding."""


class SobolIndex(NamedTuple):
    """The first-order and total indices of one input. Each margin is half of a 95 % bootstrap interval."""

    point: int
    metric: str
    input: str
    first: float
    first_margin: float
    total: float
    total_margin: float


def _analyse(design: StudyDesign, point: int, metric: str, values: Array) -> list[SobolIndex]:
    """Return the indices of one metric at one point, with the largest total index first."""
    from SALib.analyze import sobol

    # SALib takes a seed of 0 for none.
    seed = int(design.study.table.seed) + 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = sobol.analyze(dict(design.problem), values, False, num_resamples=RESAMPLES, seed=seed)
    rows = zip(design.inputs, result["S1"], result["S1_conf"], result["ST"], result["ST_conf"], strict=True)
    return sorted((SobolIndex(point, metric, *row) for row in rows), key=lambda index: -index.total)


def sobol_indices(outcome: StudyOutcome) -> tuple[list[SobolIndex], list[str]]:
    """Return the indices of each metric at each point, and a warning for each metric that lacks some."""
    design = outcome.plan
    if not design.study.table.sensitivity:
        return [], []
    found: list[SobolIndex] = []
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
