"""A scenario that differs from a checked one only in its numbers takes over what follows from the structure.

Most of the work of checking a case goes into its connections, its components and its tags, which a study's runs have in
common. Every check that a changed number could fail is still made. What is shared is only the values of cached
properties, and one that is not listed here is worked out anew.
"""

from collections.abc import Iterator
from dataclasses import replace

from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import number_of
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Leaf

OF_PLANT = ("_wiring", "arriving", "read_edges", "drive_edges", "order")
OF_SCENARIO = ("drivers", "choices", "_fed_keys", "stream_keys", "components", "readings")
OF_CONTEXT = ("keys", "pulsed_keys", "stream_tags", "readings")
OF_FEEDER = ("problems", "signals", "time_scale", "nominal_rtd", "impulses", "running_flow", "flow_scale")


def _copy_cached(source: object, target: object, *names: str) -> None:
    vars(target).update({name: getattr(source, name) for name in names})


def _changed_numbers(name: str, unit: Unit, earlier: Unit) -> dict[str, Leaf] | None:
    """Return the parameters that differ between two units, or None if anything but a number does."""
    leaves, before = unit.leaves(), earlier.leaves()
    if type(unit) is not type(earlier) or list(leaves) != list(before):
        return None
    pairs = zip(leaves.items(), before.values(), strict=True)
    changed = {key: leaf for (key, leaf), old in pairs if leaf is not old and leaf.value is not old.value}
    if any(leaf != before[key] and None in (number_of(leaf), number_of(before[key])) for key, leaf in changed.items()):
        return None
    return {f"{name}.{key}": leaf for key, leaf in changed.items()}


def _place_of(context: UnitContext) -> Iterator[object]:
    """Yield all that a unit says about the plant's structure, any of which a number could decide."""
    unit = context.unit
    yield from (unit.destinations(), unit.needs_feed(), unit.main_outlet(), unit.reads(), unit.drives())
    arriving = tuple(dict.fromkeys(key for port in unit.inlets for key in context.inlet_keys(port)))
    yield [unit.carries(port, arriving, context) for port in unit.destinations()]
    yield unit.results(context)


def _share_flows(scenario: Scenario, template: Scenario, changed: list[str]) -> None:
    """Share the schedule, the nominal flows and the operating state, as far as the changes leave them alone."""
    plant, earlier = scenario.plant, template.plant
    has_same_events = list(map(id, scenario.events)) == list(map(id, template.events))
    has_same_inputs = has_same_events and not (scenario.logs or scenario.logged_labels or template.logs)
    if has_same_inputs and not any(path.partition(".")[0] in changed for path in (*template.inputs, *template.labels)):
        _copy_cached(template, scenario, "schedule", "inputs")
    if earlier.steady_flows or any(plant.units[name].shares() != earlier.units[name].shares() for name in changed):
        return
    _copy_cached(earlier, plant, "running_links")
    _copy_cached(template, scenario, "is_whole")
    if not any(name in earlier.feeds for name in changed):
        _copy_cached(earlier, plant, "feeds", "flows", "products")
        if has_same_inputs and scenario.duration == template.duration:
            _copy_cached(template, scenario, "operation")
            for name in earlier.feeds if scenario.start == template.start else ():
                _copy_cached(template.contexts[name], scenario.contexts[name], *OF_FEEDER)


def _entry_points(scenario: Scenario) -> tuple[object, ...]:
    return list(scenario.inputs), list(scenario.labels), [(pulse.into, pulse.key) for pulse in scenario.pulses]


def shares_tags(scenario: Scenario, template: Scenario) -> bool:
    """Return whether a scenario has taken over a template's tags."""
    return vars(scenario).get("readings") is template.readings


def with_structure_of(template: Scenario, scenario: Scenario) -> Scenario:
    """Return `scenario`, which is new and not yet checked, with whatever it can take over from a valid `template`."""
    plant, earlier = scenario.plant, template.plant
    if plant.unread or not all(scenario.events) or list(plant.units) != list(earlier.units):
        return scenario
    if (plant.components, plant.reactions) != (earlier.components, earlier.reactions):
        return scenario
    changed = [name for name, unit in plant.units.items() if unit is not earlier.units[name]]
    leaves: dict[str, Leaf] = {}
    for name in changed:
        if (own := _changed_numbers(name, plant.units[name], earlier.units[name])) is None:
            return scenario
        leaves |= own
    numbers = {path: number for path, leaf in leaves.items() if (number := number_of(leaf)) is not None}
    vars(plant)["leaves"], vars(scenario)["numbers"] = earlier.leaves | leaves, template.numbers | numbers
    _copy_cached(earlier, plant, *OF_PLANT)
    _copy_cached(template, scenario, *OF_SCENARIO)
    for name, context in scenario.contexts.items():
        _copy_cached(template.contexts[name], context, *OF_CONTEXT)
    _share_flows(scenario, template, changed)
    is_alike = _entry_points(scenario) == _entry_points(template) and all(
        list(_place_of(scenario.contexts[name])) == list(_place_of(template.contexts[name])) for name in changed
    )
    return scenario if is_alike else replace(scenario, plant=replace(plant))
