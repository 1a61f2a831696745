"""Choosing a table's time columns."""

import re

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.export import folded
from pharmaflow.historian.formats.grid import Account, some
from pharmaflow.historian.layout.headings import PARTS, mentions_time, names_lot, names_time
from pharmaflow.historian.layout.numbers import NumberReader
from pharmaflow.historian.layout.table import Column, Kind, Table
from pharmaflow.historian.options import ReadOptions, option, seconds_in_word
from pharmaflow.historian.time.patterns import spelling_of

Timing = tuple[Column, ...]
"""A time column, or a date with the time of day and perhaps the milliseconds."""
_COUNTER = re.compile(r"|index|idx|no|nr|n|row|id|sample|sampleno|scan|record|point|count|tablet|i|k|column1")


class TimeColumns:
    """The columns of a table that might be its time."""

    def __init__(self, table: Table, numbers: NumberReader, options: ReadOptions, account: Account) -> None:
        self._table, self._numbers, self._options, self._account = table, numbers, options, account
        self._headed = any(column.heading for column in table.columns)
        self.stamped = self._stamped()

    def _is_stamps(self, column: Column) -> bool:
        """A lot's name may look like a date."""
        wanted = {folded(column.name), folded(column.heading)} & set(map(folded, self._options.text))
        return column.kind is Kind.STAMP and not wanted and not names_lot(column.name)

    def _stamped(self) -> list[Timing]:
        columns = [c for c in self._table.columns if self._is_stamps(c) and c.key != "datevalue"]
        by_place = {column.index: column for column in self._table.columns}
        found: list[Timing] = []
        for date in [column for column in columns if _holds(column) == "date"]:
            times = [column for column in columns if _holds(column) == "time"]
            if time := min(times, key=lambda column: abs(column.index - date.index - 0.1), default=None):
                columns = [column for column in columns if column not in (date, time)]
                found.append((date, time))
        found += [(column,) for column in columns]
        for at, timing in enumerate(found):
            after = by_place.get(timing[-1].index + 1)
            if after and after.kind is Kind.NUMBER and re.fullmatch("millitm|ms|msec|milliseconds?", after.key):
                found[at] += (after,) if np.nanmax(self._numbers(after).values, initial=0) < 1000 else ()
        return sorted(found, key=lambda timing: timing[0].index)

    def _steps(self, column: Column) -> np.ndarray:
        values = self._numbers(column).values[:5000]
        return np.diff(values[~np.isnan(values)])

    def advances(self, column: Column) -> bool:
        """Whether a column's numbers nearly always move one way."""
        if column.kind is not Kind.NUMBER:
            return False
        steps = self._steps(column)
        up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        return bool(up + down > len(steps) / 5 and min(up, down) <= (up + down) / 8)

    def counts_rows(self, column: Column) -> bool:
        if not self._headed or column.kind is not Kind.NUMBER or not _COUNTER.fullmatch(column.key) or column.unit:
            return False
        steps = self._steps(column)
        return bool(len(steps)) and bool((np.abs(steps) == 1).all())

    def spare(self, column: Column) -> bool:
        """Whether a column tells the time or counts rows, and so is no tag even when it is not the time column."""
        if self._is_stamps(column):
            return True
        if not column.heading:
            return self.counts_rows(column)
        return names_time(column.title) and not _may_be_temperature(column) and self.advances(column)

    def paired(self) -> list[Timing]:
        """The time columns, if they are laid out evenly with values beside each."""
        columns, forced = self._table.columns, self._options.layout == "paired"
        timings = [timing for timing in self.stamped if _variety(timing) > 0.2 or mentions_time(timing[0].title)]
        if len(timings) < 2:
            timings = [(c,) for c in columns if mentions_time(c.title) and self.advances(c)]
        if len(timings) >= 2:
            firsts, lasts = ([columns.index(pick(t, key=lambda c: c.index)) for t in timings] for pick in (min, max))
            after = np.array([*firsts[1:], len(columns)]) - lasts - 1
            before = np.array(firsts) - [-1, *lasts[:-1]] - 1
            sizes = after if after[-1] else before
            if sizes.all() and (forced or timings[0][0].kind is Kind.STAMP or self._belong_together(timings)):
                return timings
        if forced and len(columns) % 2:
            raise InputError(
                "paired columns need a time beside each tag, but the columns are an odd number", where="layout"
            )
        return [(column,) for column in columns[::2]] if forced else []

    def _belong_together(self, timings: list[Timing]) -> bool:
        """Whether numeric columns are each tag's own time, and not one clock beside, say, a residence time."""
        clocks = [timing[0] for timing in timings]
        if len({re.sub(r"\d", "", clock.key) for clock in clocks}) == 1:
            return True
        words = {c: set(re.findall(r"[^\W_]+", c.name.casefold())) for c in self._table.columns}
        shared = set.intersection(*(words[clock] for clock in clocks))
        beside = [[words[c] for c in words if abs(c.index - clock.index) == 1] for clock in clocks]
        if all(
            any((words[clock] - shared) & near for near in nears) for clock, nears in zip(clocks, beside, strict=True)
        ):
            return True
        # Only a tag's own time column goes on where the first has ended.
        return any(clock.cells.null_count < clocks[0].cells.null_count for clock in clocks)

    def single(self) -> Timing:
        """The one time column of a wide or long table."""
        if self._options.time:
            column = self._table.column(self._options.time, "time")
            return next((timing for timing in self.stamped if column in timing), (column,))
        numeric = [column for column in self._table.columns if column.kind is Kind.NUMBER]
        fullest = max(len(column.sample) for column in self._table.columns)
        named = [c for c in numeric if names_time(c.title) and len(c.sample) > min(1, fullest - 1)]
        named = [c for c in named if not _may_be_temperature(c) or self.advances(c)]
        named.sort(key=lambda column: (column.key in ("t", "ts", "duration", "date"), not self.advances(column)))
        if self.stamped:
            best = max(
                self.stamped, key=lambda t: (round(_variety(t), 1), _holds(t[0]) != "time", names_time(t[0].title))
            )
            # Stamps to the minute, as a spreadsheet saves them, are worse than a column of seconds.
            finer = named and self.advances(named[0]) and _variety((named[0],)) > 1.5 * _variety(best)
            return (named[0],) if finer else best
        if parts := _in_parts(numeric):
            return parts
        if named:
            return (named[0],)
        for column in self._table.columns:
            if column.kind is Kind.TEXT and names_time(column.title) and len(column.key) > 2:
                raise InputError(
                    f"{quoted(column.sample[0])} is not a time that can be read; write it like 2026-03-13 23:58:00",
                    where=f"column {quoted(column.label)}",
                )
        return (self._unnamed(numeric),)

    def _unnamed(self, numeric: list[Column]) -> Column:
        rising = (
            [c for c in numeric if self.advances(c) and not self.counts_rows(c)] if len(self._table.columns) > 1 else []
        )
        likely = [c for c in rising if mentions_time(c.title) or seconds_in_word(c.unit or "")]
        for column in [] if likely else rising:
            steps = self._steps(column)
            even = np.allclose(steps, np.median(steps), rtol=0.02, atol=0)
            leads = column is next(c for c in numeric if not self.counts_rows(c))
            if not column.unit and ((leads and (even or not column.heading)) or (even and not self._headed)):
                likely.append(column)
        if not likely:
            raise InputError(
                f"no time column was found among {some([quoted(c.label) for c in self._table.columns], 8)}; name it "
                f'with {option("time")}, or give the time between rows with {option("period")}, such as "4 s"'
            )
        if likely[0].heading and not mentions_time(likely[0].title):
            self._account.warn(f"{quoted(likely[0].label)} was taken as the time; name another with {option('time')}.")
        return likely[0]


def _in_parts(numeric: list[Column]) -> Timing:
    """Numeric columns that are one time together: year to second, or a spreadsheet's date and time of day."""
    parts = {part: column for column in numeric if not column.unit and (part := PARTS.get(column.key))}
    if {"hour", "minute"} <= parts.keys():
        return tuple(parts.values())
    date, time = (next((c for c in numeric if c.key == word and not c.unit), None) for word in ("date", "time"))
    if date and time and all(re.fullmatch(r"[3-6]\d{4}(\.0)?", cell) for cell in date.sample):
        return (date, time) if all(re.fullmatch(r"0([.,]\d+)?|.*[eE]-\d+", cell) for cell in time.sample) else ()
    return ()


def _may_be_temperature(column: Column) -> bool:
    return column.name in ("T", "Ts", "TS", "ts") and not column.unit


def _holds(column: Column) -> str:
    """Whether a column of stamps holds a "date", a "time" of day, or "both"."""
    spelt = [(cell, spelling) for cell in column.sample if (spelling := spelling_of(cell))]
    # Spreadsheets and databases write a bare time on their day zero.
    if all(not spelling.date or re.search(r"1899|1900-01-01", cell[:10]) for cell, spelling in spelt):
        return "time"
    midnight = re.compile(r"[ T](00?:00(:00)?(\.0+)?|12:00(:00)? AM)$")
    return "date" if all("hour" not in s.spans or midnight.search(cell) for cell, s in spelt) else "both"


def _variety(timing: Timing) -> float:
    return max(len(set(column.sample)) / max(len(column.sample), 1) for column in timing)
