"""A plain table of flow, speed, mean residence time and error, as a user saved it."""

import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pharmaflow.case.tables.campaign import LawFitOptions
from pharmaflow.errors import InputError, Problem, collect_problems, errors_in_source, quoted
from pharmaflow.estimation.campaign.law import Means
from pharmaflow.historian.formats.grid import ReadNotes, list_some
from pharmaflow.historian.formats.source import file_grid, frame_grid
from pharmaflow.historian.layout.notes import TOTAL
from pharmaflow.historian.layout.numbers import NumberReader
from pharmaflow.historian.layout.table import CellKind, Column, Table, find_table
from pharmaflow.historian.options import ReadOptions
from pharmaflow.quantities import quantity
from pharmaflow.rtd.base import Array

MOST_ROWS = 2000
UNITS = {"error": "s", "flow": "kg/h", "speed": "rpm", "mean": "s"}
_HEADING_PATTERNS = {
    "error": r"error|uncertaint|epsilon|goodness|fehler|^(ε|e|eps|err|se|sem|stderr|u)(mrt|mean|s)?$|^$",
    "flow": r"flow|throughput|feedrate|durchsatz|débit|^(ṁ|m|mdot|q|rate)$",
    "speed": r"speed|rpm|drehzahl|vitesse|^(β|beta)$",
    "mean": r"mean|mrt|residence|verweilzeit|^(τ|tau)$",
}
"""The headings of each column, as letters only. An error is looked for first, since "error of the mean" is one."""
_READER_OPTIONS = ("sheet", "header_row", "separator", "decimal", "encoding")


class LawOptions(LawFitOptions):
    """The options of `rtd law`."""

    law: Literal["flow-speed", "flow"] | None = None
    """By default "flow-speed", if the table has several speeds."""
    flow: str | None = None
    """The column of throughputs. Each column is found by its heading unless it is named."""
    speed: str | None = None
    """The column of speeds."""
    mean: str | None = None
    """The column of mean residence times."""
    error: str | None = None
    """The column of the means' standard errors."""
    sheet: str | None = None
    """As for `read`, like the four below."""
    header_row: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def check_parameters(self) -> Iterator[Problem]:
        if self.law == "flow-speed" and "power" in self.model_fields_set:
            yield Problem("power", 'is not wanted; it belongs to the law "flow"')


class MeansTable(NamedTuple):
    name: str
    sha256: str
    means: Means
    columns: dict[str, str]
    """The heading that each of flow, speed, mean and error was taken from."""
    warnings: list[str]


def _conversion_factor(unit: str, role: str) -> float:
    """What a number in `unit` is in the law's own unit."""
    # On a mixer's dial these count turns, as rpm does.
    unit = "rpm" if role == "speed" and re.fullmatch(r"(?i)(1|u|r|rev|tr)/min|min[-⁻^]+[1¹]|rpm", unit) else unit
    return float(quantity(f"1 {unit}", UNITS[role]) / quantity(f"1 {UNITS[role]}"))


def _has_unit_for(column: Column, role: str) -> bool:
    try:
        return bool(column.unit and _conversion_factor(column.unit, role))
    except InputError:
        return False


def _find_columns(table: Table, options: LawOptions) -> dict[str, Column]:
    chosen = {role: table.column(name, f"--{role}") for role in UNITS if (name := getattr(options, role))}
    if len(set(chosen.values())) < len(chosen):
        raise InputError("one column is named for two purposes")
    for role in (role for role in UNITS if role not in chosen):
        unassigned = [column for column in table.columns if column not in chosen.values() and column.heading]
        matches = [column for column in unassigned if re.search(_HEADING_PATTERNS[role], column.key)]
        matches = matches or [column for column in unassigned if role != "error" and _has_unit_for(column, role)]
        if len(matches) > 1 or (not matches and role in ("flow", "mean")):
            choices = ", ".join(quoted(column.label) for column in (matches or table.columns)[:15])
            raise InputError(f"say which column holds the {role}: {choices}", where=f"--{role}")
        if matches:
            chosen[role] = matches[0]
    return chosen


class _MeansReader:
    def __init__(self, table: Table, numbers: NumberReader, columns: dict[str, Column], account: ReadNotes) -> None:
        self.table, self.numbers, self.columns, self.account = table, numbers, columns, account
        # A row with no number in these columns is a blank line or a note.
        self.rows = np.flatnonzero(np.any([np.isfinite(numbers(column).values) for column in columns.values()], axis=0))
        labels = [next(filter(TOTAL.fullmatch, cells), "") for cells in table.rows(self.rows[: MOST_ROWS + 1])]
        totals = np.flatnonzero(labels)
        for at in totals:
            account.warn(f"Row {table.first_row + self.rows[at]} is marked {quoted(labels[at])}, and is left out.")
        self.rows = np.delete(self.rows, totals)
        untested = ~numbers(columns["mean"]).filled[self.rows]
        for row in self.rows[untested][:5]:
            account.warn(f"Row {table.first_row + row} has no mean, and is left out.")
        self.kept = ~untested

    def _cell(self, column: Column, row: int) -> str:
        return f"row {self.table.first_row + row}, {quoted(column.label)}"

    def _source_rows(self, role: str) -> Array:
        """The row that gives each mean its value in a column."""
        filled = self.numbers(self.columns[role]).filled[self.rows]
        if role not in ("flow", "speed") or filled.all():
            return self.rows[self.kept]
        label, empty = quoted(self.columns[role].label), self.table.first_row + self.rows[~filled]
        listed = list_some([f"row {row}" for row in empty], 12)
        self.account.warn(f"Empty cells of {label} take the value above them, as merged cells do: {listed}.")
        return self.rows[np.maximum.accumulate(np.arange(len(filled)) * filled)][self.kept]

    def _unit(self, role: str, row: int) -> str:
        column, numbers = self.columns[role], self.numbers(self.columns[role])
        typed = numbers.units[numbers.odd[row]] if numbers.odd is not None and numbers.odd[row] >= 0 else ""
        if not (typed or column.unit):
            self.account.warn(
                f"{quoted(column.label)} names no unit, so it is taken to be in {self._default_unit(role)}."
            )
        return typed or column.unit or self._default_unit(role)

    def read(self, role: str, means: Array) -> Array:
        """A column in the law's unit. An error may be a percentage of `means`."""
        column, values, problems = self.columns[role], [], list[Problem]()
        for row, mean in zip(self._source_rows(role).tolist(), means, strict=True):
            if not 0 < (value := self.numbers(column).values[row]) < np.inf:
                found = "is empty" if (cell := column.cells[row].as_py()) is None else f"holds {quoted(cell)}"
                problems.append(Problem(self._cell(column, row), f"{found}, but a number above 0 is needed"))
                continue
            with collect_problems(problems, quoted(column.label)):
                unit = self._unit(role, row)
                values.append(
                    value * (mean / 100 if (role, unit) == ("error", "%") else _conversion_factor(unit, role))
                )
        if problems:
            raise InputError(problems)
        return np.array([float(f"{value:.12g}") for value in values])

    def _default_unit(self, role: str) -> str:
        return (self.columns["mean"].unit if role == "error" else None) or UNITS[role]

    def check_unused_columns(self) -> None:
        """A table may hold several units, or errors under a heading that was not recognised."""
        for column in (column for column in self.table.columns if column not in self.columns.values()):
            if column.kind is CellKind.TEXT and re.search("unit|blender|mixer|equipment", column.key):
                if len(set(column.sample)) > 1:
                    raise InputError(f"{quoted(column.label)} names several units; give a table for each")
            elif column.kind is CellKind.NUMBER and (
                missing := [f"--{role}" for role in UNITS if role not in self.columns]
            ):
                self.account.warn(f"{quoted(column.label)} is not used; {' or '.join(missing)} would name it.")


def read_means(source: object, options: LawOptions) -> MeansTable:
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"expected a file's path or a DataFrame, not {quoted(type(source).__name__)}")
    reading = ReadOptions(**{key: value for key in _READER_OPTIONS if (value := getattr(options, key)) is not None})
    name, account = "DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name or str(source), ReadNotes()
    with errors_in_source(name):
        if isinstance(source, pd.DataFrame):
            grid, sha256 = frame_grid(source, account)
        else:
            grid, sha256 = file_grid(Path(source), reading, account)
        table = find_table(grid, reading, account)
        columns = _find_columns(table, options)
        reader = _MeansReader(
            table, NumberReader(table.columns, reading.decimal, grid.separator, account), columns, account
        )
        if len(reader.rows) > MOST_ROWS:
            raise InputError(f"has {len(reader.rows):,} rows; a table of means is limited to {MOST_ROWS:,}")
        reader.check_unused_columns()
        problems: list[Problem] = []
        read: dict[str, Array] = {}
        for role in (role for role in ("flow", "speed", "mean", "error") if role in columns):
            with collect_problems(problems):
                read[role] = reader.read(role, read.get("mean", np.ones(reader.kept.sum())))
        if problems:
            raise InputError(problems)
    if "error" not in read:
        account.warn("The table has no column of errors, so every mean counts alike.")
    means = Means(
        read["flow"], read.get("speed"), read["mean"], np.diag(read["error"] ** 2) if "error" in read else None
    )
    return MeansTable(name, sha256, means, {role: columns[role].label for role in read}, account.warnings)
