"""What a study's runs add up to at each point: spreads, probabilities, bands and swings."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.study.conduct import Outcome

Z = 1.959963984540054
"""For two-sided 95 % intervals."""
ROUNDING = 1e-9
PERCENTILES = (5, 50, 95)


@contextmanager
def ignoring_gaps() -> Iterator[None]:
    """NumPy warns where every value is missing, and gives NaN, which is wanted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def spread(outcome: Outcome, metric: str) -> dict[str, Array]:
    """Each statistic at each point, over the runs that gave the metric."""
    values = outcome.values[metric][:, outcome.plan.independent]
    with ignoring_gaps():
        ranks = dict(zip((f"p{p}" for p in PERCENTILES), np.nanpercentile(values, PERCENTILES, axis=1), strict=True))
        return {"mean": np.nanmean(values, axis=1), "sd": np.nanstd(values, axis=1, ddof=1), **ranks}


def within(outcome: Outcome, metric: str) -> Any:
    """Whether each run meets one metric's limits. A run that failed or gave no value does not."""
    values, (low, high, _) = outcome.values[metric], outcome.plan.study.spec[metric]
    return (values >= low - ROUNDING * abs(low)) & (values <= high + ROUNDING * abs(high))


def in_spec(outcome: Outcome) -> Any:
    return np.all([within(outcome, metric) for metric in outcome.plan.study.spec], axis=0)


class Probability(NamedTuple):
    value: Array
    low: Array
    high: Array


def wilson(share: Array, count: int) -> Probability:
    """Wilson's 95 % interval for a share of independent trials."""
    centre = (share + Z**2 / (2 * count)) / (1 + Z**2 / count)
    half = Z * np.sqrt(share * (1 - share) / count + Z**2 / (4 * count**2)) / (1 + Z**2 / count)
    return Probability(share, np.where(share > 0, centre - half, 0.0), np.where(share < 1, centre + half, 1.0))


def probability(outcome: Outcome) -> Probability:
    """Of staying in specification, at each point."""
    passed = in_spec(outcome)[:, outcome.plan.independent]
    return wilson(passed.mean(axis=1), passed.shape[1])


def inside(outcome: Outcome, shares: Array) -> Any:
    """Whether each probability is enough for the design space."""
    return shares >= outcome.plan.study.table.probability - ROUNDING


def curves(outcome: Outcome, point: int, tag: str) -> tuple[Array, Array] | None:
    """Times, and a row for each run at a point that kept the tag's trend."""
    each = len(outcome.plan.draws)
    rows = [row for row in outcome.rows[point * each : (point + 1) * each] if tag in row.trends]
    if not rows:
        return None
    count = len(rows[0].trends[tag])
    middles = (np.arange(count) + 0.5) / count
    time = middles * max(row.duration for row in rows)
    return time, np.array([np.interp(time, middles * row.duration, row.trends[tag], right=math.nan) for row in rows])


class Swing(NamedTuple):
    """A metric's mean where one input is low, and where it is high."""

    name: str
    low: float
    high: float


def swings(outcome: Outcome, metric: str, point: int) -> list[Swing]:
    """For each sampled value, from the lowest and the highest fifth of its draws. The largest is first."""
    plan, values = outcome.plan, outcome.values[metric][point]
    kept = plan.independent & np.isfinite(values)
    if not (fifth := int(kept.sum()) // 5):
        return []
    ranked = (values[kept][np.argsort(column, kind="stable")] for column in plan.draws[kept].T)
    found = [
        Swing(one.name, own[:fifth].mean(), own[-fifth:].mean()) for one, own in zip(plan.sampled, ranked, strict=True)
    ]
    return sorted(found, key=lambda swing: -abs(swing.high - swing.low))


def grid_swings(outcome: Outcome, metric: str, variant: int) -> list[Swing]:
    """For each numeric axis, from its lowest and highest value, over the rest of the grid where both ends solved."""
    axes, found = outcome.plan.study.axes, []
    values = spread(outcome, metric)["mean"].reshape(-1, *map(len, axes))[variant]
    for place, axis in enumerate(axes):
        if axis[0].variable.unit is not None and len(axis) > 1:
            levels = [setting.value for setting in axis]
            ends = np.moveaxis(values, place, 0)[[np.argmin(levels), np.argmax(levels)]].reshape(2, -1)
            if (both := np.isfinite(ends).all(axis=0)).any():
                found.append(Swing(axis[0].variable.name, *ends[:, both].mean(axis=1)))
    return sorted(found, key=lambda swing: -abs(swing.high - swing.low))
