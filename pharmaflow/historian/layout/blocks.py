"""Which column is what: a wide table, a long one, or pairs of columns."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.formats.grid import Account, encoded, some
from pharmaflow.historian.layout.headings import key, mentions_time, names_lot, split_heading
from pharmaflow.historian.layout.table import Column, Kind, Table
from pharmaflow.historian.options import ReadOptions, option
from pharmaflow.historian.quality.codes import QUALITY_KEYS, looks_like_quality
from pharmaflow.historian.time.columns import TimeColumns, Timing

_TAG_KEYS = ("tagname", "varname", "tagpath", "tag", "pointname", "variablename", "tagid", "tagindex", "nodeid")
_NAME_KEYS = ("name", "variable", "signal", "point", "item", "parameter", "channel", "sensor", "messstelle", "path")
_VALUE_KEYS = ("value", "varvalue", "iptrendvalue", "tagvalue", "val", "wert", "messwert", "valeur", "valor", "reading")
_TYPED_VALUE_KEYS = ("floatvalue", "intvalue", "stringvalue", "datevalue", "vvalue", "valuestring")
_UNIT_KEYS = ("unit", "units", "uom", "engunits", "engunit", "ipengunits", "einheit", "unitsabbreviation")
_STATE = re.compile("mode|state|phase|step|operator|comment|note|event")
_FLAG_SUFFIX = re.compile(r"(?i)(.*?)[\s._:/-]*(quality|validity|status|(?<=[._ ])q)")


@dataclass(frozen=True)
class Block:
    """Columns that share a time."""

    timing: Timing
    """Empty where the user gives the period."""
    values: list[Column]
    flags: dict[Column, list[tuple[Column, str]]] = field(default_factory=dict)
    """For each value column, its quality columns with their roles."""
    names: Column | None = None
    """In a long table, the column that says which tag each row belongs to."""
    units: Column | None = None
    either: bool = False
    """True where the value columns are one for each type, so that a row fills only one."""

    def columns(self) -> list[Column]:
        flags = [column for listed in self.flags.values() for column, _ in listed]
        return [column for column in (*self.timing, *self.values, *flags, self.names, self.units) if column]


def find_blocks(table: Table, times: TimeColumns, options: ReadOptions, account: Account) -> list[Block]:
    timings = times.paired() if options.layout in (None, "paired") and options.period is None else []
    if timings:
        blocks = _paired(table, timings, account)
        if options.time:
            chosen = table.column(options.time, "time")
            blocks = [block for block in blocks if any(c.index == chosen.index for c in block.timing)]
            timings = timings if blocks else []
    if not timings:
        timing = () if options.period else times.single()
        others = [column for column in table.columns if column not in timing and not times.spare(column)]
        long = None if options.layout == "wide" else _long(timing, others, options.layout == "long", account)
        blocks = [long or _wide(timing, others, account)]
    account.understood["Layout"] = "paired columns" if timings else "long" if blocks[0].names else "wide"
    used = {column.index for block in blocks for column in block.columns()}
    if unused := [column for column in table.columns if column.index not in used]:
        account.understood["Columns not used"] = some([quoted(column.label) for column in unused], 12)
    lost = [c for c in unused if not times.spare(c) and c.key not in QUALITY_KEYS and c.kind is not Kind.EMPTY]
    if lost and not (timings and options.time):
        account.warn(f"These columns were not used: {some([quoted(column.label) for column in lost], 8)}.")
    if not any(block.values for block in blocks):
        raise InputError(f"has a time column but no values beside it; check {option('separator')}")
    return blocks


def _paired(table: Table, timings: list[Timing], account: Account) -> list[Block]:
    timed = {column for timing in timings for column in timing}
    leading = table.columns[-1] not in timed
    beside: list[list[Column]] = [[] for _ in timings]
    for column in table.columns:
        if column not in timed:
            passed = sum(timing[0].index < column.index for timing in timings)
            if passed or not leading:
                beside[passed - leading].append(column)
    blocks = []
    for timing, columns in zip(timings, beside, strict=True):
        named = []
        for column in columns:
            heading = re.sub(r"(?i)\s+value ?y$", "", column.heading)
            # PI DataLink may put a tag's name above its stamps.
            if not heading and not mentions_time(timing[0].heading):
                heading = timing[0].heading
            name, unit = split_heading(heading)
            renamed = replace(column, heading=column.heading or heading, name=name, unit=unit or column.unit)
            named.append(column if heading == column.heading else renamed)
        blocks.append(_wide(timing, named, account))
    return blocks


def _wide(timing: Timing, columns: list[Column], account: Account) -> Block:
    flags: dict[Column, list[tuple[Column, str]]] = {}
    found = {c: suffixed for c in columns if not c.unit and (suffixed := _FLAG_SUFFIX.fullmatch(c.name[:200]))}
    values = [column for column in columns if column not in found]
    by_key = {re.sub("value$", "", column.key): column for column in values}
    since = -1
    for column, suffixed in found.items():
        stem, role = key(suffixed[1]), suffixed[2].lower()
        if stem:
            owners = [by_key[stem]] if stem in by_key else []
        else:
            owners = [value for value in values if since < value.index < column.index] or values
        coded = role in ("quality", "validity") or all(owner.key in _VALUE_KEYS for owner in owners)
        if owners and looks_like_quality(column, by_codes=coded):
            flags |= {owner: [(column, role)] for owner in owners}
            since = column.index
        elif owners:
            account.warn(f"{quoted(column.label)} was read as a tag of its own, and not as flags of good and bad.")
    flagging = {column for listed in flags.values() for column, _ in listed}
    return Block(timing, [column for column in columns if column not in flagging], flags)


def _long(timing: Timing, columns: list[Column], forced: bool, account: Account) -> Block | None:
    def headed(*keys: str) -> list[Column]:
        return [column for wanted in keys for column in columns if column.key == wanted]

    units, qualities = headed(*_UNIT_KEYS), [c for c in headed(*QUALITY_KEYS) if c.kind is not Kind.EMPTY]
    doubts = headed("questionable")
    values = headed(*_VALUE_KEYS)[:1] + headed(*_TYPED_VALUE_KEYS)
    rest = [column for column in columns if column not in (*units, *qualities, *doubts, *values)]
    numeric = [column for column in rest if column.kind is Kind.NUMBER]
    names = next(iter(headed(*_TAG_KEYS)), None)
    if names is None and values:
        marked = qualities or values[0].key in ("iptrendvalue", "varvalue", "tagvalue")
        names = next((c for c in headed(*_NAME_KEYS) if len(set(c.sample)) < len(c.sample) or marked), None)
    if names is None:
        alone = len(values or numeric) == 1
        texts = [c for c in rest if c.kind is Kind.TEXT and not names_lot(c.name) and not _STATE.search(c.key)]
        texts += [c for c in headed("id", *_NAME_KEYS) if c.kind is Kind.NUMBER]
        names = next((c for c in texts if _tells_rows_apart(c, timing, alone=alone)), None)
        if names is None and forced:
            names = next(iter(texts or rest), None)
        elif names is not None and names.key not in _NAME_KEYS and not forced:
            account.warn(
                f"{quoted(names.label)} was taken to name each row's tag; if it is a tag itself, "
                f"give {option('layout')} as wide."
            )
    either = bool(values)
    values = values or [column for column in numeric if column is not names]
    if names is None or not values:
        if forced:
            raise InputError("a long table needs a column of tag names and a column of values", where="layout")
        return None
    flags = [(column, column.key) for column in qualities[:1] + doubts]
    return Block(timing, values, dict.fromkeys(values, flags), names, next(iter(units), None), either)


def _tells_rows_apart(column: Column, timing: Timing, *, alone: bool) -> bool:
    """Whether a column's texts name tags: times repeat but for it, or it keeps switching among a few words."""
    codes, texts = encoded(column.cells[:200_000])
    named = codes != (texts.index("") if "" in texts else -1)
    codes = codes[named]
    if not 2 <= len(texts) <= len(codes) / 2 or named.mean() < 0.8:
        return False
    if timing:
        stamps = encoded(timing[min(1, len(timing) - 1)].cells[:200_000])[0][named].astype(np.int64)
        distinct = len(np.unique(stamps))
        if distinct < 0.75 * len(codes) and len(np.unique(stamps * len(texts) + codes)) > 1.3 * distinct:
            return True
    switches = int(np.count_nonzero(np.diff(codes)))
    return alone and len(codes) >= 3 * len(texts) and switches > max(len(codes) / 5, 2 * len(texts))
