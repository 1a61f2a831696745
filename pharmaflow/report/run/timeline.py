"""A run's timeline: when each feeder was running, idle or unknown, and when each gate rejected."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.flowsheet.periods import merge_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.report.chart import ALERT, COLOURS, choose_time_axis, escape_text, to_json_list
from pharmaflow.report.clock_times import label_time_origin
from pharmaflow.report.document import Section
from pharmaflow.report.trends import start_time_chart
from pharmaflow.scenarios.clock import Clock

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run

MOST_BARS = 300
STYLES = {"running": COLOURS[2], "idle": "#b8c0c8", "unknown": COLOURS[1], "accepting": COLOURS[0], "rejecting": ALERT}


def _visible(periods: Array, duration: float) -> Array:
    """Return periods that are wide enough to see, with very many of them joined."""
    widened = np.column_stack([periods[:, 0], np.maximum(periods[:, 1], periods[:, 0] + duration / 1000)])
    return merge_periods(widened) if len(periods) > MOST_BARS else widened


def build_sections(run: Run) -> list[Section]:
    """Return nothing for a run in which every feeder runs throughout."""
    scenario, trajectory = run.trajectory.scenario, run.trajectory
    states = {name: scenario.operation.periods(name, trajectory) for name in scenario.operation.running_rates}
    if not any(len(periods) for own in states.values() for state, periods in own.items() if state != "running"):
        return []
    whole = np.array([[0.0, scenario.duration]])
    lanes = states | {decision.name: {"accepting": whole, "rejecting": decision.periods} for decision in run.decisions}
    chart, seconds = start_time_chart(scenario, "The state of each feeder and gate", "")
    for state, colour in STYLES.items():
        bars = [
            (name, *period)
            for name, own in lanes.items()
            if state in own
            for period in _visible(own[state], scenario.duration)
        ]
        if bars:
            names, starts, ends = (np.array(column) for column in zip(*bars, strict=True))
            chart.trace(
                type="bar",
                orientation="h",
                name=state,
                y=to_json_list(names),
                base=to_json_list(starts / seconds),
                x=to_json_list((ends - starts) / seconds),
                marker={"color": colour},
                hoverinfo="y+name",
            )
    chart.layout["yaxis"] |= {"type": "category", "categoryarray": [*map(escape_text, lanes)], "autorange": "reversed"}
    chart.layout |= {"barmode": "overlay", "hovermode": "closest", "showlegend": True, "height": 130 + 32 * len(lanes)}
    unit = choose_time_axis(scenario.duration)[0].removeprefix("time ")
    totals = pd.DataFrame(
        [(name, *(np.diff(periods).sum() / seconds for periods in own.values())) for name, own in states.items()],
        columns=["Feeder", *(f"{state.capitalize()} {unit}" for state in next(iter(states.values())))],
    )
    return [Section("Operating state", [label_time_origin(Clock.of(run.case), chart), totals])]
