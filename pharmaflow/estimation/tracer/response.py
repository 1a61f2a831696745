"""What a distribution predicts for one measured curve. Its size and baseline are linear, and solved for exactly."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pharmaflow.estimation.tracer.curves import TracerCurve
from pharmaflow.estimation.tracer.inlet import subtract_baseline
from pharmaflow.flowsheet.signals import running_total
from pharmaflow.rtd.base import RTD, Array, Spectrum
from pharmaflow.rtd.tanks import Tanks

_MOST_GRID_POINTS = 4096


class Scaling(NamedTuple):
    """signal = size × response + level + slope × time."""

    size: float
    level: float
    slope: float


class ResponseModel:
    """The least-squares problem of one curve, with its samples averaged in blocks if there are over `most_samples`."""

    def __init__(self, curve: TracerCurve, drift: bool, most_samples: int | None = None) -> None:
        self.curve, self._most_samples = curve, most_samples
        self.inlet_signal = subtract_baseline(curve.inlet, drift) if curve.inlet else None
        self.entry = self.inlet_signal.entry if self.inlet_signal else 0.0
        # A sample taken as the pulse goes in belongs to neither side of the jump.
        used = (curve.time != 0) | (not curve.responds_at_start)
        time, values = curve.time[used], curve.values[used]
        starts = self._block_starts(time, most_samples)
        counts = np.diff(starts, append=len(time))
        self.time, self.values = (np.add.reduceat(column, starts) / counts for column in (time, values))
        # Replicates count alike, whatever the size of each dose.
        self._weights = np.sqrt(counts) / curve.height
        self._baseline_columns = (
            np.vander(self.time / curve.time[-1], 1 + drift, increasing=True) * self._weights[:, None]
        )
        self._basis = np.linalg.qr(self._baseline_columns)[0]
        self._signal = self._remove_baseline(self.values * self._weights)

    def _block_starts(self, time: Array, most_samples: int | None) -> NDArray[np.intp]:
        """The first sample of each block. Most blocks go where the signal moves."""
        if most_samples is None or len(time) <= most_samples:
            return np.arange(len(time))
        rise = self.curve.rise
        moving = self.curve.time[(rise > 0.2) & ((rise < 0.8) | self.curve.pulse)]
        first, last = np.quantile(moving, [0.02, 0.98]) if len(moving) else (0.0, 0.0)
        low, high = np.searchsorted(time, [2 * first - last, 3 * last - 2 * first])
        edges = [np.linspace(0, len(time), most_samples // 3), np.linspace(low - 10, high + 10, 2 * most_samples // 3)]
        return np.unique(np.clip(np.concatenate([*edges, [np.sum(time <= 0)]]).astype(int), 0, len(time) - 1))

    def _remove_baseline(self, column: Array) -> Array:
        return column - self._basis @ (self._basis.T @ column)

    @cached_property
    def _inlet_spectrum(self) -> tuple[Array, Spectrum]:
        """An even grid of times, and the spectrum of the inlet on it."""
        inlet = self.inlet_signal
        assert inlet is not None
        span = self.curve.time[-1] - inlet.time[0]
        ideal_count = 4 * span / np.median(np.diff(np.unique(inlet.time)))
        count = int(
            min(2 ** np.ceil(np.log2(max(ideal_count, 256))), _MOST_GRID_POINTS, 3 * (self._most_samples or np.inf))
        )
        grid, step = np.linspace(inlet.time[0], self.curve.time[-1], count, retstep=True)
        # Each cell's average, so that a spike narrower than the grid keeps its area.
        edges = np.append(grid - step / 2, grid[-1] + step / 2)
        knots = np.union1d(edges, inlet.time)
        values = np.interp(knots, inlet.time, inlet.values, left=0.0)
        area = running_total(knots, values)
        return grid, np.fft.rfft(np.diff(np.interp(edges, knots, area)) / step, 2 * count)

    def shape(self, rtd: RTD, time: Array) -> Array:
        """The response to the tracer, on any scale."""
        if self.curve.inlet is None:
            return self._density(rtd, time) if self.curve.pulse else rtd.F(time)
        grid, spectrum = self._inlet_spectrum
        step = grid[1] - grid[0]
        kernel = np.diff(rtd.ramp(step * np.arange(-1, len(grid) + 1)), 2) / step
        outlet = np.fft.irfft(spectrum * np.fft.rfft(kernel, 2 * len(grid)))[: len(grid)]
        return np.interp(time, grid, outlet)

    def _density(self, rtd: RTD, time: Array) -> Array:
        if not (isinstance(rtd, Tanks) and rtd.n < 1 and rtd.delay):
            return rtd.E(time)
        # E is unbounded just after the delay, which could otherwise creep up to any one sample and fit it exactly.
        after = int(np.clip(np.searchsorted(self.time, rtd.delay), 1, len(self.time) - 1))
        return np.minimum(rtd.E(time), rtd.E(rtd.delay + (self.time[after] - self.time[after - 1]) / 20))

    def _best_size(self, column: Array) -> float:
        norm = column @ column
        size = column @ self._signal / norm if norm > 1e-200 else 0.0
        wrong_way = self.curve.pulse and self.curve.inlet is None and size * self.curve.direction < 0
        return 0.0 if wrong_way else float(size)

    def residuals(self, rtd: RTD) -> Array:
        """Measured less fitted, as shares of the signal's height."""
        column = self._remove_baseline(self.shape(rtd, self.time) * self._weights)
        return self._signal - self._best_size(column) * column

    @property
    def baseline_sum_of_squares(self) -> float:
        """The sum of squared residuals with no tracer at all."""
        return float(self._signal @ self._signal)

    def scaling(self, rtd: RTD) -> Scaling:
        column = self.shape(rtd, self.time) * self._weights
        size = self._best_size(self._remove_baseline(column))
        level, *slope = np.linalg.lstsq(self._baseline_columns, self.values * self._weights - size * column)[0]
        return Scaling(size, float(level), float(sum(slope) / self.curve.time[-1]))

    def fitted(self, rtd: RTD, time: Array) -> Array:
        size, level, slope = self.scaling(rtd)
        return size * self.shape(rtd, time) + level + slope * time
