"""What a run's report says about its diverters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.flowsheet.signals import Array
from pharmaflow.report.chart import ALERT, Chart, listed
from pharmaflow.report.document import Content, Section, Summary
from pharmaflow.report.timed import dated, on_page, stamped, timed_table
from pharmaflow.report.trends import time_chart
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.diversion.decision import Decision, Diversion
from pharmaflow.scenarios.diversion.review import show_mass
from pharmaflow.scenarios.periods import merged

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run

MOST_NAMED = 3
MOST_SPANS = 150
_COLUMNS = (
    "gate",
    "start [s]",
    "end [s]",
    "cause",
    "mass [kg]",
    "tablets",
    "lowest potency [%]",
    "highest potency [%]",
)


def _diversions(run: Run) -> list[Diversion]:
    return sorted((one for decision in run.decisions for one in decision.diversions()), key=lambda one: one.start)


def summary(run: Run) -> Summary:
    clock = Clock.of(run.case)
    return (
        {"diversions": [stamped(clock, one._asdict(), "start", "end") for one in _diversions(run)]}
        if run.decisions
        else {}
    )


def tables(run: Run) -> dict[str, pd.DataFrame]:
    rows = [(*one[:-2], 100 * one.lowest, 100 * one.highest) for one in _diversions(run)]
    return {"diversions.csv": timed_table(Clock.of(run.case), rows, _COLUMNS)} if run.decisions else {}


def findings(run: Run) -> list[str]:
    clock, diversions = Clock.of(run.case), _diversions(run)
    if len(diversions) > MOST_NAMED:
        return [f"diversions.csv lists the {len(diversions)} diversions, each with its cause."]
    return [f"Reject {show_mass(d.mass)} at {d.gate} {clock.between(d.start, d.end)}: {d.cause}." for d in diversions]


def shade(chart: Chart, periods: Array, seconds: float, colour: int | None = None) -> None:
    """Of very many periods, those with the least time between them are shaded as one."""
    if len(periods) > MOST_SPANS:
        gap = np.sort(periods[1:, 0] - periods[:-1, 1])[-MOST_SPANS]
        periods = merged(periods + np.array([0.0, gap])) - np.array([0.0, gap])
    for start, end in periods.tolist():
        chart.span(start / seconds, end / seconds, colour=colour)


def _chart(run: Run, decision: Decision) -> Chart:
    gate, title = decision.gate, f"Potency at {decision.name}; what is shaded is rejected"
    chart, seconds = time_chart(run.case.scenario, title, "share of target [%]")
    time = gate.time / seconds
    chart.line("predicted", time, 100 * gate.potency, colour=0)
    if gate.seen is not gate.potency:
        chart.line("measured", time, 100 * gate.seen, colour=2, steps=True)
    for name, limit in (("rejection limits", gate.lower), ("", gate.upper)):
        values = 100 * np.broadcast_to(limit, time.shape)
        kept = slice(None) if np.ptp(values) else [0, -1]
        chart.line(name, time[kept], values[kept], colour=1, dash=True, steps=True)
    for name, limit in zip(("specification", ""), gate.unit.spec, strict=True):
        style = {"mode": "lines", "line": {"color": ALERT, "width": 1}, "showlegend": bool(name)}
        chart.trace(type="scatter", name=name, x=listed(time[[0, -1]]), y=listed([100 * limit] * 2), **style)
    shade(chart, decision.periods, seconds)
    return dated(Clock.of(run.case), chart)


def sections(run: Run) -> list[Section]:
    content: list[Content] = [_chart(run, decision) for decision in run.decisions]
    content += [on_page(table) for table in tables(run).values() if len(table)]
    return [Section("Diversion", content)]
