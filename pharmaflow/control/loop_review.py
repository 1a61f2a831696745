"""What a run says of a feedback loop: its metrics, a finding and any warnings."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pharmaflow.control.performance import (
    LoopPerformance,
    Oscillation,
    largest_rate,
    settling_time,
    time_fraction_above,
)
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import difference_unit, grouped
from pharmaflow.flowsheet.signals import snap
from pharmaflow.flowsheet.trajectory import Crossing, Trajectory
from pharmaflow.flowsheet.unit import Metric, Review
from pharmaflow.quantities import show, show_time
from pharmaflow.units.balances.feeder_base import REFILL_STARTS

NOTABLE_SATURATION = 0.01
"""An output that is at a limit for this fraction of the run is a warning."""
FEW_CHANGES, ABOVE_NOISE = 20, 8
"""In a log with more than a few changes, a step is a change of this many times the median."""
LONG_RUN = 36000
"""From this many seconds, a run's times and rates are given in hours."""


def review_loop(
    trajectory: Trajectory, context: UnitContext, performance: LoopPerformance, measured: str, manipulated: str
) -> Review:
    metrics = _compute_metrics(trajectory, context, performance)
    finding = _write_finding(context.name, metrics, measured, manipulated)
    warnings = _write_warnings(trajectory, context.name, metrics, performance.oscillation, measured)
    return Review(metrics, (finding,) if finding else (), tuple(warnings))


def find_disturbances(context: UnitContext, crossings: Sequence[Crossing] = ()) -> list[float]:
    """The start, and each instant at which a lump falls or an input steps. A lot change or an idle event is none."""
    scenario = context.scenario
    event_times = snap(np.array([event.at for event in scenario.events if event], dtype=float))
    upsets = {REFILL_STARTS, *(f"events.{index}" for index in scenario.conditional_events)}
    times = [0.0, *(pulse.at for pulse in scenario.pulses), *(at for at, _, what in crossings if what in upsets)]
    for name, signal in scenario.signals.items():
        if name.endswith(":noise"):
            continue
        jumps = np.abs(signal.at(signal.times) - signal.at(signal.times, before=True))
        if name in scenario.inputs and name not in scenario.logs:
            slope_changes = signal.line(signal.times)[1] != signal.line(signal.times, before=True)[1]
            disturbs = ((jumps > 1e-12 * np.abs(signal.values)) | slope_changes) & np.isin(signal.times, event_times)
        elif name.endswith(":refill") or name == f"{context.name}.setpoint" or len(jumps) <= FEW_CHANGES:
            disturbs = jumps > 0
        else:
            disturbs = jumps > ABOVE_NOISE * np.median(jumps)
        times += signal.times[disturbs & (signal.times > 0)].tolist()
    return sorted(set(times))


def _compute_metrics(trajectory: Trajectory, context: UnitContext, performance: LoopPerformance) -> dict[str, Metric]:
    name, time, output = context.name, trajectory.time, trajectory[f"{context.name}.output"]
    units = {key: reading.unit for key, reading in context.readings.items()}
    time_unit = "s" if time[-1] < LONG_RUN else "h"
    metrics = {
        "ise": Metric(float(trajectory[f"{name}.ise"][-1]), units["ise"]),
        "iae": Metric(float(trajectory[f"{name}.iae"][-1]), units["iae"]),
        "max_error": Metric(float(np.abs(performance.error).max()), units["error"]),
        "settling_time": Metric(settling_time(performance.responses), time_unit),
        "overshoot": Metric(max((response.overshoot for response in performance.responses), default=0.0), "%"),
        "output_min": Metric(float(output.min()), units["output"]),
        "output_max": Metric(float(output.max()), units["output"]),
        "output_range": Metric(float(np.ptp(output)), difference_unit(units["output"])),
        "max_rate": Metric(
            largest_rate(time, output, context.scenario.step), f"{grouped(units['output'])}/{time_unit}"
        ),
        "saturated": Metric(time_fraction_above(time, trajectory[f"{name}.saturation"] - 0.5), "%"),
    }
    if performance.excess is not None:
        metrics["outside"] = Metric(time_fraction_above(time, performance.excess), "%")
    return metrics


def _write_finding(name: str, metrics: Mapping[str, Metric], measured: str, manipulated: str) -> str:
    def show_metric(key: str) -> str:
        return show(metrics[key].value, metrics[key].unit, 3)

    low, high = show_metric("output_min"), show_metric("output_max")
    if low == high and not metrics["max_error"].value:
        return ""
    settling = metrics["settling_time"].value
    parts = [f"{name} keeps {measured} within {_as_percentage_points(show_metric('max_error'))} of its setpoint"]
    if math.isnan(settling):
        parts.append("has not settled by the end")
    elif settling:
        parts.append(f"settles within {show_duration(settling)} of an upset")
    if "outside" in metrics and metrics["outside"].value:
        parts.append(f"leaves it outside the action limits for {show_metric('outside')} of the run")
    setting = f"stays at {low}" if low == high else f"runs from {low} to {high}"
    return f"{', '.join(parts)}; its setting of {manipulated} {setting}."


def _write_warnings(
    trajectory: Trajectory, name: str, metrics: Mapping[str, Metric], oscillation: Oscillation | None, measured: str
) -> Iterator[str]:
    at_limit = trajectory[f"{name}.saturation"] > 0.5
    if metrics["saturated"].value >= NOTABLE_SATURATION:
        ends = " and ".join(word for word, index in (("the start", 0), ("the end", -1)) if at_limit[index])
        yield (
            f"{name}: its output is at a limit for {show(metrics['saturated'].value, '%', 3)} of the run, first at "
            f"{show_time(trajectory.time[np.argmax(at_limit)])}"
            + (f". At {ends}, the limit keeps {measured} from its setpoint." if ends else ".")
        )
    if oscillation:
        yield (
            f"{name}: {measured} oscillates without settling, by ±"
            f"{show(oscillation.amplitude, metrics['max_error'].unit, 2)} every {show_duration(oscillation.period)}. "
            "Unless an input has that period, lower the gain or lengthen the integral time."
        )
    if np.isnan(trajectory[f"{name}.measurement"][-1]):
        yield f"{name}: next to nothing flows at {measured} at the end, so the controller takes no action."


def _as_percentage_points(difference: str) -> str:
    """Word a difference between two percentages so that it is not taken for a relative one."""
    return difference.replace(" %", " percentage points") if difference.endswith(" %") else difference


def show_duration(seconds: float) -> str:
    return show_time(float(f"{seconds:.3g}"))
