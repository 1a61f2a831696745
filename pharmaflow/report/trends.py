"""A trajectory's tags against time, with the events marked."""

from collections.abc import Mapping, Sequence

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import scale, show
from pharmaflow.report.chart import Chart, heading, time_axis

MOST_LABELS = 14
MOST_LINES = 8


def happenings(scenario: Scenario) -> list[tuple[float, str, str]]:
    """The time, short label and description of each event, refill and lump in the run."""
    found = [(float(e.at), e.label or "", e.description()) for e in scenario.events if e]
    for name, context in scenario.contexts.items():
        if refill := getattr(context.unit, "refill", None):
            found += [(at, "refill", f"{name} is refilled") for at in refill.starts(scenario.duration)[:1000].tolist()]
        found += [
            (float(x.at), "lump", f"{show(x.mass, 'g')} falls from {name}") for x in getattr(context.unit, "lumps", ())
        ]
    return sorted((one for one in found if one[0] <= scenario.duration), key=lambda one: one[0])


def time_chart(scenario: Scenario, title: str, y: str, *, half: bool = False) -> tuple[Chart, float]:
    """An empty chart against time with the events marked, and the seconds in its unit of time."""
    axis, seconds = time_axis(scenario.duration)
    chart, listed = Chart(title, axis, y, half=half), happenings(scenario)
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
