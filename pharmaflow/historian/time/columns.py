"""Choosing a table's time columns."""

import re
from functools import partial

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import (
    TIME_PARTS,
    fold_name,
    is_lot_heading,
    is_other_time,
    is_time_heading,
    mentions_time,
)
from pharmaflow.historian.cells.kinds import CellKind
from pharmaflow.historian.cells.stamp_formats import find_stamp_format
from pharmaflow.historian.formats.grid import ReadNotes, list_some
from pharmaflow.historian.layout.numbers import NumberReader
from pharmaflow.historian.layout.table import Column, Table
from pharmaflow.historian.options import ReadOptions, option, seconds_in_word

Timing = tuple[Column, ...]
"""A time column, or a date with the time of day and perhaps the milliseconds."""
_COUNTER = re.compile(r"|index|idx|no|nr|n|row|id|sample|sampleno|scan|record|point|count|tablet|i|k|column1")


class TimeColumnFinder:
    """The columns of a table that might be its time."""

    def __init__(self, table: Table, numbers: NumberReader, options: ReadOptions, account: ReadNotes) -> None:
        self._table, self._numbers, self._options, self._account = table, numbers, options, account
        self._has_headings = any(column.heading for column in table.columns)
        self.stamp_columns = self._find_stamp_columns()

    def among(self, columns: list[Column]) -> "TimeColumnFinder":
        return TimeColumnFinder(Table(columns, self._table.first_row), self._numbers, self._options, self._account)

    def _is_stamps(self, column: Column) -> bool:
        """A lot's name may look like a date."""
        kept_as_text = {fold_name(column.name), fold_name(column.heading)} & set(map(fold_name, self._options.text))
        return column.kind is CellKind.STAMP and not kept_as_text and not is_lot_heading(column.name)

    def _find_stamp_columns(self) -> list[Timing]:
        columns = [column for column in self._table.columns if self._is_stamps(column) and column.key != "datevalue"]
        by_index = {column.index: column for column in self._table.columns}
        timings: list[Timing] = []
        dates = [column for column in columns if _stamp_content(column) == "date"]
        for date in sorted(dates, key=lambda column: not is_time_heading(column.title)):
            times = [column for column in columns if _stamp_content(column) == "time"]
            if time := min(times, key=partial(_distance_as_partner, date), default=None):
                columns = [column for column in columns if column not in (date, time)]
                timings.append((date, time))
        timings += [(column,) for column in columns]
        for position, timing in enumerate(timings):
            after = next((c for c in self._table.columns if c.key == "millitm"), by_index.get(timing[-1].index + 1))
            if after and after.kind is CellKind.NUMBER and re.fullmatch("millitm|ms|msec|milliseconds?", after.key):
                is_fraction = after.key == "millitm" or np.nanmax(self._numbers(after).values, initial=0) < 1000
                timings[position] += (after,) if is_fraction else ()
        return sorted(timings, key=lambda timing: timing[0].index)

    def _steps(self, column: Column) -> np.ndarray:
        values = self._numbers(column).values[:5000]
        return np.diff(values[~np.isnan(values)])

    def is_monotonic(self, column: Column) -> bool:
        """Return whether a column's numbers nearly always move one way."""
        if column.kind is not CellKind.NUMBER:
            return False
        steps = self._steps(column)
        up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        # The time of short batches starts again often.
        most_turns = (up + down) / (3 if mentions_time(column.title) and not _may_be_temperature(column) else 8)
        return bool(up + down > len(steps) / 5 and min(up, down) <= most_turns)

    def counts_rows(self, column: Column) -> bool:
        if (
            not self._has_headings
            or column.kind is not CellKind.NUMBER
            or not _COUNTER.fullmatch(column.key)
            or column.unit
        ):
            return False
        steps = self._steps(column)
        return bool(len(steps)) and bool((np.abs(steps) == 1).all())

    def is_time_or_counter(self, column: Column) -> bool:
        """Return whether a column tells the time or counts rows, and so is never a tag."""
        if self._is_stamps(column):
            return True
        if not column.heading:
            return self.counts_rows(column)
        return is_time_heading(column.title) and not _may_be_temperature(column) and self.is_monotonic(column)

    def find_paired(self) -> list[Timing]:
        """Return the time columns, if they are laid out evenly with values beside each."""
        columns, forced = self._table.columns, self._options.layout == "paired"
        timings = [
            timing
            for timing in self.stamp_columns
            if _distinct_fraction(timing) > 0.2 or mentions_time(timing[0].title)
        ]
        timings = [timing for timing in timings if not is_other_time(timing[0].title)] or timings
        if len(timings) < 2:
            timings = [(column,) for column in columns if mentions_time(column.title) and self.is_monotonic(column)]
        alternate = len(timings) >= 2 and _each_has_values_beside(timings, columns)
        if alternate and (forced or _are_paired_stamps(timings, columns) or self._are_own_clocks(timings)):
            return timings
        if forced and len(columns) % 2:
            raise InputError(
                "paired columns need a time beside each tag, but the columns are an odd number", where="layout"
            )
        return [(column,) for column in columns[::2]] if forced else []

    def _are_own_clocks(self, timings: list[Timing]) -> bool:
        """Return whether numeric columns are each tag's own time, and not one clock beside, say, a residence time."""
        clocks = [timing[0] for timing in timings]
        if len({re.sub(r"\d", "", clock.key) for clock in clocks}) == 1:
            return True
        words = {column: set(re.findall(r"[^\W_]+", column.name.casefold())) for column in self._table.columns}
        shared = set.intersection(*(words[clock] for clock in clocks))

        def names_a_neighbour(clock: Column) -> bool:
            neighbours = [column for column in words if abs(column.index - clock.index) == 1]
            return any((words[clock] - shared) & words[neighbour] for neighbour in neighbours)

        if all(map(names_a_neighbour, clocks)):
            return True
        # Only a tag's own time column goes on where the first has ended.
        return any(clock.cells.null_count < clocks[0].cells.null_count for clock in clocks)

    def find_single(self) -> Timing:
        """Return the one time column of a wide or long table."""
        if self._options.time:
            column = self._table.column(self._options.time, "time")
            return next((timing for timing in self.stamp_columns if column in timing), (column,))
        numeric = [column for column in self._table.columns if column.kind is CellKind.NUMBER]
        named = self._named_as_time(numeric)
        if self.stamp_columns:
            best, *others = sorted(self.stamp_columns, key=_rank_stamps, reverse=True)
            # Stamps to the minute, as a spreadsheet saves them, are worse than a column of seconds.
            if named and (self.is_monotonic(named[0]) or is_other_time(best[0].title)):
                is_finer = _distinct_fraction((named[0],)) > 1.5 * _distinct_fraction(best)
                if is_finer or is_other_time(best[0].title):
                    return (named[0],)
            if others and _rank_stamps(others[0])[:3] == _rank_stamps(best)[:3] and not is_time_heading(best[0].title):
                self._account.warn(
                    f"{quoted(best[0].label)} was taken as the time, and not {quoted(others[0][0].label)}; "
                    f"choose with {option('time')}."
                )
            return best
        if parts := _find_time_parts(numeric):
            return parts
        if named:
            return (named[0],)
        for column in self._table.columns:
            if column.kind is CellKind.TEXT and is_time_heading(column.title) and len(column.key) > 2:
                raise InputError(
                    f"{quoted(column.sample[0])} is not a time that can be read; write it like 2026-03-13 23:58:00",
                    where=f"column {quoted(column.label)}",
                )
        return (self._guess_time_column(numeric),)

    def _named_as_time(self, numeric: list[Column]) -> list[Column]:
        """Return the numeric columns whose heading is a word for time, the likeliest first."""
        fullest = max(len(column.sample) for column in self._table.columns)
        named = [
            column for column in numeric if is_time_heading(column.title) and len(column.sample) > min(1, fullest - 1)
        ]
        named = [column for column in named if not _may_be_temperature(column) or self.is_monotonic(column)]
        named.sort(
            key=lambda column: (
                _may_be_temperature(column),
                column.key in ("t", "ts", "duration", "date"),
                not self.is_monotonic(column),
            )
        )
        return named

    def _guess_time_column(self, numeric: list[Column]) -> Column:
        rising = (
            [column for column in numeric if self.is_monotonic(column) and not self.counts_rows(column)]
            if len(self._table.columns) > 1
            else []
        )
        likely = [column for column in rising if mentions_time(column.title) or seconds_in_word(column.unit or "")]
        for column in [] if likely else rising:
            steps = self._steps(column)
            even = np.allclose(steps, np.median(steps), rtol=0.02, atol=0)
            leads = column is next(other for other in numeric if not self.counts_rows(other))
            if not column.unit and ((leads and (even or not column.heading)) or (even and not self._has_headings)):
                likely.append(column)
        if not likely:
            labels = list_some([quoted(column.label) for column in self._table.columns], 8)
            raise InputError(
                f"no time column was found among {labels}; name it "
                f'with {option("time")}, or give the time between rows with {option("period")}, such as "4 s"'
            )
        if likely[0].heading and not mentions_time(likely[0].title):
            self._account.warn(f"{quoted(likely[0].label)} was taken as the time; name another with {option('time')}.")
        return likely[0]


def _distance_as_partner(date: Column, time: Column) -> tuple[bool, float]:
    return is_other_time(time.title) != is_other_time(date.title), abs(time.index - date.index - 0.1)


def _are_paired_stamps(timings: list[Timing], columns: list[Column]) -> bool:
    """Stamps among the values are pairs, unless they are scattered and headed like "Time" and "UTC Time"."""
    places = [columns.index(timing[0]) for timing in timings]
    is_even = len({*np.diff(places).tolist(), len(columns) - places[-1] + places[0]}) == 1
    is_one_clock = not is_even and all(is_time_heading(timing[0].title) for timing in timings)
    return timings[0][0].kind is CellKind.STAMP and not is_one_clock


def _each_has_values_beside(timings: list[Timing], columns: list[Column]) -> bool:
    """Return whether other columns follow every time column, or else precede every one."""
    places = [[columns.index(column) for column in timing] for timing in timings]
    firsts, lasts = [min(indices) for indices in places], [max(indices) for indices in places]
    after = np.array([*firsts[1:], len(columns)]) - lasts - 1
    before = np.array(firsts) - [-1, *lasts[:-1]] - 1
    return bool((after if after[-1] else before).all())


def _find_time_parts(numeric: list[Column]) -> Timing:
    """Return the numeric columns that make one time: year to second, or a spreadsheet's date and time of day."""
    parts = {part: column for column in numeric if not column.unit and (part := TIME_PARTS.get(column.key))}
    if {"hour", "minute"} <= parts.keys():
        return tuple(parts.values())
    date, time = (
        next((column for column in numeric if column.key == word and not column.unit), None)
        for word in ("date", "time")
    )
    if date and time and all(re.fullmatch(r"[3-6]\d{4}(\.0)?", cell) for cell in date.sample):
        return (date, time) if all(re.fullmatch(r"0([.,]\d+)?|.*[eE]-\d+", cell) for cell in time.sample) else ()
    return ()


def _may_be_temperature(column: Column) -> bool:
    return column.name in ("T", "Ts", "TS", "ts") and not column.unit


def _stamp_content(column: Column) -> str:
    """Return whether a column of stamps holds a "date", a "time" of day, or "both"."""
    formats = [(cell, stamp_format) for cell in column.sample if (stamp_format := find_stamp_format(cell))]
    # Spreadsheets and databases write a bare time on their day zero.
    if all(not stamp_format.date or re.search(r"1899|1900-01-01", cell[:10]) for cell, stamp_format in formats):
        return "time"
    midnight = re.compile(r"[ T](00?:00(:00)?(\.0+)?|12:00(:00)? AM)$")
    only_dates = all("hour" not in stamp_format.spans or midnight.search(cell) for cell, stamp_format in formats)
    return "date" if only_dates else "both"


def _distinct_fraction(timing: Timing) -> float:
    return max(len(set(column.sample)) / max(len(column.sample), 1) for column in timing)


def _rank_stamps(timing: Timing) -> tuple[int, bool, float, bool, bool]:
    """Prefer the samples' own time by its heading, then stamps that seldom repeat, and then those with a date."""
    first, title = timing[0], timing[0].title
    if all(len(set(column.sample)) == 1 for column in timing) or (len(timing) == 1 and _stamp_content(first) == "date"):
        standing = 2 if is_time_heading(title) and len(first.sample) < 3 else 0
    else:
        standing = 1 if is_other_time(title) else 3 if not title or mentions_time(title) else 2
    at_source = first.key.startswith(("source", "sample"))
    return (
        standing,
        at_source,
        round(_distinct_fraction(timing), 1),
        _stamp_content(first) != "time",
        is_time_heading(title),
    )
