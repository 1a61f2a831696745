"""The jacket of a vessel or a tube."""

from collections.abc import Iterator
from typing import Annotated

from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT
from pharmaflow.parameters import Measure, Parameters, Temperature
from pharmaflow.quantities import Quantity

TEMPERATURE_SCALE = 100.0
"""In K: the typical size of a temperature, for tolerances."""


class Jacket(Parameters):
    """A heating or cooling jacket at the temperature Tⱼ, round a vessel at T.

    heating = conductance·(Tⱼ − T)
    heat_capacity·dTⱼ/dt = coolant_flow·(temperature − Tⱼ) − heating
    """

    temperature: Temperature
    """The coolant's, as it is supplied. A temperature controller sets this."""
    conductance: Annotated[Quantity, Measure("W/K", least=0)]
    """The heat transfer coefficient times the area."""
    coolant_flow: Annotated[Quantity, Measure("W/K", least=0)] | None = None
    """The coolant's mass flow times its heat capacity. Without it, the jacket is at the supply's temperature."""
    heat_capacity: Annotated[Quantity, Measure("kJ/K", above=0)] | None = None
    """Of the jacket and the coolant in it, which are mixed. It goes with `coolant_flow`."""

    def check_parameters(self) -> Iterator[Problem]:
        if (self.coolant_flow is None) != (self.heat_capacity is None):
            absent = "coolant_flow" if self.coolant_flow is None else "heat_capacity"
            yield Problem(absent, "is missing; give coolant_flow and heat_capacity together")

    def add_balance(self, block: PyomoBlock, sheet: UnitBuilder, inside: Rule) -> Rule:
        """Inside `build`: add the jacket's balance round contents at the temperature `inside`, and return Tⱼ."""
        supply, flow, capacity = self.temperature, self.coolant_flow, self.heat_capacity
        if flow is None or capacity is None:
            return lambda t: supply[t]
        block.jacket_temperature = Var(sheet.time, initialize=AMBIENT)
        block.jacket_warming = DerivativeVar(block.jacket_temperature, wrt=sheet.time)

        @block.Constraint(sheet.time)
        def jacket_balance(_: PyomoBlock, t: float) -> Expr:
            supplied = flow[t] * (supply[t] - block.jacket_temperature[t])
            heating = self.conductance[t] * (block.jacket_temperature[t] - inside(t))
            return block.jacket_warming[t] == (supplied - heating) / capacity[t]

        now = sheet.now
        sheet.start(block.jacket_temperature[now], guess=supply[now], scale=TEMPERATURE_SCALE, positive=True)
        return lambda t: block.jacket_temperature[t]
