"""A column of dates and times as numbers.

Stamps are grouped by shape. Each shape is worked out once, and its digits are then read for all its rows together,
so that any spelling, or a mixture of several, is read at about the same speed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.stamp_formats import SHAPE, Span, StampFormat, format_of_shape
from pharmaflow.historian.formats.grid import ArrowColumn, ReadNotes, group_rows, map_chunks, translate_bytes
from pharmaflow.historian.options import option

DAY = 86400.0
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_FIRST_YEAR, _LAST_YEAR = 1899, 2200
_MONTH_STARTS = np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]").astype(float)


@dataclass(frozen=True)
class Stamps:
    """Each row's fields, NaN where it has none."""

    days: np.ndarray
    """Since 1970."""
    seconds: np.ndarray
    """Since midnight, with the first field taken as hours."""
    offset: np.ndarray
    """Seconds ahead of UTC."""
    formats: list[StampFormat]


class _Shape:
    """The rows that share a shape, and their digits."""

    def __init__(self, stamp_format: StampFormat, rows: np.ndarray | slice, digits: np.ndarray) -> None:
        self.stamp_format, self.rows, self._digits = stamp_format, rows, digits

    def number(self, span: Span) -> np.ndarray:
        value = self._digits[:, span[0]].astype(np.int32)
        for place in range(span[0] + 1, span[1]):
            value *= 10
            value += self._digits[:, place]
        return value - ord("0") * int("1" * (span[1] - span[0]))

    def field(self, name: str) -> Any:
        return self.number(span) if (span := self.stamp_format.spans.get(name)) else 0

    def seconds(self) -> np.ndarray:
        spans = self.stamp_format.spans
        hour, minute, second = (self.field(name) for name in ("hour", "minute", "second"))
        if self.stamp_format.afternoon is not None:
            hour = np.where(hour > 12, hour, hour % 12 + 12 * self.stamp_format.afternoon)
        fraction = 0.0
        if "fraction" in spans:
            start, end = spans["fraction"][0], min(spans["fraction"][1], spans["fraction"][0] + 7)
            fraction = self.number((start, end)) / 10.0 ** (end - start)  # type: ignore[assignment]
        if "second" not in spans:
            # "12:30.5" is minutes and seconds: the fraction belongs to the last field written.
            fraction = fraction * 60
        seconds = hour * 3600.0 + (minute * 60 + second) + fraction + self.field("days") * DAY
        possible = (minute < 60) & (second <= 60) & ((seconds <= DAY) | (not self.stamp_format.date))
        return np.where(possible, seconds, np.inf)

    def offset(self) -> np.ndarray | float:
        if self.stamp_format.zone_hours is None:
            return np.nan
        written = self.field("zone_hour") * 3600 + self.field("zone_minute") * 60
        return self.stamp_format.zone_hours * 3600 + self.stamp_format.zone_sign * written

    def order(self, chosen: str) -> str:
        """Return the order of this shape's numbers, given the order chosen for those that leave it open."""
        widths = [end - start for start, end in self.stamp_format.date]
        if self.stamp_format.month:
            return "yd" if widths[0] == 4 or (chosen == "ymd" and widths[1] < 4) else "dy"
        return "ymd" if widths[0] == 4 else chosen

    def days(self, chosen: str) -> np.ndarray:
        """Return days since 1970, and infinity for a date that does not exist."""
        spans = dict(zip(self.order(chosen), self.stamp_format.date, strict=True))
        year, day = self.number(spans["y"]), self.number(spans["d"])
        month = self.stamp_format.month or self.number(spans["m"])
        if spans["y"][1] - spans["y"][0] < 4:
            year = year + np.where(year < 70, 2000, 1900)
        index = np.clip((year - _FIRST_YEAR) * 12 + month - 1, 0, len(_MONTH_STARTS) - 2)
        days = _MONTH_STARTS[index] + (day - 1)
        exists = (month >= 1) & (month <= 12) & (day >= 1) & (year >= _FIRST_YEAR) & (year <= _LAST_YEAR)
        return np.where(exists & (days < _MONTH_STARTS[index + 1]), days, np.inf)


def read_stamps(
    cells: ArrowColumn, first_row: int, order: str | None, account: ReadNotes, serials: Callable[[], np.ndarray | None]
) -> Stamps:
    """Read a column of stamps. `serials` may give each row's days since 1970, to settle day against month."""
    shapes = [shape for found in map_chunks(_find_shapes, cells) for shape in found]

    def refusal(row: int, cause: str) -> InputError:
        return InputError(f"{quoted(cells[int(row)].as_py())} {cause}", where=f"row {first_row + row}")

    dated = [shape for shape in shapes if shape.stamp_format.date]
    ambiguous = [shape for shape in dated if shape.order("dmy") != shape.order("mdy")]
    orders = [order] if order else _candidate_orders(ambiguous)
    readings = {name: _gather(partial(_Shape.days, chosen=name), dated, len(cells)) for name in orders}
    possible = {name: days for name, days in readings.items() if not np.isinf(days).any()}
    if not possible:
        name = min(readings, key=lambda name: np.isinf(readings[name]).sum())
        how = f" with the {_ORDERS[name]}; correct it, or see {option('date_order')}" if ambiguous else ""
        raise refusal(np.isinf(readings[name]).argmax(), f"is not a date{how}")
    if len(possible) > 1:
        possible = _narrow_orders(possible, serials(), all(shape.stamp_format.dotted for shape in ambiguous), account)
    (name, days), *alternatives = possible.items()
    for other, other_days in alternatives:
        if (differs := (other_days != days) & ~np.isnan(days)).any():
            raise refusal(
                differs.argmax(),
                f"is ambiguous: the date may be {_ORDERS[name]} or {_ORDERS[other]}, and nothing in the file tells "
                f"day from month; give {option('date_order')} as {name} or {other}",
            )
    if ambiguous:
        account.understood["Dates"] = _ORDERS[name]
    seconds = _gather(_Shape.seconds, [shape for shape in shapes if "hour" in shape.stamp_format.spans], len(cells))
    if np.isinf(seconds).any():
        raise refusal(np.isinf(seconds).argmax(), "is not a time of day")
    return Stamps(days, seconds, _gather(_Shape.offset, shapes, len(cells)), [shape.stamp_format for shape in shapes])


def _gather(read_field: Callable[[_Shape], np.ndarray | float], shapes: list[_Shape], row_count: int) -> np.ndarray:
    """Collect one field of these shapes into a column, with NaN in the other rows."""
    values = np.full(row_count, np.nan)
    for shape in shapes:
        values[shape.rows] = read_field(shape)
    return values


def _candidate_orders(ambiguous: list[_Shape]) -> list[str]:
    """Return the orders of day, month and year that are worth trying."""
    if not ambiguous:
        return ["dmy"]
    last_numbers = [shape.stamp_format.date[2] for shape in ambiguous]
    year_may_lead = all(end - start < 4 for start, end in last_numbers)
    return ["dmy", "mdy", "ymd"] if year_may_lead else ["dmy", "mdy"]


def _narrow_orders(
    readings: dict[str, np.ndarray], serials: np.ndarray | None, dotted: bool, account: ReadNotes
) -> dict[str, np.ndarray]:
    """Narrow down the date orders by a column of day numbers, by the span of the record and by custom."""
    if serials is not None:
        agreeing = {name: days for name, days in readings.items() if not (np.abs(serials - days - 0.5) > 1).any()}
        if agreeing:
            return agreeing
    spans = {name: np.nanmax(days) - np.nanmin(days) for name, days in readings.items()}
    # A two-digit year comes first only where that alone keeps the record from leaping by years.
    if "ymd" in spans and spans["ymd"] >= min(span for name, span in spans.items() if name != "ymd"):
        readings = {name: days for name, days in readings.items() if name != "ymd"}
    if dotted and set(readings) == {"dmy", "mdy"} and spans["dmy"] <= spans["mdy"]:
        if not np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True):
            account.warn(
                "Dates written with points were read day first, as is usual; "
                f"if the month comes first, give {option('date_order')}."
            )
        return {"dmy": readings["dmy"]}
    return readings


def _find_shapes(cells: pa.Array, first: int) -> list[_Shape]:
    """Return the shapes in one chunk of a column, whose first cell is in row `first`."""
    cells = cells.fill_null("") if cells.null_count else cells
    if not len(cells) or not (data := cells.buffers()[2]):
        return []
    coded = translate_bytes(cells, SHAPE).view(pa.binary()).dictionary_encode()
    starts = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset : cells.offset + len(cells)]
    text = np.frombuffer(data, np.uint8)
    shapes = coded.dictionary.to_pylist()
    found = []
    for shape, rows in zip(shapes, group_rows(coded.indices.to_numpy(), len(shapes)), strict=True):
        if stamp_format := format_of_shape(shape):
            windows = np.lib.stride_tricks.sliding_window_view(text, len(shape))
            if len(shapes) == 1:
                every = windows[starts[0] :: len(shape)][: len(cells)]
                found.append(_Shape(stamp_format, slice(first, first + len(cells)), every))
            else:
                found.append(_Shape(stamp_format, first + rows, windows[starts[rows]]))
    return found
