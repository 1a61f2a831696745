"""The tables of a case that describe the plant and its events."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from pharmaflow.case.catalogue import find_type
from pharmaflow.errors import InputError, Problem, collect_problems, nearest, quoted
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.events import Event
from pharmaflow.flowsheet.plant import Component, Plant
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Parameters
from pharmaflow.units.tables.composition import check_names

RESERVED = ("run", "components")


class _CacheEntry(NamedTuple):
    table: object
    """The table is kept alive, so that no other object can take its id."""
    reader: Callable[[Any], Unit | Event]
    result: Unit | Event


_CACHE: dict[int, _CacheEntry] = {}
_INNER_TABLES: dict[tuple[type, str, int], tuple[object, Parameters]] = {}


def get_section(case: Mapping[str, Any], key: str, kind: type, problems: list[Problem]) -> Any:
    """Return a top-level table or list of tables; an empty one if it is absent or of the wrong kind."""
    found = case.get(key, kind())
    if isinstance(found, kind):
        return found
    problems.append(Problem(key, f"write each as [[{key}]]" if kind is list else f"expected a table, [{key}]"))
    return kind()


def _check_limit(key: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"there are {count:,}; the limit is {limit:,}", where=key)


def _read_unit(given: object, *, controllers: bool) -> Unit:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a table with a type, not {quoted(given)}")
    if "type" not in given and (close := nearest("type", given)):
        raise InputError(f'unknown key {quoted(close)}; did you mean "type"?', where=close)
    try:
        # A unit made in Python keeps its class, whether or not that has a name.
        declared = given.get("type")
        unit_class = declared if isinstance(declared, type) else find_type(declared, controllers=controllers)
    except InputError as error:
        raise InputError(error.under("type")) from None
    table = {key: value for key, value in given.items() if key != "type"}
    # A change to one of a unit's own keys leaves its inner tables as they were read before.
    inner = {key: (unit_class, key, id(value)) for key, value in table.items() if isinstance(value, dict)}
    known = {key: _INNER_TABLES[place][1] for key, place in inner.items() if place in _INNER_TABLES}
    unit = unit_class.read(table | known)  # type: ignore[attr-defined]
    for key in inner.keys() - known.keys():
        if isinstance(read := getattr(unit, key, None), Parameters):
            _INNER_TABLES[inner[key]] = table[key], read
    return unit


_READERS: dict[str, Callable[[Any], Unit | Event]] = {
    "units": partial(_read_unit, controllers=False),
    "controllers": partial(_read_unit, controllers=True),
    "events": Event.read,
}


def _read_cached(read: Callable[[Any], Any], given: object) -> Any:
    """A changed copy of a case shares its unchanged tables with the original, so they need not be read again."""
    entry = _CACHE.get(id(given))
    if entry is None or entry.reader is not read:
        if len(_CACHE) > 5000:
            _CACHE.clear()
            _INNER_TABLES.clear()
        entry = _CACHE[id(given)] = _CacheEntry(given, read, read(given))
    return entry.result


def _read_reactions(
    case: Mapping[str, Any], components: Mapping[str, Component], problems: list[Problem]
) -> dict[str, Reaction | None]:
    """Return each reaction, or None for one that has a mistake."""
    tables = get_section(case, "reactions", dict, problems)
    _check_limit("reactions", len(tables), limits.REACTIONS)
    molar_masses = {name: component.molar_mass for name, component in components.items()}
    reactions: dict[str, Reaction | None] = dict.fromkeys(tables)
    for name, given in tables.items():
        with collect_problems(problems, f"reactions.{name if name.isprintable() else quoted(name)}"):
            reaction = Reaction.read(given)
            if mistakes := [*check_names("", [name]), *reaction.check_in_case(molar_masses)]:
                raise InputError(mistakes)
            reactions[name] = reaction
    return reactions


def read_plant(case: Mapping[str, Any], problems: list[Problem]) -> Plant:
    groups = {key: get_section(case, key, dict, problems) for key in ("units", "controllers")}
    _check_limit("units", sum(map(len, groups.values())), limits.UNITS)
    if not groups["units"] and not problems:
        problems.append(Problem("units", "is missing; a case needs at least a feeder, such as [units.api]"))
    units: dict[str, Unit] = {}
    for key, group in groups.items():
        for name, given in group.items():
            with collect_problems(problems, f"{key}.{name if name.isprintable() else quoted(name)}"):
                if mistakes := list(check_names("", [name])):
                    raise InputError(mistakes)
                if name in RESERVED or (key == "controllers" and name in groups["units"]):
                    raise InputError(f"the name {quoted(name)} is taken; choose another")
                units[name] = _read_cached(_READERS[key], given)
    components = {}
    for name, given in get_section(case, "components", dict, problems).items():
        with collect_problems(problems, f"components.{name}"):
            components[name] = Component.read(given)
    unread = {name: given for group in groups.values() for name, given in group.items() if name not in units}
    reactions = _read_reactions(case, components, problems)
    if reactions and "reactions" in units:
        problems.append(Problem("units.reactions", 'the name "reactions" is taken by [reactions]; choose another'))
    unread_reactions = [f"reactions.{name}" for name, reaction in reactions.items() if reaction is None]
    valid_reactions = {name: reaction for name, reaction in reactions.items() if reaction}
    plant = Plant(units, components, frozenset([*unread, *unread_reactions]), reactions=valid_reactions)
    for name, given in unread.items():
        if isinstance(given, Mapping) and isinstance(given.get("to"), str):
            with collect_problems(problems, f"units.{name}.to"):
                plant.inlet_at(given["to"])
    return plant


def read_events(case: Mapping[str, Any], problems: list[Problem]) -> list[Event | None]:
    tables = get_section(case, "events", list, problems)
    _check_limit("events", len(tables), limits.EVENTS)
    events: list[Event | None] = [None] * len(tables)
    for index, given in enumerate(tables):
        with collect_problems(problems, f"events.{index}"):
            events[index] = _read_cached(_READERS["events"], given)
    return events
