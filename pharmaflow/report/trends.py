"""A trajectory's tags against time, with the events marked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import scale, show
from pharmaflow.report.chart import Chart, heading, time_axis

MOST_LABELS = 14
MOST_LINES = 8


class EventMark(NamedTuple):
    """An event, a refill or a lump, as charts mark it and the page lists it."""

    time: float
    label: str
    description: str


def list_events(scenario: Scenario) -> list[EventMark]:
    """Return the events, refills and lumps of a run in order of time."""
    marks = [EventMark(float(event.at), event.label or "", event.description()) for event in scenario.events if event]
    for name, context in scenario.contexts.items():
        if refill := getattr(context.unit, "refill", None):
            starts = refill.starts(scenario.duration)[:1000].tolist()
            marks += [EventMark(start, "refill", f"{name} is refilled") for start in starts]
        for lump in getattr(context.unit, "lumps", ()):
            marks.append(EventMark(float(lump.at), "lump", f"{show(lump.mass, 'g')} falls from {name}"))
    return sorted((mark for mark in marks if mark.time <= scenario.duration), key=lambda mark: mark.time)


def time_chart(scenario: Scenario, title: str, y: str, *, half: bool = False) -> tuple[Chart, float]:
    """An empty chart against time with the events marked, and the seconds in its unit of time."""
    axis, seconds = time_axis(scenario.duration)
    chart, listed = Chart(title, axis, y, half=half), list_events(scenario)
    chart.layout["xaxis"]["range"] = [0, scenario.duration / seconds]
    chart.layout["hovermode"] = "x unified"
    free = 0.0
    for number, (at, label, description) in enumerate(listed, 1):
        text = label or f"#{number}" if at >= free and len(listed) <= MOST_LABELS else ""
        chart.mark(at / seconds, text, description)
        # A label that would overprint the one before is left out.
        free = at + (len(text) + 1) * scenario.duration / (65 if half else 150) if text else free
    return chart, seconds


def trend(trajectory: Trajectory, tags: Sequence[str], unit: str, title: str = "", *, half: bool = False) -> Chart:
    """Tags of one dimension on one chart."""
    chart, seconds = time_chart(trajectory.scenario, title or ", ".join(tags), heading("", unit).strip(), half=half)
    shown = [scale(unit).from_si(trajectory[tag]) for tag in tags]
    for tag, values in zip(tags, shown, strict=True):
        chart.line(tag, trajectory.time / seconds, values)
    chart.layout["showlegend"] = True
    low, high = np.fmin.reduce(shown, axis=None), np.fmax.reduce(shown, axis=None)
    if high - low < 1e-4 * abs(high):
        # Left to itself, the axis would magnify rounding error into a trend.
        chart.layout["yaxis"]["range"] = sorted([0.95 * low, 1.05 * high])
    return chart


def plot(trajectory: Trajectory, outputs: Mapping[str, str], tags: Sequence[str]) -> Chart:
    tags = tags or list(outputs)[:1]
    units = [outputs.get(tag, trajectory.scenario.reading(tag).unit) for tag in tags]
    if len({scale(unit).dimension for unit in units}) > 1:
        raise InputError("these tags have different dimensions; plot them one at a time")
    return trend(trajectory, tags, units[0])


def trends(trajectory: Trajectory, outputs: Mapping[str, str]) -> list[Chart]:
    """The outputs, with the same result of several units on one chart."""
    groups: dict[tuple[str, str], list[str]] = {}
    for tag, unit in outputs.items():
        what = tag.partition(".")[2]
        groups.setdefault(("flow by outlet" if what.endswith(".flow") else what, unit), []).append(tag)
    charts = []
    for (what, unit), tags in groups.items():
        title = f"Mass fraction of {what.removeprefix('fraction.')}" if what.startswith("fraction.") else what
        title = {"holdup": "hold-up"}.get(title, title.replace("_", " "))
        for first in range(0, len(tags), MOST_LINES):
            some = tags[first : first + MOST_LINES]
            charts.append(trend(trajectory, some, unit, title[:1].upper() + title[1:], half=len(groups) > 2))
    return charts
