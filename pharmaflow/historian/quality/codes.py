"""Quality columns: which of each historian's codes mean good."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import key
from pharmaflow.historian.cells.values import is_fault
from pharmaflow.historian.formats.grid import ReadNotes, factorise, list_some
from pharmaflow.historian.layout.table import Column
from pharmaflow.historian.options import option

# In order of trust, where a file has several.
QUALITY_KEYS = (
    *("validity", "dataintegrity", "quality", "qualitat", "qualität", "qualitycode", "opcquality", "iptrendqlevel"),
    *("iptrendqstatus", "iptrendstatus", "qstatus", "qualitystring", "qualitydetail", "isgood", "good", "valid"),
    *("statuscode", "status", "flag", "q"),
)
_GOOD_WORD = re.compile(r"(good|ok|okay|valid|normal|gut|bon)(?![a-z]).*|good.*|true|yes|g")
_BAD_WORD = re.compile(r"(bad|uncertain|suspect|questionable|stale|schlecht).*|false|no|nok|b|u")
# OPC DA sets the top two bits of the low byte for good; Ignition follows it.
_OPC_GOOD = range(192, 256)
_USUAL_CODES = {0, 1, 2, 4, 5, 6, 8, 12, 16, 20, 24, 28, 32, 64, 68, 80, 84, 88, 133, 192, 216}


@dataclass(frozen=True)
class Flags:
    """Each row's flag as an index into `reasons`, which is "" for good."""

    codes: np.ndarray
    reasons: list[str]


def _parse_code(text: str) -> int | None:
    if re.fullmatch(r"0x[\da-f]{1,16}", text):
        return int(text, 16)
    if not re.fullmatch(r"[+-]?\d{1,18}([.,]\d*)?(e[+-]?\d\d?)?", text):
        return None
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else None


def looks_like_quality(column: Column, *, by_codes: bool) -> bool:
    """Return whether a column beside a tag holds flags, and is not a measurement that happens to be called so."""
    texts = {cell.lower() for cell in column.sample}
    if any(_GOOD_WORD.fullmatch(text) or _BAD_WORD.fullmatch(text) for text in texts - {"true", "false", "yes", "no"}):
        return by_codes or all(_GOOD_WORD.fullmatch(t) or _BAD_WORD.fullmatch(t) or is_fault(t) for t in texts)
    return by_codes and bool(texts) and all(_parse_code(t) in _USUAL_CODES or t in ("true", "false") for t in texts)


def read_flags(
    column: Column, role: str, keys: Collection[str], good_quality: Collection[str], account: ReadNotes
) -> Flags:
    """`role` is the column's word from QUALITY_KEYS, and `keys` are all the table's headings."""
    codes, texts = factorise(column.cells)
    lowered = [text.lower() for text in texts]
    if role == "questionable":
        good = [text not in ("true", "1") for text in lowered]
    elif good_quality:
        accepted = {word.lower() for word in good_quality} | (
            {_parse_code(word.lower()) for word in good_quality} - {None}
        )
        good = [text in accepted or _parse_code(text) in accepted for text in lowered]
    else:
        good = _infer_good_flags(column, role, keys, texts, np.bincount(codes).tolist(), account)
    if role != "questionable":
        kept = list_some([text for text, is_good in zip(texts, good, strict=True) if is_good and text]) or "nothing"
        account.understood[f"Good in {quoted(column.label)}"] = kept
    return Flags(codes, ["" if is_good else f"{column.name} {text}" for text, is_good in zip(texts, good, strict=True)])


def _infer_good_flags(
    column: Column, role: str, keys: Collection[str], texts: list[str], counts: list[int], account: ReadNotes
) -> list[bool]:
    """Decide which of a column's distinct flags mean good, where the user has not listed them."""
    lowered = [text.lower() for text in texts]
    numbers = [_parse_code(text) for text in lowered]
    code_counts = {number: count for number, count in zip(numbers, counts, strict=True) if number is not None}
    good_codes = _good_codes(column, role, keys, code_counts, account)
    words = [text for text, number in zip(lowered, numbers, strict=True) if text and number is None]
    known = any(_GOOD_WORD.fullmatch(word) or _BAD_WORD.fullmatch(word) for word in words)
    if not known and not good_codes and not all(map(is_fault, words)) and "" not in texts:
        raise _unknown_flags_error(column, texts)
    return [
        not text or number in good_codes or bool(_GOOD_WORD.fullmatch(text))
        for text, number in zip(lowered, numbers, strict=True)
    ]


def _good_codes(
    column: Column, role: str, keys: Collection[str], counts: dict[int, int], account: ReadNotes
) -> Collection[int]:
    if not counts:
        return ()
    if role in ("validity", "isgood", "good", "valid"):
        return (1, -1) if role != "validity" else (1,)
    if role in ("dataintegrity", "opcquality", "qualitydetail") or any(code in (192, 216) for code in counts):
        return _OPC_GOOD
    if role.startswith("iptrend") or any(heading.startswith("iptrend") for heading in keys):
        return (0, 4)
    # Wonderware's 133 is the good value that was current when the query starts.
    if role == "quality" and ({"tagname", "datetime"} <= set(keys) or "qualitydetail" in keys):
        return (0, 133)
    if role == "statuscode" and max(counts) >= 2**30:
        return [code for code in counts if 0 <= code < 2**30]
    aspen = "status" in key(role) and set(counts) <= {0, 1, 2, 4, 5, 6}
    good = (0, 4) if aspen else (0,)
    if sum(counts.get(code, 0) for code in good) < sum(counts.values()) / 2:
        raise _unknown_flags_error(column, [str(code) for code in counts])
    if set(counts) - {0}:
        account.warn(
            f"In {quoted(column.label)}, {' or '.join(map(str, good))} was taken as good and any other code as bad; "
            f"if this system differs, give {option('good_quality')}."
        )
    return good


def _unknown_flags_error(column: Column, texts: list[str]) -> InputError:
    return InputError(
        f"it is not known which of the flags {list_some([quoted(text) for text in texts if text], 6)} mean good; "
        f"list them with {option('good_quality')}",
        where=f"column {quoted(column.label)}",
    )
