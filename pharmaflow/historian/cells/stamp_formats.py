"""Where the fields of a date and a time lie in a stamp, judged from its shape: the text with every digit as 0."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

Span = tuple[int, int]
SHAPE = bytes.maketrans(b"123456789", b"000000000")

# English, German, French, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = re.compile(
    r"t|at|um|de|a|st|nd|rd|th|uhr|[年月日년월일]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
    r"|mo|di|mi|do|fr|sa|so|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
)
ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
ZONE_HOURS |= {"EET": 2, "EEST": 3, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
ZONE_HOURS |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_ZONE = (
    rf"(?:\s?(?P<zone>{'|'.join(ZONE_HOURS)}|IST)\b)?(?:\s?(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0))?"
    r"(?:\s?\([A-Z a-z]+\)|\[[\w/]+\])?"
)
_HALF = r"(?:\s?(?P<half>[ap])\.?\s?m\b\.?)?"
_TIMES = [
    re.compile(pattern + _HALF + _ZONE, re.IGNORECASE)
    for pattern in (
        r"(?P<before>[上下]午|午[前後]|오[전후])?\s?(?:(?<=0000):)?(?<!0)(?P<hour>^0{3,4}|00?):(?P<minute>00?)"
        r"(?::(?P<second>00?))?(?:(?:[.,:]|(?<=:00:00);(?=000$))(?P<fraction>0+))?(?!0)",
        r"(?<=0[\sT_-])(?P<hour>00?)(?P<mark>[.h-])(?P<minute>00)[.m-](?P<second>00)(?:[.,](?P<fraction>0+))?(?!0)(?<=.{14})",
        r"(?<=^0{8})[\sT_-]?(?P<hour>00)(?P<minute>00)(?P<second>00)(?:[.,](?P<fraction>0+))?(?!0)",
    )
]


@dataclass(frozen=True)
class StampFormat:
    """Each field's place in the UTF-8 bytes of a stamp, and the fields that are spelt in letters."""

    spans: dict[str, Span]
    """Of hour, minute, second, fraction, zone_hour, zone_minute and days, those that are present."""
    date: tuple[Span, ...] = ()
    """The date's numbers in the order written: three, or two beside a month's name."""
    month: int = 0
    dotted: bool = False
    afternoon: bool | None = None
    zone_sign: int = 0
    zone_hours: int | None = None


def find_stamp_format(text: str) -> StampFormat | None:
    """Return how a stamp is laid out, or None if it is not a date, a time of day or both."""
    return format_of_shape(text.encode().translate(SHAPE)) if 4 <= len(text) <= 80 else None


@lru_cache(maxsize=4096)
def format_of_shape(raw: bytes) -> StampFormat | None:
    shape = raw.decode(errors="replace")
    if len(shape) > 80 or "0" not in shape:
        return None

    def byte_span(span: Span) -> Span:
        return len(shape[: span[0]].encode()), len(shape[: span[1]].encode())

    clock = next((found for pattern in _TIMES if (found := pattern.search(shape))), None)
    fields = {name: text for name, text in clock.groupdict().items() if text} if clock else {}
    spans = {name: byte_span(clock.span(name)) for name, text in fields.items() if clock and text[0] == "0"}
    rest = shape[: clock.start()] + " " * len(clock[0]) + shape[clock.end() :] if clock else shape
    if clock and (days := re.fullmatch(r"\s*(0{1,5})(?: ?(?:days?|d),?|\.)\s*", rest)):
        return StampFormat(spans | {"days": byte_span(days.span(1))})
    date = _find_date(rest, timed=bool(clock))
    if date is None:
        return None
    half = fields.get("half", "").lower() or fields.get("before")
    return StampFormat(
        spans,
        tuple(map(byte_span, date[0])),
        date[1],
        dotted=bool(re.search(r"0\. ?00?\. ?0", rest)),
        afternoon=half in ("p", "下午", "午後", "오후") if half else None,
        zone_sign={"+": 1, "-": -1}.get(fields.get("sign", ""), 0),
        zone_hours=0 if "sign" in fields else ZONE_HOURS.get(fields.get("zone", "").upper()),
    )


def _find_date(text: str, *, timed: bool) -> tuple[list[Span], int] | None:
    """Return the places of a date's numbers and its named month, from what is left of a stamp without its time."""
    if re.search(r"[^\w\s.,/'\u0300-\u036f-]", text):
        return None
    words = [word for word in re.findall(r"[^\W\d_]+", _strip_accents(text)) if not _FILLERS.fullmatch(word)]
    months = [_month_number(word) for word in words]
    numbers = [found.span() for found in re.finditer("0+", text)]
    widths = [end - start for start, end in numbers]
    if timed and not words and widths == [8]:
        start = numbers[0][0]
        return [(start, start + 4), (start + 4, start + 6), (start + 6, start + 8)], 0
    if len(months) > 1 or 0 in months or not set(widths) <= {1, 2, 4} or widths.count(4) > 1:
        return None
    if not widths:
        return ([], 0) if timed and not re.search(r"[^\W_T]", text) else None
    if months:
        return (numbers, months[0]) if len(numbers) == 2 else None
    separated = timed or re.search(r"0([./-]) ?0+\1 ?0|[年년]", text)
    return (numbers, 0) if len(numbers) == 3 and separated and widths[1] < 4 and max(widths[::2]) > 1 else None


def _strip_accents(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text.lower())))


def _month_number(word: str) -> int:
    found = [number for number, names in enumerate(_MONTHS, 1) if any(n.startswith(word) for n in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else 0
