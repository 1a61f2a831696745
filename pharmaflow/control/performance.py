"""How well a loop did, from its error and output as plain arrays."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array, every

SETTLING_FRACTION = 0.05
"""The default settling band, as a fraction of the largest error after a disturbance.
After a step of the setpoint, that error is the step."""
MINOR_DISTURBANCE = 0.1
"""A disturbance whose error is below this fraction of the run's largest does not count for settling or overshoot."""
LEAST_CORRELATION, LEAST_CORRELATION_FEW_SWINGS = 0.85, 0.98
"""The least correlation of an oscillation with itself one period later: over many swings, and over a few."""


class DisturbanceResponse(NamedTuple):
    """What followed one disturbance. `settled` is the instant from which it stayed in its band, or NaN."""

    start: float
    window: slice
    peak: float
    settled: float
    overshoot: float


class Oscillation(NamedTuple):
    period: float
    amplitude: float


class LoopPerformance(NamedTuple):
    """How a loop's measurement went, after any smoothing."""

    error: Array
    excess: Array | None
    """How far it is beyond the action limits; negative inside them."""
    responses: list[DisturbanceResponse]
    oscillation: Oscillation | None


def time_fraction_above(time: Array, excess: Array) -> float:
    """The fraction of the time for which a curve, straight between its points, is above zero. NaN is not."""
    before, after = excess[:-1], excess[1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        part = (np.maximum(before, 0) + np.maximum(after, 0)) / (np.abs(before) + np.abs(after))
    return float(np.sum(np.nan_to_num(part) * np.diff(time)) / (time[-1] - time[0]))


def largest_rate(time: Array, values: Array, step: float) -> float:
    """The steepest change from one row of results to the next."""
    rows = np.interp(every(step, time[-1]), time, values)
    return float(np.abs(np.diff(rows)).max(initial=0.0) / step)


def smooth(time: Array, values: Array, period: float, points: int, order: int) -> Array:
    """A Savitzky–Golay filter of the samples taken each `period`, back on `time`. Gaps stay gaps."""
    from scipy.signal import savgol_filter

    is_known = np.isfinite(values)
    instants = every(period, time[-1])
    if len(instants) < points or not is_known.any():
        return values
    samples = savgol_filter(np.interp(instants, time[is_known], values[is_known]), points, order)
    return np.where(is_known, np.interp(time, instants, samples), np.nan)


def _split_at_disturbances(time: Array, disturbances: Sequence[float]) -> Iterator[tuple[float, slice]]:
    edges = [*np.searchsorted(time, disturbances).tolist(), len(time)]
    for start, first, last in zip(disturbances, edges[:-1], edges[1:], strict=True):
        if last - first > 1:
            yield start, slice(first, last)


def _find_settling_instant(time: Array, deviation: Array, band: float) -> float:
    outside = np.flatnonzero(np.abs(deviation) > band)
    if not len(outside):
        return float(time[0])
    if (last := outside[-1]) == len(time) - 1:
        return math.nan
    before, after = np.sign(deviation[last]) * deviation[last : last + 2]
    return float(time[last] + (time[last + 1] - time[last]) * (before - band) / (before - after))


def _overshoot(deviation: Array, tolerance: float) -> float:
    """The furthest swing to the other side, as a fraction of the first large deviation."""
    if (peak := np.abs(deviation).max()) <= 4 * tolerance:
        return 0.0
    first = int(np.argmax(np.abs(deviation) >= peak / 4))
    own_side = np.sign(deviation[first]) * deviation[first:]
    if not (crossed := own_side < -tolerance).any():
        return 0.0
    return float(-own_side.min() / own_side[: np.argmax(crossed)].max())


def measure_responses(
    time: Array, error: Array, disturbances: Sequence[float], band: float | None, tolerance: float, *, offset: bool
) -> list[DisturbanceResponse]:
    """The response to each disturbance. With `offset`, the error may come to rest away from zero.

    An error within `tolerance` is the solver's. A minor disturbance counts as settled at once.
    """
    responses = []
    for start, window in _split_at_disturbances(time, disturbances):
        t, deviation = time[window], error[window]
        deviation = deviation - deviation[-1] if offset else deviation
        peak = float(np.abs(deviation).max())
        settled = _find_settling_instant(t, deviation, band or SETTLING_FRACTION * peak)
        # Anything is near its last value at the end, so a resting place has to be kept for a while.
        if offset and settled > t[0] + 0.75 * (t[-1] - t[0]):
            settled = math.nan
        responses.append(DisturbanceResponse(start, window, peak, settled, _overshoot(deviation, tolerance)))
    floor = max(tolerance, band or MINOR_DISTURBANCE * max((response.peak for response in responses), default=0.0))
    return [
        response if response.peak > floor else response._replace(settled=response.start, overshoot=0.0)
        for response in responses
    ]


def settling_time(responses: Sequence[DisturbanceResponse]) -> float:
    """The longest wait from a disturbance until the loop had settled, through any later ones; NaN if it never did."""
    longest, since = 0.0, math.inf
    for response in responses:
        since = min(since, response.start)
        if not math.isnan(response.settled):
            longest, since = max(longest, response.settled - since), math.inf
    return longest if since == math.inf else math.nan


def _find_sustained_oscillation(time: Array, error: Array, tolerance: float) -> Oscillation | None:
    """Regular swings that last to the end and hardly fade. Noise is not regular."""
    is_late = time >= (time[0] + time[-1]) / 2
    centre, amplitude = (error[is_late].max() + error[is_late].min()) / 2, np.ptp(error[is_late]) / 2
    # A crossing counts once the error is clear of the centre on the other side.
    clear = np.flatnonzero(np.abs(error - centre) > amplitude / 4)
    crossings = clear[1:][np.diff(np.sign(error[clear] - centre)) != 0]
    late_crossings = crossings[is_late[crossings]]
    crossings = late_crossings if len(late_crossings) >= 4 else crossings[-4:]
    if amplitude <= tolerance or len(crossings) < 4:
        return None
    first, last = time[crossings[0]], time[crossings[-1]]
    periods = time[crossings[2:]] - time[crossings[:-2]]
    fades = np.ptp(error[crossings[-3] : crossings[-1]]) < 0.7 * np.ptp(error[crossings[-4] : crossings[-2]])
    is_brief = last - first < (time[-1] - time[0]) / 10
    is_irregular = periods.max() > 1.5 * periods.min()
    has_stopped = time[-1] - last > periods.max()
    if fades or is_brief or is_irregular or has_stopped:
        return None
    period = float(periods.mean())
    instants = np.linspace(first, last - period, 64 * len(crossings))
    correlation = np.corrcoef(np.interp(instants, time, error), np.interp(instants + period, time, error))[0, 1]
    if not correlation > (LEAST_CORRELATION if len(crossings) > 5 else LEAST_CORRELATION_FEW_SWINGS):
        return None
    return Oscillation(period, float(np.ptp(error[crossings[-3] :]) / 2))


def find_oscillation(time: Array, error: Array, disturbances: Sequence[float], tolerance: float) -> Oscillation | None:
    """The largest oscillation that outlasts the time from one disturbance to the next, or to the end."""
    tolerance = max(tolerance, SETTLING_FRACTION * float(np.abs(error).max()))
    windows = [window for _, window in _split_at_disturbances(time, disturbances)]
    oscillations = [_find_sustained_oscillation(time[window], error[window], tolerance) for window in windows]
    return max(filter(None, oscillations), key=lambda oscillation: oscillation.amplitude, default=None)
