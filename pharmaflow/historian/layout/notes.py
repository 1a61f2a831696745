"""The rows of a table that are not samples: notes, totals, repeated headers, and values with no time."""

import re
from dataclasses import replace

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.formats.grid import Account, counted, some
from pharmaflow.historian.layout.blocks import Block
from pharmaflow.historian.layout.headings import key
from pharmaflow.historian.layout.numbers import NumberReader, is_fault
from pharmaflow.historian.layout.table import Kind, Table, kind_of
from pharmaflow.historian.options import option
from pharmaflow.historian.time.clock import Clock

MOST_NOTES = 1000
TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average|avg|min(imum)?|max(imum)?|std ?dev|sd|count):?")


def sample_rows(table: Table, block: Block, numbers: NumberReader, account: Account) -> np.ndarray:
    """In a table with no time column, the rows that each take one period."""
    valued = np.any([~np.isnan(numbers(column).values) for column in block.values], axis=0)
    if not valued.any():
        return table.filled()
    others = np.flatnonzero(~valued & table.filled())
    for row, cells in zip(others, table.rows(others), strict=True):
        words = [cell for cell in cells if cell]
        valued[row] = any(map(is_fault, words)) or any(kind_of(word) in (Kind.NUMBER, Kind.STAMP) for word in words[1:])
    last = np.flatnonzero(valued)[-6:]
    for row, cells in zip(last, table.rows(last), strict=True):
        valued[row] = not TOTAL.fullmatch(next(filter(None, cells), ""))
    inside = slice(valued.argmax(), len(valued) - valued[::-1].argmax())
    blank = np.flatnonzero(~table.filled()[inside]) + inside.start
    if table.first_row == 1 and any(column.heading for column in table.columns):
        # Only a DataFrame or a Parquet file has headings and no header row. Its empty rows are missing samples.
        return valued | ~table.filled()
    if len(blank):
        account.warn(
            f"{counted(len(blank), 'blank row')}, first row {table.first_row + blank[0]}, took no time. "
            "If one stands for a missing sample, write NaN in it."
        )
    return valued


def without_footer(table: Table, block: Block, clock: Clock) -> Clock:
    """The clock without a last row that has a time out of step and no values: a dated footer, or a row cut short."""
    rows = np.flatnonzero(~np.isnan(clock.seconds[-1000:]))[-20:] + max(len(table) - 1000, 0)
    if len(rows) < 3 or any(column.cells[int(rows[-1])].is_valid for column in block.values):
        return clock
    *steps, last = np.diff(clock.seconds[rows])
    if min(*steps, 0) * 3 <= last <= max(*steps, 0) * 3:
        return clock
    seconds = clock.seconds.copy()
    seconds[rows[-1]] = np.nan
    return replace(clock, seconds=seconds)


def find_notes(table: Table, times: np.ndarray, account: Account) -> list[tuple[int, str]]:
    """The index and the words of each row that holds something but has no time."""
    timed = ~np.isnan(times)
    if timed.all():
        return []
    rows = np.flatnonzero(~timed & table.filled())
    header = [key(column.heading) for column in table.columns]
    notes: list[tuple[int, str]] = []
    valued = []
    for row, cells in zip(rows[:MOST_NOTES], table.rows(rows[:MOST_NOTES]), strict=True):
        words, keys = [cell for cell in cells if cell], [key(cell) for cell in cells]
        # A header that comes again under a title of its own, and times that start again, are another tag's.
        titled = keys == header and notes and notes[-1][0] >= row - 2 and _starts_again(times, row)
        if not words or (keys == header and not titled) or words[0].startswith(("$RT_", "```")):
            continue
        heads = len(words) > 1 and all(kind_of(word) is Kind.TEXT for word in words) and set(keys) & set(header) - {""}
        if heads and timed[row:].any():
            raise InputError(
                "another table starts here; give each table a file of its own",
                where=f"row {table.first_row + row}",
            )
        notes.append((int(row), " ".join(words)))
        if len(words) >= len(cells) / 2 and any(kind_of(word) is Kind.NUMBER for word in words):
            valued.append(notes[-1])
    if len(valued) > 10 and len(valued) * len(rows) / min(len(rows), MOST_NOTES) > np.count_nonzero(timed) / 4:
        raise InputError(
            f"{quoted(valued[0][1])} has no time that can be read, like many rows after it; correct the times, name "
            f"another column with {option('time')}, or give {option('period')}",
            where=f"row {table.first_row + valued[0][0]}",
        )
    if notes:
        count = len(notes) + max(len(rows) - MOST_NOTES, 0)
        shown = [f"row {table.first_row + row} {quoted(words)}" for row, words in (valued or notes)]
        what = "with no time that can be read, some holding numbers," if valued else "of notes"
        account.warn(f"{counted(count, 'row')} {what} {'was' if count == 1 else 'were'} set aside: {some(shown, 3)}.")
    return notes


def _starts_again(times: np.ndarray, row: int) -> bool:
    above, below = (part[~np.isnan(part)] for part in (times[:row], times[row:]))
    return bool(len(above) and len(below) and above.min() <= below[0] <= above.max() and below[0] != above[-1])
