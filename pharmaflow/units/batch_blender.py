"""The batch blender. How a charge leaves is in balances/charges.py."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.model.switching import in_phase, reached
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Measure, Time
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.bulk import start_at, typical_amount
from pharmaflow.units.balances.charges import DISCHARGES, EMPTY, FILLS, PROCESSING, BatchStep, label

SHORT_WEIGHT = 1e-7
"""A charge may lack this share of its mass, so that one which arrives whole from upstream is not missed by rounding."""
CELLS = range(1)
"""The blender is the only cell."""


class BatchBlender(BatchStep):
    """A blender that works charge by charge, behind a bin in which the next charge collects.

    For each component, with b its mass in the bin, and B the bin's whole mass:

        db/dt = inflow
        charge = b·batch_mass/B            taken from the bin once B has reached batch_mass and the blender is empty
        outflow = charge/discharge_time    from blend_time after that, until the blender is empty

    At a steady start, a charge has just been taken. Here the fourth begins to leave after 3 × 180 s + 60 s:

    >>> import pharmaflow as pf
    >>> blender = pf.BatchBlender(batch_mass="1.5 kg", blend_time="60 s", discharge_time="30 s")
    >>> line = pf.Flowsheet().add("blend", pf.Feeder(component="blend", rate="30 kg/h"), to="blender")
    >>> line.add("blender", blender).run("610 s").metrics["blender.charges"]
    4.0
    """

    type_name = "batch-blender"
    readings: ClassVar[Mapping[str, Reading]] = {"collected": Reading("kg", "The mass that waits in the bin", least=0)}

    batch_mass: Annotated[Quantity, Measure("kg", above=0)]
    """The mass of a charge."""
    blend_time: Time
    """The time from the taking of a charge to the start of its discharge."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        time, now, inlet = sheet.time, sheet.now, sheet.inlet()
        block.bin = Var(inlet.keys, time)
        block.accumulation = DerivativeVar(block.bin, wrt=time)
        content, taken_at = sheet.held("content", inlet.keys, CELLS), sheet.held("taken_at")
        self.add_discharge(block, sheet, CELLS)
        phase = block.phase[0, now]

        @block.Constraint(inlet.keys, time)
        def collecting(_: PyomoBlock, key: str, t: float) -> Expr:
            return block.accumulation[key, t] == inlet.get(key, t)

        def collected(t: float) -> Expr:
            return sum(block.bin[key, t] for key in inlet.mass_keys)

        share = self.batch_mass[now] / maximum(collected(now), self.batch_mass[now])
        take = [(phase, PROCESSING), (taken_at[now], sheet.elapsed[now])]
        take += [(content[key, 0, now], share * block.bin[key, now]) for key in inlet.keys]
        take += [(block.bin[key, now], (1 - share) * block.bin[key, now]) for key in inlet.keys]
        is_full = collected(now) - (1 - SHORT_WEIGHT) * self.batch_mass[now]
        is_blended = reached(sheet, taken_at[now] + self.blend_time[now])
        sheet.when(in_phase(phase, EMPTY, is_full), take, label(0, FILLS))
        sheet.when(in_phase(phase, PROCESSING, is_blended), self.begin_discharge(block, sheet, 0), label(0, DISCHARGES))

        self._initialise(block, sheet)
        self.add_outflow(block, sheet, CELLS, {key: inlet.get(key, now) for key in inlet.keys})
        sheet.holds(lambda key, t: block.bin[key, t] + self.in_cells(block, CELLS, key, t))
        sheet.takes_pulses(lambda key: [(block.bin[key, now], 1.0)])
        sheet.report("collected", collected)
        sheet.warn_unless(
            lambda t: collected(t) <= 1.001 * self.batch_mass[t],
            "more than a charge waits for the blender, in a bin that is taken as well mixed and without limit",
        )

    def _initialise(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        now, inlet, batch_mass = sheet.now, sheet.inlet(), self.batch_mass[sheet.now]
        collecting_time = batch_mass / maximum(inlet.total(now), inlet.flow_floor)
        is_fed = choose(inlet.total(now) > inlet.flow_floor, 1.0, 0.0)
        sheet.start(block.phase[0, now], guess=PROCESSING * is_fed, empty=EMPTY, scale=1.0)
        start_at(sheet, block.remaining[0, now], 0.0, 1.0)
        for key in inlet.keys:
            scale = typical_amount(sheet, key, batch_mass)
            start_at(sheet, block.bin[key, now], 0.0, scale)
            start_at(sheet, block.content[key, 0, now], is_fed * collecting_time * inlet.get(key, now), scale)
