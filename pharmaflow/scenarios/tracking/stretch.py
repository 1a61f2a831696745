"""A part of a trajectory, short enough for tracers to be followed through it in one go."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Crossing, Trajectory


class Stretch:
    """The points from `first` to `last` of a trajectory. `whole` keeps the parameters that have been read from it."""

    def __init__(self, trajectory: Trajectory, first: int, last: int, whole: dict[str, Array]) -> None:
        self._trajectory, self._points, self._whole = trajectory, slice(first, last + 1), whole
        self.time = trajectory.time[self._points]
        self.start, self.end = float(self.time[0]), float(self.time[-1])
        self.widths = self.time[1:] - self.time[:-1]

    def __getitem__(self, tag: str) -> Array:
        if tag not in self._whole:
            self._whole[tag] = self._trajectory[tag]
        return self._whole[tag][self._points]

    def integrate(self, rate: Array) -> Array:
        """Return the integral over each interval of rates that are given at the points."""
        return self.widths * (rate[..., 1:] + rate[..., :-1]) / 2

    def running_total(self, rate: Array) -> Array:
        total = np.zeros(len(rate))
        self.integrate(rate).cumsum(out=total[1:])
        return total

    @cached_property
    def crossings(self) -> Sequence[Crossing]:
        return [crossing for crossing in self._trajectory.crossings if self.start < crossing.at <= self.end]

    def clip(self, periods: Array) -> Array:
        """Return the parts of some periods that lie within the stretch."""
        return np.clip(periods[(periods[:, 1] > self.start) & (periods[:, 0] < self.end)], self.start, self.end)


def divide(trajectory: Trajectory, most: int, first: int = 0, last: int | None = None) -> Iterator[Stretch]:
    """Yield stretches of at most so many intervals, each of which starts where the one before it ends."""
    last, whole = len(trajectory.time) - 1 if last is None else last, dict[str, Array]()
    for start in range(first, last, most):
        yield Stretch(trajectory, start, min(start + most, last), whole)


def extrapolate(starts: Array, ends: Array, means: Array, time: Array) -> Array:
    """Return rows of values at these times, from their means over the three intervals that have last ended by each.

    The lesser of the two slopes is used, so that a step does not overshoot. Between intervals, a value holds.
    """
    middles = (starts + ends) / 2
    slopes = (means[:, 1:] - means[:, :-1]) / (middles[1:] - middles[:-1])
    last = np.maximum(middles.searchsorted(time) - 1, 2)
    newer, older = slopes[:, last - 1], slopes[:, last - 2]
    slope = np.minimum(np.maximum(newer, np.minimum(older, 0.0)), np.maximum(older, 0.0))
    return means[:, last] + slope * (ends - middles)[last]
