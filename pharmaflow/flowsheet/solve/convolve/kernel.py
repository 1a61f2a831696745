"""The response of the continuous part of an RTD, of mean 1, to steps, impulses and a gridded remainder."""

from functools import cached_property, lru_cache

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.quadrature import outer, take_rows
from pharmaflow.rtd.base import RTD, Curve

TAIL = 1e-11
NARROWEST_CELL = 2e-4
CELLS_PER_WINDOW = 12
"""A window is the shortest time in which a sixth of the material leaves."""
AGE_ROUNDING = 1e-11
JUMP = 0.1
"""A change of E between two close ages, as a share of its peak, that counts as a jump."""


def overlap_add(signal: Array, kernels: Array) -> Array:
    """Convolve each column causally with each kernel (a row), by the overlap-add method.

    SciPy's `oaconvolve` is about as quick, but importing `scipy.signal` brings in `scipy.stats`, which adds more than
    half to the import time of every run.
    """
    count, kernel_length = len(signal), kernels.shape[1]
    size = 1 << int(min(4 * kernel_length, count + kernel_length) - 1).bit_length()
    block, spectra = size - kernel_length + 1, np.fft.rfft(kernels, size)[:, None]
    result = np.zeros((len(kernels), signal.shape[1], count + size))
    for first in range(0, count, block):
        result[..., first : first + size] += np.fft.irfft(
            np.fft.rfft(signal[first : first + block].T, size) * spectra, size
        )
    return result[..., :count].transpose(0, 2, 1)


def _sum_of_first(table: Array, counts: Array) -> Array:
    """For each count, sum that many rows from the top of the table."""
    return take_rows(np.vstack([0 * table[:1], np.cumsum(table, axis=0)]), counts)


class Kernel:
    """The continuous part of an RTD whose mean is 1.

    `share` is its mass, `moment` its first moment, and `reach` the age by which all but `TAIL` has left.
    """

    def __init__(self, rtd: RTD) -> None:
        self.rtd = rtd
        self.share = 1.0 - sum(share for _, share in rtd.atoms)
        self.moment = 1.0 - sum(time * share for time, share in rtd.atoms)
        if self.share < 1e-12:
            self.share = self.moment = self.reach = self.cell = 0.0
            return
        quantiles = rtd.quantile(np.append(np.linspace(0.02, 0.98, 49), 1 - TAIL))
        self.reach = float(quantiles[-1])
        spread = [q for q in quantiles[:-1] if not any(abs(q - time) < 1e-9 for time, _ in rtd.atoms)]
        window = min((b - a for a, b in zip(spread, spread[8:], strict=False)), default=min(rtd.sd, 1.0) / 10)
        self.cell = max(max(window, min(rtd.sd, 1.0) / 100) / CELLS_PER_WINDOW, NARROWEST_CELL)
        """The widest cell that follows the shape closely."""

    def curve(self, curve: Curve, age: Array) -> Array:
        values = self.rtd.continuous(curve, age)
        if curve is not Curve.E:
            return values
        # At an infinite peak, rounding in the age alone would decide the value.
        at_peak = self._is_singular and np.abs(age - self.rtd.delay) < AGE_ROUNDING
        return np.where(at_peak, 0.0, np.where(values < np.inf, values, 0.0))

    @cached_property
    def _is_singular(self) -> bool:
        """Whether E is unbounded at the delay. Unlike `peak_density`, this does not count a bypass."""
        nearer, near = self.rtd.continuous(Curve.E, self.rtd.delay + AGE_ROUNDING * np.array([1.0, 1e3]))
        return bool(nearer > 1.01 * near)

    @cached_property
    def has_sharp_front(self) -> bool:
        """Whether some of what enters at one instant leaves all at once, or in a flow that starts with a jump."""
        if any(age > 0 for age, _ in self.rtd.atoms):
            return True
        density = self.curve(Curve.E, np.linspace(0.0, min(self.reach, 4.0), 2000))
        return bool(np.abs(np.diff(density)).max() > JUMP * density.max())

    def superpose(self, curve: Curve, s: Array, starts: Array, sizes: Array) -> Array:
        """Σ size·curve(s − start), for rising `s`. Past its reach, a curve is a constant or a straight line."""
        result = np.zeros((len(s), sizes.shape[1]), order="F")
        firsts, lasts = np.searchsorted(s, starts - 1e-13), np.searchsorted(s, starts + self.reach, side="right")
        for start, size, first, last in zip(starts, sizes, firsts, lasts, strict=True):
            if first < last:
                result[first:last] += outer(self.curve(curve, np.maximum(s[first:last] - start, 0.0)), size)
        if curve is not Curve.E and len(starts):
            past = np.searchsorted(lasts, np.arange(len(s)), side="right")
            level = _sum_of_first(sizes, past)
            result += self.share * level if curve is Curve.F else (self.share * s - self.moment)[:, None] * level
            if curve is Curve.RAMP:
                result -= self.share * _sum_of_first(sizes * starts[:, None], past)
        return result

    def convolve_cells(self, density: Array, cell: float) -> tuple[Array, Array]:
        """For an inflow that is constant on each cell: the outflow at each cell's end, and its mean over the cell."""
        ends, means = overlap_add(density, self.cell_weights(cell, len(density)))
        return ends, means

    def cell_weights(self, cell: float, most: int) -> Array:
        """The two results of `convolve_cells`, as rows, for an inflow of 1 on the first of at `most` cells."""
        ages = cell * np.arange(min(most, int(self.reach / cell) + 2) + 1)
        at_end = np.diff(self.curve(Curve.F, ages))
        return np.array([at_end, np.diff(np.diff(self.curve(Curve.RAMP, ages)) / cell, prepend=0.0)])

    def remaining(self, age: Array) -> Array:
        """What is still inside of an inflow of 1 that began `age` ago."""
        age = np.clip(age, 0.0, self.reach)
        return self.share * age - self.curve(Curve.RAMP, np.maximum(age, self.rtd.delay))


@lru_cache(maxsize=256)
def kernel_of(rtd: RTD) -> Kernel:
    return Kernel(rtd.scaled(1 / rtd.mean))
