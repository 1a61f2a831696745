"""Each lot change as the product sees it: when the new lot's share of its component passes each bound."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import coverage, periods_above_share, true_ranges
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.scenarios.genealogy.lots import LotFeed, Lots

IDLE = 1e-9
"""A feeder is idle below this share of its component's largest flow."""
SAME_INSTANT = 1e-5
"""Times that differ by fewer seconds than this are the same."""


class Transition(NamedTuple):
    """A lot change as the product sees it. A time that the run does not reach is None."""

    feeder: str
    old: str
    new: str
    changed: float
    start: float | None
    end: float | None
    mass: float


def find_transitions(lots: Lots, low: float, high: float) -> list[Transition]:
    """Return the lot changes in order. Each lasts while the new lot's share lies between `low` and `high`."""
    by_components: dict[frozenset[str], list[str]] = {}
    for feeder in lots.feeders:
        components = frozenset(components_in(lots.flow_paths.scenario.contexts[feeder].keys))
        by_components.setdefault(components, []).append(feeder)
    transitions: list[Transition] = []
    for feeders in by_components.values():
        if len(feeders) == 1:
            transitions += _single_feeder_transitions(lots, lots.of(feeders[0]), low, high)
        else:
            transitions += _shared_transitions(lots, feeders, low, high)
    return sorted(transitions, key=lambda transition: transition.changed)


def _transition(lots: Lots, new: LotFeed, old: str, changed: float, start: float | None, end: float) -> Transition:
    if start is None:
        return Transition(new.feeder, old, new.lot, changed, None, None, 0.0)
    ended, end = end < lots.flow_paths.time[-1], max(start, end)
    return Transition(new.feeder, old, new.lot, changed, start, end if ended else None, lots.mass_between(start, end))


def _single_feeder_transitions(lots: Lots, feeds: list[LotFeed], low: float, high: float) -> Iterator[Transition]:
    """Yield the transitions of the only feeder of a component.

    A lot that is itself replaced before it takes over counts together with those that follow it.
    """
    time = lots.flow_paths.time
    total, older, older_until = lots.summed(feeds), np.zeros(len(time) - 1), 0
    for old, new in pairwise(feeds):
        older[old.response.intervals] += old.response.passed
        older_until = max(older_until, old.response.intervals.stop)
        intervals = slice(new.response.first, min(max(older_until, new.response.first) + 2, len(total)))
        span = time[intervals.start : intervals.stop + 1]
        new_present = periods_above_share(span, total[intervals] - older[intervals], total[intervals], low)
        old_present = periods_above_share(span, older[intervals], total[intervals], 1 - high)
        start = max(float(new_present[0, 0]), new.start) if len(new_present) else None
        end = float(old_present[-1, 1]) if len(old_present) else new.start
        if start is None and span[-1] < time[-1]:
            # Nothing of this feeder passes until the old lot has gone.
            start = end
        yield _transition(lots, new, old.lot, new.start, start, end)


def _intervals_fed(lots: Lots, feeders: list[str]) -> dict[str, Array]:
    """Mark, for each lot, the intervals in which any of these feeders delivers it.

    A pause of all the feeders changes nothing.
    """
    paths, time = lots.flow_paths, lots.flow_paths.time
    components, points = paths.scenario.components, slice(0, len(time))
    flows = {name: paths.carrier_outflow(name, components, points).sum(axis=0) / np.diff(time) for name in feeders}
    idle_flow = IDLE * max(flow.max() for flow in flows.values())
    fed: dict[str, Array] = {}
    for feed in (feed for feeder in feeders for feed in lots.of(feeder)):
        during = (coverage(np.array([[feed.start, feed.end]]), time) > 0.5) & (flows[feed.feeder] > idle_flow)
        fed[feed.lot] = fed.get(feed.lot, False) | during
    busy = np.any(list(fed.values()), axis=0)
    last_busy = np.maximum.accumulate(np.where(busy, np.arange(len(busy)), np.argmax(busy)))
    return {lot: during[last_busy] for lot, during in fed.items()}


def _shared_transitions(lots: Lots, feeders: list[str], low: float, high: float) -> Iterator[Transition]:
    """Yield the transitions of feeders of one component, which run side by side or as duty and standby.

    A change is the entry of a lot into what they feed together.
    """
    time, fed = lots.flow_paths.time, _intervals_fed(lots, feeders)
    feeds = [feed for feeder in feeders for feed in lots.of(feeder)]
    total = lots.summed(feeds)
    entries = sorted((int(first), lot) for lot, during in fed.items() for first in true_ranges(during)[0] if first)
    for first, lot in entries:
        changed = float(time[first])
        next_entry = next((later for later, _ in entries if later > first), len(total) - 1)
        lots_before = [name for name, during in fed.items() if during[first - 1]]
        lots_ending = [name for name in lots_before if not fed[name][first : next_entry + 1].all()]
        new = [feed for feed in feeds if feed.lot == lot]
        if lots_ending:
            old = [feed for feed in feeds if feed.lot in lots_ending]
        else:
            # Where the old lots are still fed beside the new one, only what one feeder held of them is replaced.
            old = [feed for feed in feeds if abs(feed.end - changed) < SAME_INSTANT and feed.lot != lot]
        old_stopped = max((time[first + np.argmin(fed[name][first:])] for name in lots_ending), default=changed)

        new_present = periods_above_share(time, lots.summed(new), total, low)
        new_present = new_present[new_present[:, 1] > changed]
        old_present = periods_above_share(time, lots.summed(old), total, 1 - high)
        old_present = old_present[old_present[:, 1] >= old_stopped]
        start = max(float(new_present[0, 0]), changed) if len(new_present) else None
        end = float(old_present[0, 1]) if len(old_present) else changed
        old_names = ", ".join(dict.fromkeys(feed.lot for feed in old) or lots_before)
        yield _transition(lots, _entering_feed(new, changed), old_names, changed, start, end)


def _entering_feed(feeds: list[LotFeed], changed: float) -> LotFeed:
    """Return the feed that brings a lot in: the one that starts at the change, or else one that goes on past it."""
    starting = [feed for feed in feeds if abs(feed.start - changed) < SAME_INSTANT]
    return starting[-1] if starting else max(feeds, key=lambda feed: feed.end > changed)
