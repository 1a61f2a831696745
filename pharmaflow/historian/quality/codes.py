"""Which of a quality column's codes and words mean good, by the rules of OPC DA, OPC UA and each historian."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from pharmaflow.historian.cells.values import FALSE_WORDS, TRUE_WORDS, is_fault

# A role is a heading's word for its flags. They are in order of trust, where a file has several.
VALID_ROLES = ("validity", "isgood", "good", "isvalid", "valid")
QUALITY_ROLES = (
    *(
        "dataintegrity",
        "quality",
        "qualitat",
        "qualität",
        "qualité",
        "qualite",
        "calidad",
        "qualitycode",
        "dataquality",
    ),
    *("opcquality", "iptrendqlevel", "iptrendqstatus", "iptrendstatus", "qstatus", "qualitystring", "qualitytext"),
    *("qualityflag", "qualitystatus", "qual", "statuscode", "opcstatus", "qualitydetail"),
)
DOUBT_ROLES = ("questionable", "isquestionable", "isbad", "bad", "invalid")
VAGUE_ROLES = ("status", "sts", "flag", "flags", "q", "qc")
"""These may as well head a machine's state."""
ROCKWELL = "stsnn"
ROLES = (*VALID_ROLES, *QUALITY_ROLES, *DOUBT_ROLES, ROCKWELL, *VAGUE_ROLES)

_GOOD_WORD = re.compile(r"(ok|okay|valid|normal|gut|bon|bueno|initial value)(?![a-z]).*|(.*opc|.*[^a-z])?good.*|g")
_BAD_WORD = re.compile(
    r"(.*opc|.*[^a-z])?(bad|uncertain|suspect|questionable|doubtful|stale|schlecht|unsicher|not?[ _-]?good).*|nok|b|u"
)
_IGNITION_STALE = 500


class Convention(NamedTuple):
    """One system's rule for numeric codes."""

    name: str
    is_good: Callable[[int], bool]
    certain: bool = False
    """Whether the heading or the codes leave no other reading, even if most samples then come out bad."""
    assumed: bool = False
    """Whether it is a guess, of which the user is warned."""


def _is_good_in_da(code: int) -> bool:
    """OPC DA sets bits 7 and 6 for good, whatever the high bytes. Siemens also calls bit 7 alone good."""
    return code >= 0 and bool(code & 0x80) and code != _IGNITION_STALE


# OPC UA has the severity in the top two of 32 bits, which some programs write as a signed number.
_OPC_UA = Convention("OPC UA", lambda code: 0 <= code < 2**30, certain=True)
_OPC_DA = Convention("OPC DA", _is_good_in_da)
_IGNITION = Convention("Ignition", lambda code: 192 <= code < 256, certain=True)
# Wonderware's 133 is the good value that was current when the query starts. 44, 150 and 151 are first values too.
_WONDERWARE = Convention("Wonderware", lambda code: code in (0, 133))
_WONDERWARE_DETAIL = Convention("Wonderware", lambda code: 192 <= code & 0xFFFF < 256 or code in (44, 150, 151))
_ASPEN = Convention("Aspen IP.21", lambda code: code in (0, 4))


def parse_code(text: str) -> int | None:
    if found := re.fullmatch(r"(?:0x|16#)([\da-f]{1,16})", text):
        return int(found[1], 16)
    if re.fullmatch(r"-?\d{1,3}([.,' ]\d{3}){2,3}", text):
        return int(re.sub("[.,' ]", "", text))
    if not re.fullmatch(r"[+-]?\d{1,18}([.,]\d*)?(e[+-]?\d\d?)?", text):
        return None
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else None


def judge_word(word: str) -> bool | None:
    """Return whether a word in lower case says good or bad, or None if it says neither."""
    if _BAD_WORD.fullmatch(word):
        return False
    if _GOOD_WORD.fullmatch(word):
        return True
    return False if is_fault(word) else None


def opc_convention(codes: Collection[int]) -> Convention | None:
    """Return the OPC standard that these codes show by themselves."""
    if any(2**30 <= code < 2**32 or -(2**31) <= code < -(2**29) for code in codes):
        return _OPC_UA
    # These are the usual good codes, with any limit bits.
    if any(code > 0 and code & 0xFC in (0x80, 0xC0, 0xD8) for code in codes):
        return _OPC_DA._replace(assumed=any(code & 0xC0 == 0x80 for code in codes))
    return None


def find_convention(role: str, codes: Collection[int], headings: Collection[str]) -> Convention:
    """Choose the rule for a column's numeric codes from its role, the codes and the table's other headings."""
    if role in VALID_ROLES:
        return Convention("validity", lambda code: code == 1 or (code == -1 and role != "validity"))
    if role in DOUBT_ROLES:
        return Convention("flag of doubt", lambda code: code == 0, certain=True)
    if role == ROCKWELL:
        return Convention("Rockwell", lambda code: code == 0)
    if role == "dataintegrity":
        return _IGNITION
    if role == "qualitydetail":
        return _WONDERWARE_DETAIL
    if opc := opc_convention(codes):
        return opc._replace(certain=opc.certain or role == "opcquality")
    if role == "opcquality":
        return _OPC_DA
    if any(heading.startswith("iptrend") for heading in headings):
        return _ASPEN
    if role == "quality" and ({"tagname", "datetime"} <= set(headings) or "qualitydetail" in headings):
        return _WONDERWARE
    if role == "statuscode" and not any(code & 0xF800 or 0 < code < 0x400 for code in codes):
        return _OPC_UA
    if "status" in role and set(codes) <= {0, 1, 2, 4, 5, 6}:
        return _ASPEN._replace(assumed=any(codes))
    return Convention("0 for good", lambda code: code == 0 or code == 133, assumed=True)


class Verdict(NamedTuple):
    good: frozenset[str]
    assumed: bool


def judge_flags(role: str, counts: Mapping[str, int], headings: Collection[str]) -> Verdict | None:
    """Decide which flags, given in lower case with their counts, mean good. Return None if that cannot be settled.

    A reading that is not certain, and by which most samples are bad, is taken to be the wrong one.
    """
    codes = {text: code for text in counts if (code := parse_code(text)) is not None}
    convention = find_convention(role, set(codes.values()), headings)
    good, doubtful = set[str](), Counter[str]()
    for text, count in counts.items():
        if text in codes:
            is_good, certain = convention.is_good(codes[text]), convention.certain
        elif text in TRUE_WORDS or text in FALSE_WORDS:
            is_good, certain = (text in TRUE_WORDS) != (role in DOUBT_ROLES), role in (*VALID_ROLES, *DOUBT_ROLES)
        elif text:
            is_good, certain = bool(judge_word(text)), judge_word(text) is not None or role == ROCKWELL
        else:
            is_good, certain = True, True
        if is_good:
            good.add(text)
        elif not certain:
            doubtful[text] = count
    if doubtful.total() > sum(counts.values()) / 2 or (doubtful and not good):
        return None
    return Verdict(frozenset(good), bool(codes) and convention.assumed)
