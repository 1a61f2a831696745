"""The document of `pharmaflow compare`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.case.description import ValidatedCase
from pharmaflow.control.process import instrument
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.quantities import scale, show, show_time
from pharmaflow.report.chart import COLOURS, Chart, heading, time_axis
from pharmaflow.report.document import Code, Content, Document, Section
from pharmaflow.report.inputs import as_given, flowsheet_section
from pharmaflow.report.run.loops import METRIC_KEY, add_targets, has_same_scale, loops_of, steady_axis
from pharmaflow.report.trends import time_chart

if TYPE_CHECKING:
    from pharmaflow.scenarios.compare import Comparison, Row

MOST_CHARTS = 24
MOST_FINDINGS = 8
NOTABLE_DIFFERENCE = 0.1
"""A metric is in the findings if it differs between the cases by more than this fraction."""
HEADLINES = {
    "rejected": "Rejected mass",
    "escaped": "Mass accepted though out of specification",
    "off_spec": "Mass out of specification",
    "settling_time": "Settling time",
    "outside": "Time outside the action limits",
    "iae": "Integrated absolute error",
    "max_rate": "Steepest change of the output",
}
"""The metrics that a finding ranks, by the end of their names. Less is better for each."""


def _ranking(row: Row) -> str:
    known = sorted((value, case) for case, value in row.values.items() if not math.isnan(value))
    shown = known if len(known) <= 4 else [known[0], known[-1]]
    ranked = (", " if shown is known else " up to ").join(f"{show(v, row.unit, 3)} in {case}" for v, case in shown)
    return ", ".join(filter(None, [ranked, *(f"no value in {c}" for c, v in row.values.items() if math.isnan(v))]))


def _describe_headlines(comparison: Comparison, rows: Sequence[Row]) -> list[str]:
    """Rank the cases by the range of one tag, and by each headline metric that is like for like."""
    window = _window(comparison)
    ranges = [row for row in rows if row.name.endswith(".range")][:1]
    findings = [f"Range of {row.name.removesuffix('.range')}{window}: {_ranking(row)}." for row in ranges]
    scope = ", over the whole run" if window else ""
    for key, label in HEADLINES.items():
        for row in rows:
            owner, _, metric = row.name.rpartition(".")
            if owner and metric == key and (key == "max_rate" or comparison.has_same_targets(owner)):
                findings.append(f"{label}, {owner}{scope}: {_ranking(row)}.")
    return findings


def _findings(comparison: Comparison) -> list[str]:
    if comparison.options.metrics:
        return [f"{row.name}: {_ranking(row)}." for row in comparison.rows[:MOST_FINDINGS]]
    if not any(len(row.values) > 1 for row in comparison.rows):
        return ["The cases have no tag or metric in common."]
    rows = [row for row in comparison.rows if row.varies(NOTABLE_DIFFERENCE)]
    findings = _describe_headlines(comparison, rows) or [f"{row.name}: {_ranking(row)}." for row in rows]
    return findings[:MOST_FINDINGS] or ["No metric that the cases share differs between them by as much as 10 %."]


def _window(comparison: Comparison) -> str:
    start, end = comparison.options.start, comparison.options.end
    return (f" from {show_time(start)}" if start else "") + (f" to {show_time(end)}" if end else "")


def _longest(comparison: Comparison) -> Scenario:
    return max((run.case.scenario for run in comparison.runs.values()), key=lambda scenario: scenario.duration)


def _overlay(comparison: Comparison, tag: str, unit: str, *, half: bool = True, title: str = "") -> Chart:
    longest = _longest(comparison)
    chart, seconds = time_chart(longest, title or tag, heading("", unit).strip(), half=half)
    start, end = comparison.options.start or 0.0, min(comparison.options.end or math.inf, longest.duration)
    chart.layout["xaxis"]["range"] = [start / seconds, end / seconds]
    for index, (name, run) in enumerate(comparison.runs.items()):
        if comparison.has_tag(name, tag, unit):
            time = run.trajectory.time
            inside = slice(max(np.searchsorted(time, start) - 1, 0), np.searchsorted(time, end) + 1)
            values = scale(unit).from_si(run.trajectory[tag][inside])
            chart.line(name, time[inside] / seconds, values, colour=index, dash=index >= len(COLOURS))
    chart.layout["showlegend"] = True
    return steady_axis(chart)


def _loop_charts(comparison: Comparison, shown: set[str]) -> Iterator[Chart]:
    """What each loop controls, beside what it manipulates."""
    for run in comparison.runs.values():
        scenario = run.case.scenario
        for name, loop in loops_of(scenario).items():
            pair = [instrument(scenario, loop.measured()).tag, loop.manipulated()]
            units = [comparison.tags.get(tag) or scenario.reading(tag).unit for tag in pair]
            if set(pair) <= shown or all(map(comparison.has_same_trend, pair, units)):
                continue
            shown |= set(pair)
            controlled = _overlay(comparison, pair[0], units[0], title=f"{pair[0]}, controlled by {name}")
            if comparison.has_same_targets(name) and has_same_scale(scenario, loop):
                add_targets(controlled, run, name, units[0], time_axis(_longest(comparison).duration)[1])
            yield controlled
            yield _overlay(comparison, pair[1], units[1], title=f"{pair[1]}, set by {name}")


def _charts(comparison: Comparison) -> tuple[list[Content], list[Content]]:
    shown: set[str] = set()
    asked = bool(comparison.options.tags)
    loops = [] if asked else [*_loop_charts(comparison, shown)]
    rest = {tag: unit for tag, unit in comparison.tags.items() if tag not in shown}
    same = [] if asked else [tag for tag, unit in rest.items() if comparison.has_same_trend(tag, unit)]
    drawn = [tag for tag in rest if tag not in same]
    others: list[Content] = [_overlay(comparison, tag, rest[tag], half=len(drawn) > 2) for tag in drawn[:MOST_CHARTS]]
    if len(drawn) > MOST_CHARTS:
        others.append("The other outputs are in results.csv.")
    if same:
        others.append(f"The same in every case, and so not drawn: {', '.join(same)}.")
    for chart in loops if len(loops) == 2 else ():
        chart.half = False
    return [*loops[:MOST_CHARTS]], others


def _metrics_section(comparison: Comparison) -> Section:
    cases = list(comparison.runs)

    def differs(row: Row) -> bool:
        return bool(comparison.options.metrics) or row.differs(len(cases))

    rows = [(row.name, row.unit, *map(row.shown, cases)) for row in comparison.rows if differs(row)]
    content: list[Content] = [pd.DataFrame(rows, columns=["Metric", "Unit", *cases])] if rows else []
    if alike := len(comparison.rows) - len(rows):
        content.append(f"Metrics that agree within 0.1 % are only in metrics.csv: {alike} of {len(comparison.rows)}.")
    if window := _window(comparison):
        content.append(f"The statistics of tags are{window}. The other metrics are of the whole run.")
    if any(loops_of(run.case.scenario) for run in comparison.runs.values()):
        content.append(METRIC_KEY)
    return Section("Metrics", content)


def _settings(case: ValidatedCase) -> dict[str, str]:
    scenario = case.scenario
    found = {f"{name}.type": unit.type_name or type(unit).__name__ for name, unit in scenario.plant.units.items()}
    found |= {path: as_given(leaf.value) for path, leaf in scenario.plant.leaves.items() if leaf.value is not None}
    found |= {f"events.{i}": f"{show_time(e.at)}: {e.description()}" for i, e in enumerate(scenario.events) if e}
    found |= {"run.duration": show_time(scenario.duration), "run.step": show_time(scenario.step)}
    return found | {"run.start": scenario.start, "data": ", ".join(table.file for table in case.records.tables)}


def _differences(comparison: Comparison) -> list[Content]:
    settings = {name: _settings(run.case) for name, run in comparison.runs.items()}
    paths = sorted({path for own in settings.values() for path in own})
    rows = [(path, *(own.get(path, "") for own in settings.values())) for path in paths]
    rows = [row for row in rows if len(set(row[1:])) > 1]
    titles = pd.DataFrame([(name, run.case.title) for name, run in comparison.runs.items()], columns=["Case", "Title"])
    return [titles, pd.DataFrame(rows, columns=["Differs", *settings]) if rows else "Their parameters are the same."]


def _sections(comparison: Comparison) -> list[Section]:
    loops, others = _charts(comparison)
    name, first = next(iter(comparison.runs.items()))
    texts = dict.fromkeys(pair for run in comparison.runs.values() for pair in run.case.origin.texts.items())
    return [
        Section("Control loops", loops),
        Section("Trends", others),
        _metrics_section(comparison),
        Section("The cases", _differences(comparison)),
        Section(f"Flowsheet of {name}", flowsheet_section(first.case).content),
        Section("Inputs", [Code(text, file) for file, text in texts]),
    ]


def _results(comparison: Comparison) -> pd.DataFrame:
    """Every case's rows, one case after another."""
    parts = []
    for name, run in comparison.runs.items():
        own = {tag: unit for tag, unit in comparison.tags.items() if comparison.has_tag(name, tag, unit)}
        columns = {heading(tag, unit): scale(unit).from_si(run.trajectory[tag][run.rows]) for tag, unit in own.items()}
        parts.append(pd.DataFrame({"case": name, "time [s]": run.trajectory.time[run.rows], **columns}))
    return pd.concat(parts, ignore_index=True)


def _plot(comparison: Comparison, tags: Sequence[str]) -> Chart:
    if len(tags) > 1:
        raise InputError("a comparison plots one tag at a time, with a line for each case")
    tag = next(iter(tags or comparison.tags), "")
    return _overlay(comparison, tag, comparison.find_unit(tag))


def _warnings(comparison: Comparison) -> list[str]:
    runs = comparison.runs
    told: dict[str, list[str]] = {}
    for name, run in runs.items():
        for warning in run.warnings:
            told.setdefault(warning, []).append(name)
    warnings = [f"In {'every case' if len(by) == len(runs) else ' and '.join(by)}: {text}" for text, by in told.items()]
    if len({run.case.scenario.duration for run in runs.values()}) > 1:
        warnings.append("The runs differ in length, so integrals and shares of time are not like for like.")
    stepped = any(row.name.endswith(".max_rate") for row in comparison.rows)
    if stepped and len({run.case.scenario.step for run in runs.values()}) > 1:
        warnings.append("The runs differ in run.step, over which max_rate is taken, so it is not like for like.")
    return warnings


def _inputs(comparison: Comparison) -> dict[str, str]:
    """Each file once; two that share a name are told apart by their case."""
    found: dict[str, str] = {}
    for name, run in comparison.runs.items():
        for file, digest in run.case.hashes.items():
            found[file if found.get(file, digest) == digest else f"{file} of {name}"] = digest
    return found


def build_document(comparison: Comparison) -> Document:
    runs, rows = comparison.runs, comparison.rows
    metrics = {"case": list(runs)} | {heading(row.name, row.unit): list(map(row.shown, runs)) for row in rows}
    names = list(runs) if len(runs) <= 4 else [next(iter(runs)), f"{len(runs) - 1} other cases"]
    return Document(
        title=f"{', '.join(names[:-1])} and {names[-1]}",
        kind="Comparison",
        findings=_findings(comparison),
        summary={
            "cases": {
                name: {
                    "title": run.case.title,
                    "route": run.trajectory.route,
                    "balance_error": run.trajectory.balance_error,
                    "metrics": {row.name: row.values[name] for row in rows if name in row.values},
                }
                for name, run in runs.items()
            }
        },
        sections=lambda: _sections(comparison),
        warnings=_warnings(comparison),
        tables={"metrics.csv": pd.DataFrame(metrics), "results.csv": _results(comparison)},
        inputs=_inputs(comparison),
        succeeded=all(run.scores.passed for run in runs.values()),
        plot=lambda tags: _plot(comparison, tags),
    )
