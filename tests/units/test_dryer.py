import numpy as np
import pytest
from scipy.special import gammainc

from pharmaflow.errors import InputError
from tests.vessels import HOUR, event, liquid, plant, solved, tank


def drying(**keys):
    """8 kg/h of solid, wet with 2 kg/h of liquor that is a tenth dissolved solid."""
    dryer = {"type": "dryer", "solvents": ["water"], "residence_time": "30 min", "drying_time": "5 min", **keys}
    return {
        "water": liquid({"water": 0.9, "a": 0.1}, 2, to="dryer"),
        "solid": {"type": "feeder", "component": "a", "rate": "8 kg/h", "to": "dryer"},
        "dryer": dryer,
    }


def test_each_zone_removes_its_share_of_the_free_solvent_and_dissolved_solid_stays():
    run = solved(drying(equilibrium_moisture="1 %", max_moisture="1.5 %"), hours=1)
    bound = 8.2 / 99
    water = bound + (1.8 - bound) / 3**3
    assert run["dryer.moisture"] == pytest.approx(water / (8.2 + water))
    assert run["dryer.vapour.flow"] * HOUR == pytest.approx(1.8 - water)
    assert "wetter than max_moisture" in run.warnings


def test_a_solid_that_is_drier_than_equilibrium_loses_nothing():
    assert solved(drying(equilibrium_moisture="30 %"), hours=1)["dryer.moisture"] == pytest.approx(0.18)


def test_the_solid_passes_as_through_tanks_in_series():
    run = solved(drying(), events=[event(1, solid__rate="4 kg/h")], hours=4)
    expected = 8.2 - 4 * gammainc(3, np.maximum(run.t - 1, 0) * 6)
    assert run["dryer.flow"] * run["dryer.fraction.a"] * HOUR == pytest.approx(expected, rel=1e-6)


def test_a_solvent_that_never_arrives_is_refused():
    with pytest.raises(InputError, match='solvents: "watr" does not reach the dryer; did you mean "water"'):
        plant(drying(solvents=["watr"]))


@pytest.mark.parametrize("start", ["steady", "empty"])
@pytest.mark.parametrize(
    "kind", [{}, {"type": "segmented-dryer", "cells": 4, "fill_time": "10 min", "discharge_time": "5 min"}]
)
def test_the_product_and_the_vapour_leave_at_the_temperature_of_the_mixed_feeds_even_after_a_pulse(kind, start):
    units = drying(**kind, to={"outlet": "product", "vapour": "condenser"})
    units["water"]["temperature"], units["solid"]["temperature"] = "80 °C", "30 °C"
    units |= {name: tank(drain={"outflow": "8 L/h", "at": "4 L"}) for name in ("product", "condenser")}
    pulses = [
        {"at": f"{minutes} min", "pulse": {"into": "dryer", "component": "a", "mass": "1 kg"}} for minutes in (15, 20)
    ]
    run = solved(units, hours=1.5, start=start, events=pulses)
    for name in ("product", "condenser"):
        assert run[f"{name}.temperature"][run.t > 0.6] == pytest.approx(273.15 + 0.2 * 80 + 0.8 * 30, abs=1e-3)
