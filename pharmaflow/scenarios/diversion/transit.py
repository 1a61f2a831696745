"""A gate's delay, checked against the time that material really takes from the probe to the gate."""

from collections.abc import Iterator

import numpy as np

from pharmaflow.flowsheet.periods import shift_in_running_time, within_periods
from pharmaflow.flowsheet.signals import Array, running_total
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show_time
from pharmaflow.scenarios.diversion.decision import Decision
from pharmaflow.scenarios.diversion.gate_inputs import units_between
from pharmaflow.units.sensor import Sensor

SAMPLES = 2000
TOLERANCE, LEAST_DIFFERENCE = 0.02, 1.0
"""A delay may be off by this fraction of the transit, or by a second, beyond the margins."""


def _exit_times(trajectory: Trajectory, name: str, entry_times: Array) -> Array:
    """Return when material that enters a unit at these times has spent its mean residence time there."""
    time, mean_tag = trajectory.time, f"{name}.mean_residence_time"
    with np.errstate(all="ignore"):
        if mean_tag in trajectory.scenario.readings:
            rate = 1 / trajectory[mean_tag]
        else:
            rate = trajectory[f"{name}.flow"] / trajectory[f"{name}.holdup"]
    turnovers = running_total(time, np.nan_to_num(rate, posinf=0.0))
    return np.interp(np.interp(entry_times, time, turnovers) + 1, turnovers, time, right=np.nan)


def delay_warnings(decision: Decision, trajectory: Trajectory) -> Iterator[str]:
    """Warn if the gate would act too late or too early for its margins to cover."""
    name, unit, scenario = decision.name, decision.arrivals.unit, trajectory.scenario
    probe = unit.probe(scenario.contexts[name])
    if probe is None or probe not in scenario.plant.upstream_of(name):
        return
    sensor = scenario.plant.units.get(str(unit.measure).removesuffix(".value"))
    age = sensor.dead_time if isinstance(sensor, Sensor) and unit.reading is None else 0.0
    if unit.delay == "follow":
        if age > unit.margin_before + LEAST_DIFFERENCE:
            yield (
                f"{name}: a reading of {unit.measure} is {show_time(age)} old when it starts to follow the material, "
                "so rejection begins that much late. Give a margin_before of at least that."
            )
        return
    between = units_between(scenario, probe, name)
    idle = decision.gate.idle_periods
    passed = np.linspace(trajectory.time[0], trajectory.time[-1], SAMPLES)
    passed = arrived = passed[~within_periods(idle, passed)]
    for other in between:
        arrived = _exit_times(trajectory, other, arrived)
    acted = shift_in_running_time(decision.gate.halts, passed + age, unit.fixed_delay)
    valid = np.isfinite(arrived) & np.isfinite(acted)
    passed, arrived, acted = passed[valid], arrived[valid], acted[valid]
    slack = np.maximum(TOLERANCE * unit.fixed_delay, LEAST_DIFFERENCE)
    too_late = shift_in_running_time(idle, acted, -unit.margin_before - slack) > arrived
    too_early = shift_in_running_time(idle, acted, unit.margin_after + slack + age) < arrived
    if (wrong := too_late | too_early).any():
        first = int(np.argmax(wrong))
        transit = arrived[first] - passed[first]
        remedy = "measure further upstream, or sooner" if transit < age else 'give delay = "follow"'
        aged = f", its reading is {show_time(age)} old" if age else ""
        yield (
            f"{name}: its delay is {show_time(unit.fixed_delay)}{aged}, but the material that passes {probe} at "
            f"{show_time(round(passed[first]))} takes {show_time(round(transit))} to the gate. "
            f"The margins do not cover that, so it may reject the wrong material; {remedy}."
        )
