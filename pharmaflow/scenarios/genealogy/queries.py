"""The two questions of traceability: where did this material go, and where did this product come from?"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.periods import NO_PERIODS, merge_periods, periods_above, share_of
from pharmaflow.flowsheet.signals import Array
from pharmaflow.rtd.base import bisect
from pharmaflow.scenarios.genealogy.batches import mass_passing
from pharmaflow.scenarios.genealogy.lots import Lots, trace_feed
from pharmaflow.scenarios.tracking.propagation import TracerResponse, superpose

INSTANT = 0.01
"""Product made "at" a time is that of this many seconds either side."""


class ForwardTrace(NamedTuple):
    """Where some material went."""

    response: TracerResponse
    curves: Mapping[str, tuple[Array, Array]]
    """For each of its feeders: times, and its share of that feeder's material in the product."""
    periods: Array
    """When any of those shares is above the threshold."""


class FeederContribution(NamedTuple):
    """What one feeder gave to some product. It was fed from `earliest` to `latest`; None is before the run."""

    feeder: str
    mass: float
    lots: Mapping[str, float]
    """Each lot's share of that mass."""
    earliest: float | None
    median: float | None
    latest: float | None


def select_feeders(lots: Lots, feeder: str | None) -> list[str]:
    """Return the feeder that was asked for, or all that reach the place of tracing."""
    if feeder is not None and feeder not in lots.feeders:
        cause = f"no feeder {quoted(feeder)} reaches {quoted(lots.at)}{suggest(feeder, lots.feeders)}"
        raise InputError(cause, where="feeder")
    return lots.feeders if feeder is None else [feeder]


def _forward_trace(lots: Lots, responses: Mapping[str, TracerResponse], threshold: float) -> ForwardTrace:
    curves, periods = {}, [NO_PERIODS]
    for feeder, response in responses.items():
        passed = np.zeros(len(lots.flow_paths.time) - 1)
        passed[response.intervals] = response.passed
        times, share = curves[feeder] = share_of(lots.flow_paths.time, passed, lots.summed(lots.of(feeder)))
        periods.append(periods_above(times, share - threshold))
    return ForwardTrace(superpose(list(responses.values())), curves, merge_periods(*periods))


def trace_lot(lots: Lots, feeders: Sequence[str], lot: str, threshold: float) -> ForwardTrace:
    """Trace a lot forward to the product."""
    responses = {name: [feed.response for feed in lots.of(name) if feed.lot == lot] for name in feeders}
    if not any(responses.values()):
        known = dict.fromkeys(feed.lot for name in feeders for feed in lots.of(name))
        raise InputError(f"no lot {quoted(lot)} is fed{suggest(lot, known)}", where="lot")
    return _forward_trace(lots, {name: superpose(parts) for name, parts in responses.items() if parts}, threshold)


def trace_feeding(lots: Lots, feeders: Sequence[str], start: float, end: float, threshold: float) -> ForwardTrace:
    """Trace what was fed in a period forward to the product."""
    return _forward_trace(
        lots, {name: trace_feed(lots.flow_paths, name, (start, end), lots.at) for name in feeders}, threshold
    )


def trace_back(lots: Lots, feeders: Sequence[str], start: float, end: float, tail: float) -> list[FeederContribution]:
    """Trace the product of a period back to its feeders.

    All but a share `tail` on either side was fed between the times given.
    """
    period = np.array([[start - INSTANT, end + INSTANT] if start == end else [start, end]])
    found = []
    for feeder in feeders:
        masses: dict[str, float] = {}
        for feed in lots.of(feeder):
            masses[feed.lot] = masses.get(feed.lot, 0.0) + float(mass_passing(lots, feed.response, period)[0])
        total = sum(masses.values())
        mean_flow = lots.summed(lots.of(feeder)).sum() / lots.flow_paths.time[-1]
        if total > 1e-6 * mean_flow * np.ptp(period):
            shares = {lot: mass / total for lot, mass in masses.items() if mass > 1e-6 * total}
            found.append(FeederContribution(feeder, total, shares, *_feeding_times(lots, feeder, period, total, tail)))
    return found


def _feeding_times(lots: Lots, feeder: str, period: Array, total: float, tail: float) -> list[float | None]:
    """Return the times by which the shares `tail`, a half and 1 − `tail` of a period's material had been fed."""
    paths, end = lots.flow_paths, min(period[0, 1], lots.flow_paths.time[-1])
    until = int(np.searchsorted(paths.time, end))

    def share_fed(since: float, to: float, with_initial: bool = False) -> float:
        response = trace_feed(paths, feeder, (since, to), lots.at, with_initial=with_initial, until=until)
        return float(mass_passing(lots, response, period)[0]) / total

    # Go back until what was fed still earlier no longer counts.
    lookback = np.ptp(period) + paths.washout_time(list(paths.rtd_sections)) / 4
    while (since := max(end - 2 * lookback, 0.0)) > 0:
        misses_some = share_fed(since, end) < 1 - min(tail, 0.01)
        if not (misses_some or share_fed(since, end - lookback) > tail / 100):
            break
        lookback *= 2
    steps = int(np.log2(max((end - since) / 0.02, 2.0))) + 1
    initial_share = share_fed(0.0, 0.0, True) if since == 0 else 0.0

    def quantile_time(quantile: float) -> float | None:
        """A small share is found from its own side, where it is not the difference of two large ones."""
        if initial_share >= quantile:
            return None
        if quantile > 0.5:
            return float(bisect(lambda t: share_fed(float(t), end) <= 1 - quantile, since, end, steps))
        return float(bisect(lambda t: initial_share + share_fed(since, float(t)) >= quantile, since, end, steps))

    return [quantile_time(quantile) for quantile in (tail, 0.5, 1 - tail)]
