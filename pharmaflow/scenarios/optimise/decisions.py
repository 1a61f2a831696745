"""The decision variables, and the case that each choice of their values makes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pharmaflow.case.tables.optimise import ProblemStatement, Profile
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.case.vary import Variable, changes
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, snap
from pharmaflow.parameters import flatten
from pharmaflow.quantities import Quantity, quantity, show, show_time

LOGARITHMIC_RATIO = 20.0
"""A gain or a time constant whose bounds are this many times apart acts by its ratio, not by its difference."""


@dataclass(frozen=True)
class Decision(Variable):
    at: float | None = None
    """For a point of a profile, when it is reached."""

    @property
    def logarithmic(self) -> bool:
        return self.at is None and self.low > 0 and self.high >= LOGARITHMIC_RATIO * self.low

    @property
    def name(self) -> str:
        return self.path if self.at is None else f"{self.path} at {show_time(self.at)}"

    def step_from(self, value: float, fraction: float) -> float:
        """Return the value a fraction of its scale further on, within the bounds."""
        return min(max(value + fraction * self.scale_at(value), self.low), self.high)

    def round(self, value: float, digits: int) -> float:
        """Return the value as it is read back from text with this many digits."""
        text = show(value, self.unit, digits, difference=self.difference)
        return min(max(float(quantity(text, difference=self.difference)), self.low), self.high)


def _edges(profile: Profile, duration: float) -> Array:
    """Return the ends of the profile's steps or ramps. A last ramp leads back to the case's own values."""
    count = profile.points + (profile.ramps and profile.end is not None)
    return snap(np.linspace(profile.start, profile.end or duration, count + 1))


def _case_values(scenario: Scenario, path: str, times: Array) -> Array:
    return scenario.inputs[path].at(times) if path in scenario.inputs else np.full(len(times), scenario.numbers[path])


def _profile_decisions(profile: Profile, scenario: Scenario) -> list[Decision]:
    edges = _edges(profile, scenario.duration)
    times = edges[1 : profile.points + 1] if profile.ramps else edges[:-1]
    given = _case_values(scenario, profile.variable.path, times if profile.ramps else (edges[1:] + edges[:-1]) / 2)
    return [
        Decision(**asdict(profile.variable) | {"given": value}, at=at)
        for at, value in zip(times.tolist(), given.tolist(), strict=True)
    ]


def _remove_path(event: Mapping[str, Any], path: str) -> dict[str, Any] | None:
    """Return an event's table less what it does to one path, or None if that was all it did."""
    kept = {key: value for key, value in event.items() if key not in ("set", "ramp", "over")}
    for verb in ("set", "ramp"):
        if others := {other: value for other, value in flatten(event.get(verb, {})).items() if other != path}:
            kept |= {verb: others} | ({"over": event["over"]} if verb == "ramp" else {})
    return kept if {"set", "ramp", "pulse"} & set(kept) else None


def _event(profile: Profile, at: float, value: float, until: float | None) -> dict[str, Any]:
    """Return the table of an event that sets the profile's input, or ramps it if `until` is given."""
    change = {profile.variable.path: Quantity(value, profile.variable.unit)}
    if until is None:
        return {"at": Quantity(at, "s"), "set": change}
    return {"at": Quantity(at, "s"), "ramp": change, "over": Quantity(until - at, "s")}


def _insert_profile(events: list[Any], profile: Profile, edges: Array, values: Array, scenario: Scenario) -> list[Any]:
    """Return the events, with the profile's own in place of those that set its input meanwhile."""
    path, end = profile.variable.path, profile.end or np.inf
    kept = [
        _remove_path(event, path) if "at" in event and profile.start <= snap(quantity(event["at"])) <= end else event
        for event in events
    ]
    if profile.end is not None:
        values = np.append(values, _case_values(scenario, path, np.array([end])))
    ramp_ends = edges[1:].tolist() if profile.ramps else [None] * len(values)
    moves = zip(edges.tolist(), values.tolist(), ramp_ends, strict=False)
    new_events = [_event(profile, at, value, until) for at, value, until in moves]
    if profile.end is not None and (signal := scenario.inputs.get(path)) and signal.line(end)[1]:
        # The case's own ramp is under way when the profile ends, so the rest of it follows.
        until = float(signal.times[signal.times > end][0])
        new_events.append(_event(profile, end, float(signal.at(until, before=True)), until))
    return [*filter(None, kept), *new_events]


class Decisions:
    """The varied parameters, and then the points of each profile."""

    def __init__(self, statement: ProblemStatement) -> None:
        self._profiles = statement.profiles
        scenario = max(
            (variant.case.scenario for variant in statement.variants), key=lambda candidate: candidate.duration
        )
        self._edges = [_edges(profile, scenario.duration) for profile in self._profiles]
        self.parameters = [Decision(**asdict(variable)) for variable in statement.variables]
        self.all = self.parameters + [
            point for profile in self._profiles for point in _profile_decisions(profile, scenario)
        ]
        self.first = np.array([decision.first for decision in self.all])

    def apply(self, case: ValidatedCase, values: Array) -> ValidatedCase:
        """Return the case at these values. An invalid combination is an InputError."""
        count = len(self.parameters)
        case = case.changed(changes(self.parameters, values[:count])) if count else case
        events = list(case.table.get("events", []))
        for profile, edges in zip(self._profiles, self._edges, strict=True):
            events = _insert_profile(events, profile, edges, values[count : count + profile.points], case.scenario)
            count += profile.points
        return case.changed({"events": events}) if self._profiles else case

    def round(self, values: Array, digits: int) -> Array:
        return np.array([decision.round(value, digits) for decision, value in zip(self.all, values, strict=True)])

    def distance(self, one: Array, other: Array) -> float:
        """Return the largest difference between two choices, as a fraction of its decision's scale."""
        return max(
            abs(a - b) / decision.scale_at(max(a, b)) for decision, a, b in zip(self.all, one, other, strict=True)
        )

    def describe(self, values: Array) -> str:
        return ", ".join(
            f"{decision.name} = {decision.show(value)}" for decision, value in zip(self.all, values, strict=True)
        )
