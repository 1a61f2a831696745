"""One simulation of a case, with all that its units have to say about it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.errors import InputError, blaming, quoted, suggest
from pharmaflow.estimation.plant.scores import Scores, score
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.routes import solve, wanted
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.diversion import decision as diversion
from pharmaflow.scenarios.diversion import rerouting
from pharmaflow.scenarios.diversion import review as diversion_review
from pharmaflow.scenarios.diversion.data_gaps import gaps, unknown_at
from pharmaflow.scenarios.lazy_series import Deferred, deferrable
from pharmaflow.scenarios.time_grid import both_sides, coarseness, times_of
from pharmaflow.scenarios.tracking.flow_paths import Makeup, Ways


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
    case: ValidatedCase
    trajectory: Trajectory
    """At the output times and, so that no peak is missed, between them."""
    rows: Array
    """The places of the output times in the trajectory."""
    metrics: Mapping[str, Metric]
    findings: list[str]
    warnings: list[str]
    scores: Scores
    decisions: Sequence[diversion.Decision] = ()
    ways: Ways | None = None

    def series(self, tag: str) -> tuple[Array, Array]:
        """The times and values on which a tag is judged."""
        return rerouting.through_switches(self.trajectory, self.decisions, tag)

    def metric(self, name: str) -> Metric:
        """One of `metrics`, or a statistic of a tag."""
        if name in self.metrics:
            return self.metrics[name]
        tag, _, statistic = name.rpartition(".")
        scenario = self.case.scenario
        if statistic not in STATISTICS:
            known = [*self.metrics, *(f"{tag}.{kind}" for tag in scenario.readings for kind in STATISTICS)]
            raise InputError(f"no metric {quoted(name)}{suggest(name, known)}")
        unit, (time, values) = scenario.reading(tag).unit, self.series(tag)
        value = math.nan if np.isnan(values).all() else float(STATISTICS[statistic](time, values))
        for decision in self.decisions:
            if statistic == "mean" and tag.startswith(f"{decision.name}."):
                value = decision.means().get(tag, value)
        return Metric(value, "K" if unit == "°C" and statistic in ("range", "sd") else unit)


def _solved(
    case: ValidatedCase, times: Array, tags: Sequence[str], makeup: Makeup | None
) -> tuple[Trajectory, list[diversion.Decision]]:
    scenario, spells = case.scenario, gaps(case)
    chosen = [*tags, *diversion.tags_needed(scenario), *(makeup.tags() if makeup else ())]
    chosen += rerouting.inlet_tags(scenario, chosen)

    def solved(given: Scenario) -> Trajectory:
        switches = [signal.times for key, signal in given.logs.items() if key not in scenario.logs]
        grid = np.union1d(times, both_sides(np.concatenate(switches))) if switches else times
        return solve(given, grid, chosen, route=case.route)

    def unknown(trajectory: Trajectory, gate: str) -> diversion.Unknown:
        return unknown_at(Ways(makeup, trajectory), gate, spells[gate]) if makeup and spells[gate] else {}

    return rerouting.diverted(scenario, solved, unknown)


def simulate(case: ValidatedCase, tags: Sequence[str] | None = None, *, tracing: bool = False) -> Run:
    """`tags` limits what is solved for, beyond what the diverters need. With `tracing`, the run has its `ways`."""
    scenario, (times, outputs) = case.scenario, times_of(case, tracing=tracing)
    with blaming(case.origin.name):
        makeup = Makeup(scenario, case.route) if tracing or any(gaps(case).values()) else None
        later = deferrable(case, len(times)) if tags is None else []
        trajectory, decisions = _solved(case, times, [t for t in wanted(scenario, tags) if t not in later], makeup)
        if later:
            series = Deferred(trajectory.series, later, lambda tag: _solved(case, times, [tag], makeup)[0][tag])
            trajectory = replace(trajectory, series=series)
        reviews = {name: context.unit.review(trajectory, context) for name, context in scenario.contexts.items()}
        scores = score(case, trajectory)
    metrics = {f"{name}.{key}": metric for name, review in reviews.items() for key, metric in review.metrics.items()}
    decided = [diversion_review.review(decision, trajectory) for decision in decisions]
    every_review = [*decided, *reviews.values(), scores.review]
    return Run(
        case=case,
        trajectory=trajectory,
        rows=np.searchsorted(trajectory.time, outputs),
        metrics=metrics | {name: m for review in (*decided, scores.review) for name, m in review.metrics.items()},
        findings=[finding for review in every_review for finding in review.findings],
        warnings=[
            *case.warnings,
            *trajectory.warnings,
            *coarseness(scenario, times),
            *(w for review in every_review for w in review.warnings),
        ],
        scores=scores,
        decisions=decisions,
        ways=Ways(makeup, trajectory, {d.name: d.periods for d in decisions}) if makeup and tracing else None,
    )
