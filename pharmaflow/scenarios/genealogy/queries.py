"""The two questions of traceability: where did this material go, and where did this product come from?"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.periods import NO_PERIODS, coverage, merge_periods, periods_above, share_of
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.rtd.base import bisect
from pharmaflow.scenarios.genealogy.genealogy import Lots, TracerResponse, superpose
from pharmaflow.scenarios.genealogy.lots import TracerAccount, lumps_from
from pharmaflow.scenarios.tracking.origins import Holdups, initial_holdups
from pharmaflow.scenarios.tracking.tracker import Addition, Tracker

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
    if feeder is not None and feeder not in lots.paths.sources:
        cause = f"no feeder {quoted(feeder)} reaches {quoted(lots.paths.at)}{suggest(feeder, lots.paths.sources)}"
        raise InputError(cause, where="feeder")
    return lots.paths.sources if feeder is None else [feeder]


def _trace_feed(
    lots: Lots, feeder: str, start: float, end: float, *, with_initial: bool = False, until: int | None = None
) -> TracerResponse:
    """Return the response to what a feeder delivers in a period, up to the point `until` at most.

    `with_initial` adds what the plant holds of that feeder's material at 0 s, outside its hopper.
    """
    paths, tracker, tags = lots.paths, Tracker(lots.paths), lots.paths.flow_tags(feeder)
    first = int(np.clip(lots.time.searchsorted(start - TICK) - 1, 0, len(lots.time) - 2))
    curve, totals = [np.empty(0)], np.zeros(5)
    for stretch in paths.stretches(lots.trajectory, first, until):
        additions = {}
        if with_initial and not stretch.start:
            held = initial_holdups(paths, stretch)[feeder]
            held = Holdups(*({unit: masses for unit, masses in part.items() if unit != feeder} for part in held))
            tracker.fill(feeder, held, stretch)
            totals[0] = held.mass
        if stretch.start <= end:
            share = coverage(stretch.clip(np.array([[start, end]])), stretch.time)
            delivered = share * stretch.integrate(paths.flows(stretch, tags))[None]
            additions[feeder] = Addition(lumps_from(paths, stretch, feeder, start, end), {feeder: delivered})
            totals[1] += sum(flow.sum() for flow in additions[feeder].flows())
        if not (additions or tracker.tracers):
            break
        passed = tracker.advance(stretch, lots.rejected, additions)[feeder]
        curve.append(passed.at[0].sum(axis=0))
        totals[2:] += passed.returned.sum(), passed.at.sum(), passed.elsewhere.sum()
    return TracerResponse(first, np.concatenate(curve), TracerAccount.of(*totals.tolist()))


def _forward_trace(lots: Lots, responses: Mapping[str, TracerResponse], threshold: float) -> ForwardTrace:
    curves, periods = {}, [NO_PERIODS]
    for feeder, response in responses.items():
        passed = np.zeros(len(lots.time) - 1)
        passed[response.intervals] = response.passed
        times, share = curves[feeder] = share_of(lots.time, passed, lots.summed(lots.of(feeder)))
        periods.append(periods_above(times, share - threshold))
    return ForwardTrace(superpose(list(responses.values())), curves, merge_periods(*periods))


def trace_lot(lots: Lots, feeders: Sequence[str], lot: str, threshold: float) -> ForwardTrace:
    """Trace a lot forward to the product."""
    responses = {name: lots.of(name, lot) for name in feeders}
    if not any(responses.values()):
        known = dict.fromkeys(lot for name in feeders for lot in lots.names(name))
        raise InputError(f"no lot {quoted(lot)} is fed{suggest(lot, known)}", where="lot")
    return _forward_trace(lots, {name: superpose(parts) for name, parts in responses.items() if parts}, threshold)


def trace_feeding(lots: Lots, feeders: Sequence[str], start: float, end: float, threshold: float) -> ForwardTrace:
    """Trace what was fed in a period forward to the product."""
    return _forward_trace(lots, {name: _trace_feed(lots, name, start, end) for name in feeders}, threshold)


def trace_back(lots: Lots, feeders: Sequence[str], start: float, end: float, tail: float) -> list[FeederContribution]:
    """Trace the product of a period back to its feeders.

    All but a share `tail` on either side was fed between the times given.
    """
    period = np.array([[start - INSTANT, end + INSTANT] if start == end else [start, end]])
    found = []
    for feeder in feeders:
        masses = {
            lot: sum(float(lots.mass_passing(response, period)[0]) for response in lots.of(feeder, lot))
            for lot in lots.names(feeder)
        }
        total = sum(masses.values())
        mean_flow = lots.summed(lots.of(feeder)).sum() / lots.time[-1]
        if total > 1e-6 * mean_flow * np.ptp(period):
            shares = {lot: mass / total for lot, mass in masses.items() if mass > 1e-6 * total}
            found.append(FeederContribution(feeder, total, shares, *_feeding_times(lots, feeder, period, total, tail)))
    return found


def _feeding_times(lots: Lots, feeder: str, period: Array, total: float, tail: float) -> list[float | None]:
    """Return the times by which the shares `tail`, a half and 1 − `tail` of a period's material had been fed."""
    end = min(period[0, 1], lots.time[-1])
    until = int(np.searchsorted(lots.time, end))

    def share_fed(since: float, to: float, with_initial: bool = False) -> float:
        response = _trace_feed(lots, feeder, since, to, with_initial=with_initial, until=until)
        return float(lots.mass_passing(response, period)[0]) / total

    # Go back until what was fed still earlier no longer counts.
    lookback = np.ptp(period) + lots.paths.washout_time / 4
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
