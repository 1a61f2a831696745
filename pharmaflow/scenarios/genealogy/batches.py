"""The product cut into batches, transition material and rejects, and the mass of each lot in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pharmaflow.case.tables.trace import BY_LOT, TraceTable
from pharmaflow.errors import InputError, errors_in_source
from pharmaflow.flowsheet.periods import NO_PERIODS, merge_periods, within_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.scenarios.diversion.decision import tablet_mass_at
from pharmaflow.scenarios.genealogy.lots import Lots
from pharmaflow.scenarios.genealogy.transitions import Transition, find_transitions
from pharmaflow.scenarios.run import Run
from pharmaflow.scenarios.tracking.propagation import TracerAccount, TracerResponse

MOST_BATCHES = 5000
NEGLIGIBLE_SHARE = 1e-7
"""A remainder below this share of the product does not start another batch."""
BATCH, TRANSITION, REJECTED = "batch", "transition", "rejected"


class Portion(NamedTuple):
    """A batch, the material of a transition, or that of a diversion."""

    name: str
    kind: str
    periods: Array
    """A batch is interrupted by what is set apart or rejected."""
    mass: float
    tablets: float | None

    @property
    def start(self) -> float:
        return float(self.periods[0, 0])

    @property
    def end(self) -> float:
        return float(self.periods[-1, 1])


@dataclass(frozen=True, eq=False)
class Genealogy:
    """The portions of the product, and the mass of each lot in each of them."""

    spec: TraceTable
    lots: Lots
    transitions: Sequence[Transition]
    portions: Sequence[Portion]
    names: Sequence[tuple[str, str]]
    """The feeder and the lot of each column of `masses`."""
    masses: Array
    """A row for each portion, and a column for each lot."""
    accounts: Sequence[TracerAccount]

    def mass_by_portion(self, response: TracerResponse, within: Array | None = None) -> Array:
        """Return the mass of a tracer in each portion, or in the part of it that lies within one period."""
        owners = np.repeat(np.arange(len(self.portions)), [len(portion.periods) for portion in self.portions])
        periods = np.vstack([NO_PERIODS, *(portion.periods for portion in self.portions)])
        periods = periods if within is None else np.clip(periods, *within)
        return np.bincount(owners, mass_passing(self.lots, response, periods), len(self.portions))

    def portion_at(self, t: float) -> Portion | None:
        t = min(t, np.nextafter(self.lots.flow_paths.time[-1], 0))
        return next((portion for portion in self.portions if within_periods(portion.periods, np.array(t))), None)


def mass_passing(lots: Lots, response: TracerResponse, periods: Array) -> Array:
    """Return the mass of a tracer that passes in each period."""
    time = lots.flow_paths.time[response.first : response.intervals.stop + 1]
    return np.diff(np.interp(periods, time, np.append(0.0, np.cumsum(response.passed))))[:, 0]


def _batch_boundaries(spec: TraceTable, lots: Lots, changes: Sequence[Transition], excluded: Array) -> Array:
    """Return the times at which one batch ends and the next begins."""
    time = lots.flow_paths.time
    if spec.batches == BY_LOT:
        # Where transition material stays in the batches, the new batch takes all that holds the new lot.
        return np.array([change.start for change in changes if change.start is not None])
    if spec.batches.dimension == scale("s").dimension:
        progress = time
    else:
        time = np.union1d(time, excluded)
        kept = np.diff(np.interp(time, lots.flow_paths.time, lots.cumulative_mass)) * ~within_periods(
            excluded, time[:-1]
        )
        progress = np.append(0.0, np.cumsum(np.maximum(kept, 0.0)))
    count = progress[-1] * (1 - NEGLIGIBLE_SHARE) / spec.batches
    if count > MOST_BATCHES:
        raise InputError(f"gives {count:,.0f} batches; the limit is {MOST_BATCHES:,}", where="trace.batches")
    return np.interp(spec.batches * np.arange(1, int(count) + 1), progress, time)


def _divide_run(end: float, boundaries: Array, set_apart: Array, rejected: Array) -> dict[tuple[str, int], Array]:
    """Return the periods of each portion in order of time, by its kind and its number among that kind."""
    edges = np.unique(np.concatenate([[0.0, end], boundaries, set_apart.ravel(), rejected.ravel()]))
    pieces: dict[tuple[str, int], list[tuple[float, float]]] = {}
    for start, stop in pairwise(edges.tolist()):
        if within_periods(rejected, np.array(start)):
            kind, starts = REJECTED, rejected[:, 0]
        elif within_periods(set_apart, np.array(start)):
            kind, starts = TRANSITION, set_apart[:, 0]
        else:
            kind, starts = BATCH, boundaries
        number = int(np.searchsorted(starts, start, side="right"))
        pieces.setdefault((kind, number), []).append((start, stop))
    return {key: merge_periods(np.array(periods)) for key, periods in pieces.items()}


def _portions(spec: TraceTable, lots: Lots, transitions: Sequence[Transition]) -> list[Portion]:
    """Cut the product into portions. A batch that holds nothing is left out, and takes no number."""
    time, end = lots.flow_paths.time, lots.flow_paths.time[-1]
    changes = [change for change in transitions if change.start is not None]
    if spec.feeders is not None:
        changes = [change for change in changes if change.feeder in spec.feeders]
    mixed = np.array([(change.start, end if change.end is None else change.end) for change in changes]).reshape(-1, 2)
    set_apart = merge_periods(mixed) if spec.set_apart else NO_PERIODS
    rejected = lots.flow_paths.rejected.get(lots.at, NO_PERIODS)
    boundaries = np.sort(_batch_boundaries(spec, lots, changes, merge_periods(set_apart, rejected)))

    cumulative_tablets = None
    if (tablet_mass := tablet_mass_at(lots.flow_paths.trajectory, lots.at)) is not None:
        cumulative_tablets = np.append(0.0, np.cumsum(np.diff(lots.cumulative_mass) / tablet_mass[:-1]))

    def increase(cumulative: Array, periods: Array) -> float:
        return float(np.diff(np.interp(periods, time, cumulative)).sum())

    portions, batch_count = [], 0
    for (kind, number), periods in _divide_run(end, boundaries, set_apart, rejected).items():
        mass = increase(lots.cumulative_mass, periods)
        if kind == BATCH:
            if mass <= NEGLIGIBLE_SHARE**2 * lots.cumulative_mass[-1]:
                continue
            number = batch_count = batch_count + 1
        tablets = None if cumulative_tablets is None else increase(cumulative_tablets, periods)
        portions.append(Portion(f"{kind} {number}", kind, periods, mass, tablets))
    return portions


def build_genealogy(run: Run) -> Genealogy:
    """Trace every lot of a run that was simulated with `tracing`."""
    assert run.flow_paths is not None
    spec = run.case.verb_table("trace") or TraceTable()
    with errors_in_source(run.case.origin.name):
        lots = Lots(run.flow_paths, spec.place(run.case.scenario.plant))
        transitions = find_transitions(lots, *spec.bounds)
        portions = _portions(spec, lots, transitions)
    names = list(dict.fromkeys((feed.feeder, feed.lot) for feed in lots.feeds))
    masses, accounts = np.zeros((len(portions), len(names))), np.zeros((len(names), len(TracerAccount._fields)))
    unfilled = Genealogy(spec, lots, transitions, portions, names, masses, [])
    for feed in lots.feeds:
        column = names.index((feed.feeder, feed.lot))
        masses[:, column] += unfilled.mass_by_portion(feed.response)
        accounts[column] += feed.response.account
    return Genealogy(
        spec, lots, transitions, portions, names, masses, [TracerAccount(*row) for row in accounts.tolist()]
    )
