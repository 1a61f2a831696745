"""The timeline of lots and batches, and each lot's share of the product."""

from collections.abc import Sequence

import numpy as np

from pharmaflow.report.chart import ALERT, COLOURS, Chart, escaped, listed, time_axis
from pharmaflow.report.timed import dated
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.genealogy.batches import BATCH, REJECTED, TRANSITION, Genealogy
from pharmaflow.scenarios.periods import share_of

MOST_SHARE_CHARTS, MOST_LOTS = 6, 8
_BLUES, _GREENS, _AMBER = (COLOURS[0], "#a9cbe8"), (COLOURS[2], "#9ad4bc"), "#e8b23a"
Bar = tuple[str, float, float, str]
"""A label, its start and end, and a colour."""


def _row(chart: Chart, clock: Clock, seconds: float, row: str, bars: Sequence[Bar], name: str = "") -> None:
    if bars:
        labels, starts, ends, colours = zip(*bars, strict=True)
        chart.trace(
            type="bar",
            orientation="h",
            name=name,
            showlegend=bool(name),
            y=[escaped(row)] * len(bars),
            base=listed(np.divide(starts, seconds), 10),
            x=listed(np.subtract(ends, starts) / seconds, 10),
            text=[escaped(label) for label in labels],
            textposition="inside",
            insidetextanchor="middle",
            textangle=0,
            hovertext=[escaped(f"{label}, {clock.between(start, end)}") for label, start, end, _ in bars],
            hoverinfo="text",
            marker={"color": list(colours)},
        )


def timeline(tree: Genealogy, clock: Clock) -> Chart:
    axis, seconds = time_axis(clock.duration)
    chart, lots = Chart("The lot on each feeder, and the product", axis, ""), tree.lots
    for feeder in lots.feeders:
        _row(
            chart,
            clock,
            seconds,
            feeder,
            [(p.lot, p.start, p.end, _BLUES[i % 2]) for i, p in enumerate(lots.of(feeder))],
        )
    for kind, colours in ((BATCH, _GREENS), (TRANSITION, (_AMBER,) * 2), (REJECTED, (ALERT,) * 2)):
        portions = [portion for portion in tree.portions if portion.kind == kind]
        bars = [(p.name, a, b, colours[i % 2]) for i, p in enumerate(portions) for a, b in p.periods.tolist()]
        _row(chart, clock, seconds, f"product at {lots.at}", bars, kind)
    chart.layout |= {
        "barmode": "overlay",
        "height": 150 + 34 * len(lots.feeders),
        "uniformtext": {"minsize": 10, "mode": "hide"},
    }
    chart.layout["yaxis"] |= {"type": "category", "autorange": "reversed"}
    chart.layout["xaxis"]["range"] = [0, clock.duration / seconds]
    return dated(clock, chart)


def share_charts(tree: Genealogy, clock: Clock) -> list[Chart]:
    """For the feeders that change lots, but not so often that the timeline says it better."""
    (axis, seconds), lots, charts = time_axis(clock.duration), tree.lots, []
    feeders = [name for name in lots.feeders if 1 < len(lots.of(name)) <= MOST_LOTS][:MOST_SHARE_CHARTS]
    for feeder in feeders:
        chart = Chart(f"The lots of {feeder} at {lots.at}", axis, "share [%]", half=len(feeders) > 1)
        parcels, whole = lots.of(feeder), lots.summed(lots.of(feeder))
        for lot in dict.fromkeys(parcel.lot for parcel in parcels):
            times, share = share_of(lots.ways.time, lots.summed([p for p in parcels if p.lot == lot]), whole)
            shown = np.round(100 * share, 3)
            moving = np.append(True, np.diff(shown) != 0) | np.append(np.diff(shown) != 0, True)
            chart.line(lot, times[moving] / seconds, shown[moving])
        for one in tree.transitions:
            if one.feeder == feeder and one.start is not None:
                chart.span(one.start / seconds, (clock.duration if one.end is None else one.end) / seconds, colour=1)
        charts.append(dated(clock, chart))
    return charts
