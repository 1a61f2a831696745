"""How much of a disturbance at the inlet reaches the outlet (Hurley 2022, §4.3; Engisch and Muzzio 2016, Fig. 15)."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.rtd.base import RTD, Array, require

_CELL_MASS = 2e-3


@lru_cache(maxsize=32)
def tabulate_cumulative(rtd: RTD) -> tuple[Array, Array]:
    """Times that resolve the whole distribution, closer together where more leaves, and F at each."""
    spread = (rtd.mean - rtd.delay) or rtd.mean or 1.0
    reach = spread + min(8 * rtd.sd, 20 * spread)
    times = rtd.delay + reach * np.append(np.linspace(0, 1, 600), np.geomspace(1.02, 30, 40))
    times = np.union1d(times, [time for time, share in rtd.atoms if share > 1e-6])
    cumulative = rtd.F(times)
    for _ in range(8):
        coarse_cells = np.flatnonzero(np.diff(cumulative) > _CELL_MASS)
        if not len(coarse_cells):
            break
        between = (times[coarse_cells, None] + np.diff(times)[coarse_cells, None] * np.arange(1, 8) / 8).ravel()
        times, order = np.unique(np.append(times, between), return_index=True)
        cumulative = np.append(cumulative, rtd.F(between))[order]
    return times, cumulative


def passed_share(rtd: RTD, durations: ArrayLike) -> Array:
    """The outlet's largest deviation, as a share of a square disturbance of each duration: max F(t) − F(t − d)."""
    lengths = np.asarray(durations, dtype=float)
    require(bool(np.all(np.isfinite(lengths) & (lengths >= 0))), "durations", "each must be a finite time, 0 or more")
    column, (times, cumulative) = lengths.reshape(-1, 1), tabulate_cumulative(rtd)
    # A window that opens just before an atom holds it.
    times, cumulative = np.append(np.nextafter(times[0], -1), times), np.append(0.0, cumulative)
    best = np.argmax(np.interp(times + column, times, cumulative) - cumulative, axis=1)
    low, high = times[np.maximum(best - 3, 0)], times[np.minimum(best + 3, len(times) - 1)]
    rows, largest = np.arange(len(column)), np.zeros(len(column))
    starts = np.column_stack([times[best], np.linspace(low, high, 9).T])
    for _ in range(5):
        before, after = rtd.F(np.array([starts, starts + column]))
        largest = np.maximum(largest, np.max(after - before, axis=1))
        centre, step = starts[rows, np.argmax(after - before, axis=1)], starts[:, -1] - starts[:, -2]
        starts = np.linspace(centre - step, centre + step, 9).T
    return np.where(lengths > 0, largest.reshape(lengths.shape), 0.0)


def funnel(rtd: RTD, sizes: ArrayLike, durations: ArrayLike) -> Array:
    """The worst outlet potency, 1 being the target, for each size (rows) and duration (columns) of a disturbance.

    A size is the change in the inlet's potency at constant throughput: 0.3 is 130 % of the target.
    """
    return 1 + np.multiply.outer(np.asarray(sizes, dtype=float), passed_share(rtd, durations))


def longest_disturbance(rtd: RTD, share: float) -> float:
    """The longest square disturbance of which no more than `share` gets through."""
    if share >= 1:
        return math.inf
    low, high = 0.0, float(rtd.quantile(max(share, 0.0))) - rtd.delay
    for _ in range(4):
        durations = np.linspace(low, high, 33)
        last = min(max(int(np.sum(passed_share(rtd, durations) <= share)) - 1, 0), 31)
        low, high = durations[last], durations[last + 1]
    return float(low)


def peak_density(rtd: RTD, window: float = 0.0) -> float:
    """The highest E, averaged over `window` seconds. With none, it is infinite for plug flow or a bypass."""
    if window:
        return float(passed_share(rtd, window)) / window
    if rtd.atoms:
        return math.inf
    times, cumulative = tabulate_cumulative(rtd)
    windows = np.ptp(np.interp([0.25, 0.75], cumulative, times)) * np.array([1e-6, 1e-4])
    fine, coarse = passed_share(rtd, windows) / windows
    return math.inf if fine > 1.01 * coarse else float(fine)


def largest_lump(rtd: RTD, flow: float, excess: float, window: float = 0.0) -> float:
    """The mass which, added at once, raises a component's outflow from `flow` by no more than the share `excess`."""
    return flow * excess / peak_density(rtd, window)
