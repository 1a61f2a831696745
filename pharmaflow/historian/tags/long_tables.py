"""Recognising a long table by its shape: a column that names each row's tag, and a value, among any other columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import fold_name, is_batch_heading
from pharmaflow.historian.cells.kinds import CellKind
from pharmaflow.historian.formats.grid import ReadNotes, factorise, group_rows
from pharmaflow.historian.layout.table import Column
from pharmaflow.historian.options import ReadOptions, option

TAG_KEYS = ("tagname", "varname", "tagpath", "tag", "pointname", "variablename", "tagid", "tagindex", "nodeid")
_NAME_KEYS = (
    *("name", "variable", "signal", "point", "item", "itemid", "parameter", "channel", "sensor", "messstelle"),
    *("attribute", "field", "metric", "path"),
)
VALUE_KEYS = (
    *("value", "varvalue", "iptrendvalue", "tagvalue", "val", "wert", "messwert", "valeur", "valor", "reading"),
    *("numericvalue", "measuredvalue", "samplevalue"),
)
_TYPED_VALUE_KEYS = (
    "floatvalue",
    "doublevalue",
    "realvalue",
    "intvalue",
    "stringvalue",
    "datevalue",
    "vvalue",
    "valuestring",
)
_UNIT_KEYS = ("unit", "units", "uom", "engunits", "engunit", "ipengunits", "einheit", "unitsabbreviation")
_STATE = re.compile("mode|state|phase|step|operator|comment|note|event")
ROWS_JUDGED = 200_000


@dataclass(frozen=True)
class LongColumns:
    names: Column
    """Says which tag each row belongs to. It may be made of two columns, such as a device and its parameter."""
    named_by: tuple[Column, ...]
    values: list[Column]
    one_column_per_type: bool
    units: Column | None


def with_keys(columns: Sequence[Column], *keys: str) -> list[Column]:
    """Return the columns that have one of these headings, in the order of `keys`."""
    return [column for heading in keys for column in columns if column.key == heading]


class _Naming:
    """How well a column tells apart the rows of a table, judged from the first of them."""

    def __init__(self, column: Column, seconds: Callable[[], np.ndarray | None]) -> None:
        self.column, self._seconds = column, seconds

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray | None, float]:
        """The code and the time of each row that has both, and the share of the timed rows that have a name."""
        codes, texts = factorise(self.column.cells[:ROWS_JUDGED])
        seconds = self._seconds()
        timed = np.ones(len(codes), dtype=bool) if seconds is None else ~np.isnan(seconds[:ROWS_JUDGED])
        kept = timed & (codes != (texts.index("") if "" in texts else -1))
        return codes[kept], None if seconds is None else seconds[:ROWS_JUDGED][kept], kept.sum() / max(timed.sum(), 1)

    @cached_property
    def count(self) -> int:
        return len(np.unique(self._rows[0]))

    @cached_property
    def distinct(self) -> float:
        """The share of the rows that differ from all others in name or in time."""
        codes, seconds, named = self._rows
        if seconds is None or not len(codes):
            return named
        stamps = np.unique(seconds, return_inverse=True)[1].astype(np.int64)
        return named * len(np.unique(stamps * (codes.max() + 1) + codes)) / len(codes)

    @property
    def repeats(self) -> bool:
        return self.count <= len(self._rows[0]) / 2 and self._rows[2] >= 0.8

    def names_tags(self, *, one_value_column: bool) -> bool:
        """Times repeat but for it; or beside one column of values, it keeps switching, or the stamps start again."""
        codes, seconds, _ = self._rows
        if self.count < 2 or not self.repeats:
            return False
        if seconds is not None:
            times = len(np.unique(seconds))
            if times < 0.75 * len(codes) and self.distinct * len(codes) > 1.3 * times:
                return True
        if not one_value_column or len(codes) < 3 * self.count:
            return False
        switches = np.diff(codes) != 0
        if seconds is not None and switches.sum() == self.count - 1:
            steps = np.diff(seconds)
            return bool((steps[switches] * np.median(steps) < 0).all())
        return bool(switches.sum() > max(len(codes) / 5, 2 * self.count))

    def varies_within_tags(self, column: Column) -> bool:
        names, cells = (factorise(one.cells[:ROWS_JUDGED])[0] for one in (self.column, column))
        return any((cells[rows] != cells[rows[:1]]).any() for rows in group_rows(names, names.max() + 1))


def find_long_columns(
    columns: list[Column],
    flags: list[Column],
    seconds: Callable[[], np.ndarray | None],
    options: ReadOptions,
    account: ReadNotes,
) -> LongColumns | None:
    """Return the columns of a table with one row for each sample, or None if the table is not of that kind."""
    units = with_keys(columns, *_UNIT_KEYS)
    headed_values = with_keys(columns, *VALUE_KEYS)[:1] + with_keys(columns, *_TYPED_VALUE_KEYS)
    others = [column for column in columns if column not in (*units, *headed_values, *flags)]
    numeric = [column for column in others if column.kind is CellKind.NUMBER]
    selected = {fold_name(name) for name, _ in options.conditions()}
    candidates = [_Naming(column, seconds) for column in _name_candidates(others, selected)]
    naming = _choose_naming(candidates, headed_values, numeric, has_quality=bool(flags))
    if naming is None and options.layout == "long":
        naming = next(iter(candidates or [_Naming(column, seconds) for column in others]), None)
    values = headed_values or [column for column in numeric if naming and column is not naming.column]
    if naming is None or not values:
        if options.layout == "long":
            raise InputError("a long table needs a column of tag names and a column of values", where="layout")
        return None
    if naming.column.key not in (*TAG_KEYS, *_NAME_KEYS) and options.layout != "long":
        account.warn(
            f"{quoted(naming.column.label)} was taken to name each row's tag; if it is a tag itself, "
            f"give {option('layout')} as wide."
        )
    named_by: tuple[Column, ...] = (naming.column,)
    if joint := _join_second_name(naming, candidates, seconds):
        named_by, naming = joint
    if not headed_values and len(values) > 1:
        # A range or a limit is the same in all of a tag's rows.
        varying = [column for column in values if column not in named_by and naming.varies_within_tags(column)]
        values = varying if len(varying) == 1 else values
    return LongColumns(naming.column, named_by, values, bool(headed_values), next(iter(units), None))


def _name_candidates(columns: list[Column], selected: set[str]) -> list[Column]:
    """Return the columns that could name tags, the likeliest heading first. A lot or a state cannot."""
    headed = with_keys(columns, *TAG_KEYS, *_NAME_KEYS)
    texts = [
        column
        for column in columns
        if column.kind is CellKind.TEXT and not is_batch_heading(column.name) and not _STATE.search(column.key)
    ]
    # A description tells the rows apart as well as the tag's code does, but is longer.
    texts.sort(key=lambda column: (any(" " in cell for cell in column.sample), max(map(len, column.sample))))
    unheaded = [column for column in texts + with_keys(columns, "id") if fold_name(column.name) not in selected]
    return list(dict.fromkeys(headed + unheaded))


def _choose_naming(
    candidates: list[_Naming], values: list[Column], numeric: list[Column], *, has_quality: bool
) -> _Naming | None:
    """An explicit heading decides. A vague one such as "Name" needs more evidence, and any other needs the shape."""
    if candidates and candidates[0].column.key in TAG_KEYS:
        return candidates[0]
    from_historian = has_quality or any(column.key in ("iptrendvalue", "varvalue", "tagvalue") for column in values)

    def is_possible(naming: _Naming) -> bool:
        sample = naming.column.sample
        if values and naming.column.key in _NAME_KEYS and (from_historian or len(set(sample)) < len(sample)):
            return True
        one_value_column = bool(values) or len([column for column in numeric if column is not naming.column]) == 1
        return naming.names_tags(one_value_column=one_value_column)

    possible = list(filter(is_possible, candidates))
    if len(possible) < 2:
        return next(iter(possible), None)
    best = max(naming.distinct for naming in possible)
    good = [naming for naming in possible if naming.distinct >= 0.95 * best]
    return next((naming for naming in good if naming.count > 1), good[0])


def _join_second_name(
    first: _Naming, candidates: list[_Naming], seconds: Callable[[], np.ndarray | None]
) -> tuple[tuple[Column, ...], _Naming] | None:
    """Return two columns, such as a feeder and its quantity, where it takes both to tell the rows apart."""
    others = [other for other in candidates if other is not first and len(set(other.column.sample)) > 1]
    if not others or first.distinct > 0.75:
        return None
    for other in others:
        pair = tuple(sorted((first.column, other.column), key=lambda column: column.index))
        cells = pc.binary_join_element_wise(*(column.cells.cast(pa.string()) for column in pair), ".")
        joint = _Naming(replace(first.column, cells=cells), seconds)
        if joint.repeats and joint.distinct > 0.95:
            return pair, joint
    return None
