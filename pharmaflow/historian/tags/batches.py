"""Batches or runs that are stacked in one file, each with its own clock, and the choice of one."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.historian.cells.headings import fold_name, is_batch_heading
from pharmaflow.historian.cells.kinds import CellKind
from pharmaflow.historian.formats.grid import factorise, group_rows, list_some
from pharmaflow.historian.layout.table import Column, Table
from pharmaflow.historian.options import option
from pharmaflow.historian.time.timeline import RowSequence, is_repeated_hour

UNNAMED = "run"
"""Stands for a column in `select` where none names the batches, which are then counted from 1."""
FEWEST_ROWS = 3
"""A shorter stretch between two steps back in time is rows out of order, and no batch."""


@dataclass(frozen=True)
class Batches:
    """The batch of each row of a table."""

    column: str
    codes: np.ndarray
    """An index into `names`, or -1."""
    names: list[str]

    def among(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Split rows by their batch."""
        places = group_rows(self.codes[rows] + 1, len(self.names) + 1)[1:]
        return {name: rows[at] for name, at in zip(self.names, places, strict=True) if len(at)}

    def rows_of(self, name: str) -> np.ndarray:
        """Return which rows belong to a batch. A lot 007 is told from a lot 7, but 7 also finds 7.0 and 7e0."""
        for normalise in (str, fold_name, _as_number):
            if found := [code for code, own in enumerate(self.names) if normalise(own) == normalise(name)]:
                if len(found) > 1:
                    alike = " or ".join(quoted(self.names[code]) for code in found)
                    raise InputError(f"{quoted(name)} could be {alike}", where="select")
                return self.codes == found[0]
        raise InputError(f"no row has {self.column}={quoted(name)}{suggest(name, self.names)}", where="select")


def describe_batches(column: str, names: Sequence[str]) -> str:
    """Say that a file stacks batches, and how to choose one."""
    listed = list_some([quoted(name) for name in names], 12)
    told_apart = f"told apart by {quoted(column)}: {listed}" if column != UNNAMED else "as its time starts again"
    return (
        f"holds {len(names):,} batches or runs, each with its own clock, {told_apart}; choose one with "
        f"{option('select')} (or the key select), such as {quoted(f'{column}={names[0]}')}"
    )


def _as_number(name: str) -> float | str:
    try:
        return float(name.replace(",", "."))
    except ValueError:
        return name


def batches_in(column: Column) -> Batches:
    """Read a column's cells as the names of batches."""
    codes, texts = factorise(column.cells)
    # NumPy saves run 2 as 2.000000000000000000e+00.
    tidy = [f"{float(text):.15g}" if re.fullmatch(r"-?\d\.\d{6,}e[+-]\d\d", text) else text for text in texts]
    names = list(dict.fromkeys(filter(None, tidy)))
    places = {name: place for place, name in enumerate(names)}
    codes = np.array([places.get(text, -1) for text in tidy])[codes]
    is_named = codes >= 0
    if not (is_named[1:] & is_named[:-1]).any():
        # A spreadsheet's merged cells name a batch only in its first row.
        codes = codes[np.maximum.accumulate(np.where(is_named, np.arange(len(codes)), 0))]
    return Batches(column.name or column.label, codes, names)


def find_batches(
    table: Table, sequences: Sequence[RowSequence], candidates: Sequence[Column], values: Callable[[], list[np.ndarray]]
) -> Batches | None:
    """Return the batches, if time starts again or repeats in a way that only several clocks explain.

    `candidates` are the columns that may name them, and `values` gives the numbers of the columns of values.
    """
    restarts = [_count_restarts(sequence.times_in_utc(), sequence.clock.cycle) for sequence in sequences]
    if not any(restarts):
        return None
    sequence = sequences[int(np.argmax(restarts))]
    # Stamps are one clock for everything, so there a step back may only be rows out of order.
    any_column = len(_block_starts(sequence) if sequence.clock.day is None else _batch_starts(sequence)) > 0
    named = [column for column in candidates if is_batch_heading(column.name)]
    others = [column for column in candidates if any_column and column not in named and _seldom_changes(column)]
    for column in named + sorted(others, key=lambda column: column.kind is not CellKind.TEXT):
        batches = batches_in(column)
        if _explains(batches, sequence, max(restarts), is_named=column in named):
            return batches
    return _count_batches(len(table), sequences) if _overlaps_itself(sequence, values) else None


def _count_restarts(seconds: np.ndarray, cycle: float) -> int:
    """Count the rows at which time does not advance, apart from midnight."""
    stalls = seconds[1:] <= seconds[:-1]
    if cycle and stalls.any():
        stalls &= np.diff(seconds) >= -cycle / 2
    return int(np.count_nonzero(stalls))


def _seldom_changes(column: Column) -> bool:
    return len(set(column.sample)) <= len(column.sample) / 2 or column.cells.null_count > len(column.cells) / 2


def _explains(batches: Batches, sequence: RowSequence, restarts: int, *, is_named: bool) -> bool:
    """Return whether time runs on within each batch, while the batches cover the same times."""
    cycle, seconds = sequence.clock.cycle, sequence.times_in_utc()
    codes = batches.codes[sequence.rows]
    if not 2 <= len(batches.names) <= len(codes) / 2 + 1 or (codes < 0).any():
        return False
    parts = [seconds[at] for at in group_rows(codes, len(batches.names)) if len(at)]
    spans = np.array(sorted((part.min(), part.max()) for part in parts))
    overlap = np.minimum(spans[:-1, 1], spans[1:, 1]) > spans[1:, 0]
    goes_back = np.count_nonzero((np.diff(seconds) < 0) & (np.diff(seconds) >= -(cycle or np.inf) / 2))
    if not (overlap.any() or (cycle and goes_back)):
        return False
    if goes_back:
        # Replicates may repeat times within a batch, so only the steps back count.
        back_within = sum(_count_restarts(part[np.append(True, np.diff(part) != 0)], cycle) for part in parts)
        return bool(back_within <= goes_back / 4)
    # The rows are sorted by time, and the batches take turns.
    return is_named and restarts > len(seconds) / 4 and sum(_count_restarts(p, cycle) for p in parts) < 0.75 * restarts


def _block_starts(sequence: RowSequence) -> np.ndarray:
    """Return the positions at which time goes back, unless the rows are simply shuffled."""
    steps = np.diff(sequence.times_in_utc())
    starts = np.flatnonzero((steps < 0) & (steps >= -(sequence.clock.cycle or np.inf) / 2)) + 1
    lengths = np.diff([0, *starts, len(sequence.rows)])
    return starts if np.median(lengths) >= FEWEST_ROWS else starts[:0]


def _batch_starts(sequence: RowSequence) -> list[int]:
    """Return the positions from which the rows go over the times of those before them again."""
    seconds, starts = sequence.times_in_utc(), _block_starts(sequence).tolist()
    found = [0]
    for start, end in zip(starts, [*starts[1:], len(seconds)], strict=False):
        before, after = seconds[found[-1] : start], seconds[start:end]
        from_the_beginning = after[0] <= before[0] + 0.25 * (before[-1] - before[0])
        covered = np.count_nonzero(after <= before[-1])
        if from_the_beginning and covered >= 2 and not is_repeated_hour(sequence.clock, before[-1], after[0]):
            found.append(start)
    return found[1:]


def _overlaps_itself(sequence: RowSequence, values: Callable[[], list[np.ndarray]]) -> bool:
    """Return whether time starts again with other samples. Exports that overlap only repeat the same ones."""
    starts = _batch_starts(sequence)
    if not starts:
        return False
    seconds, again = sequence.times_in_utc(), slice(starts[0], [*starts, None][1])
    order = np.argsort(seconds[: starts[0]], kind="stable")
    shared = seconds[again] <= seconds[order[-1]]
    nearest = order[np.searchsorted(seconds[order], seconds[again][shared]).clip(0, len(order) - 1)]
    same = seconds[nearest] == seconds[again][shared]
    for numbers in values():
        first, second = numbers[sequence.rows[nearest]], numbers[sequence.rows[again][shared]]
        same &= (first == second) | np.isnan(first) | np.isnan(second)
    return bool(same.mean() < 0.5)


def _count_batches(row_count: int, sequences: Sequence[RowSequence]) -> Batches:
    codes = np.full(row_count, -1)
    for sequence in sequences:
        codes[sequence.rows] = np.searchsorted(_batch_starts(sequence), np.arange(len(sequence.rows)), side="right")
    return Batches(UNNAMED, codes, [str(number + 1) for number in range(codes.max() + 1)])
