"""A passive tracer followed through a solved plant, over only the window of time in which it is there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.plant import Link, reachable
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.tracking.flow_paths import Carrier, FlowPaths
from pharmaflow.scenarios.tracking.phases import assign_phases, phase_column, unit_outflow

WASHED_OUT = 1e-9
"""A tracer's window closes once less than this share of it is inside."""
MOST_PASSES = 20_000
"""The limit on a tracer's passes round a recycle."""

Stream = tuple[str, str]
"""A unit and one of its outlets."""


class TracerImpulse(NamedTuple):
    """A mass of tracer that enters a unit at one instant."""

    at: float
    into: str
    mass: float
    phase: str


@dataclass(frozen=True)
class Injection:
    """Tracer that enters a unit in each interval from the point `first` on."""

    unit: str
    carrier: Carrier
    first: int
    masses: Array
    at_outlet: bool = False
    """Whether it joins what leaves the unit, and so misses its hold-up."""
    impulses: Sequence[TracerImpulse] = ()
    """More tracer that enters at single instants."""
    initial: Mapping[str, Array] = field(default_factory=dict)
    """The tracer that each unit holds at 0 s, by phase."""
    phase: str | None = None


class TracerAccount(NamedTuple):
    """A tracer's mass balance in kg: first + fed + returned = passed + elsewhere + inside.

    `first` is what the plant held at 0 s, and `inside` is what it holds at the end.
    """

    first: float
    fed: float
    returned: float
    """What had passed the place of tracing, and came back by a recycle."""
    passed: float
    elsewhere: float
    inside: float


class TracerResponse(NamedTuple):
    """The tracer that passes the place of tracing in each interval from the point `first` on."""

    first: int
    passed: Array
    account: TracerAccount

    @property
    def intervals(self) -> slice:
        return slice(self.first, self.first + len(self.passed))


def superpose(responses: Sequence[TracerResponse]) -> TracerResponse:
    """Add the responses to several injections, which is exact because a passive tracer is linear."""
    if len(responses) == 1:
        return responses[0]
    first = min(response.first for response in responses)
    passed = np.zeros(max(response.intervals.stop for response in responses) - first)
    for response in responses:
        passed[response.first - first :][: len(response.passed)] += response.passed
    return TracerResponse(
        first, passed, TracerAccount(*np.sum([response.account for response in responses], axis=0).tolist())
    )


def propagate(paths: FlowPaths, injection: Injection, at: str, until: int | None = None) -> TracerResponse:
    """Return the response to an injection at the main outlet of the unit `at`, up to the point `until` at most.

    The window of time is lengthened until the tracer has washed out within it.
    """
    plant, time = paths.scenario.plant, paths.time
    edges = [(link.source, link.target) for link in plant.links if link.target]
    between = plant.upstream_of(at) & reachable([injection.unit], edges)
    units = [name for name in plant.order if name in between]
    final = len(time) - 1 if until is None else until
    injection_end = min(injection.first + len(injection.masses), final)
    washout_time = paths.washout_time(units)
    while True:
        last = min(int(np.searchsorted(time, time[injection_end] + washout_time)) + 1, final)
        response = _TracerBalance(paths, injection, units, slice(injection.first, last + 1)).solve(at)
        account = response.account
        if last == final or account.inside <= WASHED_OUT * (account.first + account.fed):
            return response
        washout_time *= 4


class _TracerBalance:
    """The balance of one injection over some units, listed from upstream to downstream, in one window of time."""

    def __init__(self, paths: FlowPaths, injection: Injection, units: Sequence[str], points: slice) -> None:
        self.paths, self.injection, self.units, self.points = paths, injection, units, points
        self.plant, self.time = paths.scenario.plant, paths.time[points]
        self.shape = (paths.holdup_kinds.phase_count, len(self.time) - 1)
        self.added_at_inlet = self._injected_masses()
        self.added_at_outlet = self.added_at_inlet.pop(injection.unit) if injection.at_outlet else np.zeros(1)
        self.initial = {name: injection.initial.get(name, np.zeros(paths.holdup_kinds.phase_count)) for name in units}
        self.splits = {name: paths.split_fractions(name, injection.carrier, points) for name in units}
        self.inlet_links: dict[str, list[Link]] = {
            name: [link for link in self.plant.arriving[name] if link.source in units] for name in units
        }
        self.flows: dict[Stream, Array] = {}
        """The tracer in each stream, by phase and interval, as the latest pass left it."""

    def solve(self, at: str) -> TracerResponse:
        """Pass through the units in order, and again for each time that the tracer goes round a recycle."""
        initial = sum(masses.sum() for masses in self.initial.values())
        fed = sum(masses.sum() for masses in (self.added_at_outlet, *self.added_at_inlet.values()))
        has_recycle = self._has_recycle()
        for _ in range(MOST_PASSES):
            before, inside = self._total_flow(), 0.0
            for name in self.units:
                inside += self._update_outflows(name)
            if not has_recycle or self._total_flow() - before <= WASHED_OUT / 10 * (initial + fed):
                return self._response(at, initial, fed, inside)
        raise SolverError(f"{self.plant.key(at)}: a lot is still going round a recycle after {MOST_PASSES:,} passes")

    def _injected_masses(self) -> dict[str, Array]:
        """Return the tracer that is added to each unit, by phase and interval."""
        injection = self.injection
        receivers = (injection.unit, *(impulse.into for impulse in injection.impulses))
        added = {name: np.zeros(self.shape) for name in receivers}
        masses = injection.masses[: len(self.time) - 1]
        added[injection.unit][:, : len(masses)] = phase_column(self.paths, injection.phase) * masses
        for impulse in injection.impulses:
            interval = max(int(np.searchsorted(self.time, impulse.at)) - 1, 0)
            added[impulse.into][:, [interval]] += impulse.mass * phase_column(self.paths, impulse.phase)
        return added

    def _has_recycle(self) -> bool:
        position = {name: index for index, name in enumerate(self.units)}
        return any(position[link.source] >= position[name] for name in self.units for link in self.inlet_links[name])

    def _total_flow(self) -> float:
        return sum(flow.sum() for flow in self.flows.values())

    def _inflows(self, name: str) -> dict[str, Array]:
        """Return the tracer that enters a unit by each inlet. On the first pass, a recycle brings none."""
        main_inlet = next(iter(self.plant.units[name].inlets), "")
        inflows = {main_inlet: self.added_at_inlet.get(name, np.zeros(self.shape))}
        for link in self.inlet_links[name]:
            if (flow := self.flows.get((link.source, link.outlet))) is not None:
                inlet = link.inlet or ""
                inflows[inlet] = inflows.get(inlet, 0.0) + flow
        return inflows

    def _update_outflows(self, name: str) -> float:
        """Work out a unit's outlet streams from its inlet streams, and return the tracer that stays inside it."""
        paths, carrier, points = self.paths, self.injection.carrier, self.points
        inflows, initial, split = self._inflows(name), self.initial[name], self.splits[name]
        outflow = unit_outflow(paths, name, carrier, points, inflows, initial, split)
        inside = initial.sum() + sum(inflow.sum() for inflow in inflows.values()) - outflow.sum()
        if self.injection.at_outlet and name == self.injection.unit:
            outflow = outflow + assign_phases(paths, name, carrier, points, split[:, None] * self.added_at_outlet)
        for outlet, flow in zip(paths.holdup_kinds.outlets[name], outflow, strict=True):
            self.flows[name, outlet] = flow
        return inside

    def _response(self, at: str, initial: float, fed: float, inside: float) -> TracerResponse:
        """Sort the streams into those that pass the place of tracing, come back to it, or leave elsewhere."""
        flows, main_outlet = self.flows, self.plant.units[at].main_outlet()
        observed = [(at, outlet) for outlet in self.paths.holdup_kinds.outlets[at] if main_outlet in (None, outlet)]
        internal = {(link.source, link.outlet) for links in self.inlet_links.values() for link in links}
        passed = sum(flows[stream].sum(axis=0) for stream in observed)
        returned = sum(flows[stream].sum() for stream in observed if stream in internal)
        elsewhere = sum(flows[stream].sum() for stream in flows if stream not in internal and stream not in observed)
        account = TracerAccount(*map(float, (initial, fed, returned, np.sum(passed), elsewhere, inside)))
        return TracerResponse(self.points.start, np.asarray(passed), account)
