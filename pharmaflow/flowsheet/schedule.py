"""Events turned into one signal for each parameter that they change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.events import EVENT_BLOCK, Event
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.signals import Signal, snap
from pharmaflow.parameters import Label, Leaf, Measure, Switch
from pharmaflow.quantities import quantity

Piece = tuple[float, float, float]
"""A start time, the value then, and the slope."""


class Change(NamedTuple):
    """A parameter's new value from one time on. With `over`, it is reached along a ramp of that length."""

    at: float
    value: float
    over: float | None = None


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


def read_value(leaf: Leaf, given: Any) -> Any:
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
    changes: dict[str, list[Change]] = field(default_factory=dict)
    """What the events do to each number, in order of time."""
    labels: dict[str, list[tuple[float, str]]] = field(default_factory=dict)
    """Each change of a text parameter, such as a lot."""
    problems: list[Problem] = field(default_factory=list)


def signal_of(first: float, changes: Sequence[Change]) -> Signal:
    """The signal that changes in order of time make. Each cuts short a ramp that is under way."""
    pieces: list[Piece] = [(-np.inf, first, 0.0)]
    for at, value, over in changes:
        while pieces[-1][0] > at:
            pieces.pop()
        since, level, slope = pieces[-1]
        end = float(snap(at + over)) if over else at
        if end > at:
            level += slope * (at - since) if slope else 0.0
            pieces.append((at, level, (value - level) / (end - at)))
        pieces.append((end, value, 0.0))
    times, values, slopes = np.array(pieces[1:]).reshape(-1, 3).T
    last = np.diff(times, append=np.inf) > 0
    return Signal(first, times[last], values[last], slopes[last] if any(change.over for change in changes) else None)


def build_schedule(
    plant: Plant,
    events: Sequence[Event | None],
    taken: Mapping[str, str],
    settings: Mapping[str, Sequence[tuple[float, Any]]],
) -> Schedule:
    """`taken` names what else drives a path. An event that could not be read is None, and keeps its place.

    Of an event and a setting at one instant, the setting comes last.
    """
    made = Schedule()
    # Where a conditional event sets a path too, the block that carries it out makes every change to that path.
    conditional = set(plant.units[EVENT_BLOCK].drives().values()) if plant.has_event_block else set()
    tables = dict(plant.tables)
    listed = sorted(((float(snap(e.at)), index, e) for index, e in enumerate(events) if e), key=lambda e: e[:2])
    for at, together in groupby(listed, key=lambda entry: entry[0]):
        values: dict[str, dict[str, Any]] = {}
        seen: dict[tuple[str, str], tuple[int, Any]] = {}
        for _, index, event in together:
            for verb, path, given in event.changes():
                name, key = plant.split_path(path)
                if name in plant.unread:
                    continue
                with collect_problems(made.problems, f"events.{index}.{verb}.{quoted(path)}"):
                    if path in taken and path not in conditional:
                        raise InputError(f"has two drivers: this event and {taken[path]}")
                    leaf = changeable(plant, path)
                    value = read_value(leaf, given)
                    other, earlier = seen.setdefault((verb, path), (index, value))
                    if earlier != value:
                        raise InputError(f"events.{other} gives it another value at the same time")
                    if verb == "ramp" and not isinstance(leaf.kind, Measure):
                        raise InputError("only a number can ramp")
                    if isinstance(leaf.kind, Label):
                        made.labels.setdefault(path, []).append((at, value))
                        continue
                    values.setdefault(name, {})[key] = value
                    number, over = number_of(Leaf(value, leaf.kind)) or 0.0, event.over if verb == "ramp" else None
                    if path not in conditional:
                        made.changes.setdefault(path, []).append(Change(at, number, over))
        for name, changed in values.items():
            try:
                # Each value has been checked by itself; this finds what is wrong with them together.
                tables[name] = tables[name].changed(changed)
            except InputError as error:
                made.problems += [Problem(f"events.{index}", f"after it, {w}: {c}") for w, c in error.under(name)]
    for path in dict.fromkeys([*made.changes, *settings]):
        leaf, own = plant.leaves[path], settings.get(path, ())
        if isinstance(leaf.kind, Label):
            made.labels[path] = sorted([*made.labels.get(path, ()), *own], key=lambda change: change[0])
        else:
            changes = sorted([*made.changes.get(path, ()), *(Change(*one) for one in own)], key=lambda one: one.at)
            made.signals[path] = signal_of(number_of(leaf) or 0.0, changes)
    return made
