"""Which column is what: a wide table, a long one, or pairs of columns."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import is_batch_heading, key, mentions_time, split_heading
from pharmaflow.historian.cells.kinds import CellKind
from pharmaflow.historian.formats.grid import ReadNotes, factorise, list_some
from pharmaflow.historian.layout.table import Column, Table
from pharmaflow.historian.options import ReadOptions, option
from pharmaflow.historian.quality.codes import QUALITY_KEYS, looks_like_quality
from pharmaflow.historian.time.columns import TimeColumnFinder, Timing

_TAG_KEYS = ("tagname", "varname", "tagpath", "tag", "pointname", "variablename", "tagid", "tagindex", "nodeid")
_NAME_KEYS = ("name", "variable", "signal", "point", "item", "parameter", "channel", "sensor", "messstelle", "path")
_VALUE_KEYS = ("value", "varvalue", "iptrendvalue", "tagvalue", "val", "wert", "messwert", "valeur", "valor", "reading")
_TYPED_VALUE_KEYS = ("floatvalue", "intvalue", "stringvalue", "datevalue", "vvalue", "valuestring")
_UNIT_KEYS = ("unit", "units", "uom", "engunits", "engunit", "ipengunits", "einheit", "unitsabbreviation")
_STATE = re.compile("mode|state|phase|step|operator|comment|note|event")
_FLAG_SUFFIX = re.compile(r"(?i)(.*?)[\s._:/-]*(quality|validity|status|(?<=[._ ])q)")


@dataclass(frozen=True)
class ColumnGroup:
    """Columns that share a time."""

    timing: Timing
    """Empty where the user gives the period."""
    values: list[Column]
    flags: dict[Column, list[tuple[Column, str]]] = field(default_factory=dict)
    """For each value column, its quality columns with their roles."""
    names: Column | None = None
    """In a long table, the column that says which tag each row belongs to."""
    units: Column | None = None
    one_column_per_type: bool = False
    """True where the value columns are one for each type, so that a row fills only one."""

    def columns(self) -> list[Column]:
        flags = [column for column_flags in self.flags.values() for column, _ in column_flags]
        return [column for column in (*self.timing, *self.values, *flags, self.names, self.units) if column]


def find_column_groups(
    table: Table, times: TimeColumnFinder, options: ReadOptions, account: ReadNotes
) -> list[ColumnGroup]:
    """Group the table's columns by the time that they share, and note which columns are left over."""
    groups = _paired_groups(table, times, options, account)
    is_paired = bool(groups)
    if not is_paired:
        groups = [_single_group(table, times, options, account)]
    account.understood["Layout"] = "paired columns" if is_paired else "long" if groups[0].names else "wide"
    used = {column.index for group in groups for column in group.columns()}
    if unused := [column for column in table.columns if column.index not in used]:
        account.understood["Columns not used"] = list_some([quoted(column.label) for column in unused], 12)
    lost = [
        column
        for column in unused
        if not times.is_time_or_counter(column) and column.key not in QUALITY_KEYS and column.kind is not CellKind.EMPTY
    ]
    if lost and not (is_paired and options.time):
        account.warn(f"These columns were not used: {list_some([quoted(column.label) for column in lost], 8)}.")
    if not any(group.values for group in groups):
        raise InputError(f"has a time column but no values beside it; check {option('separator')}")
    return groups


def _single_group(table: Table, times: TimeColumnFinder, options: ReadOptions, account: ReadNotes) -> ColumnGroup:
    """Return the one group of a wide or a long table."""
    timing = () if options.period else times.find_single()
    others = [column for column in table.columns if column not in timing and not times.is_time_or_counter(column)]
    if options.layout != "wide" and (long := _long_group(timing, others, account, forced=options.layout == "long")):
        return long
    return _wide_group(timing, others, account)


def _paired_groups(
    table: Table, times: TimeColumnFinder, options: ReadOptions, account: ReadNotes
) -> list[ColumnGroup]:
    """Return a group for each tag's own time column, or none if the table is not laid out in pairs."""
    timings = times.find_paired() if options.layout in (None, "paired") and options.period is None else []
    if not timings:
        return []
    groups = [
        _wide_group(timing, [_name_paired_column(column, timing) for column in columns], account)
        for timing, columns in zip(timings, _columns_beside(table, timings), strict=True)
    ]
    if options.time:
        chosen = table.column(options.time, "time")
        return [group for group in groups if any(column.index == chosen.index for column in group.timing)]
    return groups


def _columns_beside(table: Table, timings: list[Timing]) -> list[list[Column]]:
    """Assign each of the other columns to the time column that it stands beside."""
    time_columns = {column for timing in timings for column in timing}
    time_comes_first = table.columns[-1] not in time_columns
    beside: list[list[Column]] = [[] for _ in timings]
    for column in table.columns:
        times_to_the_left = sum(timing[0].index < column.index for timing in timings)
        owner = times_to_the_left - 1 if time_comes_first else times_to_the_left
        if column not in time_columns and owner >= 0:
            beside[owner].append(column)
    return beside


def _name_paired_column(column: Column, timing: Timing) -> Column:
    heading = re.sub(r"(?i)\s+value ?y$", "", column.heading)
    # PI DataLink may put a tag's name above its stamps.
    if not heading and not mentions_time(timing[0].heading):
        heading = timing[0].heading
    if heading == column.heading:
        return column
    name, unit = split_heading(heading)
    return replace(column, heading=column.heading or heading, name=name, unit=unit or column.unit)


def _wide_group(timing: Timing, columns: list[Column], account: ReadNotes) -> ColumnGroup:
    flags: dict[Column, list[tuple[Column, str]]] = {}
    flag_columns = {
        column: match for column in columns if not column.unit and (match := _FLAG_SUFFIX.fullmatch(column.name[:200]))
    }
    values = [column for column in columns if column not in flag_columns]
    by_key = {re.sub("value$", "", column.key): column for column in values}
    last_flag_index = -1
    for column, match in flag_columns.items():
        stem, role = key(match[1]), match[2].lower()
        if stem:
            owners = [by_key[stem]] if stem in by_key else []
        else:
            owners = [value for value in values if last_flag_index < value.index < column.index] or values
        may_be_codes = role in ("quality", "validity") or all(owner.key in _VALUE_KEYS for owner in owners)
        if owners and looks_like_quality(column, by_codes=may_be_codes):
            flags |= {owner: [(column, role)] for owner in owners}
            last_flag_index = column.index
        elif owners:
            account.warn(f"{quoted(column.label)} was read as a tag of its own, and not as flags of good and bad.")
    used_as_flags = {column for owner_flags in flags.values() for column, _ in owner_flags}
    return ColumnGroup(timing, [column for column in columns if column not in used_as_flags], flags)


def _with_keys(columns: list[Column], *keys: str) -> list[Column]:
    """Return the columns that have one of these headings, in the order of `keys`."""
    return [column for heading in keys for column in columns if column.key == heading]


def _long_group(timing: Timing, columns: list[Column], account: ReadNotes, *, forced: bool) -> ColumnGroup | None:
    """Return the group of a table with one row for each sample, or None if the table is not of that kind."""
    units = _with_keys(columns, *_UNIT_KEYS)
    qualities = [column for column in _with_keys(columns, *QUALITY_KEYS) if column.kind is not CellKind.EMPTY]
    questionable = _with_keys(columns, "questionable")
    headed_values = _with_keys(columns, *_VALUE_KEYS)[:1] + _with_keys(columns, *_TYPED_VALUE_KEYS)
    others = [column for column in columns if column not in (*units, *qualities, *questionable, *headed_values)]
    numeric = [column for column in others if column.kind is CellKind.NUMBER]

    names = _tag_column_by_heading(columns, headed_values, has_quality=bool(qualities))
    if names is None:
        candidates = _tag_column_candidates(columns, others)
        one_value_column = len(headed_values or numeric) == 1
        names = next(
            (column for column in candidates if _holds_tag_names(column, timing, one_value_column=one_value_column)),
            None,
        )
        if forced:
            names = names or next(iter(candidates or others), None)
        elif names and names.key not in _NAME_KEYS:
            account.warn(
                f"{quoted(names.label)} was taken to name each row's tag; if it is a tag itself, "
                f"give {option('layout')} as wide."
            )

    values = headed_values or [column for column in numeric if column is not names]
    if names is None or not values:
        if forced:
            raise InputError("a long table needs a column of tag names and a column of values", where="layout")
        return None
    flags = [(column, column.key) for column in qualities[:1] + questionable]
    return ColumnGroup(
        timing, values, dict.fromkeys(values, flags), names, next(iter(units), None), bool(headed_values)
    )


def _tag_column_by_heading(columns: list[Column], values: list[Column], *, has_quality: bool) -> Column | None:
    """Find the column of tag names by its heading. A vague heading such as "Name" needs more evidence."""
    if explicit := _with_keys(columns, *_TAG_KEYS):
        return explicit[0]
    if not values:
        return None
    from_historian = has_quality or values[0].key in ("iptrendvalue", "varvalue", "tagvalue")
    for column in _with_keys(columns, *_NAME_KEYS):
        has_repeats = len(set(column.sample)) < len(column.sample)
        if has_repeats or from_historian:
            return column
    return None


def _tag_column_candidates(columns: list[Column], others: list[Column]) -> list[Column]:
    """Return the columns that could name tags: text that is neither a lot nor a state, and numeric identifiers."""
    texts = [
        column
        for column in others
        if column.kind is CellKind.TEXT and not is_batch_heading(column.name) and not _STATE.search(column.key)
    ]
    identifiers = [column for column in _with_keys(columns, "id", *_NAME_KEYS) if column.kind is CellKind.NUMBER]
    return texts + identifiers


def _holds_tag_names(column: Column, timing: Timing, *, one_value_column: bool) -> bool:
    """Return whether a column's texts name tags: times repeat but for it, or it keeps switching among a few words."""
    codes, texts = factorise(column.cells[:200_000])
    has_name = codes != (texts.index("") if "" in texts else -1)
    codes = codes[has_name]
    if not 2 <= len(texts) <= len(codes) / 2 or has_name.mean() < 0.8:
        return False
    if timing:
        stamps = factorise(timing[min(1, len(timing) - 1)].cells[:200_000])[0][has_name].astype(np.int64)
        distinct = len(np.unique(stamps))
        if distinct < 0.75 * len(codes) and len(np.unique(stamps * len(texts) + codes)) > 1.3 * distinct:
            return True
    switches = int(np.count_nonzero(np.diff(codes)))
    return one_value_column and len(codes) >= 3 * len(texts) and switches > max(len(codes) / 5, 2 * len(texts))
