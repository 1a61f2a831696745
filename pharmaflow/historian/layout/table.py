"""Finding the table in a grid: its header, its row of units, and what kind of thing each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.historian.export import folded
from pharmaflow.historian.formats.grid import HEAD_ROWS, Account, Grid, is_text, mask, some
from pharmaflow.historian.layout.headings import (
    cleaned,
    is_unit,
    key,
    mentions_time,
    names_time,
    split_heading,
    unbracketed,
)
from pharmaflow.historian.layout.numbers import is_fault, spelt_number
from pharmaflow.historian.options import ReadOptions, option
from pharmaflow.historian.time.patterns import spelling_of

Row = Sequence[str]
SAMPLED = 100
_DESCRIPTIONS = ("description", "descriptor", "desc", "comment", "beschreibung")
_TAG_CODE = re.compile(r"\S*\d\S*")


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if spelt_number(cell):
        return Kind.NUMBER
    return Kind.STAMP if spelling_of(cell) else Kind.TEXT


def _usual_kind(cells: Sequence[str]) -> Kind:
    kinds = Counter(kind for cell in cells if (kind := kind_of(cell)) is not Kind.TEXT or not is_fault(cell))
    if not any(cells):
        return Kind.EMPTY
    return max((Kind.NUMBER, Kind.STAMP, Kind.TEXT), key=lambda kind: kinds[kind] / (2 if kind is Kind.TEXT else 1))


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    heading: str
    """Empty if the file gives none."""
    name: str
    unit: str | None
    cells: Any

    @property
    def label(self) -> str:
        return self.heading or f"column {self.index + 1}"

    @property
    def title(self) -> str:
        """The name and the unit, wherever the unit was written."""
        return f"{self.name} [{self.unit}]" if self.unit and self.name else self.name

    @cached_property
    def key(self) -> str:
        return key(self.name)

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from the whole length of the column, in order."""
        cells = self.cells.drop_null() if self.cells.null_count > len(self.cells) / 2 else self.cells
        # An uneven stride, so that the tags of a long table are all met.
        spread = (np.arange(SAMPLED) * 0.6180339887 % 1 * len(cells)).astype(int)
        rows = sorted({*range(min(SAMPLED, len(cells))), *spread.tolist()}) if len(cells) else []
        return [text for row in rows if (value := cells[row].as_py()) is not None and (text := str(value).strip())]

    @cached_property
    def kind(self) -> Kind:
        if is_text(self.cells) or not self.sample:
            return _usual_kind(self.sample)
        return Kind.STAMP if pa.types.is_timestamp(self.cells.type) else Kind.NUMBER


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    first_row: int
    """The file's number for the first row below the header."""

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def column(self, name: str, where: str) -> Column:
        """A column by its whole heading, or by the heading without its unit."""
        for spelt in (str, folded):
            for column in self.columns:
                if spelt(name) in (spelt(column.label), spelt(column.name), f"column {column.index + 1}"):
                    return column
        raise InputError(f"no column {quoted(name)}{suggest(name, (c.label for c in self.columns))}", where=where)

    def filled(self) -> np.ndarray:
        """Which rows hold anything at all."""
        return np.any([mask(column.cells.is_valid()) for column in self.columns], axis=0)

    def rows(self, indices: np.ndarray) -> list[Row]:
        cells = [column.cells.take(indices).cast(pa.string()).to_pylist() for column in self.columns]
        return [[cleaned(cell or "") for cell in row] for row in zip(*cells, strict=True)]


def find_table(grid: Grid, options: ReadOptions, account: Account) -> Table:
    if not grid.columns or not len(grid.columns[0]):
        raise InputError("is empty")
    if grid.headings is not None:
        headings, units, start = [cleaned(heading) for heading in grid.headings], None, 0
    else:
        headings, units, start = _header(grid, options.header_row, account)
    columns = []
    for index, (heading, cells) in enumerate(zip(headings, grid.columns, strict=True)):
        name, unit = split_heading(heading)
        below = unbracketed(units[index]) if units and key(units[index]) not in ("unit", "units") else ""
        column = Column(index, heading, name, unit or (None if "--" in below else below) or None, cells[start:])
        if heading or column.kind is not Kind.EMPTY:
            columns.append(column)
    if all(column.kind is Kind.EMPTY for column in columns):
        raise InputError("has no rows of data")
    return Table(columns, start + 1)


class _Body:
    """What the rows of data look like, judged from the lower half of those that hold a value."""

    def __init__(self, rows: list[tuple[str, ...]]) -> None:
        valued = [row for row in rows if any(kind_of(cell) in (Kind.NUMBER, Kind.STAMP) for cell in row)]
        if not valued:
            raise InputError(f"has no rows of data: no number or time was found in its first {len(rows):,} rows")
        lower = valued[len(valued) // 2 :] if len(valued) > 8 else valued
        self.kinds = [_usual_kind(cells) for cells in zip(*lower[:: len(lower) // 40 + 1], strict=True)]
        self.used = [at for at, kind in enumerate(self.kinds) if kind is not Kind.EMPTY]
        self.stamps, self.numbers = ([at for at in self.used if self.kinds[at] is k] for k in (Kind.STAMP, Kind.NUMBER))

    def holds(self, row: Row) -> bool:
        if self.stamps:
            stamped = any(kind_of(row[at]) is Kind.STAMP for at in self.stamps)
            return stamped and (self.stamps[0] == 0 or not self.numbers or any(row[at] for at in self.numbers))
        cells = [row[at] for at in self.numbers if row[at]]
        return any(kind_of(cell) is Kind.NUMBER for cell in cells) and (
            kind_of(cells[0]) is Kind.NUMBER or is_fault(cells[0])
        )

    def could_head(self, row: Row) -> bool:
        cells = [row[at] for at in self.used if row[at]]
        if self.holds(row) or all(map(is_fault, cells)):
            return False
        if len(cells) == 1 and len(self.used) > 1:
            # One name above the second column is a saved index and a tag; above the first, it is a title.
            return len(self.used) == 2 and not row[self.used[0]]
        return len(cells) >= len(self.used) / 2 or any(map(names_time, cells))

    def worded(self, row: Row) -> int:
        return sum(kind_of(row[at]) is Kind.TEXT for at in self.used)


def _header(grid: Grid, given: int | None, account: Account) -> tuple[list[str], Row | None, int]:
    """The headings, the row of units if there is one, and the index of the first row below them."""
    rows = grid.head(min(HEAD_ROWS, 50 + 50_000 // len(grid.columns)) + (given or 0))
    if given and given > len(rows):
        raise InputError(f"the file has only {len(rows)} rows", where="header_row")
    body = _Body(rows[given or 0 :])
    at = _header_row(rows, body) if given is None else given - 1
    if at < 0:
        account.understood["Header"] = "none"
        return [""] * len(grid.columns), None, 0
    account.understood["Header"] = f"row {at + 1}"
    if titles := [quoted(" ".join(filter(None, row))) for row in rows[:at] if any(row)]:
        account.understood["Above the header"] = some(titles, 6)
    _check_width(grid, at)
    headings = [cleaned(cell) for cell in rows[at]]
    headings[0] = re.sub(r"^(#|//)\s*(?=\S)", "", headings[0])
    named = [heading for heading in headings if heading]
    if at and len(set(named)) < len(named) and sum(map(bool, rows[at - 1])) > 1:
        group = ""
        for index, above in enumerate(rows[at - 1]):
            group = cleaned(above) or group
            if named.count(headings[index]) > 1:
                headings[index] = group if key(headings[index]) == "value" else f"{group} {headings[index]}".strip()
    for below in range(at + 1, min(at + 5, len(rows))):
        if body.holds(rows[below]):
            break
        if _divides_headings(rows[below : below + 2], body):
            groups = [next(filter(None, headings[index::-1]), "") for index in range(len(headings))]
            parts = zip(headings, groups, map(cleaned, rows[below]), strict=True)
            headings = [f"{group} {part}".strip() if part else heading for heading, group, part in parts]
        elif _lists_units(rows[below], rows[at], body):
            account.understood["Units"] = f"row {below + 1}"
            return headings, [cleaned(cell) for cell in rows[below]], below + 1
    return headings, None, at + 1


def _header_row(rows: list[tuple[str, ...]], body: _Body) -> int:
    """The index of the header, or -1."""
    data = [at for at, row in enumerate(rows) if body.holds(row)]
    first = data[0] if data else len(rows)
    # Details of the export may look like data; a full row of words soon after them is the header.
    for at in range(first, data[min(len(data) // 2, 20)] if data else 0):
        full = body.worded(rows[at]) == len(body.used) > 1 and body.could_head(rows[at])
        if full and any(map(names_time, rows[at])) and not any(any(map(names_time, r)) for r in rows[:first]):
            return at
    candidates = [at for at in range(first) if body.could_head(rows[at])]
    names = candidates[:1]
    for at in candidates[1:]:
        if key(rows[at][0]) not in _DESCRIPTIONS and not _lists_units(rows[at], rows[names[-1]], body):
            names.append(at)
    if not names:
        return -1

    def merit(at: int) -> tuple[bool, bool, int, bool, int]:
        cells = [rows[at][used] for used in body.used]
        labelled = any(cell.endswith(":") for cell in cells) or Kind.STAMP in map(kind_of, cells)
        near = sum(any(row) for row in rows[at + 1 : first]) <= 4
        timed = any(map(mentions_time, cells)) and body.worded(rows[at]) > 1
        # Historians put a tag's code above its description.
        coded = key(cells[0]) in ("", "tag", "tagname", "name") and all(map(_TAG_CODE.fullmatch, cells[1:]))
        return near and not labelled, timed, _spread(cells), coded, at

    best = max(names, key=merit)
    # In a file with no header, "Interval,30" is a detail of the export.
    detail = len(body.used) == 2 and body.worded(rows[best]) == 1 and all(rows[best][at] for at in body.used)
    return -1 if detail and not any(map(names_time, rows[best])) else best


def _spread(cells: Row) -> int:
    """How many cells are filled, with the first counted always, since a time column often has no heading."""
    return 1 + sum(map(bool, cells[1:]))


def _divides_headings(rows: Sequence[Row], body: _Body) -> bool:
    """Whether short words, such as PV and SP, stand between the headings and a row of units."""
    words, *below = ([cell for at in body.used if (cell := row[at])] for row in rows)
    if not (below and below[0] and words) or body.holds(rows[1]) or rows[0][body.used[0]]:
        return False
    return all(len(word) <= 8 and not is_unit(word) for word in words) and all(map(is_unit, below[0]))


def _lists_units(row: Row, header: Row, body: _Body) -> bool:
    cells = [row[at] for at in body.used if row[at]]
    clocks = [cell for cell in cells if names_time(cell) and not is_unit(cell) and cell != "TS"]
    if not cells or clocks or Kind.STAMP in map(kind_of, cells):
        return False
    if key(cells[0]) in ("unit", "units", "engunits", "einheit"):
        return True
    headed = any(map(mentions_time, header))
    # "Seconds, Signal" is a header, unless it stands below one.
    units = [
        cell for cell in cells if kind_of(cell) is Kind.TEXT and is_unit(cell) and (headed or not names_time(cell))
    ]
    if units and len(units) >= len(cells) / (3 if headed else 2):
        return True
    unlabelled = not row[body.used[0]] and body.worded(row) == len(cells) == len(body.used) - 1
    return headed and unlabelled and all(len(cell) <= 8 and not is_fault(cell) for cell in cells)


def _check_width(grid: Grid, header: int) -> None:
    """Refuse numbers beyond the header's last field, since the row's other fields are then in doubt too."""
    if header >= len(grid.fields):
        return
    for column in grid.columns[grid.fields[header] :]:
        beyond = mask(pc.match_substring_regex(column[header:], r"^\s*[+-]?\d[\d.,]*\s*$"))
        if beyond.any():
            hint = "decimal commas need quotes or another separator" if grid.separator == "," else "name every column"
            raise InputError(
                f"has more fields than the {grid.fields[header]} of the header in row {header + 1}; "
                f"{hint}, or give {option('header_row')}",
                where=f"row {header + beyond.argmax() + 1}",
            )
