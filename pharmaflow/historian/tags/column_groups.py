"""Which column is what: a wide table, a long one, or pairs of columns."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import is_batch_heading, mentions_time, split_heading
from pharmaflow.historian.cells.kinds import CellKind
from pharmaflow.historian.formats.grid import ReadNotes, list_some
from pharmaflow.historian.layout.table import Column, Table
from pharmaflow.historian.options import ReadOptions, option
from pharmaflow.historian.quality.codes import ROCKWELL, ROLES
from pharmaflow.historian.quality.flags import FlagColumn, find_flags_beside, flag_columns
from pharmaflow.historian.tags.long_tables import TAG_KEYS, VALUE_KEYS, find_long_columns, with_keys
from pharmaflow.historian.time.clock import Clock
from pharmaflow.historian.time.columns import TimeColumnFinder, Timing

_BOOKKEEPING = re.compile(r"ww.*|(min|max)(raw|eu)|description|marker|substituted|annotated|millitm")
"""Columns that historians add to a long table, and that nobody will miss."""


@dataclass(frozen=True)
class ColumnGroup:
    """Columns that share a time."""

    timing: Timing
    """Empty where the user gives the period."""
    values: list[Column]
    flags: dict[Column, list[FlagColumn]] = field(default_factory=dict)
    """For each value column, its quality columns with their roles."""
    names: Column | None = None
    """In a long table, the column that says which tag each row belongs to."""
    units: Column | None = None
    one_column_per_type: bool = False
    """True where the value columns are one for each type, so that a row fills only one."""
    named_by: tuple[Column, ...] = ()
    """The columns that `names` is made from."""

    def columns(self) -> list[Column]:
        flags = [column for column_flags in self.flags.values() for column, _ in column_flags]
        return [column for column in (*self.timing, *self.values, *flags, *self.named_by, self.units) if column]


def find_column_groups(
    table: Table, times: TimeColumnFinder, clock: Callable[[Timing], Clock], options: ReadOptions, account: ReadNotes
) -> list[ColumnGroup]:
    """Group the table's columns by the time that they share, and note which columns are left over."""
    timings = times.find_paired() if options.layout in (None, "paired") and options.period is None else []
    groups = _long_groups(table, times, clock, options, account, may_be_paired=bool(timings))
    is_paired = bool(timings) and not groups
    if is_paired:
        groups = _paired_groups(table, timings, options, account)
    elif not groups:
        timing = () if options.period else times.find_single()
        groups = [_wide_group(timing, _untimed_columns(table.columns, timing, times), options, account)]
    account.understood["Layout"] = "paired columns" if is_paired else "long" if groups[0].names else "wide"
    used = {column.index for group in groups for column in group.columns()}
    if unused := [column for column in table.columns if column.index not in used]:
        account.understood["Columns not used"] = list_some([quoted(column.label) for column in unused], 12)
    lost = [
        column
        for column in unused
        if not times.is_time_or_counter(column)
        and column.key not in ROLES
        and column.kind is not CellKind.EMPTY
        and not _BOOKKEEPING.fullmatch(column.key)
        and not is_batch_heading(column.name)
    ]
    if lost and not (is_paired and options.time):
        account.warn(f"These columns were not used: {list_some([quoted(column.label) for column in lost], 8)}.")
    if not any(group.values for group in groups):
        raise InputError(f"has a time column but no values beside it; check {option('separator')}")
    return groups


def _untimed_columns(columns: list[Column], timing: Timing, times: TimeColumnFinder) -> list[Column]:
    return [column for column in columns if column not in timing and not times.is_time_or_counter(column)]


def _long_groups(
    table: Table,
    times: TimeColumnFinder,
    clock: Callable[[Timing], Clock],
    options: ReadOptions,
    account: ReadNotes,
    *,
    may_be_paired: bool,
) -> list[ColumnGroup]:
    """Return the group of a long table, or of each of several that stand side by side; none for any other table."""
    if options.layout in ("wide", "paired"):
        return []
    named = with_keys(table.columns, *TAG_KEYS)
    count = sum(column.key == named[0].key for column in named) if may_be_paired and named else 1
    if count > 1 and len(table.columns) % count == 0:
        blocks = [block.tolist() for block in np.split(np.array(table.columns), count)]
        parts = [(block, times.among(block).find_single()) for block in blocks]
    elif may_be_paired and (count > 1 or not (named or len(with_keys(table.columns, *VALUE_KEYS)) == 1)):
        return []
    else:
        parts = [(table.columns, () if options.period else times.find_single())]
    groups = []
    for columns, timing in parts:
        others = _untimed_columns(columns, timing, times)
        quality = flag_columns(others, options)
        long = find_long_columns(
            others, [column for column, _ in quality], partial(_seconds, clock, timing), options, account
        )
        if long is None:
            return []
        flags = dict.fromkeys(long.values, quality)
        groups.append(
            ColumnGroup(timing, long.values, flags, long.names, long.units, long.one_column_per_type, long.named_by)
        )
    return groups


def _seconds(clock: Callable[[Timing], Clock], timing: Timing) -> np.ndarray | None:
    return clock(timing).seconds if timing else None


def _paired_groups(table: Table, timings: list[Timing], options: ReadOptions, account: ReadNotes) -> list[ColumnGroup]:
    """Return a group for each tag's own time column."""
    groups = [
        _wide_group(timing, [_name_paired_column(column, timing) for column in columns], options, account)
        for timing, columns in zip(timings, _columns_beside(table, timings), strict=True)
    ]
    if options.time:
        chosen = table.column(options.time, "time")
        return [group for group in groups if any(column.index == chosen.index for column in group.timing)]
    return groups


def _columns_beside(table: Table, timings: list[Timing]) -> list[list[Column]]:
    """Assign each of the other columns to the time column that it stands beside."""
    time_columns = {column for timing in timings for column in timing}
    time_comes_first = table.columns[-1] not in time_columns
    beside: list[list[Column]] = [[] for _ in timings]
    for column in table.columns:
        times_to_the_left = sum(timing[0].index < column.index for timing in timings)
        owner = times_to_the_left - 1 if time_comes_first else times_to_the_left
        if column not in time_columns and owner >= 0:
            beside[owner].append(column)
    return beside


def _name_paired_column(column: Column, timing: Timing) -> Column:
    heading = re.sub(r"(?i)\s+value ?y$", "", column.heading)
    # PI DataLink may put a tag's name above its stamps.
    if not heading and not mentions_time(timing[0].heading):
        heading = timing[0].heading
    if heading == column.heading:
        return column
    name, unit = split_heading(heading)
    return replace(column, heading=column.heading or heading, name=name, unit=unit or column.unit)


def _wide_group(timing: Timing, columns: list[Column], options: ReadOptions, account: ReadNotes) -> ColumnGroup:
    flags = find_flags_beside(columns, options, account)
    roles = {column: role for owner_flags in flags.values() for column, role in owner_flags}
    # Rockwell's marker says where logging began and ended.
    markers = with_keys(columns, "marker") if ROCKWELL in roles.values() else []
    return ColumnGroup(timing, [column for column in columns if column not in roles and column not in markers], flags)
