"""Numbers with units: text in, SI floats inside, and the user's unit again on the way out.

The number is parsed here and Pint sees only the unit, since Pint reads "1,5" as 15 and evaluates expressions.
"""

import math
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from functools import cache, lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.unit_names import AMBIGUOUS, ANY_CASE, SYMBOLS

if TYPE_CHECKING:
    import pint

_BASES = {"[mass]": "kg", "[length]": "m", "[time]": "s", "[temperature]": "K", "[substance]": "mol", "[current]": "A"}
_NAMES = {
    "": "a plain number or a share",
    "kg": "a mass",
    "m": "a length",
    "s": "a time",
    "K": "a temperature",
    "m^3": "a volume",
    "kg/s": "a mass flow",
    "m^3/s": "a volume flow",
    "1/s": "a frequency or speed of rotation",
    "kg/m^3": "a density",
}
_SPELLINGS = {
    **dict.fromkeys(["rpm", "rev/min", "r/min", "u/min", "tr/min"], "rpm"),
    **dict.fromkeys(["°c", "° c", "degc", "deg c", "celsius"], "degC"),
    **dict.fromkeys(["°f", "° f", "degf", "deg f"], "degF"),
    **dict.fromkeys(["wt%", "wt %", "wt.%", "%w/w", "% w/w", "%(w/w)", "% (w/w)", "%lc", "% lc", "pct"], "%"),
    **dict.fromkeys(["-", "1", "w/w"], ""),
}
_COMMON = ["kg/h", "g/s", "g/min", "kg", "g", "mg", "s", "min", "h", "L", "L/h", "mL/min", "rpm", "%", "°C", "kg/m^3"]
# Loading Pint takes longer than most runs, so the usual units and their products and ratios are worked out here.
# Each has its factor, and its powers of kg, m, s, K and mol.
USUAL_UNITS = {
    name: (factor, powers)
    for powers, factors in {
        (0, 0, 0, 0, 0): {"1": 1.0, "percent": 0.01},
        (1, 0, 0, 0, 0): {"kg": 1.0, "g": 1e-3, "mg": 1e-6},
        (0, 1, 0, 0, 0): {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6},
        (0, 3, 0, 0, 0): {"L": 1e-3, "mL": 1e-6},
        (0, 0, 1, 0, 0): {"s": 1.0, "min": 60.0, "h": 3600.0},
        (0, 0, -1, 0, 0): {"Hz": 1.0, "rpm": 1 / 60},
        (0, 0, 0, 1, 0): {"K": 1.0},
        (0, 0, 0, 0, 1): {"mol": 1.0, "kmol": 1e3, "mmol": 1e-3},
        (1, 1, -2, 0, 0): {"N": 1.0, "kN": 1e3},
        (1, -1, -2, 0, 0): {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "bar": 1e5},
        (1, 2, -2, 0, 0): {"J": 1.0, "kJ": 1e3},
        (1, 2, -3, 0, 0): {"W": 1.0, "kW": 1e3},
    }.items()
    for name, factor in factors.items()
}
ZERO_CELSIUS = 273.15
_TERM = r"([*/]) *+(?:(\w++)|\(([^()]++)\)) *+(?:\^(-?[1-9]))? *+"
_NUMBER = re.compile(r"([+-]?(?:\d[\d.,]*|[.,]\d+))([eE][+-]?\d+)?\s*(.*)", re.DOTALL | re.ASCII)
_SPACED = re.compile(r"^[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?!\d)")
_POWER = re.compile(r"\^(?:-?\d(?:\.\d+)?|\(-?\d(?:\.\d+)?\))(?![\d^.])")
LONG_RUN = 7200.0
"""Times in a run of up to this many seconds are written in seconds."""
_RUN_DURATION: ContextVar[float | None] = ContextVar("run_duration", default=None)
_SUPERSCRIPTS = re.compile("[⁻¹²³⁴⁵⁶⁷⁸⁹]+")


@dataclass(frozen=True)
class Dimension:
    """The powers of mass, length, time, temperature, amount and current."""

    powers: tuple[float, ...] = (0,) * len(_BASES)

    def __mul__(self, other: "Dimension") -> "Dimension":
        return Dimension(tuple(a + b for a, b in zip(self.powers, other.powers, strict=True)))

    def __truediv__(self, other: "Dimension") -> "Dimension":
        return Dimension(tuple(a - b for a, b in zip(self.powers, other.powers, strict=True)))

    @property
    def si(self) -> str:
        """Return the SI unit, such as "kg/s"; empty for a plain number."""
        terms = [
            (base if abs(power) == 1 else f"{base}^{abs(power):g}", power)
            for base, power in zip(_BASES.values(), self.powers, strict=True)
        ]
        above = "*".join(term for term, power in terms if power > 0)
        below = "".join(f"/{term}" for term, power in terms if power < 0)
        return (above or "1") + below if below else above

    def __str__(self) -> str:
        return _NAMES.get(self.si, f"a quantity in {self.si}")


PLAIN = Dimension()


@dataclass(frozen=True)
class Scale:
    """A unit of measure: SI value = number × factor + offset. Both conversions take arrays too."""

    text: str
    dimension: Dimension
    factor: float
    offset: float = 0.0

    def is_same_as(self, other: "Scale") -> bool:
        """Return whether the two differ at most in their spelling."""
        is_alike = (self.dimension, self.offset) == (other.dimension, other.offset)
        return is_alike and math.isclose(self.factor, other.factor)

    def to_si(self, number: Any, *, difference: bool = False) -> Any:
        return number * self.factor + (0.0 if difference else self.offset)

    def from_si(self, value: Any, *, difference: bool = False) -> Any:
        return (value - (0.0 if difference else self.offset)) / self.factor


class Quantity(float):
    """An SI value that remembers the unit it was given in."""

    __slots__ = ("unit",)
    unit: str

    def __new__(cls, value: float, unit: str = "") -> Self:
        instance = super().__new__(cls, value)
        instance.unit = unit
        return instance

    def __reduce__(self) -> tuple[type["Quantity"], tuple[float, str]]:
        return Quantity, (float(self), self.unit)

    @property
    def dimension(self) -> Dimension:
        return scale(self.unit).dimension

    if TYPE_CHECKING:
        # Inside a unit's `build`, each quantity stands for its Pyomo parameter, indexed by time.
        def __getitem__(self, time: float) -> Any: ...


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _normalise(text: str) -> str:
    text = _SUPERSCRIPTS.sub(lambda found: "^" + found[0], text.replace("º", "°").replace("˚", "°"))
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("⁄", "/")
    return " ".join(text.split())


def _spell_for_pint(unit: str) -> str:
    text = _normalise(unit)
    if text.lower() in _SPELLINGS:
        return _SPELLINGS[text.lower()]
    text = re.sub(r"[·⋅]|(?<=[a-zA-Z])\.(?=[a-zA-Z])", "*", text).replace("**", "^").replace(" per ", "/")
    text = re.sub(r"(?<=[a-zA-Z])(-?\d)(?![\w.])", r"^\1", text)
    text = re.sub(r"°\s?([CcFf])", lambda found: "deg" + found[1].upper(), text)
    # Nobody feeds grains a minute, and a density in Mg/m^3 is no slip for milligrams.
    text = re.sub(r"^Mg(?= ?/ ?m\^3$)", "t", re.sub(r"(?i)^grs?(?= ?/)", "g", text))
    text = re.sub(r"[^\W\d]+", lambda word: ANY_CASE.get(word[0].lower(), word[0]), text)
    text = "1" + text if text.startswith("/") else text
    names_only = re.sub(r"(^|\()1 ?/", r"\1", _POWER.sub("", text))
    if len(text) > 60 or not re.fullmatch(r"(?:[^\W\d]|[%*/() ])*", names_only):
        raise InputError(f"{quoted(unit)} is not a unit; give one number and one unit, with no arithmetic")
    return text.replace("%", " percent ")


@lru_cache(maxsize=1024)
def scale(unit: str) -> Scale:
    """Return the unit of measure that `unit` spells. Rotation is counted in turns: 60 rpm is 1 1/s."""
    text = _spell_for_pint(unit)
    if text == "degC":
        return Scale(unit, scale("K").dimension, 1.0, ZERO_CELSIUS)
    return _combine_usual_units(unit, text.strip() or "1") or look_up_unit(unit, text)


def _combine_usual_units(unit: str, text: str) -> Scale | None:
    """Work out a chain such as "kJ/kg/K" or "(kg/h)^2*s" from left to right; None if any part of it is not usual."""
    if not re.fullmatch(f"(?:{_TERM})+", text := f"*{text}"):
        return None
    above, below, powers = 1.0, 1.0, PLAIN.powers
    for operator, name, group, exponent in re.findall(_TERM, text):
        if group and (inner := _combine_usual_units(unit, group)):
            factor, own = inner.factor, inner.dimension.powers
        elif name in USUAL_UNITS:
            factor, own = USUAL_UNITS[name][0], (*USUAL_UNITS[name][1], 0)
        else:
            return None
        power = int(exponent or 1) * (1 if operator == "*" else -1)
        above, below = above * factor ** max(power, 0), below * factor ** max(-power, 0)
        powers = tuple(total + power * one for total, one in zip(powers, own, strict=True))
    return Scale(unit, Dimension(powers), _tidy_factor(above / below))


def _tidy_factor(factor: float) -> float:
    """Chained definitions leave a litre as 0.0010000000000000002 m³."""
    rounded = float(f"{factor:.10g}")
    return rounded if math.isclose(rounded, factor, rel_tol=1e-14) else factor


def _check_unit_name(word: str, unit: str) -> None:
    """Refuse a word that has two meanings, or that Pint knows only as the abbreviation of something far-fetched."""
    within = "" if word == unit.strip() else f" in {quoted(unit)}"
    if word in AMBIGUOUS:
        raise InputError(f"{quoted(word)}{within} is ambiguous: it may be {AMBIGUOUS[word]}")
    if word in SYMBOLS:
        return
    names = [prefix + name for prefix, name, _ in _registry().parse_unit_name(word)]
    is_written_out = len(word) > 5 or any(word.lower().removesuffix("s") in (name, name[:-2] + "re") for name in names)
    if names and not is_written_out:
        raise InputError(
            f"{quoted(word)}{within} is not a usual unit, and would be read as {names[0]}; "
            f"if that is meant, write it out{suggest(unit, _COMMON)}"
        )


def look_up_unit(unit: str, text: str) -> Scale:
    """Look a unit up in Pint. `text` is its spelling for Pint."""
    registry = _registry()
    for word in re.findall(r"[^\W\d]+", text):
        _check_unit_name(word, unit)
    try:
        parsed = registry.parse_units(text)
        zero, one = (registry.Quantity(number, parsed).to_base_units() for number in (0.0, 1.0))
        powers = dict(parsed.dimensionality)
    except Exception:  # Pint's parser raises a dozen unrelated types.
        raise InputError(f"unknown unit {quoted(unit)}{suggest(unit, _COMMON)}") from None
    if set(powers) - set(_BASES):
        raise InputError(f"the unit {quoted(unit)} is not one of mass, length, time, temperature, amount or current")
    turns = (2 * math.pi) ** dict(one.unit_items()).get("radian", 0)
    factor = float(f"{one.magnitude - zero.magnitude:.12g}") if zero.magnitude else one.magnitude / turns
    return Scale(unit, Dimension(tuple(powers.get(base, 0) for base in _BASES)), _tidy_factor(factor), zero.magnitude)


def _normalise_digits(digits: str, text: str) -> str:
    """Return the digits with a decimal point and no grouping."""
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", digits):
        raise InputError(
            f"{quoted(text)} is ambiguous: the comma may mark decimals or thousands; "
            f"write {digits.replace(',', '.')} or {digits.replace(',', '')}"
        )
    if digits.count(",") + digits.count(".") <= 1:
        return digits.replace(",", ".")
    for group, point in (",.", ".,"):
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d*)?", digits):
            return digits.replace(group, "").replace(point, ".")
    raise InputError(f"{quoted(text)} does not start with a number")


@lru_cache(maxsize=4096)
def split(text: str) -> tuple[float, str]:
    """Return the number and the unit of a quantity's text."""
    tidy = " ".join(text.replace("−", "-").split())
    tidy = _SPACED.sub(lambda digits: re.sub("[ '’]", "", digits[0]), tidy)
    match = _NUMBER.fullmatch(tidy)
    if not match:
        if re.match(r"[+-]?(nan|inf)", tidy, re.IGNORECASE):
            raise InputError(f"{quoted(text)} is not a finite number")
        raise InputError(f"{quoted(text)} does not start with a number")
    return float(_normalise_digits(match[1], text) + (match[2] or "")), match[3]


def to_text(given: Any) -> Any:
    """Return a Pint quantity or a timedelta as a case file would give it, and anything else as it is."""
    if isinstance(given, timedelta):
        return f"{given.total_seconds()!r} s"
    # Neither NumPy nor Pint is imported for this, since whoever has one of their values has imported it already.
    numpy, pint = sys.modules.get("numpy"), sys.modules.get("pint")
    if numpy and isinstance(given, numpy.timedelta64):
        return f"{float(given / numpy.timedelta64(1, 's'))!r} s"
    if not (pint and isinstance(given, pint.Quantity)):
        return given
    if getattr(given.magnitude, "ndim", 0):
        return [to_text(item) for item in given]
    # A symbol can mean something else here, as "G" does, or nothing, so it is kept only if it gives the same SI unit.
    names = [format(given.units, style) for style in ("~C", "C")]
    with suppress(InputError):
        meant = look_up_unit(names[1], names[1])
        for name in names:
            with suppress(InputError):
                if scale(name).dimension == meant.dimension and math.isclose(scale(name).factor, meant.factor):
                    return f"{float(given.magnitude)!r} {name}".strip()
    in_si = given.to_base_units()
    return f"{float(in_si.magnitude)!r} {in_si.units:C}"


def quantity(given: object, like: str | None = None, *, difference: bool = False) -> Quantity:
    """Read a quantity such as "1,8 kg/h" as an SI value.

    `like` is any unit of the dimension that is due ("" for a plain number or a share), or None for any.
    With `difference`, "2 °C" is 2 K. A Pint quantity or a timedelta is taken too.
    """
    given = given if isinstance(given, str | float) else to_text(given)
    if isinstance(given, Quantity):
        value, unit = float(given), given.unit
    elif isinstance(given, str):
        number, unit = split(given)
        value = scale(unit).to_si(number, difference=difference)
    elif isinstance(given, Real) and not isinstance(given, bool):
        value, unit = (float(given) if -1e308 < given < 1e308 or given != given else math.inf), ""  # type: ignore[operator]
    else:
        example = f'a quantity such as "1 {like}"' if like else "a number"
        raise InputError(f"expected {example}, not {quoted(given)}")
    if not math.isfinite(value):
        raise InputError(f"{quoted(given)} is not a finite number")
    if like is not None and unit != like and (actual := scale(unit).dimension) != (expected := scale(like).dimension):
        if not unit:
            raise InputError(f'{value:g} has no unit; write it in quotes with one, such as "{value:g} {like}"')
        shown = show(value, unit) if isinstance(given, Quantity) else given
        raise InputError(
            f"{quoted(shown)} is {actual}, but {expected} is needed" + (f", such as {like}" if like else "")
        )
    return Quantity(value, unit)


def show(value: float, unit: str, digits: int = 4, *, difference: bool = False) -> str:
    """Write an SI value as text in `unit`, which `quantity` reads back."""
    number = float(f"{scale(unit).from_si(value, difference=difference):.{digits}g}") + 0.0
    return f"{number:.15g} {unit}".rstrip()


def show_time(seconds: float) -> str:
    """Write a time as all those of a run are written, or else in the unit that suits its size."""
    duration = _RUN_DURATION.get()
    if duration is None or not math.isfinite(seconds):
        return show(seconds, "s", 5) if abs(seconds) < LONG_RUN else show(seconds, "h", 5)
    return show(seconds, "s", 5) if duration <= LONG_RUN or seconds < 60 else show_hours_and_minutes(seconds)


def show_hours_and_minutes(seconds: float) -> str:
    """Write a time to the second, as in "2 h 5 min 30 s"."""
    whole = round(seconds)
    parts = zip((whole // 3600, whole // 60 % 60, whole % 60), ("h", "min", "s"), strict=True)
    return " ".join(f"{count} {unit}" for count, unit in parts if count) or "0 s"


@contextmanager
def times_of_run(duration: float) -> Iterator[None]:
    """Make `show_time` keep to the one format that suits a run of this many seconds."""
    token = _RUN_DURATION.set(duration)
    try:
        yield
    finally:
        _RUN_DURATION.reset(token)
