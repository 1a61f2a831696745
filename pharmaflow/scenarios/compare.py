"""Several cases run side by side, with their metrics on a common footing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pharmaflow import progress
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.control.loop import Loop
from pharmaflow.errors import InputError, Problem, SolverError, collect_problems, errors_in_source
from pharmaflow.flowsheet.dimensions import difference_unit
from pharmaflow.parameters import Instant, Parameters
from pharmaflow.quantities import Quantity, scale, show, show_time
from pharmaflow.scenarios.run import STATISTICS, Run, simulate

USUAL_STATISTICS = ("min", "max", "range", "mean")
MOST_CASES = 50
AGREEMENT = 1e-3
"""Metrics and trends that differ by less than this fraction are taken to be the same."""


class CompareOptions(Parameters):
    """The options of `pharmaflow compare`."""

    tags: tuple[str, ...] = ()
    """The tags to overlay. By default, each loop's measurement and output, and the cases' outputs."""
    metrics: tuple[str, ...] = ()
    """The metrics to tabulate. By default all, and the extremes and mean of each tag."""
    start: Instant | None = None
    """The charts and the statistics of tags begin here. Other metrics are of the whole run."""
    end: Instant | None = None
    """They end here."""


class MetricRow(NamedTuple):
    """One metric in SI for each case that has it."""

    name: str
    unit: str
    values: Mapping[str, float]

    def to_display_unit(self, case: str) -> float:
        return float(scale(self.unit).from_si(self.values.get(case, math.nan)))

    @property
    def known_values(self) -> list[float]:
        return [value for value in self.values.values() if not math.isnan(value)]

    def varies(self, tolerance: float) -> bool:
        """Whether the range of the known values is more than this fraction of the largest."""
        known = self.known_values
        return len(known) > 1 and bool(np.ptp(known) > max(tolerance * np.abs(known).max(), 1e-13))

    def differs(self, case_count: int) -> bool:
        """Whether the cases disagree, either in the value or in having one."""
        return 0 < len(self.known_values) < case_count or self.varies(AGREEMENT)


@dataclass(frozen=True)
class Comparison:
    """The outcome of `pharmaflow compare`: each case's run by its name, and a row for each metric."""

    runs: Mapping[str, Run]
    tags: Mapping[str, str]
    """The unit of each tag."""
    rows: Sequence[MetricRow]
    options: CompareOptions

    def has_tag(self, name: str, tag: str, unit: str) -> bool:
        """Whether the case of this name has the tag, in the dimension of `unit`."""
        return has_tag(self.runs[name].case, tag, unit)

    def find_unit(self, tag: str) -> str:
        """Return the unit in which a tag is shown, whether or not it is one of the compared tags."""
        return self.tags.get(tag, _find_own_unit([run.case for run in self.runs.values()], tag))

    def has_same_targets(self, name: str) -> bool:
        """Whether every loop of this name has the same setpoints, limits and band, so that errors can be ranked."""
        targets = set()
        for scenario in (run.case.scenario for run in self.runs.values()):
            if isinstance(loop := scenario.plant.units.get(name), Loop):
                setpoints = np.array(loop.setpoints(scenario.contexts[name]))
                levels = np.append([setpoints, *(loop.allowed(setpoints) or ())], loop.settling_band or 0.0)
                targets.add(tuple(f"{value:.9g}" for value in levels))
        return len(targets) <= 1

    def has_same_trend(self, tag: str, unit: str) -> bool:
        """Whether every case has the tag, and it follows the same course in all of them."""
        if not all(self.has_tag(name, tag, unit) for name in self.runs):
            return False
        first, *others = self.runs.values()
        time, values = first.trajectory.time, first.trajectory[tag]
        finite = values[np.isfinite(values)]
        tolerance = max(AGREEMENT * np.ptp(finite), 1e-5 * np.abs(finite).max()) if len(finite) else 0.0
        curves = (np.interp(time, run.trajectory.time, run.trajectory[tag]) for run in others)
        return all(np.allclose(curve, values, rtol=0, atol=tolerance, equal_nan=True) for curve in curves)


def _format_change(value: object) -> str:
    return show(value, value.unit, 6) if isinstance(value, Quantity) else "removed" if value is None else str(value)


def _name_namesakes(cases: Sequence[ValidatedCase], name: str) -> list[str]:
    """Tell cases of one name apart by their folders, and by the changes in which they differ."""
    paths = dict.fromkeys(path for case in cases for path in case.changes)
    differing = [path for path in paths if len({repr(case.changes.get(path, ...)) for case in cases}) > 1]
    several_files = len({case.origin.name for case in cases}) > 1
    names = []
    for case in cases:
        changes = [f"{path} = {_format_change(case.changes[path])}" for path in differing if path in case.changes]
        stem = case.origin.name.removesuffix(".toml") if several_files else name
        names.append(f"{stem} ({', '.join(changes)[:60]})" if changes else stem)
    return names


def _name_cases(cases: Sequence[ValidatedCase]) -> list[str]:
    """Name each case by its file. Cases that nothing else tells apart are numbered."""
    stems = [Path(case.origin.name).stem or case.title for case in cases]
    names = list(stems)
    for stem in {stem for stem in stems if stems.count(stem) > 1}:
        indices = [index for index, other in enumerate(stems) if other == stem]
        for index, name in zip(indices, _name_namesakes([cases[index] for index in indices], stem), strict=True):
            names[index] = name
    return [f"{name} #{names[: i + 1].count(name)}" if names.count(name) > 1 else name for i, name in enumerate(names)]


def has_tag(case: ValidatedCase, tag: str, unit: str | None = None) -> bool:
    """Whether a case has the tag, and in the dimension of `unit`."""
    with collect_problems([]):
        found = case.scenario.reading(tag).unit
        return unit is None or scale(found).dimension == scale(unit).dimension
    return False


def _find_own_unit(cases: Sequence[ValidatedCase], tag: str) -> str:
    """Return the tag's unit in the first case that has it. If none has, the first case raises the error."""
    holder = next((case for case in cases if has_tag(case, tag)), cases[0])
    return holder.scenario.reading(tag).unit


def _choose_tags(cases: Sequence[ValidatedCase], asked: Sequence[str]) -> dict[str, str]:
    """Return the display unit of each tag that was asked for, or else of every case's outputs."""
    given = {tag: unit for case in reversed(cases) for tag, unit in case.outputs.items()}
    units: dict[str, str] = {}
    problems: list[Problem] = []
    for tag in asked or [tag for case in cases for tag in case.outputs]:
        with collect_problems(problems, "tag"):
            units[tag] = given.get(tag, _find_own_unit(cases, tag))
    if problems:
        raise InputError(problems)
    return units


def _compute_statistic(run: Run, tag: str, kind: str, options: CompareOptions) -> float:
    time, values = run.series(tag)
    start, end = options.start or 0.0, min(options.end or math.inf, time[-1])
    if start >= end:
        return math.nan
    if (start, end) == (0.0, time[-1]):
        return run.metric(f"{tag}.{kind}").value
    times = np.concatenate([[start], time[(time > start) & (time < end)], [end]])
    values = np.interp(times, time, values)
    return math.nan if np.isnan(values).all() else float(STATISTICS[kind](times, values))


def _collect_metric(
    runs: Mapping[str, Run], name: str, tags: Mapping[str, str], options: CompareOptions
) -> list[MetricRow]:
    """Return one row, or several if the cases give the metric different dimensions."""
    rows: dict[object, MetricRow] = {}
    tag, _, kind = name.rpartition(".")
    for case, run in runs.items():
        if name in run.metrics:
            value, unit = run.metrics[name].value, run.metrics[name].unit
        elif kind in STATISTICS and has_tag(run.case, tag):
            unit = tags[tag] if tag in tags and has_tag(run.case, tag, tags[tag]) else run.metric(name).unit
            value = _compute_statistic(run, tag, kind, options)
            unit = difference_unit(unit) if kind in ("range", "sd") else unit
        else:
            continue
        row = rows.get(dimension := scale(unit).dimension) or MetricRow(name, unit, {})
        rows[dimension] = row._replace(values={**row.values, case: value})
    if not rows:
        # No case has the metric, so asking a run for it raises the error that suggests another.
        next(iter(runs.values())).metric(name)
    return list(rows.values())


def _read_options(given: Mapping[str, object]) -> CompareOptions:
    """One name may stand for a list of names, and None stands for the default."""
    lists = {key: [value] for key in ("tags", "metrics") if isinstance(value := given.get(key), str)}
    return CompareOptions.read({key: value for key, value in {**given, **lists}.items() if value is not None})


def _check_request(cases: Sequence[ValidatedCase], options: CompareOptions) -> None:
    if not 2 <= len(cases) <= MOST_CASES:
        raise InputError(f"give from 2 to {MOST_CASES} cases to compare, not {len(cases)}; a study runs more")
    longest = max(case.scenario.duration for case in cases)
    if (options.start or 0.0) >= longest:
        raise InputError(f"is not within the longest run, {show_time(longest)}", where="start")
    if options.end is not None and options.end <= (options.start or 0.0):
        raise InputError("must be later than the start", where="end")


def _simulate_all(cases: Sequence[ValidatedCase]) -> dict[str, Run]:
    runs = {}
    with progress.task("Comparing") as done:
        for name, case in zip(_name_cases(cases), cases, strict=True):
            try:
                with errors_in_source(case.origin.name):
                    runs[name] = simulate(case)
            except SolverError as error:
                raise SolverError(f"{name}: {error}") from None
            done(len(runs) / len(cases))
    return runs


def compare_cases(cases: Sequence[ValidatedCase], /, **given: object) -> Comparison:
    """Simulate each case, and collect its metrics. The options are the fields of `CompareOptions`."""
    options = _read_options(given)
    _check_request(cases, options)
    tags = _choose_tags(cases, options.tags)
    runs = _simulate_all(cases)
    run_metrics = [name for run in runs.values() for name in run.metrics]
    statistics = [f"{tag}.{kind}" for tag in tags for kind in USUAL_STATISTICS]
    rows: list[MetricRow] = []
    problems: list[Problem] = []
    for name in dict.fromkeys(options.metrics or [*run_metrics, *statistics]):
        with collect_problems(problems, "metric"):
            rows += _collect_metric(runs, name, tags, options)
    if problems:
        raise InputError(problems)
    return Comparison(runs, tags, rows, options)
