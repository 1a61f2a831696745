"""One simulation of a case, with all that its units have to say about it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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


def _mean(time: Array, values: Array) -> float:
    finite, widths = np.isfinite(values), time[1:] - time[:-1]
    if finite.all():
        return float(widths @ (values[1:] + values[:-1]) / (2 * (time[-1] - time[0])))
    return float(np.trapezoid(np.where(finite, values, 0.0), time) / np.trapezoid(finite * 1.0, time))


STATISTICS: dict[str, Callable[[Array, Array], float]] = {
    "min": lambda _, values: np.fmin.reduce(values),
    "max": lambda _, values: np.fmax.reduce(values),
    "range": lambda _, values: np.fmax.reduce(values) - np.fmin.reduce(values),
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
    output_times: Array
    metrics: Mapping[str, Metric]
    findings: Mapping[str, Sequence[str]]
    """What each unit has to say, in the order of the plant."""
    warnings: list[str]
    scores: Scores
    decisions: Sequence[Decision] = ()

    @cached_property
    def rows(self) -> Array:
        """The indices of the output times in the trajectory."""
        return np.searchsorted(self.trajectory.time, self.output_times)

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


def known_tags(case: ValidatedCase, tags: Sequence[str]) -> list[str]:
    """Return those of the tags that are results of this case."""
    return [tag for tag in tags if tag in case.scenario.readings or tag in case.scenario.drivers]


def simulate(case: ValidatedCase, tags: Sequence[str] | None = None, *, tracing: Sequence[str] = ()) -> Run:
    """Solve a case and review the result.

    `tags` limits what is solved for, beyond what the diverters need. `tracing` adds the tags that lots are traced by,
    on points that are closer together.
    """
    scenario, (times, outputs) = case.scenario, build_time_grid(case, tracing=bool(tracing))
    with errors_in_source(case.origin.name):
        deferred = [tag for tag in deferrable_tags(case, len(times)) if tag not in tracing] if tags is None else []
        immediate = [tag for tag in tags_to_solve(scenario, tags) if tag not in deferred]
        trajectory, decisions = solve_with_diversion(scenario, times, [*immediate, *tracing], case.route)
        if deferred:
            series = LazySeries(
                trajectory.series,
                deferred,
                lambda tag: solve_with_diversion(scenario, times, [tag], case.route)[0][tag],
            )
            trajectory = replace(trajectory, series=series)
    return _review_run(case, (times, outputs), trajectory, decisions)


def simulate_from(
    case: ValidatedCase, grid: tuple[Array, Array], tags: Sequence[str], solved: Trajectory | None = None
) -> Run:
    """Simulate a case on its time grid for a few tags. If any other is read, the case is solved again for them all.

    `solved` is the trajectory before any diverter acts, if that is known already.
    """
    every_tag, whole = tags_to_solve(case.scenario, None), dict[str, Array]()

    def solve_for(tag: str) -> Array:
        whole.update(whole or solve_with_diversion(case.scenario, grid[0], every_tag, case.route)[0].series)
        return whole[tag]

    with errors_in_source(case.origin.name):
        trajectory, decisions = solve_with_diversion(case.scenario, grid[0], tags, case.route, solved)
    series = LazySeries(trajectory.series, every_tag, solve_for)
    return _review_run(case, grid, replace(trajectory, series=series), decisions)


def _review_run(
    case: ValidatedCase,
    grid: tuple[Array, Array],
    trajectory: Trajectory,
    decisions: Sequence[Decision],
) -> Run:
    scenario, (times, outputs) = case.scenario, grid
    with errors_in_source(case.origin.name):
        reviews = {name: context.unit.review(trajectory, context) for name, context in scenario.contexts.items()}
        scores = score(case, trajectory)
    metrics = {f"{name}.{key}": metric for name, review in reviews.items() for key, metric in review.metrics.items()}
    gate_reviews = {decision.name: review_decision(decision, trajectory) for decision in decisions}
    for review in (*gate_reviews.values(), scores.review):
        metrics.update(review.metrics)
    every_review = [*gate_reviews.values(), *reviews.values(), scores.review]
    return Run(
        case=case,
        trajectory=trajectory,
        output_times=outputs,
        metrics=metrics,
        findings={name: review.findings for name, review in (reviews | gate_reviews).items()},
        warnings=[
            *case.warnings,
            *trajectory.warnings,
            *resolution_warnings(scenario, times),
            *(warning for review in every_review for warning in review.warnings),
        ],
        scores=scores,
        decisions=decisions,
    )
