"""Finding the header and the row of units among the first rows of a grid."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import (
    clean_name,
    is_time_heading,
    is_unit,
    key,
    mentions_time,
    split_heading,
)
from pharmaflow.historian.cells.kinds import CellKind, kind_of, usual_kind
from pharmaflow.historian.cells.values import is_fault
from pharmaflow.historian.formats.grid import HEAD_ROWS, ArrowColumn, Grid, ReadNotes, list_some, to_mask
from pharmaflow.historian.options import option

Row = Sequence[str]
_DESCRIPTIONS = ("description", "descriptor", "desc", "comment", "beschreibung")
_TAG_CODE = re.compile(r"\S*\d\S*")


class _DataShape:
    """What the rows of data look like, judged from the lower half of those that hold a value."""

    def __init__(self, rows: list[tuple[str, ...]]) -> None:
        with_values = [row for row in rows if any(kind_of(cell) in (CellKind.NUMBER, CellKind.STAMP) for cell in row)]
        if not with_values:
            raise InputError(
                f"has no rows of data: no number or time was found in its first {len(rows):,} rows; "
                f"if its table starts further down, give {option('header_row')}"
            )
        lower_half = with_values[len(with_values) // 2 :] if len(with_values) > 8 else with_values
        self.kinds = [usual_kind(cells) for cells in zip(*lower_half[:: len(lower_half) // 40 + 1], strict=True)]
        self.used = [index for index, kind in enumerate(self.kinds) if kind is not CellKind.EMPTY]
        self.stamps = [index for index in self.used if self.kinds[index] is CellKind.STAMP]
        self.numbers = [index for index in self.used if self.kinds[index] is CellKind.NUMBER]

    def is_data(self, row: Row) -> bool:
        if self.stamps:
            stamped = any(kind_of(row[index]) is CellKind.STAMP for index in self.stamps)
            return stamped and (self.stamps[0] == 0 or not self.numbers or any(row[index] for index in self.numbers))
        cells = [row[index] for index in self.numbers if row[index]]
        return any(kind_of(cell) is CellKind.NUMBER for cell in cells) and (
            kind_of(cells[0]) is CellKind.NUMBER or is_fault(cells[0])
        )

    def could_be_header(self, row: Row) -> bool:
        cells = [row[index] for index in self.used if row[index]]
        if self.is_data(row) or all(map(is_fault, cells)):
            return False
        if len(cells) == 1 and len(self.used) > 1:
            # One name above the second column is a saved index and a tag; above the first, it is a title.
            return len(self.used) == 2 and not row[self.used[0]]
        return len(cells) >= len(self.used) / 2 or any(map(is_time_heading, cells))

    def count_words(self, row: Row) -> int:
        return sum(kind_of(row[index]) is CellKind.TEXT for index in self.used)


def read_header(grid: Grid, header_row: int | None, account: ReadNotes) -> tuple[list[str], Row | None, int]:
    """Return the headings, the row of units if there is one, and the index of the first row below them."""
    rows = grid.head(min(HEAD_ROWS, 50 + 50_000 // len(grid.columns)) + (header_row or 0))
    if header_row and header_row > len(rows):
        raise InputError(f"the file has only {len(rows)} rows", where="header_row")
    shape = _DataShape(rows[header_row or 0 :])
    header = _find_header_row(rows, shape) if header_row is None else header_row - 1
    if header < 0:
        account.understood["Header"] = "none"
        return [""] * len(grid.columns), None, 0
    account.understood["Header"] = f"row {header + 1}"
    if titles := [quoted(" ".join(filter(None, row))) for row in rows[:header] if any(row)]:
        account.understood["Above the header"] = list_some(titles, 6)
    if header_row is None and sum(map(_holds_samples, rows[:header])) >= 3:
        account.warn(
            f"The table below row {header + 1} was read, and the rows of numbers above it were not; "
            f"choose another with {option('header_row')}."
        )
    _check_width(grid, header)
    headings = _read_headings(rows, header)
    for below in range(header + 1, min(header + 5, len(rows))):
        if shape.is_data(rows[below]):
            break
        if _is_subheader(rows[below : below + 2], shape):
            groups = [next(filter(None, headings[index::-1]), "") for index in range(len(headings))]
            parts = zip(headings, groups, map(clean_name, rows[below]), strict=True)
            headings = [f"{group} {part}".strip() if part else heading for heading, group, part in parts]
        elif _is_unit_row(rows[below], rows[header], shape):
            account.understood["Units"] = f"row {below + 1}"
            return headings, [clean_name(cell) for cell in rows[below]], below + 1
    return headings, None, header + 1


def _holds_samples(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return len(cells) > 1 and all(kind_of(cell) is not CellKind.TEXT for cell in cells)


def rows_around(columns: Sequence[ArrowColumn], index: int) -> list[Row]:
    """Return the two rows above a row, the row and the one below it. The first and the last row stand in for others."""
    rows = np.clip(np.arange(index - 2, index + 2), 0, len(columns[0]) - 1).tolist()
    return [[str(cells[row]).strip() if cells[row].is_valid else "" for cells in columns] for row in rows]


def heads_another_table(around: Sequence[Row], header: Row) -> bool:
    """Return whether the third of `rows_around` is the header of a different table, and no mere note."""
    *above, words, below = ([cell for cell in row if cell] for row in around)
    keys, own = list(map(key, words)), [key(cell) for cell in header if cell]
    if len(words) < 2 or keys == own or any(kind_of(word) is not CellKind.TEXT for word in words):
        return False
    short = [word for word in words if len(word.split()) <= 3 and not is_fault(word)]
    if set(keys) & set(own) - {""} or any(mentions_time(word) or split_heading(word)[1] for word in short):
        return True
    # Any other words must stand as a header does: set apart, and each above a number.
    is_set_apart = not all(above) and all(word[0].isupper() for word in words)
    return is_set_apart and len(short) == len(words) == len(below) and _holds_samples(below)


def end_of_table(grid: Grid, header_row: int) -> int:
    """Return the index of the row at which the table below this header gives way to another."""
    has_digits = np.any([to_mask(pc.match_substring_regex(cells, r"^\W{0,2}\d")) for cells in grid.columns], axis=0)
    has_digits[:header_row] = False
    # Each is a row of words that has samples somewhere above it, and more just below it.
    starts = np.flatnonzero(~has_digits[:-1] & np.maximum.accumulate(has_digits)[:-1])
    starts = starts[has_digits[np.minimum(starts[:, None] + [1, 2], len(has_digits) - 1)].any(axis=1)][:1000]
    header = rows_around(grid.columns, header_row - 1)[2]
    for start in starts.tolist():
        if heads_another_table(rows_around(grid.columns, start), header):
            # The next table's own titles and details go with it, back to the blank row that sets it apart.
            above = slice(max(start - 50, header_row), start)
            blank = np.flatnonzero(np.all([~to_mask(cells[above].is_valid()) for cells in grid.columns], axis=0))
            end = above.start + blank[-1] if len(blank) else start
            return (
                start if to_mask(pc.match_substring_regex(grid.columns[0][end:start], r"^\s*-?\d")).any() else int(end)
            )
    return len(has_digits)


def _read_headings(rows: Sequence[Row], header: int) -> list[str]:
    """Return the header's cells. A repeated one is qualified by the group that the row above names."""
    headings = [clean_name(cell) for cell in rows[header]]
    headings[0] = re.sub(r"^(#|//)\s*(?=\S)", "", headings[0])
    named = [heading for heading in headings if heading]
    if header and len(set(named)) < len(named) and sum(map(bool, rows[header - 1])) > 1:
        group = ""
        for index, above in enumerate(rows[header - 1]):
            group = clean_name(above) or group
            if named.count(headings[index]) > 1:
                headings[index] = group if key(headings[index]) == "value" else f"{group} {headings[index]}".strip()
    return headings


def _find_header_row(rows: list[tuple[str, ...]], shape: _DataShape) -> int:
    """Return the index of the header, or -1."""
    data_rows = [index for index, row in enumerate(rows) if shape.is_data(row)]
    first = data_rows[0] if data_rows else len(rows)
    # Details of the export may look like data; a full row of words soon after them is the header.
    for index in range(first, data_rows[min(len(data_rows) // 2, 20)] if data_rows else 0):
        full = shape.count_words(rows[index]) == len(shape.used) > 1 and shape.could_be_header(rows[index])
        if (
            full
            and any(map(is_time_heading, rows[index]))
            and not any(any(map(is_time_heading, row)) for row in rows[:first])
        ):
            return index
    candidates = [index for index in range(first) if shape.could_be_header(rows[index])]
    name_rows = candidates[:1]
    for index in candidates[1:]:
        if key(rows[index][0]) not in _DESCRIPTIONS and not _is_unit_row(rows[index], rows[name_rows[-1]], shape):
            name_rows.append(index)
    if not name_rows:
        return -1

    def rank(index: int) -> tuple[bool, bool, int, bool, int]:
        cells = [rows[index][used] for used in shape.used]
        labelled = any(cell.endswith(":") for cell in cells) or CellKind.STAMP in map(kind_of, cells)
        near = sum(any(row) for row in rows[index + 1 : first]) <= 4
        has_time = any(map(mentions_time, cells)) and shape.count_words(rows[index]) > 1
        # Historians put a tag's code above its description.
        has_tag_codes = key(cells[0]) in ("", "tag", "tagname", "name") and all(map(_TAG_CODE.fullmatch, cells[1:]))
        return near and not labelled, has_time, _count_filled(cells), has_tag_codes, index

    best = max(name_rows, key=rank)
    # In a file with no header, "Interval,30" is a detail of the export.
    is_detail = (
        len(shape.used) == 2 and shape.count_words(rows[best]) == 1 and all(rows[best][index] for index in shape.used)
    )
    return -1 if is_detail and not any(map(is_time_heading, rows[best])) else best


def _count_filled(cells: Row) -> int:
    """Return how many cells are filled, with the first counted always, since a time column often has no heading."""
    return 1 + sum(map(bool, cells[1:]))


def _is_subheader(rows: Sequence[Row], shape: _DataShape) -> bool:
    """Return whether short words, such as PV and SP, stand between the headings and a row of units."""
    words, *below = ([cell for index in shape.used if (cell := row[index])] for row in rows)
    if not (below and below[0] and words) or shape.is_data(rows[1]) or rows[0][shape.used[0]]:
        return False
    return all(len(word) <= 8 and not is_unit(word) for word in words) and all(map(is_unit, below[0]))


def _is_unit_row(row: Row, header: Row, shape: _DataShape) -> bool:
    cells = [row[index] for index in shape.used if row[index]]
    time_words = [cell for cell in cells if is_time_heading(cell) and not is_unit(cell) and cell != "TS"]
    if not cells or time_words or CellKind.STAMP in map(kind_of, cells):
        return False
    if key(cells[0]) in ("unit", "units", "engunits", "einheit"):
        return True
    header_has_time = any(map(mentions_time, header))
    # "Seconds, Signal" is a header, unless it stands below one.
    units = [
        cell
        for cell in cells
        if kind_of(cell) is CellKind.TEXT and is_unit(cell) and (header_has_time or not is_time_heading(cell))
    ]
    if units and len(units) >= len(cells) / (3 if header_has_time else 2):
        return True
    unlabelled = not row[shape.used[0]] and shape.count_words(row) == len(cells) == len(shape.used) - 1
    return header_has_time and unlabelled and all(len(cell) <= 8 and not is_fault(cell) for cell in cells)


def _check_width(grid: Grid, header: int) -> None:
    """Refuse numbers beyond the header's last field, since the row's other fields are then in doubt too."""
    if header >= len(grid.fields):
        return
    for column in grid.columns[grid.fields[header] :]:
        beyond = to_mask(pc.match_substring_regex(column[header:], r"^\s*[+-]?\d[\d.,]*\s*$"))
        if beyond.any():
            hint = "decimal commas need quotes or another separator" if grid.separator == "," else "name every column"
            raise InputError(
                f"has more fields than the {grid.fields[header]} of the header in row {header + 1}; "
                f"{hint}, or give {option('header_row')}",
                where=f"row {header + beyond.argmax() + 1}",
            )
