"""The energy balance of a well-mixed volume, which is a whole vessel or one zone of a tube.

    Σ(mass·heat_capacity)·dT/dt = Σ inflow·heat_capacity·(T_in − T) + heat released + heating

A component has one heat capacity, whatever its phase and temperature.
"""

from collections.abc import Iterable, Mapping

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT, mass_keys
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.units.balances.jacket import Jacket
from pharmaflow.units.balances.volumes import property_of

HEATING = {"heating": Reading("W", "The heat flow from the jacket; negative for cooling")}
TYPICAL_HEAT_CAPACITY = 2000.0
"""In J/kg/K, for the floor under the heat capacity of an empty volume."""

Feed = tuple[Expr, Expr]
"""A stream's flow of heat capacity, in W/K, and its temperature."""


def heat_capacity_of(sheet: UnitBuilder, amounts: Mapping[str, Expr], t: float) -> Expr:
    """Inside `build`: the heat capacity of some masses, or its flow with some mass flows."""
    return sum(amounts[key] * property_of(sheet, "heat_capacity", key, t) for key in mass_keys(amounts))


def arriving_feeds(sheet: UnitBuilder, t: float) -> list[Feed]:
    return [
        (heat_capacity_of(sheet, {key: part.flow[key, t] for key in part.keys}, t), part.temperature(t))
        for part in sheet.inlet().parts
    ]


def warming_rate(temperature: Expr, heat_capacity: Expr, feeds: Iterable[Feed], heat: Expr, mass_floor: Expr) -> Expr:
    """dT/dt. `heat` is all that is released inside or comes through the wall."""
    sensible_heat = sum(flow * (feed_temperature - temperature) for flow, feed_temperature in feeds)
    return (sensible_heat + heat) / maximum(heat_capacity, mass_floor * TYPICAL_HEAT_CAPACITY)


def mixed_temperature(sheet: UnitBuilder, jacket: Jacket | None) -> Expr:
    """Inside `build`: the steady temperature if no heat were released."""
    now = sheet.now
    sources = arriving_feeds(sheet, now) + ([(jacket.conductance[now], jacket.temperature[now])] if jacket else [])
    if not sources:
        return AMBIENT
    total = sum(weight for weight, _ in sources)
    return choose(total > 0, sum(weight * temperature for weight, temperature in sources) / total, AMBIENT)
