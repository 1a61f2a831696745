"""Cells as numbers, with either decimal mark, and the words that stand among them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.formats.grid import Account, each_chunk, encoded, is_text, mask, translated
from pharmaflow.historian.layout.headings import is_unit
from pharmaflow.historian.options import option

if TYPE_CHECKING:
    from pharmaflow.historian.layout.table import Column

AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose mark may set off decimals or thousands."""
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:[1-9]\d{0,2}(?P<group>[., '’])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?"
    r"|\d+(?:[.,]\d+|\.)?|[.,]\d+))(?P<power>[eE][+-]?\d+)?(?P<gap> ?)(?P<unit>[^\d\s.,:+/-].{0,15})?",
    re.ASCII,
)
_FAULT = re.compile(
    r"[<>?*].*|#(?!\d).*|\[-?\d+\].*|[-–—.]+|\(?(null|none|nil)\)?|n[./]? ?[ad]\.?|nat"
    r"|[+-]?(nan|inf|infinity|∞|1\.#\w+)"
    r"|.*\b(bad|error|err|fail|failed|failure|fault|time ?out|timed out|invalid|shutdown|no (good )?data|no result"
    r"|no sample|no value|missing|offline|off-line|(over|under|out of) ?(range|flow)|scan off|intf shut|pt created"
    r"|configure|not connect(ed)?|out of serv(ice)?|unit down|doubtful|uncertain|not found|lod|loq)\b.*",
    re.IGNORECASE,
)
_SWAP = bytes.maketrans(b".,", b",.")
_TRUTH = {"true": 1.0, "false": 0.0}


def is_fault(word: str) -> bool:
    """Whether a word is one that stands for a failed reading, such as "I/O Timeout"."""
    return bool(_FAULT.fullmatch(word[:200]))


def spelt_number(cell: str) -> re.Match[str] | None:
    """The parts of a cell that is a number, perhaps with a unit after it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    found = _NUMBER.fullmatch(cell[2:-1] if cell.startswith('="') else cell.removeprefix("'"))
    if not found or not (unit := found["unit"]):
        return found
    # "12A" is a name; "12 A" and "12%" are numbers.
    return found if is_unit(unit) and unit[0] not in "([" and (found["gap"] or not unit.isupper()) else None


def _mark_shown(digits: str) -> str | None:
    """The decimal mark that these digits prove, if any."""
    marks = [sign for sign in digits if sign in ".,"]
    if not marks or AMBIGUOUS.fullmatch(digits):
        return None
    return _OTHER[marks[0]] if len(marks) > 1 and len(set(marks)) == 1 else marks[-1]


def _digits(cells: Iterable[str]) -> list[str]:
    spelt = (found for cell in cells if (found := spelt_number(cell)))
    return [found["digits"] + ("0" if found["power"] else "") for found in spelt]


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

    def __init__(self, columns: Iterable["Column"], given: str | None, separator: str, account: Account) -> None:
        self._given, self._separator, self._account = given, separator, account
        self._digits = {column: _digits(column.sample) for column in columns if is_text(column.cells)}
        self._shown = {mark for digits in self._digits.values() for mark in map(_mark_shown, digits) if mark}
        self._read: dict[Column, Numbers] = {}

    def __call__(self, column: "Column") -> Numbers:
        if column not in self._read:
            self._read[column] = self._parsed(column) if is_text(column.cells) else _typed(column.cells)
        return self._read[column]

    def _mark(self, column: "Column") -> str:
        digits = self._digits.get(column, [])
        shown = [mark for mark in map(_mark_shown, digits) if mark]
        if shown:
            return self._given if self._given in shown else max(".,", key=shown.count)
        doubtful = next((text for text in digits if AMBIGUOUS.fullmatch(text)), None)
        usual = self._given or ("," if self._shown == {","} else ".")
        if doubtful is None or self._given:
            return usual
        used = doubtful[-4]
        if (self._shown == {used} and self._separator != used) or (used == "." and not self._shown):
            return used
        proof = rf"^\s*[+-]?((0|\d{{4,}})\{used}\d+|\d+\{used}(\d{{1,2}}|\d{{4,}}))\s*$"
        if pc.any(pc.match_substring_regex(column.cells, proof)).as_py():
            return used
        if self._shown == {used} or (not self._shown and self._separator == ";"):
            self._account.warn(
                f"In {quoted(column.label)}, {quoted(doubtful)} was read with a decimal comma; "
                f"if the comma marks thousands, give {option('decimal')}."
            )
            return used
        if self._shown == {_OTHER[used]} and (used == ",") != (self._separator == ";"):
            return _OTHER[used]
        raise _ambiguous(column, doubtful)

    def _parsed(self, column: "Column") -> Numbers:
        mark, cells = self._mark(column), column.cells
        if mark == ",":
            self._account.understood["Decimal mark"] = "comma"
        values = _plain(cells, mark)
        filled = mask(cells.is_valid()) if cells.null_count else np.ones(len(cells), dtype=bool)
        rows = np.flatnonzero(filled & ~np.isfinite(values))
        if not len(rows):
            return Numbers(values, filled)
        codes, words = encoded(cells.take(rows))
        spelt = [spelt_number(word) for word in words]
        self._check_thousands(column, mark, _digits(words))
        numbers = [_value(f, mark) if f else _TRUTH.get(w.lower(), math.nan) for f, w in zip(spelt, words, strict=True)]
        values[rows] = np.array(numbers)[codes]
        if "" in words:
            filled[rows[codes == words.index("")]] = False
        odd = np.full(len(values), -1, dtype=np.int32)
        odd[rows] = codes
        return Numbers(values, filled, odd, tuple(words), tuple((f and f["unit"]) or "" for f in spelt))

    def _check_thousands(self, column: "Column", mark: str, digits: list[str]) -> None:
        grouped = next((text for text in digits if AMBIGUOUS.fullmatch(text) and text[-4] != mark), None)
        if grouped is None or self._given:
            return
        if _OTHER[mark] in map(_mark_shown, digits):
            raise _ambiguous(column, grouped)
        self._account.warn(
            f"In {quoted(column.label)}, {quoted(grouped)} was read as {grouped.replace(_OTHER[mark], '')}, since "
            f"the file's decimal mark is {quoted(mark)}; see {option('decimal')}."
        )


def _ambiguous(column: "Column", digits: str) -> InputError:
    return InputError(
        f"{quoted(digits)} is ambiguous: it may be {digits.replace(',', '.')} or {re.sub('[.,]', '', digits)}; "
        f"say which sign is the decimal mark with {option('decimal')}",
        where=f"column {quoted(column.label)}",
    )


def _typed(cells: Any) -> Numbers:
    values = np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    filled, infinite = ~np.isnan(values), np.isinf(values)
    values[infinite] = np.nan
    return (
        Numbers(values, filled, np.where(infinite, 0, -1), ("inf",), ("",))
        if infinite.any()
        else Numbers(values, filled)
    )


def _plain(cells: Any, mark: str) -> np.ndarray:
    """The cells that are nothing but a number with this mark; NaN elsewhere."""
    values = np.empty(len(cells))

    def fill(chunk: Any, first: int) -> None:
        chunk = translated(chunk, _SWAP) if mark == "," else chunk
        try:
            numbers = chunk.cast(pa.float64())
        except pa.ArrowInvalid:
            chunk = pc.ascii_trim_whitespace(chunk)
            plain = pc.match_substring_regex(chunk, r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
            numbers = pc.if_else(plain, chunk, None).cast(pa.float64())
        values[first : first + len(chunk)] = numbers.to_numpy(zero_copy_only=False)

    each_chunk(fill, cells)
    return values


def _value(found: re.Match[str], mark: str) -> float:
    digits = found["digits"]
    mark = _mark_shown(digits + ("0" if found["power"] else "")) or mark
    value = float(re.sub(rf"[\{_OTHER[mark]} '’]", "", digits).replace(",", ".") + (found["power"] or ""))
    return value if math.isfinite(value) else math.nan
