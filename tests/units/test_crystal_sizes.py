"""Stated charges, size classes, given distributions and solubility curves, and sizes on their way downstream."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import gamma, lognorm

from pharmaflow.errors import InputError
from pharmaflow.report.run.sizes import tabulate_sizes
from pharmaflow.scenarios.simulation import Simulation
from tests.units.test_crystallizer import GROWTH, SPHERE, STAY, crystallizer, moments, section
from tests.vessels import HOUR, LITRE, plant, solved, tank

MICRON = 1e-6
LIQUIDS = {name: {"density": "1000 kg/m^3", "phase": "liquid"} for name in ("a", "water")}
CLASSES = {"count": 60, "max": "1.44 mm"}
SEEDS = {"d50": "100 um", "geometric_sd": 1.2}


def batch(initial=None, make=solved, tables=None, **keys):
    """A litre of 20 % solution, in which crystals grow by 36 µm an hour and none is born."""
    charge = {"holdup": "1 kg", "fraction": {"a": 0.2, "water": "rest"}, "crystals": SEEDS | {"mass": "0.1 g"}}
    charge = {key: value for key, value in (charge | (initial or {})).items() if value is not None}
    unit = crystallizer(**{"volume": None, "outflow": None, "primary_nucleation": None, "initial": charge} | keys)
    return make({"water": None, "cr": unit}, components=LIQUIDS, **{"hours": 5, "step": "30 min"} | (tables or {}))


def percentiles(run, hours, name="cr"):
    return [run.at(hours, f"{name}.d{percent}") for percent in (10, 50, 90)]


@pytest.mark.parametrize("start", ["steady", "empty"])
@pytest.mark.parametrize("rate", [0, 1])
@pytest.mark.parametrize("fraction", [{"a": 0.18, "water": 0.82}, {"water": 0.82}])
def test_a_stated_solution_is_clear_whatever_the_feed_and_the_start(start, rate, fraction):
    units = section(initial={"holdup": "3 kg", "fraction": fraction})
    units["water"]["rate"] = f"{rate} kg/h"
    run = solved(units, start=start, hours=0.1)
    assert (run.at(0, "cr.holdup"), run.at(0, "cr.concentration")) == pytest.approx((3, 18 / 82), rel=1e-9)
    assert run.at(0, "cr.yield") == 0


def test_a_charge_that_is_declared_solid_is_crystals_of_the_seed_size():
    components = LIQUIDS | {"a": {"density": "1000 kg/m^3", "phase": "solid"}}
    unit = crystallizer(outflow=None, seed_size="80 um", initial={"fraction": {"a": 0.02, "water": 0.98}})
    run = solved({"water": None, "cr": unit}, components=components, hours=20)
    assert (run.at(0, "cr.yield"), run.at(0, "cr.size_43")) == pytest.approx((1, 80 * MICRON))
    assert run.at(20, "cr.concentration") == pytest.approx(2 / 98, rel=1e-3)


def test_a_tank_with_no_feed_drains_its_charge_into_the_next_unit():
    charge = {"volume": "2 L", "fraction": {"a": 0.3, "water": 0.7}}
    units = {"water": None, "tank": tank(initial=charge, outflow="1 L/h", to="next")}
    units["next"] = tank(initial={"volume": "1 L", "fraction": {"water": 1}})
    run = solved(units, components=LIQUIDS, hours=1.5)
    assert run["next.fraction.a"] == pytest.approx(0.3 * run.t / (1 + run.t), abs=1e-7)
    assert not run.warnings


def test_size_classes_move_a_seed_distribution_without_smearing_it():
    run = batch(size_classes={"count": 100, "max": "500 um"})
    by_number = lognorm(math.log(1.2), scale=100 * math.exp(-3 * math.log(1.2) ** 2))
    lengths = np.linspace(0, 500, 20001)
    for hours in (0, 5):
        volume = np.cumsum(by_number.pdf(lengths - 36 * hours) * lengths**3)
        exact = np.interp([0.1, 0.5, 0.9], volume / volume[-1], lengths) * MICRON
        assert percentiles(run, hours) == pytest.approx(exact, rel=0.007)
    # First-order upwinding would double the width.
    assert np.diff(percentiles(run, 5)[::2]) == pytest.approx(np.diff(exact[::2]), rel=0.05)
    assert run["cr.solids_fraction"] == pytest.approx(SPHERE * run["cr.moment3"], rel=1e-7)
    assert not run.warnings


def test_a_sharp_distribution_gains_no_second_peak_as_it_moves():
    crystals = {"mass": "0.1 g", "sizes": ["50 um", "100 um"], "fractions": [1]}
    run = batch({"crystals": crystals}, size_classes={"count": 100, "max": "500 um"})
    numbers = Simulation(run.run).size_distributions[0].number_shares
    variation = np.abs(np.diff(numbers)).sum(axis=1)
    assert variation == pytest.approx(2 * numbers.max(axis=1), rel=1e-4)
    assert (np.diff(variation) < 0).all()


def test_size_classes_give_the_moments_of_a_nucleating_batch():
    keys = {"growth": {"rate": "0.4 um/min"}, "secondary_nucleation": {"rate": "1e9 1/m^3/s", "order": 2}}
    exact, classes = (batch(**keys, size_classes=one) for one in (None, {"count": 100, "max": "600 um"}))
    assert exact.at(5, "cr.yield") > 0.3
    assert moments(classes, hours=5) == pytest.approx(moments(exact, hours=5), rel=0.01)


def test_an_msmprs_sizes_are_gamma_distributed_and_pass_through_a_tank_a_filter_and_a_dryer():
    more = {
        "tank": tank(volume="1 L", outflow="1 L/h", to="filter"),
        "filter": {"type": "filter", "cake_moisture": "20 %", "to": "dryer"},
        "dryer": {"type": "dryer", "solvents": ["water"], "residence_time": "9 min", "drying_time": "1 min", "n": 1},
    }
    run = solved(section(size_classes=CLASSES, to="tank", more=more), hours=1)
    exact = gamma(4, scale=GROWTH * STAY).ppf([0.1, 0.5, 0.9])
    for name in ("cr", *more):
        assert percentiles(run, 1, name) == pytest.approx(exact, rel=0.01)
    table = tabulate_sizes(Simulation(run.run))["sizes.csv"]
    dried = table[(table["unit"] == "dryer") & (table["time [s]"] == HOUR)]
    undersize = gamma(4, scale=GROWTH * STAY / MICRON).cdf(dried["to [µm]"])
    assert dried["volume [%]"].cumsum().to_numpy() / 100 == pytest.approx(undersize, abs=0.01)


def test_growth_that_depends_on_size_gives_the_steady_distribution_of_its_closed_form():
    growth = {"rate": "1e-8 m/s", "order": 0, "size_coefficient": "2 1/mm", "size_order": 0.5}
    run = solved(section(growth=growth, size_classes={"count": 70, "max": "1.6 mm"}), hours=1)

    def moment(order):
        def density(mm):
            factor = math.sqrt(1 + 2 * mm)
            return math.exp((1 - factor) / 0.072) / factor

        return quad(lambda mm: mm**order * density(mm), 0, 10)[0]

    assert run["cr.size_43"] == pytest.approx(1e-3 * moment(4) / moment(3), rel=0.01)


def test_dissolution_removes_the_fines_and_shrinks_the_rest():
    crystals = {"mass": "1 mg", "sizes": ["20 um", "40 um", "200 um", "240 um"], "fractions": [0.5, 0, 0.5]}
    charge = {"fraction": {"a": 0.0, "water": 1.0}, "crystals": crystals | {"mass": "10 mg"}}
    run = batch(charge, dissolution="16 um/h", size_classes={"count": 75, "max": "300 um"})
    coarse = 0.5 * (200**-3 - 240**-3) / 3 / math.log(1.2) / MICRON**3
    assert run.at(5, "cr.moment0") * LITRE == pytest.approx(1e-8 / SPHERE * coarse, rel=0.01)
    assert run.at(5, "cr.d50") == pytest.approx(142 * MICRON, rel=0.02)


def test_crystals_that_reach_the_top_class_are_a_warning_and_so_are_coarse_classes():
    assert "reach the top size class" in batch(size_classes={"count": 20, "max": "250 um"}).warnings
    assert "too coarse" in batch(size_classes={"count": 20, "max": "2 mm"}).warnings


def test_measured_moments_are_the_moments_at_the_start():
    measured = ["1500 1/cm^3", "2.3e4 um/cm^3", "1.8e6 um^2/cm^3", "2.5e8 um^3/cm^3"]
    run = batch({"crystals": {"moments": measured}})
    assert moments(run)[:4] == pytest.approx([1.5e9, 2.3e4, 1.8, 2.5e-4], rel=1e-9)
    assert run.at(0, "cr.concentration") == pytest.approx(0.25)


@pytest.mark.parametrize(
    "table",
    [{"fractions": ["30 %", "70 %"]}, {"undersize": [0, "30 %", "100 %"]}],
)
def test_a_pulse_of_seeds_has_the_sizes_of_their_table(table):
    pulse = {"at": "1 h", "pulse": {"into": "cr", "component": "a", "phase": "solid", "mass": "1 g"}}
    seeds = {"sizes": ["50 um", "100 um", "200 um"], **table}
    run = batch({"crystals": None}, seeds=seeds, tables={"events": [pulse], "hours": 1})
    assert run.at(1, "cr.size_43") == pytest.approx((0.3 * 50 + 0.7 * 100) / math.log(2) * MICRON)


def test_seeds_of_one_size_keep_their_number_in_size_classes_and_a_later_crystalliser_uses_the_classes():
    more = {"seeds": {"type": "feeder", "component": "a", "rate": "1 g/h", "to": "cr"}}
    more["next"] = crystallizer(primary_nucleation=None, volume="1 L", outflow="1.001 L/h")
    keys = {"primary_nucleation": None, "seed_size": "100 um", "outflow": "1.001 L/h", "to": "next"}
    run = solved(section(**keys, size_classes=CLASSES, more=more), hours=1)
    assert run.at(1, "next.moment0") == pytest.approx(1e-3 / 1.001 / SPHERE / 100e-6**3)
    # A spike is placed only to within a part of a class, which is 24 µm wide.
    assert run.at(1, "next.size_10") == pytest.approx(100e-6 + GROWTH * 3 * HOUR / 1.001, abs=8 * MICRON)


@pytest.mark.parametrize(
    "dryer",
    [{"type": "dryer"}, {"type": "segmented-dryer", "cells": 3, "fill_time": "4 min", "discharge_time": "3 min"}],
)
def test_a_reactor_and_a_dryer_pass_the_moments_on(dryer):
    more = {
        "tube": {"type": "reactor", "volume": "1 L", "n": 2, "reactant": "a", "product": "b", "rate_constant": "1 1/h"},
        "dryer": dryer | {"solvents": ["water"], "residence_time": "9 min", "drying_time": "1 min"},
        "next": crystallizer(primary_nucleation=None, growth={"rate": "1e-20 m/s"}),
    }
    more["tube"]["to"], more["dryer"]["to"] = "dryer", "next"
    run = solved(section(to="tube", more=more), components={"b": {"density": "1000 kg/m^3"}}, hours=1)
    for name in more:
        assert np.nanmean(run[f"{name}.size_43"]) == pytest.approx(4 * GROWTH * STAY, rel=1e-6)
    assert "does not match" not in run.warnings


@pytest.mark.parametrize(
    ("solubility", "expected"),
    [
        ({"polynomial": {"coefficients": [10, 1, 0.04], "unit": "g/kg", "temperature_unit": "°C"}}, 0.060),
        ({"polynomial": {"coefficients": [-248.15, 1], "unit": "g/L", "temperature_unit": "K"}}, 0.050 / 0.8),
        ({"table": {"temperatures": ["0 °C", "20 °C", "30 °C"], "values": ["9 g/kg", "40 g/kg", "90 g/kg"]}}, 0.060),
    ],
)
def test_solubility_can_be_a_polynomial_or_a_table(solubility, expected):
    units = section(solubility=solubility, temperature="25 °C")
    run = solved(units, components={"water": {"density": "800 kg/m^3"}}, hours=1)
    assert run["cr.saturation"] == pytest.approx(expected)
    assert run["cr.mass_concentration"] == pytest.approx(800 * run["cr.concentration"])


def test_a_temperature_beyond_the_table_of_solubilities_is_a_warning():
    table = {"temperatures": ["30 °C", "40 °C"], "values": ["40 g/kg", "80 g/kg"]}
    run = solved(section(solubility={"table": table}), hours=1)
    assert run["cr.saturation"] == pytest.approx(0.02)
    assert "outside solubility.table" in run.warnings


@pytest.mark.parametrize(
    ("initial", "keys", "words"),
    [
        ({"fraction": {"a": 0.2, "watr": 0.8}}, {}, 'did you mean "water"'),
        ({"fraction": {"a": 0.2, "water": 0.7}}, {}, "must sum to one"),
        ({"crystals": SEEDS}, {}, "crystals.mass: is missing"),
        ({"crystals": {"mass": "1 g", "d50": "9 um"}}, {}, "geometric_sd: is missing"),
        ({"crystals": {"moments": ["1 1/m^3", "5 m/m^3", "9 m^2/m^3", "99 m^3/m^3"]}}, {}, "no crystals have these"),
        ({"crystals": {"moments": [1, 2, 5, 20]}}, {}, "a length times"),
        ({}, {"size_classes": {"count": 20, "max": "120 um"}}, "beyond the top size class"),
        ({}, {"growth": {"rate": "1 um/min", "size_coefficient": "1 1/mm"}}, "needs size_classes"),
        ({}, {"solubility": {"value": "1 mol/L"}}, "is not a solubility"),
    ],
)
def test_a_batch_that_is_wrongly_described_is_refused(initial, keys, words):
    with pytest.raises(InputError, match=words):
        batch(initial, make=plant, **keys)


@pytest.mark.parametrize(("first", "words"), [(None, "have only moments"), (CLASSES | {"count": 50}, "two different")])
def test_crystals_that_are_not_counted_in_the_same_classes_cannot_meet(first, words):
    with pytest.raises(InputError, match=words):
        plant(section(size_classes=first, to="next", more={"next": crystallizer(size_classes=CLASSES)}))


def test_a_batch_whose_solute_reaches_saturation_in_a_moment_is_solved_though_stiff():
    crystals = {"mass": "100 g", "d50": "100 um", "geometric_sd": 1.2}
    keys = {"growth": {"rate": "20 mm/min"}, "solubility": {"value": "200 g/kg"}}
    run = batch({"crystals": crystals}, **keys, size_classes={"count": 40, "max": "300 um"})
    assert run["cr.concentration"][1:] == pytest.approx(0.2, rel=1e-6)


def test_a_powder_units_initial_fraction_keeps_the_moments_in_step_with_the_solid():
    pipe = {"type": "conveyor", "rtd": {"mean": "10 min", "n": 1}, "initial": {"fraction": {"a": 0.1}}, "to": "next"}
    run = solved(section(to="pipe", more={"pipe": pipe, "next": crystallizer()}), hours=0.5)
    assert run["next.solids_fraction"] == pytest.approx(SPHERE * run["next.moment3"], rel=1e-6)


def test_a_repeat_solve_with_size_classes_gives_the_same_numbers_as_the_first():
    first, *_, last = (batch(size_classes={"count": 37, "max": "1 mm"}) for _ in range(3))
    for tag in ("cr.d10", "cr.d50", "cr.d90", "cr.size_43", "cr.yield"):
        assert np.array_equal(first[tag], last[tag])
