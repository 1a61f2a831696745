"""The mixed-suspension, mixed-product-removal crystalliser."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum
from pharmaflow.flowsheet.model.builder import Assignments, KeyRule, UnitBuilder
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
from pharmaflow.units.balances.jacket import TEMPERATURE_SCALE, Jacket, feeds, mixed_temperature
from pharmaflow.units.balances.vessel import Vessel
from pharmaflow.units.balances.vessel_start import keepers, shared
from pharmaflow.units.balances.volumes import lacking, volume_of, weighed
from pharmaflow.units.crystallisation.initial import Slurry
from pharmaflow.units.crystallisation.kinetics import Growth, Nucleation, SecondaryNucleation, Solubility, Speed, power
from pharmaflow.units.crystallisation.readings import ORDERS, READINGS, report_crystals, warn_of_no_crystals

SMALLEST = 1e-8
"""In metres: crystals dissolve no faster than those of this size."""
USUAL_SUPERSATURATION = 0.1
"""Where the search for the steady state begins."""


class Crystallizer(Vessel):
    """A stirred crystalliser of variable volume, with moments 0 to 4 of the crystals' length.

    In the whole vessel, births add B·volume to μ₀, and growth adds k·G·μₖ₋₁ to μₖ and 3·density·shape_factor·G·μ₂ to
    the solid. Below saturation, the solid and every moment fall at the relative rate 3·dissolution·|σ|·μ₂/μ₃.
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
    initial: Slurry | None = None
    """What it holds at the start, if not the steady contents."""

    def _key(self, kind: str | int) -> str:
        return key_of(self.solute, kind if isinstance(kind, str) else f"moment{kind}")

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        inlet, now = sheet.inlet(), sheet.now
        keys = tuple(key for key in sheet.outlet().keys if key != TEMPERATURE_FLOW)
        self.hold(block, sheet, keys)
        if self.temperature is None:
            block.temperature = Var(sheet.time, initialize=AMBIENT)
        else:
            block.temperature = Expression(sheet.time, rule=lambda _, t: self.temperature[t])
        self._kinetics(block, sheet, keys)
        made = self._population(block, sheet)
        if self.temperature is None:
            self._energy(block, sheet, keys)

        def content(key: str, t: float) -> Any:
            return block.mass[t] * block.temperature[t] if key == TEMPERATURE_FLOW else block.content[key, t]

        def landing(key: str) -> Assignments:
            sizes = self._seeds(sheet, now) if key == self._key("solid") else {}
            return [(block.content[one, now], amount) for one, amount in {key: 1.0, **sizes}.items()]

        guess = self._guess(block, sheet, self.flushed(block, sheet, keys))
        self.balance(block, sheet, guess, lambda key, t: inlet.get(key, t) + made(key, t), content)
        sheet.takes_pulses(landing)
        sheet.declared.crystallising = self.solute, lambda t: block.crystallising[t]
        if self.primary_nucleation is None:
            warn_of_no_crystals(block, sheet, self.solute, self.speck(sheet))
        report_crystals(block, sheet, self.solute, self.speck(sheet))

    def _cube_mass(self, sheet: UnitBuilder, t: float) -> Any:
        """A crystal's mass over the cube of its length."""
        return self.shape_factor[t] * weighed(sheet, "density", self._key("solid"), t)

    def _seeds(self, sheet: UnitBuilder, t: float) -> dict[str, Any]:
        """The moments of a kilogram of seeds."""
        size = sheet.derived["length"] if self.seed_size is None else self.seed_size[t]
        return {self._key(k): size ** (k - 3) / self._cube_mass(sheet, t) for k in ORDERS}

    def _solubility(
        self, sheet: UnitBuilder, amounts: Mapping[str, Any], temperature: Any, t: float
    ) -> tuple[Any, Any]:
        """The mass of solvents among some amounts, and the solubility in it."""
        liquids = [key for key in amounts if kind_of(key) == "liquid" and component_of(key) != self.solute]
        solvent = maximum(sum(amounts[key] for key in liquids), self.speck(sheet))
        antisolvent = amounts.get(key_of(self.solubility.antisolvent or "", "liquid"), 0.0)
        return solvent, self.solubility.of(temperature, clipped(antisolvent / solvent, 0.0, 1.0), t)

    def _kinetics(self, block: Any, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        def add(name: str, rule: Any) -> None:
            block.add_component(name, Expression(sheet.time, rule=lambda _, t: rule(t)))

        def liquor(t: float) -> tuple[Any, Any]:
            return self._solubility(sheet, self.contents(block, keys, t), block.temperature[t], t)

        def rate(law: Any, t: float) -> Any:
            cooling = 1 / block.temperature[t] - 1 / self.solubility.at[t]
            return 0.0 if law is None else law.rate[t] * law.drive(block.supersaturation[t], cooling, t)

        def births(t: float) -> Any:
            law, crystals = self.secondary_nucleation, share([self._key("solid")], t)
            secondary = 0.0 if law is None else rate(law, t) * power(crystals, law.solids_order[t], 1e-9)
            return rate(self.primary_nucleation, t) + secondary

        def share(chosen: list[str], t: float) -> Any:
            room = maximum(block.volume[t], self.speck(sheet) / sheet.derived["density"])
            return volume_of(sheet, self.contents(block, tuple(chosen), t), t) / room

        add("concentration", lambda t: block.content[self._key("liquid"), t] / liquor(t)[0])
        add("saturation", lambda t: liquor(t)[1])
        add("supersaturation", lambda t: block.concentration[t] / block.saturation[t] - 1)
        add("solids_fraction", lambda t: share([key for key in keys if kind_of(key) == "solid"], t))
        add("growth_rate", lambda t: rate(self.growth, t))
        add("nucleation_rate", births)

    def _population(self, block: Any, sheet: UnitBuilder) -> KeyRule:
        """What growth, birth, dissolution and seeding add under each key."""
        inlet, solid = sheet.inlet(), self._key("solid")

        def moment(k: int, t: float) -> Any:
            return block.content[self._key(k), t]

        @block.Expression(sheet.time)
        def dissolving(_: Any, t: float) -> Any:
            # Moments cannot say how many crystals vanish. If all fall in step, they stay those of a real population.
            speed = (self.growth.rate if self.dissolution is None else self.dissolution)[t]
            speck = self.speck(sheet) / self._cube_mass(sheet, t)
            surface = maximum(moment(2, t), 0.0) + speck / sheet.derived["length"]
            size = (maximum(moment(3, t), 0.0) + speck) / surface
            return 3 * speed * maximum(0.0, -block.supersaturation[t]) / maximum(size, SMALLEST)

        @block.Expression(sheet.time)
        def crystallising(_: Any, t: float) -> Any:
            grown = 3 * self._cube_mass(sheet, t) * block.growth_rate[t] * moment(2, t)
            return grown - block.dissolving[t] * block.content[solid, t]

        @block.Expression(sheet.time)
        def unsized(_: Any, t: float) -> Any:
            return inlet.get(solid, t) - self._cube_mass(sheet, t) * inlet.get(self._key(3), t)

        @block.Expression(ORDERS, sheet.time)
        def moment_growth(_: Any, k: int, t: float) -> Any:
            grown = k * block.growth_rate[t] * moment(k - 1, t) if k else block.nucleation_rate[t] * block.volume[t]
            seeded = (
                0.0 if self.seed_size is None else maximum(0.0, block.unsized[t]) * self._seeds(sheet, t)[self._key(k)]
            )
            return grown + seeded - block.dissolving[t] * moment(k, t)

        def made(key: str, t: float) -> Any:
            if component_of(key) != self.solute:
                return 0.0
            if mass_keys([key]):
                return block.crystallising[t] if key == solid else -block.crystallising[t]
            return block.moment_growth[int(key[-1]), t]

        if solid in inlet.keys:

            def matches(t: float) -> Any:
                excess = abs(block.unsized[t]) if self.seed_size is None else -block.unsized[t]
                return excess <= 1e-3 * abs(inlet.get(solid, t)) + 1e-5 * sheet.flow_scale

            sheet.warn_unless(
                matches, "the arriving solid does not match its moments; check seed_size and shape_factor"
            )
        return made

    def _energy(self, block: Any, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        now, heating = sheet.now, self.jacket.heating(block, sheet) if self.jacket else lambda t: 0.0
        block.warming = DerivativeVar(block.temperature, wrt=sheet.time)

        @block.Constraint(sheet.time)
        def energy_balance(_: Any, t: float) -> Any:
            capacity = sum(block.content[k, t] * weighed(sheet, "heat_capacity", k, t) for k in mass_keys(keys))
            least = 1e3 * self.speck(sheet) * weighed(sheet, "heat_capacity", self._key("liquid"), t)
            fed = sum(flow * (temperature - block.temperature[t]) for flow, temperature in feeds(sheet, t))
            released = self.heat_of_crystallisation[t] * block.crystallising[t]
            return block.warming[t] == (fed + released + heating(t)) / maximum(capacity, least)

        guess = sheet.derived["held_at"] if "held_at" in sheet.derived else mixed_temperature(sheet, self.jacket)
        sheet.start(block.temperature[now], guess=guess, scale=TEMPERATURE_SCALE, positive=True)
        if self.initial and self.initial.temperature is not None:
            sheet.initially(block.temperature[now], self.initial.temperature[now])
        sheet.report("heating", heating)

    def _guess(self, block: Any, sheet: UnitBuilder, flushed: dict[str, Any]) -> dict[str, Any]:
        """The solute near saturation, and the new solid with the sizes of a steady crystalliser."""
        now, solid, liquid, length = sheet.now, self._key("solid"), self._key("liquid"), sheet.derived["length"]
        solvent, solubility = self._solubility(sheet, flushed, block.temperature[now], now)
        # Some crystals are always guessed, since secondary nucleation also has a steady state with none.
        new = maximum(flushed[liquid] - (1 + USUAL_SUPERSATURATION) * solubility * solvent, 1e-3 * flushed[liquid])
        guess = flushed | shared(sheet, "parted", {solid: flushed[solid] + new, liquid: flushed[liquid] - new})
        unsized = maximum(guess[solid] / self._cube_mass(sheet, now) - flushed[self._key(3)], 0.0)
        sizes = {self._key(k): unsized * math.factorial(k) / 6 * length ** (k - 3) for k in ORDERS}
        return guess | {key: flushed[key] + amount for key, amount in sizes.items()}

    def scale_of(self, sheet: UnitBuilder, key: str) -> Any:
        if component_of(key) != self.solute:
            return super().scale_of(sheet, key)
        mass = 0.1 * super().scale_of(sheet, self._key("solid"))
        return mass if mass_keys([key]) else mass * self._seeds(sheet, sheet.now)[key]

    def overridden(self, block: Any, sheet: UnitBuilder, steady: Mapping[str, Any]) -> Mapping[str, Any]:
        now, solid, speck = sheet.now, self._key("solid"), self.speck(sheet)
        content = dict(super().overridden(block, sheet, steady))
        if self.initial:
            content = self.initial.parted(sheet, content | {solid: content[solid] + 1e-6 * speck})
        # The moments follow the solid. Where the steady state has no crystals to give the sizes, seeds do.
        seeds = self._seeds(sheet, now)
        sizes = {key: maximum(steady[key], 0.0) + speck * amount for key, amount in seeds.items()}
        factor = content[solid] / (self._cube_mass(sheet, now) * sizes[self._key(3)])
        return content | {key: factor * amount for key, amount in sizes.items()}

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        return (*arriving, self._key("liquid"), self._key("solid"), *map(self._key, ORDERS), TEMPERATURE_FLOW)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        heating = {"heating": Reading("W", "The heat flow from the jacket; negative for cooling")}
        return {**self.readings, **(heating if self.temperature is None else {})}

    def _held_at(self, context: UnitContext) -> float | None:
        """The setpoint of a controller of the temperature."""
        setpoints = [getattr(keeper, "setpoint", None) for keeper in keepers(context, "temperature")]
        return next((one for one in setpoints if isinstance(one, Quantity) and one.dimension.si == "K"), None)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        own = super().derived(context)
        stay = min((own["start_volume"] or own["size"]) * own["density"] / context.flow_scale, 86400.0)
        length = min(max(self.growth.rate * USUAL_SUPERSATURATION**self.growth.order * stay, 1e-6), 1e-3)
        return {**own, "length": length} | (
            {} if (held := self._held_at(context)) is None else {"held_at": float(held)}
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
        fed = 'is fed as a solid; give its feeder, or its table in [components], phase = "liquid"'
        if self.solute not in present:
            yield Problem("solute", f"{quoted(self.solute)} does not reach this unit{suggest(self.solute, present)}")
            return
        yield from super().check_in_plant(context)
        if self.temperature is None:
            yield from lacking(context, "heat_capacity", context.keys)
        if not set(liquids) - {self.solute}:
            yield Problem("", f"no solvent reaches it: everything else {fed}")
        elif self._key("liquid") not in arriving and self.seed_size is None:
            yield Problem("solute", f"{quoted(self.solute)} {fed}. If it is seed, give seed_size")
        elif self.seed_size is None and self._key("solid") in (
            arriving if self._key(3) not in arriving else context.pulsed_keys
        ):
            yield Problem("seed_size", f"is missing; solid {quoted(self.solute)} arrives with no sizes of its own")
        if (anti := self.solubility.antisolvent) and anti not in liquids:
            cause = fed if anti in present else f"does not reach this unit{suggest(anti, liquids)}"
            yield Problem("solubility.antisolvent", f"{quoted(anti)} {cause}")
