"""Times of a run as the plant's clock shows them, where its logs have clock stamps."""

import re
from dataclasses import dataclass
from datetime import datetime

import pandas as pd

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, quoted
from pharmaflow.quantities import LONG_RUN, quantity, show, show_hours_and_minutes

_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
DAY = 86400.0


@dataclass(frozen=True)
class Clock:
    """Converts between seconds into a run and clock times.

    `origin` is the clock time at 0 s, if the logs have one, and `dated` says whether they give dates too.
    """

    duration: float
    origin: pd.Timestamp | None = None
    dated: bool = True
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, case: ValidatedCase) -> "Clock":
        stamped = [export for export in case.records.exports if export.origin is not None]
        stamped.sort(key=lambda export: not export.dated)
        warnings = [
            f"The clocks change during {export.name}, so clock times after that are an hour off; give its timezone."
            for export in stamped
            if export.clock_change
        ]
        if not stamped:
            return cls(case.scenario.duration)
        return cls(case.scenario.duration, stamped[0].origin, stamped[0].dated, tuple(warnings))

    def stamp(self, t: float | None) -> str | None:
        """Return the clock time to the second in ISO form, or None where there is no clock."""
        if self.origin is None or t is None:
            return None
        rounded = round(t + self.origin.microsecond / 1e6) - self.origin.microsecond / 1e6
        moment = self.origin + pd.Timedelta(microseconds=round(rounded * 1e6))
        return moment.isoformat(sep=" ") if self.dated else f"{moment:%H:%M:%S}"

    def show(self, t: float) -> str:
        if self.duration <= LONG_RUN:
            return self.stamp(t) or show(round(t, 1), "s", 6)
        return self.stamp(t) or show_hours_and_minutes(t)

    def between(self, start: float, end: float) -> str:
        first, last = self.show(start), self.show(end)
        same_day = self.origin is not None and self.dated and first[:10] == last[:10]
        return f"from {first} to {last[11:] if same_day else last}"

    def read(self, given: object, where: str) -> float:
        """Convert "12 min", "2026-03-13 14:05" or, if it comes only once, "14:05" to seconds into the run."""
        text = str(given).strip()
        try:
            if isinstance(given, datetime) or _DATE.fullmatch(text) or _TIME_OF_DAY.fullmatch(text):
                t = self._read_clock_time(text)
            elif re.match(r"\d+[./]\d+[./]\d", text):
                raise InputError(f'write the date of {quoted(text)} with the year first, as in "2026-03-13 14:05"')
            else:
                t = float(quantity(given, "s"))
        except InputError as error:
            raise InputError(error.under(where)) from None
        if not 0 <= t <= self.duration:
            raise InputError(f"{quoted(text)} is outside the run, {self.between(0, self.duration)}", where=where)
        return t

    def _read_clock_time(self, text: str) -> float:
        origin, of_day = self.origin, _TIME_OF_DAY.fullmatch(text)
        if origin is None:
            raise InputError('the case has no logs with clock times; give the time since the start, such as "5 min"')
        if not (of_day or self.dated):
            raise InputError('the logs have no dates; give a time of day, such as "14:05"')
        days = [origin.date() + pd.Timedelta(days=day) for day in range(int(self.duration / DAY) + 2)]
        times = (
            [self._seconds_since(origin, f"{day} {text}") for day in days]
            if of_day
            else [self._seconds_since(origin, text)]
        )
        within = [t for t in times if 0 <= t <= self.duration]
        if len(within) > 1:
            raise InputError(
                f"{quoted(text)} comes {len(within)} times in the run; give the date too, or the time since the start"
            )
        return (within or times)[0]

    @staticmethod
    def _seconds_since(origin: pd.Timestamp, text: str) -> float:
        try:
            moment = pd.Timestamp(text)
        except ValueError:
            raise InputError(f"{quoted(text)} is not a valid time") from None
        if moment.tz is not None and origin.tz is None:
            raise InputError(f"{quoted(text)} has an offset from UTC, but the logs have none; leave it out")
        if moment.tz is None and origin.tz is not None:
            moment = moment.tz_localize(origin.tz, ambiguous="NaT", nonexistent="NaT")
            if moment is pd.NaT:
                raise InputError(f"the clocks change at {quoted(text)}; add its offset from UTC, such as +01:00")
        return (moment - origin).total_seconds()
