"""The two questions of traceability: where did this material go, and where did this product come from?"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.signals import Array
from pharmaflow.rtd.base import bisect
from pharmaflow.scenarios.genealogy.batches import passing
from pharmaflow.scenarios.genealogy.lots import Lots, fed_between
from pharmaflow.scenarios.periods import NO_PERIODS, above, merged, share_of
from pharmaflow.scenarios.tracking.propagation import Fate, together

INSTANT = 0.01
"""Product made "at" a time is that of this many seconds either side."""


class Spread(NamedTuple):
    """Where some material went."""

    fate: Fate
    curves: Mapping[str, tuple[Array, Array]]
    """For each of its feeders: times, and its share of that feeder's material in the product."""
    periods: Array
    """When any of those shares is above the threshold."""


class Source(NamedTuple):
    """What one feeder gave to some product. It was fed from `earliest` to `latest`; None is before the run."""

    feeder: str
    mass: float
    lots: Mapping[str, float]
    """Each lot's share of that mass."""
    earliest: float | None
    median: float | None
    latest: float | None


def chosen_feeders(lots: Lots, feeder: str | None) -> list[str]:
    if feeder is not None and feeder not in lots.feeders:
        cause = f"no feeder {quoted(feeder)} reaches {quoted(lots.at)}{suggest(feeder, lots.feeders)}"
        raise InputError(cause, where="feeder")
    return lots.feeders if feeder is None else [feeder]


def _spread(lots: Lots, fates: Mapping[str, Fate], threshold: float) -> Spread:
    curves, periods = {}, [NO_PERIODS]
    for feeder, fate in fates.items():
        part = np.zeros(len(lots.ways.time) - 1)
        part[fate.cells] = fate.passed
        times, share = curves[feeder] = share_of(lots.ways.time, part, lots.summed(lots.of(feeder)))
        periods.append(above(times, share - threshold))
    return Spread(together(list(fates.values())), curves, merged(*periods))


def spread_of_lot(lots: Lots, feeders: Sequence[str], lot: str, threshold: float) -> Spread:
    fates = {name: [parcel.fate for parcel in lots.of(name) if parcel.lot == lot] for name in feeders}
    if not any(fates.values()):
        known = dict.fromkeys(parcel.lot for name in feeders for parcel in lots.of(name))
        raise InputError(f"no lot {quoted(lot)} is fed{suggest(lot, known)}", where="lot")
    return _spread(lots, {name: together(own) for name, own in fates.items() if own}, threshold)


def spread_of_feeding(lots: Lots, feeders: Sequence[str], start: float, end: float, threshold: float) -> Spread:
    return _spread(lots, {name: fed_between(lots.ways, name, (start, end), lots.at) for name in feeders}, threshold)


def sources(lots: Lots, feeders: Sequence[str], start: float, end: float, tail: float) -> list[Source]:
    """For the product of a period. All but a share `tail` on either side was fed between the times given."""
    period = np.array([[start - INSTANT, end + INSTANT] if start == end else [start, end]])
    found = []
    for feeder in feeders:
        masses: dict[str, float] = {}
        for parcel in lots.of(feeder):
            masses[parcel.lot] = masses.get(parcel.lot, 0.0) + float(passing(lots, parcel.fate, period)[0])
        whole = sum(masses.values())
        usual = lots.summed(lots.of(feeder)).sum() / lots.ways.time[-1]
        if whole > 1e-6 * usual * np.ptp(period):
            shares = {lot: mass / whole for lot, mass in masses.items() if mass > 1e-6 * whole}
            found.append(Source(feeder, whole, shares, *_fed_times(lots, feeder, period, whole, tail)))
    return found


def _fed_times(lots: Lots, feeder: str, period: Array, whole: float, tail: float) -> list[float | None]:
    ways, end = lots.ways, min(period[0, 1], lots.ways.time[-1])
    until = int(np.searchsorted(ways.time, end))

    def share(since: float, to: float, with_start: bool = False) -> float:
        fate = fed_between(ways, feeder, (since, to), lots.at, with_start=with_start, until=until)
        return float(passing(lots, fate, period)[0]) / whole

    # Go back until what was fed still earlier no longer counts.
    back = np.ptp(period) + ways.washout(list(ways.stages)) / 4
    while (since := max(end - 2 * back, 0.0)) > 0 and (
        share(since, end) < 1 - min(tail, 0.01) or share(since, end - back) > tail / 100
    ):
        back *= 2
    steps = int(np.log2(max((end - since) / 0.02, 2.0))) + 1
    already = share(0.0, 0.0, True) if since == 0 else 0.0

    def time_of(reached: float) -> float | None:
        """A small share is found from its own side, where it is not the difference of two large ones."""
        if already >= reached:
            return None
        if reached > 0.5:
            return float(bisect(lambda t: share(float(t), end) <= 1 - reached, since, end, steps))
        return float(bisect(lambda t: already + share(since, float(t)) >= reached, since, end, steps))

    return [time_of(reached) for reached in (tail, 0.5, 1 - tail)]
