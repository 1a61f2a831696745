"""Periods of time, as rows of (start, end), and the periods in which a sampled curve is above zero."""

import numpy as np

from pharmaflow.flowsheet.signals import Array, running_total

NO_PERIODS: Array = np.empty((0, 2))
SHORTEST_INTERVAL = 1e-5
"""An interval of fewer seconds than this lies beside a jump, and holds only rounding error."""
NEGLIGIBLE_FLOW = 1e-6
"""A flow below this share of the largest counts as none."""


def merge_periods(*groups: Array) -> Array:
    """Sort periods, join those that touch or overlap, and leave out the empty ones."""
    periods = np.vstack([NO_PERIODS, *groups])
    periods = periods[periods[:, 1] > periods[:, 0]]
    if not len(periods):
        return periods
    starts, ends = periods[np.argsort(periods[:, 0])].T
    ends = np.maximum.accumulate(ends)
    apart = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.append(True, apart)], ends[np.append(apart, True)]])


def intersect_periods(one: Array, other: Array) -> Array:
    """Return the time that two sets of merged periods have in common."""
    edges = np.union1d(one, other)
    both = within_periods(one, edges[:-1]) & within_periods(other, edges[:-1])
    return merge_periods(np.column_stack([edges[:-1], edges[1:]])[both])


def shift_in_running_time(pauses: Array, instants: Array, shift: Array | float) -> Array:
    """Shift instants on a clock that stands still in these periods. Past one that has no end, that gives infinity."""
    if not len(pauses):
        return instants + shift
    starts, lengths = pauses[:, 0], pauses[:, 1] - pauses[:, 0]
    paused = np.append(0.0, np.cumsum(lengths))
    latest = np.maximum(np.searchsorted(starts, instants, side="right") - 1, 0)
    with np.errstate(invalid="ignore"):
        reading = instants - paused[latest] - np.clip(instants - starts[latest], 0.0, lengths[latest]) + shift
    return np.where(np.isinf(instants), instants, reading + paused[np.searchsorted(starts - paused[:-1], reading)])


def within_periods(periods: Array, t: Array) -> Array:
    """Return whether each time lies in one of the merged periods, which hold their starts but not their ends."""
    return np.searchsorted(periods.ravel(), t, side="right") % 2 == 1


def coverage(periods: Array, time: Array) -> Array:
    """Return the share of each interval between rising times that the merged periods cover."""
    if not len(periods):
        return np.zeros(len(time) - 1)
    lengths = np.cumsum(periods[:, 1] - periods[:, 0])
    cumulative = np.interp(time, periods.ravel(), np.column_stack([np.append(0.0, lengths[:-1]), lengths]).ravel())
    return np.clip(np.diff(cumulative) / np.diff(time), 0.0, 1.0)


def true_ranges(condition: Array) -> tuple[Array, Array]:
    """Return the index of the first and of the last point of each run of points at which a condition holds."""
    edges = np.flatnonzero(np.diff(condition, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1


def curvature(time: Array, values: Array, intervals: Array) -> Array:
    """Return half the second derivative within these intervals.

    It is the harmonic mean of the estimates from both sides, and so vanishes beside a jump.
    """
    index = np.clip(intervals[:, None] + np.arange(-1, 3), 0, len(time) - 1)
    t, v = time[index], values[index]
    with np.errstate(all="ignore"):
        left, right = (np.diff(np.diff(v) / np.diff(t)) / (t[:, 2:] - t[:, :2])).T
        return np.where(left * right > 0, 2 * left * right / (left + right), 0.0)


def interpolate(time: Array, values: Array, t: Array) -> Array:
    """Interpolate a sampled curve with a parabola in each interval."""
    intervals = np.clip(np.searchsorted(time, t, side="right") - 1, 0, len(time) - 2)
    return np.interp(t, time, values) + curvature(time, values, intervals) * (t - time[intervals]) * (
        t - time[intervals + 1]
    )


def zero_crossings(time: Array, values: Array, points: Array) -> Array:
    """Return when a curve passes zero on the way to each of these points. After a gap, that is where the gap ends."""
    intervals = np.clip(points - 1, 0, len(time) - 2)
    first, rise, width = (
        values[intervals],
        values[intervals + 1] - values[intervals],
        time[intervals + 1] - time[intervals],
    )
    bow = np.clip(curvature(time, values, intervals) * width**2, -np.abs(rise), np.abs(rise))
    with np.errstate(all="ignore"):
        slope = rise - bow
        position = -2 * first / (slope + np.sign(rise) * np.sqrt(np.maximum(slope**2 - 4 * bow * first, 0.0)))
    located = time[intervals] + width * np.clip(np.nan_to_num(position), 0.0, 1.0)
    return np.where(points == 0, time[0], np.where(points == len(time), time[-1], located))


def periods_above(time: Array, excess: Array, hysteresis: float = 0.0) -> Array:
    """Return the periods from each rise above zero until the next fall to −hysteresis.

    Through a gap (NaN), nothing changes.
    """
    rising = excess > 0
    if not rising.any():
        return NO_PERIODS
    decisive = np.where(rising | (excess <= -hysteresis), np.arange(len(time)), 0)
    firsts, lasts = true_ranges(rising[np.maximum.accumulate(decisive)])
    return np.column_stack([zero_crossings(time, excess, firsts), zero_crossings(time, excess + hysteresis, lasts + 1)])


def share_of(time: Array, part: Array, total: Array) -> tuple[Array, Array]:
    """Return times, and one mass in each interval as a share of another. It is NaN where next to nothing flows."""
    widths = np.diff(time)
    wide = widths > min(SHORTEST_INTERVAL, widths.max() / 2)
    part, total, widths = part[wide], total[wide], widths[wide]
    flowing = total > NEGLIGIBLE_FLOW * widths * np.max(total / widths)
    share = np.divide(part, total, out=np.full(len(total), np.nan), where=flowing)
    middles = np.concatenate([time[:1], time[:-1][wide] + widths / 2, time[-1:]])
    return middles, np.concatenate([share[:1], share, share[-1:]])


def integrate_over(time: Array, rate: Array, periods: Array) -> Array:
    """Integrate a rate over each period."""
    if not len(periods):
        return np.empty(0)
    intervals = np.clip(np.searchsorted(time, periods, side="right") - 1, 0, len(time) - 2)
    within = (periods - time[intervals]) * (rate[intervals] + np.interp(periods, time, rate)) / 2
    return np.diff(running_total(time, rate)[intervals] + within)[:, 0]
