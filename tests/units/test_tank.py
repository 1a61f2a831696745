import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from pharmaflow.quantities import Quantity
from tests.vessels import FLOW, HOUR, LITRE, event, liquid, plant, solved, tank

PUMPED = tank(volume="3 L", capacity="5 L", outflow="0.5 L/h")


def test_a_tank_runs_dry_passes_on_its_inflow_and_refills():
    run = solved({"tank": PUMPED}, events=[event(1, tank__outflow="1.5 L/h"), event(6, tank__outflow="0.25 L/h")])
    assert run["tank.volume"] / LITRE == pytest.approx(np.interp(run.t, [1, 4, 6, 12], [3, 0, 0, 1.5]), abs=1e-4)
    assert run.at(5, "tank.outflow") == pytest.approx(0.5 * FLOW, rel=1e-5)
    assert run.at(5, "tank.outflow_setting") == pytest.approx(1.5 * FLOW)
    assert "tank: it runs dry by 4" in run.warnings


def test_what_a_full_tank_cannot_hold_leaves_by_its_overflow():
    units = {"tank": PUMPED | {"to": {"overflow": "bund"}}, "bund": tank(volume="0 L", outflow="0 L/h")}
    run = solved(units, events=[event(1, water__rate="1.5 kg/h"), event(6, water__rate="0.25 kg/h")])
    assert run["tank.volume"] / LITRE == pytest.approx(np.interp(run.t, [1, 3, 6, 12], [3, 5, 5, 3.5]), abs=1e-4)
    assert run["tank.volume"].max() <= 5 * LITRE
    assert run.at(5, "tank.overflow.flow") * HOUR == pytest.approx(1, rel=1e-4)
    assert (run.metric("tank.overflowed"), run.at(12, "bund.holdup")) == pytest.approx((3, 3), abs=1e-4)
    assert "tank: it overflows" in run.warnings
    assert "bund" not in run.warnings


def test_a_blockage_stops_the_flow_while_the_setting_still_shows():
    run = solved({"tank": PUMPED}, events=[event(1, tank__blocked=True), event(3, tank__blocked=False)])
    assert (run.at(2, "tank.outflow"), run.at(2, "tank.outflow_setting")) == pytest.approx((0, 0.5 * FLOW), abs=1e-16)
    assert run.at(2, "tank.fraction.water") == pytest.approx(1)
    assert run.at(12, "tank.volume") == pytest.approx(4 * LITRE)
    assert not run.warnings


def test_a_drain_starts_steady_and_empties_by_torricelli():
    run = solved({"tank": tank(drain={"outflow": "1 L/h", "at": "4 L"})}, events=[event(1, water__rate="0 kg/h")])
    expected = np.clip(1 - 0.25 * (run.t - 1), 0, 1) ** 2
    assert run["tank.volume"] / LITRE == pytest.approx(expected, abs=1e-4)
    assert "runs dry" in run.warnings


def test_two_overflowing_tanks_in_series_follow_an_independent_integration():
    drain = {"outflow": "1 L/h", "at": "1 L"}
    units = {
        "tank": tank(capacity="2 L", drain=drain, initial={"volume": "1 L"}, to={"outlet": "lower", "overflow": "lip"}),
        "lip": {"type": "splitter", "to": {"lower": 0.4, "floor": "rest"}},
        "floor": {"type": "sink"},
        "lower": tank(capacity="3 L", drain=drain),
    }
    run = solved(units, events=[event(1, water__rate="2.5 kg/h")])

    def rates(t, v):
        first = (0.5 if t < 1 else 2.5) - np.sqrt(v[0])
        spilt = max(first, 0) * (v[0] >= 2)
        second = np.sqrt(v[0]) + 0.4 * spilt - np.sqrt(v[1])
        return first - spilt, second - max(second, 0) * (v[1] >= 3)

    expected = solve_ivp(rates, (0, 12), [1, 0.25], t_eval=run.t, rtol=1e-9, atol=1e-9, max_step=0.02).y
    assert np.array([run["tank.volume"], run["lower.volume"]]) / LITRE == pytest.approx(expected, abs=2e-4)


def test_a_pulse_washes_out_and_takes_up_its_own_volume():
    pulse = {"at": "1 h", "pulse": {"into": "tank", "component": "salt", "mass": "0.2 kg"}}
    run = solved({"tank": PUMPED}, events=[pulse], components={"salt": {"density": "2000 kg/m^3"}})
    assert run.at(12, "tank.volume") == pytest.approx(3.1 * LITRE)
    salt = run["tank.fraction.salt"] * run["tank.holdup"]
    assert salt == pytest.approx((run.t >= 1) * 0.2 * np.exp(-(run.t - 1) * 0.5 / 3.1), abs=1e-6)


def test_an_initial_composition_and_temperature_wash_out():
    initial = {"volume": "2 L", "fraction": {"oil": "80 %"}, "temperature": "60 °C"}
    units = {
        "water": liquid("water", 0.4, temperature="10 °C"),
        "oil": liquid("oil", 0.1, temperature="60 °C"),
        "tank": PUMPED | {"initial": initial},
    }
    run = solved(units)
    assert run["tank.volume"] == pytest.approx(2 * LITRE)
    assert run["tank.fraction.oil"] == pytest.approx(0.2 + 0.6 * np.exp(-run.t / 4), abs=1e-6)
    assert run["tank.temperature"] == pytest.approx(293.15 + 40 * np.exp(-run.t / 4), abs=1e-4)


def test_an_unbalanced_pump_starts_from_the_volume_given_with_the_feeds_composition():
    run = solved({"oil": liquid("oil", 0.1), "tank": PUMPED})
    assert run["tank.volume"] / LITRE == pytest.approx(3 + 0.1 * run.t)
    assert run["tank.fraction.oil"] == pytest.approx(1 / 6)


def test_an_empty_start_fills_from_nothing():
    run = solved({"tank": tank(drain={"outflow": "1 L/h", "at": "2 L", "exponent": 1})}, start="empty")
    assert run["tank.volume"] / LITRE == pytest.approx(1 - np.exp(-run.t / 2), abs=1e-6)
    assert np.isnan(run["tank.fraction.water"][0])
    assert not run.warnings


def test_a_tank_that_nothing_feeds_says_what_it_takes_its_contents_to_be():
    units = {"water": liquid("water", 0), "oil": liquid("oil", 0), "tank": PUMPED}
    assert "equal masses of water, oil" in solved(units, hours=1).warnings
    run = solved(units | {"tank": PUMPED | {"initial": {"fraction": {"oil": "10 %"}}}}, hours=1)
    assert (run.at(1, "tank.volume"), run.at(1, "tank.fraction.oil")) == pytest.approx((2.5 * LITRE, 0.1))
    assert not run.warnings


def test_a_recycle_between_tanks_starts_steady():
    units = {
        "tank": tank(drain={"outflow": "1 L/h", "at": "2 L"}, to="tee"),
        "tee": {"type": "splitter", "to": {"tank": 0.75, "out": "rest"}},
        "out": {"type": "sink"},
    }
    assert solve(plant(units).scenario, [0, HOUR])["tank.volume"] == pytest.approx(8 * LITRE)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"volume": "3 L"}, "units.tank.outflow: is missing"),
        ({"outflow": "1 L/h"}, "units.tank.volume: is missing"),
        ({"outflow": "1 L/h", "volume": "6 L", "capacity": "5 L"}, "6 L is more than the capacity, 5 L"),
        ({"outflow": "1 L/h", "drain": {"outflow": "1 L/h", "at": "1 L"}}, "not both"),
        ({"outflow": "1 kg/h", "volume": "3 L"}, "a volume flow is needed"),
    ],
)
def test_a_tank_that_is_not_fully_described_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        plant({"tank": tank(**keys)})


def test_a_missing_density_is_refused_by_component():
    with pytest.raises(InputError, match=r'units.tank: needs the density of "water"'):
        plant({"tank": PUMPED}, components={"water": {}})


def test_gradients_pass_through_an_overflow_and_a_dry_spell():
    events = [event(1, water__rate="1.5 kg/h"), event(5, water__rate="0 kg/h"), event(17, water__rate="1.5 kg/h")]
    case = plant({"tank": PUMPED}, events=events, hours=20)

    def make(values):
        paths = ("tank.capacity", "tank.outflow")
        return case.changed(dict(zip(paths, map(Quantity, values, ("L", "L/h")), strict=True))).scenario

    values = [5 * LITRE, 0.5 * FLOW]
    found = solve_with_gradients(make, values, values, np.array([2, 4, 7, 16, 19]) * HOUR, ["tank.volume"])
    expected = [[0, -2], [1, 0], [1, -2], [0, 0], [0, -2]]
    assert found.gradients["tank.volume"] / [1, HOUR] == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "passed"),
    [
        ({"volume": "0 L", "outflow": "2 L/h", "to": "lower"}, 0.5),
        ({"volume": "0 L", "outflow": "0.2 L/h", "to": "lower"}, 0.2),
        ({"volume": "5 L", "outflow": "0.2 L/h", "to": {"overflow": "lower"}}, 0.3),
        ({"drain": {"outflow": "0.1 L/h", "at": "5 L"}, "to": {"overflow": "lower"}}, 0.4),
    ],
)
def test_a_tank_that_starts_dry_or_overflowing_gives_a_steady_start_downstream(keys, passed):
    lower = tank(drain={"outflow": "1 L/h", "at": "1 L", "exponent": 1})
    run = solved({"tank": tank(capacity="5 L", **keys), "lower": lower}, hours=1)
    assert run["lower.volume"] / LITRE == pytest.approx(passed, rel=1e-4)
