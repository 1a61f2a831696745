"""A study's histograms, bands over time and tornado charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.report.chart import COLOURS, INK, Chart, escaped, heading, listed
from pharmaflow.report.study.tables import shown
from pharmaflow.report.trends import time_chart
from pharmaflow.scenarios.study import statistics

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.conduct import Outcome
    from pharmaflow.scenarios.study.sensitivity import Index

MOST_FOCUSED = 4
MOST_BARS = 15


def focus(outcome: Outcome) -> list[int]:
    """The points that get charts of their own: all of a few, or else the two extremes."""
    plan = outcome.plan
    if len(plan.points) <= MOST_FOCUSED:
        return list(range(len(plan.points)))
    ranks = statistics.spread(outcome, next(iter(outcome.metrics)))["mean"]
    if np.isnan(ranks).all():
        return [0]
    return sorted({int(np.nanargmin(ranks)), int(np.nanargmax(ranks))})


def titled(outcome: Outcome, title: str, point: int) -> str:
    return f"{title}: {outcome.plan.points[point].label}" if len(outcome.plan.points) > 1 else title


def limits_of(outcome: Outcome, metric: str) -> list[float]:
    ends = outcome.plan.study.spec.get(metric, ())[:2]
    return [float(shown(outcome, metric, end)) for end in ends if np.isfinite(end)]


def histogram(outcome: Outcome, metric: str, points: Sequence[int]) -> Chart:
    chart = Chart(f"Distribution of {metric}", heading(metric, outcome.metrics[metric]), "share of runs [%]", half=True)
    samples = shown(outcome, metric, outcome.values[metric][list(points)][:, outcome.plan.independent])
    known = samples[np.isfinite(samples)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    room = 0.0 if high - low > 1e-9 * abs(high) else abs(high) / 100 or 1.0
    edges = np.linspace(low - room, high + room, int(np.clip(2 * np.sqrt(len(known)), 8, 50)))
    for colour, point, own in zip(COLOURS, points, samples, strict=False):
        shares = 100 * np.histogram(own[np.isfinite(own)], edges)[0] / len(own)
        name, marker = escaped(outcome.plan.points[point].label), {"color": colour, "opacity": 0.7}
        middles = listed((edges[1:] + edges[:-1]) / 2, 12)
        chart.trace(type="bar", name=name, showlegend=len(points) > 1, x=middles, y=listed(shares), marker=marker)
    chart.layout |= {"barmode": "overlay", "bargap": 0.05}
    for limit in limits_of(outcome, metric):
        chart.mark(limit, "limit")
    return chart


def _add_envelope(chart: Chart, curves: Mapping[int, tuple[Array, Array]], unit: str, seconds: float) -> None:
    """Shade the range of all the runs, on the times of the longest."""
    longest = max((time for time, _ in curves.values()), key=lambda time: time[-1])
    aligned = np.array([np.interp(longest, time, rows[0], right=np.nan) for time, rows in curves.values()])
    values = scale(unit).from_si(aligned)
    chart.band("range of all runs", longest / seconds, np.fmin.reduce(values), np.fmax.reduce(values), colour=7)


def trend(outcome: Outcome, tag: str, points: Sequence[int]) -> Chart:
    """A line for each of a few runs. Samples, or many runs, make a band."""
    if tag not in outcome.trends:
        raise InputError(f"{quoted(tag)} is not among the study's trends{suggest(tag, outcome.trends)}")
    plan, unit = outcome.plan, outcome.trends[tag]
    scenario = plan.points[points[0]].variant.case.scenario
    chart, seconds = time_chart(scenario, tag, heading(tag, unit))
    kept = {point: own for point in range(len(plan.points)) if (own := statistics.curves(outcome, point, tag))}
    if kept:
        chart.layout["xaxis"]["range"] = [0, max(time[-1] + time[0] for time, _ in kept.values()) / seconds]
    if not plan.sampled and len(plan.points) <= len(COLOURS):
        points = range(len(plan.points))
    elif not plan.sampled and kept:
        _add_envelope(chart, kept, unit, seconds)
    for colour, point in enumerate(point for point in points if point in kept):
        time, rows = kept[point]
        with statistics.ignoring_gaps():
            low, middle, high = scale(unit).from_si(np.nanpercentile(rows, statistics.PERCENTILES, axis=0))
        if plan.sampled:
            chart.title = f"{tag}: the median, and the band from 5 to 95 % of {len(rows):,} samples"
            chart.band("", time / seconds, low, high, colour=colour)
        chart.line(plan.points[point].label or tag, time / seconds, middle, colour=colour)
    limits = [limit for statistic in ("min", "max") for limit in plan.study.spec.get(f"{tag}.{statistic}", ())[:2]]
    for limit in filter(np.isfinite, limits):
        chart.level(scale(unit).from_si(limit), "limit")
    chart.layout["showlegend"] = len(plan.points) > 1
    return chart


def _for_bars(title: str, x: str, count: int) -> Chart:
    chart = Chart(title, x, "", half=True)
    chart.layout["height"] = max(240, 110 + 34 * count)
    return chart


def tornado(
    outcome: Outcome, metric: str, title: str, swings: Sequence[statistics.Swing], ends: Sequence[str]
) -> Chart:
    swings = swings[:MOST_BARS]
    chart = _for_bars(title, heading(f"mean of {metric}", outcome.metrics[metric]), len(swings))
    values = shown(outcome, metric, [[swing.low for swing in swings], [swing.high for swing in swings]])
    for name, own in zip(ends, values, strict=True):
        chart.bars(name, [swing.name for swing in swings], own - values.mean())
        hover = {"customdata": listed(own, 5), "hovertemplate": "%{y}: %{customdata}"}
        chart.data[-1] |= {"base": float(values.mean()), **hover}
    # Two bars on the same side of the centre would hide each other.
    offsets = values - values.mean()
    hidden = (np.abs(offsets).min(axis=0) > 0.05 * np.ptp(values)) & (np.prod(offsets, 0) > 0)
    chart.layout["barmode"] = "group" if hidden.any() else "overlay"
    return chart.mark(float(values.mean()))


def index_chart(title: str, indices: Sequence[Index]) -> Chart:
    indices = indices[:MOST_BARS]
    chart = _for_bars(title, "share of the variance [%]", len(indices))
    for name, key in (("with its interactions", "total"), ("alone", "first")):
        chart.bars(name, [index.input for index in indices], [100 * getattr(index, key) for index in indices])
        margins = listed([100 * getattr(index, f"{key}_margin") for index in indices])
        chart.data[-1]["error_x"] = {"array": margins, "color": INK, "thickness": 1}
    return chart
