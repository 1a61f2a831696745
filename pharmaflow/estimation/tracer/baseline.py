"""Finding the settled stretch before a tracer went in, since a probe often logs in air or warms up first."""

import numpy as np

from pharmaflow.rtd.base import Array

FEWEST_SETTLED = 3
UNSETTLED, SETTLED, JUMP = 0.02, 0.005, 0.1
"""Shares of the response's height: a departure that matters, one that is negligible, and a sudden change of level."""


def settled_since(time: Array, values: Array, *, pulse: bool, drifts: bool) -> float:
    """Return the time from which the samples before 0 are baseline, or −∞ if all of them are."""
    before, after = values[time < 0], values[time >= 0]
    if len(before) <= FEWEST_SETTLED:
        return -np.inf
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(before, 1, "edge"), 3), axis=1)
    smooth[-1] = np.median(before[-3:])
    level = float(np.median(before[-5:]))
    height = float(np.abs(after - level).max())
    # The median size of a difference of two normal errors is 0.954 standard deviations.
    noise = float(np.median(np.abs(np.diff(before)))) / 0.954
    first = _after_last_jump(smooth, max(8 * noise, JUMP * height))
    if not drifts:
        first += _after_settling(smooth[first:], noise, height)
    if not first:
        return -np.inf
    # A pulse that ends on the earlier level shows that the start was given too late, which the fit reports.
    final = float(np.median(after[-5:]))
    has_risen = abs(level - final) > max(4 * noise, UNSETTLED * height)
    if pulse and has_risen and abs(np.median(before[:first]) - final) < abs(level - final) / 2:
        return -np.inf
    return float(time[first])


def _after_last_jump(smooth: Array, least_jump: float) -> int:
    """Return the position after the last sudden change, if the signal is then much calmer."""
    steps = np.abs(np.diff(smooth))
    jumps = np.flatnonzero(steps > least_jump)
    if not len(jumps):
        return 0
    rest = smooth[jumps[-1] + 1 :]
    is_calm = len(rest) >= FEWEST_SETTLED and np.ptp(rest[len(rest) // 2 :]) < steps.max() / 8
    return int(jumps[-1]) + 1 if is_calm else 0


def _after_settling(smooth: Array, noise: float, height: float) -> int:
    """Return the position from which the signal stays at its last level, if it comes to rest there."""
    departure = np.abs(smooth - np.median(smooth[-9:]))
    if departure.max() <= max(6 * noise, UNSETTLED * height):
        return 0
    tolerance = max(4 * noise, SETTLED * height)
    first = int(np.flatnonzero(departure > tolerance)[-1]) + 1
    rest = smooth[first:]
    if len(rest) < 4:
        return 0
    # A steady drift crosses a quarter of the tolerance from one quarter of the stretch to the next.
    *_, third, last = map(np.mean, np.array_split(rest, 4))
    return first if abs(last - third) <= tolerance / 8 + 2 * noise * np.sqrt(8 / len(rest)) else 0
