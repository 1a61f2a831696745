"""The periods in which curves are above zero, found stretch by stretch, and the same however the run is divided."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import zero_crossings
from pharmaflow.flowsheet.signals import Array

KEPT_POINTS = 3
"""A crossing is placed by a parabola through the two points on either side of it."""


class Threshold(NamedTuple):
    name: str
    hysteresis: float = 0.0
    """A period lasts until the curve has fallen this far below zero."""
    is_switch: bool = False
    """Whether the curve jumps, so that a period starts and ends at a point and not between two."""


class Thresholds:
    """Through a gap (NaN) in a curve, nothing changes."""

    def __init__(self, thresholds: Sequence[Threshold]) -> None:
        self._thresholds = {threshold.name: threshold for threshold in thresholds}
        self._resets = -np.array([[threshold.hysteresis] for threshold in thresholds])
        self._edges: dict[str, list[float]] = {name: [] for name in self._thresholds}
        self._is_above = np.zeros((len(thresholds), 1), dtype=bool)
        self._tail = np.empty((1 + len(thresholds), 0))
        """The last few times, and a row of values for each curve."""
        self._provisional: list[str] = []
        """The curves that crossed in the last interval, where the next point will place the crossing better."""

    def update(self, table: Array) -> bool:
        """Take a row of times and a row for each curve, which start with the last point that was given before.

        Return whether any period has changed.
        """
        known = self._tail.shape[1]
        table = np.concatenate((self._tail, table[:, 1:]), axis=1) if known else table
        self._tail, new = table[:, -KEPT_POINTS:].copy(), table[1:, known:]
        crossed = np.where(self._is_above, new <= self._resets, new > 0)
        if not (new.size and (self._provisional or crossed.any())):
            return False
        provisional, self._provisional = self._provisional, []
        for row, threshold in enumerate(self._thresholds.values()):
            if threshold.name in provisional:
                self._edges[threshold.name].pop()
            if threshold.name in provisional or crossed[row].any():
                self._add_edges(row, table[0], table[1 + row], known, again=threshold.name in provisional)
        return True

    def _add_edges(self, row: int, time: Array, curve: Array, known: int, *, again: bool) -> None:
        name, hysteresis, is_switch = list(self._thresholds.values())[row]
        new, was_above = curve[known:], bool(self._is_above[row, 0])
        rising = np.append(was_above, new > 0)
        decisive = np.where(rising | np.append(True, new <= -hysteresis), np.arange(len(rising)), 0)
        above = rising[np.maximum.accumulate(decisive)]
        points = np.flatnonzero(above[1:] != above[:-1]) + known
        points = np.append(known - 1, points) if again else points
        edges = self._edges[name]
        is_end = (len(edges) + np.arange(len(points))) % 2 == 1
        if is_switch:
            edges += time[points].tolist()
        else:
            starts, ends = zero_crossings(time, curve, points), zero_crossings(time, curve + hysteresis, points)
            edges += np.where(is_end, ends, starts).tolist()
            if points[-1] == len(time) - 1 > 0:
                self._provisional.append(name)
        self._is_above[row] = above[-1]

    def is_above(self, name: str) -> bool:
        return len(self._edges[name]) % 2 == 1

    def periods(self, name: str) -> Array:
        """Return a curve's periods so far. One that is under way has no end (infinity)."""
        return np.array(self._edges[name] + [np.inf] * self.is_above(name)).reshape(-1, 2)

    def state(self) -> dict[str, Any]:
        edges = {name: list(own) for name, own in self._edges.items()}
        return {"edges": edges, "tail": self._tail, "provisional": list(self._provisional)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._edges = {name: list(state["edges"][name]) for name in self._thresholds}
        self._is_above = np.array([[self.is_above(name)] for name in self._thresholds])
        self._tail, self._provisional = state["tail"], list(state["provisional"])
