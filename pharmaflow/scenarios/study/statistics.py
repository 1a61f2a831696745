"""The statistics of a study's runs at each point: spreads, probabilities, bands and the swings of a tornado chart."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.study.execution import StudyOutcome

Z = 1.959963984540054
"""The normal quantile of a two-sided 95 % interval."""
ROUNDING = 1e-9
PERCENTILES = (5, 50, 95)


@contextmanager
def ignoring_gaps() -> Iterator[None]:
    """Silence NumPy's warning where every value is missing, since the NaN that it gives is wanted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def summarise(outcome: StudyOutcome, metric: str) -> dict[str, Array]:
    """Return the mean, sd and percentiles at each point, over the runs that gave the metric."""
    values = outcome.values[metric][:, outcome.plan.independent]
    with ignoring_gaps():
        by_percentile = dict(
            zip((f"p{p}" for p in PERCENTILES), np.nanpercentile(values, PERCENTILES, axis=1), strict=True)
        )
        return {"mean": np.nanmean(values, axis=1), "sd": np.nanstd(values, axis=1, ddof=1), **by_percentile}


def meets_limits(outcome: StudyOutcome, metric: str) -> Array:
    """Return whether each run meets one metric's limits. A run that failed or gave no value does not."""
    values, (low, high, _) = outcome.values[metric], outcome.plan.study.spec[metric]
    return (values >= low - ROUNDING * abs(low)) & (values <= high + ROUNDING * abs(high))


def in_spec(outcome: StudyOutcome) -> Array:
    return np.all([meets_limits(outcome, metric) for metric in outcome.plan.study.spec], axis=0)


class Probability(NamedTuple):
    value: Array
    low: Array
    high: Array


def wilson_interval(proportion: Array, count: int) -> Probability:
    """Return Wilson's 95 % interval for a proportion of independent trials."""
    centre = (proportion + Z**2 / (2 * count)) / (1 + Z**2 / count)
    half_width = Z * np.sqrt(proportion * (1 - proportion) / count + Z**2 / (4 * count**2)) / (1 + Z**2 / count)
    return Probability(
        proportion,
        np.where(proportion > 0, centre - half_width, 0.0),
        np.where(proportion < 1, centre + half_width, 1.0),
    )


def probability(outcome: StudyOutcome) -> Probability:
    """Return the probability of staying in specification at each point."""
    passed = in_spec(outcome)[:, outcome.plan.independent]
    return wilson_interval(passed.mean(axis=1), passed.shape[1])


def in_design_space(outcome: StudyOutcome, probabilities: Array) -> Array:
    """Return whether each probability is enough for the design space."""
    return probabilities >= outcome.plan.study.table.probability - ROUNDING


def trend_curves(outcome: StudyOutcome, point: int, tag: str) -> tuple[Array, Array] | None:
    """Return the times, and a row of values for each run at a point that kept the tag's trend."""
    runs_per_point = len(outcome.plan.draws)
    rows = [row for row in outcome.rows[point * runs_per_point : (point + 1) * runs_per_point] if tag in row.trends]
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


def swings(outcome: StudyOutcome, metric: str, point: int) -> list[Swing]:
    """Compare the lowest and the highest fifth of each sampled variable's draws. The largest swing comes first."""
    design, values = outcome.plan, outcome.values[metric][point]
    usable = design.independent & np.isfinite(values)
    if not (fifth := int(usable.sum()) // 5):
        return []
    found = []
    for variable, draws in zip(design.sampled, design.draws[usable].T, strict=True):
        ranked = values[usable][np.argsort(draws, kind="stable")]
        found.append(Swing(variable.name, ranked[:fifth].mean(), ranked[-fifth:].mean()))
    return sorted(found, key=lambda swing: -abs(swing.high - swing.low))


def grid_swings(outcome: StudyOutcome, metric: str, variant: int) -> list[Swing]:
    """Compare the lowest and highest value of each numeric axis, averaged over the grid where both ends solved."""
    axes, found = outcome.plan.study.axes, []
    values = summarise(outcome, metric)["mean"].reshape(-1, *map(len, axes))[variant]
    for position, axis in enumerate(axes):
        if axis[0].variable.unit is not None and len(axis) > 1:
            levels = [setting.value for setting in axis]
            ends = np.moveaxis(values, position, 0)[[np.argmin(levels), np.argmax(levels)]].reshape(2, -1)
            if (both := np.isfinite(ends).all(axis=0)).any():
                found.append(Swing(axis[0].variable.name, *ends[:, both].mean(axis=1)))
    return sorted(found, key=lambda swing: -abs(swing.high - swing.low))
