"""The running integral of functions of time that are smooth between the points of a grid."""

from collections.abc import Callable

import numpy as np

from pharmaflow.flowsheet.signals import Array

_NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def cells(grid: Array, t: Array) -> tuple[Array, Array]:
    """The interval of a grid in which each time lies, and how far along it is."""
    index = np.clip(np.searchsorted(grid, t, side="right") - 1, 0, len(grid) - 2)
    return index, t - grid[index]


class Integral:
    """Each column is taken as constant on each interval or, if `curved`, as the parabola through its Gauss points."""

    def __init__(self, function: Callable[[Array], Array], grid: Array, *, curved: bool) -> None:
        self.grid, self._widths = grid, np.diff(grid)
        if curved:
            samples = np.array([function(grid[:-1] + node * self._widths) for node in _NODES])
            self._powers = np.tensordot(_TO_POWERS, samples, 1)
        else:
            self._powers = function(grid[:-1] + self._widths / 2)[None]
        self.means = np.tensordot(1 / np.arange(1, len(self._powers) + 1), self._powers, 1)
        self.totals = np.zeros((len(grid), self._powers.shape[2]))
        np.cumsum(self.means * self._widths[:, None], axis=0, out=self.totals[1:])

    def _within(self, index: Array, along: Array, integrated: bool) -> Array:
        value = self._powers[0][index]
        if len(self._powers) > 1:
            x = (along / self._widths[index])[:, None]
            value += x * (self._powers[1][index] / (1 + integrated) + x * self._powers[2][index] / (1 + 2 * integrated))
        return value * along[:, None] if integrated else value

    def rate(self, t: Array) -> Array:
        return self._within(*cells(self.grid, t), integrated=False)

    def __call__(self, t: Array) -> Array:
        index, along = cells(self.grid, t)
        return self.totals[index] + self._within(index, along, integrated=True)

    def inverse(self, total: Array) -> Array:
        """For one rising column: the last time at which the integral has each value."""
        index, excess = cells(self.totals[:, 0], total)
        mean, width = self.means[index, 0], self._widths[index]
        along = np.clip(np.divide(excess, mean, out=width.copy(), where=mean > 0), 0, width)
        for _ in range(4 if len(self._powers) > 1 else 0):
            miss, rate = self._within(index, along, True)[:, 0] - excess, self._within(index, along, False)[:, 0]
            along = np.clip(along - miss / np.maximum(rate, 0.1 * mean + 1e-300), 0, width)
        return self.grid[index] + along
