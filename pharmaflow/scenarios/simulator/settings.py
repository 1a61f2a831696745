"""The inputs that a simulator's user sets: checked, laid over the case's own events, and remembered."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable, number_of, read_value, signal_of
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.integrate.integration import Integration
from pharmaflow.flowsheet.solve.integrate.timetable import Timetable
from pharmaflow.parameters import Label, Leaf, Measure, flatten
from pharmaflow.quantities import Quantity, show

Setting = float | str | None
"""A number in SI, a text such as a lot, or None for a bad sample."""


def check_paths(scenario: Scenario, paths: Iterable[str]) -> list[str]:
    """Return the paths, once each, if a step may set them all."""
    problems: list[Problem] = []
    paths = list(dict.fromkeys([paths] if isinstance(paths, str) else paths))
    for path in paths:
        with collect_problems(problems, "inputs"):
            if not isinstance(path, str):
                raise InputError(f'expected paths in quotes, such as "api.rate", not {quoted(path)}')
            changeable(scenario.plant, path)
            if path in scenario.drivers:
                raise InputError(f"{quoted(path)} is driven by the controller {quoted(scenario.drivers[path])}")
            if path in scenario.logs or path in scenario.logged_labels:
                raise InputError(f"{quoted(path)} is driven by a logged input; take it out of [[data]] to set it")
    if problems:
        raise InputError(problems)
    return paths


def _bounds(measure: Measure) -> tuple[float, float]:
    """Return two numbers strictly between which any value is valid."""
    low, high = (
        [bound for bound in side if bound is not None]
        for side in ((measure.least, measure.above), (measure.most, measure.below))
    )
    return max(low, default=-math.inf), min(high, default=math.inf)


class Settings:
    """A value holds until it is set again, or until one of the case's events changes it."""

    def __init__(self, scenario: Scenario, *, keep_history: bool) -> None:
        self._scenario, self._keep_history = scenario, keep_history
        self._leaves = {path: scenario.plant.leaves[path] for path in scenario.settings}
        self._idle_below = {f"{name}.rate": rate for name, rate in scenario.operation.idle_below.items()}
        self._bounds = {
            path: _bounds(leaf.kind) for path, leaf in self._leaves.items() if isinstance(leaf.kind, Measure)
        }
        self._event_times = {
            path: [change[0] for change in (*scenario.schedule.changes.get(path, ()), *scenario.labels.get(path, ()))]
            for path in self._leaves
        }
        self.latest: dict[str, tuple[float, Any]] = {}
        """When each path was last set, and to what."""
        self.bad_since: dict[str, float] = {}
        self.history: dict[str, list[tuple[float, Any]]] = {path: [] for path in self._leaves}
        self.past_outages: dict[str, list[tuple[float, float]]] = {path: [] for path in self._leaves}
        self.idle_offsets: dict[str, float] = {}
        """When each feeder's rate was first taken as zero, though it was not."""

    def read(self, values: Mapping[str, Any], at: float) -> dict[str, Setting]:
        """Return the values as the equations take them, or refuse them all."""
        if not isinstance(values, Mapping):
            raise InputError(f'expected values by path, such as {{"api.rate": "2 kg/h"}}, not {quoted(values)}')
        read: dict[str, Setting] = {}
        for path, given in (values if values.keys() <= self._leaves.keys() else flatten(values)).items():
            if path not in self._leaves:
                hint = suggest(path, self._leaves) if path not in self._scenario.plant.leaves else ""
                raise InputError(f"{quoted(path)} is not among the simulator's inputs{hint or '; list it in `inputs`'}")
            try:
                read[path] = self._read_one(path, given)
            except InputError as error:
                raise InputError(error.under(path)) from None
        self._check_together(read, at)
        return read

    def _read_one(self, path: str, given: Any) -> Setting:
        leaf = self._leaves[path]
        if type(given) is float and (bounds := self._bounds.get(path)) and bounds[0] < given < bounds[1]:
            return given
        is_number = isinstance(given, float) or (isinstance(given, Real) and not isinstance(given, bool))
        if given is None or (is_number and math.isnan(given)):
            return None
        if isinstance(leaf.kind, Label):
            return str(read_value(leaf, given))
        if not (is_number and isinstance(leaf.kind, Measure)):
            return number_of(Leaf(read_value(leaf, bool(given) if isinstance(given, np.bool_) else given), leaf.kind))
        if math.isinf(given):
            raise InputError("must be a finite number")
        if not self._is_idle(path, given) and (broken := leaf.kind.broken_bound(given, leaf.value.unit)):
            raise InputError(f"{broken}, but is {show(given, leaf.value.unit)}; a plain number is in SI here")
        return float(given)

    def _is_idle(self, path: str, value: float) -> bool:
        return path in self._idle_below and abs(value) <= self._idle_below[path]

    def _check_together(self, read: Mapping[str, Setting], at: float) -> None:
        """Find what is wrong with a unit's numbers together, such as limits that cross."""
        names = {
            path.partition(".")[0]
            for path, value in read.items()
            if isinstance(value, float) and not path.endswith((".rate", ".reading")) and value != self._value(path, at)
        }
        for name in sorted(names & self._scenario.plant.units.keys()):
            numbers = {}
            for path in (path for path in self._scenario.inputs if path.startswith(f"{name}.")):
                value, kind = self._scenario.plant.leaves[path]
                if isinstance(kind, Measure):
                    number = read.get(path)
                    number = number if isinstance(number, float) else self._value(path, at)
                    numbers[path.partition(".")[2]] = Quantity(
                        0.0 if self._is_idle(path, number) else number, value.unit
                    )
            try:
                self._scenario.plant.units[name].changed(numbers)
            except InputError as error:
                raise InputError(error.under(name)) from None

    def _value(self, path: str, at: float) -> float:
        if path not in self.latest:
            return float(self._scenario.inputs[path].at(at))
        if not self._has_events(path, at):
            return self.latest[path][1]
        offset, slope = self._line(path, np.array([at]))
        return float(offset[0] + slope[0] * at)

    def apply(self, read: Mapping[str, Setting], at: float) -> None:
        for path, value in read.items():
            if value is None:
                self.bad_since.setdefault(path, at)
                continue
            if path in self.bad_since:
                since = self.bad_since.pop(path)
                self.past_outages[path] += [(since, at)] if self._keep_history else []
            if isinstance(value, float) and value and self._is_idle(path, value):
                value = 0.0
                self.idle_offsets.setdefault(path, at)
            is_repeat = path in self.latest and self.latest[path][1] == value and not self._has_events(path, at)
            if not is_repeat:
                self.latest[path] = (at, value)
                self.history[path] += [(at, value)] if self._keep_history else []

    def _has_events(self, path: str, until: float) -> bool:
        """Return whether an event has changed a path since it was last set."""
        times = self._event_times[path]
        return bool(times) and bisect_right(times, self.latest[path][0]) < bisect_right(times, until)

    def _line(self, path: str, times: Array) -> tuple[Array, Array]:
        at, value = self.latest[path]
        later = [change for change in self._scenario.schedule.changes[path] if at < change.at <= times[-1]]
        return signal_of(value, later).line(times)

    def fill(self, integration: Integration, table: Timetable) -> None:
        """Put what has been set into a timetable that lies ahead."""
        for path, (_, value) in self.latest.items():
            if isinstance(value, str):
                continue
            line: Sequence[Array | float] = (
                self._line(path, table.times) if self._has_events(path, table.times[-1]) else (value, 0.0)
            )
            integration.hold(table, path, *line)

    def outages(self, end: float) -> dict[str, Array]:
        """Return the outages that are under way, up to a time."""
        return {path: np.array([[since, end]]) for path, since in self.bad_since.items()}

    def all_outages(self, end: float) -> dict[str, Array]:
        """Return every outage from 0 s on, if the history is kept."""
        periods = {path: list(own) for path, own in self.past_outages.items()}
        for path, since in self.bad_since.items():
            periods[path].append((since, end))
        return {path: np.array(own) for path, own in periods.items() if own}

    def checkpoint(self) -> dict[str, Any]:
        """Return what `roll_back` needs. Unlike `state`, it does not grow with the history."""
        lengths = [len(own) for own in (*self.history.values(), *self.past_outages.values())]
        return {
            "latest": dict(self.latest),
            "bad_since": dict(self.bad_since),
            "idle_offsets": dict(self.idle_offsets),
            "lengths": lengths,
        }

    def roll_back(self, checkpoint: Mapping[str, Any]) -> None:
        self.latest = {path: (at, value) for path, (at, value) in checkpoint["latest"].items()}
        self.bad_since, self.idle_offsets = dict(checkpoint["bad_since"]), dict(checkpoint["idle_offsets"])
        for own, length in zip(
            (*self.history.values(), *self.past_outages.values()), checkpoint["lengths"], strict=True
        ):
            del own[length:]

    def state(self) -> dict[str, Any]:
        history = {
            path: list(own) if isinstance(self._leaves[path].kind, Label) else np.array(own).reshape(-1, 2)
            for path, own in self.history.items()
        }
        outages = {path: np.array(own).reshape(-1, 2) for path, own in self.past_outages.items()}
        return self.checkpoint() | {"history": history, "outages": outages}

    def restore(self, state: Mapping[str, Any]) -> None:
        def pairs(rows: Any) -> list[Any]:
            return [tuple(row) for row in (rows.tolist() if isinstance(rows, np.ndarray) else rows)]

        self.history = {path: pairs(state["history"][path]) for path in self._leaves}
        self.past_outages = {path: pairs(state["outages"][path]) for path in self._leaves}
        self.roll_back(state)
