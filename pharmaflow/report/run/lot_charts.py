"""The timeline of lots and batches, and each lot's share of the product."""

from collections.abc import Sequence

import numpy as np

from pharmaflow.flowsheet.periods import share_of
from pharmaflow.report.chart import ALERT, COLOURS, Chart, choose_time_axis, escape_text, to_json_list
from pharmaflow.report.clock_times import label_time_origin
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.genealogy.batches import BATCH, REJECTED, TRANSITION
from pharmaflow.scenarios.genealogy.genealogy import Genealogy

MOST_CHARTS, MOST_LOTS = 6, 8
_BLUES, _GREENS, _AMBER = (COLOURS[0], "#a9cbe8"), (COLOURS[2], "#9ad4bc"), "#e8b23a"
Bar = tuple[str, float, float, str]
"""A label, its start and end, and a colour."""


def _add_bars(chart: Chart, clock: Clock, seconds: float, row: str, bars: Sequence[Bar], name: str = "") -> None:
    if bars:
        labels, starts, ends, colours = zip(*bars, strict=True)
        chart.trace(
            type="bar",
            orientation="h",
            name=name,
            showlegend=bool(name),
            y=[escape_text(row)] * len(bars),
            base=to_json_list(np.divide(starts, seconds), 10),
            x=to_json_list(np.subtract(ends, starts) / seconds, 10),
            text=[escape_text(label) for label in labels],
            textposition="inside",
            insidetextanchor="middle",
            textangle=0,
            hovertext=[escape_text(f"{label}, {clock.between(start, end)}") for label, start, end, _ in bars],
            hoverinfo="text",
            marker={"color": list(colours)},
        )


def draw_timeline(genealogy: Genealogy, clock: Clock) -> Chart:
    """Draw a row of lots for each feeder, and a row of batches for the product."""
    axis, seconds = choose_time_axis(clock.duration)
    chart, feeders = Chart("The lot on each feeder, and the product", axis, ""), genealogy.paths.sources
    for feeder in feeders:
        feeds = [feed for feed in genealogy.feeds if feed.feeder == feeder]
        _add_bars(
            chart,
            clock,
            seconds,
            feeder,
            [(p.lot, p.start, p.end, _BLUES[index % 2]) for index, p in enumerate(feeds)],
        )
    for kind, colours in ((BATCH, _GREENS), (TRANSITION, (_AMBER,) * 2), (REJECTED, (ALERT,) * 2)):
        portions = [portion for portion in genealogy.portions if portion.kind == kind]
        bars = [
            (p.name, start, end, colours[index % 2])
            for index, p in enumerate(portions)
            for start, end in p.periods.tolist()
        ]
        _add_bars(chart, clock, seconds, f"product at {genealogy.at}", bars, kind)
    chart.layout |= {
        "barmode": "overlay",
        "height": 150 + 34 * len(feeders),
        "uniformtext": {"minsize": 10, "mode": "hide"},
    }
    chart.layout["yaxis"] |= {"type": "category", "autorange": "reversed"}
    chart.layout["xaxis"]["range"] = [0, clock.duration / seconds]
    return label_time_origin(clock, chart)


def draw_lot_fractions(genealogy: Genealogy, clock: Clock) -> list[Chart]:
    """Draw each lot's fraction of the product, for feeders that change lots but not too often."""
    (axis, seconds), lots, charts = choose_time_axis(clock.duration), genealogy.lots, []
    if lots is None:
        return []
    feeders = [name for name in lots.paths.sources if 1 < len(lots.of(name)) <= MOST_LOTS][:MOST_CHARTS]
    for feeder in feeders:
        chart = Chart(f"The lots of {feeder} at {genealogy.at}", axis, "share [%]", half=len(feeders) > 1)
        total = lots.summed(lots.of(feeder))
        for lot in lots.names(feeder):
            times, fraction = share_of(lots.time, lots.summed(lots.of(feeder, lot)), total)
            percent = np.round(100 * fraction, 3)
            moving = np.append(True, np.diff(percent) != 0) | np.append(np.diff(percent) != 0, True)
            chart.line(lot, times[moving] / seconds, percent[moving])
        for transition in genealogy.transitions:
            if transition.feeder == feeder and transition.start is not None:
                chart.span(
                    transition.start / seconds,
                    (clock.duration if transition.end is None else transition.end) / seconds,
                    colour=1,
                )
        charts.append(label_time_origin(clock, chart))
    return charts
