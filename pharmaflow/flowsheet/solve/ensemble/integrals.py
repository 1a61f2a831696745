"""Running integrals over time, as in convolve/quadrature.py, with a row for each run."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.quadrature import GAUSS_NODES, TO_COEFFICIENTS
from pharmaflow.flowsheet.solve.ensemble.rows import pick, running_sums, search, take

ROUNDING = 1e-15


def is_constant(table: Array) -> bool:
    """Whether every row is constant but for rounding."""
    return bool((np.abs(table - table[:, :1]) <= ROUNDING * np.abs(table[:, :1])).all())


class Grid:
    """Each run's times from the start to the end, and the cells between them."""

    def __init__(self, times: Array) -> None:
        self.times, self.widths = times, np.diff(times)
        self.cells = np.count_nonzero(self.widths, axis=1, keepdims=True)

    def locate(self, runs: slice, values: Array, edges: Array | None = None) -> tuple[Array, Array]:
        """Return the cell in which each value lies, and how far along it is. `edges` stand in for the times."""
        edges = self.times if edges is None else edges
        index = np.minimum(search(pick(edges, runs)[:, 1:-1], values, "right"), pick(self.cells, runs) - 1)
        return index, values - take(edges, runs, index)


class RunningIntegrals:
    """Each function is constant on each cell or, if `quadratic`, the parabola through its Gauss points."""

    def __init__(self, functions: Callable[[Array], Sequence[Array]], grid: Grid, *, quadratic: bool) -> None:
        self.grid, self.quadratic = grid, quadratic
        at_nodes = [
            functions(grid.times[:, :-1] + node * grid.widths) for node in (GAUSS_NODES if quadratic else [0.5])
        ]
        self.is_constant: list[bool] = []
        self.means: list[Array] = []
        self._coefficients: list[Array] = []
        for values in zip(*at_nodes, strict=True):
            samples = np.array([np.broadcast_arrays(value, grid.widths)[0] for value in values])
            self.is_constant.append(is_constant(np.hstack(list(samples))))
            terms = np.tensordot(TO_COEFFICIENTS, samples, 1) if quadratic else samples
            self._coefficients.append(terms)
            self.means.append(terms[0] + terms[1] / 2 + terms[2] / 3 if quadratic else terms[0])
        self.totals = [running_sums(means * grid.widths) for means in self.means]

    def _evaluate_in_cell(self, which: int, runs: slice, index: Array, offset: Array, integrated: bool) -> Array:
        value, *higher = (take(term, runs, index) for term in self._coefficients[which])
        if higher:
            x, (slope, curvature) = offset / take(self.grid.widths, runs, index), higher
            value = value + x * (slope / (1 + integrated) + x * curvature / (1 + 2 * integrated))
        return value * offset if integrated else value

    def _level(self, which: int, runs: slice) -> Array:
        return pick(self.means[which], runs)[:, :1]

    def rate(self, runs: slice, t: Array) -> Array:
        """Return the first function's values."""
        if self.is_constant[0]:
            return self._level(0, runs)
        return self._evaluate_in_cell(0, runs, *self.grid.locate(runs, t), integrated=False)

    def __call__(self, runs: slice, t: Array, functions: Iterable[int] = (0,)) -> list[Array]:
        integrals, place = [], None
        for which in functions:
            if self.is_constant[which]:
                integrals.append(self._level(which, runs) * t)
                continue
            index, offset = place = place or self.grid.locate(runs, t)
            within = self._evaluate_in_cell(which, runs, index, offset, integrated=True)
            integrals.append(take(self.totals[which], runs, index) + within)
        return integrals

    def inverse(self, runs: slice, total: Array) -> Array:
        """Return the last time at which the first integral, which rises, has each value."""
        if self.is_constant[0] and (level := self._level(0, runs)).all():
            return np.minimum(total / level, self.grid.times[0, -1])
        index, excess = self.grid.locate(runs, total, self.totals[0])
        mean, width = take(self.means[0], runs, index), take(self.grid.widths, runs, index)
        offset = np.clip(np.where(mean > 0, excess / np.where(mean > 0, mean, 1.0), width), 0, width)
        for _ in range(4 if self.quadratic else 0):
            residual = self._evaluate_in_cell(0, runs, index, offset, integrated=True) - excess
            rate = self._evaluate_in_cell(0, runs, index, offset, integrated=False)
            offset = np.clip(offset - residual / np.maximum(rate, 0.1 * mean + 1e-300), 0, width)
        return take(self.grid.times, runs, index) + offset
