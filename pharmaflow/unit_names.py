"""The units of the field, as plants spell them.

Pint takes nearly any short word for something: "gr" for grains, "mt" for milli-tonnes and "Nm" for a yarn count. So a
symbol is passed on to it only if it is listed here. Any other unit must be written out in full.
"""

import re

_PREFIXES = {
    "g": "nuµμmk",
    "m": "nuµμmcdk",
    "s": "nuµμm",
    "L": "nuµμmcdh",
    "l": "nuµμmcdh",
    "mol": "nuµμmk",
    "M": "nuµμm",
    "Pa": "mhkMG",
    "bar": "m",
    "N": "mkM",
    "J": "mkMG",
    "W": "mkM",
    "Wh": "kM",
    "cal": "k",
    "Hz": "mkM",
    "V": "uµμmk",
    "A": "uµμmk",
    "S": "nuµμm",
    "Ω": "mkM",
    "P": "c",
    "St": "c",
    "Da": "k",
    "K": "m",
}
_UNPREFIXED = (
    "t lb oz in ft yd gal cc min h d yr rpm rps rad deg degC degF degR degK atm psi torr Torr mmHg inHg "
    "daN kgf lbf Btu BTU hp ppm ohm"
)
SYMBOLS = frozenset(
    [prefix + symbol for symbol, prefixes in _PREFIXES.items() for prefix in ("", *prefixes)] + _UNPREFIXED.split()
)
"""Symbols that mean to Pint what they mean in a plant."""
ANY_CASE = {
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours", "std"], "h"),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], "min"),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "sek"], "s"),
    **dict.fromkeys(["kg", "kgs", "kilo", "kilos"], "kg"),
    **dict.fromkeys(["g", "gm", "gms", "grm", "gram", "grams", "gramm"], "g"),
    **dict.fromkeys(["mt", "te", "tonne", "tonnes"], "t"),
    **dict.fromkeys(["lb", "lbs", "lbm"], "lb"),
    **dict.fromkeys(["l", "lt", "ltr", "ltrs"], "L"),
    **dict.fromkeys(["tablet", "tablets", "tab", "tabs", "pcs"], "count"),
    **dict.fromkeys(["rev", "revs"], "turn"),
    **{symbol.lower(): symbol for symbol in ("rpm", "Hz", "kN", "kPa", "kW", "kJ", "bar", "psi", "ppm", "cc")},
    "mcg": "ug",
    "msec": "ms",
    "bara": "bar",
    "psia": "psi",
    "kp": "kgf",
    "mpas": "(mPa*s)",
    "pas": "(Pa*s)",
    "lpm": "(L/min)",
    "lph": "(L/h)",
    "kgph": "(kg/h)",
    "kgh": "(kg/h)",
    "cfm": "(ft^3/min)",
}
"""Whole words that mean one thing in a plant in any letter case."""
_TON = "a tonne (t), a short ton (short_ton) or a long ton (long_ton)"
AMBIGUOUS = {
    **dict.fromkeys(["ton", "tons", "Ton", "Tons", "TON", "TONS"], _TON),
    **dict.fromkeys(["tph", "TPH"], "tonnes (t/h) or tablets (tablets/h) an hour"),
    **dict.fromkeys(["gpm", "GPM"], "grams (g/min) or US gallons (gal/min) a minute"),
    **dict.fromkeys(["gph", "GPH"], "grams (g/h) or US gallons (gal/h) an hour"),
    **dict.fromkeys(["gr", "Gr", "GR", "grs"], "grams (g) or grains (grain)"),
    **dict.fromkeys(["Mg", "MG"], "milligrams (mg) or tonnes (t)"),
    **dict.fromkeys(["ML", "Ml"], "millilitres (mL) or megalitres (megaliter)"),
    **dict.fromkeys(["Mm", "MM"], "millimetres (mm) or millimolar (mM)"),
    **dict.fromkeys(["cps", "cPs"], "centipoise (cP) or counts a second (1/s)"),
    "Nm": "newton metres (N*m) or, cubed, normal cubic metres; give those as a mass",
    "C": "degrees Celsius (°C) or coulombs (coulomb)",
    "F": "degrees Fahrenheit (°F) or farads (farad)",
    "T": "tonnes (t) or teslas (tesla)",
}
"""Each with what it may mean."""
_OTHERS = re.compile(
    r"(nano|micro|milli|centi|deci|kilo|mega)?(gram(me)?|met(er|re)|lit(er|re)|mole|molar|pascal|newton|joule|watt|volt"
    r"|amp(ere)?|siemens|second|bar|hertz|poise)s?|microns?|pounds?|ounces?|gallons?|inch(es)?|feet|foot|kelvin|celsius"
    r"|fahrenheit|degrees?|percent|pct|fraction|ratio|counts?|units?|particles|weeks?|years?|per|barg|psig|pp[bt]m?|rh|ph"
    r"|ntu|fnu|m?au|abs|od|cfu|iu|wt|vol|lc|db|[sn]lpm|slm|sccm|scfm|pph|upm|mmh|mmwc|inh|brix|dimensionless|unitless"
)
_ANY_SYMBOL = {symbol.lower() for symbol in (*SYMBOLS, *AMBIGUOUS, *ANY_CASE) if len(symbol) > 1}


def is_unit_name(word: str) -> bool:
    """Return whether a word names a unit, even an ambiguous one or one that cannot be converted."""
    return word in SYMBOLS or word in AMBIGUOUS or word.lower() in _ANY_SYMBOL or bool(_OTHERS.fullmatch(word.lower()))
