"""CSTRs in series, for equipment in which material changes on its way through.

For each key, with mᵢ the amount in zone i of n, and τ the mean residence time of all the zones together:

    dmᵢ/dt = (n/τ)·(mᵢ₋₁ − mᵢ) + generation(mᵢ)

The first zone takes the unit's inflow in place of (n/τ)·m₀, and the unit's outflow is (n/τ)·mₙ.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Annotated, cast

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import maximum, minimum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED, Transport
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity

ZoneCount = Annotated[Quantity, Measure("", least=1, most=500, constant=True, whole=True)]
Generation = Callable[[Mapping[str, Expr], float], Mapping[str, Expr]]
"""Gives the flows that are made in a zone, by key, from its masses and the time."""


def add_zones(
    block: PyomoBlock, sheet: UnitBuilder, inflow: KeyRule, dilution_rate: Rule, generation: Generation
) -> None:
    """Inside `build`: add `outflow` and `made` by key and time. `dilution_rate` is 1/τ.

    The unit's `structure` is the number of zones, and its `nominal_rtd` that many tanks.
    """
    count = cast(int, sheet.structure)
    keys, zones, time, now = sheet.outlet().keys, range(count), sheet.time, sheet.now
    block.mass = Var(keys, zones, time)
    block.accumulation = DerivativeVar(block.mass, wrt=time)
    block.rate = Expression(time, rule=lambda _, t: count * dilution_rate(t))

    @block.Expression(keys, zones, time)
    def zone_made(_: PyomoBlock, key: str, zone: int, t: float) -> Expr:
        return generation({k: block.mass[k, zone, t] for k in keys}, t).get(key, 0.0)

    @block.Constraint(keys, zones, time)
    def balance(_: PyomoBlock, key: str, zone: int, t: float) -> Expr:
        entering = block.rate[t] * block.mass[key, zone - 1, t] if zone else inflow(key, t)
        leaving = block.rate[t] * block.mass[key, zone, t]
        return block.accumulation[key, zone, t] == entering - leaving + block.zone_made[key, zone, t]

    block.outflow = Expression(keys, time, rule=lambda b, key, t: b.rate[t] * b.mass[key, zones[-1], t])
    block.made = Expression(keys, time, rule=lambda b, key, t: sum(b.zone_made[key, zone, t] for zone in zones))
    sheet.holds(lambda key, t: sum(block.mass[key, zone, t] for zone in zones) if key in keys else 0.0)
    sheet.takes_pulses(lambda key: [(block.mass[key, 0, now], 1.0)])
    # Lot tracing uses the nominal RTD, stretched to this mean residence time.
    sheet.declared.transport = Transport(keys, inflow, lambda t: 1 / maximum(dilution_rate(t), 1 / STOPPED))
    _add_initial_condition(block, sheet, inflow, zones)


def _add_initial_condition(block: PyomoBlock, sheet: UnitBuilder, inflow: KeyRule, zones: range) -> None:
    """Guess that each zone holds what it would if nothing were made."""
    keys, now = sheet.outlet().keys, sheet.now
    zone_time = 1 / maximum(block.rate[now], len(zones) / STOPPED)
    block.typical_mass = Expression(expr=0.1 * sheet.flow_scale * minimum(zone_time, 1000.0))
    block.unchanged = Expression(keys, rule=lambda _, key: inflow(key, now) * zone_time)
    for key, zone in product(keys, zones):
        scale = block.typical_mass * (AMBIENT if key == TEMPERATURE_FLOW else 1)
        sheet.start(block.mass[key, zone, now], guess=block.unchanged[key], empty=0.0, scale=scale)
