"""How well a loop did, from its error and output as plain arrays."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array, every

SETTLING_SHARE = 0.05
"""Of the largest error after an upset, which for a step of the setpoint is the step."""
MINOR_UPSET = 0.1
"""An upset whose error is below this share of the run's largest does not count for settling or overshoot."""
REPEATS, REPEATS_ONCE = 0.85, 0.98
"""The least correlation of an oscillation with itself one period later: over many swings, and over a few."""


class Response(NamedTuple):
    """What followed one upset. `settled` is the instant from which it stayed in its band, or NaN."""

    start: float
    window: slice
    peak: float
    settled: float
    overshoot: float


class Oscillation(NamedTuple):
    period: float
    amplitude: float


def share_above(time: Array, excess: Array) -> float:
    """The share of the time for which a curve, straight between its points, is above zero. NaN is not."""
    before, after = excess[:-1], excess[1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        part = (np.maximum(before, 0) + np.maximum(after, 0)) / (np.abs(before) + np.abs(after))
    return float(np.sum(np.nan_to_num(part) * np.diff(time)) / (time[-1] - time[0]))


def largest_rate(time: Array, values: Array, step: float) -> float:
    """The steepest change from one row of results to the next."""
    rows = np.interp(every(step, time[-1]), time, values)
    return float(np.abs(np.diff(rows)).max(initial=0.0) / step)


def smoothed(time: Array, values: Array, period: float, points: int, order: int) -> Array:
    """A Savitzky–Golay filter of the samples taken each `period`, back on `time`. Gaps stay gaps."""
    from scipy.signal import savgol_filter

    there = np.isfinite(values)
    instants = every(period, time[-1])
    if len(instants) < points or not there.any():
        return values
    samples = savgol_filter(np.interp(instants, time[there], values[there]), points, order)
    return np.where(there, np.interp(time, instants, samples), np.nan)


def _windows(time: Array, upsets: Sequence[float]) -> Iterator[tuple[float, slice]]:
    edges = [*np.searchsorted(time, upsets).tolist(), len(time)]
    for start, first, last in zip(upsets, edges[:-1], edges[1:], strict=True):
        if last - first > 1:
            yield start, slice(first, last)


def _last_outside(time: Array, deviation: Array, band: float) -> float:
    outside = np.flatnonzero(np.abs(deviation) > band)
    if not len(outside):
        return float(time[0])
    if (last := outside[-1]) == len(time) - 1:
        return math.nan
    before, after = np.sign(deviation[last]) * deviation[last : last + 2]
    return float(time[last] + (time[last + 1] - time[last]) * (before - band) / (before - after))


def _overshoot(deviation: Array, least: float) -> float:
    """The furthest swing to the other side, as a share of the first large deviation."""
    if (peak := np.abs(deviation).max()) <= 4 * least:
        return 0.0
    first = int(np.argmax(np.abs(deviation) >= peak / 4))
    own_side = np.sign(deviation[first]) * deviation[first:]
    if not (crossed := own_side < -least).any():
        return 0.0
    return float(-own_side.min() / own_side[: np.argmax(crossed)].max())


def responses(
    time: Array, error: Array, upsets: Sequence[float], band: float | None, least: float, *, offset: bool
) -> list[Response]:
    """The response to each upset that matters. With `offset`, the error may come to rest away from zero."""
    found = []
    for start, window in _windows(time, upsets):
        t, deviation = time[window], error[window]
        deviation = deviation - deviation[-1] if offset else deviation
        peak = float(np.abs(deviation).max())
        settled = _last_outside(t, deviation, band or SETTLING_SHARE * peak)
        # Anything is near its last value at the end, so a resting place has to be kept for a while.
        if offset and settled > t[0] + 0.75 * (t[-1] - t[0]):
            settled = math.nan
        found.append(Response(start, window, peak, settled, _overshoot(deviation, least)))
    floor = max(least, band or MINOR_UPSET * max((one.peak for one in found), default=0.0))
    return [one if one.peak > floor else one._replace(settled=one.start, overshoot=0.0) for one in found]


def settling_time(found: Sequence[Response]) -> float:
    """The longest wait from an upset until the loop had settled, through any further upsets; NaN if it never did."""
    longest, since = 0.0, math.inf
    for response in found:
        since = min(since, response.start)
        if not math.isnan(response.settled):
            longest, since = max(longest, response.settled - since), math.inf
    return longest if since == math.inf else math.nan


def _sustained(time: Array, error: Array, least: float) -> Oscillation | None:
    """Regular swings that last to the end and hardly fade. Noise is not regular."""
    late = error[time >= (time[0] + time[-1]) / 2]
    middle, amplitude = (late.max() + late.min()) / 2, np.ptp(late) / 2
    clear = np.flatnonzero(np.abs(error - middle) > amplitude / 4)
    turns = clear[1:][np.diff(np.sign(error[clear] - middle)) != 0]
    recent = turns[time[turns] >= (time[0] + time[-1]) / 2]
    turns = recent if len(recent) >= 4 else turns[-4:]
    if amplitude <= least or len(turns) < 4:
        return None
    periods = time[turns[2:]] - time[turns[:-2]]
    fades = np.ptp(error[turns[-3] : turns[-1]]) < 0.7 * np.ptp(error[turns[-4] : turns[-2]])
    brief = time[turns[-1]] - time[turns[0]] < (time[-1] - time[0]) / 10
    if fades or brief or periods.max() > 1.5 * periods.min() or time[-1] - time[turns[-1]] > periods.max():
        return None
    span = np.linspace(time[turns[0]], time[turns[-1]] - periods.mean(), 64 * len(turns))
    likeness = np.corrcoef(np.interp(span, time, error), np.interp(span + periods.mean(), time, error))[0, 1]
    if not likeness > (REPEATS if len(turns) > 5 else REPEATS_ONCE):
        return None
    return Oscillation(float(periods.mean()), float(np.ptp(error[turns[-3] :]) / 2))


def oscillation(time: Array, error: Array, upsets: Sequence[float], least: float) -> Oscillation | None:
    """The largest oscillation that outlasts the time from one upset to the next, or to the end."""
    least = max(least, SETTLING_SHARE * float(np.abs(error).max()))
    found = [swing for _, window in _windows(time, upsets) if (swing := _sustained(time[window], error[window], least))]
    return max(found, key=lambda swing: swing.amplitude, default=None)
