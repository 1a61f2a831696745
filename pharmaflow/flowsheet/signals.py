"""Inputs over time: constant or linear between the instants at which they change."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
TICK = 1e-7
"""Instants closer than this many seconds are one instant."""
BEFORE_JUMP = 10 * TICK
"""The time from the point just before a jump to the jump."""


def snap(times: Any) -> Any:
    """Times rounded to a tick, so that an event at 0.3 s meets the output at 3 × 0.1 s."""
    return np.round(times, 7)


def distinct(*times: Array) -> Array:
    """The times in order, once each. For a few rising runs, merging them is far quicker than `np.unique`."""
    merged = np.sort(np.concatenate(times), kind="stable")
    return merged[np.append(True, merged[1:] != merged[:-1])] if len(merged) else merged


def every(period: float, duration: float, first: float = 0.0, since: float = 0.0) -> Array:
    """The instants `first`, `first + period`... from `since` up to and including `duration`."""
    counts = np.arange(ticks_before(since, period, first), max(0, math.floor((duration - first + TICK) / period) + 1))
    return snap(first + period * counts)


def ticks_before(since: float, period: float, first: float = 0.0) -> int:
    """How many of the instants `first`, `first + period`... come before `since`."""
    return max(0, math.ceil((since - first - TICK / 2) / period))


def interval_integrals(time: Array, rate: Array) -> Array:
    """The integral of a rate over each interval."""
    return (time[1:] - time[:-1]) * (rate[1:] + rate[:-1]) / 2


def running_total(time: Array, rate: Array) -> Array:
    return np.append(0.0, np.cumsum(interval_integrals(time, rate)))


def amount_while_positive(excess: Array, rate: Array, time: Array) -> float:
    """The integral of `rate` while `excess` is above zero, with each crossing placed between its two points."""
    above, size = np.maximum(excess, 0), np.abs(excess)
    share = (above[:-1] + above[1:]) / np.maximum(size[:-1] + size[1:], 1e-300)
    return float(share @ interval_integrals(time, rate))


@dataclass(frozen=True, eq=False)
class Signal:
    """From `times[k]` on, the signal is `values[k] + slopes[k] * (t - times[k])`. Before them all it is `first`."""

    first: float
    times: Array
    values: Array
    slopes: Array | None = None

    @classmethod
    def steps(cls, first: float, times: ArrayLike, values: ArrayLike) -> "Signal":
        """A signal that holds each value until the next. Repeats of a value are not changes."""
        held = np.asarray(values, dtype=float)
        changed = np.diff(held, prepend=first) != 0
        return cls(float(first), snap(np.asarray(times, dtype=float))[changed], held[changed])

    def line(self, t: ArrayLike, *, before: bool = False) -> tuple[Array, Array]:
        """The offset and slope of the piece in force from each `t`, or up to it."""
        piece = np.searchsorted(self.times, t, side="left" if before else "right")
        offsets, slopes = self.pieces
        return offsets[piece], np.zeros(piece.shape) if slopes is None else slopes[piece]

    @cached_property
    def pieces(self) -> tuple[Array, Array | None]:
        """The offset and the slope of every piece, from the one before the first change on."""
        if self.slopes is None:
            return np.append(self.first, self.values), None
        return np.append(self.first, self.values - self.slopes * self.times), np.append(0.0, self.slopes)

    def at(self, t: ArrayLike, *, before: bool = False) -> Array:
        offset, slope = self.line(t, before=before)
        return offset if self.slopes is None else offset + slope * np.asarray(t)
