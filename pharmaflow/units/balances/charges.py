"""What the batch steps share: a charge that leaves at an even rate, and the table of a run's charges.

A charge is frozen when its discharge starts, with the mass cₖ of each key, and a share r of it remains:

    outflowₖ = cₖ/discharge_time,   dr/dt = −1/discharge_time,   hold-up = r·cₖ
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import Assignments, UnitBuilder
from pharmaflow.flowsheet.model.switching import EARLY, in_phase
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import component_of, components_in, kind_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Reading, Review, Unit
from pharmaflow.parameters import PositiveTime
from pharmaflow.quantities import show, show_time

EMPTY, FILLING, PROCESSING, DISCHARGING = range(4)
"""The phases of a cell."""
FILLS, DISCHARGES, IS_EMPTY = "starts to fill", "starts to discharge", "is empty"


class Charge(NamedTuple):
    """One charge that began to leave during a run. A time is NaN if it lies outside the run."""

    number: int
    cell: int
    filled_from: float
    discharged_from: float
    discharged_until: float
    mass: float
    fractions: Mapping[str, float]


def label(cell: int, what: str) -> str:
    """The name of a crossing. Cells count from 1 in it."""
    return f"cell {cell + 1} {what}"


class BatchStep(Unit):
    """The base of the units that work charge by charge, in one or more cells.

    A subclass's `build` calls `add_discharge`, moves material into its cells, and ends with `add_outflow`.
    """

    has_holdup = True
    measured_at_outlet = True
    convolvable = False

    discharge_time: PositiveTime
    """The time over which a charge leaves, at an even rate."""

    def add_discharge(self, block: PyomoBlock, sheet: UnitBuilder, cells: range) -> None:
        """Inside `build`: add each cell's `phase`, and the `charge` that it discharges until it is empty."""
        time, now, keys = sheet.time, sheet.now, sheet.outlet().keys
        phase, charge = sheet.held("phase", cells), sheet.held("charge", keys, cells)
        sheet.held("last_charge", mass_keys(keys))
        block.remaining = Var(cells, time, initialize=0.0)
        block.remaining_change = DerivativeVar(block.remaining, wrt=time)

        @block.Constraint(cells, time)
        def discharging(_: PyomoBlock, cell: int, t: float) -> Expr:
            rate = in_phase(phase[cell, t], DISCHARGING, 1 / self.discharge_time[t], 0.0)
            return block.remaining_change[cell, t] == -rate

        for cell in cells:
            remaining = block.remaining[cell, now]
            emptied = [(phase[cell, now], EMPTY), (remaining, 0.0), *((charge[key, cell, now], 0.0) for key in keys)]
            is_gone = EARLY - remaining * self.discharge_time[now]
            sheet.when(in_phase(phase[cell, now], DISCHARGING, is_gone), emptied, label(cell, IS_EMPTY))

    def begin_discharge(self, block: PyomoBlock, sheet: UnitBuilder, cell: int) -> Assignments:
        """Inside `build`: the assignments that make a cell's `content` its charge."""
        now, keys = sheet.now, sheet.outlet().keys
        return [
            (block.phase[cell, now], DISCHARGING),
            (block.remaining[cell, now], 1.0),
            *((block.charge[key, cell, now], block.content[key, cell, now]) for key in keys),
            *((block.content[key, cell, now], 0.0) for key in keys),
            *((block.last_charge[key, now], block.content[key, cell, now]) for key in mass_keys(keys)),
        ]

    def in_cells(self, block: PyomoBlock, cells: range, key: str, t: float) -> Expr:
        """Inside `build`: all that the cells hold under a key."""
        return sum(block.content[key, i, t] + block.remaining[i, t] * block.charge[key, i, t] for i in cells)

    def add_outflow(self, block: PyomoBlock, sheet: UnitBuilder, cells: range, mean_flows: Mapping[str, Expr]) -> None:
        """Inside `build`: send the charges out, and give their tags.

        While the start is found, `mean_flows` leave instead, so that the units downstream are steady at the mean flow.
        """
        now, keys, cycling = sheet.now, mass_keys(sheet.outlet().keys), sheet.held("cycling")
        sheet.initially(cycling[now], 1.0)

        def outflow(key: str, t: float) -> Expr:
            discharge = sum(block.charge[key, cell, t] for cell in cells) / self.discharge_time[t]
            return in_phase(cycling[t], 1, discharge, mean_flow[key, t])

        def charge_mass(t: float) -> Expr:
            return sum(block.last_charge[key, t] for key in keys)

        def report_share(name: str, chosen: Sequence[str]) -> None:
            def share(t: float) -> Expr:
                return sum(block.last_charge[key, t] for key in chosen) / maximum(charge_mass(t), 1e-30)

            sheet.report(name, share, where=charge_mass)

        mean_flow = sheet.held("mean_flow", sheet.outlet().keys)
        for key, flow in mean_flows.items():
            state = mean_flow[key, now]
            sheet.start(state, guess=flow, steady=state - flow, empty=0.0, scale=sheet.flow_scale)
        sheet.send(outflow)
        sheet.report("charge.mass", charge_mass)
        report_share("charge.moisture", [key for key in keys if kind_of(key) == "liquid"])
        for name in components_in(keys):
            report_share(f"charge.fraction.{name}", [key for key in keys if component_of(key) == name])

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        keys, latest = context.outlet_keys("outlet"), "of the last charge that has begun to leave"
        found = {"charge.mass": Reading("kg", f"The mass {latest}", least=0)}
        for name in components_in(keys):
            found[f"charge.fraction.{name}"] = Reading("%", f"The mass fraction {latest}", least=0, most=1)
        if any(kind_of(key) == "liquid" for key in keys):
            found["charge.moisture"] = Reading("%", f"The liquids' share {latest}", True, least=0, most=1)
        return {**self.readings, **found}

    def time_scale(self, context: UnitContext) -> float | None:
        return self.discharge_time

    def charges(self, trajectory: Trajectory, name: str) -> list[Charge]:
        """The charges that began to leave the unit `name`, in order. One that held next to nothing is none."""
        context = trajectory.scenario.contexts[name]
        shares = [key for key in context.readings if key.startswith("charge.") and key != "charge.mass"]
        masses = trajectory[f"{name}.charge.mass"]
        found: list[Charge] = []
        for cell, filled, begun, ended in sorted(_cycles(trajectory, name), key=lambda cycle: cycle[2]):
            row = min(int(trajectory.time.searchsorted(begun)), len(masses) - 1)
            if masses[row] > 1e-6 * context.flow_scale * self.discharge_time:
                fractions = {key.removeprefix("charge."): float(trajectory[f"{name}.{key}"][row]) for key in shares}
                found.append(Charge(len(found) + 1, cell, filled, begun, ended, float(masses[row]), fractions))
        return found

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        charges = self.charges(trajectory, context.name)
        metrics = {"charges": Metric(float(len(charges)), "")}
        if not charges:
            return Review(metrics, (f"{context.name} discharged nothing.",))
        masses = [charge.mass for charge in charges]
        span = " to ".join(dict.fromkeys(show(end(masses), "kg", 3) for end in (min, max)))
        count = f"{len(charges):,} charge{'s' * (len(charges) > 1)}"
        first = show_time(charges[0].discharged_from)
        return Review(metrics, (f"{context.name} discharged {count} of {span}, from {first} on.",))


def batch_step_before(plant: Plant, name: str) -> str | None:
    """The batch step whose charges alone reach a unit, through nothing but gates and splitters."""
    for _ in plant.units:
        if len(links := plant.arriving[name]) != 1:
            break
        name, unit = links[0].source, plant.units[links[0].source]
        if isinstance(unit, BatchStep):
            return name if links[0].outlet == "outlet" else None
        if unit.type_name not in ("diverter", "splitter"):
            break
    return None


def discharge_periods(stretch: Trajectory, name: str) -> Array:
    """The period of each discharge that starts or ends in a stretch of a run."""
    periods, durations = [], stretch[f"{name}.discharge_time"]
    for at, unit, what in stretch.crossings:
        if unit == name and not what.endswith(FILLS):
            duration = float(np.interp(at, stretch.time, durations))
            periods.append((at, at + duration) if what.endswith(DISCHARGES) else (at - duration, at))
    return np.array(periods).reshape(-1, 2)


def _cycles(trajectory: Trajectory, name: str) -> Iterator[tuple[int, float, float, float]]:
    """For each discharge, its cell and when that started to fill, started to discharge and was empty."""
    times: dict[tuple[int, str], list[float]] = {}
    for crossing in trajectory.crossings:
        if crossing.unit == name:
            _, number, what = crossing.label.split(" ", 2)
            times.setdefault((int(number), what), []).append(crossing.at)
    for (cell, what), starts in times.items():
        if what == DISCHARGES:
            fills, ends = np.array([np.nan, *times.get((cell, FILLS), ())]), [*times.get((cell, IS_EMPTY), ()), np.nan]
            for start in starts:
                filled = fills[np.searchsorted(fills[1:], start)]
                yield cell, float(filled), start, ends[np.searchsorted(ends[:-1], start, side="right")]
