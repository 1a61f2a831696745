"""Stirred zones in series, for equipment in which material changes on its way through."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Annotated, Any, cast

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.functions import maximum, minimum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED, Transport
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity

Count = Annotated[Quantity, Measure("", least=1, most=500, constant=True, whole=True)]
Change = Callable[[Mapping[str, Any], float], Mapping[str, Any]]
"""From a zone's masses at a time, the flows that are made there, by key."""


def add_zones(block: Any, sheet: UnitBuilder, inflow: KeyRule, turnover: Rule, change: Change) -> None:
    """Inside `build`: add `outflow` and `made` by key and time. `turnover` is 1/(the whole mean residence time).

    The unit's `structure` is the number of zones, and its `nominal_rtd` that many tanks.
    """
    count = cast(int, sheet.structure)
    keys, zones, time, now = sheet.outlet().keys, range(count), sheet.time, sheet.now
    block.mass = Var(keys, zones, time)
    block.accumulation = DerivativeVar(block.mass, wrt=time)
    block.rate = Expression(time, rule=lambda _, t: count * turnover(t))

    @block.Expression(keys, zones, time)
    def zone_made(_: Any, key: str, zone: int, t: float) -> Any:
        return change({k: block.mass[k, zone, t] for k in keys}, t).get(key, 0.0)

    @block.Constraint(keys, zones, time)
    def balance(_: Any, key: str, zone: int, t: float) -> Any:
        entering = block.rate[t] * block.mass[key, zone - 1, t] if zone else inflow(key, t)
        leaving = block.rate[t] * block.mass[key, zone, t]
        return block.accumulation[key, zone, t] == entering - leaving + block.zone_made[key, zone, t]

    block.outflow = Expression(keys, time, rule=lambda b, key, t: b.rate[t] * b.mass[key, zones[-1], t])
    block.made = Expression(keys, time, rule=lambda b, key, t: sum(b.zone_made[key, zone, t] for zone in zones))
    sheet.holds(lambda key, t: sum(block.mass[key, zone, t] for zone in zones) if key in keys else 0.0)
    sheet.takes_pulses(lambda key: [(block.mass[key, 0, now], 1.0)])
    # Lots are traced by the passage, in this clock.
    sheet.declared.transport = Transport(keys, inflow, lambda t: 1 / maximum(turnover(t), 1 / STOPPED))
    stay = 1 / maximum(block.rate[now], count / STOPPED)
    block.typical_mass = Expression(expr=0.1 * sheet.flow_scale * minimum(stay, 1000.0))
    block.unchanged = Expression(keys, rule=lambda _, key: inflow(key, now) * stay)
    for key, zone in product(keys, zones):
        size = block.typical_mass * (AMBIENT if key == TEMPERATURE_FLOW else 1)
        sheet.start(block.mass[key, zone, now], guess=block.unchanged[key], empty=0.0, scale=size)
