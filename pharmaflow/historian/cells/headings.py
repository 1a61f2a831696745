"""What headings say: a name, a unit, and the words by which historians mark a column's role."""

import re
import unicodedata

from pharmaflow.historian.options import seconds_in_word
from pharmaflow.unit_names import is_unit_name

_BRACKETED = re.compile(r"(.*?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\})", re.DOTALL)
_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_UNITS = re.compile(
    r"[kmµμun]?(g|l|m|v|a|w|s|n|pa|bar|mol|hz|au)[23]?|[cdm]m[23]?|[kmh]pa|barg|psi[ag]?|rpm|pp[mb]|ph|ntu|abs|a\.u\."
    r"|deg ?[cf]?|[ckf]|volts?|counts?|pcs|lbs?|kwh|nm|wt|-+|1",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"(local|utc|sample|event|log|run|test|elapsed|rel|relative|abs|absolute|iptrend|source|e|clock|wall"
    r"|wallclock|system|pc|plc|record|acquisition)?"
    r"(time|timestamp|datetime|dateandtime|date|stamp)(string|stamp|utc|gmt|local|elapsed|ms|ofday)?"
    r"|t|ts|tstamp|elapsed|duration|dayfraction.*|(datum)?(uhr)?zeit(stempel|punkt)?|datum|temps|heure|dateheure"
    r"|horodatage|tiempo|fecha|hora|fechahora|tempo|dataora|ora|tijd|tid|czas|время|дата|时间|時間|時刻|日時|시간"
)
_TIME_INSIDE = re.compile(r"(?<![a-z])(time|timestamp|zeit|temps|tiempo|elapsed)(?![a-z])|^t[ _]?\d+$")
_ELAPSED_WORDS = {
    "elapsed",
    "time",
    "in",
    "since",
    "from",
    "after",
    "the",
    "start",
    "injection",
    "total",
    "run",
    "test",
}
_OTHER_TIME = re.compile(
    r"(date|time)?(ww|db|row|batch|lot|query|last|next)?(start(ed)?|end|stop|creat(ed?|ion)|modified|updated?|insert(ed)?"
    r"|server|received?|export(ed)?|import(ed)?|stored|archived?|ingest(ed|ion)?|upload(ed)?|retrieved|report(ed)?"
    r"|printed|expiry|calibration|approved|entered|entry)(date|time|stamp|at|on|utc|local)*"
)
TIME_PARTS = {
    **{word: word for word in ("year", "month", "day", "hour", "minute", "second")},
    **dict.fromkeys(["h", "hh", "hr", "hours"], "hour"),
    **dict.fromkeys(["min", "minutes"], "minute"),
    **dict.fromkeys(["s", "ss", "sec", "seconds"], "second"),
}
"""The headings of a time that is spread over several columns."""
_LOT = re.compile(r"(^|[^a-z])(lot|batch)[ _.-]?(id|no\.?|nr\.?|number|name|code|#)?$|^charge(nnummer|nnr\.?)$")
_BATCH = re.compile(
    r"(batch|lot|run|test|trial|exp|experiment|campaign|charge|chargen|versuch|lauf|essai|lote|lotto|ensayo)"
    r"(id|no|nr|num|number|nummer|name|code|ref|index)?"
)


def clean_name(text: str) -> str:
    """Return a name on one line, with single spaces, composed accents and no terminal colour codes."""
    return " ".join(unicodedata.normalize("NFC", re.sub(r"\x1b\[[\d;]*m|[\u200b\ufeff]", "", text)).split())


def split_heading(heading: str) -> tuple[str, str | None]:
    """Return the name and the unit in brackets at its end. Other text in brackets is a part of the name."""
    name, bracketed = split_brackets(heading)
    return (name, bracketed) if bracketed is None or _is_bracketed_unit(bracketed) else (heading, None)


def _is_bracketed_unit(text: str) -> bool:
    """Brackets vouch for more than a bare word would: "kg h-1", "mg API/g" and "bar abs" are units there."""
    words = re.findall(r"[^\W\d_]+", unicodedata.normalize("NFKC", text))
    if re.match(r"[A-Za-z]+[-_ ]?\d\d+[A-Za-z]?$", text):
        return False  # An instrument's code, such as FT101, is no number of feet.
    known = [is_unit_name(word) or bool(seconds_in_word(word)) for word in words]
    if is_unit(text) or "%" in text or (known and all(known)):
        return True
    return bool(known) and known[0] and len(words[0]) > 1 and words[0].lower() not in ("in", "min", "second")


def split_brackets(heading: str) -> tuple[str, str | None]:
    """Return the text before the brackets at the end of a heading, and the text in them."""
    match = _BRACKETED.fullmatch(heading.translate(_BRACKETS)) if len(heading) < 300 else None
    if not match or not match[1]:
        return heading, None
    unit = (match[2] or match[3] or match[4] or "").strip()
    # "Level[2]" is an item of an array.
    if unit.isdecimal() and heading[len(match[1])] != " ":
        return heading, None
    return heading[: len(match[1])], unit or None


def strip_brackets(cell: str) -> str:
    cell = cell.translate(_BRACKETS)
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell


def key(name: str) -> str:
    """Return a name in lower case, as letters and digits only."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def is_unit(text: str) -> bool:
    """Return whether text looks like a unit of measure, or like a date's pattern."""
    plain = unicodedata.normalize("NFKC", text)
    if strip_brackets(plain) != plain or seconds_in_word(plain) or re.search(r"(?i)hh:mm|mm:ss|yyyy", plain):
        return True
    parts = re.split(r"\s?[/*·]\s?", plain)
    known = [bool(_UNITS.fullmatch(part) or seconds_in_word(part)) for part in parts]
    return len(plain) <= 16 and (bool(re.search("[%°‰]", plain)) or known[-1] or (len(parts) > 1 and known[0]))


def _words(name: str) -> list[str]:
    """Return the words of a name in lower case. A capital starts a new one, as in "ClockTime"."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def split_time_unit(name: str) -> tuple[str, str | None]:
    """Split the name from the unit in a time column's heading such as "time_s", "t / min", "Time in h" or "Minutes"."""
    words = _words(name[:200])
    units = [word for word in words if len(word) > 2 and word != "day" and seconds_in_word(word)]
    others = set(words) - set(units)
    if len(units) == 1 and others & {"elapsed", "since", "from", "after"} and others <= _ELAPSED_WORDS:
        return "elapsed", units[0]
    match = re.fullmatch(r"(.*?)(?:(?:\s+in\s+|[\s_/,.-]+|(?<=[a-z])(?=[A-Z]))([A-Za-z]+))", name[:200])
    if match and seconds_in_word(match[2]):
        return match[1], match[2]
    return ("time", name) if seconds_in_word(name) and (len(name) > 1 or name == "s") else (name, None)


def is_time_heading(heading: str) -> bool:
    """Return whether a heading is a word for time, and nothing more."""
    name, unit = split_brackets(heading)
    if key(name) in ("t", "ts") and unit and not seconds_in_word(unit) and unit != "-":
        return False
    return bool(_TIME.fullmatch(key(split_time_unit(name)[0])))


def mentions_time(heading: str) -> bool:
    """Return whether a heading might be that of a time column, like "FT101 Time" or "t2"."""
    name, unit = split_brackets(heading)
    if unit and (seconds_in_word(unit) is None and unit != "-") and is_unit(unit):
        return is_time_heading(heading)
    return is_time_heading(heading) or bool(
        _TIME_INSIDE.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", split_time_unit(name)[0]).casefold())
    )


def is_other_time(heading: str) -> bool:
    """Return whether a heading names some time other than the sample's own, such as when the row was stored."""
    return bool(_OTHER_TIME.fullmatch(key(split_brackets(heading)[0])))


def is_lot_heading(name: str) -> bool:
    return bool(_LOT.search(name.casefold()))


def is_batch_heading(name: str) -> bool:
    """Return whether a heading is a word for a batch, a run or an experiment."""
    return is_lot_heading(name) or bool(_BATCH.fullmatch(key(name)))


def fold_name(name: str) -> str:
    """Return a name without the differences that typing makes: letter case, spacing and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
