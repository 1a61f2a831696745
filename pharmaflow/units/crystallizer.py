"""The mixed-suspension, mixed-product-removal (MSMPR) crystalliser.

This file has the source terms and the energy balance. `Vessel` (balances/vessel.py) adds the flows in and out, and
crystallisation/kinetics.py has the laws of solubility, growth and nucleation.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum
from pharmaflow.flowsheet.model.builder import Assignments, Rule, UnitBuilder
from pharmaflow.flowsheet.streams import (
    AMBIENT,
    TEMPERATURE_FLOW,
    component_of,
    components_in,
    key_of,
    kind_of,
    mass_keys,
)
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Measure, Temperature
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.jacket import TEMPERATURE_SCALE, Jacket, heat_capacity_flows, mixed_temperature
from pharmaflow.units.balances.vessel import Vessel
from pharmaflow.units.balances.vessel_start import add_expressions, controllers_of, setpoints_of
from pharmaflow.units.balances.volumes import check_property, property_of, volume_of
from pharmaflow.units.crystallisation.initial import CrystallizerInitial
from pharmaflow.units.crystallisation.kinetics import Growth, Nucleation, SecondaryNucleation, Solubility, Speed, power
from pharmaflow.units.crystallisation.readings import ORDERS, READINGS, report_crystals, warn_of_no_crystals

SMALLEST_SIZE = 1e-8
"""In metres: crystals dissolve no faster than those of this size."""
TYPICAL_SUPERSATURATION = 0.1
"""The search for the steady state begins at this supersaturation."""


class Crystallizer(Vessel):
    """A mixed-suspension, mixed-product-removal (MSMPR) crystalliser of variable volume V, by the method of moments.

    μₖ is moment k of the crystals' length in the whole vessel, for k from 0 to 4. With D = (outflow + overflow)/V the
    dilution rate, the population balance and the solute's balances are:

        dμ₀/dt = inflow + B·V − (D + δ)·μ₀
        dμₖ/dt = inflow + k·G·μₖ₋₁ − (D + δ)·μₖ
        d(solid)/dt = inflow + R − D·solid
        d(dissolved)/dt = inflow − R − D·dissolved
        R = 3·density·shape_factor·G·μ₂ − δ·solid

    The growth rate G and the nucleation rate B are power laws of the supersaturation σ = concentration/solubility − 1.
    Below saturation both are zero, and crystals dissolve at the relative rate δ = 3·dissolution·|σ|·μ₂/μ₃. Growth does
    not depend on size, and crystals neither break nor agglomerate. Without a `temperature`, the energy balance is:

        Σ(mass·heat_capacity)·dT/dt = Σ inflow·heat_capacity·(T_in − T) + heat_of_crystallisation·R + heating

    Lakerveld 2013 models its crystallisers by such component and moment balances, but prints no equations or kinetics.
    At steady state with a clear feed, the mean size by mass is 4·G/D, which here is 4 × 0.5 µm/min × 120 min:

    >>> import pharmaflow as pf
    >>> msmpr = pf.Crystallizer(
    ...     solute="api", volume="2 L", outflow="1 L/h", temperature="20 °C", solubility={"value": "50 g/kg"},
    ...     growth={"rate": "0.5 um/min", "order": 0}, primary_nucleation={"rate": "1e6 1/m^3/s", "order": 0},
    ... )
    >>> feed = pf.Feeder(composition={"api": "20 %", "water": "rest"}, phase="liquid", rate="1 kg/h")
    >>> plant = pf.Flowsheet(components={name: {"density": "1000 kg/m^3"} for name in ("api", "water")})
    >>> plant = plant.add("feed", feed, to="msmpr").add("msmpr", msmpr)
    >>> print(plant.run("1 min", outputs={"msmpr.size_43": "um"}).table.iloc[-1, -1].round(1))
    240.0
    """

    type_name = "crystallizer"
    aliases = ("crystalliser",)
    readings: ClassVar[Mapping[str, Reading]] = {**Vessel.readings, **READINGS}

    solute: str
    """The component that crystallises. It must be fed with phase = "liquid", as must the solvents."""
    solubility: Solubility
    """How much of it the liquid can hold."""
    growth: Growth
    """How fast the crystals grow."""
    primary_nucleation: Nucleation | None = None
    """Births from the solution alone."""
    secondary_nucleation: SecondaryNucleation | None = None
    """Births from the crystals that are there."""
    dissolution: Speed | None = None
    """How fast crystals shrink in pure solvent. By default, `growth.rate`."""
    shape_factor: Annotated[Quantity, Measure("", above=0, constant=True)] = Quantity(math.pi / 6)
    """A crystal's volume over the cube of its length. The default is a sphere's."""
    seed_size: Annotated[Quantity, Measure("um", above=0)] | None = None
    """The length of solid solute that arrives with no sizes of its own, from a feeder or a pulse."""
    temperature: Temperature | None = None
    """Holds the contents at this temperature. Without it, an energy balance gives the temperature."""
    jacket: Jacket | None = None
    """With neither a jacket nor a temperature, the vessel is adiabatic."""
    heat_of_crystallisation: Annotated[Quantity, Measure("kJ/kg")] = Quantity(0.0, "kJ/kg")
    """The heat released by a unit mass of new crystal."""
    initial: CrystallizerInitial | None = None
    """What it holds at the start, if not the steady contents."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, now = sheet.inlet(), sheet.now
        keys = tuple(key for key in sheet.outlet().keys if key != TEMPERATURE_FLOW)
        self.add_holdup(block, sheet, keys)
        if self.temperature is None:
            block.temperature = Var(sheet.time, initialize=AMBIENT)
        else:
            block.temperature = Expression(sheet.time, rule=lambda _, t: self.temperature[t])
        self._add_kinetics(block, sheet, keys)
        self._add_population_balance(block, sheet)
        self._warn_of_unsized_solid(block, sheet)
        if self.temperature is None:
            self._add_energy_balance(block, sheet, keys)

        def generation(key: str, t: float) -> Expr:
            if component_of(key) != self.solute:
                return 0.0
            if key == self._key("solid"):
                return block.crystallising[t]
            if key == self._key("liquid"):
                return -block.crystallising[t]
            return block.moment_growth[int(kind_of(key).removeprefix("moment")), t]

        def content(key: str, t: float) -> Expr:
            return block.mass[t] * block.temperature[t] if key == TEMPERATURE_FLOW else block.content[key, t]

        def pulse_targets(key: str) -> Assignments:
            moments = self._seed_moments(sheet, now) if key == self._key("solid") else {}
            return [(block.content[target, now], amount) for target, amount in {key: 1.0, **moments}.items()]

        guess = self.steady_guess(block, sheet, keys)
        self.add_balances(block, sheet, guess, lambda key, t: inlet.get(key, t) + generation(key, t), content)
        sheet.takes_pulses(pulse_targets)
        sheet.declared.crystallising = self.solute, lambda t: block.crystallising[t]
        if self.primary_nucleation is None:
            warn_of_no_crystals(block, sheet, self.solute, self.mass_floor(sheet))
        report_crystals(block, sheet, self.solute, self.mass_floor(sheet))

    def _add_kinetics(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        """Add the supersaturation σ, the growth rate G and the nucleation rate B."""

        def add(name: str, rule: Rule) -> None:
            block.add_component(name, Expression(sheet.time, rule=lambda _, t: rule(t)))

        def concentration(t: float) -> Expr:
            return block.content[self._key("liquid"), t] / self._solvent_mass(sheet, self.contents(block, keys, t))

        def saturation(t: float) -> Expr:
            return self._saturation(sheet, self.contents(block, keys, t), block.temperature[t], t)

        def volume_fraction(chosen: tuple[str, ...], t: float) -> Expr:
            volume = maximum(block.volume[t], self.mass_floor(sheet) / sheet.derived["density"])
            return volume_of(sheet, self.contents(block, chosen, t), t) / volume

        def rate(law: Growth | Nucleation | None, t: float) -> Expr:
            if law is None:
                return 0.0
            return law.rate[t] * law.driving_force(
                block.supersaturation[t], block.temperature[t], self.solubility.at[t], t
            )

        def nucleation_rate(t: float) -> Expr:
            law, crystals = self.secondary_nucleation, volume_fraction((self._key("solid"),), t)
            secondary = 0.0 if law is None else rate(law, t) * power(crystals, law.solids_order[t], 1e-9)
            return rate(self.primary_nucleation, t) + secondary

        solids = tuple(key for key in keys if kind_of(key) == "solid")
        add("concentration", concentration)
        add("saturation", saturation)
        add("supersaturation", lambda t: block.concentration[t] / block.saturation[t] - 1)
        add("solids_fraction", lambda t: volume_fraction(solids, t))
        add("growth_rate", lambda t: rate(self.growth, t))
        add("nucleation_rate", nucleation_rate)

    def _add_population_balance(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        """Add what growth, nucleation, dissolution and seeding do to the solid's mass and to each moment."""
        inlet, solid = sheet.inlet(), self._key("solid")

        def moment(k: int, t: float) -> Expr:
            return block.content[self._key(k), t]

        @block.Expression(sheet.time)
        def dissolving(_: PyomoBlock, t: float) -> Expr:
            # Moments cannot say how many crystals vanish. If all fall in step, they stay those of a real population.
            shrinkage_rate = (self.growth.rate if self.dissolution is None else self.dissolution)[t]
            moment3_floor = self.mass_floor(sheet) / self._mass_factor(sheet, t)
            moment2 = maximum(moment(2, t), 0.0) + moment3_floor / sheet.derived["length"]
            size_32 = (maximum(moment(3, t), 0.0) + moment3_floor) / moment2
            return 3 * shrinkage_rate * maximum(0.0, -block.supersaturation[t]) / maximum(size_32, SMALLEST_SIZE)

        @block.Expression(sheet.time)
        def crystallising(_: PyomoBlock, t: float) -> Expr:
            growth = 3 * self._mass_factor(sheet, t) * block.growth_rate[t] * moment(2, t)
            return growth - block.dissolving[t] * block.content[solid, t]

        @block.Expression(sheet.time)
        def unsized(_: PyomoBlock, t: float) -> Expr:
            # Solid that arrives beyond what the arriving moments account for is seed.
            return inlet.get(solid, t) - self._mass_factor(sheet, t) * inlet.get(self._key(3), t)

        def seeding(k: int, t: float) -> Expr:
            if self.seed_size is None:
                return 0.0
            return maximum(0.0, block.unsized[t]) * self._seed_moments(sheet, t)[self._key(k)]

        @block.Expression(ORDERS, sheet.time)
        def moment_growth(_: PyomoBlock, k: int, t: float) -> Expr:
            growth = k * block.growth_rate[t] * moment(k - 1, t) if k else block.nucleation_rate[t] * block.volume[t]
            return growth + seeding(k, t) - block.dissolving[t] * moment(k, t)

    def _add_energy_balance(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        now = sheet.now
        heating = self.jacket.add_heat_transfer(block, sheet) if self.jacket else lambda t: 0.0
        block.warming = DerivativeVar(block.temperature, wrt=sheet.time)

        @block.Constraint(sheet.time)
        def energy_balance(_: PyomoBlock, t: float) -> Expr:
            heat_capacity = sum(
                block.content[k, t] * property_of(sheet, "heat_capacity", k, t) for k in mass_keys(keys)
            )
            floor = 1e3 * self.mass_floor(sheet) * property_of(sheet, "heat_capacity", self._key("liquid"), t)
            feeds = heat_capacity_flows(sheet, t)
            sensible_heat = sum(flow * (temperature - block.temperature[t]) for flow, temperature in feeds)
            latent_heat = self.heat_of_crystallisation[t] * block.crystallising[t]
            return block.warming[t] == (sensible_heat + latent_heat + heating(t)) / maximum(heat_capacity, floor)

        guess = sheet.derived["held_at"] if "held_at" in sheet.derived else mixed_temperature(sheet, self.jacket)
        sheet.start(block.temperature[now], guess=guess, scale=TEMPERATURE_SCALE, positive=True)
        if self.initial and self.initial.temperature is not None:
            sheet.initially(block.temperature[now], self.initial.temperature[now])
        sheet.report("heating", heating)

    def _key(self, kind: str | int) -> str:
        """The key of the solute's "solid" or "liquid" mass, or of its crystals' moment of this order."""
        return key_of(self.solute, kind if isinstance(kind, str) else f"moment{kind}")

    def _mass_factor(self, sheet: UnitBuilder, t: float) -> Expr:
        """A crystal's mass over the cube of its length."""
        return self.shape_factor[t] * property_of(sheet, "density", self._key("solid"), t)

    def _seed_moments(self, sheet: UnitBuilder, t: float) -> dict[str, Expr]:
        """The moments of a kilogram of seeds."""
        size = sheet.derived["length"] if self.seed_size is None else self.seed_size[t]
        return {self._key(k): size ** (k - 3) / self._mass_factor(sheet, t) for k in ORDERS}

    def _solvent_mass(self, sheet: UnitBuilder, amounts: Mapping[str, Expr]) -> Expr:
        solvents = [key for key in amounts if kind_of(key) == "liquid" and component_of(key) != self.solute]
        return maximum(sum(amounts[key] for key in solvents), self.mass_floor(sheet))

    def _saturation(self, sheet: UnitBuilder, amounts: Mapping[str, Expr], temperature: Expr, t: float) -> Expr:
        """The solubility in the solvents among `amounts`."""
        antisolvent = amounts.get(key_of(self.solubility.antisolvent or "", "liquid"), 0.0)
        antisolvent_fraction = clipped(antisolvent / self._solvent_mass(sheet, amounts), 0.0, 1.0)
        return self.solubility.saturation(temperature, antisolvent_fraction, t)

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        return (*arriving, self._key("liquid"), self._key("solid"), *map(self._key, ORDERS), TEMPERATURE_FLOW)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        heating = {"heating": Reading("W", "The heat flow from the jacket; negative for cooling")}
        return {**self.readings, **(heating if self.temperature is None else {})}

    # The initial condition

    def steady_guess(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> dict[str, Expr]:
        """The solute is near saturation, and the new solid has the exponential size distribution of an ideal MSMPR."""
        now, solid, liquid, length = sheet.now, self._key("solid"), self._key("liquid"), sheet.derived["length"]
        feed = super().steady_guess(block, sheet, keys)
        saturation = self._saturation(sheet, feed, block.temperature[now], now)
        dissolved = (1 + TYPICAL_SUPERSATURATION) * saturation * self._solvent_mass(sheet, feed)
        # Some crystals are always guessed, since secondary nucleation also has a steady state with none.
        new_solid = maximum(feed[liquid] - dissolved, 1e-3 * feed[liquid])
        guess = feed | add_expressions(
            sheet, "parted", {solid: feed[solid] + new_solid, liquid: feed[liquid] - new_solid}
        )
        new_moment3 = maximum(guess[solid] / self._mass_factor(sheet, now) - feed[self._key(3)], 0.0)
        new_moments = {self._key(k): new_moment3 * math.factorial(k) / 6 * length ** (k - 3) for k in ORDERS}
        return guess | {key: feed[key] + amount for key, amount in new_moments.items()}

    def scale_of(self, sheet: UnitBuilder, key: str) -> Expr:
        if component_of(key) != self.solute:
            return super().scale_of(sheet, key)
        mass = 0.1 * super().scale_of(sheet, self._key("solid"))
        return mass if mass_keys([key]) else mass * self._seed_moments(sheet, sheet.now)[key]

    def initial_content(self, sheet: UnitBuilder, steady: Mapping[str, Expr]) -> Mapping[str, Expr]:
        now, solid, mass_floor = sheet.now, self._key("solid"), self.mass_floor(sheet)
        content = dict(super().initial_content(sheet, steady))
        if self.initial:
            content = self.initial.split_phases(sheet, content | {solid: content[solid] + 1e-6 * mass_floor})
        # The moments follow the solid. Where the steady state has no crystals to give the sizes, seeds do.
        seeds = self._seed_moments(sheet, now)
        moments = {key: maximum(steady[key], 0.0) + mass_floor * amount for key, amount in seeds.items()}
        factor = content[solid] / (self._mass_factor(sheet, now) * moments[self._key(3)])
        return content | {key: factor * amount for key, amount in moments.items()}

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        """`length` is a typical crystal size, G·τ, and `held_at` is a temperature controller's setpoint."""
        derived = dict(super().derived(context))
        residence_time = min(self.typical_residence_time(derived, context), 86400.0)
        growth_rate = self.growth.rate * TYPICAL_SUPERSATURATION**self.growth.order
        derived["length"] = min(max(growth_rate * residence_time, 1e-6), 1e-3)
        if setpoints := setpoints_of(controllers_of(context, "temperature"), "K"):
            derived["held_at"] = float(setpoints[0])
        return derived

    # Checks

    def _warn_of_unsized_solid(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, solid = sheet.inlet(), self._key("solid")

        def matches(t: float) -> Expr:
            excess = abs(block.unsized[t]) if self.seed_size is None else -block.unsized[t]
            return excess <= 1e-3 * abs(inlet.get(solid, t)) + 1e-5 * sheet.flow_scale

        if solid in inlet.keys:
            sheet.warn_unless(
                matches, "the arriving solid does not match its moments; check seed_size and shape_factor"
            )

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.jacket and self.temperature is not None:
            yield Problem("jacket", "give a temperature to hold or a jacket, not both")
        if self.temperature is not None and self.initial and self.initial.temperature is not None:
            yield Problem("initial.temperature", "has no effect, since the contents are held at `temperature`")
        if self.solubility.antisolvent == self.solute:
            yield Problem("solubility.antisolvent", "is the solute itself")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        arriving = context.inlet_keys("inlet")
        present, liquids = components_in(arriving), components_in(k for k in arriving if kind_of(k) == "liquid")
        fed_as_solid = 'is fed as a solid; give its feeder, or its table in [components], phase = "liquid"'
        if self.solute not in present:
            yield Problem("solute", f"{quoted(self.solute)} does not reach this unit{suggest(self.solute, present)}")
            return
        yield from super().check_in_plant(context)
        if self.temperature is None:
            yield from check_property(context, "heat_capacity", context.keys)
        keys_without_sizes = context.pulsed_keys if self._key(3) in arriving else arriving
        if not set(liquids) - {self.solute}:
            yield Problem("", f"no solvent reaches it: everything else {fed_as_solid}")
        elif self._key("liquid") not in arriving and self.seed_size is None:
            yield Problem("solute", f"{quoted(self.solute)} {fed_as_solid}. If it is seed, give seed_size")
        elif self.seed_size is None and self._key("solid") in keys_without_sizes:
            yield Problem("seed_size", f"is missing; solid {quoted(self.solute)} arrives with no sizes of its own")
        if (antisolvent := self.solubility.antisolvent) and antisolvent not in liquids:
            cause = (
                fed_as_solid if antisolvent in present else f"does not reach this unit{suggest(antisolvent, liquids)}"
            )
            yield Problem("solubility.antisolvent", f"{quoted(antisolvent)} {cause}")
