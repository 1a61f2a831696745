"""The options of `read`: flags on the command line, keywords in Python, and keys of a case's `[[data]]`."""

import codecs
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator

from pharmaflow.errors import InputError, Problem, nearest, quoted
from pharmaflow.parameters import Parameters, Period
from pharmaflow.quantities import scale

CLOCK_UNITS = ("day-fraction", "spreadsheet", "unix")
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _as_list(given: object) -> object:
    return [given] if isinstance(given, str | int | float) else given


def _as_conditions(given: object) -> object:
    if isinstance(given, Mapping):
        return [f"{column}={value}" for column, value in given.items()]
    return _as_list(given)


class ReadOptions(Parameters):
    """How to read a plant export. Whatever is left out is found from the file."""

    time: str | None = None
    """The column that holds the time."""
    time_unit: str | None = None
    """What the time column's numbers count: a unit such as "min", or "day-fraction", "spreadsheet" or "unix"."""
    period: Period | None = None
    """The time between rows, for a file with no time column."""
    time_zone: str | None = None
    """Where stamps without an offset were logged, such as "Europe/Berlin" or "UTC"."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Whether the day, the month or the year comes first in a date such as 03/04/26."""
    sheet: str | None = None
    """The sheet of a workbook: its name, or its number from 1."""
    header_row: int | None = None
    """The row that holds the headings, from 1; 0 if there is none."""
    layout: Literal["wide", "long", "paired"] | None = None
    """A column for each tag, a row for each sample, or a time column beside each tag."""
    select: Annotated[tuple[str, ...], BeforeValidator(_as_conditions)] = ()
    """One batch or run of a file that stacks several, as "COLUMN=VALUE". Of a list, all must hold."""
    separator: str | None = None
    """The character between fields, or "tab" or "space"."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The text encoding, such as "cp1251"."""
    text: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()
    """Tags to keep as their exact text, such as a lot number 00123."""
    good_quality: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()
    """The codes or words of the quality column that mean good."""
    bad_values: Annotated[tuple[float, ...], BeforeValidator(_as_list)] = ()
    """Numbers that stand for a failed reading, such as -9999."""
    repeats: Literal["last", "mean", "keep"] | None = None
    """What to do with samples that share a time. By default the last good one stays, or the mean of replicates."""
    resample: Period | None = None
    """Put every tag on a grid of this period."""
    resample_by: Literal["hold", "mean", "median"] | None = None
    """How to resample: the last good value, or each block's mean (the default) or median."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.period is not None and (self.time or self.time_unit):
            yield Problem("period", "is for a file with no time column; leave out time and time_unit")
        if self.resample_by and self.resample is None:
            yield Problem("resample_by", 'needs a period to resample to, such as resample = "300 s"')
        for condition, (column, value) in zip(self.select, self.conditions(), strict=True):
            if not (column and value):
                yield Problem("select", f'{quoted(condition)} is not COLUMN=VALUE, such as "Batch=K02"')
        if self.header_row is not None and self.header_row < 0:
            yield Problem("header_row", "counts from 1; give 0 for a file with no header")
        if self.separator is not None and not _is_separator(
            SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
        ):
            yield Problem("separator", f'{quoted(self.separator)} is not one punctuation mark, "tab" or "space"')
        if self.time_unit is not None and self.time_unit not in CLOCK_UNITS and seconds_in(self.time_unit) is None:
            choices = ", ".join(map(quoted, ("ms", "s", "min", "h", "day", *CLOCK_UNITS)))
            yield Problem("time_unit", f"{quoted(self.time_unit)} is not a unit of time; the choices include {choices}")
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            yield Problem("encoding", f'unknown encoding {quoted(self.encoding)}; try "utf-8", "utf-16" or "cp1252"')
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
            except (LookupError, ValueError, OSError):
                close = nearest(self.time_zone, sorted(available_timezones())) or "Europe/Berlin"
                yield Problem("time_zone", f"unknown time zone {quoted(self.time_zone)}; did you mean {quoted(close)}?")

    def conditions(self) -> list[tuple[str, str]]:
        """Return the column and the value of each item of `select`."""
        parts = (condition.partition("=") for condition in self.select)
        return [(column.strip(), value.strip()) for column, _, value in parts]

    def for_reading(self) -> dict[str, Any]:
        """Return the options that were given, without a subclass's own keys, as keywords for `read`."""
        return {name: getattr(self, name) for name in ReadOptions.model_fields if name in self.model_fields_set}


def _is_separator(mark: str) -> bool:
    return len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n\0'


def _is_text_encoding(encoding: str) -> bool:
    try:
        return isinstance(codecs.decode(b"", encoding), str)
    except (LookupError, ValueError, TypeError):
        return False


# The usual spellings are listed so that reading a file need not load Pint.
_SECONDS = {
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "sek", "second", "seconds", "sekunden", "secondes", "segundos"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes", "minuten", "minutos"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours", "std", "stunden", "heures", "horas"], 3600.0),
    **dict.fromkeys(["d", "day", "days", "tage", "jours"], 86400.0),
}


def seconds_in_word(word: str) -> float | None:
    """Return the seconds in a unit of time that is spelt in one of the usual ways."""
    return _SECONDS.get(word.strip(" .").lower())


def seconds_in(unit: str) -> float | None:
    """Return the seconds in any unit of time, or None if `unit` is not one."""
    if seconds := seconds_in_word(unit):
        return seconds
    try:
        found = scale(unit)
    except InputError:
        return None
    return found.factor if found.dimension.si == "s" else None


def option(name: str) -> str:
    """Return an option as a message names it, for users of the command line and of case files alike."""
    return f"--{name.replace('_', '-')} (or the key {name})" if "_" in name else f"--{name}"
