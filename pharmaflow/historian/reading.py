"""From a file or a DataFrame to an Export."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pharmaflow.errors import InputError, errors_in_source, quoted, suggest
from pharmaflow.historian.cells.headings import clean_name, fold_name, split_heading
from pharmaflow.historian.export import Export
from pharmaflow.historian.formats.grid import Grid, ReadNotes, factorise, group_rows, list_some, pluralise
from pharmaflow.historian.formats.source import file_grid, frame_grid
from pharmaflow.historian.journal.records import is_database
from pharmaflow.historian.journal.replay import read_journal
from pharmaflow.historian.layout.notes import find_notes, sample_rows
from pharmaflow.historian.layout.numbers import NumberReader, Numbers
from pharmaflow.historian.layout.table import Column, find_table
from pharmaflow.historian.options import ReadOptions
from pharmaflow.historian.quality.flags import FlagReader, Flags
from pharmaflow.historian.series import Series
from pharmaflow.historian.tags.batches import UNNAMED, Batches, batches_in, describe_batches, find_batches
from pharmaflow.historian.tags.column_groups import ColumnGroup, find_column_groups
from pharmaflow.historian.tags.samples import EMPTY, SeriesBuilder, TagCells
from pharmaflow.historian.time.clock import Clock, ClockReader, drop_footer
from pharmaflow.historian.time.columns import TimeColumnFinder
from pharmaflow.historian.time.stamps import DAY
from pharmaflow.historian.time.timeline import RowSequence, align

MOST_TAGS = 20_000


def read(source: str | PathLike[str] | pd.DataFrame, **options: Any) -> Export:
    """Read a plant export: delimited text, a workbook, a Parquet file or a DataFrame.

    The options are those of `pharmaflow read`. Whatever is left out, or None, is found from the file.
    """
    given = ReadOptions(**{name: value for name, value in options.items() if value is not None})
    export = read_all_batches(source, given)
    if export.batches:
        raise InputError(describe_batches(export.batch_column, export.batches), source=export.name)
    return export if given.resample is None else export.resampled(given.resample, given.resample_by or "mean")


def read_all_batches(source: str | PathLike[str] | pd.DataFrame, options: ReadOptions) -> Export:
    """Read an export as it was logged. Where batches are stacked, each has its own tags, such as "Batch=K02: Flow"."""
    if isinstance(source, str | PathLike) and is_database(path := Path(source)):
        with errors_in_source(path.name):
            return read_journal(path)
    with _open_table(source, options) as reader:
        export = reader.export()
    del reader
    # Arrow otherwise keeps the memory that the text took.
    pa.default_memory_pool().release_unused()
    return export


def batch_names(source: str | PathLike[str] | pd.DataFrame, options: ReadOptions, column: str) -> tuple[str, ...]:
    """Return the values of a column that `select` can choose among, in the order of the file."""
    with _open_table(source, options) as reader:
        sources = reader.select(reader.list_sources())
        rows = np.concatenate([source.sequence.rows for source in sources])
        return tuple(reader.batches_by(column, sources).among(rows))


@contextmanager
def _open_table(source: str | PathLike[str] | pd.DataFrame, options: ReadOptions) -> Iterator["_TableReader"]:
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"expected a file's path or a DataFrame, not {quoted(type(source).__name__)}")
    name = "DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name or str(source)
    account = ReadNotes()
    with errors_in_source(name):
        if isinstance(source, pd.DataFrame):
            grid, sha256 = frame_grid(source, account)
        else:
            grid, sha256 = file_grid(Path(source), options, account)
        yield _TableReader(name, sha256, grid, options, account)


class _Source(NamedTuple):
    """The rows that make one tag of a long table, or all the tags of a group of columns."""

    group: ColumnGroup
    tag: str
    sequence: RowSequence
    batch: str = ""
    """As `select` would give it, where several batches are kept apart."""

    def at(self, rows: np.ndarray, batch: str = "") -> "_Source":
        return _Source(self.group, self.tag, RowSequence.of(self.sequence.clock, np.sort(rows)), batch)


class _TableReader:
    def __init__(self, name: str, sha256: str, grid: Grid, options: ReadOptions, account: ReadNotes) -> None:
        self.name, self.sha256, self.options, self.account = name, sha256, options, account
        self.table = find_table(grid, options, account)
        self.numbers = NumberReader(self.table.columns, options.decimal or grid.decimal, grid.separator, account)
        self.clock = cache(ClockReader(self.table, self.numbers, options, account).__call__)
        times = TimeColumnFinder(self.table, self.numbers, options, account)
        self.groups = find_column_groups(self.table, times, self.clock, options, account)
        self.factorise = cache(lambda column: factorise(column.cells))
        flags = [flag for group in self.groups for column_flags in group.flags.values() for flag in column_flags]
        self.flags = FlagReader(flags, [column.key for column in self.table.columns], options, account)

    def list_sources(self) -> list[_Source]:
        sources = [_Source(group, *tag_rows) for group in self.groups for tag_rows in self._row_sequences(group)]
        if not any(len(source.sequence.rows) for source in sources):
            raise InputError("has no rows of data")
        return sources

    def export(self) -> Export:
        sources = self.list_sources()
        in_file = [source.sequence for source in sources]
        sources = self.select(sources)
        names: dict[str, None] = {}
        if batches := self._find_batches(sources):
            parts = [(source, *part) for source in sources for part in batches.among(source.sequence.rows).items()]
            sources = [source.at(rows, f"{batches.column}={batch}") for source, batch, rows in parts]
            names = dict.fromkeys(batch for _, batch, _ in parts)
            self.account.warn(f"The file {describe_batches(batches.column, list(names))}.")
        sequences = [source.sequence for source in sources]
        for sequence in sequences if self.options.period else []:
            sequence.seconds = np.arange(len(sequence.rows)) * float(self.options.period or 0)
        timeline = align(sequences, self.options.time_zone, self.table.first_row, self.account)
        notes = self._find_notes(in_file, sequences, has_batches=bool(batches or self.options.select))
        self._check_order(sequences)
        self._check_leaps(sequences)
        tags = self._build_tags([cells for source in sources for cells in self._tag_cells(*source)])
        spans = [(tag.time[0], tag.time[-1]) for tag in tags.values() if len(tag.time)]
        if not spans:
            raise InputError("has times but no values")
        return Export(
            self.name,
            self.sha256,
            tags,
            origin=timeline.origin,
            duration=float(np.ptp(spans) if timeline.origin is None else np.max(spans)),
            warnings=tuple(self.account.warnings),
            dated=timeline.dated,
            notes=notes,
            understood=self.account.understood,
            clock_change=timeline.clock_change,
            zone=timeline.zone,
            batch_column=batches.column if batches else "",
            batches=tuple(names),
        )

    def select(self, sources: list[_Source]) -> list[_Source]:
        """Keep the rows that `select` asks for."""
        for name, value in self.options.conditions():
            wanted = self.batches_by(name, sources).rows_of(value)
            sources = [source.at(source.sequence.rows[wanted[source.sequence.rows]]) for source in sources]
            sources = [source for source in sources if len(source.sequence.rows)]
            if not sources:
                raise InputError(f"no sample has {' and '.join(map(quoted, self.options.select))}", where="select")
            self.account.understood["Selected"] = ", ".join(self.options.select)
        return sources

    def batches_by(self, column: str, sources: list[_Source]) -> Batches:
        is_counted = fold_name(column) == UNNAMED and all(other.key != UNNAMED for other in self.table.columns)
        return (is_counted and self._find_batches(sources)) or batches_in(self.table.column(column, "select"))

    def _find_batches(self, sources: list[_Source]) -> Batches | None:
        taken = {column.index for group in self.groups for column in group.columns() if column not in group.values}
        return find_batches(
            self.table,
            [source.sequence for source in sources],
            [column for column in self.table.columns if column.index not in taken],
            lambda: [self.numbers(column).values for group in self.groups for column in group.values],
        )

    def _find_notes(
        self, in_file: list[RowSequence], selected: list[RowSequence], *, has_batches: bool
    ) -> tuple[tuple[int, float | None, str], ...]:
        """Return each note's row in the file, the time of the sample before it, and its words."""
        row_times = np.full(len(self.table), np.nan)
        for sequence in reversed(in_file):
            row_times[_as_slice(sequence.rows)] = sequence.seconds
        notes = find_notes(self.table, row_times, self.account, has_batches=has_batches)
        if not notes:
            return ()
        row_times[~np.isnan(row_times)] = np.inf
        for sequence in reversed(selected):
            row_times[_as_slice(sequence.rows)] = sequence.seconds
        last_time = pd.Series(row_times).ffill().to_numpy()
        return tuple(
            (self.table.first_row + row, None if np.isnan(last_time[row]) else float(last_time[row]), words)
            for row, words in notes
            if not np.isinf(last_time[row])
        )

    def _row_sequences(self, group: ColumnGroup) -> Iterator[tuple[str, RowSequence]]:
        """Yield the group's rows as one sequence or, in a long table, as one for each tag."""
        period = self.options.period
        if period:
            rows = sample_rows(self.table, group.values, self.numbers, self.account)
            clock = Clock(np.where(rows, np.cumsum(rows) - 1.0, np.nan), f"a row every {period:g} s")
            self.account.understood["Time"] = clock.description
        else:
            clock = drop_footer(self.table, group.values, self.clock(group.timing))
            columns = list_some([quoted(column.label) for other in self.groups for column in other.timing])
            self.account.understood["Time"] = f"{clock.description}, from {columns}"
            self._check_values_have_times(group, clock)
        for tag, tag_rows in self._rows_by_tag(group.names) if group.names else [("", None)]:
            sequence = RowSequence.of(clock, tag_rows)
            if len(sequence.rows) or not group.names:
                yield tag, sequence

    def _rows_by_tag(self, names: Column) -> list[tuple[str, np.ndarray]]:
        codes, texts = self.factorise(names)
        if len(texts) > MOST_TAGS:
            raise InputError(f"names {len(texts):,} tags, and the limit is {MOST_TAGS:,}", where=quoted(names.label))
        tags: dict[str, int] = {}
        tag_codes = [tags.setdefault(clean_name(text), len(tags)) for text in texts]
        spellings = Counter(map(fold_name, tags))
        if alike := [quoted(tag) for tag in tags if spellings[fold_name(tag)] > 1]:
            self.account.warn(f"{list_some(alike)} differ only in letter case, and were kept as separate tags.")
        rows_by_tag = zip(tags, group_rows(np.array(tag_codes)[codes], len(tags)), strict=True)
        if any(tag.startswith("$RT_") for tag in tags):
            self.account.understood["Rows that are not tags"] = list_some(
                [tag for tag in tags if tag.startswith("$RT_")]
            )
        return [(tag, rows) for tag, rows in rows_by_tag if tag and not tag.startswith("$RT_")]

    def _check_values_have_times(self, group: ColumnGroup, clock: Clock) -> None:
        """Among paired columns, a row may have a time for one tag and none for another."""
        if len(self.groups) > 1:
            for column in group.values:
                if len(lost := np.flatnonzero(np.isnan(clock.seconds) & ~np.isnan(self.numbers(column).values))):
                    self.account.warn(
                        f"{quoted(column.label)} has {pluralise(len(lost), 'value')} with no time that can be read, "
                        f"first in row {self.table.first_row + lost[0]}; they were set aside."
                    )

    def _check_order(self, sequences: list[RowSequence]) -> None:
        backward_rows = []
        for sequence in sequences:
            goes_back = sequence.seconds[1:] < sequence.seconds[:-1]
            backward_rows += sequence.rows[1:][goes_back].tolist()
        if backward_rows:
            first = self.table.first_row + min(backward_rows)
            self.account.warn(
                f"Time goes back in {pluralise(len(backward_rows), 'place')}, first at row {first}; "
                "the rows were sorted by time."
            )

    def _check_leaps(self, sequences: list[RowSequence]) -> None:
        """A clock that was not yet set, or a mistyped year, moves the origin of every other sample."""
        for sequence in sequences:
            if len(sequence.rows) > 3 and (span := np.ptp(sequence.seconds)) > 20 * DAY:
                order = np.argsort(sequence.seconds, kind="stable")
                steps = np.diff(sequence.seconds[order])
                if steps.max() > 0.9 * span:
                    rows = self.table.first_row + sequence.rows[order[steps.argmax() :][:2]]
                    self.account.warn(
                        f"Time leaps by {steps.max() / DAY:,.0f} days from row {rows[0]} to row {rows[1]}; "
                        "check those stamps."
                    )
                    return

    def _tag_cells(self, group: ColumnGroup, tag: str, sequence: RowSequence, batch: str) -> Iterator[TagCells]:
        rows = _as_slice(sequence.rows)
        for columns in [group.values] if group.one_column_per_type else [[column] for column in group.values]:
            column = columns[0]
            flags = self.flags.read(tuple(group.flags.get(column, [])))
            flags = [Flags(column_flags.codes[rows], column_flags.reasons) for column_flags in flags]
            if not group.names:
                heading, name, unit = column.label, column.name or column.label, column.unit
            else:
                heading = tag if group.one_column_per_type or len(group.values) == 1 else f"{tag}.{column.label}"
                name, unit = split_heading(heading)
                if group.units:
                    stated_unit, unit_flags = self._read_units(group.units, rows)
                    unit, flags = stated_unit or unit, [*flags, unit_flags]
                unit = unit or column.unit
            if batch and batch.startswith(f"{name}="):
                continue
            column, numbers = self._choose_value_column(columns, rows)
            texts = partial(self._read_texts, column, rows)
            wide = len(self.groups) == 1 and not group.names
            is_text = column.key == "stringvalue"
            yield TagCells(name, heading, unit, sequence.seconds, numbers, texts, flags, wide, is_text, batch)

    def _choose_value_column(self, columns: list[Column], rows: np.ndarray | slice) -> tuple[Column, Numbers]:
        """Choose, of the value columns for each type, the one that a tag uses. Another may hold its whole numbers."""
        by_column = {column: self.numbers(column).at(rows) for column in columns}
        if len(by_column) == 1:
            return columns[0], by_column[columns[0]]

        def count_values(column: Column) -> tuple[int, int]:
            numbers = by_column[column]
            nulls = [code for code, word in enumerate(numbers.words) if word.lower().strip("()\\") in ("null", "n")]
            null = np.isin(numbers.odd, nulls) if numbers.odd is not None else np.False_
            return int(np.sum(~np.isnan(numbers.values))), int(np.sum(numbers.filled & ~null))

        best = max(columns, key=count_values)
        numbers = by_column[best]
        for other in by_column.values():
            if (missing := np.isnan(numbers.values) & ~np.isnan(other.values)).any():
                numbers = replace(
                    numbers, values=np.where(missing, other.values, numbers.values), filled=numbers.filled | missing
                )
        return best, numbers

    def _read_texts(self, column: Column, rows: np.ndarray | slice) -> np.ndarray:
        codes, texts = self.factorise(column)
        # A spreadsheet keeps leading zeros by writing ="00123".
        unwrapped = [text[2:-1] if text.startswith('="') and text.endswith('"') else text for text in texts]
        return np.array(unwrapped, dtype=object)[codes[rows]]

    def _read_units(self, column: Column, rows: np.ndarray | slice) -> tuple[str, Flags]:
        """Return a tag's usual unit, and flags for its rows in any other."""
        codes, texts = self.factorise(column)
        stated = np.array([text.lower() not in ("", "(null)", "null", "none") for text in texts])
        counts = np.bincount(codes[rows], minlength=len(texts)) * stated
        usual = texts[counts.argmax()] if counts.any() else ""
        reasons = [
            f"in {text}" if is_stated and fold_name(text) != fold_name(usual) else ""
            for text, is_stated in zip(texts, stated, strict=True)
        ]
        return usual, Flags(codes[rows], reasons)

    def _build_tags(self, all_cells: list[TagCells]) -> dict[str, Series]:
        names = Counter((cells.batch, cells.name) for cells in all_cells)
        text_tags = {fold_name(name): name for name in self.options.text}
        for name in text_tags.keys() - {fold_name(text) for cells in all_cells for text in (cells.name, cells.heading)}:
            raise InputError(
                f"no tag {quoted(text_tags[name])}{suggest(name, (tag for _, tag in names))}", where="text"
            )
        builder, tags = SeriesBuilder(self.options, self.account), dict[str, Series]()
        for cells in all_cells:
            name = cells.name if names[cells.batch, cells.name] == 1 else cells.heading
            name = base_name = f"{cells.batch}: {name}" if cells.batch else name
            copy = 1
            while name in tags:
                name = f"{base_name} #{(copy := copy + 1)}"
            if copy > 1:
                self.account.warn(
                    f"{quoted(base_name)} heads more than one column; the later is called {quoted(name)}."
                )
            as_text = cells.typed_text or fold_name(cells.name) in text_tags or fold_name(cells.heading) in text_tags
            tags[name] = builder.series(replace(cells, name=name) if copy > 1 else cells, as_text=as_text)
        builder.finish()
        if all_bad := [quoted(name) for name, tag in tags.items() if not tag.good.any()]:
            self.account.warn(f"There is no good sample of {list_some(all_bad)}.")
        if partly_bad := [_describe_faults(name, tag) for name, tag in tags.items() if tag.faults and tag.good.any()]:
            self.account.warn(f"Bad samples are left out of every figure: {list_some(partly_bad)}.")
        return tags


def _describe_faults(name: str, tag: Series) -> str:
    reasons = [reason if reason == EMPTY else quoted(reason) for reason in tag.faults]
    return f"{sum(tag.faults.values()):,} of {quoted(name)} ({list_some(reasons, 3)})"


def _as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Return consecutive rows as a slice, which NumPy takes without copying."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows
