"""The numbers that the optimiser chooses, and the case that each choice makes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.tables.optimise import Profile, Statement
from pharmaflow.case.vary import Variable, changes
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, snapped
from pharmaflow.parameters import flattened
from pharmaflow.quantities import Quantity, quantity, show, show_time

WIDE = 20.0
"""A gain or a time constant whose bounds are this many times apart acts by its ratio, not by its difference."""


@dataclass(frozen=True)
class Decision(Variable):
    at: float | None = None
    """For a point of a profile, when it is reached."""

    @property
    def logarithmic(self) -> bool:
        return self.at is None and self.low > 0 and self.high >= WIDE * self.low

    @property
    def name(self) -> str:
        return self.path if self.at is None else f"{self.path} at {show_time(self.at)}"

    def moved(self, value: float, share: float) -> float:
        """A share of its scale further on, within the bounds."""
        return min(max(value + share * self.scale_at(value), self.low), self.high)

    def rounded(self, value: float, digits: int) -> float:
        """As it is read back from text with this many digits."""
        text = show(value, self.unit, digits, difference=self.difference)
        return min(max(float(quantity(text, difference=self.difference)), self.low), self.high)


def _edges(profile: Profile, duration: float) -> Array:
    """The ends of the profile's steps or ramps. A last ramp leads back to the case's own course."""
    count = profile.points + (profile.ramps and profile.end is not None)
    return snapped(np.linspace(profile.start, profile.end or duration, count + 1))


def _own_course(scenario: Scenario, path: str, times: Array) -> Array:
    return scenario.inputs[path].at(times) if path in scenario.inputs else np.full(len(times), scenario.numbers[path])


def _points(profile: Profile, scenario: Scenario) -> list[Decision]:
    edges = _edges(profile, scenario.duration)
    times = edges[1 : profile.points + 1] if profile.ramps else edges[:-1]
    given = _own_course(scenario, profile.variable.path, times if profile.ramps else (edges[1:] + edges[:-1]) / 2)
    return [
        Decision(**asdict(profile.variable) | {"given": value}, at=at)
        for at, value in zip(times.tolist(), given.tolist(), strict=True)
    ]


def _without(event: Mapping[str, Any], path: str) -> dict[str, Any] | None:
    """An event's table less what it does to one path; None if that was all."""
    kept = {key: value for key, value in event.items() if key not in ("set", "ramp", "over")}
    for verb in ("set", "ramp"):
        if others := {other: value for other, value in flattened(event.get(verb, {})).items() if other != path}:
            kept |= {verb: others} | ({"over": event["over"]} if verb == "ramp" else {})
    return kept if {"set", "ramp", "pulse"} & set(kept) else None


def _with_profile(events: list[Any], profile: Profile, edges: Array, values: Array, scenario: Scenario) -> list[Any]:
    """The events with the profile's in place of those that set its input meanwhile."""
    path, unit, end = profile.variable.path, profile.variable.unit, profile.end or np.inf

    def move(at: float, value: float, until: float | None) -> dict[str, Any]:
        change = {path: Quantity(value, unit)}
        how = {"set": change} if until is None else {"ramp": change, "over": Quantity(until - at, "s")}
        return {"at": Quantity(at, "s"), **how}

    kept = [_without(e, path) if profile.start <= snapped(quantity(e["at"])) <= end else e for e in events]
    if profile.end is not None:
        values = np.append(values, _own_course(scenario, path, np.array([end])))
    untils = edges[1:].tolist() if profile.ramps else [None] * len(values)
    moves = [move(*one) for one in zip(edges.tolist(), values.tolist(), untils, strict=False)]
    if profile.end is not None and (own := scenario.inputs.get(path)) and own.line(end)[1]:
        until = float(own.times[own.times > end][0])
        moves.append(move(end, float(own.at(until, before=True)), until))
    return [*filter(None, kept), *moves]


class Decisions:
    """The varied parameters, and then the points of each profile."""

    def __init__(self, statement: Statement) -> None:
        self._profiles = statement.profiles
        scenario = max((variant.case.scenario for variant in statement.variants), key=lambda own: own.duration)
        self._edges = [_edges(profile, scenario.duration) for profile in self._profiles]
        self.parameters = [Decision(**asdict(variable)) for variable in statement.variables]
        self.all = self.parameters + [point for profile in self._profiles for point in _points(profile, scenario)]
        self.first = np.array([decision.first for decision in self.all])

    def applied(self, case: ValidatedCase, values: Array) -> ValidatedCase:
        """The case at these values. An invalid combination is an InputError."""
        count = len(self.parameters)
        case = case.changed(changes(self.parameters, values[:count])) if count else case
        events = list(case.table.get("events", []))
        for profile, edges in zip(self._profiles, self._edges, strict=True):
            events = _with_profile(events, profile, edges, values[count : count + profile.points], case.scenario)
            count += profile.points
        return case.changed({"events": events}) if self._profiles else case

    def rounded(self, values: Array, digits: int) -> Array:
        return np.array([decision.rounded(value, digits) for decision, value in zip(self.all, values, strict=True)])

    def distance(self, one: Array, other: Array) -> float:
        """The largest difference, as a share of its decision's scale."""
        return max(abs(a - b) / d.scale_at(max(a, b)) for d, a, b in zip(self.all, one, other, strict=True))

    def described(self, values: Array) -> str:
        return ", ".join(f"{d.name} = {d.show(value)}" for d, value in zip(self.all, values, strict=True))
