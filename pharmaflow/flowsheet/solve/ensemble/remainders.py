"""The part of a unit's inflow that has no closed form, convolved on cells by FFT for several runs at a time."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel
from pharmaflow.flowsheet.solve.convolve.unit_response import count_cells, interpolation_weights
from pharmaflow.flowsheet.solve.ensemble.kernels import Kernels
from pharmaflow.flowsheet.solve.ensemble.rows import pick, require_room, slices, take


def _transform_size(cells: int, reach: int) -> int:
    """Return a length in which a convolution does not wrap round. There are few, so that spectra can be kept."""
    return int(256 * next_fast_len(-(-(cells + min(cells, reach) + 2) // 256), real=True))


@lru_cache(maxsize=32)
def _spectra(kernel: Kernel, cell: float, most: int, size: int) -> Array:
    """Return what turns the total inflow by each node into the outflow at each node, and its total by each."""
    at_end, over_cell = kernel.cell_weights(cell, most)
    return np.fft.rfft([np.diff(at_end, prepend=0.0, append=0.0) / cell, np.append(over_cell, 0.0)], size)


class Remainders:
    """`entered` gives each key's total inflow by some readings of the clock, for a slice of the runs."""

    def __init__(
        self, kernels: Kernels, cell: Array, end: Array, keys: int, entered: Callable[[slice, Array], Iterable[Array]]
    ) -> None:
        self._cell, self._cells, count = cell, count_cells(cell, end), len(end)
        reaches = (kernels.reach / cell).astype(np.intp) + 2
        width = _transform_size(int(self._cells.max()), int(reaches.max()))
        require_room(count, width * keys)
        self._outflows, self._totals = tables = np.empty((2, keys, count, width))
        self.last_holdup = np.empty((keys, count, 1))
        is_shared = kernels.is_shared and len(cell) == 1
        for runs in slices(count, width) if is_shared else (slice(run, run + 1) for run in range(count)):
            own_cell, reach = float(pick(cell, runs)[0, 0]), int(pick(reaches, runs)[0, 0])
            cells, own = self._cells[runs], slice(0, runs.stop - runs.start)
            most = int(cells.max())
            nodes = np.minimum(own_cell * np.arange(most + 1), np.minimum(own_cell * cells, end[runs]))
            recent = np.maximum(cells + np.arange(-reach - 1, 1), 0)
            recent_nodes = take(nodes, own, recent)
            widths = np.maximum(np.diff(recent_nodes), 1e-300)
            staying = -np.diff(kernels.evaluate(runs, Kernel.remaining, end[runs] - recent_nodes)) / widths
            size = _transform_size(most, reach)
            inflow = np.zeros((keys, len(nodes), size))
            for key, total in enumerate(entered(runs, nodes)):
                inflow[key, :, : most + 1] = total
                by_cell = np.diff(take(inflow[key], own, recent))
                self.last_holdup[key, runs, 0] = np.vecdot(staying, by_cell)
                # The run ends part of the way through its last cell, over all of which the inflow is taken to hold.
                inflow[key, np.arange(len(nodes)), cells[:, 0]] += by_cell[:, -1] * (own_cell / widths[:, -1] - 1)
            spectra = _spectra(kernels.of(runs.start), own_cell, min(most, reach), size)
            for key, own_inflow in enumerate(inflow):
                transformed = np.fft.rfft(own_inflow)
                for table, spectrum in zip(tables, spectra, strict=True):
                    np.fft.irfft(spectrum * transformed, size, out=table[key, runs, :size])

    def outflow(self, runs: slice, s: Array, keys: Sequence[int], *, total: bool) -> list[Array]:
        """Return each key's outflow at readings of the clock, or its total by them."""
        cell = pick(self._cell, runs)
        position = s / cell
        index = np.minimum(position.astype(np.intp), self._cells[runs] - 1)
        at_start, at_end, over_cell = interpolation_weights(position - index, cell, total)
        over_cell /= cell
        index += self._totals.shape[2] * np.arange(runs.start, runs.stop)[:, None]
        values = []
        for key in keys:
            outflows, totals = self._outflows[key].ravel(), self._totals[key].ravel()
            before, value = totals[index], totals[1:][index]
            value -= before
            value *= over_cell
            value += at_start * outflows[index]
            value += at_end * outflows[1:][index]
            if total:
                value += before
            values.append(value)
        return values
