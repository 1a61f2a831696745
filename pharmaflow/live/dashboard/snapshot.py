"""What the dashboard shows, as text, tables and charts that its page only has to put in place."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from pharmaflow.case.tables.correction import potency_tags
from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.periods import true_ranges
from pharmaflow.live.follower import Follower
from pharmaflow.live.session import Session
from pharmaflow.quantities import show, show_time
from pharmaflow.report.chart import Chart
from pharmaflow.scenarios.simulator.simulator import Excerpt

PAST, MOST_STEPS = 1800.0, 3600
MOST_EVENTS = 12


def _table(title: str, columns: Sequence[str], rows: Sequence[tuple[bool, Sequence[str]]]) -> dict[str, Any]:
    """Each row comes with whether it calls for attention."""
    return {"title": title, "columns": columns, "rows": [{"alert": alert, "cells": cells} for alert, cells in rows]}


def _clock_time(follower: Follower, seconds: float) -> str:
    return f"{datetime.fromtimestamp(follower.timeline.origin + seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _percent(value: float | None) -> str:
    return "no flow" if value is None else f"{100 * value:.1f} %"


def _describe_gates(follower: Follower, forecast: Excerpt | None) -> list[dict[str, Any]]:
    gates, decided, horizon = [], follower.decided, show_time(follower.model.setup.table.forecast)
    for name, causes in decided["rejecting"].items():
        potency = f"Potency {_percent(decided['values'][f'{name}.potency'])}"
        if "corrected" in decided:
            potency += f", corrected {_percent(decided['corrected'][f'{name}.potency'])}"
        lines = [f"{potency}.", *([f"Cause: {', '.join(causes)}."] if causes else [])]
        if forecast and not causes:
            starts = [one.start - follower.time for one in forecast.diversions if one.gate == name]
            outlook = f"it rejects in {show_time(round(starts[0]))}" if starts else f"it accepts for the next {horizon}"
            lines.append(f"With the inputs held, the plain model says that {outlook}.")
        gates.append({"name": name, "rejecting": bool(causes), "lines": lines})
    return gates


def _draw_potency(follower: Follower, tag: str, steps: dict[float, Any], forecast: Excerpt | None) -> dict[str, Any]:
    now, name, plain = follower.time, tag.partition(".")[0], follower.prediction.plain
    chart = Chart(f"Potency at {name}; what is shaded was rejected", "time from now [min]", "share of target [%]")
    minutes = (np.array(list(steps)) - now) / 60
    for label, key, colour in (("predicted", "values", 0), ("corrected", "corrected", 2)):
        if key in follower.decided:
            values = np.array([step[key].get(tag) for step in steps.values()], dtype=float)
            chart.line(label, minutes, 100 * values, colour=colour)
    if forecast:
        ahead = forecast.trajectory
        chart.line("forecast", (ahead.time - now) / 60, 100 * ahead[tag], colour=0, dash=True)
    if name in plain.gates:
        for side in ("lower", "upper"):
            chart.level(100 * plain.value(f"{name}.{side}_limit"), f"{side} limit")
        rejecting = np.array([bool(step["rejecting"][name]) for step in steps.values()])
        for first, last in zip(*true_ranges(rejecting), strict=True):
            chart.span(minutes[first], minutes[last])
    return {"title": chart.title, "figure": chart.figure()}


def _tabulate_inputs(follower: Follower) -> dict[str, Any]:
    rows = []
    for path, track in follower.inputs.items():
        value, reason = track.good, track.reason(follower.tick - 1)
        shown = f"{value:.5g} {track.channel.unit.text}" if isinstance(value, float) else str(value)
        age = max(follower.timeline.origin + follower.time - track.last.stamp, 0.0)
        cells = [path, track.channel.node, "" if value is None else shown, f"bad: {reason}" if reason else "good"]
        rows.append((bool(reason), [*cells, show_time(round(age)), str(track.late), str(track.repeated)]))
    return _table("Inputs", ["input", "node", "last good value", "health", "age", "late", "repeated"], rows)


def _tabulate_errors(follower: Follower) -> dict[str, Any]:
    rows = []
    for tag, track in follower.measured.items():
        unit, limit = track.channel.unit.text, track.channel.max_rmsep
        errors = [show(error, unit, 3, difference=True) if track.count else "" for error in (track.rmsep, track.bias)]
        fails = limit is not None and track.rmsep > limit
        verdict = "NOT met" if fails else "met" if track.count else "no results yet"
        criterion = "none" if limit is None else f"{show(limit, unit, 3, difference=True)}: {verdict}"
        health = f"bad: {track.fault}" if track.fault else "good"
        rows.append((fails, [tag, health, str(track.count), *errors, criterion]))
    return _table("Prediction error", ["tag", "health", "results", "RMSEP", "bias", "criterion"], rows)


def _tabulate_lots(follower: Follower) -> dict[str, Any]:
    rows = [
        (False, [feeder, lot, _percent(share)])
        for feeder, shares in follower.prediction.plain.lots().items()
        for lot, share in shares.items()
    ]
    return _table("Lots in the product", ["feeder", "lot", "share of that feeder's material"], rows)


def _tabulate_correction(follower: Follower) -> dict[str, Any]:
    rows = []
    if corrector := follower.prediction.corrector:
        rows += [(False, [path, f"{100 * error:+.1f} %"]) for path, error in corrector.calibration_errors.items()]
        for tag, offset in corrector.offsets.items():
            shown = show(offset, follower.measured[tag].channel.unit.text, 2, difference=True)
            rows.append((False, [f"offset of {tag}", shown]))
        rows += [(False, [f"results {fate}", str(count)]) for fate, count in corrector.counts.items() if count]
    return _table("Correction", ["estimate", "value"], rows)


def _tabulate_events(follower: Follower) -> dict[str, Any]:
    records = [record for kind in ("event", "link") for record in follower.journal.newest(kind, MOST_EVENTS)]
    latest = sorted(records, reverse=True)[:MOST_EVENTS]
    return _table(
        "Events",
        ["plant time", "event"],
        [(False, [_clock_time(follower, one.time), one.content["text"]]) for one in latest],
    )


def _list_alarms(session: Session, follower: Follower) -> list[str]:
    corrector, alarms = follower.prediction.corrector, []
    if follower.decided.get("alarm"):
        alarms.append("The corrected and plain predictions have parted. Check the feeders and the probe.")
    if corrector and corrector.is_at_bound:
        alarms.append("The correction has reached correction.max_error, so the real error may be larger.")
    return alarms + [f"The server refuses the write of {name} ({why})." for name, why in session.writer.refused.items()]


def take_snapshot(session: Session) -> dict[str, Any]:
    """`stale` says why the figures are not those of the present, and is empty if they are."""
    follower = session.follower
    stale = "" if session.is_current else session.trouble or "Catching up with the plant."
    snapshot = {"title": session.model.case.title, "stale": stale, "time": "", "warnings": session.model.warnings}
    if not (follower and follower.decided):
        return snapshot | {"alarms": [], "gates": [], "charts": [], "tables": []}
    forecast, scenario = None, follower.model.case.scenario
    # A forecast from the past would tell nothing, and would slow the catching up.
    if not stale:
        with suppress(InputError, SolverError):
            forecast = follower.prediction.plain.forecast(follower.model.setup.table.forecast)
    since = follower.time - min(max(PAST, 30 * scenario.step), MOST_STEPS * scenario.step)
    steps = {record.time: record.content for record in follower.journal.since("step", since)}
    tabulators = (_tabulate_inputs, _tabulate_errors, _tabulate_lots, _tabulate_correction, _tabulate_events)
    return snapshot | {
        "time": f"{_clock_time(follower, follower.time)}, {show_time(follower.time)} into the run",
        "warnings": [*session.model.warnings, *follower.prediction.plain.warnings()],
        "alarms": _list_alarms(session, follower),
        "gates": _describe_gates(follower, forecast),
        "charts": [_draw_potency(follower, tag, steps, forecast) for tag in potency_tags(scenario)],
        "tables": [table for tabulate in tabulators if (table := tabulate(follower))["rows"]],
    }
