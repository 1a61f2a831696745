"""The report of `pharmaflow read`: how a plant export was understood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.historian.export import Export
from pharmaflow.historian.formats.grid import counted, some
from pharmaflow.historian.quality.health import FLAT_SAMPLES, Stretch
from pharmaflow.historian.series import Series
from pharmaflow.quantities import show_time
from pharmaflow.report.chart import ALERT, Chart, escaped, heading, listed, time_axis
from pharmaflow.report.document import Content, Document, Section

if TYPE_CHECKING:
    from pharmaflow.historian.inspection import Inspection, TagInspection

MOST_TAGS_LISTED = 12
MOST_CHARTS = 100
MOST_STRETCHES = 100
MOST_TABLE_CELLS = 100_000_000


def build_document(inspection: Inspection) -> Document:
    logged, export, tags = inspection.logged, inspection.resampled, inspection.tags
    period, method = inspection.resampling_period, inspection.resampling_method
    samples, table_warnings = _samples(export)
    findings = _findings(logged, tags)
    if period is not None:
        how = "holding the last good value" if method == "hold" else f"each block's {method}"
        findings.append(f"Those figures are as logged; results.csv is resampled to {show_time(period)} by {how}.")
    summary = {
        "duration": logged.duration,
        "origin": export.origin.isoformat() if export.origin is not None and export.dated else None,
        "tags": {tag.name: tag.statistics for tag in tags},
    }
    return Document(
        title=export.name,
        kind="Plant export",
        findings=findings,
        summary=summary,
        sections=lambda: _sections(logged, export, tags),
        warnings=[*export.warnings, *_health_warnings(tags), *table_warnings],
        tables={"results.csv": samples, "tags.csv": _overview(tags)},
        inputs={export.name: export.sha256},
        plot=lambda names: _plot(export, names),
    )


def _longest(stretches: list[Stretch]) -> str:
    start, end = max(stretches, key=lambda stretch: stretch.end - stretch.start)
    return f"{show_time(end - start)} from {show_time(start)}"


def _health_warnings(tags: list[TagInspection]) -> list[str]:
    holed = [f"{quoted(tag.name)} ({len(tag.gaps):,}, up to {_longest(tag.gaps)})" for tag in tags if tag.gaps]
    stuck = [f"{quoted(tag.name)} ({_longest(tag.flat_stretches)})" for tag in tags if tag.stuck]
    warnings = [f"There are gaps with no good sample in {some(holed)}."] if holed else []
    return warnings + ([f"A tag that usually moves stays flat, and may be stuck: {some(stuck)}."] if stuck else [])


def _start(export: Export) -> str:
    if export.origin is None:
        return ""
    start = export.origin.floor("s")
    return start.isoformat(sep=" ") if export.dated else f"{start:%H:%M:%S}"


def _findings(export: Export, tags: list[TagInspection]) -> list[str]:
    since = f", from {_start(export)}" if export.origin is not None else ""
    findings = [f"{counted(len(tags), 'tag')} over {show_time(export.duration)}{since}."]
    for tag in tags[:MOST_TAGS_LISTED]:
        found, series = tag.statistics, tag.series
        parts = [f"{found['good']:,} good and {found['bad']:,} bad"]
        parts += [f"every {show_time(found['period'])}"] if found["period"] else []
        parts += [f"mean {found['mean']:.6g} {series.unit or ''}".rstrip()] if found["mean"] is not None else []
        parts += [f"text: {some(list(map(quoted, _words(series))), 3)}"] if series.is_text and found["good"] else []
        findings.append(f"{tag.name}: {', '.join(parts)}.")
    return findings + (
        [f"And {len(tags) - MOST_TAGS_LISTED:,} more in tags.csv."] if len(tags) > MOST_TAGS_LISTED else []
    )


def _words(series: Series) -> list[str]:
    return list(pd.unique(series.values[series.good]))


def _overview(tags: list[TagInspection]) -> pd.DataFrame:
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


def _samples(export: Export) -> tuple[pd.DataFrame, list[str]]:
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
        title = heading(name, tag.unit or "") if name == tag.name else name
        columns[f"{title} (tag)" if title in columns else title] = values
    return pd.DataFrame(columns, copy=False), []


def _sections(logged: Export, export: Export, tags: list[TagInspection]) -> list[Section]:
    charts: list[Content] = [
        _chart(logged, tag, None if export is logged else export.tags[tag.name], half=len(tags) > 3)
        for tag in tags[:MOST_CHARTS]
        if tag.series.good.any()
    ]
    if len(tags) > MOST_CHARTS:
        charts.append(f"The first {MOST_CHARTS} of {len(tags):,} tags are drawn.")
    form = dict(logged.understood) | ({"Time 0": _start(logged)} if logged.origin is not None else {})
    legend = "Crosses mark bad samples. Gaps are shaded red, and flat stretches grey."
    return [
        Section("Tags", [_overview(tags)]),
        Section("Samples", [legend, *charts]),
        *_set_aside(logged, tags),
        Section("How the file was read", [pd.DataFrame({"what": list(form), "found": list(form.values())})]),
    ]


def _set_aside(export: Export, tags: list[TagInspection]) -> list[Section]:
    sections = []
    if faults := [(tag.name, *fault) for tag in tags for fault in tag.series.faults.items()]:
        sections.append(Section("Bad samples", [pd.DataFrame(faults, columns=["tag", "marked by", "samples"])]))
    stretches = [
        (tag.name, kind, start, end, end - start)
        for tag in tags
        for kind, found in (("gap", tag.gaps), ("flat", tag.flat_stretches))
        for start, end in _longest_few(found, 5)
    ]
    if stretches:
        about = (
            f"A gap is a time in which two or more good samples were due; a flat stretch is {FLAT_SAMPLES} or more "
            "equal samples in a row. Each tag's longest five of each are listed."
        )
        table = pd.DataFrame(stretches, columns=["tag", "kind", "from [s]", "to [s]", "length [s]"])
        sections.append(Section("Gaps and flat stretches", [about, table]))
    if export.notes:
        table = pd.DataFrame(export.notes, columns=["row", "after [s]", "text"])
        sections.append(Section("Notes among the rows", [table]))
    return sections


def _longest_few(stretches: list[Stretch], count: int) -> list[Stretch]:
    return sorted(sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:count])


def _chart(export: Export, tag: TagInspection, resampled: Series | None, *, half: bool) -> Chart:
    axis, seconds = time_axis(export.duration)
    series = tag.series
    chart = Chart(tag.name, axis, series.unit or "", half=half)
    _draw(chart, "logged" if resampled else "", series, seconds)
    if resampled and not series.is_text:
        ends = np.append(resampled.time, max(resampled.time[-1], series.time[-1]))
        chart.line("resampled", ends / seconds, np.append(resampled.values, resampled.values[-1]), steps=True)
    if not series.is_text and not series.good.all():
        _mark_bad_samples(chart, series, seconds)
    for stretches, colour in ((tag.gaps, None), (tag.flat_stretches, 7)):
        for start, end in _longest_few(stretches, MOST_STRETCHES):
            chart.span(start / seconds, end / seconds, colour=colour)
    for _, at, words in export.notes[:10]:
        if at is not None:
            chart.mark(at / seconds, words[:12], words)
    return chart


def _mark_bad_samples(chart: Chart, series: Series, seconds: float) -> None:
    times = series.time[~series.good]
    times = times[:: len(times) // 500 + 1]
    marker = {"symbol": "x-thin", "size": 7, "line": {"color": ALERT, "width": 1.5}}
    points = {"x": listed(times / seconds, 10), "y": listed(np.full(len(times), np.nanmin(series.values)))}
    chart.trace(
        type="scatter", mode="markers", name="bad", marker=marker, hoverinfo="x+name", showlegend=False, **points
    )


def _draw(chart: Chart, name: str, series: Series, seconds: float) -> None:
    if series.is_text:
        codes, words = pd.factorize(series.values[series.good])
        chart.line(name, series.time[series.good] / seconds, codes, steps=True)
        shown = range(0, len(words), len(words) // 20 + 1)
        chart.layout["yaxis"] |= {"tickvals": list(shown), "ticktext": [escaped(words[at][:30]) for at in shown]}
        return
    chart.line(name, series.time / seconds, series.values)
    if len(series.time) <= 200:
        # A line alone would hide a good sample between two bad ones.
        chart.data[-1] |= {"mode": "lines+markers", "marker": {"size": 5}}


def _plot(export: Export, names: Sequence[str]) -> Chart:
    chosen = [export.tag(name) for name in names] or [tag for tag in export.tags.values() if not tag.is_text]
    if len(chosen) > 1 and any(tag.is_text for tag in chosen):
        raise InputError("a text tag has an axis of its own; plot it alone")
    axis, seconds = time_axis(export.duration)
    chart = Chart(export.name, axis, ", ".join(dict.fromkeys(tag.unit for tag in chosen if tag.unit)))
    for tag in chosen:
        _draw(chart, heading(tag.name, tag.unit or ""), tag, seconds)
    return chart
