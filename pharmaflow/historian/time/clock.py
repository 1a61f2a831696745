"""A time column as seconds: stamps, times of day, elapsed time, day fractions, spreadsheet serials or Unix time."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import TIME_PARTS, split_brackets, split_time_unit
from pharmaflow.historian.cells.kinds import CellKind
from pharmaflow.historian.formats.grid import ArrowColumn, ReadNotes, is_text
from pharmaflow.historian.layout.notes import TOTAL
from pharmaflow.historian.layout.numbers import NumberReader
from pharmaflow.historian.layout.table import Column, Table
from pharmaflow.historian.options import CLOCK_UNITS, ReadOptions, option, seconds_in, seconds_in_word
from pharmaflow.historian.time.stamps import DAY, Stamps, read_stamps
from pharmaflow.historian.time.zones import offset_in, zone_named_in

SERIAL_OF_1970 = 25569
# Numbers are taken for dates only from 1990 to 2100.
_UNIX, _SERIALS = (6.3e8, 4.1e9), (32874, 73051)


@dataclass(frozen=True)
class Clock:
    """Each row's time, NaN where it has none."""

    seconds: np.ndarray
    description: str
    day: int | None = None
    """For dated stamps, the day since 1970 whose midnight `seconds` count from; this keeps them precise."""
    offset: np.ndarray | None = None
    """For stamps that say so, the seconds ahead of UTC; NaN for those that do not."""
    cycle: float = 0.0
    """For times of day, the seconds after which they start again."""
    zone: str | None = None
    """The zone that the heading names, such as "Europe/Berlin"."""


@dataclass(frozen=True)
class ClockReader:
    table: Table
    numbers: NumberReader
    options: ReadOptions
    account: ReadNotes

    def __call__(self, columns: tuple[Column, ...]) -> Clock:
        """Return the time from one column, or from a date, a time of day and perhaps milliseconds side by side."""
        first, *more = columns
        compact = first.sample and all(re.fullmatch(r"(19|20)\d{12}", cell) for cell in first.sample)
        if pa.types.is_timestamp(first.cells.type) and not more:
            return _from_timestamps(first.cells)
        if first.kind is not CellKind.STAMP and more:
            return self._from_parts(columns)
        if first.kind is not CellKind.STAMP and not compact:
            return self._from_numbers(first)
        stamps = self._read_stamps(first)
        for column in more:
            if column.kind is CellKind.STAMP:
                times = self._read_stamps(column)
                # A date may be written only when it changes.
                days = np.where(np.isnan(times.seconds), np.nan, pd.Series(stamps.days).ffill())
                stamps = Stamps(days, times.seconds, times.offset, times.formats)
            else:
                seconds = stamps.seconds + np.nan_to_num(self.numbers(column).values) / 1000
                stamps = Stamps(stamps.days, seconds, stamps.offset, stamps.formats)
        # Of a date and a time of day, either heading may state the zone.
        headed = max(columns[:2], key=lambda column: len(_full_heading(column)))
        clock = (self._from_undated_stamps if np.isnan(stamps.days).all() else self._from_dated_stamps)(headed, stamps)
        return replace(clock, zone=zone_named_in(_full_heading(headed)))

    def _from_parts(self, columns: tuple[Column, ...]) -> Clock:
        parts = {TIME_PARTS.get(column.key, column.key): self.numbers(column).values for column in columns}
        if "date" in parts:
            days, seconds = parts["date"] - SERIAL_OF_1970, np.round(parts["time"] * DAY, 3)
        else:
            seconds = parts["hour"] * 3600 + parts["minute"] * 60 + parts.get("second", 0)
            if not {"year", "month", "day"} <= parts.keys():
                return Clock(seconds, "times of day", cycle=DAY)
            years = parts["year"] + 2000 * (parts["year"] < 100)
            dates = pd.to_datetime({"year": years, "month": parts["month"], "day": parts["day"]}, errors="coerce")
            days = ((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()
        if np.isnan(days).all():
            raise _no_times_error(columns[0])
        return self._from_dated_stamps(columns[0], Stamps(days, seconds, np.full(len(days), np.nan), []))

    def _read_stamps(self, column: Column) -> Stamps:
        cells = column.cells if is_text(column.cells) else column.cells.cast(pa.string())
        return read_stamps(cells, self.table.first_row, self.options.date_order, self.account, self._wincc_days)

    def _wincc_days(self) -> np.ndarray | None:
        """WinCC's `Time_ms` is the spreadsheet's day number times a million."""
        column = next((column for column in self.table.columns if column.key == "timems"), None)
        days = self.numbers(column).values / 1e6 if column else np.array([np.nan])
        return days - SERIAL_OF_1970 if ((days > _SERIALS[0]) & (days < _SERIALS[1])).any() else None

    def _from_dated_stamps(self, column: Column, stamps: Stamps) -> Clock:
        day = int(np.nanmin(stamps.days))
        # A spreadsheet leaves the time out at midnight.
        seconds = (stamps.days - day) * DAY + np.where(np.isnan(stamps.seconds), 0.0, stamps.seconds)
        offset, remark = self._utc_offsets(column, stamps)
        return Clock(seconds, f"dates and times{remark}", day, offset)

    def _from_undated_stamps(self, column: Column, stamps: Stamps) -> Clock:
        seconds, cycle = stamps.seconds, DAY
        if np.isnan(seconds).all():
            raise _no_times_error(column)
        no_am_pm = all(stamp_format.afternoon is None for stamp_format in stamps.formats)
        two_fields = no_am_pm and all("second" not in stamp_format.spans for stamp_format in stamps.formats)
        if two_fields and self._is_minutes_and_seconds(column, stamps):
            seconds, cycle = seconds / 60, 3600.0
        else:
            self._check_typed_minutes(column, seconds)
        offset, remark = self._utc_offsets(column, stamps)
        if offset is not None:
            return Clock(seconds, f"times of day{remark}", offset=offset, cycle=cycle)
        counts_days = any("days" in stamp_format.spans for stamp_format in stamps.formats)
        elapsed = re.search("elapsed|duration|rel|runtime", column.key) or counts_days
        restarts = np.abs(np.diff(seconds[~np.isnan(seconds)])).max(initial=0) > cycle / 2
        if elapsed or np.nanmax(seconds) > cycle or (cycle < DAY and not restarts):
            return Clock(seconds, "elapsed time")
        # A stopwatch starts near zero far more often than a logger starts just after midnight.
        if np.nanmin(seconds) < 600 and not restarts and no_am_pm:
            if np.nanmin(seconds) > 0:
                self.account.warn(
                    f"Times such as {quoted(column.sample[0])} were taken as elapsed time, and not as times of day."
                )
            return Clock(seconds, "elapsed time")
        return Clock(seconds, "times of day", cycle=cycle)

    def _utc_offsets(self, column: Column, stamps: Stamps) -> tuple[np.ndarray | None, str]:
        """Return the UTC offsets that the stamps or their heading give, and words for them."""
        if not np.isnan(stamps.offset).all():
            return stamps.offset, " with UTC offsets"
        offset = offset_in(_full_heading(column), stamps.days, self.options.time_zone, self.account)
        if offset is None:
            return None, ""
        return np.full(len(stamps.offset), offset), f" in UTC{offset / 3600:+g}" if offset else " in UTC"

    def _check_typed_minutes(self, column: Column, seconds: np.ndarray) -> None:
        """A spreadsheet stores a typed 1:30 as an hour and a half."""
        in_minutes = self.options.time_unit == "min" or re.match(r"(?i)m+(in)?:s", column.unit or "")
        if in_minutes and np.nanmax(seconds) >= 3600 and not np.nanmax(seconds % 60):
            self.account.warn(
                f"Times such as {quoted(column.sample[-1])} were read as hours, minutes and seconds. If they were "
                "typed into a spreadsheet as minutes and seconds, they are 60 times too long: type 1:30 as 0:01:30."
            )

    def _is_minutes_and_seconds(self, column: Column, stamps: Stamps) -> bool:
        """Return whether a time such as 12:30 is minutes and seconds."""
        unit = (self.options.time_unit or column.unit or "").lower()
        if re.match(r"h|std", unit) or re.match(r"m+:s|min", unit):
            return unit[0] == "m"
        if any("fraction" in stamp_format.spans for stamp_format in stamps.formats):
            return True
        known = stamps.seconds[~np.isnan(stamps.seconds)]
        from_zero = min(known[0], known[-1]) < 3600 and np.abs(np.diff(known)).max(initial=0) < DAY / 2
        if from_zero or known.max() > DAY:
            raise InputError(
                f"times such as {quoted(column.sample[-1])} are ambiguous: they may be hours and minutes, or minutes "
                f"and seconds; give {option('time_unit')} as h or min",
                where=f"column {quoted(column.label)}",
            )
        self.account.warn(
            f"Times such as {quoted(column.sample[0])} were read as hours and minutes; "
            f"for minutes and seconds, give {option('time_unit')} as min."
        )
        return False

    def _from_numbers(self, column: Column) -> Clock:
        numbers = self.numbers(column)
        name, bracketed = split_brackets(column.title)
        stated = split_time_unit(bracketed or "")[1] or column.unit or split_time_unit(name)[1] or bracketed
        values, unit = numbers.values, self.options.time_unit or stated
        factor = seconds_in(unit) if unit and unit not in CLOCK_UNITS else None
        if numbers.odd is not None and any(numbers.units):
            # Each cell's own unit counts, and "30 mg/L" among the times is a note.
            factors = [(seconds_in_word(word) or np.nan) if word else 0.0 for word in (*numbers.units, "")]
            cell_factors = np.array(factors)[numbers.odd]
            values = np.where(np.isnan(cell_factors), np.nan, values)
            if (cell_factors > 0).any():
                return Clock(_scale_by_cell(values, cell_factors, factor), "elapsed time")
        if np.isnan(values).all():
            raise _no_times_error(column)
        form = self.options.time_unit or self._detect_form(column, values, factor)
        if form in (*CLOCK_UNITS, "wincc"):
            return _from_clock_numbers(column, values, form)
        if factor and (heading_factor := seconds_in_word(column.unit or "")) and heading_factor != factor:
            self.account.warn(
                f"The time column {quoted(column.label)} is in {column.unit}, but was taken as {unit}, "
                f"as {option('time_unit')} says."
            )
        if factor is None:
            fault = f"has the unit {quoted(unit)}, which is not one of time" if unit else "names no unit"
            self.account.warn(
                f"The time column {quoted(column.label)} {fault}, and was taken as seconds; "
                f"give {option('time_unit')} if it is not."
            )
        return Clock(values * (factor or 1.0), f"elapsed time in {unit if factor else 's'}")

    def _detect_form(self, column: Column, values: np.ndarray, factor: float | None) -> str | None:
        """Return which kind of clock time the numbers are, if their heading or their size shows that they are one."""
        low, high = np.nanmin(values), np.nanmax(values)
        if re.search("dayfraction|fraction(ofa?|ofthe)?day", re.sub(r"\W|_", "", column.heading.lower())):
            return "day-fraction"
        ticks = _unix_ticks(values)
        if ticks and (factor is None or np.isclose(factor * ticks, 1)):
            return "unix"
        if column.key == "timems" and _SERIALS[0] < low / 1e6 <= high / 1e6 < _SERIALS[1]:
            return "wincc"
        if factor not in (None, DAY):
            return None
        steps = np.abs(np.diff(values[~np.isnan(values)][:1000]))
        step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
        # Elapsed time starts near 0, and is seldom all within one second.
        starts_late = min(values[~np.isnan(values)][0], high) > 50 * step
        dated = re.search("date|serial|excel|stamp", column.key) and step < 1
        if _SERIALS[0] < low <= high < _SERIALS[1] and (step < 0.05 or dated or factor):
            form, meaning = "spreadsheet", "a spreadsheet's day numbers"
        elif factor is None and low >= 0 and high < 1 and starts_late and step < 0.01:
            form, meaning = "day-fraction", "fractions of a day"
        else:
            return None
        self.account.warn(f"The numbers in {quoted(column.label)} were taken as {meaning}; see {option('time_unit')}.")
        return form


def _full_heading(column: Column) -> str:
    """Return the heading together with what a row of units says below it."""
    return column.heading if not column.unit or column.unit in column.heading else f"{column.heading} {column.unit}"


def _scale_by_cell(values: np.ndarray, cell_factors: np.ndarray, column_factor: float | None) -> np.ndarray:
    """Convert times to seconds by the unit typed in each cell. A cell with no unit has the factor 0."""
    has_unit = cell_factors > 0
    if column_factor or len(set(cell_factors[has_unit])) == 1 or not values[cell_factors == 0].any():
        return values * np.where(has_unit, cell_factors, column_factor or np.nanmax(cell_factors))
    return np.where(has_unit, values * cell_factors, np.where(values == 0, 0.0, np.nan))


def _from_clock_numbers(column: Column, values: np.ndarray, form: str | None) -> Clock:
    """Read numbers as fractions of a day, as a spreadsheet's or WinCC's day numbers, or as Unix time."""
    if form == "day-fraction":
        return Clock(np.round(values * DAY, 3), "fractions of a day", cycle=DAY)
    if form in ("spreadsheet", "wincc"):
        values = values / 1e6 if form == "wincc" else values
        day = _first_day(column, np.nanmin(values) - SERIAL_OF_1970, np.nanmax(values) - SERIAL_OF_1970)
        return Clock(np.round((values - SERIAL_OF_1970 - day) * DAY, 3), "spreadsheet day numbers", day)
    ticks = _unix_ticks(values) or 1.0
    day = _first_day(column, np.nanmin(values) / ticks / DAY, np.nanmax(values) / ticks / DAY)
    return Clock(np.round((values - day * DAY * ticks) / ticks, 6), "Unix time", day, np.zeros(len(values)))


def _unix_ticks(values: np.ndarray) -> float | None:
    """Return the ticks in a second that make these numbers a recent Unix time."""
    low, high = np.nanmin(values), np.nanmax(values)
    return next((ticks for ticks in (1.0, 1e3, 1e6, 1e9) if _UNIX[0] < low / ticks <= high / ticks < _UNIX[1]), None)


def _first_day(column: Column, first: float, last: float) -> int:
    if not -SERIAL_OF_1970 <= first <= last < 84000:
        cause = f"its numbers are not dates from 1900 to 2200; check {option('time_unit')}"
        raise InputError(cause, where=f"column {quoted(column.label)}")
    return int(np.floor(first))


def _no_times_error(column: Column) -> InputError:
    example = f", but text such as {quoted(column.sample[0])}" if column.sample else ""
    return InputError(
        f"holds no times{example}; choose another with {option('time')}", where=f"column {quoted(column.label)}"
    )


def _from_timestamps(cells: ArrowColumn) -> Clock:
    def microseconds(stamps: ArrowColumn) -> np.ndarray:
        whole = stamps.cast(pa.timestamp("us", stamps.type.tz), safe=False).cast(pa.int64())
        return whole.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    utc = microseconds(cells)
    local = microseconds(pc.local_timestamp(cells)) if cells.type.tz else utc
    day = int(np.nanmin(local) // (DAY * 1e6))
    return Clock(
        (local - day * DAY * 1e6) / 1e6, "dates and times", day, (local - utc) / 1e6 if cells.type.tz else None
    )


def drop_footer(table: Table, value_columns: list[Column], clock: Clock) -> Clock:
    """Return the clock without the last rows that are no samples, though they seem to have times.

    They are totals, or a row with a time out of step and no values: a dated footer, or a row cut short.
    """
    rows = np.flatnonzero(~np.isnan(clock.seconds[-1000:]))[-20:] + max(len(table) - 1000, 0)
    if len(rows) < 3:
        return clock
    labels = [str(table.columns[0].cells[row].as_py()).strip() for row in rows.tolist()]
    # In a long table, "Total" may be the name of a tag, which then has other rows too.
    is_total = [bool(TOTAL.fullmatch(label)) and labels.count(label) == 1 for label in labels]
    footer = list(rows[len(rows) - sum(takewhile(bool, reversed(is_total))) :]) if clock.day is None else []
    if not footer and not any(column.cells[int(rows[-1])].is_valid for column in value_columns):
        *steps, last = np.diff(clock.seconds[rows])
        footer = [] if min(*steps, 0) * 3 <= last <= max(*steps, 0) * 3 else [rows[-1]]
    if not footer:
        return clock
    seconds = clock.seconds.copy()
    seconds[footer] = np.nan
    return replace(clock, seconds=seconds)
