"""A measured pulse response, taken as it stands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Curve, Spectrum, require
from pharmaflow.rtd.piecewise import Piecewise


@dataclass(frozen=True)
class Measured(RTD):
    """Straight lines through `values` at `times`, zero outside them, scaled to unit area (Toson 2019, Eq. 1)."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        times, values = np.array(self.times, dtype=float), np.array(self.values, dtype=float)
        require(times.ndim == 1 and len(times) >= 2, "times", "a curve needs at least two points")
        require(values.shape == times.shape, "values", f"there are {values.size} values for {len(times)} times")
        rising = np.isfinite(times).all() and times[0] >= 0 and np.all(np.diff(times) > 0)
        require(bool(rising), "times", "must start at 0 or later, and each must be later than the one before")
        usable = np.isfinite(values).all() and values.min() >= 0 and values.max() > 0
        require(bool(usable), "values", "none can be negative, and at least one must be above 0")
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "values", tuple(values.tolist()))

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """The times and the density, without the zeros that lead and trail."""
        nonzero = np.flatnonzero(self.values)
        kept = slice(max(nonzero[0] - 1, 0), nonzero[-1] + 2)
        times, values = np.array(self.times[kept]), np.array(self.values[kept])
        return times, values / np.trapezoid(values, times)

    @cached_property
    def _segments(self) -> tuple[Array, Array, Array, Array]:
        """Each segment's centre and half-width, and the density's level there and its rise over the half-width."""
        times, density = self._points
        return (times[1:] + times[:-1]) / 2, np.diff(times) / 2, (density[1:] + density[:-1]) / 2, np.diff(density) / 2

    @property
    def delay(self) -> float:
        return float(self._points[0][0])

    @cached_property
    def mean(self) -> float:
        centre, half_width, level, rise = self._segments
        return float(np.sum(2 * half_width * (level * centre + rise * half_width / 3)))

    @cached_property
    def variance(self) -> float:
        centre, half_width, level, rise = self._segments
        offset = centre - self.mean
        return float(
            np.sum(2 * half_width * (level * (offset**2 + half_width**2 / 3) + 2 * rise * offset * half_width / 3))
        )

    def scaled(self, factor: float) -> "Measured":
        return Measured(tuple(time * factor for time in self.times), self.values)

    @cached_property
    def _table(self) -> Piecewise:
        return Piecewise(self._points[0] - self.delay, np.array(self._segments[2:]))

    def _curve(self, curve: Curve, age: Array) -> Array:
        return self._table.at(curve, age)

    def _transfer(self, s: Spectrum) -> Spectrum:
        total = np.zeros_like(s)
        for centre, half_width, level, rise in zip(*self._segments, strict=True):
            x = s.imag * half_width
            even, small = np.sinc(x / np.pi), np.abs(x) < 1e-3
            odd = np.where(small, x / 3, (even - np.cos(x)) / np.where(small, 1.0, x))
            total += 2 * half_width * np.exp(-s * centre) * (level * even - 1j * rise * odd)
        return total
