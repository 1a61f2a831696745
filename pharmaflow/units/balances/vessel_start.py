"""Where a vessel starts: at a level that something determines, at its `volume`, or as the case overrides it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Annotated, NamedTuple, cast

from pyomo.core import Expression

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.sizes import size_keys
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, component_of, components_in, key_of, mass_keys
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import REST, Measure
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.reaction_network import is_extent
from pharmaflow.units.balances.volumes import volume_of
from pharmaflow.units.tables.composition import SUM_TOLERANCE, check_shares
from pharmaflow.units.tables.initial import MASS_FLOOR, Initial

FixedVolume = Annotated[Quantity, Measure("L", least=0, constant=True)]


def add_expressions(sheet: UnitBuilder, name: str, amounts: Mapping[str, Expr]) -> dict[str, Expr]:
    """Inside `build`: the same expressions, named so that each is compiled once however often it is used."""
    named = Expression(list(amounts), rule=lambda _, key: amounts[key])
    sheet.block.add_component(name, named)
    return {key: named[key] for key in amounts}


class VesselStart(NamedTuple):
    """The choices about the start that decide which equations a vessel has."""

    at_volume: bool
    """Whether it starts at its `volume`, because nothing determines a steady level."""
    default_keys: tuple[str, ...]
    """What it holds, in equal masses, if nothing flows in to decide that."""
    charge_keys: tuple[str, ...]
    """The key, and so the phase, of each component that `initial.fraction` names."""
    is_charged: bool
    """Whether it starts from a fresh charge, in which nothing has yet reacted or crystallised."""
    is_batch: bool
    """Whether it is charged and nothing flows through it, so that it has no steady state to look for."""


class VesselInitial(Initial):
    """What the vessel holds at the start. Whatever is not given keeps its steady value, or in a batch the feed's."""

    fraction: dict[str, Annotated[Quantity, Measure("%", least=0, most=1, constant=True, rest=True)]] = {}  # noqa: RUF012
    """Mass fractions, of components that are fed or are in `[components]`, each in its declared phase. One may be
    "rest". Otherwise the components that are not named share the rest."""
    volume: FixedVolume | None = None
    """The volume inside, even where a controller or a drain would hold another."""
    temperature: Annotated[Quantity, Measure("°C", above=0, constant=True)] | None = None
    """The temperature inside."""

    @property
    def is_whole(self) -> bool:
        """Whether the fractions account for all of the mass."""
        fractions = self.fraction.values()
        return REST in fractions or sum(fractions) > 1 - SUM_TOLERANCE

    def fixes_composition(self, keys: Iterable[str]) -> bool:
        """Whether the given fractions leave no doubt about the rest."""
        return self.is_whole or len(set(components_in(keys)) - set(self.fraction)) < 2

    def describes_charge(self, keys: Iterable[str]) -> bool:
        """Whether it says what the vessel holds without any help from a steady state."""
        return bool(self.fraction) and self.fixes_composition(keys)

    def added_keys(self, held: Iterable[str], scenario: Scenario) -> tuple[str, ...]:
        """The keys that the charge needs in a vessel that can hold `held`."""
        declared, present = scenario.plant.components, components_in(held)
        names = [name for name in self.fraction if name in declared and (declared[name].phase or name not in present)]
        keys = [key_of(name, scenario.phase_of(name)) for name in names]
        return (*keys, *([] if self.temperature is None else [TEMPERATURE_FLOW]))

    def fill(self, sheet: UnitBuilder, basis: Mapping[str, Expr], usual: Mapping[str, Expr]) -> dict[str, Expr]:
        """Inside `build`: the initial amount under each key.

        `basis` has the proportions of whatever is not named, and `usual` the volume and the temperature.
        """
        now = sheet.now
        fractions = add_expressions(sheet, "composed", self._mass_fractions(sheet, basis))
        if self.holdup is not None:
            mass = self.holdup[now]
        else:
            volume = maximum(volume_of(sheet, usual, now), 0.0) if self.volume is None else self.volume[now]
            mass = volume / volume_of(sheet, fractions, now)
        content = {key: mass * fractions[key] if key in fractions else 0.0 for key in basis}
        for key in size_keys(basis):
            solid = key_of(component_of(key), "solid")
            content[key] = basis[key] * content[solid] / maximum(basis[solid], MASS_FLOOR) if solid in basis else 0.0
        if not self.fraction:
            content |= {key: basis[key] * mass / (_mass(basis) + MASS_FLOOR) for key in basis if is_extent(key)}
        if TEMPERATURE_FLOW in content:
            usual_temperature = (usual[TEMPERATURE_FLOW] + MASS_FLOOR * AMBIENT) / (_mass(usual) + MASS_FLOOR)
            content[TEMPERATURE_FLOW] = mass * (
                usual_temperature if self.temperature is None else self.temperature[now]
            )
        return add_expressions(sheet, "filled", content)

    def _mass_fractions(self, sheet: UnitBuilder, basis: Mapping[str, Expr]) -> dict[str, Expr]:
        start = cast(VesselStart, sheet.structure)
        numbers = {name: given[sheet.now] for name, given in self.fraction.items() if not isinstance(given, str)}
        remainder = maximum(1 - sum(numbers.values()), 0.0)
        fractions: dict[str, Expr] = {key: numbers.get(component_of(key), remainder) for key in start.charge_keys}
        if len(numbers) == len(self.fraction):
            # The floor divides the remainder evenly among what is fed, if the basis holds none of it.
            others = {
                key: maximum(basis[key], MASS_FLOOR if key in start.default_keys else 0.0)
                for key in mass_keys(basis)
                if component_of(key) not in self.fraction
            }
            if set(others) & set(start.default_keys):
                fractions |= {key: remainder * mass / sum(others.values()) for key, mass in others.items()}
        return {key: fraction / sum(fractions.values()) for key, fraction in fractions.items()}

    def check_parameters(self) -> Iterator[Problem]:
        if REST in self.fraction.values() or self.is_whole:
            yield from check_shares("fraction", self.fraction)
        if self.volume is not None and self.holdup is not None:
            yield Problem("holdup", "give volume or holdup, not both")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        present, fed = components_in(context.keys), components_in(streamed_keys(context))
        for name in self.fraction:
            if name not in present:
                hint = suggest(name, [*present, *context.scenario.plant.components])
                cause = f"{quoted(name)} does not reach this unit, and is not in [components]{hint}"
                yield Problem(f"initial.fraction.{name}", cause)
        unnamed = set(fed) - set(self.fraction)
        if not (fed or self.fraction):
            yield Problem("initial.fraction", "is missing; nothing is fed to the vessel, so say what it holds")
        elif not (unnamed or self.is_whole):
            yield Problem(
                "initial.fraction", 'names every component, so the fractions must sum to one, or one be "rest"'
            )
        elif context.inflow == 0 and self.holdup and not self.fixes_composition(streamed_keys(context)):
            yield Problem("initial.fraction", "nothing flows in at the start, so give the composition of the hold-up")
        if context.scenario.start == "empty" and self.volume is None and self.holdup is None:
            yield Problem("initial.volume", "is missing; the vessel would start empty, with nothing to describe")


def _mass(amounts: Mapping[str, Expr]) -> Expr:
    return sum(amounts[key] for key in mass_keys(amounts))


def streamed_keys(context: UnitContext) -> tuple[str, ...]:
    """The keys that arrive by a stream, and so not only by a pulse."""
    links = context.scenario.plant.arriving[context.name]
    return tuple(dict.fromkeys(key for link in links for key in context.scenario.stream_keys[link.source, link.outlet]))


def declared_keys(names: Iterable[str], keys: Collection[str], scenario: Scenario) -> tuple[str, ...]:
    """Each component's one key among `keys`: in its declared phase, or else dissolved if it can be."""
    chosen = []
    for name in names:
        declared = getattr(scenario.plant.components.get(name), "phase", None)
        candidates = [key_of(name, phase) for phase in (declared, "liquid", "solid") if phase]
        chosen += [key for key in candidates if key in keys][:1]
    return tuple(chosen)


def controllers_of(context: UnitContext, *results: str) -> list[Unit]:
    """The controllers that act on any of these results of a unit, which they may read through sensors."""
    units = context.scenario.plant.units
    measured = {f"{context.name}.{result}" for result in results}
    tags_read = {name: unit.reads().values() for name, unit in units.items() if not unit.inlets}
    direct_readers = [name for name, tags in tags_read.items() if measured.intersection(tags)]
    signal_links = [(tag.partition(".")[0], name) for name, tags in tags_read.items() for tag in tags]
    readers = reachable(direct_readers, signal_links)
    return [unit for name, unit in units.items() if name in readers and unit.drives()]


def setpoints_of(controllers: Iterable[Unit], si_unit: str) -> list[Quantity]:
    """Those of the controllers' setpoints that have the dimension of `si_unit`."""
    setpoints = [getattr(controller, "setpoint", None) for controller in controllers]
    return [setpoint for setpoint in setpoints if isinstance(setpoint, Quantity) and setpoint.dimension.si == si_unit]
