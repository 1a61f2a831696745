"""A table's quality columns: which they are, which values they speak for, and which rows they mark bad."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import fold_name, key
from pharmaflow.historian.cells.values import FALSE_WORDS, TRUE_WORDS
from pharmaflow.historian.formats.grid import ReadNotes, factorise, list_some
from pharmaflow.historian.layout.table import Column
from pharmaflow.historian.options import ReadOptions, option
from pharmaflow.historian.quality.codes import (
    DOUBT_ROLES,
    ROCKWELL,
    ROLES,
    VAGUE_ROLES,
    judge_flags,
    judge_word,
    opc_convention,
    parse_code,
)

FlagColumn = tuple[Column, str]
"""A quality column, and its role."""
_VALUE_SUFFIX = re.compile("(value|val|pv)$")


@dataclass(frozen=True)
class Flags:
    """Each row's flag as an index into `reasons`, which is "" for good."""

    codes: np.ndarray
    reasons: list[str]


def flag_columns(columns: Sequence[Column], options: ReadOptions) -> list[FlagColumn]:
    """Return the quality columns of a long table, the most trusted first."""
    flags = [(column, column.key) for column in columns if column.key in ROLES]
    for column in columns:
        # A heading such as "Tag Quality" or "Archive Status" needs its cells to bear it out.
        found = _split_role(column) if column.key not in ROLES and _may_be_flags(column) else None
        if found and _holds_flags(column, found[0], options, is_named=False):
            flags.append((column, found[0]))
    return sorted(flags, key=lambda flag: ROLES.index(flag[1]))


def _split_role(column: Column) -> tuple[str, str] | None:
    """Return the role and the tag's key in a heading such as "FT101.Quality" or "Status (FT101)"."""
    if re.fullmatch(r"sts\d+", column.key):
        return ROCKWELL, ""
    words = [key(word) for word in re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", column.name[:200]))]
    for size in (4, 3, 2, 1):
        for role, rest in ((words[-size:], words[:-size]), (words[:size], words[size:])):
            if "".join(role) in ROLES:
                return "".join(role), "".join(rest)
    return None


def _may_be_flags(column: Column) -> bool:
    """A unit shows a measurement, unless a row of units has been filled in above a few of OPC's codes."""
    if column.unit in (None, "-"):
        return True
    codes = {parse_code(cell.lower()) for cell in column.sample}
    return column.unit not in column.heading and len(codes) <= 4 and bool(opc_convention(set(filter(None, codes))))


def find_flags_beside(
    columns: Sequence[Column], options: ReadOptions, account: ReadNotes
) -> dict[Column, list[FlagColumn]]:
    """Return the quality columns of each tag of a wide table."""
    headed = {column: found for column in columns if _may_be_flags(column) and (found := _split_role(column))}
    by_key = {_VALUE_SUFFIX.sub("", key(column.name)): column for column in columns if column not in headed}
    by_key |= {key(column.name): column for column in columns if column not in headed}
    # "Q1" is a flow, but "Quality1" and "Quality.1" are numbered flags.
    unnamed = [
        column
        for column, (role, stem) in headed.items()
        if not stem or (stem.isdecimal() and stem not in by_key and len(role) > 2)
    ]
    values = [
        column for column in columns if column not in headed or not (column in unnamed or headed[column][1] in by_key)
    ]
    flags: dict[Column, list[FlagColumn]] = {}
    for column, (role, stem) in sorted(headed.items(), key=lambda item: ROLES.index(item[1][0])):
        alike = [other for other in unnamed if headed[other][0] == role]
        if column in unnamed:
            owners = _owners_by_place(column, role, alike, values)
        else:
            owners = [by_key[stem]] if stem in by_key else []
        is_named = bool(owners) and (column not in unnamed or all(_VALUE_SUFFIX.match(one.key) for one in owners))
        follows_each_tag = column in alike and len(alike) == len(values) > 1 and len(role) > 2
        if owners and (follows_each_tag or _holds_flags(column, role, options, is_named=is_named)):
            for owner in owners:
                flags.setdefault(owner, []).append((column, role))
        elif owners and role not in ("q", "qc") and options.layout != "wide":
            account.warn(
                f"{quoted(column.label)} was read as a tag of its own; if it holds flags of good and bad, "
                f"list the good ones with {option('good_quality')}."
            )
    return flags


def _owners_by_place(column: Column, role: str, alike: list[Column], values: list[Column]) -> list[Column]:
    """A flag that names no tag speaks for the values before it or, if such flags lead the table, for those after it."""
    places = [other.index for other in alike]
    if values and places[0] < values[0].index:
        end = min((place for place in places if place > column.index), default=np.inf)
        return [value for value in values if column.index < value.index < end]
    start = max((place for place in places if place < column.index), default=-1)
    before = [value for value in values if start < value.index < column.index]
    return before[-1:] if role == ROCKWELL else before


def _holds_flags(column: Column, role: str, options: ReadOptions, *, is_named: bool) -> bool:
    """Tell flags from a measurement or a state that happens to be called so. `is_named`: its heading names its tag."""
    cells = Counter(fold_name(cell) for cell in column.sample)
    if role == ROCKWELL or not cells:
        return True
    codes = {text: code for text in cells if (code := parse_code(text)) is not None}
    if any(_is_listed(text, options.good_quality) for text in cells):
        return True
    verdicts = [judge_word(text) for text in cells.elements()]
    if sum(verdict is not None for verdict in verdicts) > len(verdicts) / 2 or True in verdicts:
        return True
    if any(re.match(r"[+-]?\d", text) and text not in codes for text in cells):
        return False
    is_few = len(cells) <= 8 and (is_named or len(cells) <= max(2, cells.total() / 3))
    if opc_convention(codes.values()) and (is_few or (is_named and role not in VAGUE_ROLES)):
        return True
    if role not in VAGUE_ROLES:
        is_boolean = all(text in TRUE_WORDS or text in FALSE_WORDS for text in cells)
        is_plain = is_boolean or judge_flags(role, cells, ()) is not None
        return is_plain or ((is_named or is_few) and options.layout != "wide")
    return is_named and len(role) > 2 and len(codes) > 1 and options.layout != "wide"


def _is_listed(text: str, listed: Sequence[str]) -> bool:
    code = parse_code(text)
    return any(text == fold_name(word) or (code is not None and code == parse_code(fold_name(word))) for word in listed)


class FlagReader:
    """Reads all the quality columns of one table. Those with the same role share one convention."""

    def __init__(
        self, columns: Sequence[FlagColumn], headings: Sequence[str], options: ReadOptions, account: ReadNotes
    ) -> None:
        self._headings, self._listed, self._account = headings, options.good_quality, account
        self._cells = {column: factorise(column.cells) for column, _ in dict.fromkeys(columns)}
        # A dead instrument's column holds only 0, which the others' 192 shows to be bad.
        self._counts: dict[str, Counter[str]] = {}
        for column, role in dict.fromkeys(columns):
            codes, texts = self._cells[column]
            for text, count in zip(texts, np.bincount(codes).tolist(), strict=True):
                self._counts.setdefault(role, Counter())[fold_name(text)] += count
        self.read = cache(self._read)
        if self._listed and not columns:
            account.warn(f"No column of flags was found, so {option('good_quality')} marks no sample bad.")
        elif self._listed and not any(self._share_listed(role) or self._counts[role][""] for role in self._counts):
            found = list_some([quoted(text) for text in self._counts[columns[0][1]]], 6)
            raise InputError(f"would leave no sample good: the flags are {found}", where="good_quality")

    def _share_listed(self, role: str) -> float:
        counts = self._counts[role]
        return sum(count for text, count in counts.items() if _is_listed(text, self._listed)) / counts.total()

    def _read(self, columns: tuple[FlagColumn, ...]) -> list[Flags]:
        """Return the flags of one value. A sample is good only if every column that can be understood says so."""
        columns = tuple((column, role) for column, role in columns if set(self._counts[role]) != {""})
        good = self._good_as_listed(columns) | self._good_by_rule(columns)
        flags = []
        for column, words in good.items():
            codes, texts = self._cells[column]
            kept = list_some([text or "empty" for text in texts if fold_name(text) in words]) or "nothing"
            self._account.understood[f"Good in {quoted(column.label)}"] = kept
            flags.append(Flags(codes, ["" if fold_name(text) in words else f"{column.name} {text}" for text in texts]))
        return flags

    def _good_as_listed(self, columns: Sequence[FlagColumn]) -> dict[Column, frozenset[str]]:
        """`good_quality` applies to the column that it describes best, and to any other that it mostly describes."""
        shares = {flag: self._share_listed(flag[1]) for flag in columns if self._listed}
        # Beside another column, a listed 0 or 1 is not meant for `Questionable`.
        shares = {flag: share for flag, share in shares.items() if flag[1] not in DOUBT_ROLES} or shares
        best = max(shares, key=shares.__getitem__, default=None)
        good = {}
        for (column, role), share in shares.items():
            if (column, role) == best or share > 0.5:
                counts = self._counts[role]
                # Rockwell and many spreadsheets flag only the samples that are not good.
                empty_is_good = role == ROCKWELL or counts[""] > counts.total() / 2
                good[column] = frozenset(
                    text for text in counts if _is_listed(text, self._listed) or (empty_is_good and not text)
                )
        return good

    def _good_by_rule(self, columns: Sequence[FlagColumn]) -> dict[Column, frozenset[str]]:
        listed = self._good_as_listed(columns)
        has_clear = bool(listed) or any(
            role not in (*VAGUE_ROLES, *DOUBT_ROLES, "qualitydetail") for _, role in columns
        )
        good, unsettled = {}, []
        for column, role in columns:
            is_secondary = role == "qualitydetail" or (role in VAGUE_ROLES and not self._says_so_in_words(role))
            if column in listed or (has_clear and is_secondary):
                continue
            if (verdict := judge_flags(role, self._counts[role], self._headings)) is None:
                unsettled.append((column, role))
                continue
            good[column] = verdict.good
            if verdict.assumed:
                self._account.warn(
                    f"In {quoted(column.label)}, {list_some(sorted(filter(None, verdict.good)))} was taken as good "
                    f"and any other code as bad; if this system differs, give {option('good_quality')}."
                )
        for column, role in unsettled:
            flags = list_some([quoted(text) for text in self._cells[column][1] if text], 6)
            if not listed and (column is columns[0][0] or not good):
                own_tag = f", or give {option('layout')} as wide if it is a tag" if column.key != role else ""
                raise InputError(
                    f"it is not known which of the flags {flags} mean good; "
                    f"list them with {option('good_quality')}{own_tag}",
                    where=f"column {quoted(column.label)}",
                )
            self._account.warn(
                f"The flags {flags} in {quoted(column.label)} are not understood, so another column's were used "
                f"alone; see {option('good_quality')}."
            )
        return good

    def _says_so_in_words(self, role: str) -> bool:
        return all(judge_word(text) is not None for text in self._counts[role] if text)
