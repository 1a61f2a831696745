"""Cells as numbers, with either decimal mark, and the words that stand among them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.values import AMBIGUOUS_NUMBER, match_number
from pharmaflow.historian.formats.grid import (
    ArrowColumn,
    ReadNotes,
    factorise,
    is_text,
    map_chunks,
    to_mask,
    translate_bytes,
)
from pharmaflow.historian.options import option

if TYPE_CHECKING:
    from pharmaflow.historian.layout.table import Column

_OTHER_MARK = {".": ",", ",": "."}
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_BOOLEANS = {"true": 1.0, "false": 0.0}


def _proven_mark(digits: str) -> str | None:
    """Return the decimal mark that these digits prove, if any."""
    marks = [sign for sign in digits if sign in ".,"]
    if not marks or AMBIGUOUS_NUMBER.fullmatch(digits):
        return None
    return _OTHER_MARK[marks[0]] if len(marks) > 1 and len(set(marks)) == 1 else marks[-1]


def _digits(cells: Iterable[str]) -> list[str]:
    matches = (match for cell in cells if (match := match_number(cell)))
    return [match["digits"] + ("0" if match["power"] else "") for match in matches]


@dataclass(frozen=True)
class Numbers:
    """A column as numbers. Cells that are not plain numbers are listed apart, with their words."""

    values: np.ndarray
    filled: np.ndarray
    odd: np.ndarray | None = None
    """For each row, an index into `words` and `units`, or -1."""
    words: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    """The unit typed beside the number, or ""."""

    def at(self, rows: np.ndarray | slice) -> "Numbers":
        odd = None if self.odd is None else self.odd[rows]
        return Numbers(self.values[rows], self.filled[rows], odd, self.words, self.units)


class NumberReader:
    """Reads the columns of one table, which lend each other evidence of the decimal mark."""

    def __init__(self, columns: Iterable["Column"], given: str | None, separator: str, account: ReadNotes) -> None:
        self._given, self._separator, self._account = given, separator, account
        self._digits = {column: _digits(column.sample) for column in columns if is_text(column.cells)}
        self._proven_marks = {mark for digits in self._digits.values() for mark in map(_proven_mark, digits) if mark}
        self._cache: dict[Column, Numbers] = {}

    def __call__(self, column: "Column") -> Numbers:
        if column not in self._cache:
            self._cache[column] = self._parse_text(column) if is_text(column.cells) else _from_numeric(column.cells)
        return self._cache[column]

    def _decimal_mark(self, column: "Column") -> str:
        digits = self._digits.get(column, [])
        proven = [mark for mark in map(_proven_mark, digits) if mark]
        if proven:
            return self._given if self._given in proven else max(".,", key=proven.count)
        ambiguous = next((text for text in digits if AMBIGUOUS_NUMBER.fullmatch(text)), None)
        usual = self._given or ("," if self._proven_marks == {","} else ".")
        if ambiguous is None or self._given:
            return usual
        used = ambiguous[-4]
        if (self._proven_marks == {used} and self._separator != used) or (used == "." and not self._proven_marks):
            return used
        proof = rf"^\s*[+-]?((0|\d{{4,}})\{used}\d+|\d+\{used}(\d{{1,2}}|\d{{4,}}))\s*$"
        if pc.any(pc.match_substring_regex(column.cells, proof)).as_py():
            return used
        if self._proven_marks == {used} or (not self._proven_marks and self._separator == ";"):
            self._account.warn(
                f"In {quoted(column.label)}, {quoted(ambiguous)} was read with a decimal comma; "
                f"if the comma marks thousands, give {option('decimal')}."
            )
            return used
        if self._proven_marks == {_OTHER_MARK[used]} and (used == ",") != (self._separator == ";"):
            return _OTHER_MARK[used]
        raise _ambiguous_error(column, ambiguous)

    def _parse_text(self, column: "Column") -> Numbers:
        mark, cells = self._decimal_mark(column), column.cells
        if mark == ",":
            self._account.understood["Decimal mark"] = "comma"
        values = _parse_plain(cells, mark)
        filled = to_mask(cells.is_valid()) if cells.null_count else np.ones(len(cells), dtype=bool)
        rows = np.flatnonzero(filled & ~np.isfinite(values))
        if not len(rows):
            return Numbers(values, filled)
        codes, words = factorise(cells.take(rows))
        matches = [match_number(word) for word in words]
        self._check_thousands(column, mark, _digits(words))
        numbers = [
            _to_float(match, mark) if match else _BOOLEANS.get(word.lower(), math.nan)
            for match, word in zip(matches, words, strict=True)
        ]
        values[rows] = np.array(numbers)[codes]
        if "" in words:
            filled[rows[codes == words.index("")]] = False
        odd = np.full(len(values), -1, dtype=np.int32)
        odd[rows] = codes
        return Numbers(values, filled, odd, tuple(words), tuple((match and match["unit"]) or "" for match in matches))

    def _check_thousands(self, column: "Column", mark: str, digits: list[str]) -> None:
        grouped = next((text for text in digits if AMBIGUOUS_NUMBER.fullmatch(text) and text[-4] != mark), None)
        if grouped is None or self._given:
            return
        if _OTHER_MARK[mark] in map(_proven_mark, digits):
            raise _ambiguous_error(column, grouped)
        self._account.warn(
            f"In {quoted(column.label)}, {quoted(grouped)} was read as {grouped.replace(_OTHER_MARK[mark], '')}, since "
            f"the file's decimal mark is {quoted(mark)}; see {option('decimal')}."
        )


def _ambiguous_error(column: "Column", digits: str) -> InputError:
    return InputError(
        f"{quoted(digits)} is ambiguous: it may be {digits.replace(',', '.')} or {re.sub('[.,]', '', digits)}; "
        f"say which sign is the decimal mark with {option('decimal')}",
        where=f"column {quoted(column.label)}",
    )


def _from_numeric(cells: ArrowColumn) -> Numbers:
    values = np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    filled, infinite = ~np.isnan(values), np.isinf(values)
    values[infinite] = np.nan
    if infinite.any():
        return Numbers(values, filled, np.where(infinite, 0, -1), ("inf",), ("",))
    return Numbers(values, filled)


def _parse_plain(cells: ArrowColumn, mark: str) -> np.ndarray:
    """Return the cells that are nothing but a number with this mark; NaN elsewhere."""
    values = np.empty(len(cells))

    def fill(chunk: pa.Array, first: int) -> None:
        chunk = translate_bytes(chunk, _SWAP_MARKS) if mark == "," else chunk
        try:
            numbers = chunk.cast(pa.float64())
        except pa.ArrowInvalid:
            chunk = pc.ascii_trim_whitespace(chunk)
            plain = pc.match_substring_regex(chunk, r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
            numbers = pc.if_else(plain, chunk, None).cast(pa.float64())
        values[first : first + len(chunk)] = numbers.to_numpy(zero_copy_only=False)

    map_chunks(fill, cells)
    return values


def _to_float(match: re.Match[str], mark: str) -> float:
    digits = match["digits"]
    mark = _proven_mark(digits + ("0" if match["power"] else "")) or mark
    value = float(re.sub(rf"[\{_OTHER_MARK[mark]} '’]", "", digits).replace(",", ".") + (match["power"] or ""))
    return value if math.isfinite(value) else math.nan
