"""The table in a grid: its named columns, and what kind of value each holds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.historian.cells.headings import (
    clean_name,
    fold_name,
    key,
    split_brackets,
    split_heading,
    strip_brackets,
)
from pharmaflow.historian.cells.kinds import CellKind, usual_kind
from pharmaflow.historian.formats.grid import ArrowColumn, Grid, ReadNotes, is_text, to_mask
from pharmaflow.historian.layout.header import Row, end_of_table, read_header
from pharmaflow.historian.options import ReadOptions

SAMPLE_SIZE = 100


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    heading: str
    """Empty if the file gives none."""
    name: str
    unit: str | None
    cells: ArrowColumn

    @property
    def label(self) -> str:
        return self.heading or f"column {self.index + 1}"

    @property
    def title(self) -> str:
        """Return the name and the unit, wherever the unit was written."""
        return f"{self.name} [{self.unit}]" if self.unit and self.name else self.name

    @cached_property
    def key(self) -> str:
        return key(split_brackets(self.name)[0])

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from the whole length of the column, in order."""
        cells = self.cells.drop_null() if self.cells.null_count > len(self.cells) / 2 else self.cells
        # An uneven stride, so that the tags of a long table are all met.
        spread = (np.arange(SAMPLE_SIZE) * 0.6180339887 % 1 * len(cells)).astype(int)
        rows = sorted({*range(min(SAMPLE_SIZE, len(cells))), *spread.tolist()}) if len(cells) else []
        return [text for row in rows if (value := cells[row].as_py()) is not None and (text := str(value).strip())]

    @cached_property
    def kind(self) -> CellKind:
        if is_text(self.cells) or not self.sample:
            return usual_kind(self.sample)
        return CellKind.STAMP if pa.types.is_timestamp(self.cells.type) else CellKind.NUMBER


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    first_row: int
    """The file's number for the first row below the header."""

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def column(self, name: str, where: str) -> Column:
        """Return a column by its whole heading, or by the heading without its unit."""
        for normalise in (str, fold_name):
            for column in self.columns:
                if normalise(name) in map(normalise, (column.label, column.name, f"column {column.index + 1}")):
                    return column
        for column in self.columns:
            if fold_name(name) == fold_name(split_brackets(column.name)[0]):
                return column
        raise InputError(
            f"no column {quoted(name)}{suggest(name, (column.label for column in self.columns))}", where=where
        )

    def filled(self) -> np.ndarray:
        """Return which rows hold anything at all."""
        return np.any([to_mask(column.cells.is_valid()) for column in self.columns], axis=0)

    def rows(self, indices: np.ndarray) -> list[Row]:
        cells = [column.cells.take(indices).cast(pa.string()).to_pylist() for column in self.columns]
        return [[clean_name(cell or "") for cell in row] for row in zip(*cells, strict=True)]


def find_table(grid: Grid, options: ReadOptions, account: ReadNotes) -> Table:
    if not grid.columns or not len(grid.columns[0]):
        raise InputError("is empty")
    if grid.headings is not None:
        headings, units, start = [clean_name(heading) for heading in grid.headings], None, 0
    else:
        header_row = grid.header_row if options.header_row is None else options.header_row
        if (
            header_row
            and header_row < len(grid.columns[0])
            and (end := end_of_table(grid, header_row)) < len(grid.columns[0])
        ):
            account.warn(f"Another table follows row {end}, and was not read.")
            grid = replace(grid, columns=[cells[:end] for cells in grid.columns])
        headings, units, start = read_header(grid, header_row, account)
    qualified = {
        split_brackets(heading)[0] for heading in headings if split_heading(heading) != split_brackets(heading)
    }
    columns = []
    for index, (heading, cells) in enumerate(zip(headings, grid.columns, strict=True)):
        name, unit = split_heading(heading)
        # Beside "T (max)" or "Feeder (B)", neither "T (min)" nor "Feeder (A)" has a unit.
        if name in qualified and unit and (len(unit) == 1 or unit.lower() in ("min", "in")) and unit != "%":
            name, unit = heading, None
        below = strip_brackets(units[index]) if units and key(units[index]) not in ("unit", "units") else ""
        column = Column(index, heading, name, unit or (None if "--" in below else below) or None, cells[start:])
        if heading or column.kind is not CellKind.EMPTY:
            columns.append(column)
    if all(column.kind is CellKind.EMPTY for column in columns):
        raise InputError("has no rows of data")
    return Table(columns, start + 1)
