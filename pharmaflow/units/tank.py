"""The stirred tank. `Vessel` (balances/vessel.py) has its flows, and balances/reaction_network.py its reactions."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import Assignments, UnitBuilder
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, components_in
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Reading, Review
from pharmaflow.quantities import show
from pharmaflow.units.balances.conversion import Conversions, listed, releases_heat
from pharmaflow.units.balances.reaction_network import (
    TYPICAL_MOLAR_MASS,
    Mixture,
    ReactionNetwork,
    extent_key,
    product_keys,
    steps_of,
)
from pharmaflow.units.balances.size_tags import report_sizes, size_readings
from pharmaflow.units.balances.vessel import Vessel
from pharmaflow.units.balances.vessel_start import VesselStart


class Tank(Vessel):
    """A CSTR of variable volume V, pumped or draining by gravity. It can run dry, refill and overflow.

    For each component, with m its mass inside, M its molar mass, and the outflow and overflow as volume flows:

        dm/dt = inflow − (outflow + overflow)·m/V + M·V·Σ ν·r
        V = Σ m/density

    The sum is over its `reactions`, each with its rate r and the component's coefficient ν. Without any, it is a buffer
    or dilution tank, such as D1 of Lakerveld 2013. With `initial`, it needs no outlet (a semi-batch reactor) and no
    feed (a batch reactor). With a `jacket`, or with heats of reaction and no `temperature`, it has an energy balance:

        Σ(m·heat_capacity)·dT/dt = Σ inflow·heat_capacity·(T_in − T) − V·Σ ΔH·r + heating

    A first-order batch reaction has converted 1 − exp(−k·t), which here is 1 − 1/e:

    >>> import pharmaflow as pf
    >>> tank = pf.Tank(volume="3 L", capacity="5 L", outflow="0.5 L/h")
    >>> isomer = {"density": "1000 kg/m^3", "molar_mass": "150 g/mol", "phase": "liquid"}
    >>> plant = pf.Flowsheet(
    ...     components={"a": isomer, "b": isomer}, reactions={"main": {"equation": "a -> b", "rate": "0.1 1/min"}}
    ... )
    >>> plant = plant.add("batch", pf.Tank(reactions=["main"], initial={"volume": "2 L", "fraction": {"a": 1}}))
    >>> print(plant.run("10 min", outputs={"batch.conversion": "%"}).table.iloc[-1, -1].round(1))
    63.2
    """

    type_name = "tank"

    reactions: tuple[str, ...] = ()
    """The names of the `[reactions]` that take place in it."""
    reactant: str | None = None
    """What `conversion`, `yield` and `selectivity` refer to. By default, the first reactant that is fed or charged."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, now, reactions = sheet.inlet(), sheet.now, listed(self.reactions, sheet.reactions)
        has_energy_balance = self.has_energy_balance(sheet.reactions)
        has_own_temperature = has_energy_balance or self.temperature is not None
        carried = [key for key in sheet.outlet().keys if not (has_own_temperature and key == TEMPERATURE_FLOW)]
        keys = (*carried, *map(extent_key, reactions))
        self.add_holdup(block, sheet, keys)
        temperature = self.add_temperature(block, sheet) if has_own_temperature else self.feed_temperature(sheet, keys)

        def mixture(_: int, t: float) -> Mixture:
            volume = maximum(block.volume[t], self.mass_floor(sheet) / sheet.derived["density"])
            return Mixture(self.contents(block, keys, t), volume, temperature(t))

        steps = [step for name, reaction in reactions.items() for step in steps_of(name, reaction)]
        network = ReactionNetwork(block, sheet, steps, range(1), mixture)
        if has_energy_balance:
            self.add_energy_balance(block, sheet, keys, released=lambda t: network.heat_released(0, t))

        def content(key: str, t: float) -> Expr:
            if key in keys:
                return block.content[key, t]
            return block.mass[t] * temperature(t) if key == TEMPERATURE_FLOW else 0.0

        def pulse_targets(key: str) -> Assignments:
            # A pulse arrives at the temperature of the contents.
            amounts = {key: 1.0, TEMPERATURE_FLOW: temperature(now)}
            return [(block.content[target, now], amount) for target, amount in amounts.items() if target in keys]

        self.add_balances(block, sheet, keys, lambda key, t: inlet.get(key, t) + network.generation(key, 0, t), content)
        sheet.takes_pulses(pulse_targets)
        report_sizes(sheet, keys, content)
        if reactions:
            sheet.makes(lambda key, t: network.generation(key, 0, t))
            supplied = components_in((*inlet.keys, *cast(VesselStart, sheet.structure).charge_keys))
            floor = self.mass_floor(sheet) / TYPICAL_MOLAR_MASS
            Conversions(reactions, supplied, self.reactant).report(
                sheet, content, lambda t: mixture(0, t).volume, floor, block.mass.__getitem__
            )
        if releases_heat(reactions):
            sheet.report("heat_release", lambda t: network.heat_released(0, t))

    def has_energy_balance(self, reactions: Mapping[str, Reaction]) -> bool:
        return self.temperature is None and bool(self.jacket or releases_heat(listed(self.reactions, reactions)))

    def made_keys(self, context: UnitContext) -> tuple[str, ...]:
        return product_keys(listed(self.reactions, context.scenario.plant.reactions).values())

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**super().results(context), **size_readings(context.keys), **self._conversions(context).readings()}

    def _conversions(self, context: UnitContext) -> Conversions:
        reactions = listed(self.reactions, context.scenario.plant.reactions)
        return Conversions(reactions, components_in(self.supplied_keys(context)), self.reactant)

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.reactant is not None and not self.reactions:
            yield Problem("reactant", "has no effect, since the tank has no reactions")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from super().check_in_plant(context)
        has_temperature = self.has_known_temperature(context)
        yield from self._conversions(context).check_in_plant(context, self.reactions, has_temperature)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review, name = super().review(trajectory, context), context.name
        if not self.reactions:
            return review
        conversions, conversion = self._conversions(context), trajectory[f"{name}.conversion"]
        known = np.flatnonzero(np.isfinite(conversion))
        if not len(known):
            return replace(review, findings=(f"{name} never holds any {conversions.key_reactant}.",))
        last = int(known[-1])
        converted = f"{show(conversion[last], '%')} of {conversions.key_reactant}"
        findings = [
            f"In the end, {name} has converted {converted}{conversions.describe_yields(trajectory, name, last)}."
        ]
        if self.has_energy_balance(context.scenario.plant.reactions):
            findings.append(f"Its temperature reaches {show(np.nanmax(trajectory[f'{name}.temperature']), '°C')}.")
        return replace(review, findings=(" ".join(findings),))
