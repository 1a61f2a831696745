"""Each lot change as the product sees it: when the new lot's share of its component passes each bound."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.scenarios.genealogy.lots import Lots, Parcel
from pharmaflow.scenarios.periods import covered, share_above, stretches

IDLE = 1e-9
"""A feeder is idle below this share of its component's largest flow."""


class Transition(NamedTuple):
    """A lot change as the product sees it. A time that the run does not reach is None."""

    feeder: str
    old: str
    new: str
    changed: float
    start: float | None
    end: float | None
    mass: float


def transitions(lots: Lots, low: float, high: float) -> list[Transition]:
    groups: dict[frozenset[str], list[str]] = {}
    for feeder in lots.feeders:
        groups.setdefault(frozenset(components_in(lots.ways.scenario.contexts[feeder].keys)), []).append(feeder)
    found: list[Transition] = []
    for feeders in groups.values():
        found += (
            _of_one(lots, lots.of(feeders[0]), low, high)
            if len(feeders) == 1
            else _of_several(lots, feeders, low, high)
        )
    return sorted(found, key=lambda transition: transition.changed)


def _transition(lots: Lots, new: Parcel, old: str, changed: float, start: float | None, end: float) -> Transition:
    if start is None:
        return Transition(new.feeder, old, new.lot, changed, None, None, 0.0)
    ended, end = end < lots.ways.time[-1], max(start, end)
    return Transition(new.feeder, old, new.lot, changed, start, end if ended else None, lots.mass_between(start, end))


def _of_one(lots: Lots, parcels: list[Parcel], low: float, high: float) -> Iterator[Transition]:
    """A lot that is itself replaced before it takes over counts together with those that follow it."""
    time = lots.ways.time
    whole, older, reach = lots.summed(parcels), np.zeros(len(time) - 1), 0
    for old, new in pairwise(parcels):
        older[old.fate.cells] += old.fate.passed
        reach = max(reach, old.fate.cells.stop)
        cells = slice(new.fate.first, min(max(reach, new.fate.first) + 2, len(whole)))
        span = time[cells.start : cells.stop + 1]
        begun = share_above(span, whole[cells] - older[cells], whole[cells], low)
        lasting = share_above(span, older[cells], whole[cells], 1 - high)
        start = max(float(begun[0, 0]), new.start) if len(begun) else None
        end = float(lasting[-1, 1]) if len(lasting) else new.start
        if start is None and span[-1] < time[-1]:
            # Nothing of this feeder passes until the old lot has gone.
            start = end
        yield _transition(lots, new, old.lot, new.start, start, end)


def _feeding(lots: Lots, feeders: list[str]) -> dict[str, Array]:
    """For each lot, the intervals in which any of these feeders delivers it. A pause of them all changes nothing."""
    ways, time = lots.ways, lots.ways.time
    flows = {
        n: ways.outgoing(n, ways.scenario.components, slice(0, len(time))).sum(axis=0) / np.diff(time) for n in feeders
    }
    least = IDLE * max(flow.max() for flow in flows.values())
    fed: dict[str, Array] = {}
    for parcel in (parcel for feeder in feeders for parcel in lots.of(feeder)):
        during = (covered(np.array([[parcel.start, parcel.end]]), time) > 0.5) & (flows[parcel.feeder] > least)
        fed[parcel.lot] = fed.get(parcel.lot, False) | during
    busy = np.any(list(fed.values()), axis=0)
    last_busy = np.maximum.accumulate(np.where(busy, np.arange(len(busy)), np.argmax(busy)))
    return {lot: during[last_busy] for lot, during in fed.items()}


def _of_several(lots: Lots, feeders: list[str], low: float, high: float) -> Iterator[Transition]:
    """Feeders of one component, side by side or as duty and standby: a change is a lot's entry into what they feed."""
    time, fed = lots.ways.time, _feeding(lots, feeders)
    parcels = [parcel for feeder in feeders for parcel in lots.of(feeder)]
    whole = lots.summed(parcels)
    entries = sorted((int(first), lot) for lot, during in fed.items() for first in stretches(during)[0] if first)
    for first, lot in entries:
        changed = float(time[first])
        following = next((later for later, _ in entries if later > first), len(whole) - 1)
        before = [name for name, during in fed.items() if during[first - 1]]
        ending = [name for name in before if not fed[name][first : following + 1].all()]
        new = [parcel for parcel in parcels if parcel.lot == lot]
        # Where the old lots are still fed beside the new one, only what one feeder held of them is replaced.
        old = [p for p in parcels if (p.lot in ending if ending else abs(p.end - changed) < 1e-5 and p.lot != lot)]
        stopped = max((time[first + np.argmin(fed[name][first:])] for name in ending), default=changed)
        begun = share_above(time, lots.summed(new), whole, low)
        begun = begun[begun[:, 1] > changed]
        lasting = share_above(time, lots.summed(old), whole, 1 - high)
        lasting = lasting[lasting[:, 1] >= stopped]
        bringing = next((p for p in reversed(new) if abs(p.start - changed) < 1e-5), None) or max(
            new, key=lambda p: p.end > changed
        )
        start = max(float(begun[0, 0]), changed) if len(begun) else None
        names = ", ".join(dict.fromkeys(parcel.lot for parcel in old) or before)
        yield _transition(lots, bringing, names, changed, start, float(lasting[0, 1]) if len(lasting) else changed)
