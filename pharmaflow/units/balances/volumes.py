"""Volumes from masses. Volumes add, and a component has one density in both phases."""

from collections.abc import Iterable, Iterator, Mapping

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import component_of, components_in, mass_keys

_EXAMPLES = {"bulk_density": "500 kg/m^3", "density": "1000 kg/m^3", "heat_capacity": "2 kJ/kg/K"}


def property_of(sheet: UnitBuilder, name: str, key: str, t: float) -> Expr:
    """Inside `build`: a property of the component that a key belongs to."""
    return sheet.properties[f"{component_of(key)}.{name}"][t]


def volume_of(sheet: UnitBuilder, amounts: Mapping[str, Expr], t: float) -> Expr:
    """Inside `build`: the volume of some masses, or the volume flow of some mass flows."""
    return sum(amounts[key] / property_of(sheet, "density", key, t) for key in mass_keys(amounts))


def volume_inflow(sheet: UnitBuilder, t: float) -> Expr:
    inlet = sheet.inlet()
    return volume_of(sheet, {key: inlet.get(key, t) for key in inlet.keys}, t)


def check_property(context: UnitContext, name: str, keys: Iterable[str]) -> Iterator[Problem]:
    """A problem for each component that has not been given a property."""
    for component in components_in(keys):
        if f"components.{component}.{name}" not in context.scenario.numbers:
            advice = f'give [components.{component}] a {name}, such as "{_EXAMPLES[name]}"'
            yield Problem("", f"needs the {name.replace('_', ' ')} of {quoted(component)}; {advice}")


def typical_density(context: UnitContext) -> float:
    """The unweighted mean density of the components that arrive, or else of a charge, for tolerances."""
    names = components_in(context.inlet_keys(context.unit.inlets[0]) or context.keys)
    paths = [f"components.{name}.density" for name in names]
    known = [context.scenario.numbers[path] for path in paths if path in context.scenario.numbers]
    return sum(known) / len(known) if known else 1000.0
