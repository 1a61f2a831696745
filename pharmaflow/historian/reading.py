"""From a file or a DataFrame to an Export."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pharmaflow.errors import InputError, blaming, quoted, suggest
from pharmaflow.historian.export import Export, folded
from pharmaflow.historian.formats.grid import Account, Grid, counted, encoded, grouped, some
from pharmaflow.historian.formats.source import file_grid, frame_grid
from pharmaflow.historian.layout.blocks import Block, find_blocks
from pharmaflow.historian.layout.headings import cleaned, split_heading
from pharmaflow.historian.layout.notes import find_notes, sample_rows, without_footer
from pharmaflow.historian.layout.numbers import NumberReader, Numbers
from pharmaflow.historian.layout.table import Column, find_table
from pharmaflow.historian.options import ReadOptions
from pharmaflow.historian.quality.codes import Flags, read_flags
from pharmaflow.historian.samples import EMPTY, Cells, Sampler
from pharmaflow.historian.series import Series
from pharmaflow.historian.time.clock import Clock, ClockReader
from pharmaflow.historian.time.columns import TimeColumns
from pharmaflow.historian.time.stamps import DAY
from pharmaflow.historian.time.timeline import Run, align

MOST_TAGS = 20_000


def read(source: str | PathLike[str] | pd.DataFrame, **options: Any) -> Export:
    """Read a plant export: delimited text, a workbook, a Parquet file or a DataFrame.

    The options are those of `pharmaflow read`. Whatever is left out, or None, is found from the file.
    """
    given = ReadOptions(**{name: value for name, value in options.items() if value is not None})
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"expected a file's path or a DataFrame, not {quoted(type(source).__name__)}")
    name = "DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name or str(source)
    account = Account()
    with blaming(name):
        if isinstance(source, pd.DataFrame):
            grid, sha256 = frame_grid(source, account)
        else:
            grid, sha256 = file_grid(Path(source), given, account)
        export = _Reading(grid, given, account).export(name, sha256)
        del grid
        # Arrow otherwise keeps the memory that the text took.
        pa.default_memory_pool().release_unused()
        return export if given.resample is None else export.resampled(given.resample, given.resample_by or "mean")


class _Reading:
    def __init__(self, grid: Grid, options: ReadOptions, account: Account) -> None:
        self.options, self.account = options, account
        self.table = find_table(grid, options, account)
        self.numbers = NumberReader(self.table.columns, options.decimal, grid.separator, account)
        self.blocks = find_blocks(self.table, TimeColumns(self.table, self.numbers, options, account), options, account)
        self.encoded = cache(lambda column: encoded(column.cells))
        keys = [column.key for column in self.table.columns]
        self.flags = cache(lambda column, role: read_flags(column, role, keys, options.good_quality, account))

    def export(self, name: str, sha256: str) -> Export:
        runs = [(block, tag, run) for block in self.blocks for tag, run in self._runs(block)]
        if not any(len(run.rows) for *_, run in runs):
            raise InputError("has no rows of data")
        line = align([run for *_, run in runs], self.options.time_zone, self.table.first_row, self.account)
        row_times = np.full(len(self.table), np.nan)
        for *_, run in reversed(runs):
            row_times[_as_slice(run.rows)] = run.seconds
        notes = find_notes(self.table, row_times, self.account)
        self._check_order([run for *_, run in runs])
        self._check_leaps([run for *_, run in runs])
        tags = self._tags([cells for block, tag, run in runs for cells in self._cells(block, tag, run)])
        spans = [(tag.time[0], tag.time[-1]) for tag in tags.values() if len(tag.time)]
        if not spans:
            raise InputError("has times but no values")
        before = pd.Series(row_times).ffill().to_numpy() if notes else row_times
        return Export(
            name,
            sha256,
            tags,
            line.origin,
            float(np.ptp(spans) if line.origin is None else np.max(spans)),
            tuple(self.account.warnings),
            line.dated,
            tuple(
                (self.table.first_row + at, None if np.isnan(before[at]) else float(before[at]), t) for at, t in notes
            ),
            self.account.understood,
            line.clock_change,
            line.zone,
        )

    def _runs(self, block: Block) -> Iterator[tuple[str, Run]]:
        """The block's rows: all together, or in a long table each tag's."""
        period = self.options.period
        if period:
            rows = sample_rows(self.table, block, self.numbers, self.account)
            clock = Clock(np.where(rows, np.cumsum(rows) - 1.0, np.nan), f"a row every {period:g} s")
            self.account.understood["Time"] = clock.description
        else:
            clock = ClockReader(self.table, self.numbers, self.options, self.account)(block.timing)
            clock = without_footer(self.table, block, clock)
            columns = some([quoted(column.label) for each in self.blocks for column in each.timing])
            self.account.understood["Time"] = f"{clock.description}, from {columns}"
            self._check_placed(block, clock)
        for tag, own in self._rows_by_tag(block.names) if block.names else [("", None)]:
            run = Run.of(clock, own)
            if period:
                run.seconds = np.arange(len(run.rows)) * float(period)
            if len(run.rows) or not block.names:
                yield tag, run

    def _rows_by_tag(self, names: Column) -> list[tuple[str, np.ndarray]]:
        codes, texts = self.encoded(names)
        if len(texts) > MOST_TAGS:
            raise InputError(f"names {len(texts):,} tags, and the limit is {MOST_TAGS:,}", where=quoted(names.label))
        tags: dict[str, int] = {}
        merged = [tags.setdefault(cleaned(text), len(tags)) for text in texts]
        spellings = Counter(map(folded, tags))
        if alike := [quoted(tag) for tag in tags if spellings[folded(tag)] > 1]:
            self.account.warn(f"{some(alike)} differ only in letter case, and were kept as separate tags.")
        listed = zip(tags, grouped(np.array(merged)[codes], len(tags)), strict=True)
        if any(tag.startswith("$RT_") for tag in tags):
            self.account.understood["Rows that are not tags"] = some([tag for tag in tags if tag.startswith("$RT_")])
        return [(tag, rows) for tag, rows in listed if tag and not tag.startswith("$RT_")]

    def _check_placed(self, block: Block, clock: Clock) -> None:
        """Among paired columns, a row may have a time for one tag and none for another."""
        if len(self.blocks) > 1:
            for column in block.values:
                if len(lost := np.flatnonzero(np.isnan(clock.seconds) & ~np.isnan(self.numbers(column).values))):
                    self.account.warn(
                        f"{quoted(column.label)} has {counted(len(lost), 'value')} with no time that can be read, "
                        f"first in row {self.table.first_row + lost[0]}; they were set aside."
                    )

    def _check_order(self, runs: list[Run]) -> None:
        back = [row for run in runs for row in run.rows[1:][run.seconds[1:] < run.seconds[:-1]].tolist()]
        if back:
            self.account.warn(
                f"Time goes back in {counted(len(back), 'place')}, first at row {self.table.first_row + min(back)}; "
                "the rows were sorted by time."
            )

    def _check_leaps(self, runs: list[Run]) -> None:
        """A clock that was not yet set, or a mistyped year, moves the origin of every other sample."""
        for run in runs:
            if len(run.rows) > 3 and (span := np.ptp(run.seconds)) > 20 * DAY:
                order = np.argsort(run.seconds, kind="stable")
                steps = np.diff(run.seconds[order])
                if steps.max() > 0.9 * span:
                    rows = self.table.first_row + run.rows[order[steps.argmax() :][:2]]
                    self.account.warn(
                        f"Time leaps by {steps.max() / DAY:,.0f} days from row {rows[0]} to row {rows[1]}; "
                        "check those stamps."
                    )
                    return

    def _cells(self, block: Block, tag: str, run: Run) -> Iterator[Cells]:
        rows = _as_slice(run.rows)
        for columns in [block.values] if block.either else [[column] for column in block.values]:
            column = columns[0]
            flags = [self.flags(*flag) for flag in block.flags.get(column, [])]
            flags = [Flags(each.codes[rows], each.reasons) for each in flags]
            if not block.names:
                heading, name, unit = column.label, column.name or column.label, column.unit
            else:
                heading = tag if block.either or len(block.values) == 1 else f"{tag}.{column.label}"
                name, unit = split_heading(heading)
                if block.units:
                    listed, differing = self._units(block.units, rows)
                    unit, flags = listed or unit, [*flags, differing]
                unit = unit or column.unit
            column, numbers = self._either(columns, rows)
            texts = partial(self._texts, column, rows)
            wide = len(self.blocks) == 1 and not block.names
            yield Cells(name, heading, unit, run.seconds, numbers, texts, flags, wide, column.key == "stringvalue")

    def _either(self, columns: list[Column], rows: np.ndarray | slice) -> tuple[Column, Numbers]:
        """Of the value columns for each type, the one that a tag uses. Whole numbers may be in a second."""
        read = {column: self.numbers(column).at(rows) for column in columns}
        if len(read) == 1:
            return columns[0], read[columns[0]]

        def merit(column: Column) -> tuple[int, int]:
            numbers = read[column]
            nulls = [code for code, word in enumerate(numbers.words) if word.lower().strip("()\\") in ("null", "n")]
            null = np.isin(numbers.odd, nulls) if numbers.odd is not None else np.False_
            return int(np.sum(~np.isnan(numbers.values))), int(np.sum(numbers.filled & ~null))

        best = max(columns, key=merit)
        numbers = read[best]
        for other in read.values():
            if (only := np.isnan(numbers.values) & ~np.isnan(other.values)).any():
                numbers = replace(
                    numbers, values=np.where(only, other.values, numbers.values), filled=numbers.filled | only
                )
        return best, numbers

    def _texts(self, column: Column, rows: np.ndarray | slice) -> np.ndarray:
        codes, texts = self.encoded(column)
        return np.array([t[2:-1] if t.startswith('="') and t.endswith('"') else t for t in texts], dtype=object)[
            codes[rows]
        ]

    def _units(self, column: Column, rows: np.ndarray | slice) -> tuple[str, Flags]:
        """A tag's usual unit, and flags for its rows in any other."""
        codes, texts = self.encoded(column)
        stated = np.array([text.lower() not in ("", "(null)", "null", "none") for text in texts])
        counts = np.bincount(codes[rows], minlength=len(texts)) * stated
        usual = texts[counts.argmax()] if counts.any() else ""
        reasons = [
            f"in {t}" if said and folded(t) != folded(usual) else "" for t, said in zip(texts, stated, strict=True)
        ]
        return usual, Flags(codes[rows], reasons)

    def _tags(self, found: list[Cells]) -> dict[str, Series]:
        names = Counter(cells.name for cells in found)
        wanted = {folded(name): name for name in self.options.text}
        for name in wanted.keys() - {folded(text) for cells in found for text in (cells.name, cells.heading)}:
            raise InputError(f"no tag {quoted(wanted[name])}{suggest(name, names)}", where="text")
        sampler, tags = Sampler(self.options, self.account), dict[str, Series]()
        for cells in found:
            name = plain = cells.name if names[cells.name] == 1 else cells.heading
            copy = 1
            while name in tags:
                name = f"{plain} #{(copy := copy + 1)}"
            if copy > 1:
                self.account.warn(f"{quoted(plain)} heads more than one column; the later is called {quoted(name)}.")
            as_text = cells.typed_text or folded(cells.name) in wanted or folded(cells.heading) in wanted
            tags[name] = sampler.series(replace(cells, name=name) if copy > 1 else cells, as_text=as_text)
        sampler.finish()
        if dead := [quoted(name) for name, tag in tags.items() if not tag.good.any()]:
            self.account.warn(f"There is no good sample of {some(dead)}.")
        if flawed := [_faults(name, tag) for name, tag in tags.items() if tag.faults and tag.good.any()]:
            self.account.warn(f"Bad samples are left out of every figure: {some(flawed)}.")
        return tags


def _faults(name: str, tag: Series) -> str:
    reasons = [reason if reason == EMPTY else quoted(reason) for reason in tag.faults]
    return f"{sum(tag.faults.values()):,} of {quoted(name)} ({some(reasons, 3)})"


def _as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Consecutive rows as a slice, which NumPy takes without copying."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows
