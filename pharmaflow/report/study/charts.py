"""A study's histograms, bands over time and tornado charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.report.chart import COLOURS, INK, Chart, escape_text, format_heading, to_json_list
from pharmaflow.report.study.tables import to_display_unit
from pharmaflow.report.trends import start_time_chart
from pharmaflow.scenarios.study import statistics

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.execution import StudyOutcome
    from pharmaflow.scenarios.study.sensitivity import SobolIndex

MOST_DETAILED_POINTS = 4
MOST_BARS = 15


def choose_points(outcome: StudyOutcome) -> list[int]:
    """Return the points that get charts of their own: all of a few, or else the two extremes."""
    plan = outcome.plan
    if len(plan.points) <= MOST_DETAILED_POINTS:
        return list(range(len(plan.points)))
    means = statistics.summarise(outcome, next(iter(outcome.metrics)))["mean"]
    if np.isnan(means).all():
        return [0]
    return sorted({int(np.nanargmin(means)), int(np.nanargmax(means))})


def format_title(outcome: StudyOutcome, title: str, point: int) -> str:
    return f"{title}: {outcome.plan.points[point].label}" if len(outcome.plan.points) > 1 else title


def find_limits(outcome: StudyOutcome, metric: str) -> list[float]:
    """Return a metric's finite specification limits, in its display unit."""
    ends = outcome.plan.study.spec.get(metric, ())[:2]
    return [float(to_display_unit(outcome, metric, end)) for end in ends if np.isfinite(end)]


def draw_histogram(outcome: StudyOutcome, metric: str, points: Sequence[int]) -> Chart:
    chart = Chart(
        f"Distribution of {metric}", format_heading(metric, outcome.metrics[metric]), "share of runs [%]", half=True
    )
    samples = to_display_unit(outcome, metric, outcome.values[metric][list(points)][:, outcome.plan.independent])
    known = samples[np.isfinite(samples)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    margin = 0.0 if high - low > 1e-9 * abs(high) else abs(high) / 100 or 1.0
    edges = np.linspace(low - margin, high + margin, int(np.clip(2 * np.sqrt(len(known)), 8, 50)))
    for colour, point, values in zip(COLOURS, points, samples, strict=False):
        percentages = 100 * np.histogram(values[np.isfinite(values)], edges)[0] / len(values)
        name, marker = escape_text(outcome.plan.points[point].label), {"color": colour, "opacity": 0.7}
        middles = to_json_list((edges[1:] + edges[:-1]) / 2, 12)
        chart.trace(
            type="bar", name=name, showlegend=len(points) > 1, x=middles, y=to_json_list(percentages), marker=marker
        )
    chart.layout |= {"barmode": "overlay", "bargap": 0.05}
    for limit in find_limits(outcome, metric):
        chart.mark(limit, "limit")
    return chart


def _add_envelope(chart: Chart, curves: Mapping[int, tuple[Array, Array]], unit: str, seconds: float) -> None:
    """Shade the range of all the runs, on the times of the longest."""
    longest = max((time for time, _ in curves.values()), key=lambda time: time[-1])
    aligned = np.array([np.interp(longest, time, rows[0], right=np.nan) for time, rows in curves.values()])
    values = scale(unit).from_si(aligned)
    chart.band("range of all runs", longest / seconds, np.fmin.reduce(values), np.fmax.reduce(values), colour=7)


def draw_trend(outcome: StudyOutcome, tag: str, points: Sequence[int]) -> Chart:
    """Draw a line for each of a few runs. Samples, or many runs, are drawn as a band."""
    if tag not in outcome.trends:
        raise InputError(f"{quoted(tag)} is not among the study's trends{suggest(tag, outcome.trends)}")
    plan, unit = outcome.plan, outcome.trends[tag]
    scenario = plan.points[points[0]].variant.case.scenario
    chart, seconds = start_time_chart(scenario, tag, format_heading(tag, unit))
    curves = {
        point: curve for point in range(len(plan.points)) if (curve := statistics.trend_curves(outcome, point, tag))
    }
    if curves:
        chart.layout["xaxis"]["range"] = [0, max(time[-1] + time[0] for time, _ in curves.values()) / seconds]
    if not plan.sampled and len(plan.points) <= len(COLOURS):
        points = range(len(plan.points))
    elif not plan.sampled and curves:
        _add_envelope(chart, curves, unit, seconds)
    for colour, point in enumerate(point for point in points if point in curves):
        time, rows = curves[point]
        with statistics.ignoring_gaps():
            low, median, high = scale(unit).from_si(np.nanpercentile(rows, statistics.PERCENTILES, axis=0))
        if plan.sampled:
            chart.title = f"{tag}: the median, and the band from 5 to 95 % of {len(rows):,} samples"
            chart.band("", time / seconds, low, high, colour=colour)
        chart.line(plan.points[point].label or tag, time / seconds, median, colour=colour)
    limits = [limit for statistic in ("min", "max") for limit in plan.study.spec.get(f"{tag}.{statistic}", ())[:2]]
    for limit in filter(np.isfinite, limits):
        chart.level(scale(unit).from_si(limit), "limit")
    chart.layout["showlegend"] = len(plan.points) > 1
    return chart


def _start_bar_chart(title: str, x: str, count: int) -> Chart:
    chart = Chart(title, x, "", half=True)
    chart.layout["height"] = max(240, 110 + 34 * count)
    return chart


def draw_tornado(
    outcome: StudyOutcome, metric: str, title: str, swings: Sequence[statistics.Swing], ends: Sequence[str]
) -> Chart:
    swings = swings[:MOST_BARS]
    chart = _start_bar_chart(title, format_heading(f"mean of {metric}", outcome.metrics[metric]), len(swings))
    values = to_display_unit(outcome, metric, [[swing.low for swing in swings], [swing.high for swing in swings]])
    for name, at_end in zip(ends, values, strict=True):
        chart.bars(name, [swing.name for swing in swings], at_end - values.mean())
        hover = {"customdata": to_json_list(at_end, 5), "hovertemplate": "%{y}: %{customdata}"}
        chart.data[-1] |= {"base": float(values.mean()), **hover}
    # Two bars on the same side of the centre would hide each other.
    offsets = values - values.mean()
    hidden = (np.abs(offsets).min(axis=0) > 0.05 * np.ptp(values)) & (np.prod(offsets, 0) > 0)
    chart.layout["barmode"] = "group" if hidden.any() else "overlay"
    return chart.mark(float(values.mean()))


def draw_sobol_indices(title: str, indices: Sequence[SobolIndex]) -> Chart:
    indices = indices[:MOST_BARS]
    chart = _start_bar_chart(title, "share of the variance [%]", len(indices))
    for name, key in (("with its interactions", "total"), ("alone", "first")):
        chart.bars(name, [index.input for index in indices], [100 * getattr(index, key) for index in indices])
        margins = to_json_list([100 * getattr(index, f"{key}_margin") for index in indices])
        chart.data[-1]["error_x"] = {"array": margins, "color": INK, "thickness": 1}
    return chart
