import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pint
import pytest

from pharmaflow.errors import InputError
from pharmaflow.quantities import USUAL_UNITS, look_up_unit, quantity, scale, show


@pytest.mark.parametrize(
    ("text", "like", "value"),
    [
        *(
            (text, "kg/h", 0.0005)
            for text in ("1.8 kg/h", "1,8 kg/h", "1.8kg/hr", "1800 g/h", "1.8 KG/H", "30 g min⁻¹")
        ),
        ("1\xa0800\u202fg/h", "kg/h", 0.0005),
        ("0,125 kg", "kg", 0.125),
        ("1,234.5 g", "kg", 1.2345),
        ("1.234,5 g", "kg", 1.2345),
        *((text, "rpm", 5) for text in ("300 rpm", "300 RPM", "300 1/min", "5 Hz", "300 rev/min")),
        *((text, "K", 293.15) for text in ("20 °C", "20°C", "20 degC", "20 ºC", "20 ℃", "68 °F")),
        ("30%", "", 0.3),
        (0.3, "%", 0.3),
        ("0.001 kg/h/%", None, 0.1 / 3600),
        ("240 %/(kg/h)", None, 2.4 * 3600),
        ("900 kg/m³", "kg/m^3", 900),
        ("2 /h", "1/s", 2 / 3600),
    ],
)
def test_a_quantity_is_read_as_meant(text, like, value):
    assert quantity(text, like) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "1,800 kg/h",
        "2*3 kg/h",
        "1/2 kg/h",
        "1 kg/h + 1 kg/h",
        "1 kg**9**9**9",
        "1 2 kg/h",
        "kg/h",
        "",
        "inf kg/h",
        "1e999 kg/h",
        True,
    ],
)
def test_what_is_not_one_number_and_one_unit_is_refused(text):
    with pytest.raises(InputError):
        quantity(text, "kg/h")


@pytest.mark.parametrize(
    "unit",
    [
        *USUAL_UNITS,
        "degC",
        "kg/h",
        "kJ/kg/K",
        "1/m^3/s",
        "(kg/h)/percent",
        "L/h^2",
        "g*min^-1",
        "s*rpm",
        "W/(m*K)",
        "(kg/h)^2*s",
        "kg/(m*(s/h))",
    ],
)
def test_the_listed_units_are_as_pint_has_them(unit):
    listed, known = scale(unit), look_up_unit(unit, unit)
    assert listed.dimension == known.dimension
    assert (listed.factor, listed.offset) == pytest.approx((known.factor, known.offset), rel=1e-14, abs=0)


def test_a_difference_of_temperature_has_no_offset():
    assert quantity("2 °C", "K", difference=True) == 2


def test_a_quantity_keeps_its_unit():
    speed = pickle.loads(pickle.dumps(quantity("315 rpm")))
    assert show(speed, speed.unit) == "315 rpm"


@pytest.mark.parametrize(
    ("number", "unit", "si"),
    [
        (18, "kg/h", 0.005),
        (120, "rpm", 2.0),
        (25, "degC", 298.15),
        (2, "delta_degC", 2.0),
        (9, "delta_degF", 5.0),
        (15, "percent", 0.15),
        (0.5, "dimensionless", 0.5),
        (1.2, "g/cm**3", 1200.0),
        (3, "um", 3e-6),
        (2, "sack/h", 50 / 3600),
    ],
)
def test_a_pint_quantity_of_any_registry_is_read_in_si(number, unit, si, registry):
    assert quantity(registry.Quantity(number, unit)) == pytest.approx(si)


@pytest.fixture(scope="module")
def registry():
    registry = pint.UnitRegistry()
    registry.define("sack = 25 kg")
    return registry


@pytest.mark.parametrize("given", [timedelta(minutes=1.5), pd.Timedelta("90 s"), np.timedelta64(90_000, "ms")])
def test_a_timedelta_is_a_time_and_nothing_else(given):
    assert quantity(given, "s") == 90
    with pytest.raises(InputError, match="is a time, but a mass is needed"):
        quantity(given, "kg")


@pytest.mark.parametrize(
    ("text", "si"),
    [
        ("150 gr/min", 0.0025),
        ("3.6 mt/h", 1.0),
        ("3.6 MT/HR", 1.0),
        ("60 gms/min", 0.001),
        ("60 lpm", 0.001),
        ("1 LBS", 0.45359237),
        ("5 mPas", 0.005),
        ("1.5 Mg/m3", 1500),
        ("1 grain", 64.79891e-6),
        ("1 short_ton", 907.18474),
    ],
)
def test_units_mean_what_they_mean_in_a_plant(text, si):
    assert quantity(text) == pytest.approx(si)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 ton/h", '"ton" in "ton/h" is ambiguous.*short ton'),
        ("5 gr", "grams.*or grains"),
        ("5 ML/min", "millilitres"),
        ("2 Nm3/h", "normal cubic metres"),
        ("3 ct/s", '"ct".*would be read as carat'),
        ("3 dr", "would be read as dram"),
    ],
)
def test_an_ambiguous_or_obscure_unit_is_refused_by_name(text, words):
    with pytest.raises(InputError, match=words):
        quantity(text)
