import numpy as np
import pytest

from pharmaflow.errors import InputError
from tests.vessels import FLOW, HOUR, LITRE, Solved, event, plant, tank

STEP = [event(1, water__rate="0.9 kg/h")]
RANGE = ["2 L", "4 L"]
OALC = {"type": "oalc", "range": RANGE}


def controlled(law, vessel=None, **more):
    controllers = {"lc": {"tank": "tank", "setpoint": "3 L", **law}}
    return plant({"tank": tank(capacity="5 L", **(vessel or {}))}, controllers=controllers, **more)


def since_step(run):
    return np.maximum(run.t - 1, 0)


def test_proportional_control_is_a_first_order_lag_with_an_offset():
    run = Solved(controlled({"type": "level-p", "gain": "2 1/h", "bias": "0 L/h"}, events=STEP))
    assert run["tank.volume"] / LITRE == pytest.approx(3.45 - 0.2 * np.exp(-2 * since_step(run)), abs=1e-6)


def test_the_averaging_rule_damps_the_level_critically():
    run = Solved(controlled({"type": "pi-alc", "range": RANGE, "max_outflow": "1.2 L/h"}, events=STEP))
    t = since_step(run)
    assert run["tank.volume"] / LITRE == pytest.approx(3 + 0.4 * t * np.exp(-0.6 * t), abs=1e-6)
    assert run.metric("lc.iae") == pytest.approx(0.4 / 0.36 * (1 - 7.6 * np.exp(-6.6)) * LITRE * HOUR, rel=1e-5)


@pytest.mark.parametrize(
    ("law", "level"),
    [
        ({"type": "level-p", "gain": "2 1/h"}, 2.5),
        ({"type": "level-p", "gain": "2 1/h", "bias": "0.1 L/h"}, 3.2),
        ({"type": "level-p", "gain": "2 1/h", "bias": "0.1 L/h", "sample_time": "5 min"}, 3.2),
        ({"type": "level-p", "gain": "0 1/h", "bias": "0.5 L/h"}, 2.5),
        ({"type": "pi-alc", "gain": "2 1/h"}, 2.5),
        ({"type": "pi-alc", "gain": "2 1/h", "integral_time": "1 h"}, 3),
        ({"type": "pi-alc", "gain": "2 1/h", "integral_time": "1 h", "bias": "2 L/h"}, 3),
        (OALC, 2.5),
        (OALC | {"gain": "0.01 1/h"}, 3),
        (OALC | {"gain": "0.01 1/h", "integral_time": "400 h", "inflow": "inferred"}, 3),
    ],
)
def test_a_loop_starts_at_rest_at_its_own_level_or_else_at_the_tanks_volume(law, level):
    run = Solved(controlled(law, {"volume": "2.5 L"}, hours=2))
    assert run["tank.volume"] == pytest.approx(level * LITRE, rel=1e-6)
    assert run["tank.outflow"] == pytest.approx(0.5 * FLOW, rel=1e-5)
    assert not run.warnings


@pytest.mark.parametrize("inflow", ["measured", "inferred"])
@pytest.mark.parametrize("change", [0.4, -0.4])
def test_oalc_ramps_just_steeply_enough_to_end_at_the_edge_of_the_range(inflow, change):
    run = Solved(controlled(OALC | {"inflow": inflow}, events=[event(1, water__rate=f"{0.5 + change:.1f} kg/h")]))
    done = np.minimum(since_step(run) / 5, 1)
    assert run["tank.outflow"] / FLOW == pytest.approx(0.5 + change * done, abs=0.003)
    assert run["tank.volume"] / LITRE == pytest.approx(3 + np.sign(change) * done * (2 - done), abs=0.003)
    assert run.metric("lc.max_rate") * HOUR / FLOW == pytest.approx(0.08, rel=0.02)
    assert not run.warnings


@pytest.mark.parametrize("law", [{}, {"inflow": "inferred"}, {"gain": "0.05 1/h", "integral_time": "5 h"}])
def test_oalc_keeps_the_level_in_range_through_disturbances_that_find_it_at_the_edge(law):
    rates = {1: 0.9, 7: 1.3, 9: 0.1, 14: 0, 16: 2, 19: 0.7}
    events = [event(at, water__rate=f"{rate} kg/h") for at, rate in rates.items()]
    events.append({"at": "24 h", "ramp": {"water.rate": "3 kg/h"}, "over": "12 h"})
    run = Solved(controlled(OALC | law, events=events, hours=40))
    assert 2 * LITRE <= run.metric("tank.volume.min") < 2.1 * LITRE
    assert 3.9 * LITRE < run.metric("tank.volume.max") <= 4 * LITRE
    assert "outside its range" not in run.warnings


@pytest.mark.parametrize("inflow", ["measured", "inferred"])
def test_oalc_warns_of_a_blockage_that_it_cannot_hold_and_then_recovers(inflow):
    events = [event(1, tank__blocked=True), event(4, tank__blocked=False)]
    run = Solved(controlled(OALC | {"inflow": inflow}, events=events, hours=24))
    assert "outside its range by 3.0" in run.warnings
    assert "since its outlet is blocked" in run.warnings
    assert run.metric("tank.volume.min") > 1.99 * LITRE
    assert run.at(24, "tank.volume") <= 4 * LITRE


def test_oalc_warns_of_a_pump_that_is_too_small():
    run = Solved(controlled(OALC | {"max_outflow": "0.7 L/h"}, events=STEP))
    assert "since its pump is at a limit" in run.warnings
    assert run.metric("tank.outflow.max") == pytest.approx(0.7 * FLOW)


def test_the_integral_does_not_wind_up_while_the_tank_fills():
    law = {"type": "pi-alc", "gain": "2 1/h", "integral_time": "2 h"}
    run = Solved(controlled(law, start="empty", hours=20))
    # The pump starts as the level passes the setpoint, and the overshoot is that of a step of 0.5 L/h.
    assert run.metric("tank.volume.max") / LITRE == pytest.approx(3 + 0.5 / np.e, abs=0.01)
    assert "runs dry" not in run.warnings


def test_a_sampled_controller_holds_its_setting_between_samples():
    law = {"type": "level-p", "gain": "1 1/h", "bias": "0.5 L/h", "sample_time": "30 min"}
    run = Solved(controlled(law, events=STEP, hours=4))
    assert [run.at(1.25 + k / 2, "tank.outflow") / FLOW for k in range(5)] == pytest.approx(
        0.9 - 0.4 * 0.5 ** np.arange(5)
    )


def test_a_pid_on_the_feed_also_determines_the_level():
    pid = {"type": "pid", "measure": "tank.volume", "manipulate": "water.rate", "setpoint": "4 L"}
    pid |= {"gain": "1 kg/h/L", "integral_time": "2 h"}
    run = Solved(plant({"tank": tank(volume="3 L", outflow="0.8 L/h")}, controllers={"lc": pid}, hours=1))
    assert (run.at(0, "tank.volume"), run.at(0, "water.flow")) == pytest.approx((4 * LITRE, 0.8 / HOUR))


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (OALC | {"setpoint": "4.5 L"}, "lc.setpoint: 4.5 L is outside the range, 2 L to 4 L"),
        (OALC | {"range": ["2 L", "6 L"]}, 'lc.range: 6 L is more than "tank" holds'),
        (OALC | {"tank": "tnak"}, 'did you mean "tank"'),
        (OALC | {"tank": "water"}, 'no tank or crystalliser "water"'),
        (OALC | {"inflow": "infered"}, 'did you mean "inferred"'),
        (OALC | {"inflow": "water.flow"}, "is not a volume flow"),
        ({"type": "pi-alc", "range": RANGE}, "lc.gain: is missing"),
        ({"type": "level-p", "gain": "1 1/h", "setpoint": "7 L"}, "lc.setpoint: 7 L is more than"),
    ],
)
def test_a_level_controller_that_cannot_work_is_refused(law, words):
    with pytest.raises(InputError, match=words):
        controlled(law)
