"""What a run's report says about its diverters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.flowsheet.periods import merge_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.report.chart import ALERT, INK, Chart, to_json_list
from pharmaflow.report.clock_times import add_clock_times, label_time_origin, tabulate_with_clock, tidy_for_page
from pharmaflow.report.document import Content, Section, Summary
from pharmaflow.report.trends import start_time_chart
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.diversion.decision import Decision, Diversion
from pharmaflow.scenarios.diversion.review import show_mass

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run

MOST_NAMED = 3
MOST_SPANS = 150
COLUMNS = (
    "gate",
    "start [s]",
    "end [s]",
    "cause",
    "mass [kg]",
    "tablets",
    "lowest potency [%]",
    "highest potency [%]",
)


def _list_diversions(run: Run) -> list[Diversion]:
    return sorted(
        (diversion for decision in run.decisions for diversion in decision.diversions()),
        key=lambda diversion: diversion.start,
    )


def diversion_records(diversions: Sequence[Diversion], clock: Clock) -> list[Summary]:
    return [add_clock_times(clock, diversion._asdict(), "start", "end") for diversion in diversions]


def diversion_table(diversions: Sequence[Diversion], clock: Clock) -> pd.DataFrame:
    rows = [(*diversion[:-2], 100 * diversion.lowest, 100 * diversion.highest) for diversion in diversions]
    return tabulate_with_clock(clock, rows, COLUMNS)


def summarise_diversions(run: Run) -> Summary:
    return {"diversions": diversion_records(_list_diversions(run), Clock.of(run.case))} if run.decisions else {}


def tabulate_diversions(run: Run) -> dict[str, pd.DataFrame]:
    return {"diversions.csv": diversion_table(_list_diversions(run), Clock.of(run.case))} if run.decisions else {}


def describe_diversions(run: Run) -> list[str]:
    clock, diversions = Clock.of(run.case), _list_diversions(run)
    if len(diversions) > MOST_NAMED:
        return [f"diversions.csv lists the {len(diversions)} diversions, each with its cause."]
    return [
        f"Reject {show_mass(diversion.mass)} at {diversion.gate} "
        f"{clock.between(diversion.start, diversion.end)}: {diversion.cause}."
        for diversion in diversions
    ]


def shade_periods(chart: Chart, periods: Array, seconds: float, colour: int | None = None) -> None:
    """Shade periods on a chart. If there are very many, those with the least time between them are shaded as one."""
    if len(periods) > MOST_SPANS:
        gap = np.sort(periods[1:, 0] - periods[:-1, 1])[-MOST_SPANS]
        periods = merge_periods(periods + np.array([0.0, gap])) - np.array([0.0, gap])
    for start, end in periods.tolist():
        chart.span(start / seconds, end / seconds, colour=colour)


def draw_limits(chart: Chart, decision: Decision, seconds: float, per_unit: float = 100.0) -> None:
    """Add a gate's rejection limits and specification. A potency of 1 is drawn at `per_unit`."""
    gate, time = decision.arrivals, decision.arrivals.time / seconds
    for name, limit in (("rejection limits", gate.lower), ("", gate.upper)):
        values = per_unit * np.broadcast_to(limit, time.shape)
        drawn = slice(None) if np.ptp(values) else [0, -1]
        chart.line(name, time[drawn], values[drawn], colour=1, dash=True, steps=True)
        chart.data[-1] |= {"meta": "limit"}
        chart.data[-1]["line"]["color"] = INK
    for name, bound in zip(("specification", ""), gate.unit.spec, strict=True):
        style = {"mode": "lines", "line": {"color": ALERT, "width": 1}, "showlegend": bool(name), "meta": "limit"}
        chart.trace(
            type="scatter", name=name, x=to_json_list(time[[0, -1]]), y=to_json_list([per_unit * bound] * 2), **style
        )


def _draw_potency(run: Run, decision: Decision) -> Chart:
    gate, title = decision.arrivals, f"Potency at {decision.name}; what is shaded is rejected"
    chart, seconds = start_time_chart(run.case.scenario, title, "share of target [%]")
    time = gate.time / seconds
    chart.line("predicted", time, 100 * gate.potency, colour=0)
    if gate.seen is not gate.potency:
        chart.line("measured", time, 100 * gate.seen, colour=2, steps=True)
    draw_limits(chart, decision, seconds)
    shade_periods(chart, decision.periods, seconds)
    return label_time_origin(Clock.of(run.case), chart)


def build_sections(run: Run) -> list[Section]:
    content: list[Content] = [_draw_potency(run, decision) for decision in run.decisions]
    content += [tidy_for_page(table) for table in tabulate_diversions(run).values() if len(table)]
    return [Section("Diversion", content)]
