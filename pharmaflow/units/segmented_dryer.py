"""The segmented fluid-bed dryer. How a charge leaves is in balances/charges.py."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

from pyomo.core import Var, exp
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, clipped, maximum, minimum
from pharmaflow.flowsheet.model.builder import Assignments, UnitBuilder
from pharmaflow.flowsheet.model.switching import in_phase, reached
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, mass_keys
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Measure, PositiveTime
from pharmaflow.quantities import Quantity, show_time
from pharmaflow.units.balances import drying
from pharmaflow.units.balances.bulk import start_at, typical_amount
from pharmaflow.units.balances.charges import (
    DISCHARGES,
    DISCHARGING,
    EMPTY,
    FILLING,
    FILLS,
    PROCESSING,
    BatchStep,
    label,
)
from pharmaflow.units.balances.size_tags import report_sizes, size_readings

ROUNDING = 1e-6
"""In seconds: times that differ by less are the same."""


def _cell_temperature(sheet: UnitBuilder, content: Mapping[str, Expr]) -> Expr:
    """That of a cell's feeds, mixed by mass. An empty cell has that of the stream that arrives."""
    floor, inlet = 1e-6 * sheet.flow_scale, sheet.inlet()
    arriving = choose(inlet.total(sheet.now) > inlet.flow_floor, inlet.temperature(sheet.now), AMBIENT)
    return (content[TEMPERATURE_FLOW] + floor * arriving) / (sum(content[key] for key in mass_keys(content)) + floor)


def _as_vapour(sheet: UnitBuilder, content: Mapping[str, Expr]) -> dict[str, Expr]:
    """What would leave a cell if all its solvent evaporated."""
    vapour = {key: content[key] for key in mass_keys(sheet.outlet("vapour").keys)}
    if TEMPERATURE_FLOW in content:
        mass = maximum(sum(content[key] for key in mass_keys(content)), 1e-6 * sheet.flow_scale)
        vapour[TEMPERATURE_FLOW] = content[TEMPERATURE_FLOW] * sum(vapour.values()) / mass
    return vapour


class SegmentedDryer(BatchStep):
    """A fluid-bed dryer whose cells are filled in turn. Each is well mixed, and leaves as one charge.

    Cell i starts to fill at tᵢ, and the next one `fill_time` later. For each component, with mᵢ its mass in the cell:

        dmᵢ/dt = inflow − evaporationᵢ            from tᵢ until tᵢ + fill_time
        dmᵢ/dt = −evaporationᵢ                    until tᵢ + residence_time, when the cell holds the charge cᵢ
        dmᵢ/dt = −cᵢ/discharge_time = −outflow    until it is empty

    The solvents evaporate in the falling-rate period, as in the `dryer`, with w the `equilibrium_moisture`:

        evaporationᵢ = max(solventᵢ − solidᵢ·w/(1 − w), 0)/drying_time

    There is no energy balance, so a charge leaves at the temperature of its feeds, mixed by mass.

    At a steady start the cycle is under way, and the first cell is starting to fill. Here 1.5 kg leaves in 30 s:

    >>> import pharmaflow as pf
    >>> dryer = pf.SegmentedDryer(cells=6, fill_time="180 s", residence_time="900 s", discharge_time="30 s")
    >>> line = pf.Flowsheet().add("wet", pf.Feeder(component="granules", rate="30 kg/h"), to="dryer")
    >>> print(line.add("dryer", dryer).run("200 s", outputs={"dryer.flow": "kg/h"}).table.iloc[-1, -1].round(1))
    180.0
    """

    type_name = "segmented-dryer"
    reports_sizes: ClassVar[bool] = True
    outlets = ("outlet", "vapour")

    cells: Annotated[Quantity, Measure("", least=2, most=100, constant=True, whole=True)]
    """The number of cells."""
    fill_time: PositiveTime
    """How long each cell is filled for."""
    residence_time: PositiveTime
    """The time from the start of a cell's filling to the start of its discharge."""
    solvents: tuple[str, ...] = ()
    """The liquids that evaporate. Without them, the unit only collects and discharges."""
    drying_time: PositiveTime | None = None
    """The time constant of the falling-rate period."""
    equilibrium_moisture: drying.Moisture = Quantity(0.0, "%")
    """The moisture that no length of drying removes."""
    max_moisture: drying.Moisture | None = None
    """A wetter product is a warning."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        time, keys, cells = sheet.time, sheet.outlet().keys, range(sheet.structure)
        solvent_keys = mass_keys(sheet.outlet("vapour").keys) if self.solvents else ()
        block.content = Var(keys, cells, time)
        block.accumulation = DerivativeVar(block.content, wrt=time)
        self.add_discharge(block, sheet, cells)

        @block.Expression(keys, cells, time)
        def evaporation(_: PyomoBlock, key: str, cell: int, t: float) -> Expr:
            if not solvent_keys or key not in (*solvent_keys, TEMPERATURE_FLOW):
                return 0.0
            masses = {other: block.content[other, cell, t] for other in keys}
            free_share = drying.free_share(sheet, masses, self.equilibrium_moisture[t])
            return free_share * _as_vapour(sheet, masses)[key] / self.drying_time[t]  # type: ignore[index]

        @block.Constraint(keys, cells, time)
        def balance(_: PyomoBlock, key: str, cell: int, t: float) -> Expr:
            inflow = in_phase(block.phase[cell, t], FILLING, self._inflow(sheet, key, t), 0.0)
            return block.accumulation[key, cell, t] == inflow - block.evaporation[key, cell, t]

        self._add_cycle(block, sheet, cells)
        mean_flows = self._initialise(block, sheet, cells)
        self.add_outflow(block, sheet, cells, mean_flows)
        sheet.holds(lambda key, t: self.in_cells(block, cells, key, t) if key in keys else 0.0)
        sheet.takes_pulses(lambda key: [one for cell in cells for one in self._pulse_targets(sheet, key, cell)])
        report_sizes(sheet, keys, sheet.outlet().get)
        if self.solvents:

            def vapour(key: str, t: float) -> Expr:
                at_start = self._inflow(sheet, key, t) - block.mean_flow[key, t]
                return in_phase(block.cycling[t], 1, sum(block.evaporation[key, i, t] for i in cells), at_start)

            sheet.send(vapour, "vapour")
            drying.report_moisture(sheet, self.max_moisture)

    def _add_cycle(self, block: PyomoBlock, sheet: UnitBuilder, cells: range) -> None:
        """Add the switches from one phase to the next. `started` is when each cell last started to fill."""
        now, phase, started = sheet.now, block.phase, sheet.held("started", cells)
        for cell in cells:
            is_dry = reached(sheet, started[cell, now] + self.residence_time[now])
            discharge = self.begin_discharge(block, sheet, cell)
            sheet.when(in_phase(phase[cell, now], PROCESSING, is_dry), discharge, label(cell, DISCHARGES))
        for cell in cells:
            following, due = (cell + 1) % len(cells), started[cell, now] + self.fill_time[now]
            # A cell that a change of the times has left full is waited for. Otherwise the cycle keeps exact time.
            is_due = in_phase(phase[cell, now], FILLING, in_phase(phase[following, now], EMPTY, reached(sheet, due)))
            start = choose(sheet.elapsed[now] - due > 100 * ROUNDING, sheet.elapsed[now], due)
            switch = [
                (phase[cell, now], PROCESSING),
                (phase[following, now], FILLING),
                (started[following, now], start),
            ]
            sheet.when(is_due, switch, label(following, FILLS))

        def is_empty_in_time(t: float) -> Expr:
            return self.residence_time[t] + self.discharge_time[t] <= len(cells) * self.fill_time[t] + ROUNDING

        sheet.require(is_empty_in_time, "residence_time", "a cell would refill before it has emptied")
        sheet.require(lambda t: self.fill_time[t] <= self.residence_time[t], "residence_time", "falls below fill_time")

    def _pulse_targets(self, sheet: UnitBuilder, key: str, cell: int) -> Assignments:
        """A pulse drops into the cell that is filling, at that cell's temperature."""
        now, block = sheet.now, sheet.block
        content = {own: block.content[own, cell, now] for own in sheet.outlet().keys}
        amounts = {self._held_key(key): 1.0}
        if TEMPERATURE_FLOW in content:
            amounts[TEMPERATURE_FLOW] = _cell_temperature(sheet, content)
        return [(content[own], in_phase(block.phase[cell, now], FILLING, amounts[own], 0)) for own in amounts]

    def _inflow(self, sheet: UnitBuilder, key: str, t: float) -> Expr:
        return drying.inflow(sheet, key, t) if self.solvents else sheet.inlet().get(key, t)

    # Initialisation

    def _initialise(self, block: PyomoBlock, sheet: UnitBuilder, cells: range) -> Mapping[str, Expr]:
        """Start each cell where the periodic steady state has it, and give the mean outflows."""
        now, keys = sheet.now, sheet.outlet().keys
        fill_time, residence_time = self.fill_time[now], self.residence_time[now]
        whole_charge = self._steady_content(sheet, residence_time)
        for cell in cells:
            age = (-cell % len(cells)) * fill_time
            # A cell that is due to discharge at the very start does so by its crossing, and is among the charges.
            remaining = clipped(1 - (age - residence_time) / self.discharge_time[now], 0.0, 1.0)
            is_held = choose(age <= residence_time + ROUNDING, 1.0 if cell else 0.0, 0.0)
            is_leaving = choose(age > residence_time + ROUNDING, choose(remaining > 1e-9, 1.0, 0.0), 0.0)
            phase = PROCESSING * is_held + DISCHARGING * is_leaving if cell else FILLING
            start_at(sheet, block.phase[cell, now], phase, 1.0, empty=EMPTY if cell else FILLING)
            start_at(sheet, block.started[cell, now], -age, fill_time)
            start_at(sheet, block.remaining[cell, now], is_leaving * remaining, 1.0)
            content = self._steady_content(sheet, maximum(age, fill_time))
            for key in keys:
                scale = typical_amount(sheet, key, fill_time * sheet.flow_scale)
                start_at(sheet, block.content[key, cell, now], is_held * content[key], scale)
                start_at(sheet, block.charge[key, cell, now], is_leaving * whole_charge[key], scale)
        return {key: amount / fill_time for key, amount in whole_charge.items()}

    def _steady_content(self, sheet: UnitBuilder, age: Expr) -> dict[str, Expr]:
        """What a full cell holds at an age, if the inflow has always been as it is at the start."""
        now, fill_time = sheet.now, self.fill_time[sheet.now]
        filled = {key: fill_time * self._inflow(sheet, key, now) for key in sheet.outlet().keys}
        if self.drying_time is None:
            return filled
        drying_time = self.drying_time[now]
        still_wet = drying_time / fill_time * (1 - exp(-fill_time / drying_time))
        still_wet *= exp(minimum(fill_time - age, 0.0) / drying_time)
        evaporated = drying.free_share(sheet, filled, self.equilibrium_moisture[now]) * (1 - still_wet)
        return filled | {key: filled[key] - evaporated * amount for key, amount in _as_vapour(sheet, filled).items()}

    # Its place in the plant

    def _held_key(self, key: str) -> str:
        return drying.held_key(key, self.solvents) if self.solvents else key

    def destinations(self) -> dict[str, str | None]:
        return {port: to for port, to in super().destinations().items() if self.solvents or port == "outlet"}

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        return drying.keys_leaving(site, port, arriving, self.solvents) if self.solvents else arriving

    def shares(self) -> dict[str, float]:
        return dict(drying.TYPICAL_SHARES) if self.solvents else super().shares()

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        sizes = size_readings(context.outlet_keys("outlet"))
        return {**super().results(context), **sizes, **(drying.READINGS if self.solvents else {})}

    def structure(self, context: UnitContext) -> int:
        return int(self.cells)

    def time_scale(self, context: UnitContext) -> float | None:
        return min(self.fill_time, self.discharge_time)

    # Checks

    def check_parameters(self) -> Iterator[Problem]:
        busy, cycle = self.residence_time + self.discharge_time, self.cells * self.fill_time
        if self.residence_time < self.fill_time:
            yield Problem("residence_time", "counts from the start of a cell's filling, so it is at least fill_time")
        elif busy > cycle + ROUNDING:
            yield Problem(
                "residence_time",
                f"a cell would refill before it has emptied: residence_time + discharge_time is {show_time(busy)}, "
                f"but cells × fill_time is {show_time(cycle)}",
            )
        if self.solvents and self.drying_time is None:
            yield Problem("drying_time", "is missing; the solvents need it")
        drying_keys = {"drying_time", "equilibrium_moisture", "max_moisture"} & self.model_fields_set
        if not self.solvents and (drying_keys or (isinstance(self.to, Mapping) and "vapour" in self.to)):
            yield Problem("solvents", "is missing; without it nothing evaporates")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        return drying.check_solvents(context, self.solvents) if self.solvents else iter(())
