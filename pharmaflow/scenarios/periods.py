"""Periods of time, as rows of (start, end), and the periods in which a sampled curve is above zero."""

import numpy as np

from pharmaflow.flowsheet.signals import Array, running_total

NO_PERIODS: Array = np.empty((0, 2))
SLIVER, NOTHING = 1e-5, 1e-6


def merged(*groups: Array) -> Array:
    """In order, with those that touch or overlap as one, and empty ones left out."""
    periods = np.vstack([NO_PERIODS, *groups])
    periods = periods[periods[:, 1] > periods[:, 0]]
    if not len(periods):
        return periods
    starts, ends = periods[np.argsort(periods[:, 0])].T
    ends = np.maximum.accumulate(ends)
    apart = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.append(True, apart)], ends[np.append(apart, True)]])


def inside(periods: Array, t: Array) -> Array:
    """Whether each time lies in one of the merged periods, which hold their starts but not their ends."""
    return np.searchsorted(periods.ravel(), t, side="right") % 2 == 1


def covered(periods: Array, time: Array) -> Array:
    """The share of each interval between rising times that the merged periods cover."""
    if not len(periods):
        return np.zeros(len(time) - 1)
    lengths = np.cumsum(periods[:, 1] - periods[:, 0])
    so_far = np.interp(time, periods.ravel(), np.column_stack([np.append(0.0, lengths[:-1]), lengths]).ravel())
    return np.clip(np.diff(so_far) / np.diff(time), 0.0, 1.0)


def stretches(holds: Array) -> tuple[Array, Array]:
    """The index of the first and of the last point of each stretch in which something holds."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1


def bends(time: Array, values: Array, cells: Array) -> Array:
    """Half the second derivative within these intervals: the harmonic mean of both sides', so none beside a jump."""
    index = np.clip(cells[:, None] + np.arange(-1, 3), 0, len(time) - 1)
    t, v = time[index], values[index]
    with np.errstate(all="ignore"):
        left, right = (np.diff(np.diff(v) / np.diff(t)) / (t[:, 2:] - t[:, :2])).T
        return np.where(left * right > 0, 2 * left * right / (left + right), 0.0)


def values_at(time: Array, values: Array, t: Array) -> Array:
    """A sampled curve between its points."""
    cells = np.clip(np.searchsorted(time, t, side="right") - 1, 0, len(time) - 2)
    return np.interp(t, time, values) + bends(time, values, cells) * (t - time[cells]) * (t - time[cells + 1])


def _zeros(time: Array, values: Array, points: Array) -> Array:
    """Where a curve passes zero on the way to each of these points. After a gap, that is where the gap ends."""
    cells = np.clip(points - 1, 0, len(time) - 2)
    first, rise, width = values[cells], values[cells + 1] - values[cells], time[cells + 1] - time[cells]
    bend = np.clip(bends(time, values, cells) * width**2, -np.abs(rise), np.abs(rise))
    with np.errstate(all="ignore"):
        slope = rise - bend
        along = -2 * first / (slope + np.sign(rise) * np.sqrt(np.maximum(slope**2 - 4 * bend * first, 0.0)))
    located = time[cells] + width * np.clip(np.nan_to_num(along), 0.0, 1.0)
    return np.where(points == 0, time[0], np.where(points == len(time), time[-1], located))


def above(time: Array, excess: Array, hysteresis: float = 0.0) -> Array:
    """From each rise above zero until the next fall to −hysteresis. Through a gap (NaN), nothing changes."""
    rising = excess > 0
    if not rising.any():
        return NO_PERIODS
    decisive = np.where(rising | (excess <= -hysteresis), np.arange(len(time)), 0)
    firsts, lasts = stretches(rising[np.maximum.accumulate(decisive)])
    return np.column_stack([_zeros(time, excess, firsts), _zeros(time, excess + hysteresis, lasts + 1)])


def share_of(time: Array, part: Array, whole: Array) -> tuple[Array, Array]:
    """Times, and one mass in each interval as a share of another. It is NaN where next to nothing flows."""
    widths = np.diff(time)
    # The slivers on either side of a jump hold only rounding error.
    wide = widths > min(SLIVER, widths.max() / 2)
    part, whole, widths = part[wide], whole[wide], widths[wide]
    share = np.divide(
        part, whole, out=np.full(len(whole), np.nan), where=whole > NOTHING * widths * np.max(whole / widths)
    )
    middles = np.concatenate([time[:1], time[:-1][wide] + widths / 2, time[-1:]])
    return middles, np.concatenate([share[:1], share, share[-1:]])


def share_above(time: Array, part: Array, whole: Array, threshold: float) -> Array:
    middles, share = share_of(time, part, whole)
    return above(middles, share - threshold)


def amounts(time: Array, rate: Array, periods: Array) -> Array:
    """The integral of a rate over each period."""
    if not len(periods):
        return np.empty(0)
    cells = np.clip(np.searchsorted(time, periods, side="right") - 1, 0, len(time) - 2)
    within = (periods - time[cells]) * (rate[cells] + np.interp(periods, time, rate)) / 2
    return np.diff(running_total(time, rate)[cells] + within)[:, 0]
