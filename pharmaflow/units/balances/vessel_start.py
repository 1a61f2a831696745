"""Where a vessel starts: at a level that something determines, at its `volume`, or as the case overrides it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated

from pyomo.core import Expression

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, components_in, mass_keys
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.volumes import volume_of
from pharmaflow.units.tables.composition import SUM_TOLERANCE
from pharmaflow.units.tables.initial import MASS_FLOOR, Initial

FixedVolume = Annotated[Quantity, Measure("L", least=0, constant=True)]


def add_expressions(sheet: UnitBuilder, name: str, amounts: Mapping[str, Expr]) -> dict[str, Expr]:
    """Inside `build`: the same expressions, named so that each is compiled once however often it is used."""
    named = Expression(list(amounts), rule=lambda _, key: amounts[key])
    sheet.block.add_component(name, named)
    return {key: named[key] for key in amounts}


class VesselInitial(Initial):
    """What the vessel holds at the start. Whatever is not given keeps its steady value."""

    volume: FixedVolume | None = None
    """The volume inside, even where a controller or a drain would hold another."""
    temperature: Annotated[Quantity, Measure("°C", above=0, constant=True)] | None = None
    """The temperature inside."""

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.volume is not None and self.holdup is not None:
            yield Problem("holdup", "give volume or holdup, not both")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from (problem for problem in super().check_in_plant(context) if problem.where != "initial.holdup")
        if context.scenario.start == "empty" and self.volume is None and self.holdup is None:
            yield Problem("initial.volume", "is missing; the vessel would start empty, with nothing to describe")
        if self.temperature is not None and TEMPERATURE_FLOW not in context.keys:
            yield Problem("initial.temperature", "no feed has a temperature; give a feeder upstream one")

    def fixes_composition(self, keys: tuple[str, ...]) -> bool:
        """Whether the given fractions leave no doubt about the rest."""
        return len(set(components_in(keys)) - set(self.fraction)) < 2 or sum(self.fraction.values()) > 1 - SUM_TOLERANCE

    def fill(self, sheet: UnitBuilder, steady: Mapping[str, Expr]) -> dict[str, Expr]:
        """Inside `build`: the initial amount under each key, from the steady amounts."""
        now, content = sheet.now, add_expressions(sheet, "composed", self.override(steady, sheet.now))
        if self.holdup is None:
            volume = maximum(volume_of(sheet, steady, now), 0.0) if self.volume is None else self.volume[now]
            factor = volume / volume_of(sheet, content, now)
            content = {key: amount * factor for key, amount in content.items()}
        if TEMPERATURE_FLOW in content:
            steady_mass, mass = (sum(amounts[key] for key in mass_keys(amounts)) for amounts in (steady, content))
            steady_temperature = (steady[TEMPERATURE_FLOW] + MASS_FLOOR * AMBIENT) / (steady_mass + MASS_FLOOR)
            temperature = steady_temperature if self.temperature is None else self.temperature[now]
            content[TEMPERATURE_FLOW] = mass * temperature
        return add_expressions(sheet, "filled", content)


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
