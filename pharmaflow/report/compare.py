"""The report of `pharmaflow compare`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.control.process import find_instrument
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.quantities import scale, show, show_time
from pharmaflow.report.chart import COLOURS, Chart, choose_time_axis, format_heading
from pharmaflow.report.document import Code, Content, Document, Section
from pharmaflow.report.inputs import build_flowsheet_section, format_parameter
from pharmaflow.report.run.loops import NOTE_ON_METRICS, add_targets, find_loops, has_same_scale, widen_flat_axis
from pharmaflow.report.trends import start_time_chart

if TYPE_CHECKING:
    from pharmaflow.scenarios.compare import Comparison, MetricRow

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


def _format_ranking(row: MetricRow) -> str:
    """List the cases from the lowest value to the highest, or only those two if there are many."""
    known = sorted((value, case) for case, value in row.values.items() if not math.isnan(value))
    named = known if len(known) <= 4 else [known[0], known[-1]]
    ranked = (", " if named is known else " up to ").join(
        f"{show(value, row.unit, 3)} in {case}" for value, case in named
    )
    return ", ".join(
        filter(None, [ranked, *(f"no value in {case}" for case, value in row.values.items() if math.isnan(value))])
    )


def _describe_headlines(comparison: Comparison, rows: Sequence[MetricRow]) -> list[str]:
    """Rank the cases by the range of one tag, and by each headline metric that is like for like."""
    window = _format_window(comparison)
    ranges = [row for row in rows if row.name.endswith(".range")][:1]
    findings = [f"Range of {row.name.removesuffix('.range')}{window}: {_format_ranking(row)}." for row in ranges]
    scope = ", over the whole run" if window else ""
    ranked = list(ranges)
    for key, label in HEADLINES.items():
        for row in rows:
            owner, _, metric = row.name.rpartition(".")
            if owner and metric == key and (key == "max_rate" or comparison.has_same_targets(owner)):
                findings.append(f"{label}, {owner}{scope}: {_format_ranking(row)}.")
                ranked.append(row)
    return [_describe_winners(ranked), *findings] if len(ranked) > 1 else findings


def _describe_winners(rows: Sequence[MetricRow]) -> str:
    """Say how often each case has the lowest value of the metrics that differ, for all of which less is better."""
    wins = Counter(case for row in rows for case, value in row.values.items() if value == min(row.known_values))
    (best, count), *others = wins.most_common()
    rest = "".join(f", and {case} by {number}" for case, number in others[:2])
    share = "all" if count == len(rows) else f"{count} of"
    return f"{best} does best by {share} the {len(rows)} measures in which the cases differ{rest}."


def _describe_comparison(comparison: Comparison) -> list[str]:
    if comparison.options.metrics:
        return [f"{row.name}: {_format_ranking(row)}." for row in comparison.rows[:MOST_FINDINGS]]
    if not any(len(row.values) > 1 for row in comparison.rows):
        return ["The cases have no tag or metric in common."]
    rows = [row for row in comparison.rows if row.varies(NOTABLE_DIFFERENCE)]
    findings = _describe_headlines(comparison, rows) or [f"{row.name}: {_format_ranking(row)}." for row in rows]
    return findings[:MOST_FINDINGS] or ["No metric that the cases share differs between them by as much as 10 %."]


def _format_window(comparison: Comparison) -> str:
    start, end = comparison.options.start, comparison.options.end
    return (f" from {show_time(start)}" if start else "") + (f" to {show_time(end)}" if end else "")


def _find_longest_scenario(comparison: Comparison) -> Scenario:
    return max((run.case.scenario for run in comparison.runs.values()), key=lambda scenario: scenario.duration)


def _draw_overlay(comparison: Comparison, tag: str, unit: str, *, half: bool = True, title: str = "") -> Chart:
    longest = _find_longest_scenario(comparison)
    chart, seconds = start_time_chart(longest, title or tag, format_heading("", unit).strip(), half=half)
    start, end = comparison.options.start or 0.0, min(comparison.options.end or math.inf, longest.duration)
    chart.layout["xaxis"]["range"] = [start / seconds, end / seconds]
    for index, (name, run) in enumerate(comparison.runs.items()):
        if comparison.has_tag(name, tag, unit):
            time = run.trajectory.time
            inside = slice(max(np.searchsorted(time, start) - 1, 0), np.searchsorted(time, end) + 1)
            values = scale(unit).from_si(run.trajectory[tag][inside])
            chart.line(name, time[inside] / seconds, values, colour=index, dash=index >= len(COLOURS))
    chart.layout["showlegend"] = True
    return widen_flat_axis(chart)


def _draw_loops(comparison: Comparison, drawn_tags: set[str]) -> Iterator[Chart]:
    """Draw what each loop controls beside what it manipulates, and add both tags to `drawn_tags`."""
    for run in comparison.runs.values():
        scenario = run.case.scenario
        for name, loop in find_loops(scenario).items():
            pair = [find_instrument(scenario, loop.measured()).tag, loop.manipulated_path()]
            units = [comparison.tags.get(tag) or scenario.reading(tag).unit for tag in pair]
            if set(pair) <= drawn_tags or all(map(comparison.has_same_trend, pair, units)):
                continue
            drawn_tags |= set(pair)
            controlled = _draw_overlay(comparison, pair[0], units[0], title=f"{pair[0]}, controlled by {name}")
            if comparison.has_same_targets(name) and has_same_scale(scenario, loop):
                add_targets(
                    controlled, run, name, units[0], choose_time_axis(_find_longest_scenario(comparison).duration)[1]
                )
            yield controlled
            yield _draw_overlay(comparison, pair[1], units[1], title=f"{pair[1]}, set by {name}")


def _draw_trends(comparison: Comparison) -> tuple[list[Content], list[Content]]:
    """Return the charts of the loops, and then those of the other tags."""
    drawn_tags: set[str] = set()
    asked = bool(comparison.options.tags)
    loops = [] if asked else [*_draw_loops(comparison, drawn_tags)]
    rest = {tag: unit for tag, unit in comparison.tags.items() if tag not in drawn_tags}
    same = [] if asked else [tag for tag, unit in rest.items() if comparison.has_same_trend(tag, unit)]
    drawn = [tag for tag in rest if tag not in same]
    others: list[Content] = [
        _draw_overlay(comparison, tag, rest[tag], half=len(drawn) > 2) for tag in drawn[:MOST_CHARTS]
    ]
    if len(drawn) > MOST_CHARTS:
        others.append("The other outputs are in results.csv.")
    if same:
        others.append(f"The same in every case, and so not drawn: {', '.join(same)}.")
    for chart in loops if len(loops) == 2 else ():
        chart.half = False
    return [*loops[:MOST_CHARTS]], others


def _build_metrics_section(comparison: Comparison) -> Section:
    cases = list(comparison.runs)

    def differs(row: MetricRow) -> bool:
        return bool(comparison.options.metrics) or row.differs(len(cases))

    rows = [(row.name, row.unit, *map(row.to_display_unit, cases)) for row in comparison.rows if differs(row)]
    content: list[Content] = [pd.DataFrame(rows, columns=["Metric", "Unit", *cases])] if rows else []
    if alike := len(comparison.rows) - len(rows):
        content.append(f"Metrics that agree within 0.1 % are only in metrics.csv: {alike} of {len(comparison.rows)}.")
    if window := _format_window(comparison):
        content.append(f"The statistics of tags are{window}. The other metrics are of the whole run.")
    if any(find_loops(run.case.scenario) for run in comparison.runs.values()):
        content.append(NOTE_ON_METRICS)
    return Section("Metrics", content)


def _list_settings(case: ValidatedCase) -> dict[str, str]:
    scenario = case.scenario
    settings = {f"{name}.type": unit.type_name or type(unit).__name__ for name, unit in scenario.plant.units.items()}
    settings |= {
        path: format_parameter(leaf.value) for path, leaf in scenario.plant.leaves.items() if leaf.value is not None
    }
    settings |= {
        f"events.{index}": f"{show_time(event.at)}: {event.description()}"
        for index, event in enumerate(scenario.events)
        if event
    }
    settings |= {"run.duration": show_time(scenario.duration), "run.step": show_time(scenario.step)}
    return settings | {"run.start": scenario.start, "data": ", ".join(table.file for table in case.records.tables)}


def _tabulate_differences(comparison: Comparison) -> list[Content]:
    settings = {name: _list_settings(run.case) for name, run in comparison.runs.items()}
    paths = sorted({path for of_case in settings.values() for path in of_case})
    rows = [(path, *(of_case.get(path, "") for of_case in settings.values())) for path in paths]
    rows = [row for row in rows if len(set(row[1:])) > 1]
    titles = pd.DataFrame([(name, run.case.title) for name, run in comparison.runs.items()], columns=["Case", "Title"])
    return [titles, pd.DataFrame(rows, columns=["Differs", *settings]) if rows else "Their parameters are the same."]


def _build_sections(comparison: Comparison) -> list[Section]:
    loops, others = _draw_trends(comparison)
    name, first = next(iter(comparison.runs.items()))
    texts = dict.fromkeys(pair for run in comparison.runs.values() for pair in run.case.origin.texts.items())
    return [
        Section("Control loops", loops),
        Section("Trends", others),
        _build_metrics_section(comparison),
        Section("The cases", _tabulate_differences(comparison)),
        Section(f"Flowsheet of {name}", build_flowsheet_section(first.case).content),
        Section("Inputs", [Code(text, file) for file, text in texts]),
    ]


def _tabulate_results(comparison: Comparison) -> pd.DataFrame:
    """Tabulate every case's rows, one case after another."""
    parts = []
    for name, run in comparison.runs.items():
        units = {tag: unit for tag, unit in comparison.tags.items() if comparison.has_tag(name, tag, unit)}
        columns = {
            format_heading(tag, unit): scale(unit).from_si(run.trajectory[tag][run.rows]) for tag, unit in units.items()
        }
        parts.append(pd.DataFrame({"case": name, "time [s]": run.trajectory.time[run.rows], **columns}))
    return pd.concat(parts, ignore_index=True)


def _plot_tag(comparison: Comparison, tags: Sequence[str]) -> Chart:
    if len(tags) > 1:
        raise InputError("a comparison plots one tag at a time, with a line for each case")
    tag = next(iter(tags or comparison.tags), "")
    return _draw_overlay(comparison, tag, comparison.find_unit(tag))


def _list_warnings(comparison: Comparison) -> list[str]:
    runs = comparison.runs
    cases_by_warning: dict[str, list[str]] = {}
    for name, run in runs.items():
        for warning in run.warnings:
            cases_by_warning.setdefault(warning, []).append(name)
    warnings = [
        f"In {'every case' if len(names) == len(runs) else ' and '.join(names)}: {text}"
        for text, names in cases_by_warning.items()
    ]
    if len({run.case.scenario.duration for run in runs.values()}) > 1:
        warnings.append("The runs differ in length, so integrals and shares of time are not like for like.")
    depends_on_step = any(row.name.endswith(".max_rate") for row in comparison.rows)
    if depends_on_step and len({run.case.scenario.step for run in runs.values()}) > 1:
        warnings.append("The runs differ in run.step, over which max_rate is taken, so it is not like for like.")
    return warnings


def _collect_hashes(comparison: Comparison) -> dict[str, str]:
    """Return the hash of each file once. Two files that share a name are told apart by their case."""
    hashes: dict[str, str] = {}
    for name, run in comparison.runs.items():
        for file, digest in run.case.hashes.items():
            hashes[file if hashes.get(file, digest) == digest else f"{file} of {name}"] = digest
    return hashes


def build_document(comparison: Comparison) -> Document:
    """Overlay the cases' trends, and rank the cases by their metrics."""
    runs, rows = comparison.runs, comparison.rows
    metrics = {"case": list(runs)} | {
        format_heading(row.name, row.unit): list(map(row.to_display_unit, runs)) for row in rows
    }
    names = list(runs) if len(runs) <= 4 else [next(iter(runs)), f"{len(runs) - 1} other cases"]
    return Document(
        title=f"{', '.join(names[:-1])} and {names[-1]}",
        kind="Comparison",
        findings=_describe_comparison(comparison),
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
        sections=lambda: _build_sections(comparison),
        warnings=_list_warnings(comparison),
        tables={"metrics.csv": pd.DataFrame(metrics), "results.csv": _tabulate_results(comparison)},
        inputs=_collect_hashes(comparison),
        succeeded=all(run.scores.passed for run in runs.values()),
        plot=lambda tags: _plot_tag(comparison, tags),
    )
