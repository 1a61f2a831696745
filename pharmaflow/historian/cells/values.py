"""Recognising a cell as a number, or as a word for a failed reading."""

import re
import unicodedata

from pharmaflow.historian.cells.headings import is_unit

AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose mark may set off decimals or thousands."""
TRUE_WORDS = frozenset(
    {"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro", "yes", "ja", "oui", "t", "y"}
)
FALSE_WORDS = frozenset({"false", "falsch", "faux", "falso", "onwaar", "no", "nein", "non", "f", "n"})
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


def is_fault(word: str) -> bool:
    """Return whether a word is one that stands for a failed reading, such as "I/O Timeout"."""
    return bool(_FAULT.fullmatch(word[:200]))


def match_number(cell: str) -> re.Match[str] | None:
    """Return the parts of a cell that is a number, perhaps with a unit after it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    match = _NUMBER.fullmatch(cell[2:-1] if cell.startswith('="') else cell.removeprefix("'"))
    if not match or not (unit := match["unit"]):
        return match
    # "12A" is a name; "12 A" and "12%" are numbers.
    return match if is_unit(unit) and unit[0] not in "([" and (match["gap"] or not unit.isupper()) else None
