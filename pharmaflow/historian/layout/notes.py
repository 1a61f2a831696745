"""The rows of a table that are not samples: notes, totals, repeated headers, and values with no time."""

import re

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import is_time_heading, key
from pharmaflow.historian.cells.kinds import CellKind, kind_of
from pharmaflow.historian.cells.values import is_fault
from pharmaflow.historian.formats.grid import ReadNotes, list_some, pluralise
from pharmaflow.historian.layout.header import heads_another_table, rows_around
from pharmaflow.historian.layout.numbers import NumberReader
from pharmaflow.historian.layout.table import Column, Table
from pharmaflow.historian.options import option

Note = tuple[int, str]
MOST_NOTES = 1000
TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average|avg|min(imum)?|max(imum)?|std ?dev|sd|count):?")


def sample_rows(table: Table, value_columns: list[Column], numbers: NumberReader, account: ReadNotes) -> np.ndarray:
    """Return the rows that each take one period, in a table with no time column."""
    is_sample = np.any([~np.isnan(numbers(column).values) for column in value_columns], axis=0)
    if not is_sample.any():
        return table.filled()
    others = np.flatnonzero(~is_sample & table.filled())
    for row, cells in zip(others, table.rows(others), strict=True):
        words = [cell for cell in cells if cell]
        is_sample[row] = any(map(is_fault, words)) or any(
            kind_of(word) in (CellKind.NUMBER, CellKind.STAMP) for word in words[1:]
        )
    last = np.flatnonzero(is_sample)[-6:]
    for row, cells in zip(last, table.rows(last), strict=True):
        is_sample[row] = not TOTAL.fullmatch(next(filter(None, cells), ""))
    inside = slice(is_sample.argmax(), len(is_sample) - is_sample[::-1].argmax())
    blank = np.flatnonzero(~table.filled()[inside]) + inside.start
    if table.first_row == 1 and any(column.heading for column in table.columns):
        # Only a DataFrame or a Parquet file has headings and no header row. Its empty rows are missing samples.
        return is_sample | ~table.filled()
    if len(blank):
        account.warn(
            f"{pluralise(len(blank), 'blank row')}, first row {table.first_row + blank[0]}, took no time. "
            "If one stands for a missing sample, write NaN in it."
        )
    return is_sample


def find_notes(table: Table, times: np.ndarray, account: ReadNotes, *, has_batches: bool) -> list[Note]:
    """Return the index and the words of each row that holds something but has no time."""
    has_time = ~np.isnan(times)
    if has_time.all():
        return []
    rows = np.flatnonzero(~has_time & table.filled())
    headings = [column.heading for column in table.columns]
    header, columns = list(map(key, headings)), [column.cells for column in table.columns]
    notes: list[Note] = []
    with_numbers = []
    for row, cells in zip(rows[:MOST_NOTES], table.rows(rows[:MOST_NOTES]), strict=True):
        words, keys = [cell for cell in cells if cell], [key(cell) for cell in cells]
        if not words or words[0].startswith(("$RT_", "```")):
            continue
        where = f"row {table.first_row + row}"
        if keys == header:
            # A header that comes again under a title of its own, and times that start again, are another tag's.
            if notes and notes[-1][0] >= row - 2 and not has_batches and _starts_again(times, row):
                raise InputError("another table starts here; give each table a file of its own", where=where)
            continue
        is_header = len(words) > 1 and heads_another_table(rows_around(columns, row), headings)
        # A few totals may close the file under headings of their own.
        is_record = any(map(is_time_heading, words)) and np.count_nonzero(rows > row) >= 3
        if is_header and (is_record or has_time[row:].any()):
            raise InputError(
                f"another table starts here; give {option('header_row')} as {table.first_row + row} for this one, "
                "or as the row of another table's headings",
                where=where,
            )
        notes.append((int(row), " ".join(words)))
        if len(words) >= len(cells) / 2 and any(kind_of(word) is CellKind.NUMBER for word in words):
            with_numbers.append(notes[-1])
    _report_notes(table, notes, with_numbers, len(rows), int(np.count_nonzero(has_time)), account)
    return notes


def _report_notes(
    table: Table, notes: list[Note], with_numbers: list[Note], untimed_rows: int, timed_rows: int, account: ReadNotes
) -> None:
    """Warn of the rows that were set aside, or refuse the table if many of them hold numbers."""
    lost = len(with_numbers) * max(untimed_rows / MOST_NOTES, 1)
    if lost > timed_rows or (len(with_numbers) > 10 and lost > timed_rows / 4):
        row, words = with_numbers[0]
        raise InputError(
            f"{quoted(words)} has no time that can be read, like many rows after it; correct the times, name "
            f"another column with {option('time')}, or give {option('period')}",
            where=f"row {table.first_row + row}",
        )
    if notes:
        count = len(notes) + max(untimed_rows - MOST_NOTES, 0)
        shown = [f"row {table.first_row + row} {quoted(words)}" for row, words in (with_numbers or notes)]
        what = "with no time that can be read, some holding numbers," if with_numbers else "of notes"
        account.warn(
            f"{pluralise(count, 'row')} {what} {'was' if count == 1 else 'were'} set aside: {list_some(shown, 3)}."
        )


def _starts_again(times: np.ndarray, row: int) -> bool:
    above, below = (part[~np.isnan(part)] for part in (times[:row], times[row:]))
    return bool(len(above) and len(below) and above.min() <= below[0] <= above.max() and below[0] != above[-1])
