"""The running integral of functions of time that are smooth between the points of a grid."""

from collections.abc import Callable

import numpy as np

from pharmaflow.flowsheet.signals import Array

GAUSS_NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
TO_COEFFICIENTS = np.linalg.inv(np.vander(GAUSS_NODES, increasing=True))


def locate(grid: Array, t: Array) -> tuple[Array, Array]:
    """The interval of a grid in which each time lies, and how far along it is."""
    index = np.searchsorted(grid[1:-1], t, side="right")
    return index, t - grid[index]


def take_rows(table: Array, index: Array) -> Array:
    """`table[index]`, with each column contiguous: arithmetic on long, narrow arrays is several times quicker so."""
    return table.T.take(index, axis=1).T


def outer(column: Array, row: Array) -> Array:
    return (row[:, None] * column).T


class RunningIntegral:
    """Each column is constant on each interval or, if `quadratic`, the parabola through its Gauss points."""

    def __init__(self, function: Callable[[Array], Array], grid: Array, *, quadratic: bool) -> None:
        self.grid, self.quadratic, self._widths = grid, quadratic, np.diff(grid)
        samples = np.array(
            [function(grid[:-1] + node * self._widths).T for node in (GAUSS_NODES if quadratic else [0.5])]
        )
        self._coefficients = (np.tensordot(TO_COEFFICIENTS, samples, 1) if quadratic else samples).transpose(0, 2, 1)
        self.means = (
            self._coefficients[0] + self._coefficients[1] / 2 + self._coefficients[2] / 3
            if quadratic
            else self._coefficients[0]
        )
        self.totals = np.zeros((len(grid), self._coefficients.shape[2]), order="F")
        np.cumsum(self.means * self._widths[:, None], axis=0, out=self.totals[1:])

    def _evaluate_in_cell(self, index: Array, offset: Array, integrated: bool) -> Array:
        value = take_rows(self._coefficients[0], index)
        if len(self._coefficients) > 1:
            x, slope, curvature = (
                (offset / self._widths[index])[:, None],
                *(take_rows(p, index) for p in self._coefficients[1:]),
            )
            value += x * (slope / (1 + integrated) + x * curvature / (1 + 2 * integrated))
        return value * offset[:, None] if integrated else value

    def rate(self, t: Array) -> Array:
        return self._evaluate_in_cell(*locate(self.grid, t), integrated=False)

    def __call__(self, t: Array) -> Array:
        index, offset = locate(self.grid, t)
        return take_rows(self.totals, index) + self._evaluate_in_cell(index, offset, integrated=True)

    def inverse(self, total: Array) -> Array:
        """For one rising column: the last time at which the integral has each value."""
        index, excess = locate(self.totals[:, 0], total)
        mean, width = self.means[index, 0], self._widths[index]
        offset = np.clip(np.divide(excess, mean, out=width.copy(), where=mean > 0), 0, width)
        for _ in range(4 if len(self._coefficients) > 1 else 0):
            residual, rate = (
                self._evaluate_in_cell(index, offset, True)[:, 0] - excess,
                self._evaluate_in_cell(index, offset, False)[:, 0],
            )
            offset = np.clip(offset - residual / np.maximum(rate, 0.1 * mean + 1e-300), 0, width)
        return self.grid[index] + offset
