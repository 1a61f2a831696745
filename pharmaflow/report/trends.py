"""A trajectory's tags against time, with the events marked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.trajectory import Crossing, Trajectory
from pharmaflow.quantities import Dimension, scale, show
from pharmaflow.report.chart import Chart, choose_time_axis, format_heading
from pharmaflow.units.balances.feeder_base import REFILL_STARTS

MOST_LABELS = 14
MOST_LINES = 8


class EventMark(NamedTuple):
    """An event, a refill or a lump, as charts mark it and the page lists it."""

    time: float
    label: str
    description: str


def list_events(scenario: Scenario, crossings: Sequence[Crossing] = ()) -> list[EventMark]:
    """Return the events, refills and lumps of a run in order of time. Its crossings add those that wait for a level."""
    marks = [EventMark(float(event.at), event.label or "", event.description()) for event in scenario.events if event]
    conditional = {f"events.{index}": event for index, event in scenario.conditional_events.items()}
    for at, unit, what in crossings:
        if event := conditional.get(what):
            marks.append(EventMark(at, event.label or what, event.description()))
        elif what == REFILL_STARTS:
            marks.append(EventMark(at, "refill", f"{unit} is refilled"))
    for name, context in scenario.contexts.items():
        if refill := getattr(context.unit, "refill", None):
            starts = refill.starts(scenario.duration)[:1000].tolist()
            marks += [EventMark(start, "refill", f"{name} is refilled") for start in starts]
        for lump in getattr(context.unit, "lumps", ()):
            marks.append(EventMark(float(lump.at), "lump", f"{show(lump.mass, 'g')} falls from {name}"))
    return sorted((mark for mark in marks if mark.time <= scenario.duration), key=lambda mark: mark.time)


def start_time_chart(
    scenario: Scenario, title: str, y: str, *, half: bool = False, crossings: Sequence[Crossing] = ()
) -> tuple[Chart, float]:
    """Return an empty chart against time with the events marked, and the seconds in its unit of time."""
    axis, seconds = choose_time_axis(scenario.duration)
    chart, events = Chart(title, axis, y, half=half), list_events(scenario, crossings)
    chart.layout["xaxis"]["range"] = [0, scenario.duration / seconds]
    chart.layout["hovermode"] = "x unified"
    next_label_time = 0.0
    numbers = {mark: number for number, mark in enumerate(list_events(scenario), 1)}
    for mark in events:
        (at, label, description), number = mark, numbers.get(mark)
        text = label or f"#{number}" if at >= next_label_time and len(events) <= MOST_LABELS else ""
        chart.mark(at / seconds, text, description)
        # A label that would overprint the one before is left out.
        next_label_time = at + (len(text) + 1) * scenario.duration / (65 if half else 150) if text else next_label_time
    return chart, seconds


def draw_trend(trajectory: Trajectory, tags: Sequence[str], unit: str, title: str = "", *, half: bool = False) -> Chart:
    """Draw tags of one dimension on one chart."""
    chart, seconds = start_time_chart(
        trajectory.scenario,
        title or ", ".join(tags),
        format_heading("", unit).strip(),
        half=half,
        crossings=trajectory.crossings,
    )
    curves = [scale(unit).from_si(trajectory[tag]) for tag in tags]
    for tag, values in zip(tags, curves, strict=True):
        chart.line(tag, trajectory.time / seconds, values)
    chart.layout["showlegend"] = True
    low, high = np.fmin.reduce(curves, axis=None), np.fmax.reduce(curves, axis=None)
    if high - low < 1e-4 * abs(high):
        # Left to itself, the axis would magnify rounding error into a trend.
        chart.layout["yaxis"]["range"] = sorted([0.95 * low, 1.05 * high])
    return chart


def group_by_dimension(scenario: Scenario, tags: Sequence[str]) -> list[list[str]]:
    """Return the tags in groups that can share an axis."""
    groups: dict[Dimension, list[str]] = {}
    for tag in tags:
        groups.setdefault(scale(scenario.reading(tag).unit).dimension, []).append(tag)
    return list(groups.values())


def plot_tags(trajectory: Trajectory, outputs: Mapping[str, str], tags: Sequence[str]) -> Chart:
    """Draw the tags that `Result.plot` asks for, or else the first output."""
    tags = tags or list(outputs)[:1]
    units = [outputs.get(tag, trajectory.scenario.reading(tag).unit) for tag in tags]
    if len({scale(unit).dimension for unit in units}) > 1:
        raise InputError("these tags have different dimensions; plot them one at a time")
    return draw_trend(trajectory, tags, units[0])


def draw_trends(trajectory: Trajectory, outputs: Mapping[str, str]) -> list[Chart]:
    """Draw the outputs, with the same result of several units on one chart."""
    groups: dict[tuple[str, str], list[str]] = {}
    for tag, unit in outputs.items():
        quantity = tag.partition(".")[2]
        groups.setdefault(("flow by outlet" if quantity.endswith(".flow") else quantity, unit), []).append(tag)
    charts = []
    for (quantity, unit), tags in groups.items():
        title = (
            f"Mass fraction of {quantity.removeprefix('fraction.')}" if quantity.startswith("fraction.") else quantity
        )
        title = {"holdup": "hold-up"}.get(title, title.replace("_", " "))
        for first in range(0, len(tags), MOST_LINES):
            chart_tags = tags[first : first + MOST_LINES]
            charts.append(draw_trend(trajectory, chart_tags, unit, title[:1].upper() + title[1:], half=len(groups) > 2))
    return charts
