"""A passive tracer followed through a solved plant, over only the window of time in which it is there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.tracking.flow_paths import Carrier, Ways
from pharmaflow.scenarios.tracking.phases import in_phase, passing, rephased

GONE = 1e-9
"""A tracer's window closes once less than this share of it is inside."""
MOST_ROUNDS = 20_000


@dataclass(frozen=True)
class Dose:
    """Tracer that enters a unit in each interval from the point `first` on."""

    unit: str
    carrier: Carrier
    first: int
    masses: Array
    at_outlet: bool = False
    """Whether it joins what leaves the unit, and so misses its hold-up."""
    lumps: Sequence[tuple[float, str, float, str]] = ()
    """More of it, as (time, unit, mass, phase)."""
    contents: Mapping[str, Array] = field(default_factory=dict)
    """What units hold of it at 0 s, by phase."""
    phase: str | None = None


class Account(NamedTuple):
    """In kg: first + fed + returned = passed + elsewhere + inside."""

    first: float
    fed: float
    returned: float
    """What had passed the place of tracing, and came back by a recycle."""
    passed: float
    elsewhere: float
    inside: float


class Fate(NamedTuple):
    """The tracer that passes the place of tracing in each interval from the point `first` on."""

    first: int
    passed: Array
    account: Account

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + len(self.passed))


def together(fates: Sequence[Fate]) -> Fate:
    """Several tracers as one."""
    if len(fates) == 1:
        return fates[0]
    first = min(fate.first for fate in fates)
    passed = np.zeros(max(fate.cells.stop for fate in fates) - first)
    for fate in fates:
        passed[fate.first - first :][: len(fate.passed)] += fate.passed
    return Fate(first, passed, Account(*np.sum([fate.account for fate in fates], axis=0).tolist()))


def follow(ways: Ways, dose: Dose, at: str, until: int | None = None) -> Fate:
    """Where a dose goes, as seen at the main outlet of the unit `at`, up to the point `until` at most."""
    plant, time = ways.scenario.plant, ways.time
    edges = [(link.source, link.target) for link in plant.links if link.target]
    region = plant.upstream_of(at) & reachable([dose.unit], edges)
    names, final = [name for name in plant.order if name in region], len(time) - 1 if until is None else until
    dosed, washout = min(dose.first + len(dose.masses), final), ways.washout(names)
    while True:
        last = min(int(np.searchsorted(time, time[dosed] + washout)) + 1, final)
        fate = _within(ways, dose, at, names, slice(dose.first, last + 1))
        if last == final or fate.account.inside <= GONE * (fate.account.first + fate.account.fed):
            return fate
        washout *= 4


def _within(ways: Ways, dose: Dose, at: str, names: Sequence[str], points: slice) -> Fate:
    plant, time, exits = ways.scenario.plant, ways.time[points], ways.makeup.exits
    shape, nothing = (ways.makeup.rows, len(time) - 1), np.zeros(ways.makeup.rows)
    added = {name: np.zeros(shape) for name in (dose.unit, *(lump[1] for lump in dose.lumps))}
    added[dose.unit][:, : len(dose.masses)] = in_phase(ways, dose.phase) * dose.masses[: len(time) - 1]
    for when, into, mass, phase in dose.lumps:
        added[into][:, [max(int(np.searchsorted(time, when)) - 1, 0)]] += mass * in_phase(ways, phase)
    late = added.pop(dose.unit) if dose.at_outlet else np.zeros(1)
    shares = {name: ways.shares(name, dose.carrier, points) for name in names}
    arriving = {name: [link for link in plant.arriving[name] if link.source in names] for name in names}
    is_loop = any(names.index(link.source) >= names.index(name) for name in names for link in arriving[name])
    contents = {name: dose.contents.get(name, nothing) for name in names}
    first, fed = (sum(part.sum() for part in parts) for parts in (contents.values(), (late, *added.values())))
    flows: dict[tuple[str, str], Array] = {}
    for _ in range(MOST_ROUNDS):
        inside, earlier = 0.0, sum(flow.sum() for flow in flows.values())
        for name in names:
            entering = {(*plant.units[name].inlets, "")[0]: added.get(name, np.zeros(shape))}
            for link in (link for link in arriving[name] if link[:2] in flows):
                entering[link.inlet or ""] = entering.get(link.inlet or "", 0.0) + flows[link[:2]]
            leaving = passing(ways, name, dose.carrier, points, entering, contents[name], shares[name])
            inside += contents[name].sum() + sum(part.sum() for part in entering.values()) - leaving.sum()
            if dose.at_outlet and name == dose.unit:
                leaving = leaving + rephased(ways, name, dose.carrier, points, shares[name][:, None] * late)
            flows |= {(name, way): flow for way, flow in zip(exits[name], leaving, strict=True)}
        # Each round takes the tracer once more about a recycle.
        if not is_loop or sum(flow.sum() for flow in flows.values()) - earlier <= GONE / 10 * (first + fed):
            break
    else:
        raise SolverError(f"{plant.key(at)}: a lot is still going round a recycle after {MOST_ROUNDS:,} passes")
    main = plant.units[at].main_outlet()
    seen = [(at, way) for way in exits[at] if main in (None, way)]
    inner = {(link.source, link.outlet) for links in arriving.values() for link in links}
    passed = sum(flows[key].sum(axis=0) for key in seen)
    returned = sum(flows[key].sum() for key in seen if key in inner)
    elsewhere = sum(flow.sum() for key, flow in flows.items() if key not in inner and key not in seen)
    account = Account(*map(float, (first, fed, returned, np.sum(passed), elsewhere, inside)))
    return Fate(points.start, np.asarray(passed), account)
