"""One tag's samples, and their resampling."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.quantities import quantity

MOST_BLOCKS = 20_000_000
METHODS = ("hold", "mean", "median")
# A stamp this close below a block's edge, in periods, is on the edge: 0.3 s / 0.1 s is 2.9999999999999996.
EDGE = 1e-9
NEARLY = 0.01
"""Stamps closer than this share of the usual step are nearly repeated."""


def usual_step(steps: NDArray[np.float64]) -> float:
    """Return the median time between samples, leaving out stamps that are repeated or nearly so; 0 if there is none."""
    # An uneven stride through a long record, so that no rhythm in it is mistaken for the rule.
    steps = steps if len(steps) <= 20_000 else steps[(np.arange(10_000) * 0.6180339887 % 1 * len(steps)).astype(int)]
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    return float(np.median(steps[steps > min(NEARLY * np.quantile(steps, 0.75, method="lower"), 0.5)]))


@dataclass(frozen=True, eq=False)
class Series:
    """The samples of one tag, in order of time. A sample that was logged as bad stays, with `good` False."""

    name: str
    unit: str | None
    """The unit as the file spells it."""
    time: NDArray[np.float64]
    """Seconds from the export's origin, strictly increasing unless repeats are kept. Resampled, each block's start."""
    values: NDArray[Any]
    """Floats in the file's own unit, NaN where bad; for a text tag, strings, None where bad."""
    good: NDArray[np.bool_]
    heading: str = ""
    """The whole heading, unit included."""
    faults: Mapping[str, int] = field(default_factory=dict)
    """How many of the file's samples were bad, by the word or flag that said so."""
    empty: int = 0
    """The rows in which the tag has no sample, as when it is logged more slowly than its neighbours."""
    block_centres: NDArray[np.float64] | None = None
    received: NDArray[np.float64] | None = None
    """When each sample, before any resampling, reached the model. Only the journal of a live run knows."""

    @property
    def is_from_journal(self) -> bool:
        return self.received is not None

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object

    @property
    def centres(self) -> NDArray[np.float64]:
        """Return the instant that each value measures: `time`, or the mean time of the samples in a resampled block."""
        return self.time if self.block_centres is None else self.block_centres

    @property
    def period(self) -> float | None:
        """Return the median time between samples."""
        return usual_step(np.diff(self.time)) or None

    def shifted(self, seconds: float) -> Self:
        centres = None if self.block_centres is None else self.block_centres + seconds
        return replace(self, time=self.time + seconds, block_centres=centres)

    def held(self, at: ArrayLike) -> NDArray[Any]:
        """Return the last good value at or before each time; NaN, or None for text, before the first."""
        before = np.array([None if self.is_text else np.nan], dtype=self.values.dtype)
        return np.concatenate([before, self.values[self.good]])[np.searchsorted(self.time[self.good], at, "right")]

    def resampled(self, period: float | str, by: Literal["hold", "mean", "median"] = "mean") -> Self:
        """Return the tag at whole multiples of `period`, which is seconds or a quantity such as "5 min".

        "hold" takes the last good value at each. "mean" and "median" take the good samples of the block that starts
        there: a block of bad samples is bad, and a block with none is left out. Text is always held.
        """
        step = float(quantity(period, "s") if isinstance(period, str) else period)
        if by not in METHODS:
            raise InputError(f"{quoted(by)} is not a way to resample{suggest(by, METHODS)}", where="resample_by")
        if not step > 0:
            raise InputError("must be above 0 s", where="resample")
        if not len(self.time):
            return self
        return self._hold_on_grid(step) if by == "hold" or self.is_text else self._aggregate_blocks(step, by)

    def _hold_on_grid(self, step: float) -> Self:
        first, last = np.ceil(self.time[0] / step - EDGE), np.floor(self.time[-1] / step + EDGE)
        if last - first > MOST_BLOCKS:
            cause = f"would give {quoted(self.name)} over {MOST_BLOCKS:,} samples; choose a longer period"
            raise InputError(cause, where="resample")
        grid = np.arange(first, max(first, last) + 1) * step + 0.0
        values = self.held(grid + EDGE * step)
        return replace(self, time=grid, values=values, good=pd.notna(values), block_centres=None)

    def _aggregate_blocks(self, step: float, by: str) -> Self:
        block = np.floor(self.time / step + EDGE)
        samples = pd.DataFrame({"value": self.values, "time": np.where(self.good, self.time, np.nan)})
        blocks = samples.groupby(block).agg({"value": by, "time": "mean"})
        starts, values = blocks.index.to_numpy() * step, blocks["value"].to_numpy(copy=True)
        good = ~np.isnan(values)
        return replace(
            self, time=starts, values=values, good=good, block_centres=np.where(good, blocks["time"], starts)
        )
