"""Arrays with a row for each run.

An array whose rows would all be equal may have only one, and one that is constant in time may have only one column, so
that NumPy's broadcasting does shared work once. A row that is shorter than the others repeats its last time. `runs` is
the slice of the ensemble that is being worked on: tables have a row for every run, and times one for each in the slice.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.flowsheet.signals import Array

VALUES_AT_ONCE = 50_000
"""Arrays of about this size stay in the processor's cache."""
MOST_VALUES = 3_000_000
"""The most for all the runs and keys of one table, of which a unit has up to ten."""
FEW_COMPARISONS = 400


class DivergenceError(Exception):
    """The runs that `apart` marks cannot be solved with the others or, if it marks them all, together at all."""

    def __init__(self, apart: Array) -> None:
        self.apart = apart


def agreed(values: ArrayLike) -> int:
    """Return the truth value or the count that all runs have. The ensemble is divided if they differ."""
    by_run = np.ravel(values)
    if (differs := by_run != by_run[0]).any():
        raise DivergenceError(differs)
    return int(by_run[0])


def require(holds: ArrayLike) -> None:
    """Leave the runs for which a condition fails to be solved one by one."""
    if not agreed(holds):
        raise DivergenceError(np.array([True]))


def require_room(runs: int, values_per_run: int) -> None:
    """Halve the ensemble if its tables would take too much memory."""
    if runs * values_per_run > MOST_VALUES:
        raise DivergenceError(np.arange(runs) >= runs // 2)


def shared(table: Array) -> Array:
    """Return the first row alone if all are equal."""
    return table[:1] if (table == table[:1]).all() else table


def per_run(values: ArrayLike) -> Array:
    return shared(np.array(values, dtype=float)[:, None])


def stack(rows: Sequence[Array], fill: float | None = None) -> Array:
    """Make a table of rows of any lengths. Short ones are filled with `fill`, or else with their last value."""
    if all(row is rows[0] for row in rows):
        return rows[0][None]
    table = np.empty((len(rows), max(map(len, rows))))
    for filled, row in zip(table, rows, strict=True):
        filled[: len(row)], filled[len(row) :] = row, row[-1] if fill is None else fill
    return shared(table)


def slices(count: int, width: int) -> Iterator[slice]:
    """Divide `count` runs, of `width` values each, into slices that are quick to work on."""
    size = max(1, VALUES_AT_ONCE // width)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def pick(table: Array, runs: slice) -> Array:
    return table if len(table) == 1 else table[runs]


def take(table: Array, runs: slice, index: Array) -> Array:
    """Return the entries at `index` in each run's own row."""
    if len(table) == 1:
        return table[0].take(index)
    return table.take(index + table.shape[1] * np.arange(runs.start, runs.stop)[:, None])


def search(table: Array, values: Array, side: Literal["left", "right"]) -> Array:
    """`np.searchsorted`, row by row."""
    if len(table) == 1:
        return table[0].searchsorted(values, side)
    if table.shape[1] * values.shape[1] <= FEW_COMPARISONS:
        comes_before = np.less if side == "left" else np.less_equal
        return comes_before(table[:, :, None], values[:, None, :]).sum(axis=1)
    sought = values if len(values) > 1 else [values[0]] * len(table)
    return np.array([row.searchsorted(own, side) for row, own in zip(table, sought, strict=True)])


def side_by_side(*tables: Array) -> Array:
    count = max(map(len, tables))
    return np.hstack([np.broadcast_to(table, (count, table.shape[1])) for table in tables])


def running_sums(table: Array) -> Array:
    """Return the sums of the first 0, 1, 2... entries along the last axis."""
    sums = np.zeros((*table.shape[:-1], table.shape[-1] + 1))
    np.cumsum(table, axis=-1, out=sums[..., 1:])
    return sums


def distinct(duration: float, *tables: Array) -> Array:
    """Return each run's times from 0 to the duration, in order and once each."""
    times = np.sort(np.clip(side_by_side(np.array([[0.0, duration]]), *tables), 0.0, duration), axis=1, kind="stable")
    times[:, 1:][times[:, 1:] == times[:, :-1]] = duration
    times.sort(axis=1, kind="stable")
    return shared(times[:, : (times < duration).sum(axis=1).max() + 1])
