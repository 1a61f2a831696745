"""What a vessel warns of after a run: that it overflowed, ran dry, or started from a guess."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show, show_time
from pharmaflow.units.balances.vessel_start import (
    VesselInitial,
)

if TYPE_CHECKING:
    from pharmaflow.units.balances.vessel import Vessel


def warn_of_overflow(
    vessel: "Vessel", trajectory: Trajectory, name: str, heel_mass: float, size: float
) -> Iterator[str]:
    volume, overflowed = trajectory[f"{name}.volume"], trajectory[f"{name}.overflowed"]
    if overflowed[-1] > heel_mass:
        first = trajectory.time[np.argmax(overflowed > 0.5 * heel_mass)]
        starts_full = volume[0] >= size and overflowed[1] > 0
        since = "from the start" if starts_full else f"first by {show_time(first)}"
        fate = "leaves the plant" if vessel.destinations()["overflow"] is None else "goes on by its overflow"
        yield f"{name}: it overflows, {since}; {show(overflowed[-1], 'kg', 3)} {fate}."


def warn_of_running_dry(vessel: "Vessel", trajectory: Trajectory, name: str, heel: float) -> Iterator[str]:
    time = trajectory.time
    volume, setting, inflow = (trajectory[f"{name}.{key}"] for key in ("volume", "outflow_setting", "inflow"))
    was_filled = np.maximum.accumulate(volume) > 2 * heel
    is_pumped = not vessel.drain and setting > 0
    # A vessel that is empty only at the first instant, and filling, has not run dry.
    is_empty = (volume < heel) & ((time > 0) | (setting > inflow))
    dry = (was_filled | is_pumped) & is_empty
    if dry.any():
        first, last = time[dry][[0, -1]]
        until = "still dry at the end" if dry[-1] else f"last dry at {show_time(last)}"
        yield f"{name}: it runs dry by {show_time(first)} ({until}), and passes on only what flows in."


def warn_of_start(vessel: "Vessel", trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
    name, start = context.name, vessel.structure(context)
    default_keys = start.default_keys
    volume, inflow = trajectory[f"{name}.volume"][0], trajectory[f"{name}.inflow"][0]
    composition_given = (vessel.initial or VesselInitial()).fixes_composition(default_keys)
    if volume > 0 and not (inflow > 0 or context.inflow or composition_given):
        yield (
            f"{name}: nothing flows in at the start, so it is taken to hold equal masses of "
            f"{', '.join(components_in(default_keys))}; `initial.fraction` gives the composition."
        )
    elif start.is_batch and start.charge_keys and not composition_given:
        others = ", ".join(
            other for other in components_in(default_keys) if other not in components_in(start.charge_keys)
        )
        yield (
            f"{name}: the rest of its charge is taken to be {others}, in the feed's proportions; "
            '`initial.fraction` can name one component as the "rest".'
        )
    steady = context.scenario.start == "steady" and not vessel.initial
    if vessel.drain and vessel.volume is not None and steady and abs(volume - vessel.volume) > 0.01 * volume:
        yield (
            f"{name}: it starts at {show(volume, vessel.volume.unit)}, where its drain passes the inflow, and not at "
            "its `volume`; `initial.volume` starts it elsewhere."
        )
