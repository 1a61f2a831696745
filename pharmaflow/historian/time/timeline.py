"""One timeline for all of a file's tags, across midnight, UTC offsets and daylight saving."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pharmaflow.errors import InputError
from pharmaflow.historian.formats.grid import ReadNotes
from pharmaflow.historian.options import option
from pharmaflow.historian.time.clock import Clock
from pharmaflow.historian.time.stamps import DAY

HOUR = 3600.0
_ZONE_HINT = f'{option("time_zone")}, such as "Europe/Berlin"'


@dataclass
class RowSequence:
    """The rows of a time column that were logged one after another: the whole column, or one tag's share of it."""

    clock: Clock
    rows: np.ndarray
    """Oldest first."""
    seconds: np.ndarray

    @classmethod
    def of(cls, clock: Clock, rows: np.ndarray | None = None) -> "RowSequence":
        timed = ~np.isnan(clock.seconds)
        rows = np.flatnonzero(timed) if rows is None else rows[timed[rows]]
        seconds = clock.seconds.copy() if len(rows) == len(timed) else clock.seconds[rows]
        back = np.count_nonzero(seconds[1:] < seconds[:-1])
        if back and back >= np.count_nonzero(seconds[1:] > seconds[:-1]) + bool(clock.cycle):
            return cls(clock, rows[::-1], seconds[::-1])
        return cls(clock, rows, seconds)

    def times_in_utc(self) -> np.ndarray:
        """Return the seconds without the offsets that the stamps state. It is for use before `align`."""
        offset = self.clock.offset
        return self.seconds if offset is None else self.seconds - np.nan_to_num(offset[self.rows])


@dataclass(frozen=True)
class Timeline:
    origin: pd.Timestamp | None
    dated: bool = True
    clock_change: bool = False
    zone: tzinfo | None = None


def align(sequences: Sequence[RowSequence], zone: str | None, first_row: int, account: ReadNotes) -> Timeline:
    """Set the seconds of each run to count from the earliest stamp of all. Elapsed time stays as it is."""
    sequences = [sequence for sequence in sequences if len(sequence.rows)]
    zone = zone or next((sequence.clock.zone for sequence in sequences if sequence.clock.zone), None)
    kinds = {
        (sequence.clock.day is None, bool(sequence.clock.cycle)): sequence.clock.description for sequence in sequences
    }
    if len(kinds) > 1:
        raise InputError(f"its time columns hold {' and '.join(kinds.values())}; choose one with {option('time')}")
    if any(sequence.rows[0] > sequence.rows[-1] for sequence in sequences):
        account.understood["Order"] = "newest first"
    days = [sequence.clock.day for sequence in sequences if sequence.clock.day is not None]
    if not days and not sequences[0].clock.cycle:
        return Timeline(None)
    day, display_zone, clock_change, own_zone = min(days, default=0), None, False, None
    if days:
        for sequence in sequences:
            sequence.seconds += ((sequence.clock.day or 0) - day) * DAY
        display_zone = _to_utc(sequences, day, zone, first_row)
        clock_change = display_zone is None and _repair_clock_change(sequences, day, first_row, account)
    else:
        own_zone = _to_first_offset(sequences, first_row) or (ZoneInfo(zone) if zone else None)
        _unwrap_midnight(sequences, first_row, account)
    start = min(sequence.seconds.min() for sequence in sequences)
    for sequence in sequences:
        sequence.seconds = np.round(sequence.seconds - start, 6)
    origin = _to_timestamp(day, start)
    origin = origin.tz_localize("UTC").tz_convert(display_zone) if display_zone else origin
    return Timeline(origin, bool(days), clock_change, own_zone)


def _to_timestamp(day: int, seconds: float) -> pd.Timestamp:
    return pd.Timestamp(day * 86_400_000_000 + round(seconds * 1e6), unit="us")


def _to_first_offset(sequences: Sequence[RowSequence], first_row: int) -> tzinfo | None:
    """Put times of day that have UTC offsets on the clock of the first one, and return its zone."""
    if all(sequence.clock.offset is None for sequence in sequences):
        return None
    first = None
    for sequence in sequences:
        offset = (
            np.full(len(sequence.rows), np.nan)
            if sequence.clock.offset is None
            else sequence.clock.offset[sequence.rows]
        )
        if (unusable := ~(np.abs(offset) < DAY)).any():
            where = f"row {first_row + sequence.rows[unusable.argmax()]}"
            raise InputError("the time has no valid UTC offset, though others do", where=where)
        first = offset[0] if first is None else first
        sequence.seconds += first - offset
    return timezone(timedelta(seconds=first or 0))


def _unwrap_midnight(sequences: Sequence[RowSequence], first_row: int, account: ReadNotes) -> None:
    for sequence in sequences:
        cycle = sequence.clock.cycle
        passes = np.diff(sequence.seconds) < -cycle / 2
        sequence.seconds[1:] += cycle * np.cumsum(passes)
        if passes.any():
            account.understood["Midnight"] = "the clock starts again, and time was counted on"
        if (back := np.diff(sequence.seconds) < -cycle / 48).any():
            raise InputError(
                "the time of day goes back, and with no dates it is not known whether a day has passed; "
                "add the dates, or put the rows in order",
                where=f"row {first_row + sequence.rows[back.argmax() + 1]}",
            )
        apart = (sequences[0].seconds[0] + sequences[0].seconds[-1] - sequence.seconds[0] - sequence.seconds[-1]) / 2
        sequence.seconds += cycle * round(apart / cycle)


def _to_utc(sequences: Sequence[RowSequence], day: int, zone: str | None, first_row: int) -> tzinfo | None:
    """Take the offsets out, where they are known, and return the zone in which to show the origin."""
    if not zone and all(sequence.clock.offset is None for sequence in sequences):
        return None
    earliest = []
    for sequence in sequences:
        offset = (
            np.full(len(sequence.rows), np.nan)
            if sequence.clock.offset is None
            else sequence.clock.offset[sequence.rows]
        )
        if (missing := np.isnan(offset)).any():
            rows = first_row + sequence.rows[missing]
            if not zone:
                raise InputError(
                    f"the stamp has no UTC offset, though others do; give {_ZONE_HINT}", where=f"row {rows[0]}"
                )
            offset[missing] = _offsets_in(zone, day, sequence.seconds[missing], rows)
        sequence.seconds -= offset
        earliest.append((sequence.seconds.min(), offset[sequence.seconds.argmin()]))
    if abs(ahead := min(earliest)[1]) >= DAY:
        raise InputError("a stamp's UTC offset is a day or more")
    return ZoneInfo(zone) if zone else timezone(timedelta(seconds=ahead))


def _offsets_in(zone: str, day: int, seconds: np.ndarray, rows: np.ndarray) -> np.ndarray:
    local = pd.DatetimeIndex((day * 86_400_000_000 + np.round(seconds * 1e6).astype(np.int64)).astype("M8[us]"))

    def offsets(*, summer: bool) -> np.ndarray:
        placed = local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        return np.array((local - placed.tz_convert(None)).total_seconds())

    both = offsets(summer=True), offsets(summer=False)
    first, second = np.maximum(*both), np.minimum(*both)
    if (skipped := np.isnan(first)).any():
        cause = f"{local[skipped.argmax()]} was skipped by the clocks in {zone}; check {option('time_zone')}"
        raise InputError(cause, where=f"row {rows[skipped.argmax()]}")
    repeated = np.flatnonzero(first != second)
    for night in (
        np.split(repeated, np.flatnonzero(np.abs(np.diff(seconds[repeated])) > DAY) + 1) if len(repeated) else []
    ):
        later = _second_pass(seconds[night])
        # A record that ends inside the hour is on its first pass, and one that starts there is on its second.
        if later is None and night[0] == 0 and night[-1] < len(seconds) - 1:
            later = night >= 0
        elif later is None and not (night[0] > 0 and night[-1] == len(seconds) - 1):
            raise InputError(
                f"{local[night[0]]} came twice in {zone}, where the clocks went back, and the order of the rows does "
                "not show which is meant; export the stamps in UTC or with their offsets",
                where=f"row {rows[night[0]]}",
            )
        if later is not None:
            first[night[later]] = second[night[later]]
    return first


def _second_pass(seconds: np.ndarray) -> np.ndarray | None:
    """Return which of the stamps in a repeated hour came after the clocks went back, if their order shows it."""
    steps = np.diff(seconds)
    back = np.flatnonzero(steps < 0) if len(seconds) > 2 else np.flatnonzero(steps <= 0)
    return np.arange(len(seconds)) > back[steps[back].argmin()] if len(back) else None


def _is_changeover(stamp: pd.Timestamp) -> bool:
    """Clocks change early on a Sunday in spring or autumn."""
    return stamp.day_of_week == 6 and stamp.month in (3, 4, 9, 10, 11) and 1 <= stamp.hour <= 3


def is_repeated_hour(clock: Clock, before: float, after: float) -> bool:
    """Return whether a step back from one time to another may be the end of daylight saving."""
    is_local = clock.day is not None and clock.offset is None
    return is_local and before - after <= HOUR and _is_changeover(_to_timestamp(clock.day or 0, after))


def _repair_clock_change(sequences: Sequence[RowSequence], day: int, first_row: int, account: ReadNotes) -> bool:
    """With no zone given, undo a repeated hour, which is unmistakable, and warn of a missing one, which is not."""
    repeated: dict[float, int] = {}
    for sequence in sequences:
        repeated |= _find_repeated_hours(sequence, day, first_row)
        _warn_of_missing_hours(sequence, day, account)
    for hour in sorted(repeated, reverse=True):
        for sequence in sequences:
            inside = np.flatnonzero((sequence.seconds >= hour) & (sequence.seconds < hour + HOUR))
            later = _second_pass(sequence.seconds[inside])
            sequence.seconds[sequence.seconds >= hour + HOUR] += HOUR
            if later is not None:
                sequence.seconds[inside[later]] += HOUR
        account.warn(
            f"The hour from {_to_timestamp(day, hour):%Y-%m-%d %H:%M} comes again at row {repeated[hour]}. "
            f"That was taken as the end of daylight saving, and time was counted on; to confirm it, give {_ZONE_HINT}."
        )
    return bool(repeated)


def _find_repeated_hours(sequence: RowSequence, day: int, first_row: int) -> dict[float, int]:
    """Return the start of each hour that the clocks repeated, with the row at which it comes again."""
    repeated = {}
    steps = np.diff(sequence.seconds)
    back = np.flatnonzero(steps < 0)
    for index in back if len(back) <= 10 else []:
        hour = sequence.seconds[index + 1] // HOUR * HOUR
        nearby = np.abs(steps[max(index - 3, 0) : index + 4])
        resumes = steps[index] + HOUR <= 2 * np.median(nearby[nearby > 0]) + 1
        if sequence.seconds[index] < hour + HOUR and resumes and _is_changeover(_to_timestamp(day, hour)):
            repeated[hour] = first_row + sequence.rows[index + 1]
    return repeated


def _warn_of_missing_hours(sequence: RowSequence, day: int, account: ReadNotes) -> None:
    steps = np.diff(sequence.seconds)
    for index in np.flatnonzero((steps > HOUR) & (steps < 1.5 * HOUR))[:1000]:
        missing = _to_timestamp(day, (sequence.seconds[index] // HOUR + 1) * HOUR)
        if _is_changeover(missing) and np.median(steps[max(index - 5, 0) : index + 6]) <= HOUR / 2:
            account.warn(
                f"The hour from {missing:%Y-%m-%d %H:%M} is missing, and was kept as a gap. If the clocks went "
                f"forward for daylight saving, later times are an hour too late: give {_ZONE_HINT}."
            )
