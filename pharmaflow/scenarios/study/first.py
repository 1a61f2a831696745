"""The first run of a study, solved here: it shows which metrics there are and which tags they need."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.tables.study import is_difference
from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.quantities import scale
from pharmaflow.scenarios.run import STATISTICS, Run
from pharmaflow.scenarios.study.plan import MOST_TRENDS, Plan
from pharmaflow.scenarios.study.runner import Order, Row, Runner, failed, has_metric, tags_read

BINS_OF_A_LINE, BINS_OF_A_BAND = 1000, 150
MOST_LINES = 50
MOST_USUAL_TRENDS = 4


@dataclass(frozen=True, eq=False)
class First:
    rows: Mapping[int, Row]
    metrics: Mapping[str, str]
    """The unit in which each is shown."""
    trends: Mapping[str, str]
    seconds: float
    """What a run took, compiling included."""


def order(plan: Plan, run: int) -> Order:
    return Order(run, plan.changes(run), bool(plan.traced[run % len(plan.draws)]))


def _metrics(plan: Plan, runs: list[Run]) -> dict[str, str]:
    study, problems = plan.study, list[Problem]()
    if not study.metrics and runs:
        if usual := {name: metric.unit for run in runs for name, metric in run.metrics.items()}:
            return usual
        example = next(iter(runs[0].case.outputs.items()))
        cause = f'is missing; name what to record, such as report = {{ "{example[0]}.max" = "{example[1]}" }}'
        raise InputError(cause, where="study.report")
    asked = [("report", name, unit) for name, unit in study.table.report.items()]
    for key, name, unit in [*asked, *(("spec", name, limits.unit) for name, limits in study.spec.items())]:
        if runs:
            with collecting(problems, f"study.{key}.{quoted(name)}"):
                one = next((run for run in runs if has_metric(run, name)), runs[0])
                due = one.metric(name).unit
                if (found := scale(unit).dimension) != scale(due).dimension:
                    raise InputError(f"is given as {found}, but the metric is {scale(due).dimension}")
                if name not in one.metrics and not is_difference(name):
                    one.case.scenario.require_unit(name.rpartition(".")[0], unit)
    if problems:
        raise InputError(problems)
    return dict(study.metrics)


def _statistic_tags(metrics: Mapping[str, str], runs: list[Run]) -> dict[str, str]:
    tags: dict[str, str] = {}
    for name, unit in metrics.items():
        tag, _, statistic = name.rpartition(".")
        if statistic in STATISTICS and not any(name in run.metrics for run in runs):
            tags.setdefault(tag, unit)
    return tags


def _may_add_metrics(plan: Plan, case: ValidatedCase, runs: list[Run]) -> bool:
    """Whether a scenario needs a first run of its own."""
    if asked := plan.study.metrics:
        return not all(any(has_metric(run, name) for run in runs) for name in asked)
    known = {(name, type(unit)) for run in runs for name, unit in run.case.scenario.plant.units.items()}
    return any((name, type(unit)) not in known for name, unit in case.scenario.plant.units.items())


def first(plan: Plan, runner: Runner) -> First:
    """It also tells the runner's job what to record."""
    rows: dict[int, Row] = {}
    solved: list[int] = []
    runs: list[Run] = []
    each, seconds = len(plan) // len(plan.study.variants), 0.0
    for place, variant in enumerate(plan.study.variants):
        if not _may_add_metrics(plan, variant.case, runs):
            continue
        for number in range(place * each, (place + 1) * each):
            began = time.perf_counter()
            try:
                runs.append(runner.simulated(plan.changes(number)))
            except Exception as error:  # As in any other run.
                rows[number] = failed(number, error)
            else:
                solved.append(number)
                seconds = time.perf_counter() - began
                break
    metrics = _metrics(plan, runs)
    behind, trends = _statistic_tags(metrics, runs), plan.study.table.trends
    if trends is None:
        trends = dict(list(behind.items())[:MOST_USUAL_TRENDS]) if len(plan.points) <= MOST_TRENDS else {}
    runner.job = replace(
        runner.job,
        metrics=tuple(metrics),
        trends=tuple(trends),
        bins=BINS_OF_A_LINE if len(plan) <= MOST_LINES else BINS_OF_A_BAND,
        tags=tuple(sorted({*behind, *trends}.union(*map(tags_read, runs)))),
    )
    rows |= {number: runner.row(order(plan, number), run) for number, run in zip(solved, runs, strict=True)}
    return First(rows, metrics, trends, seconds)
