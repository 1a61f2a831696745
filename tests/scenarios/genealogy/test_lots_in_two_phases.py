"""Lots through a crystalliser and a filter, where the crystals and the liquor have different pasts."""

import numpy as np
import pytest
from scipy.optimize import brentq

from pharmaflow.api import Case
from tests.lines import columns
from tests.vessels import HOUR, event, liquid, plant

SEED, SOLUTE, STAY = 0.1, 1.0, 10 / 10.1
"""kg/h, kg/h and h."""


def seeded(moisture="0 %", wash=None):
    vessel = {"type": "crystallizer", "solute": "api", "volume": "10 L", "outflow": "10.1 L/h", "temperature": "20 °C"}
    vessel |= {"solubility": {"value": "60 g/kg"}, "growth": {"rate": "1 um/min"}, "seed_size": "50 um", "to": "filter"}
    washing = {"wash_efficiency": "90 %"} if wash else {}
    units = {
        "water": liquid({"api": "10 %", "water": "rest"}, 10, to="cr", lot="A"),
        "seed": {"type": "feeder", "component": "api", "rate": f"{SEED} kg/h", "lot": "S", "to": "cr"},
        "wash": wash and liquid("water", wash, to="filter.wash", lot="W"),
        "cr": vessel,
        "filter": {"type": "filter", "cake_moisture": moisture, "to": {"cake": "cake", "filtrate": "waste"}} | washing,
        "cake": {"type": "sink"},
        "waste": {"type": "sink"},
    }
    return Case(plant(units, events=[event(1, water__lot="B")], outputs={"cr.yield": "%"})).run()


def crystallised(result):
    """In kg/h."""
    return columns(result)["cr.yield"][0] / 100 * (SOLUTE + SEED)


def in_product(result):
    table = result.tables["genealogy.csv"]
    return table[table["portion"].str.match("batch|transition")].groupby("lot")["mass [kg]"].sum()


def test_a_lot_reaches_the_cake_after_a_stay_in_solution_and_another_as_crystals():
    result = seeded()
    in_solution = STAY * (SOLUTE + SEED - crystallised(result)) / SOLUTE

    def arrived(t):
        return 1 - (STAY * np.exp(-t / STAY) - in_solution * np.exp(-t / in_solution)) / (STAY - in_solution)

    expected = [HOUR * (1 + brentq(lambda t, s=share: arrived(t) - s, 0, 20)) for share in (0.005, 0.995)]
    (transition,) = result.summary["transitions"]
    assert (transition["start"], transition["end"]) == pytest.approx(expected, abs=15)


def test_all_the_seed_stays_in_the_cake_which_is_the_product_though_the_filtrate_is_larger():
    result = seeded()
    found = in_product(result)
    assert found["S"] == pytest.approx(12 * SEED, rel=1e-4)
    assert found.sum() == pytest.approx(12 * crystallised(result), rel=1e-4)


def test_a_wash_is_told_from_the_liquor_of_the_same_solvent():
    result = seeded("20 %", wash=3)
    assert in_product(result)["W"] == pytest.approx(0.9 * 12 * crystallised(result) * 0.2 / 0.8, rel=1e-4)
