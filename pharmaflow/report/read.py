"""The report of `pharmaflow read`: how a plant export was understood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.historian.export import Export
from pharmaflow.historian.formats.grid import list_some, pluralise
from pharmaflow.historian.quality.health import FLAT_SAMPLES, Stretch
from pharmaflow.historian.series import Series
from pharmaflow.quantities import show_time
from pharmaflow.report.chart import ALERT, Chart, choose_time_axis, escape_text, format_heading, to_json_list
from pharmaflow.report.document import Content, Document, Section

if TYPE_CHECKING:
    from pharmaflow.historian.inspection import Inspection, TagInspection

MOST_TAGS_LISTED = 12
MOST_CHARTS = 100
MOST_STRETCHES = 100
MOST_TABLE_CELLS = 100_000_000


def build_document(inspection: Inspection) -> Document:
    """Show how an export was read, and what was set aside."""
    logged, export, tags = inspection.logged, inspection.resampled, inspection.tags
    period, method = inspection.resampling_period, inspection.resampling_method
    samples, table_warnings = _tabulate_samples(export)
    findings = _describe_tags(logged, tags)
    if period is not None:
        how = "holding the last good value" if method == "hold" else f"each block's {method}"
        findings.append(f"Those figures are as logged; results.csv is resampled to {show_time(period)} by {how}.")
    summary = {
        "duration": logged.duration,
        "origin": export.origin.isoformat() if export.origin is not None and export.dated else None,
        **({"batch_column": logged.batch_column, "batches": list(logged.batches)} if logged.batches else {}),
        "tags": {tag.name: tag.statistics for tag in tags},
    }
    return Document(
        title=export.name,
        kind="Plant export",
        findings=findings,
        is_listing=True,
        summary=summary,
        sections=lambda: _build_sections(logged, export, tags),
        warnings=[*export.warnings, *_warn_of_gaps_and_stuck_tags(tags), *table_warnings],
        tables={"results.csv": samples, "tags.csv": _tabulate_tags(tags)},
        inputs={export.name: export.sha256},
        plot=lambda names: _plot_tags(export, names),
    )


def _format_longest(stretches: list[Stretch]) -> str:
    start, end = max(stretches, key=lambda stretch: stretch.end - stretch.start)
    return f"{show_time(end - start)} from {show_time(start)}"


def _warn_of_gaps_and_stuck_tags(tags: list[TagInspection]) -> list[str]:
    with_gaps = [
        f"{quoted(tag.name)} ({len(tag.gaps):,}, up to {_format_longest(tag.gaps)})" for tag in tags if tag.gaps
    ]
    stuck = [f"{quoted(tag.name)} ({_format_longest(tag.flat_stretches)})" for tag in tags if tag.stuck]
    warnings = [f"There are gaps with no good sample in {list_some(with_gaps)}."] if with_gaps else []
    return warnings + ([f"A tag that usually moves stays flat, and may be stuck: {list_some(stuck)}."] if stuck else [])


def _format_origin(export: Export) -> str:
    if export.origin is None:
        return ""
    start = export.origin.floor("s")
    return start.isoformat(sep=" ") if export.dated else f"{start:%H:%M:%S}"


def _describe_tags(export: Export, tags: list[TagInspection]) -> list[str]:
    since = f", from {_format_origin(export)}" if export.origin is not None else ""
    findings = [f"{pluralise(len(tags), 'tag')} over {show_time(export.duration)}{since}."]
    if export.batches:
        findings.append(f"{len(export.batches):,} batches, by {export.batch_column}: {list_some(export.batches, 50)}.")
    for tag in tags[:MOST_TAGS_LISTED]:
        statistics, series = tag.statistics, tag.series
        parts = [f"{statistics['good']:,} good and {statistics['bad']:,} bad"]
        parts += [f"every {show_time(statistics['period'])}"] if statistics["period"] else []
        parts += (
            [f"mean {statistics['mean']:.6g} {series.unit or ''}".rstrip()] if statistics["mean"] is not None else []
        )
        parts += (
            [f"text: {list_some(list(map(quoted, _list_text_values(series))), 3)}"]
            if series.is_text and statistics["good"]
            else []
        )
        findings.append(f"{tag.name}: {', '.join(parts)}.")
    return findings + (
        [f"And {len(tags) - MOST_TAGS_LISTED:,} more in tags.csv."] if len(tags) > MOST_TAGS_LISTED else []
    )


def _list_text_values(series: Series) -> list[str]:
    return list(pd.unique(series.values[series.good]))


def _tabulate_tags(tags: list[TagInspection]) -> pd.DataFrame:
    names = {"period": "period [s]", "flat_stretches": "flat stretches"}
    return pd.DataFrame([{"tag": tag.name, **tag.statistics, "unit": tag.series.unit or ""} for tag in tags]).rename(
        columns=names
    )


def _merge_times(tags: Mapping[str, Series]) -> tuple[Array, dict[str, Array]]:
    """Return the times of a table that holds every tag, and each tag's rows in it. A repeated time takes a new row."""
    times = np.unique(np.concatenate([tag.time for tag in tags.values()]))
    positions = {name: np.searchsorted(times, tag.time) for name, tag in tags.items()}
    repeats = {name: np.arange(len(tag.time)) - np.searchsorted(tag.time, tag.time) for name, tag in tags.items()}
    row_counts = np.ones(len(times), dtype=int)
    for name in tags:
        np.maximum.at(row_counts, positions[name], repeats[name] + 1)
    first_rows = np.cumsum(row_counts) - row_counts
    return np.repeat(times, row_counts), {name: first_rows[positions[name]] + repeats[name] for name in tags}


def _tabulate_samples(export: Export) -> tuple[pd.DataFrame, list[str]]:
    """Return the good samples, with a row for each time at which any tag was logged, and a warning if too many."""
    tags = export.tags
    time = next(iter(tags.values())).time
    rows: dict[str, Array] = {}
    if not all(tag.time is time or np.array_equal(tag.time, time) for tag in tags.values()):
        time, rows = _merge_times(tags)
        if len(time) * len(tags) > MOST_TABLE_CELLS:
            warning = "The tags have too many different times for one table, so results.csv is empty; use --resample."
            return pd.DataFrame(columns=["time [s]", *tags]), [warning]
    columns = {"time [s]": time}
    for name, tag in tags.items():
        values = tag.values
        if rows:
            values = np.full(len(time), None if tag.is_text else np.nan, dtype=tag.values.dtype)
            values[rows[name]] = tag.values
        title = format_heading(name, tag.unit or "") if name == tag.name else name
        columns[f"{title} (tag)" if title in columns else title] = values
    return pd.DataFrame(columns, copy=False), []


def _build_sections(logged: Export, export: Export, tags: list[TagInspection]) -> list[Section]:
    charts: list[Content] = [
        _draw_tag(logged, tag, None if export is logged else export.tags[tag.name], half=len(tags) > 3)
        for tag in tags[:MOST_CHARTS]
        if tag.series.good.any()
    ]
    if len(tags) > MOST_CHARTS:
        charts.append(f"The first {MOST_CHARTS} of {len(tags):,} tags are drawn.")
    file_format = dict(logged.understood) | ({"Time 0": _format_origin(logged)} if logged.origin is not None else {})
    legend = "Crosses mark bad samples. Gaps are shaded red, and flat stretches grey."
    return [
        Section("Tags", [_tabulate_tags(tags)]),
        Section("Samples", [legend, *charts]),
        *_build_quality_sections(logged, tags),
        Section(
            "How the file was read", [pd.DataFrame({"what": list(file_format), "found": list(file_format.values())})]
        ),
    ]


def _build_quality_sections(export: Export, tags: list[TagInspection]) -> list[Section]:
    sections = []
    if faults := [(tag.name, *fault) for tag in tags for fault in tag.series.faults.items()]:
        sections.append(Section("Bad samples", [pd.DataFrame(faults, columns=["tag", "marked by", "samples"])]))
    stretches = [
        (tag.name, kind, start, end, end - start)
        for tag in tags
        for kind, of_kind in (("gap", tag.gaps), ("flat", tag.flat_stretches))
        for start, end in _select_longest(of_kind, 5)
    ]
    if stretches:
        explanation = (
            f"A gap is a time in which two or more good samples were due; a flat stretch is {FLAT_SAMPLES} or more "
            "equal samples in a row. Each tag's longest five of each are listed."
        )
        table = pd.DataFrame(stretches, columns=["tag", "kind", "from [s]", "to [s]", "length [s]"])
        sections.append(Section("Gaps and flat stretches", [explanation, table]))
    if export.notes:
        table = pd.DataFrame(export.notes, columns=["row", "after [s]", "text"])
        sections.append(Section("Notes among the rows", [table]))
    return sections


def _select_longest(stretches: list[Stretch], count: int) -> list[Stretch]:
    return sorted(sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:count])


def _draw_tag(export: Export, tag: TagInspection, resampled: Series | None, *, half: bool) -> Chart:
    axis, seconds = choose_time_axis(export.duration)
    series = tag.series
    chart = Chart(tag.name, axis, series.unit or "", half=half)
    _add_series(chart, "logged" if resampled else "", series, seconds)
    if resampled and not series.is_text:
        ends = np.append(resampled.time, max(resampled.time[-1], series.time[-1]))
        chart.line("resampled", ends / seconds, np.append(resampled.values, resampled.values[-1]), steps=True)
    if not series.is_text and not series.good.all():
        _mark_bad_samples(chart, series, seconds)
    for stretches, colour in ((tag.gaps, None), (tag.flat_stretches, 7)):
        for start, end in _select_longest(stretches, MOST_STRETCHES):
            chart.span(start / seconds, end / seconds, colour=colour)
    for _, at, text in export.notes[:10]:
        if at is not None:
            chart.mark(at / seconds, text[:12], text)
    return chart


def _mark_bad_samples(chart: Chart, series: Series, seconds: float) -> None:
    times = series.time[~series.good]
    times = times[:: len(times) // 500 + 1]
    marker = {"symbol": "x-thin", "size": 7, "line": {"color": ALERT, "width": 1.5}}
    points = {"x": to_json_list(times / seconds, 10), "y": to_json_list(np.full(len(times), np.nanmin(series.values)))}
    chart.trace(
        type="scatter", mode="markers", name="bad", marker=marker, hoverinfo="x+name", showlegend=False, **points
    )


def _add_series(chart: Chart, name: str, series: Series, seconds: float) -> None:
    if series.is_text:
        codes, texts = pd.factorize(series.values[series.good])
        chart.line(name, series.time[series.good] / seconds, codes, steps=True)
        ticks = range(0, len(texts), len(texts) // 20 + 1)
        chart.layout["yaxis"] |= {"tickvals": list(ticks), "ticktext": [escape_text(texts[at][:30]) for at in ticks]}
        return
    chart.line(name, series.time / seconds, series.values)
    if len(series.time) <= 200:
        # A line alone would hide a good sample between two bad ones.
        chart.data[-1] |= {"mode": "lines+markers", "marker": {"size": 5}}


def _plot_tags(export: Export, names: Sequence[str]) -> Chart:
    chosen = [export.tag(name) for name in names] or [tag for tag in export.tags.values() if not tag.is_text]
    if len(chosen) > 1 and any(tag.is_text for tag in chosen):
        raise InputError("a text tag has an axis of its own; plot it alone")
    axis, seconds = choose_time_axis(export.duration)
    chart = Chart(export.name, axis, ", ".join(dict.fromkeys(tag.unit for tag in chosen if tag.unit)))
    for tag in chosen:
        _add_series(chart, format_heading(tag.name, tag.unit or ""), tag, seconds)
    return chart
