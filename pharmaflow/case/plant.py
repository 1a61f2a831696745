"""The tables of a case that describe the plant and its events."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pharmaflow.case.catalogue import type_named
from pharmaflow.errors import InputError, Problem, collecting, nearest, quoted
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.events import Event
from pharmaflow.flowsheet.plant import Component, Plant
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.units.tables.composition import name_mistakes

RESERVED = ("run", "components")
_READ: dict[int, tuple[Any, Any, Any]] = {}


def table_of(case: Mapping[str, Any], key: str, kind: type, problems: list[Problem]) -> Any:
    """A top-level table or list of tables; an empty one if it is absent or of the wrong kind."""
    found = case.get(key, kind())
    if isinstance(found, kind):
        return found
    problems.append(Problem(key, f"write each as [[{key}]]" if kind is list else f"expected a table, [{key}]"))
    return kind()


def _limited(key: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"there are {count:,}; the limit is {limit:,}", where=key)


def _unit(given: Any, *, controllers: bool) -> Unit:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a table with a type, not {quoted(given)}")
    if "type" not in given and (meant := nearest("type", given)):
        raise InputError(f'unknown key {quoted(meant)}; did you mean "type"?', where=meant)
    try:
        # A unit made in Python keeps its class, whether or not that has a name.
        named = given.get("type")
        kind = named if isinstance(named, type) else type_named(named, controllers=controllers)
    except InputError as error:
        raise InputError(error.under("type")) from None
    return kind.read({key: value for key, value in given.items() if key != "type"})  # type: ignore[attr-defined]


_READERS: dict[str, Callable[[Any], Any]] = {
    "units": partial(_unit, controllers=False),
    "controllers": partial(_unit, controllers=True),
    "events": Event.read,
}


def _remembered(read: Callable[[Any], Any], given: Any) -> Any:
    """A changed copy of a case shares its unchanged tables with the original, so they need not be read again."""
    if (known := _READ.get(id(given))) is None or known[1] is not read:
        if len(_READ) > 5000:
            _READ.clear()
        known = _READ[id(given)] = (given, read, read(given))
    return known[2]


def read_plant(case: Mapping[str, Any], problems: list[Problem]) -> Plant:
    groups = {key: table_of(case, key, dict, problems) for key in ("units", "controllers")}
    _limited("units", sum(map(len, groups.values())), limits.UNITS)
    if not groups["units"] and not problems:
        problems.append(Problem("units", "is missing; a case needs at least a feeder, such as [units.api]"))
    units: dict[str, Unit] = {}
    for key, group in groups.items():
        for name, given in group.items():
            with collecting(problems, f"{key}.{name if name.isprintable() else quoted(name)}"):
                if mistakes := list(name_mistakes("", [name])):
                    raise InputError(mistakes)
                if name in RESERVED or (key == "controllers" and name in groups["units"]):
                    raise InputError(f"the name {quoted(name)} is taken; choose another")
                units[name] = _remembered(_READERS[key], given)
    components = {}
    for name, given in table_of(case, "components", dict, problems).items():
        with collecting(problems, f"components.{name}"):
            components[name] = Component.read(given)
    unread = {name: given for group in groups.values() for name, given in group.items() if name not in units}
    plant = Plant(units, components, frozenset(unread))
    for name, given in unread.items():
        if isinstance(given, Mapping) and isinstance(given.get("to"), str):
            with collecting(problems, f"units.{name}.to"):
                plant.inlet_at(given["to"])
    return plant


def read_events(case: Mapping[str, Any], problems: list[Problem]) -> list[Event | None]:
    listed = table_of(case, "events", list, problems)
    _limited("events", len(listed), limits.EVENTS)
    events: list[Event | None] = [None] * len(listed)
    for index, given in enumerate(listed):
        with collecting(problems, f"events.{index}"):
            events[index] = _remembered(_READERS["events"], given)
    return events
