"""CSTRs in series, for equipment in which material changes on its way through.

For each key, with mᵢ the amount in zone i of n, and τ the mean residence time of all the zones together:

    dmᵢ/dt = (n/τ)·(mᵢ₋₁ − mᵢ) + generation(mᵢ)

The first zone takes the unit's inflow in place of (n/τ)·m₀, and the unit's outflow is (n/τ)·mₙ.
"""

from collections.abc import Callable
from itertools import product
from typing import Annotated

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import maximum, minimum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.sizes import size_keys, typical_amount
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, mass_keys
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity

ZoneCount = Annotated[Quantity, Measure("", least=1, most=500, constant=True, whole=True)]
ZoneRule = Callable[[int, float], Expr]
Generation = Callable[[str, int, float], Expr]
"""Gives the flow that is made of a key, in a zone, at a time."""


class Zones:
    """Inside `build`: the states `block.mass`, by key, zone and time. `dilution_rate` is 1/τ.

    The unit adds its kinetics and then calls `add_balances`. Its `nominal_rtd` is as many tanks as it has zones.
    """

    def __init__(
        self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...], count: int, dilution_rate: Rule
    ) -> None:
        self.block, self.sheet, self.keys, self.dilution_rate = block, sheet, keys, dilution_rate
        self.indices = range(count)
        block.mass = Var(keys, self.indices, sheet.time)
        block.accumulation = DerivativeVar(block.mass, wrt=sheet.time)
        block.rate = Expression(sheet.time, rule=lambda _, t: count * dilution_rate(t))
        self.zone_time = 1 / maximum(block.rate[sheet.now], count / STOPPED)
        block.typical_mass = Expression(expr=0.1 * sheet.flow_scale * minimum(self.zone_time, 1000.0))

    def contents(self, zone: int, t: float) -> dict[str, Expr]:
        return {key: self.block.mass[key, zone, t] for key in self.keys}

    def total_mass(self, zone: int, t: float) -> Expr:
        return sum(self.block.mass[key, zone, t] for key in mass_keys(self.keys))

    def add_balances(
        self, inflow: KeyRule, generation: Generation, outflow_rate: ZoneRule | None = None, *, positive: bool = False
    ) -> None:
        """Add `outflow` and `made` by key and time.

        `outflow_rate` replaces n/τ for each zone. `positive` keeps the search for the steady state above zero.
        """
        block, sheet, keys, zones, time = self.block, self.sheet, self.keys, self.indices, self.sheet.time

        def leaving(key: str, zone: int, t: float) -> Expr:
            return (outflow_rate(zone, t) if outflow_rate else block.rate[t]) * block.mass[key, zone, t]

        block.zone_made = Expression(keys, zones, time, rule=lambda _, key, zone, t: generation(key, zone, t))

        @block.Constraint(keys, zones, time)
        def balance(_: PyomoBlock, key: str, zone: int, t: float) -> Expr:
            entering = leaving(key, zone - 1, t) if zone else inflow(key, t)
            return block.accumulation[key, zone, t] == entering - leaving(key, zone, t) + block.zone_made[key, zone, t]

        block.outflow = Expression(keys, time, rule=lambda _, key, t: leaving(key, zones[-1], t))
        block.made = Expression(keys, time, rule=lambda b, key, t: sum(b.zone_made[key, zone, t] for zone in zones))
        sheet.holds(lambda key, t: sum(block.mass[key, zone, t] for zone in zones) if key in keys else 0.0)
        sheet.takes_pulses(self.pulse_targets)
        self._add_initial_condition(inflow, positive)

    def temperature(self, zone: int, t: float) -> Expr:
        """That of the feeds, mixed by mass."""
        if TEMPERATURE_FLOW not in self.keys:
            return AMBIENT
        floor = 1e-6 * self.sheet.flow_scale
        return (self.block.mass[TEMPERATURE_FLOW, zone, t] + floor * AMBIENT) / (self.total_mass(zone, t) + floor)

    def pulse_targets(self, key: str) -> list[tuple[Expr, Expr]]:
        """A pulse drops into the first zone, at that zone's temperature."""
        amounts = {key: 1.0, TEMPERATURE_FLOW: self.temperature(0, self.sheet.now)}
        return [(self.block.mass[k, 0, self.sheet.now], amount) for k, amount in amounts.items() if k in self.keys]

    def _add_initial_condition(self, inflow: KeyRule, positive: bool) -> None:
        """Guess that each zone holds what it would if nothing were made."""
        block, now = self.block, self.sheet.now
        block.unchanged = Expression(self.keys, rule=lambda _, key: inflow(key, now) * self.zone_time)
        per_kilogram = {TEMPERATURE_FLOW: AMBIENT, **{key: typical_amount(key) for key in size_keys(self.keys)}}
        for key, zone in product(self.keys, self.indices):
            self.sheet.start(
                block.mass[key, zone, now],
                guess=block.unchanged[key],
                empty=0.0,
                scale=block.typical_mass * per_kilogram.get(key, 1.0),
                positive=positive and bool(mass_keys([key])),
            )
