"""A logged tag as measurements that score the model."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.case.columns import DataTable, resolve_unit, unit_warnings
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import TICK, Array, snap
from pharmaflow.quantities import Quantity, Scale, quantity, show_time

if TYPE_CHECKING:
    from pharmaflow.historian.series import Series

PROBES = 5
"""The instants at which the model is asked for each block of a resampled tag."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """The good samples of a measured tag, in SI."""

    tag: str
    time: Array
    values: Array
    probes: Array
    """A row for each sample: its own time or, for a block's mean or median, times spread over the block."""
    unit: str
    sd: float | None
    max_rmsep: float | None
    table: DataTable
    series: "Series"
    warnings: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.tag} ({self.series.name})"

    def shares(self, probed: Array) -> Array:
        """Return how much each probe counts, so that the model is averaged over a block just as the samples were."""
        if self.table.resample_by != "median":
            return np.full(probed.shape, 1 / probed.shape[1])
        return np.eye(probed.shape[1])[np.argsort(probed, axis=1)[:, probed.shape[1] // 2]]

    def predicted(self, probed: Array) -> Array:
        """Return the model's counterpart of each sample, from its values at the probes. NaN where any is missing."""
        return np.sum(self.shares(probed) * probed, axis=1)


def _probe_times(series: "Series", raw: "Series", kept: np.ndarray, period: float | None) -> Array:
    if period is None or series.block_centres is None:
        return snap(series.centres[kept, None])
    times = raw.time[raw.good]
    first, end = (np.searchsorted(times, series.time[kept] + edge - TICK)[:, None] for edge in (0.0, period))
    places = np.clip(first + (np.arange(PROBES) + 0.5) / PROBES * (end - first) - 0.5, first, end - 1)
    return snap(np.interp(places, np.arange(len(times)), times))


def read_error_size(given: Quantity | None, unit: Scale, key: str) -> float | None:
    if given is None:
        return None
    if unit.text and not given.unit:
        cause = f'{given:g} has no unit; write it in quotes with one, such as "{given:g} {unit.text}"'
        raise InputError(cause, where=key)
    try:
        return float(quantity(given, unit.text))
    except InputError as error:
        raise InputError(error.under(key)) from None


def read_measurement(
    tag: str, series: "Series", raw: "Series", table: DataTable, like: str, duration: float
) -> Measurement:
    """`raw` is the series before any resampling, and `like` is the unit of the model's tag."""
    column, time = table.measured[tag], snap(series.centres)
    unit, name = resolve_unit(series, column, like), quoted(column.tag)
    since, until = -math.inf if table.since is None else table.since, math.inf if table.until is None else table.until
    if not (kept := series.good & (time >= since) & (time <= until)).any():
        raise InputError(f"{name} has no good samples between since and until")
    time = time[kept]
    if outside := int(np.sum((time < 0) | (time > duration))):
        raise InputError(
            f"{name} has {outside} of its {len(time)} samples outside the run: they span {show_time(time[0])} to "
            f"{show_time(time[-1])}, and the run 0 s to {show_time(duration)}. "
            "Change run.duration, or leave samples out with since and until"
        )
    warnings = unit_warnings(series, column)
    if len(time) > 1 and time[0] - max(since, 0.0) > 5 * np.median(np.diff(time)):
        warnings.append(f"{name} starts late, at {show_time(time[0])}; {tag} is scored only from then.")
    probes = np.clip(_probe_times(series, raw, kept, table.resample), 0.0, duration)
    sd, max_rmsep = read_error_size(column.sd, unit, "sd"), read_error_size(column.max_rmsep, unit, "max_rmsep")
    values = unit.to_si(series.values[kept])
    return Measurement(tag, time, values, probes, unit.text, sd, max_rmsep, table, series, tuple(warnings))
