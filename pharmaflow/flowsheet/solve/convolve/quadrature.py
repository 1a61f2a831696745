"""The running integral of functions of time that are smooth between the points of a grid."""

from collections.abc import Callable

import numpy as np

from pharmaflow.flowsheet.signals import Array

_NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def cells(grid: Array, t: Array) -> tuple[Array, Array]:
    """The interval of a grid in which each time lies, and how far along it is."""
    index = np.searchsorted(grid[1:-1], t, side="right")
    return index, t - grid[index]


def rows(table: Array, index: Array) -> Array:
    """`table[index]`, with each column contiguous: arithmetic on long, narrow arrays is several times quicker so."""
    return table.T.take(index, axis=1).T


def outer(column: Array, row: Array) -> Array:
    return (row[:, None] * column).T


class Integral:
    """Each column is taken as constant on each interval or, if `curved`, as the parabola through its Gauss points."""

    def __init__(self, function: Callable[[Array], Array], grid: Array, *, curved: bool) -> None:
        self.grid, self.curved, self._widths = grid, curved, np.diff(grid)
        samples = np.array([function(grid[:-1] + node * self._widths).T for node in (_NODES if curved else [0.5])])
        self._powers = (np.tensordot(_TO_POWERS, samples, 1) if curved else samples).transpose(0, 2, 1)
        self.means = self._powers[0] + self._powers[1] / 2 + self._powers[2] / 3 if curved else self._powers[0]
        self.totals = np.zeros((len(grid), self._powers.shape[2]), order="F")
        np.cumsum(self.means * self._widths[:, None], axis=0, out=self.totals[1:])

    def _within(self, index: Array, along: Array, integrated: bool) -> Array:
        value = rows(self._powers[0], index)
        if len(self._powers) > 1:
            x, slope, bend = (along / self._widths[index])[:, None], *(rows(p, index) for p in self._powers[1:])
            value += x * (slope / (1 + integrated) + x * bend / (1 + 2 * integrated))
        return value * along[:, None] if integrated else value

    def rate(self, t: Array) -> Array:
        return self._within(*cells(self.grid, t), integrated=False)

    def __call__(self, t: Array) -> Array:
        index, along = cells(self.grid, t)
        return rows(self.totals, index) + self._within(index, along, integrated=True)

    def inverse(self, total: Array) -> Array:
        """For one rising column: the last time at which the integral has each value."""
        index, excess = cells(self.totals[:, 0], total)
        mean, width = self.means[index, 0], self._widths[index]
        along = np.clip(np.divide(excess, mean, out=width.copy(), where=mean > 0), 0, width)
        for _ in range(4 if len(self._powers) > 1 else 0):
            miss, rate = self._within(index, along, True)[:, 0] - excess, self._within(index, along, False)[:, 0]
            along = np.clip(along - miss / np.maximum(rate, 0.1 * mean + 1e-300), 0, width)
        return self.grid[index] + along
