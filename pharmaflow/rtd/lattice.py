"""Combinations that have no closed form, computed on nested grids.

Each part's mass is shared between the two nearest grid points, which keeps its total and its mean however sharp the
part is. What leaves by a time depends only on earlier times, so every grid starts at age 0 and is four times as long
as the one before: the step stays a small share of the age, from a bypassing spike to a laminar tail.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Curve

POINTS = 2**14
_FINEST, _COARSEST = -16, 24
_ROUGH = 2e-7
_COMPLETE = 1e-10


def project_on_grid(rtd: RTD, step: float, origin: float) -> tuple[Array, Array]:
    """The masses of the continuous part and of the atoms, on a grid that starts at `origin`."""
    ramp = rtd.continuous(Curve.RAMP, origin + step * np.arange(POINTS + 1))
    atoms = np.zeros(POINTS + 2)
    if rtd.atoms:
        times, shares = np.array(rtd.atoms).T
        position = np.clip((times - origin) / step, 0, POINTS)
        below = position.astype(int)
        np.add.at(atoms, below, shares * (1 - (position - below)))
        np.add.at(atoms, below + 1, shares * (position - below))
    return np.diff(np.diff(ramp) / step, prepend=0.0), atoms[:POINTS]


def convolve_masses(first: Array, second: Array) -> Array:
    if not (first.any() and second.any()):
        return np.zeros(POINTS)
    return np.fft.irfft(np.fft.rfft(first, 2 * POINTS) * np.fft.rfft(second, 2 * POINTS))[:POINTS]


class _Grid:
    def __init__(self, masses: Array, step: float, total: float) -> None:
        self.step, self.reach, self.total = step, step * (POINTS - 2), total
        self.cumulative = np.clip(np.maximum.accumulate(np.cumsum(masses)), 0.0, total)
        self.complete = total - self.cumulative[-1] < _COMPLETE
        if self.complete:
            self.cumulative[total - self.cumulative < _COMPLETE] = total
        self.masses = np.diff(self.cumulative, prepend=0.0)
        rough = np.flatnonzero(np.abs(np.diff(self.masses[: POINTS // 4 - 64], prepend=0.0)) > _ROUGH)
        self.smooth_from = (rough[-1] + 32) * step if len(rough) else 0.0

    def at(self, curve: Curve, age: Array) -> Array:
        position, nodes = age / self.step, np.arange(POINTS)
        if curve is Curve.E:
            return np.interp(position, nodes, self.masses / self.step, right=0.0)
        if curve is Curve.F:
            return np.interp(position, np.append(0.0, nodes + 0.5), np.append(0.0, self.cumulative))
        inside = np.minimum(position, POINTS - 1)
        node = np.rint(inside).astype(int)
        into = inside - node + 0.5
        before = self.cumulative - self.masses
        # F is linear between the half-way points, and this is its integral.
        areas = np.cumsum(before + self.masses / 2) - before - self.masses / 2
        area = areas[node] + before[node] * into + self.masses[node] * into**2 / 2
        return self.step * (area + self.cumulative[-1] * (position - inside)) * (age > 0)


class Lattice:
    """The curves of a distribution of mass `total`, given its masses on a grid of any step."""

    def __init__(self, masses: Callable[[float], Array], span: float, total: float) -> None:
        self._masses, self._step, self._total = masses, span / POINTS, total
        self._grids: dict[int, _Grid] = {}

    def _grid(self, level: int) -> _Grid:
        if level not in self._grids:
            step = self._step * 4.0**level
            self._grids[level] = _Grid(self._masses(step), step, self._total)
        return self._grids[level]

    def at(self, curve: Curve, age: Array) -> Array:
        values = np.zeros_like(age)
        if self._total < _COMPLETE or not age.size:
            return values
        fill = partial(self._fill, values, curve, age)
        base = self._grid(0)
        late = np.ones(age.shape, dtype=bool)
        for level in range(_COARSEST + 1):
            grid = self._grid(level)
            late = fill(grid, late, (age <= grid.reach) | grid.complete | (level == _COARSEST))
            if not late.any():
                break
        early = (age < base.smooth_from) & (age > 0)
        for level in range(-1, _FINEST - 1, -1):
            if not early.any():
                break
            grid = self._grid(level)
            early = fill(grid, early, (age >= grid.smooth_from) | (level == _FINEST))
        return values

    @staticmethod
    def _fill(
        values: Array, curve: Curve, age: Array, grid: _Grid, pending: np.ndarray, covered: np.ndarray
    ) -> np.ndarray:
        """Take from `grid` the wanted ages that it holds, and return those that are left."""
        taken = pending & covered
        values[taken] = grid.at(curve, age[taken])
        return pending & ~covered
