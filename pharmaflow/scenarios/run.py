"""One simulation of a case, with all that its units have to say about it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pharmaflow.case.description import Description
from pharmaflow.errors import InputError, blaming, quoted, suggest
from pharmaflow.estimation.scores import Scores, score
from pharmaflow.flowsheet.signals import Array, every, snapped
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric

MOST_FINE_POINTS = 100_000


def _mean(time: Array, values: Array) -> float:
    there = np.isfinite(values)
    return float(np.trapezoid(np.where(there, values, 0.0), time) / np.trapezoid(there * 1.0, time))


STATISTICS: dict[str, Callable[[Array, Array], Any]] = {
    "min": lambda _, values: np.nanmin(values),
    "max": lambda _, values: np.nanmax(values),
    "range": lambda _, values: np.nanmax(values) - np.nanmin(values),
    "mean": _mean,
    "sd": lambda time, values: math.sqrt(_mean(time, (values - _mean(time, values)) ** 2)),
    "final": lambda _, values: values[-1],
}
"""Each makes a metric of any tag, such as "press.potency.min"."""


@dataclass(frozen=True, eq=False)
class Run:
    case: Description
    trajectory: Trajectory
    """At the output times and, so that no peak is missed, between them."""
    rows: Array
    """The places of the output times in the trajectory."""
    metrics: Mapping[str, Metric]
    findings: list[str]
    warnings: list[str]
    scores: Scores

    def metric(self, name: str) -> Metric:
        """One of `metrics`, or a statistic of a tag."""
        if name in self.metrics:
            return self.metrics[name]
        tag, _, statistic = name.rpartition(".")
        scenario = self.case.scenario
        if statistic not in STATISTICS:
            known = [*self.metrics, *(f"{tag}.{kind}" for tag in scenario.readings for kind in STATISTICS)]
            raise InputError(f"no metric {quoted(name)}{suggest(name, known)}")
        unit, values = scenario.reading(tag).unit, self.trajectory[tag]
        value = math.nan if np.isnan(values).all() else float(STATISTICS[statistic](self.trajectory.time, values))
        return Metric(value, "K" if unit == "°C" and statistic in ("range", "sd") else unit)


def times_of(case: Description) -> tuple[Array, Array]:
    """The times to solve for, and the output times among them."""
    duration, step = case.scenario.duration, case.scenario.step
    outputs = np.minimum(every(step, duration), duration)
    # A power of two, so that the grid stays put while an optimiser moves the parameters a little.
    needed = math.ceil(math.log2(step / case.scenario.resolution()))
    parts = 2 ** max(0, min(needed, int(math.log2(MOST_FINE_POINTS / len(outputs)))))
    fine = np.minimum(snapped(step * (np.arange(int(duration / step * parts) + 1) / parts)), duration)
    return np.unique(np.concatenate([fine, outputs, [duration], *(m.time for m in case.measurements)])), outputs


def simulate(case: Description) -> Run:
    times, outputs = times_of(case)
    with blaming(case.origin.name):
        trajectory = solve(case.scenario, times, route=case.route)
        reviews = {name: site.unit.review(trajectory, site) for name, site in case.scenario.sites.items()}
        scores = score(case, trajectory)
    metrics = {f"{name}.{key}": metric for name, review in reviews.items() for key, metric in review.metrics.items()}
    every_review = [*reviews.values(), scores.review]
    return Run(
        case=case,
        trajectory=trajectory,
        rows=np.searchsorted(times, outputs),
        metrics=metrics | dict(scores.review.metrics),
        findings=[finding for review in every_review for finding in review.findings],
        warnings=[*case.warnings, *trajectory.warnings, *(w for review in every_review for w in review.warnings)],
        scores=scores,
    )
