"""A vessel's jacket, and the heat that the feeds bring."""

from collections.abc import Iterator
from typing import Annotated

from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import choose
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT, mass_keys
from pharmaflow.parameters import Measure, Parameters, Temperature
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.volumes import property_of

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

    def add_heat_transfer(self, block: PyomoBlock, sheet: UnitBuilder) -> Rule:
        """Inside `build`: add the jacket's balance, and return the heat flow into a vessel at `block.temperature`."""
        supply, flow, capacity = self.temperature, self.coolant_flow, self.heat_capacity
        if flow is None or capacity is None:
            return lambda t: self.conductance[t] * (supply[t] - block.temperature[t])
        block.jacket_temperature = Var(sheet.time, initialize=AMBIENT)
        block.jacket_warming = DerivativeVar(block.jacket_temperature, wrt=sheet.time)

        def heating(t: float) -> Expr:
            return self.conductance[t] * (block.jacket_temperature[t] - block.temperature[t])

        @block.Constraint(sheet.time)
        def jacket_balance(_: PyomoBlock, t: float) -> Expr:
            supplied = flow[t] * (supply[t] - block.jacket_temperature[t])
            return block.jacket_warming[t] == (supplied - heating(t)) / capacity[t]

        now = sheet.now
        sheet.start(block.jacket_temperature[now], guess=supply[now], scale=TEMPERATURE_SCALE, positive=True)
        return heating


def heat_capacity_flows(sheet: UnitBuilder, t: float) -> list[tuple[Expr, Expr]]:
    """Each arriving stream's flow of heat capacity, in W/K, and its temperature."""
    return [
        (
            sum(part.flow[k, t] * property_of(sheet, "heat_capacity", k, t) for k in mass_keys(part.keys)),
            part.temperature(t),
        )
        for part in sheet.inlet().parts
    ]


def mixed_temperature(sheet: UnitBuilder, jacket: Jacket | None) -> Expr:
    """Inside `build`: the steady temperature if no heat were released."""
    now = sheet.now
    sources = heat_capacity_flows(sheet, now) + ([(jacket.conductance[now], jacket.temperature[now])] if jacket else [])
    total = sum(weight for weight, _ in sources)
    return choose(total > 0, sum(weight * temperature for weight, temperature in sources) / total, AMBIENT)
