"""Sobol indices from SALib: the share of a metric's variance that each input accounts for."""

import warnings
from typing import NamedTuple

import numpy as np

from pharmaflow.scenarios.study.conduct import Outcome

RESAMPLES = 500
CONSTANT = 1e-9
"""A metric whose range is below this share of its size varies only by rounding."""


class Index(NamedTuple):
    """Each margin is half of a 95 % bootstrap interval."""

    point: int
    metric: str
    input: str
    first: float
    first_margin: float
    total: float
    total_margin: float


def indices(outcome: Outcome) -> tuple[list[Index], list[str]]:
    """The indices, the largest total first for each point and metric, and why any are missing."""
    plan, found = outcome.plan, []
    if not plan.study.table.sensitivity:
        return [], []
    from SALib.analyze import sobol

    gaps: dict[str, None] = {}
    constant: dict[str, None] = {}
    for point in range(len(plan.points)):
        for metric in outcome.metrics:
            values = outcome.values[metric][point]
            # Leaving out the samples that failed would give the indices of another, narrower distribution.
            if np.isnan(values).any():
                gaps[metric] = None
            elif np.ptp(values[plan.independent]) <= CONSTANT * np.abs(values).max():
                constant[metric] = None
            else:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    # SALib takes a seed of 0 for none.
                    seed = int(plan.study.table.seed) + 1
                    got = sobol.analyze(dict(plan.problem), values, False, num_resamples=RESAMPLES, seed=seed)
                columns = zip(plan.inputs, got["S1"], got["S1_conf"], got["ST"], got["ST_conf"], strict=True)
                found += sorted((Index(point, metric, *own) for own in columns), key=lambda index: -index.total)
    where = " at some points" if len(plan.points) > 1 else ""
    reasons = {"some of its runs gave no value": gaps, "it does not vary": constant}
    return found, [
        f"{name} has no sensitivity indices{where}, since {why}." for why in reasons for name in reasons[why]
    ]
