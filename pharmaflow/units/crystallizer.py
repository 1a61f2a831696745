"""The mixed-suspension, mixed-product-removal (MSMPR) crystalliser.

This file joins the solute's balances to the population balance, which is in crystallisation/moments.py or
crystallisation/size_classes.py. `Vessel` (balances/vessel.py) adds the flows in and out and the energy balance.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, cast

from pyomo.core import Expression

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum
from pharmaflow.flowsheet.model.builder import Assignments, KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.sizes import ORDERS, grids_in, moment_key
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, component_of, components_in, key_of, kind_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Reading, Review
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, show
from pharmaflow.units.balances.rate_laws import power
from pharmaflow.units.balances.size_tags import size_readings
from pharmaflow.units.balances.vessel import Vessel
from pharmaflow.units.balances.vessel_start import add_expressions
from pharmaflow.units.balances.volumes import property_of, volume_of
from pharmaflow.units.crystallisation.checks import check_given_sizes, check_phases
from pharmaflow.units.crystallisation.distributions import SizeDistribution
from pharmaflow.units.crystallisation.findings import describe_crystals, warn_of_coarse_classes
from pharmaflow.units.crystallisation.initial import CrystallizerInitial
from pharmaflow.units.crystallisation.kinetics import Growth, Nucleation, SecondaryNucleation, Speed
from pharmaflow.units.crystallisation.moments import Moments
from pharmaflow.units.crystallisation.population import Population
from pharmaflow.units.crystallisation.readings import (
    READINGS,
    report_crystals,
    warn_of_no_crystals,
    warn_of_unfit_classes,
)
from pharmaflow.units.crystallisation.size_classes import Classes, SizeClasses
from pharmaflow.units.crystallisation.solubility import Solubility

TYPICAL_SUPERSATURATION = 0.1
"""The search for the steady state begins at this supersaturation."""


class Crystallizer(Vessel):
    """A mixed-suspension, mixed-product-removal (MSMPR) crystalliser of variable volume V, or a batch crystalliser.

    With n(L) the number density of crystals of length L in the whole vessel, and D = (outflow + overflow)/V the
    dilution rate, the population balance and the solute's balances are:

        ∂n/∂t + ∂(G·n)/∂L = inflow − D·n,   with G·n = B·V at L = 0
        d(solid)/dt = inflow + R − D·solid
        d(dissolved)/dt = inflow − R − D·dissolved
        R = 3·density·shape_factor·∫ G·n·L² dL

    It is solved for the moments μ₀ to μ₄ of n, or with `size_classes` for the whole distribution. The growth rate G and
    the nucleation rate B are power laws of the supersaturation σ = concentration/solubility − 1. Below saturation B is
    zero and G = −dissolution·|σ|. Crystals neither break nor agglomerate. Without a `temperature`:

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
    """The component that crystallises. It must be fed or charged with phase = "liquid", as must the solvents."""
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
    seeds: SizeDistribution | None = None
    """In place of `seed_size`, the whole distribution of that solid's sizes."""
    size_classes: SizeClasses | None = None
    """Solves for the whole distribution, which gives `d10`, `d50` and `d90`. Crystallisers downstream then do too."""
    heat_of_crystallisation: Annotated[Quantity, Measure("kJ/kg")] = Quantity(0.0, "kJ/kg")
    """The heat released by a unit mass of new crystal."""
    initial: CrystallizerInitial | None = None
    """What it holds at the start, if not the steady contents. With it, the vessel needs no feed."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, now, solid, liquid = sheet.inlet(), sheet.now, self._key("solid"), self._key("liquid")
        population = self._population(sheet)
        moment_keys = [moment_key(self.solute, order) for order in ORDERS]
        others = [key for key in sheet.outlet().keys if key not in (TEMPERATURE_FLOW, *moment_keys, *population.keys)]
        # With the classes first, the Jacobian's few dense rows and columns come last, and its factors stay sparse.
        keys = (*population.keys, *others) if isinstance(population, Classes) else (*others, *population.keys)
        self.add_holdup(block, sheet, keys)
        temperature = self.add_temperature(block, sheet)
        self._add_kinetics(block, sheet, keys)
        dissolution = self.growth.rate if self.dissolution is None else self.dissolution
        population.add_balance(self.growth, lambda t: dissolution[t] * maximum(0.0, -block.supersaturation[t]))
        if self.temperature is None:
            self.add_energy_balance(
                block, sheet, keys, lambda t: self.heat_of_crystallisation[t] * block.crystallising[t]
            )
        seeding = self._add_seeding(block, sheet, population)

        def source(key: str, t: float) -> Expr:
            if key in population.keys:
                return inlet.get(key, t) + seeding(key, t) + population.generation(key, t)
            return inlet.get(key, t) + {solid: 1, liquid: -1}.get(key, 0) * block.crystallising[t]

        block.moment = Expression(ORDERS, sheet.time, rule=lambda _, k, t: population.moment(k, population.contents(t)))

        def content(key: str, t: float) -> Expr:
            if key in moment_keys:
                return block.moment[moment_keys.index(key), t]
            return block.mass[t] * temperature(t) if key == TEMPERATURE_FLOW else block.content[key, t]

        def pulse_targets(key: str) -> Assignments:
            sizes = {size: block.seeds[size, now] for size in population.keys} if key == solid else {}
            return [(block.content[target, now], amount) for target, amount in {key: 1.0, **sizes}.items()]

        self.add_balances(block, sheet, keys, source, content)
        sheet.takes_pulses(pulse_targets)
        report_crystals(block, sheet, self.solute, content, self.mass_floor(sheet))
        self.solubility.warn_outside_range(sheet, temperature)
        if self.primary_nucleation is None:
            warn_of_no_crystals(block, sheet, self.solute, self.mass_floor(sheet))
        if isinstance(population, Classes):
            warn_of_unfit_classes(block, sheet, self.solute, population.grid, self.mass_floor(sheet))

    def _add_kinetics(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        """Add the supersaturation σ, the growth rate G and the nucleation rate B."""

        def add(name: str, rule: Rule) -> None:
            block.add_component(name, Expression(sheet.time, rule=lambda _, t: rule(t)))

        def concentration(t: float) -> Expr:
            return block.content[self._key("liquid"), t] / self._solvent_mass(sheet, self.contents(block, keys, t))

        def solvent_density(t: float) -> Expr:
            return self._solvent_density(sheet, self.contents(block, keys, t), t)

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
        add("mass_concentration", lambda t: block.concentration[t] * solvent_density(t))
        add("saturation", saturation)
        add("supersaturation", lambda t: block.concentration[t] / block.saturation[t] - 1)
        add("solids_fraction", lambda t: volume_fraction(solids, t))
        add("growth_rate", lambda t: rate(self.growth, t))
        add("nucleation_rate", nucleation_rate)

    def _add_seeding(self, block: PyomoBlock, sheet: UnitBuilder, population: Population) -> KeyRule:
        """Add `seeds`, the sizes in a kilogram of them, and return the flow of sizes with the solid that has none."""
        inlet, solid = sheet.inlet(), self._key("solid")
        by_time: dict[float, Mapping[str, Expr]] = {}

        @block.Expression(population.keys, sheet.time)
        def seeds(_: PyomoBlock, key: str, t: float) -> Expr:
            if t not in by_time:
                by_time[t] = self._seed_sizes(sheet, population, t)
            return by_time[t][key] / self._mass_factor(sheet, t)

        @block.Expression(sheet.time)
        def unsized(_: PyomoBlock, t: float) -> Expr:
            # Solid that arrives beyond what the arriving moments account for is seed.
            return inlet.get(solid, t) - self._mass_factor(sheet, t) * inlet.get(moment_key(self.solute, 3), t)

        def matches(t: float) -> Expr:
            excess = -block.unsized[t] if self.has_seeds else abs(block.unsized[t])
            return excess <= 1e-3 * abs(inlet.get(solid, t)) + 1e-5 * sheet.flow_scale

        if solid in inlet.keys:
            sheet.warn_unless(
                matches, "the arriving solid does not match its moments; check seed_size and shape_factor"
            )
        is_seeded = self.has_seeds and solid in inlet.keys
        return lambda key, t: maximum(0.0, block.unsized[t]) * block.seeds[key, t] if is_seeded else 0.0

    def _seed_sizes(self, sheet: UnitBuilder, population: Population, t: float) -> Mapping[str, Expr]:
        """For a μ₃ of one."""
        if self.seeds:
            return {key: sheet.derived[f"seeds {key}"] for key in population.keys}
        return population.of_one_size(sheet.derived["length"] if self.seed_size is None else self.seed_size[t])

    @property
    def has_seeds(self) -> bool:
        return self.seed_size is not None or self.seeds is not None

    def _population(self, sheet: UnitBuilder) -> Population:
        form = Classes if grids_in(sheet.outlet().keys, self.solute) else Moments
        return form(sheet.block, sheet, self.solute, lambda t: self._mass_factor(sheet, t), self.mass_floor(sheet))

    def _key(self, phase: str) -> str:
        """The key of the solute's "solid" or "liquid" mass."""
        return key_of(self.solute, phase)

    def _mass_factor(self, sheet: UnitBuilder, t: float) -> Expr:
        """A crystal's mass over the cube of its length."""
        return self.shape_factor[t] * property_of(sheet, "density", self._key("solid"), t)

    def _solvents(self, amounts: Mapping[str, Expr]) -> dict[str, Expr]:
        return {key: amounts[key] for key in amounts if kind_of(key) == "liquid" and key != self._key("liquid")}

    def _solvent_mass(self, sheet: UnitBuilder, amounts: Mapping[str, Expr]) -> Expr:
        return maximum(sum(self._solvents(amounts).values()), self.mass_floor(sheet))

    def _solvent_density(self, sheet: UnitBuilder, amounts: Mapping[str, Expr], t: float) -> Expr:
        volume_floor = self.mass_floor(sheet) / sheet.derived["density"]
        return self._solvent_mass(sheet, amounts) / maximum(volume_of(sheet, self._solvents(amounts), t), volume_floor)

    def _saturation(self, sheet: UnitBuilder, amounts: Mapping[str, Expr], temperature: Expr, t: float) -> Expr:
        """The solubility in unit mass of the solvents among `amounts`."""
        antisolvent = amounts.get(key_of(self.solubility.antisolvent or "", "liquid"), 0.0)
        antisolvent_fraction = clipped(antisolvent / self._solvent_mass(sheet, amounts), 0.0, 1.0)
        saturation = self.solubility.saturation(temperature, antisolvent_fraction, t)
        return saturation / self._solvent_density(sheet, amounts, t) if "by_volume" in sheet.derived else saturation

    def made_keys(self, context: UnitContext) -> tuple[str, ...]:
        moments = [moment_key(self.solute, order) for order in ORDERS]
        classes = self.size_classes.grid.keys(self.solute) if self.size_classes else ()
        return (self._key("liquid"), self._key("solid"), *moments, *classes)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        sizes = size_readings(context.keys, self.solute)
        return {**super().results(context), **{tag: reading for tag, reading in sizes.items() if tag not in READINGS}}

    # The initial condition

    def steady_guess(self, block: PyomoBlock, sheet: UnitBuilder, feed: Mapping[str, Expr]) -> Mapping[str, Expr]:
        """The solute is near saturation, and the new solid has the exponential size distribution of an ideal MSMPR."""
        now, solid, liquid, population = sheet.now, self._key("solid"), self._key("liquid"), self._population(sheet)
        saturation = self._saturation(sheet, feed, block.temperature[now], now)
        dissolved = (1 + TYPICAL_SUPERSATURATION) * saturation * self._solvent_mass(sheet, feed)
        # Some crystals are always guessed, since secondary nucleation also has a steady state with none.
        new_solid = maximum(feed[liquid] - dissolved, 1e-3 * feed[liquid])
        masses = add_expressions(sheet, "parted", {solid: feed[solid] + new_solid, liquid: feed[liquid] - new_solid})
        block.new_moment3 = Expression(
            expr=maximum(masses[solid] / self._mass_factor(sheet, now) - population.moment(3, feed), 0.0)
        )
        sizes = population.exponential(sheet.derived["length"])
        return {**feed, **masses, **{key: feed[key] + block.new_moment3 * amount for key, amount in sizes.items()}}

    def scale_of(self, sheet: UnitBuilder, key: str) -> Expr:
        if component_of(key) != self.solute:
            return super().scale_of(sheet, key)
        mass = 0.1 * super().scale_of(sheet, self._key("solid"))
        return (
            mass
            if mass_keys([key])
            else mass * self._population(sheet).scale(key) / self._mass_factor(sheet, sheet.now)
        )

    def initial_content(
        self, sheet: UnitBuilder, basis: Mapping[str, Expr], usual: Mapping[str, Expr]
    ) -> Mapping[str, Expr]:
        now, solid, population = sheet.now, self._key("solid"), self._population(sheet)
        initial, mass_factor = cast(CrystallizerInitial, self.initial), self._mass_factor(sheet, now)
        content = dict(super().initial_content(sheet, basis, usual))
        if initial.gives_phases:
            content = initial.split_phases(sheet, content | {solid: content[solid] + 1e-6 * self.mass_floor(sheet)})
        elif initial.crystals and initial.crystals.mass is not None:
            content[solid] += initial.crystals.mass[now]
        elif initial.crystals and "measured_crystals" in sheet.derived:
            solids_fraction = self.shape_factor[now] * initial.crystals.moments[3][now]  # type: ignore[index]
            solids_volume = volume_of(sheet, content, now) * solids_fraction / (1 - solids_fraction)
            content[solid] += solids_volume * property_of(sheet, "density", solid, now)
        if initial.crystals:
            sizes = {key: sheet.derived[f"initial.crystals {key}"] for key in population.keys}
        else:
            # Where the basis has no crystals to give the sizes, seeds do.
            floor = self.mass_floor(sheet)
            sizes = {key: maximum(basis[key], 0.0) + floor * sheet.block.seeds[key, now] for key in population.keys}
        sheet.block.size_factor = Expression(expr=content[solid] / (mass_factor * population.moment(3, sizes)))
        return content | {key: sheet.block.size_factor * amount for key, amount in sizes.items()}

    def distributions(self) -> dict[str, SizeDistribution]:
        given = {"seeds": self.seeds, "initial.crystals": self.initial and self.initial.crystals}
        return {key: distribution for key, distribution in given.items() if distribution}

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        """`length` is a typical crystal size, G·τ. Each given distribution has its amounts for a μ₃ of one."""
        derived = dict(super().derived(context))
        residence_time = min(self.typical_residence_time(derived, context), 86400.0)
        growth_rate = self.growth.rate * TYPICAL_SUPERSATURATION**self.growth.order
        derived["length"] = min(max(growth_rate * residence_time, 1e-6), 1e-3)
        grids = grids_in(context.keys, self.solute)
        keys = grids[0].keys(self.solute) if grids else [moment_key(self.solute, order) for order in ORDERS]
        for name, distribution in self.distributions().items():
            amounts = distribution.relative_counts(grids[0]) if grids else distribution.relative_moments()
            derived |= {f"{name} {key}": amount for key, amount in zip(keys, amounts, strict=True)}
        # Inside `build` a number has no unit, so what the units decide is passed on by these names.
        if self.solubility.is_by_volume:
            derived["by_volume"] = 1.0
        if self.initial and self.initial.adds_crystals:
            derived["measured_crystals"] = 1.0
        return derived

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.solubility.antisolvent == self.solute:
            yield Problem("solubility.antisolvent", "is the solute itself")
        if self.seeds and self.seed_size is not None:
            yield Problem("seeds", "give seed_size or seeds, not both")
        crystals = self.initial.crystals if self.initial and self.initial.adds_crystals else None
        if crystals and crystals.mass is None and crystals.moments and self.shape_factor * crystals.moments[3] >= 1:
            yield Problem(
                "initial.crystals.moments.3", "with shape_factor, the crystals would more than fill the vessel"
            )

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        present = components_in(self.supplied_keys(context))
        if self.solute not in present:
            yield from self.initial.check_in_plant(context) if self.initial else ()
            yield Problem("solute", f"{quoted(self.solute)} does not reach this unit{suggest(self.solute, present)}")
            return
        yield from super().check_in_plant(context)
        yield from check_phases(self, context)
        yield from check_given_sizes(self, context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review, name = super().review(trajectory, context), context.name
        warnings = [*review.warnings]
        for grid in grids_in(context.keys, self.solute):
            medians = {key: one.median() for key, one in self.distributions().items()}
            medians |= {} if self.seed_size is None else {"seed_size": self.seed_size}
            warnings += warn_of_coarse_classes(trajectory, name, grid, medians)
        has_sizes = self.distributions() or self.has_seeds or moment_key(self.solute, 3) in context.inlet_keys("inlet")
        if self.structure(context).is_charged and not has_sizes and trajectory[f"{name}.yield"][0] > 1e-6:
            size = show(trajectory[f"{name}.size_43"][0], "µm", 3)
            warnings.append(f"{name}: the crystals in its charge are taken to be {size} long; give `initial.crystals`.")
        return replace(review, findings=describe_crystals(trajectory, name, self.solute), warnings=tuple(warnings))
