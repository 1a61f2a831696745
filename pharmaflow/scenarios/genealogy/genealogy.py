"""The portions of the product, and the mass of each lot in each of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pharmaflow.case.tables.trace import TraceTable
from pharmaflow.flowsheet.periods import NO_PERIODS, within_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.genealogy.batches import Portion
from pharmaflow.scenarios.genealogy.lots import TracerAccount
from pharmaflow.scenarios.genealogy.transitions import Transition
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths


class TracerResponse(NamedTuple):
    """The tracer that passes the place of tracing in each interval from the point `first` on."""

    first: int
    passed: Array
    account: TracerAccount

    @property
    def intervals(self) -> slice:
        return slice(self.first, self.first + len(self.passed))


def superpose(responses: Sequence[TracerResponse]) -> TracerResponse:
    """Add several responses, which is exact because a passive tracer is linear."""
    if len(responses) == 1:
        return responses[0]
    first = min(response.first for response in responses)
    passed = np.zeros(max(response.intervals.stop for response in responses) - first)
    for response in responses:
        passed[response.first - first :][: len(response.passed)] += response.passed
    account = TracerAccount(*np.sum([response.account for response in responses], axis=0).tolist())
    return TracerResponse(first, passed, account)


class LotFeed(NamedTuple):
    """One lot as one feeder took it in over one period, or a pulse."""

    feeder: str
    lot: str
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Lots:
    """All the material that passes the place of tracing in a run whose trajectory is at hand, by where it came from."""

    paths: FlowPaths
    trajectory: Trajectory
    rejected: Mapping[str, Array]
    responses: Sequence[tuple[LotFeed, TracerResponse]]
    discharged: Mapping[str, Sequence[tuple[LotFeed, TracerResponse]]] = field(default_factory=dict)
    """The same parcels as they leave each batch step on the way."""

    @property
    def time(self) -> Array:
        return self.trajectory.time

    def of(self, feeder: str, lot: str | None = None) -> list[TracerResponse]:
        return [response for feed, response in self.responses if feed.feeder == feeder and lot in (None, feed.lot)]

    def names(self, feeder: str) -> list[str]:
        return list(dict.fromkeys(feed.lot for feed, _ in self.responses if feed.feeder == feeder))

    def summed(self, responses: Sequence[TracerResponse]) -> Array:
        """Return the mass of these tracers that passes in each interval of the run."""
        total = np.zeros(len(self.time) - 1)
        for response in responses:
            total[response.intervals] += response.passed
        return total

    @cached_property
    def _cumulative_mass(self) -> Array:
        return np.append(0.0, np.cumsum(self.summed([response for _, response in self.responses])))

    def mass_between(self, start: float, end: float) -> float:
        return float(np.diff(np.interp([start, end], self.time, self._cumulative_mass))[0])

    def mass_passing(self, response: TracerResponse, periods: Array) -> Array:
        """Return the mass of a tracer that passes in each period."""
        time = self.time[response.first : response.intervals.stop + 1]
        return np.diff(np.interp(periods, time, np.append(0.0, np.cumsum(response.passed))))[:, 0]


@dataclass(frozen=True, eq=False)
class Genealogy:
    spec: TraceTable
    paths: FlowPaths
    end: float
    feeds: Sequence[LotFeed]
    transitions: Sequence[Transition]
    portions: Sequence[Portion]
    names: Sequence[tuple[str, str]]
    """The feeder and the lot of each column of `masses`."""
    masses: Array
    """A row for each portion, and a column for each lot."""
    accounts: Sequence[TracerAccount]
    untraced_share: float
    """The share of the solver's own flow at the place of tracing that the lots do not account for."""
    rejecting_gates: Collection[str]
    lots: Lots | None = None
    """Each lot's course in time, where that was kept."""

    @property
    def at(self) -> str:
        return self.paths.at

    def mass_by_portion(self, lots: Lots, response: TracerResponse) -> Array:
        """Return the mass of a tracer in each portion."""
        owners = np.repeat(np.arange(len(self.portions)), [len(portion.periods) for portion in self.portions])
        periods = np.vstack([NO_PERIODS, *(portion.periods for portion in self.portions)])
        return np.bincount(owners, lots.mass_passing(response, periods), len(self.portions))

    def portion_at(self, t: float) -> Portion | None:
        t = min(t, np.nextafter(self.end, 0))
        return next((portion for portion in self.portions if within_periods(portion.periods, np.array(t))), None)
