"""A run's control loops."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.control.loop import Loop
from pharmaflow.control.performance import time_fraction_above
from pharmaflow.control.process import find_instrument
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, every
from pharmaflow.quantities import scale, show, show_time
from pharmaflow.report.chart import ALERT, INK, Chart, format_heading
from pharmaflow.report.document import Content, Section
from pharmaflow.report.trends import draw_trends, start_time_chart

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run

MOST_LOOPS = 12
MOST_DISTURBANCE_TABLES = 3
NOTE_ON_METRICS = (
    "ISE and IAE integrate setpoint − measurement, as the controller sees it. Settling is the longest wait from an "
    "upset until the error stays in its band, and is empty if it never does. The steepest change is over one run.step."
)
_COLUMNS = {
    "iae": "IAE",
    "ise": "ISE",
    "max_error": "Largest error",
    "settling_time": "Settling",
    "overshoot": "Overshoot",
    "outside": "Outside limits",
    "output_range": "Output's range",
    "max_rate": "Steepest change",
    "saturated": "At a limit",
}


def find_loops(scenario: Scenario) -> dict[str, Loop]:
    return {name: unit for name, unit in scenario.plant.units.items() if isinstance(unit, Loop)}


def widen_flat_axis(chart: Chart) -> Chart:
    """Keep the axis of a flat line from magnifying rounding error into a trend."""
    values = [y for trace in chart.data for y in trace["y"] if y is not None]
    if values and max(values) - min(values) < 1e-4 * abs(max(values)):
        chart.layout["yaxis"]["range"] = sorted([0.95 * min(values), 1.05 * max(values)])
    return chart


def _add_reference_line(chart: Chart, name: str, x: Array, y: Array, colour: str) -> None:
    # Only the corners of a stepped line are kept.
    corners = np.flatnonzero((np.diff(y, prepend=np.nan) != 0) | (np.diff(y, append=np.nan) != 0))
    chart.line(name, x[corners], y[corners], colour=0, dash=True)
    chart.data[-1]["line"] |= {"color": colour, "width": 1}
    chart.data[-1]["hoverinfo"] = "skip"


def add_targets(chart: Chart, run: Run, name: str, unit: str, seconds: float) -> None:
    """Draw a loop's setpoint and, if the measurement comes near them, its action limits."""
    scenario, trajectory = run.case.scenario, run.trajectory
    loop, time = find_loops(scenario)[name], trajectory.time / seconds
    setpoint = trajectory[f"{name}.setpoint"]
    _add_reference_line(chart, "setpoint", time, scale(unit).from_si(setpoint), INK)
    allowed, error = loop.allowed(setpoint), run.metrics[f"{name}.max_error"].value
    if allowed and error > np.min(allowed[1] - allowed[0]) / 8:
        for label, edge in zip(("action limits", ""), allowed, strict=True):
            _add_reference_line(chart, label, time, scale(unit).from_si(edge), ALERT)


def has_same_scale(scenario: Scenario, loop: Loop) -> bool:
    """Whether the measurement can share an axis with the tag that its sensor reads."""
    process_value = scenario.reading(find_instrument(scenario, loop.measured()).tag)
    return scale(process_value.unit).dimension == loop.setpoint.dimension


def _draw_measurement(run: Run, name: str, loop: Loop) -> Chart:
    scenario, trajectory = run.case.scenario, run.trajectory
    unit, sensor = scenario.reading(f"{name}.measurement").unit, find_instrument(scenario, loop.measured())
    chart, seconds = start_time_chart(scenario, f"{name} controls {sensor.tag}", format_heading("", unit).strip())
    time, to_display = trajectory.time, scale(unit).from_si
    if sensor.period:
        samples = np.searchsorted(time, every(sensor.period, time[-1]))
        chart.points(
            loop.measured(), time[samples] / seconds, to_display(trajectory[loop.measured()][samples]), colour=7
        )
        chart.data[-1]["marker"] |= {"size": 3, "opacity": 0.5}
    else:
        chart.line(loop.measured(), time / seconds, to_display(trajectory[f"{name}.measurement"]), colour=0)
    if sensor.tag != loop.measured() and has_same_scale(scenario, loop):
        chart.line(sensor.tag, time / seconds, to_display(trajectory[sensor.tag]), colour=0 if sensor.period else 2)
    if loop.smoothing:
        chart.line(
            "smoothed",
            time / seconds,
            to_display(loop.smoothed_measurement(trajectory, scenario.contexts[name])),
            colour=1,
        )
    add_targets(chart, run, name, unit, seconds)
    return widen_flat_axis(chart)


def _draw_output(run: Run, name: str, loop: Loop) -> Chart:
    scenario, trajectory = run.case.scenario, run.trajectory
    unit, time = scenario.reading(f"{name}.output").unit, trajectory.time
    chart, seconds = start_time_chart(
        scenario, f"{name} sets {loop.manipulated_path()}", format_heading("", unit).strip()
    )
    chart.line(loop.manipulated_path(), time / seconds, scale(unit).from_si(trajectory[f"{name}.output"]), colour=0)
    saturation_edges = np.diff(trajectory[f"{name}.saturation"] > 0.5, prepend=False, append=False)
    for first, last in np.flatnonzero(saturation_edges).reshape(-1, 2)[:100]:
        chart.span(time[first] / seconds, time[min(last, len(time) - 1)] / seconds)
    if saturation_edges.any():
        chart.title += " (shaded: at a limit)"
    chart.layout["showlegend"] = True
    return widen_flat_axis(chart)


def _tabulate_loops(run: Run, loops: dict[str, Loop]) -> pd.DataFrame:
    def format_metric(name: str) -> str:
        metric = run.metrics.get(name)
        if metric is None or math.isnan(metric.value):
            return ""
        return show(metric.value, metric.unit, 3).replace(" ", "\N{NO-BREAK SPACE}")

    rows = [
        (f"{name} ({loop.type_name})", *(format_metric(f"{name}.{key}") for key in _COLUMNS))
        for name, loop in loops.items()
    ]
    return pd.DataFrame(rows, columns=["Loop", *_COLUMNS.values()])


def _tabulate_disturbances(run: Run, name: str) -> pd.DataFrame:
    """Tabulate a loop's scores from each disturbance to the next, as in Table 3 of Gyürkés 2023."""
    context, time = run.case.scenario.contexts[name], run.trajectory.time
    course, unit = (
        find_loops(context.scenario)[name].measure_performance(run.trajectory, context),
        context.readings["error"].unit,
    )
    rows = [
        (
            show_time(response.start),
            scale(unit).from_si(float(np.abs(course.error[response.window]).max())),
            response.settled - response.start,
            100 * response.overshoot,
            math.nan
            if course.excess is None
            else 100 * time_fraction_above(time[response.window], course.excess[response.window]),
        )
        for response in course.responses
    ]
    names = [format_heading("Largest error", unit), "Settling [s]", "Overshoot [%]", "Outside limits [%]"]
    table = pd.DataFrame(rows, columns=[f"{name}, until the next upset, from", *names])
    return table.map(lambda cell: float(f"{cell:.3g}") if isinstance(cell, float) else cell)


def build_sections(run: Run) -> list[Section]:
    scenario = run.case.scenario
    loops = find_loops(scenario)
    content: list[Content] = [_tabulate_loops(run, loops), NOTE_ON_METRICS] if loops else []
    for name, loop in list(loops.items())[:MOST_LOOPS]:
        for chart in (_draw_measurement(run, name, loop), _draw_output(run, name, loop)):
            chart.half = len(loops) > 1
            content.append(chart)
        if len(loops) <= MOST_DISTURBANCE_TABLES and len(disturbances := _tabulate_disturbances(run, name)) > 2:
            content.append(disturbances)
    others = {path: scenario.reading(path).unit for path, name in scenario.drivers.items() if name not in loops}
    return [Section("Control loops", [*content, *draw_trends(run.trajectory, others)])]
