"""The pilot runs of a study, solved in this process. They show which metrics there are and which tags they need."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pharmaflow.case.tables.study import is_difference
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.quantities import scale
from pharmaflow.scenarios.run import STATISTICS, Run
from pharmaflow.scenarios.study.design import MOST_TRENDS, StudyDesign
from pharmaflow.scenarios.study.runner import Runner, failed_row, find_required_tags, has_metric
from pharmaflow.scenarios.study.tasks import Row

BINS_OF_A_LINE, BINS_OF_A_BAND = 1000, 150
MOST_LINES = 50
MOST_DEFAULT_TRENDS = 4
LARGEST_ENSEMBLE = 128
POINTS_OF_AN_ENSEMBLE = 500_000


@dataclass(frozen=True, eq=False)
class PilotRuns:
    rows: Mapping[int, Row]
    metrics: Mapping[str, str]
    """The unit in which each metric is shown."""
    trends: Mapping[str, str]
    seconds: float
    """The time that a run took, compiling included."""
    ensemble_size: int
    """How many runs to solve together; 0 if they cannot be."""


def _default_metrics(runs: list[Run]) -> dict[str, str]:
    """Return every metric that the runs give, for a study that names none."""
    if metrics := {name: metric.unit for run in runs for name, metric in run.metrics.items()}:
        return metrics
    tag, unit = next(iter(runs[0].case.outputs.items()))
    cause = f'is missing; name what to record, such as report = {{ "{tag}.max" = "{unit}" }}'
    raise InputError(cause, where="study.report")


def _check_metric(name: str, unit: str, runs: list[Run]) -> None:
    run = next((run for run in runs if has_metric(run, name)), runs[0])
    metric_unit = run.metric(name).unit
    if (dimension := scale(unit).dimension) != scale(metric_unit).dimension:
        raise InputError(f"is given as {dimension}, but the metric is {scale(metric_unit).dimension}")
    if name not in run.metrics and not is_difference(name):
        run.case.scenario.require_unit(name.rpartition(".")[0], unit)


def _select_metrics(design: StudyDesign, runs: list[Run]) -> dict[str, str]:
    """Return the unit of each metric to record, checked against the pilot runs that were solved."""
    study = design.study
    if not runs:
        return dict(study.metrics)
    if not study.metrics:
        return _default_metrics(runs)
    requested = [("report", name, unit) for name, unit in study.table.report.items()]
    requested += [("spec", name, limits.unit) for name, limits in study.spec.items()]
    problems: list[Problem] = []
    for key, name, unit in requested:
        with collect_problems(problems, f"study.{key}.{quoted(name)}"):
            _check_metric(name, unit, runs)
    if problems:
        raise InputError(problems)
    return dict(study.metrics)


def _statistic_tags(metrics: Mapping[str, str], runs: list[Run]) -> dict[str, str]:
    """Return the tags of which the metrics are statistics, with their units."""
    tags: dict[str, str] = {}
    for name, unit in metrics.items():
        tag, _, statistic = name.rpartition(".")
        if statistic in STATISTICS and not any(name in run.metrics for run in runs):
            tags.setdefault(tag, unit)
    return tags


def _may_add_metrics(design: StudyDesign, case: ValidatedCase, runs: list[Run]) -> bool:
    """Return whether a scenario needs a pilot run of its own."""
    if requested := design.study.metrics:
        return not all(any(has_metric(run, name) for run in runs) for name in requested)
    known = {(name, type(unit)) for run in runs for name, unit in run.case.scenario.plant.units.items()}
    return any((name, type(unit)) not in known for name, unit in case.scenario.plant.units.items())


def _ensemble_size(runs: list[Run]) -> int:
    points = [len(run.trajectory.time) for run in runs if run.trajectory.route == "convolve"]
    return min(LARGEST_ENSEMBLE, POINTS_OF_AN_ENSEMBLE // max(points)) if points else 0


def solve_pilot_runs(design: StudyDesign, runner: Runner) -> PilotRuns:
    """Solve a run of each scenario that may add metrics, and tell the runner's job what to record."""
    rows: dict[int, Row] = {}
    solved: list[int] = []
    runs: list[Run] = []
    runs_per_variant, seconds = len(design) // len(design.study.variants), 0.0
    for index, variant in enumerate(design.study.variants):
        if not _may_add_metrics(design, variant.case, runs):
            continue
        for number in range(index * runs_per_variant, (index + 1) * runs_per_variant):
            began = time.perf_counter()
            try:
                runs.append(runner.simulate(design.changes(number)))
            except Exception as error:  # A failed pilot run is recorded like any other.
                rows[number] = failed_row(number, error)
            else:
                solved.append(number)
                seconds = time.perf_counter() - began
                break
    metrics = _select_metrics(design, runs)
    statistic_tags, trends = _statistic_tags(metrics, runs), design.study.table.trends
    if trends is None:
        trends = dict(list(statistic_tags.items())[:MOST_DEFAULT_TRENDS]) if len(design.points) <= MOST_TRENDS else {}
    runner.job = replace(
        runner.job,
        metrics=tuple(metrics),
        trends=tuple(trends),
        bins=BINS_OF_A_LINE if len(design) <= MOST_LINES else BINS_OF_A_BAND,
        tags=tuple(sorted({*statistic_tags, *trends}.union(*map(find_required_tags, runs)))),
    )
    rows |= {number: runner.make_row(design.request(number), run) for number, run in zip(solved, runs, strict=True)}
    return PilotRuns(rows, metrics, trends, seconds, _ensemble_size(runs))
