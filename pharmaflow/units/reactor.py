"""The tubular reactor. Its balances are in balances/zones.py, and its reactions in balances/reaction_network.py."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple, cast

import numpy as np
from pyomo.core import Var

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.signals import Array, amount_while_positive
from pharmaflow.flowsheet.sizes import size_keys
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, components_in, key_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure, Temperature
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.balances.conversion import Conversions, listed, releases_heat
from pharmaflow.units.balances.energy import HEATING
from pharmaflow.units.balances.jacket import Jacket
from pharmaflow.units.balances.reaction_network import (
    TYPICAL_MOLAR_MASS,
    Mixture,
    ReactionNetwork,
    Step,
    extent_key,
    product_keys,
    steps_of,
)
from pharmaflow.units.balances.size_tags import check_sizes, is_read_downstream, report_sizes, size_readings
from pharmaflow.units.balances.tube import add_energy_balances, add_expansion
from pharmaflow.units.balances.volumes import check_property, typical_density, volume_inflow, volume_of
from pharmaflow.units.balances.zones import ZoneCount, Zones
from pharmaflow.units.tables.composition import check_names

EMPTY = 1e-9
"""A zone that holds less than this share of its usual contents is empty."""
RateConstant = Annotated[Quantity, Measure("1/min", least=0)]
Limit = Annotated[Quantity, Measure("%", least=0, most=1, constant=True)]


class ReactorStructure(NamedTuple):
    """What decides which equations a reactor has."""

    zones: int
    expands: bool
    """Whether its reactions change the volume of what passes."""


class Reactor(TransportUnit):
    """A tubular reactor, as `n` CSTRs in series, which approach a PFR as `n` grows.

    For each component in zone i, with m its mass, M its molar mass, V the zone's volume and q its volume flow out:

        dmᵢ/dt = (qᵢ₋₁·mᵢ₋₁ − qᵢ·mᵢ)/V + M·V·Σ ν·r

    The sum is over its `reactions`, each with its rate r and the component's coefficient ν. The tube stays full, so q
    is the inflow and any volume that the reactions have added so far. With a `jacket`, or with heats of reaction and
    no `temperature`, each zone has an energy balance (balances/tube.py).

    `reactant`, `product` and `impurity` with their rate constants are short for two first-order reactions in series,
    each of which keeps its mass. Too fast a flow leaves reactant unconverted, and too slow a flow makes impurity. At
    the residence time τ, the first converts 1 − (1 + kτ/n)⁻ⁿ, which here is 1 − 1.15⁻²⁰:

    >>> import pharmaflow as pf
    >>> tube = pf.Reactor(volume="0.5 L", reactant="intermediate", product="api", rate_constant="6 1/h")
    >>> plant = pf.Flowsheet(components={"intermediate": {"density": "1000 kg/m^3"}})
    >>> plant = plant.add("feed", pf.Feeder(component="intermediate", rate="1 kg/h"), to="tube").add("tube", tube)
    >>> print(plant.run("1 min", outputs={"tube.conversion": "%"}).table.iloc[-1, -1].round(1))
    93.9
    """

    type_name = "reactor"
    has_holdup = True
    convolvable = False
    reports_sizes: ClassVar[bool] = True
    readings: ClassVar[Mapping[str, Reading]] = {
        "conversion": Reading("%", "At the outlet, the share of the reactant that has reacted", True, 0, 1),
        "impurity_level": Reading("%", "At the outlet, the share of it that has become the impurity", True, 0, 1),
        "mean_residence_time": Reading("min", "The volume over the inflow at this instant"),
    }

    volume: Annotated[Quantity, Measure("L", above=0, constant=True)]
    """The tube's volume."""
    n: ZoneCount = Quantity(20.0)
    """The number of zones: about half the Péclet number. More come closer to plug flow."""
    reactions: tuple[str, ...] = ()
    """The names of the `[reactions]` that take place in it."""
    temperature: Temperature | None = None
    """Holds the whole tube at this temperature."""
    jacket: Jacket | None = None
    """In place of `temperature`. The zones share its conductance equally."""
    reactant: str | None = None
    """What `conversion`, `yield` and `selectivity` refer to. With `reactions`, by default the first that is fed."""
    product: str | None = None
    """In place of `reactions`: the name of what the reactant becomes, in solution."""
    rate_constant: RateConstant | None = None
    """Of reactant → product."""
    impurity: str | None = None
    """The name of what the product becomes, or of an unwanted product of `reactions`."""
    impurity_rate_constant: RateConstant | None = None
    """Of product → impurity."""
    min_conversion: Limit | None = None
    """What leaves with a lower conversion counts towards the metric `off_spec`."""
    max_impurity: Limit | None = None
    """What leaves with a higher `impurity_level` counts towards it too."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, outlet, reactions = sheet.inlet(), sheet.outlet(), listed(self.reactions, sheet.reactions)
        structure, has_energy_balance = (
            cast(ReactorStructure, sheet.structure),
            self._has_energy_balance(sheet.reactions),
        )
        has_own_temperature = has_energy_balance or self.temperature is not None
        carried = [key for key in outlet.keys if not (has_own_temperature and key == TEMPERATURE_FLOW)]
        keys = tuple(dict.fromkeys([*carried, *size_keys(inlet.keys), *map(extent_key, reactions)]))

        def dilution_rate(t: float) -> Expr:
            return maximum(volume_inflow(sheet, t), 0.0) / self.volume[t]

        zones = Zones(block, sheet, keys, structure.zones, dilution_rate)
        if has_energy_balance:
            block.temperature = Var(zones.indices, sheet.time, initialize=AMBIENT)

        def temperature(zone: int, t: float) -> Expr:
            if has_energy_balance:
                return block.temperature[zone, t]
            return zones.temperature(zone, t) if self.temperature is None else self.temperature[t]

        def zone_volume(t: float) -> Expr:
            return self.volume[t] / structure.zones

        def mixture(zone: int, t: float) -> Mixture:
            return Mixture(zones.contents(zone, t), block.filled[zone, t], temperature(zone, t))

        @block.Expression(zones.indices, sheet.time)
        def filled(_: PyomoBlock, zone: int, t: float) -> Expr:
            # A zone holds less than its volume while the tube first fills. First-order rates need no volume.
            held = volume_of(sheet, zones.contents(zone, t), t) if reactions else zone_volume(t)
            return maximum(held, EMPTY * zone_volume(t))

        if reactions:
            steps = [step for name, reaction in reactions.items() for step in steps_of(name, reaction)]
            network = ReactionNetwork(block, sheet, steps, zones.indices, mixture)
        else:
            network = ReactionNetwork(block, sheet, self._first_order_steps(), zones.indices, mixture, lambda *_: 1.0)
        outflow_rate = add_expansion(zones, network, zone_volume) if structure.expands else lambda _, t: block.rate[t]
        zones.add_balances(inlet.get, network.generation, outflow_rate, positive=bool(reactions))
        if has_energy_balance:
            add_energy_balances(zones, network, outflow_rate, self.jacket)

        def outflow(key: str, t: float) -> Expr:
            if key in keys:
                return block.outflow[key, t]
            return temperature(zones.indices[-1], t) * sum(block.outflow[mass, t] for mass in mass_keys(keys))

        sheet.send(outflow)
        sheet.makes(lambda key, t: block.made[key, t] if key in keys else 0.0)
        sheet.report("mean_residence_time", lambda t: 1 / maximum(dilution_rate(t), 1 / STOPPED), where=dilution_rate)
        report_sizes(sheet, keys, outflow)
        if reactions:
            self._report_reactions(sheet, zones, network)
        else:
            self._report_first_order(sheet)

    def _first_order_steps(self) -> list[Step]:
        """Reactant → product → impurity, in which every molar mass counts as one."""
        chain = [
            (self.reactant, self.product, self.rate_constant),
            (self.product, self.impurity, self.impurity_rate_constant),
        ]
        return [
            Step("", 1, {reactant: -1, product: 1}, {reactant: 1}, lambda _, t, constant=constant: constant[t])  # type: ignore[misc]
            for reactant, product, constant in chain
            if reactant and product and constant is not None
        ]

    def _report_reactions(self, sheet: UnitBuilder, zones: Zones, network: ReactionNetwork) -> None:
        """The tags describe the last zone, whose contents are what leaves."""
        block, last, reactions = sheet.block, zones.indices[-1], listed(self.reactions, sheet.reactions)

        def amount(key: str, t: float) -> Expr:
            return block.mass[key, last, t] if key in zones.keys else 0.0

        conversions = Conversions(reactions, components_in(sheet.inlet().keys), self.reactant)
        floor = EMPTY * block.typical_mass / TYPICAL_MOLAR_MASS
        conversions.report(sheet, amount, lambda t: block.filled[last, t], floor, lambda t: zones.total_mass(last, t))
        if self.impurity:
            sheet.declared.reports["impurity_level"] = sheet.declared.reports[f"yield.{self.impurity}"]
        if releases_heat(reactions):
            sheet.report("heat_release", lambda t: sum(network.heat_released(zone, t) for zone in zones.indices))

    def _report_first_order(self, sheet: UnitBuilder) -> None:
        """Any product or impurity that arrives counts as if it had been made here."""
        outlet = sheet.outlet()

        def flow(names: tuple[str | None, ...], t: float) -> Expr:
            return sum(outlet.component(name, t) for name in names if name)

        def reacting_flow(t: float) -> Expr:
            return flow((self.reactant, self.product, self.impurity), t)

        def share(*names: str | None) -> Rule:
            return lambda t: flow(names, t) / maximum(reacting_flow(t), outlet.flow_floor)

        sheet.report("conversion", share(self.product, self.impurity), where=reacting_flow)
        sheet.report("impurity_level", share(self.impurity), where=reacting_flow)

    def _has_energy_balance(self, reactions: Mapping[str, Reaction]) -> bool:
        return self.temperature is None and bool(self.jacket or releases_heat(listed(self.reactions, reactions)))

    def _conversions(self, context: UnitContext) -> Conversions:
        reactions = listed(self.reactions, context.scenario.plant.reactions)
        return Conversions(reactions, components_in(context.inlet_keys("inlet")), self.reactant)

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        declared = site.scenario.plant.reactions
        made = product_keys(listed(self.reactions, declared).values())
        made += tuple(key_of(name, "liquid") for name in (self.product, self.impurity) if name and not self.reactions)
        # The feed's temperature costs a state in each zone, and only a rate or a unit downstream has any use for it.
        passes_temperature = TEMPERATURE_FLOW in arriving and (self.to or self.reactions)
        has_temperature = passes_temperature or self.temperature is not None or self._has_energy_balance(declared)
        sizes = size_keys(arriving) if is_read_downstream(site) else ()
        return (*mass_keys(arriving), *made, *sizes, *([TEMPERATURE_FLOW] if has_temperature else []))

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        readings = {**self.readings, **size_readings(context.keys), **self._conversions(context).readings()}
        if self.reactions and self.impurity is None:
            del readings["impurity_level"]
        if self._has_energy_balance(context.scenario.plant.reactions):
            readings |= {**HEATING, "hot_spot": Reading("°C", "The temperature of the hottest zone", default=True)}
        return readings

    def structure(self, context: UnitContext) -> ReactorStructure:
        numbers, reacting = context.scenario.numbers, self._conversions(context).components
        return ReactorStructure(int(self.n), len({numbers.get(f"components.{name}.density") for name in reacting}) > 1)

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        mean = self.volume * typical_density(context) / context.flow_scale
        return NominalRtd(Tanks(mean, float(self.n)), stopped=not context.inflow)

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        if self.jacket and self.temperature is not None:
            yield Problem("jacket", "give a temperature to hold or a jacket, not both")
        if not self.reactions:
            yield from self._check_first_order()
            return
        for key in ("product", "rate_constant", "impurity_rate_constant"):
            if getattr(self, key) is not None:
                yield Problem(key, "describes a reaction of its own; give it or reactions, not both")
        if self.max_impurity is not None and self.impurity is None:
            yield Problem("impurity", "is missing; name the product that max_impurity limits")

    def _check_first_order(self) -> Iterator[Problem]:
        if missing := [key for key in ("reactant", "product", "rate_constant") if getattr(self, key) is None]:
            yield Problem(missing[0], "is missing; give reactant, product and rate_constant, or else reactions")
            return
        yield from check_names("product", [self.product or ""])
        yield from check_names("impurity", [self.impurity] if self.impurity is not None else [])
        if (self.impurity is None) != (self.impurity_rate_constant is None):
            absent = "impurity" if self.impurity is None else "impurity_rate_constant"
            yield Problem(absent, "is missing; give impurity and impurity_rate_constant together")
        if self.max_impurity is not None and self.impurity is None:
            yield Problem("max_impurity", "no impurity is made; give impurity and impurity_rate_constant")
        if len({self.reactant, self.product, self.impurity}) < 3:
            yield Problem("product", "the reactant, the product and the impurity must have different names")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        arriving, conversions = context.inlet_keys("inlet"), self._conversions(context)
        if self.reactions:
            has_temperature = self.temperature is not None or bool(self.jacket) or TEMPERATURE_FLOW in arriving
            problems = list(conversions.check_in_plant(context, self.reactions, has_temperature))
            yield from problems
            if self.impurity and not problems and self.impurity not in conversions.equivalents:
                cause = f"{quoted(self.impurity)} is not made from {quoted(conversions.key_reactant)} here"
                yield Problem("impurity", cause + suggest(self.impurity, conversions.equivalents))
        elif self.reactant and self.reactant not in (present := components_in(arriving)):
            cause = f"{quoted(self.reactant)} does not reach the reactor{suggest(self.reactant, present)}"
            yield Problem("reactant", cause)
        yield from check_property(context, "density", context.keys if self.reactions else arriving)
        if self._has_energy_balance(context.scenario.plant.reactions):
            yield from check_property(context, "heat_capacity", context.keys)
        yield from check_sizes(context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time, conversions = context.name, trajectory.time, self._conversions(context)
        flow, conversion = trajectory[f"{name}.flow"], trajectory[f"{name}.conversion"]
        impurity = trajectory[f"{name}.impurity_level"] if self.impurity else np.zeros(len(time))
        if np.isnan(conversion).all():
            return Review(findings=(f"No {conversions.key_reactant} passed through {name}.",))

        def span(values: Array) -> str:
            return " to ".join(dict.fromkeys(show(end(values), "%") for end in (np.nanmin, np.nanmax)))

        finding = f"{name} converts {span(conversion)} of {conversions.key_reactant}"
        if self.reactions:
            yields = conversions.describe_yields(trajectory, name, int(np.flatnonzero(np.isfinite(conversion))[-1]))
            finding += f"{yields} in the end." if yields else "."
        else:
            finding += f", with {span(impurity)} as {self.impurity}." if self.impurity else "."
        excesses = [] if self.min_conversion is None else [self.min_conversion - conversion]
        excesses += [] if self.max_impurity is None else [impurity - self.max_impurity]
        if not excesses:
            return Review(findings=(finding,))
        # Solvent with no product in it is off specification too.
        excess = np.nan_to_num(np.max(excesses, axis=0), nan=1.0) - 1e-9
        mass, total = amount_while_positive(excess, flow, time), float(np.trapezoid(flow, time))
        metrics = {"off_spec": Metric(mass, "kg"), "off_spec_share": Metric(mass / total, "%")}
        amount = f"{show(mass, 'kg', 3)} ({show(mass / total, '%', 3)})" if mass else "None"
        return Review(metrics, (f"{finding} {amount} of what leaves it is off specification.",))
