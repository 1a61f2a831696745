"""What reactions do to the zones of a full tube besides their masses: they change the volume flow and the temperature.

With V a zone's volume, C its heat capacity, q the volume flow out of it and UA the jacket's conductance:

    qᵢ = qᵢ₋₁ + Σ generationᵢ/density
    Cᵢ·dTᵢ/dt = (qᵢ₋₁/V)·Cᵢ₋₁·(Tᵢ₋₁ − Tᵢ) + heat releasedᵢ + (UA/n)·(T_jacket − Tᵢ)
"""

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import Rule
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.units.balances.energy import arriving_feeds, heat_capacity_of, mixed_temperature, warming_rate
from pharmaflow.units.balances.jacket import TEMPERATURE_SCALE, Jacket
from pharmaflow.units.balances.reaction_network import ReactionNetwork
from pharmaflow.units.balances.volumes import volume_of
from pharmaflow.units.balances.zones import ZoneRule, Zones

EXPANSION_LAG = 1e-3
"""The added flow follows the reactions with this share of a zone's residence time. Summing it along the tube at each
instant would make every zone depend on all those before it, and the Jacobian dense."""
LONGEST_ZONE_TIME = 1000.0
"""In seconds. The lag is no longer in a tube that has stopped than in one with this residence time in each zone."""


def add_expansion(zones: Zones, network: ReactionNetwork, zone_volume: Rule) -> ZoneRule:
    """Inside `build`: add `expansion`, the flow that the reactions have added over V, and return q/V for each zone."""
    block, sheet, now = zones.block, zones.sheet, zones.sheet.now
    block.expansion = Var(zones.indices, sheet.time, initialize=0.0)
    block.expansion_change = DerivativeVar(block.expansion, wrt=sheet.time)

    def typical_rate(t: float) -> Expr:
        return maximum(block.rate[t], 1 / LONGEST_ZONE_TIME)

    @block.Constraint(zones.indices, sheet.time)
    def volume_balance(_: PyomoBlock, zone: int, t: float) -> Expr:
        made = volume_of(sheet, {key: network.generation(key, zone, t) for key in mass_keys(zones.keys)}, t)
        due = (block.expansion[zone - 1, t] if zone else 0.0) + made / zone_volume(t)
        return block.expansion_change[zone, t] == (due - block.expansion[zone, t]) * typical_rate(t) / EXPANSION_LAG

    for zone in zones.indices:
        sheet.start(block.expansion[zone, now], guess=0.0, scale=typical_rate(now))
    block.outflow_rate = Expression(
        zones.indices, sheet.time, rule=lambda _, zone, t: maximum(block.rate[t] + block.expansion[zone, t], 0.0)
    )
    return lambda zone, t: block.outflow_rate[zone, t]


def add_energy_balances(zones: Zones, network: ReactionNetwork, outflow_rate: ZoneRule, jacket: Jacket | None) -> None:
    """Inside `build`: add a balance for each zone's `block.temperature`, and the tags `heating` and `hot_spot`."""
    block, sheet, count = zones.block, zones.sheet, len(zones.indices)
    block.warming = DerivativeVar(block.temperature, wrt=sheet.time)
    block.heat_capacity = Expression(
        zones.indices, sheet.time, rule=lambda _, zone, t: heat_capacity_of(sheet, zones.contents(zone, t), t)
    )

    def mean_temperature(t: float) -> Expr:
        return sum(block.temperature[zone, t] for zone in zones.indices) / count

    wall = jacket and jacket.add_balance(block, sheet, mean_temperature)

    def heating(temperature: Expr, t: float) -> Expr:
        return jacket.conductance[t] * (wall(t) - temperature) if jacket and wall else 0.0

    @block.Constraint(zones.indices, sheet.time)
    def energy_balance(_: PyomoBlock, zone: int, t: float) -> Expr:
        temperature = block.temperature[zone, t]
        if zone:
            feeds = [(outflow_rate(zone - 1, t) * block.heat_capacity[zone - 1, t], block.temperature[zone - 1, t])]
        else:
            feeds = arriving_feeds(sheet, t)
        heat = network.heat_released(zone, t) + heating(temperature, t) / count
        floor = 1e-5 * block.typical_mass
        return block.warming[zone, t] == warming_rate(temperature, block.heat_capacity[zone, t], feeds, heat, floor)

    block.unheated = Expression(expr=mixed_temperature(sheet, jacket))
    for zone in zones.indices:
        sheet.start(block.temperature[zone, sheet.now], guess=block.unheated, scale=TEMPERATURE_SCALE, positive=True)

    sheet.report("heating", lambda t: heating(mean_temperature(t), t))
    sheet.report("hot_spot", lambda t: _highest([block.temperature[zone, t] for zone in zones.indices]))


def _highest(values: list[Expr]) -> Expr:
    """By halves, since each `maximum` holds both of its arguments twice."""
    half = len(values) // 2
    return maximum(_highest(values[:half]), _highest(values[half:])) if half else values[0]
