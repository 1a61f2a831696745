"""Events turned into one signal for each parameter that they change."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.events import Event
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.signals import Signal, snap
from pharmaflow.parameters import Label, Leaf, Measure, Switch
from pharmaflow.quantities import quantity

Piece = tuple[float, float, float]
"""A start time, the value then, and the slope."""


def number_of(leaf: Leaf) -> float | None:
    """A parameter as the equations see it; None for text and for an absent key."""
    if leaf.value is None or not isinstance(leaf.kind, Measure | Switch):
        return None
    if isinstance(leaf.kind, Switch) and leaf.kind.words:
        return float(leaf.kind.words.index(leaf.value))
    return float(leaf.value)


def changeable(plant: Plant, path: str, *, may_be_absent: bool = False) -> Leaf:
    """The parameter at `path`, if it can change during a run."""
    leaf = plant.leaves.get(path)
    if leaf is None:
        if any(other.startswith(f"{path}.") for other in plant.leaves):
            raise InputError(f"{quoted(path)} is a table; name one of its numbers")
        declared = [other for other, found in plant.leaves.items() if found.kind]
        raise InputError(f"no parameter {quoted(path)}{suggest(path, declared)}")
    if leaf.kind is None or (isinstance(leaf.kind, Measure) and leaf.kind.constant):
        raise InputError(f"{quoted(path)} is part of the model's structure and cannot change during a run")
    if leaf.value is None and not (may_be_absent or isinstance(leaf.kind, Label)):
        raise InputError(f"{quoted(path)} has no value to start from; give it one in its unit's table")
    return leaf


def _read(leaf: Leaf, given: Any) -> Any:
    if isinstance(leaf.kind, Measure):
        if isinstance(value := leaf.kind.read(given), str):
            raise InputError("must be a number here")
        return quantity(value, leaf.value.unit)
    if isinstance(leaf.kind, Label):
        if isinstance(given, bool) or not isinstance(given, str | int):
            raise InputError(f"expected text in quotes, not {quoted(given)}")
        return str(given)
    words = leaf.kind.words if leaf.kind else ()
    if words and given not in words:
        raise InputError(f"{quoted(given)} is not allowed{suggest(str(given), words)}")
    if not words and not isinstance(given, bool):
        raise InputError(f"expected true or false, not {quoted(given)}")
    return given


@dataclass
class Schedule:
    signals: dict[str, Signal] = field(default_factory=dict)
    labels: dict[str, list[tuple[float, str]]] = field(default_factory=dict)
    """Each change of a text parameter, such as a lot."""
    problems: list[Problem] = field(default_factory=list)


def _changes(event: Event) -> Iterator[tuple[str, str, Any]]:
    yield from (("set", path, given) for path, given in event.set.items())
    yield from (("ramp", path, given) for path, given in event.ramp.items())


def _add(pieces: list[Piece], at: float, value: float, over: float | None) -> None:
    while pieces[-1][0] > at:
        pieces.pop()
    since, level, slope = pieces[-1]
    end = snap(at + (over or 0.0))
    if end > at:
        level += slope * (at - since) if slope else 0.0
        pieces.append((at, level, (value - level) / (end - at)))
    pieces.append((end, value, 0.0))


def _signal(pieces: list[Piece], ramps: bool) -> Signal:
    times, values, slopes = np.array(pieces[1:]).T
    last = np.append(np.diff(times) > 0, True)
    return Signal(pieces[0][1], times[last], values[last], slopes[last] if ramps else None)


def schedule(plant: Plant, events: Sequence[Event | None], taken: Mapping[str, str]) -> Schedule:
    """`taken` names what else drives a path. An event that could not be read is None, and keeps its place."""
    made = Schedule()
    pieces: dict[str, list[Piece]] = {}
    ramped: set[str] = set()
    units = dict(plant.units)
    listed = sorted(((float(snap(e.at)), index, e) for index, e in enumerate(events) if e), key=lambda e: e[:2])
    for at, together in groupby(listed, key=lambda entry: entry[0]):
        values: dict[str, dict[str, Any]] = {}
        seen: dict[tuple[str, str], tuple[int, Any]] = {}
        for _, index, event in together:
            for verb, path, given in _changes(event):
                name, _, key = path.partition(".")
                if name in plant.unread:
                    continue
                with collect_problems(made.problems, f"events.{index}.{verb}.{quoted(path)}"):
                    if path in taken:
                        raise InputError(f"has two drivers: this event and {taken[path]}")
                    leaf = changeable(plant, path)
                    value = _read(leaf, given)
                    other, earlier = seen.setdefault((verb, path), (index, value))
                    if earlier != value:
                        raise InputError(f"events.{other} gives it another value at the same time")
                    if verb == "ramp" and not isinstance(leaf.kind, Measure):
                        raise InputError("only a number can ramp")
                    if isinstance(leaf.kind, Label):
                        made.labels.setdefault(path, []).append((at, value))
                        continue
                    values.setdefault(name, {})[key] = value
                    ramped |= {path} if verb == "ramp" else set()
                    history = pieces.setdefault(path, [(-np.inf, number_of(leaf) or 0.0, 0.0)])
                    _add(history, at, number_of(Leaf(value, leaf.kind)) or 0.0, event.over if verb == "ramp" else None)
        for name, changed in values.items():
            try:
                # Each value has been checked by itself; this finds what is wrong with them together.
                units[name] = units[name].changed(changed)
            except InputError as error:
                made.problems += [Problem(f"events.{index}", f"after it, {w}: {c}") for w, c in error.under(name)]
    made.signals = {path: _signal(history, path in ramped) for path, history in pieces.items()}
    return made
