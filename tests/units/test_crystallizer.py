import math

import numpy as np
import pytest
from scipy.optimize import brentq

from pharmaflow.errors import InputError
from tests.vessels import HOUR, LITRE, event, liquid, plant, solved

STAY, GROWTH, BIRTHS, SPHERE = 2 * HOUR, 1e-8, 1e6, math.pi / 6
CONSTANT = {"growth": {"rate": "1e-8 m/s", "order": 0}, "primary_nucleation": {"rate": "1e6 1/m^3/s", "order": 0}}
FIRST_ORDER = {"growth": {"rate": "5e-8 m/s"}, "primary_nucleation": {"rate": "1e8 1/m^3/s", "order": 2}}


def crystallizer(**keys):
    usual = {"solute": "a", "volume": "2 L", "outflow": "1 L/h", "temperature": "20 °C", **CONSTANT}
    made = {"type": "crystallizer", "solubility": {"value": "50 g/kg"}, **usual, **keys}
    return {key: value for key, value in made.items() if value is not None}


def section(share="20 %", feed=None, more=None, **keys):
    fed = liquid({"a": share, "water": "rest"}, 1, to="cr", **(feed or {}))
    return {"water": fed, "cr": crystallizer(**keys), **(more or {})}


def moments(run, name="cr", hours=0):
    return [run.at(hours, f"{name}.moment{k}") for k in range(5)]


def test_steady_moments_are_those_of_the_exponential_distribution():
    run = solved(section(), hours=1)
    expected = [math.factorial(k) * BIRTHS * GROWTH**k * STAY ** (k + 1) for k in range(5)]
    assert moments(run, hours=1) == pytest.approx(expected, rel=1e-7)
    assert [run.at(0, f"cr.size_{k}{k - 1}") for k in (1, 3, 4)] == pytest.approx(np.array([1, 3, 4]) * GROWTH * STAY)
    solids = SPHERE * expected[3]
    assert (run.at(0, "cr.solids_fraction"), run.at(0, "cr.yield")) == pytest.approx((solids, solids / 0.2))
    assert run.at(0, "cr.supersaturation") == pytest.approx((0.2 - solids) / 0.8 / 0.05 - 1)


def test_moments_rise_from_a_clear_solution_as_gamma_distributions():
    run = solved(section(initial={"liquid_fraction": 1}), hours=8)
    x = run.t * HOUR / STAY
    for k in range(5):
        risen = 1 - np.exp(-x) * sum(x**j / math.factorial(j) for j in range(k + 1))
        steady = math.factorial(k) * BIRTHS * GROWTH**k * STAY ** (k + 1)
        assert run[f"cr.moment{k}"] / steady == pytest.approx(risen, abs=1e-5)


@pytest.mark.parametrize("start", ["steady", "empty"])
def test_the_steady_supersaturation_solves_the_solute_balance(start):
    def surplus(excess):
        solids = 6 * SPHERE * 1e8 * excess**2 * (5e-8 * excess) ** 3 * STAY**4
        return 0.2 - solids - 0.8 * 0.05 * (1 + excess)

    drain = {"outflow": "1 L/h", "at": "2 L", "exponent": 1}
    run = solved(section(**FIRST_ORDER, volume=None, outflow=None, drain=drain), start=start, hours=60, step="1 h")
    assert run.at(0 if start == "steady" else 60, "cr.supersaturation") == pytest.approx(
        brentq(surplus, 0, 5), rel=1e-5
    )
    assert not run.warnings


def test_secondary_nucleation_alone_keeps_its_crystals():
    run = solved(section(**FIRST_ORDER | {"primary_nucleation": None}, secondary_nucleation={"rate": "1e10 1/m^3/s"}))
    # Each crystal must leave one successor: 6·shape·B·G³·τ⁴ = 1 for unit solids fraction.
    excess = (6 * SPHERE * 1e10 * 5e-8**3 * STAY**4) ** -0.25
    assert run["cr.supersaturation"] == pytest.approx(excess, rel=1e-5)


def test_crystals_from_upstream_go_on_growing():
    second = crystallizer(primary_nucleation=None, volume="1 L")
    run = solved(section(to="next", more={"next": second}), hours=1)
    expected = moments(run)
    for k in range(1, 5):
        expected[k] += k * GROWTH * HOUR * expected[k - 1]
    assert moments(run, "next") == pytest.approx(expected, rel=1e-7)
    assert not run.warnings


def test_seeds_grow_by_an_exponential_length():
    seeds = {"seeds": {"type": "feeder", "component": "a", "rate": "1 g/h", "to": "cr"}}
    run = solved(section(primary_nucleation=None, seed_size="50 um", outflow="1.001 L/h", more=seeds), hours=1)
    assert run.at(1, "cr.size_10") == pytest.approx(50e-6 + GROWTH * STAY / 1.001)
    assert run.at(1, "cr.moment0") == pytest.approx(1e-3 / 1.001 / SPHERE / 50e-6**3)


def test_a_pulse_of_seeds_grows_in_step():
    pulse = {"at": "1 h", "pulse": {"into": "cr", "component": "a", "phase": "solid", "mass": "1 g"}}
    run = solved(section(primary_nucleation=None, seed_size="50 um"), events=[pulse], hours=3)
    assert np.isnan(run.at(0.5, "cr.size_43"))
    assert [run.at(3, f"cr.size_{k}") for k in (10, 43)] == pytest.approx([50e-6 + GROWTH * 2 * HOUR] * 2, rel=1e-4)


def test_an_undersaturated_feed_makes_no_crystals():
    run = solved(section("2 %", **FIRST_ORDER), hours=1)
    assert run["cr.yield"] == pytest.approx(0, abs=1e-9)
    assert run["cr.supersaturation"] == pytest.approx(2 / 98 / 0.05 - 1)
    assert np.isnan(run["cr.size_43"]).all()


def test_crystals_dissolve_on_warming_and_come_back_on_cooling():
    solubility = {"value": "50 g/kg", "temperature_coefficient": "0.05 1/K"}
    events = [event(1, cr__temperature="70 °C"), event(10, cr__temperature="20 °C")]
    run = solved(section(**FIRST_ORDER, solubility=solubility, dissolution="20 um/min"), events=events, hours=70)
    assert run.at(3, "cr.yield") < 1e-6
    assert run.at(9, "cr.concentration") == pytest.approx(0.25)
    assert all(run[f"cr.moment{k}"].min() >= 0 for k in range(5))
    assert run["cr.solids_fraction"] == pytest.approx(SPHERE * run["cr.moment3"], abs=1e-7)
    assert moments(run, hours=70) == pytest.approx(moments(run), rel=1e-4)


def test_antisolvent_and_cooling_lower_the_solubility():
    solubility = {"value": "50 g/kg", "at": "30 °C", "temperature_coefficient": "0.05 1/K"}
    solubility |= {"antisolvent": "heptane", "antisolvent_coefficient": 3}
    run = solved(section(solubility=solubility, more={"anti": liquid("heptane", 0.2, to="cr")}), hours=1)
    assert run.at(0, "cr.saturation") == pytest.approx(0.05 * math.exp(-0.5 - 3 * 0.2))


def test_an_activation_energy_slows_growth_in_the_cold():
    growth = CONSTANT["growth"] | {"activation_energy": "40 kJ/mol"}
    run = solved(section(growth=growth, temperature="0 °C"), hours=1)
    assert run.at(0, "cr.growth_rate") == pytest.approx(GROWTH * math.exp(-4e4 / 8.314463 * (1 / 273.15 - 1 / 293.15)))


def test_the_energy_balance_weighs_each_feed_by_its_heat_capacity():
    jacket = {"temperature": "0 °C", "conductance": "3 W/K", "coolant_flow": "6 W/K", "heat_capacity": "1 kJ/K"}
    keys = {"temperature": None, "jacket": jacket, "heat_of_crystallisation": "200 kJ/kg", "outflow": "2 L/h"}
    units = section(feed={"temperature": "60 °C"}, more={"oil": liquid("oil", 1, "cr", temperature="10 °C")}, **keys)
    run = solved(units, components={"oil": {"density": "1000 kg/m^3", "heat_capacity": "1 kJ/kg/K"}}, hours=1)
    released = 2e5 * run.at(0, "cr.yield") * 0.2 / HOUR
    # The coolant and the wall are conductances in series.
    celsius = (4000 / HOUR * 60 + 1000 / HOUR * 10 + released) / (5000 / HOUR + 2)
    assert run["cr.temperature"] == pytest.approx(273.15 + celsius, abs=1e-5)
    assert run["cr.heating"] == pytest.approx(-2 * celsius)


def test_the_temperature_follows_the_jacket_as_a_first_order_lag():
    jacket = {"temperature": "20 °C", "conductance": "2 W/K"}
    run = solved(section(temperature=None, jacket=jacket), events=[event(1, cr__jacket__temperature="0 °C")], hours=4)
    loss = 2 + 4000 / HOUR
    expected = 293.15 - 20 * 2 / loss * (1 - np.exp(-np.maximum(run.t - 1, 0) * HOUR * loss / 8000))
    assert run["cr.temperature"] == pytest.approx(expected, abs=1e-4)


def test_an_initial_liquid_fraction_keeps_the_volume_the_liquor_and_the_sizes():
    steady, given = (solved(section(**FIRST_ORDER, initial=one), hours=1) for one in (None, {"liquid_fraction": 0.97}))
    assert (given.at(0, "cr.solids_fraction"), given.at(0, "cr.volume")) == pytest.approx((0.03, 2 * LITRE))
    assert SPHERE * given.at(0, "cr.moment3") == pytest.approx(0.03)
    for tag in ("cr.concentration", "cr.size_43"):
        assert given.at(0, tag) == pytest.approx(steady.at(0, tag))


def test_a_crystalliser_can_run_dry_and_refill():
    keys = {**FIRST_ORDER, "temperature": None, "jacket": {"temperature": "10 °C", "conductance": "5 W/K"}}
    events = [event(1, water__rate="0 kg/h"), event(5, water__rate="2 kg/h"), event(7, water__rate="1 kg/h")]
    run = solved(section(**keys), events=events, hours=70)
    assert "cr: it runs dry" in run.warnings
    assert moments(run, hours=70) == pytest.approx(moments(run), rel=1e-3)


@pytest.mark.parametrize(
    ("units", "words"),
    [
        (section(solute="b"), 'solute: "b" does not reach'),
        (section(feed={"phase": "solid"}), 'no solvent reaches it.*phase = "liquid"'),
        (section(jacket={"temperature": "5 °C", "conductance": "1 W/K"}), "not both"),
        (section(more={"seeds": {"type": "feeder", "component": "a", "rate": "1 g/h", "to": "cr"}}), "seed_size"),
        (section(solubility={"value": 0.1, "antisolvent": "x", "antisolvent_coefficient": 1}), '"x" does not reach'),
    ],
)
def test_a_crystalliser_that_is_not_fully_described_is_refused(units, words):
    with pytest.raises(InputError, match=words):
        plant(units)


def test_a_clear_supersaturated_solution_with_nothing_to_start_crystals_is_a_warning():
    keys = {**FIRST_ORDER, "primary_nucleation": None, "secondary_nucleation": {"rate": "1e10 1/m^3/s"}}
    assert "onset cannot be predicted" in solved(section(**keys), start="empty", hours=3).warnings
    assert "onset" not in solved(section(**keys), hours=3).warnings


def test_a_reactor_upstream_passes_on_its_feeds_temperature():
    tube = {"type": "reactor", "volume": "0.5 L", "n": 3, "reactant": "a", "product": "b", "rate_constant": "0.1 1/h"}
    units = section("1 %", temperature=None, jacket={"temperature": "20 °C", "conductance": "1 W/K"})
    units |= {"water": units["water"] | {"to": "tube", "temperature": "70 °C"}, "tube": tube | {"to": "cr"}}
    run = solved(units, components={"b": {"density": "1000 kg/m^3", "heat_capacity": "4 kJ/kg/K"}}, hours=1)
    assert run["cr.temperature"] == pytest.approx(293.15 + 50 * 4000 / (4000 + HOUR), abs=1e-3)


def test_a_temperature_loops_error_is_refused_in_celsius():
    units = section(temperature=None, jacket={"temperature": "20 °C", "conductance": "2 W/K"})
    loop = {"type": "pid", "measure": "cr.temperature", "manipulate": "cr.jacket.temperature", "setpoint": "15 °C"}
    tables = {"controllers": {"tc": loop | {"gain": 2}}}
    with pytest.raises(InputError, match="difference of temperatures"):
        plant(units, outputs={"tc.error": "°C"}, **tables)
    assert plant(units, outputs={"tc.error": "K", "tc.measurement": "°C"}, **tables).outputs["tc.error"] == "K"
