"""The product cut into batches, transition material and rejects, and the mass of each lot in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pharmaflow.case.tables.trace import BY_LOT, TraceTable
from pharmaflow.errors import InputError, blaming
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.scenarios.diversion.decision import tablet_mass_at
from pharmaflow.scenarios.genealogy.lots import Lots
from pharmaflow.scenarios.genealogy.transitions import Transition
from pharmaflow.scenarios.genealogy.transitions import transitions as lot_changes
from pharmaflow.scenarios.periods import NO_PERIODS, inside, merged
from pharmaflow.scenarios.run import Run
from pharmaflow.scenarios.tracking.propagation import Account, Fate

MOST_BATCHES = 5000
SPECK = 1e-7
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
    spec: TraceTable
    lots: Lots
    transitions: Sequence[Transition]
    portions: Sequence[Portion]
    names: Sequence[tuple[str, str]]
    """Each feeder and lot."""
    masses: Array
    """A row for each portion, and a column for each lot."""
    accounts: Sequence[Account]

    def held_by(self, fate: Fate, within: Array | None = None) -> Array:
        """The mass of a tracer in each portion, or in the part of it that lies within one period."""
        owners = np.repeat(np.arange(len(self.portions)), [len(portion.periods) for portion in self.portions])
        periods = np.vstack([NO_PERIODS, *(portion.periods for portion in self.portions)])
        periods = periods if within is None else np.clip(periods, *within)
        return np.bincount(owners, passing(self.lots, fate, periods), len(self.portions))

    def portion_at(self, t: float) -> Portion | None:
        t = min(t, np.nextafter(self.lots.ways.time[-1], 0))
        return next((portion for portion in self.portions if inside(portion.periods, np.array(t))), None)


def passing(lots: Lots, fate: Fate, periods: Array) -> Array:
    """The mass of a tracer that passes in each period."""
    time = lots.ways.time[fate.first : fate.cells.stop + 1]
    return np.diff(np.interp(periods, time, np.append(0.0, np.cumsum(fate.passed))))[:, 0]


def _cuts(spec: TraceTable, lots: Lots, changes: Sequence[Transition], left_out: Array) -> Array:
    """The times at which one batch ends and the next begins."""
    time = lots.ways.time
    if spec.batches == BY_LOT:
        # Where transition material stays in the batches, the new batch takes all that holds the new lot.
        return np.array([change.start for change in changes if change.start is not None])
    if spec.batches.dimension == scale("s").dimension:
        measure = time
    else:
        time = np.union1d(time, left_out)
        kept = np.diff(np.interp(time, lots.ways.time, lots.so_far)) * ~inside(left_out, time[:-1])
        measure = np.append(0.0, np.cumsum(np.maximum(kept, 0.0)))
    count = measure[-1] * (1 - SPECK) / spec.batches
    if count > MOST_BATCHES:
        raise InputError(f"gives {count:,.0f} batches; the limit is {MOST_BATCHES:,}", where="trace.batches")
    return np.interp(spec.batches * np.arange(1, int(count) + 1), measure, time)


def _portions(spec: TraceTable, lots: Lots, transitions: Sequence[Transition]) -> list[Portion]:
    time, end = lots.ways.time, lots.ways.time[-1]
    changes = [
        one for one in transitions if one.start is not None and (spec.feeders is None or one.feeder in spec.feeders)
    ]
    mixed = np.array([(one.start, end if one.end is None else one.end) for one in changes]).reshape(-1, 2)
    apart, rejected = merged(mixed) if spec.set_apart else NO_PERIODS, lots.ways.rejected.get(lots.at, NO_PERIODS)
    cuts = np.sort(_cuts(spec, lots, changes, merged(apart, rejected)))
    edges = np.unique(np.concatenate([[0.0, end], cuts, apart.ravel(), rejected.ravel()]))
    pieces: dict[tuple[str, int], list[tuple[float, float]]] = {}
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        kinds = ((REJECTED, rejected), (TRANSITION, apart))
        kind, marks = next(((kind, own[:, 0]) for kind, own in kinds if inside(own, np.array(start))), (BATCH, cuts))
        pieces.setdefault((kind, int(np.searchsorted(marks, start, side="right"))), []).append((start, stop))
    each = tablet_mass_at(lots.ways.trajectory, lots.at)
    counted = None if each is None else np.append(0.0, np.cumsum(np.diff(lots.so_far) / each[:-1]))
    found: list[Portion] = []
    numbers = dict.fromkeys((BATCH, TRANSITION, REJECTED), 0)
    for (kind, place), listed in pieces.items():
        periods = merged(np.array(listed))
        mass = float(np.diff(np.interp(periods, time, lots.so_far)).sum())
        if kind == BATCH and mass <= SPECK**2 * lots.so_far[-1]:
            continue
        numbers[kind] = numbers[kind] + 1 if kind == BATCH else place
        tablets = None if counted is None else float(np.diff(np.interp(periods, time, counted)).sum())
        found.append(Portion(f"{kind} {numbers[kind]}", kind, periods, mass, tablets))
    return found


def genealogy(run: Run) -> Genealogy:
    """For a run that was simulated with `tracing`."""
    assert run.ways is not None
    spec = run.case.verb_table("trace") or TraceTable()
    with blaming(run.case.origin.name):
        lots = Lots(run.ways, spec.place(run.case.scenario.plant))
        transitions = lot_changes(lots, *spec.bounds)
        portions = _portions(spec, lots, transitions)
    names = list(dict.fromkeys((parcel.feeder, parcel.lot) for parcel in lots.parcels))
    masses, accounts = np.zeros((len(portions), len(names))), np.zeros((len(names), len(Account._fields)))
    made = Genealogy(spec, lots, transitions, portions, names, masses, [])
    for parcel in lots.parcels:
        column = names.index((parcel.feeder, parcel.lot))
        masses[:, column] += made.held_by(parcel.fate)
        accounts[column] += parcel.fate.account
    return Genealogy(spec, lots, transitions, portions, names, masses, [Account(*row) for row in accounts.tolist()])
