"""One simulation of a case, with all that its units have to say about it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, errors_in_source, quoted, suggest
from pharmaflow.estimation.plant.scores import Scores, score
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.routes import tags_to_solve
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.diversion.decision import Decision
from pharmaflow.scenarios.diversion.rerouting import series_with_switches
from pharmaflow.scenarios.diversion.review import review_decision
from pharmaflow.scenarios.diversion.solve import solve_with_diversion
from pharmaflow.scenarios.lazy_series import LazySeries, deferrable_tags
from pharmaflow.scenarios.time_grid import build_time_grid, resolution_warnings
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths, HoldupKinds


def _mean(time: Array, values: Array) -> float:
    finite = np.isfinite(values)
    return float(np.trapezoid(np.where(finite, values, 0.0), time) / np.trapezoid(finite * 1.0, time))


STATISTICS: dict[str, Callable[[Array, Array], float]] = {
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
    """A solved case, with its metrics, findings and warnings."""

    case: ValidatedCase
    trajectory: Trajectory
    """The solution at the output times and, so that no peak is missed, between them."""
    rows: Array
    """The indices of the output times in the trajectory."""
    metrics: Mapping[str, Metric]
    findings: list[str]
    warnings: list[str]
    scores: Scores
    decisions: Sequence[Decision] = ()
    flow_paths: FlowPaths | None = None

    def series(self, tag: str) -> tuple[Array, Array]:
        """Return the times and values on which a tag is judged."""
        return series_with_switches(self.trajectory, self.decisions, tag)

    def metric(self, name: str) -> Metric:
        """Return one of `metrics`, or a statistic of a tag."""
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


def _solve_case(
    case: ValidatedCase, times: Array, tags: Sequence[str], kinds: HoldupKinds | None
) -> tuple[Trajectory, list[Decision]]:
    return solve_with_diversion(case.scenario, times, [*tags, *(kinds.tags() if kinds else ())], case.route)


def simulate(case: ValidatedCase, tags: Sequence[str] | None = None, *, tracing: bool = False) -> Run:
    """Solve a case and review the result.

    `tags` limits what is solved for, beyond what the diverters need. With `tracing`, the run keeps its flow paths.
    """
    scenario, (times, outputs) = case.scenario, build_time_grid(case, tracing=tracing)
    with errors_in_source(case.origin.name):
        kinds = HoldupKinds(scenario, case.route) if tracing else None
        deferred = deferrable_tags(case, len(times)) if tags is None else []
        immediate = [tag for tag in tags_to_solve(scenario, tags) if tag not in deferred]
        trajectory, decisions = _solve_case(case, times, immediate, kinds)
        if deferred:
            series = LazySeries(trajectory.series, deferred, lambda tag: _solve_case(case, times, [tag], kinds)[0][tag])
            trajectory = replace(trajectory, series=series)
        reviews = {name: context.unit.review(trajectory, context) for name, context in scenario.contexts.items()}
        scores = score(case, trajectory)
    metrics = {f"{name}.{key}": metric for name, review in reviews.items() for key, metric in review.metrics.items()}
    gate_reviews = [review_decision(decision, trajectory) for decision in decisions]
    for review in (*gate_reviews, scores.review):
        metrics.update(review.metrics)
    every_review = [*gate_reviews, *reviews.values(), scores.review]
    rejected = {decision.name: decision.periods for decision in decisions}
    return Run(
        case=case,
        trajectory=trajectory,
        rows=np.searchsorted(trajectory.time, outputs),
        metrics=metrics,
        findings=[finding for review in every_review for finding in review.findings],
        warnings=[
            *case.warnings,
            *trajectory.warnings,
            *resolution_warnings(scenario, times),
            *(warning for review in every_review for warning in review.warnings),
        ],
        scores=scores,
        decisions=decisions,
        flow_paths=FlowPaths(kinds, trajectory, rejected) if kinds and tracing else None,
    )
