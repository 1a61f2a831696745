import numpy as np
import pytest
from scipy.stats import gamma

import pharmaflow as pf
from tests.tablet_lines import DOUBLED, FLOW, PRESS, TURRET, at, sampled, solved, tablet_line

HOPPER = {"type": "surge-hopper", "holdup": "3 kg"}
MIXED = HOPPER | {"n": 1}
TO_PRESS = {"unit": MIXED | {"to": "press"}, "press": PRESS | TURRET}


def test_what_enters_first_leaves_once_its_holdup_has_been_drawn():
    events = [
        {"at": "100 s", "set": DOUBLED},
        {"at": "200 s", "set": {"unit.outflow": "0 kg/h"}},
        {"at": "320 s", "set": {"unit.outflow": "15 kg/h"}},
    ]
    result = solved(tablet_line({"unit": HOPPER | {"outflow": "30 kg/h"}}, events, "1100 s"))
    t, fraction = sampled(result, "unit.fraction.api")
    assert at(result, "unit.holdup", 320, 800) == pytest.approx([4, 6], abs=1e-6)
    assert np.isnan(fraction[201:320]).all()
    # 3 kg is ahead of the front: 100 s at 30 kg/h, and then 520 s at 15 kg/h.
    assert t[320] + np.trapezoid((0.2 - fraction[320:]) / 0.1, t[320:]) == pytest.approx(840, abs=0.01)
    assert np.abs(fraction - np.where(t < 840, 0.1, 0.2))[(t > 320) & (np.abs(t - 840) > 60)].max() < 5e-4
    assert any("round off" in warning for warning in result.warnings)


def test_mixed_zones_at_a_constant_level_are_tanks_in_series():
    result = solved(tablet_line({"unit": HOPPER | {"n": 3, "outflow": "30 kg/h"}}, [{"at": "0 s", "set": DOUBLED}]))
    t, fraction = sampled(result, "unit.fraction.api")
    assert fraction == pytest.approx(0.1 + 0.1 * gamma.cdf(t, 3, scale=120), abs=1e-6)


def test_a_mixed_hopper_that_fills_dilutes_by_a_power_of_its_mass():
    result = solved(tablet_line({"unit": MIXED | {"outflow": "10 kg/h"}}, [{"at": "0 s", "set": DOUBLED}]))
    t, fraction = sampled(result, "unit.fraction.api")
    assert fraction == pytest.approx(0.2 - 0.1 * (1 + t * 20 / 3600 / 3) ** -1.5, abs=1e-6)


@pytest.mark.parametrize("mixing", [{"n": 1}, {"layers": 4}])
def test_a_press_is_starved_by_an_empty_hopper_until_the_feed_outruns_it(mixing):
    units = {"unit": HOPPER | mixing | {"to": "press"}, "press": PRESS | TURRET | {"turret_speed": "100 rpm"}}
    result = solved(tablet_line(units, [{"at": "600 s", "set": {"press.turret_speed": "25 rpm"}}], "900 s"))
    assert at(result, "press.tablet_rate", 300, 500, 800) * 3600 == pytest.approx([120e3, 60e3, 30e3], rel=1e-5)
    assert at(result, "press.potency", 500, 800) == pytest.approx(1, abs=1e-4)
    assert result.metrics["unit.shortfall"] == pytest.approx(240 * FLOW, abs=1e-3)
    assert any("runs empty by 36" in warning and "press is starved" in warning for warning in result.warnings)


def test_a_full_hopper_spills_what_it_cannot_take():
    result = solved(tablet_line({"unit": MIXED | {"capacity": "4 kg", "outflow": "10 kg/h"}}, duration="900 s"))
    assert at(result, "unit.level", 90, 900) == pytest.approx([3.5 / 4, 1], abs=1e-6)
    assert result.metrics["unit.overflowed"] == pytest.approx(5 - 1, abs=1e-6)
    assert any("overflows by 18" in warning for warning in result.warnings)


def test_a_pulse_adds_to_the_level_and_washes_out():
    pulse = {"at": "10 s", "pulse": {"into": "unit", "component": "dye", "mass": "30 g"}}
    result = solved(tablet_line({"unit": MIXED | {"outflow": "30 kg/h"}}, [pulse], "400 s"))
    assert at(result, "unit.holdup", 400) == pytest.approx(3.03)
    assert at(result, "unit.fraction.dye", 400) == pytest.approx(0.03 / 3.03 * np.exp(-390 * FLOW / 3.03), rel=1e-3)


def test_a_hopper_that_starts_empty_fills_with_what_the_press_leaves():
    units = TO_PRESS | {"press": PRESS | TURRET | {"turret_speed": "25 rpm", "rtd": {"holdup": "0.1 kg", "n": 2}}}
    result = solved(tablet_line(units, duration="600 s", start="empty"))
    assert at(result, "unit.holdup", 600) == pytest.approx(2.5, abs=1e-3)
    assert at(result, "press.holdup", 0, 600) == pytest.approx([0, 0.1], abs=1e-5)


def level_loop(law):
    loop = {"tank": "unit", "setpoint": "3 kg", **law}
    return solved(tablet_line(TO_PRESS | {"lc": loop}, [{"at": "0 s", "set": {"filler.rate": "33 kg/h"}}], "900 s"))


def test_proportional_control_through_the_turret_is_a_first_order_lag():
    t, speed = sampled(level_loop({"type": "level-p", "gain": "0.005 1/s"}), "press.turret_speed")
    assert 60 * speed == pytest.approx(60 - 10 * np.exp(-0.005 * t), abs=1e-4)


def test_the_averaging_rule_damps_a_hopper_critically():
    t, holdup = sampled(
        level_loop({"type": "pi-alc", "range": ["1 kg", "5 kg"], "max_outflow": "60 kg/h"}), "unit.holdup"
    )
    assert holdup == pytest.approx(3 + 6 / 3600 * t * np.exp(-t * 60 / 3600 / 2 / 2), abs=1e-5)


def test_optimal_averaging_ramps_the_turret_to_meet_the_inflow_at_the_top_of_the_range():
    t, speed = sampled(level_loop({"type": "oalc", "range": ["2.5 kg", "3.5 kg"]}), "press.turret_speed")
    assert 60 * speed == pytest.approx(np.minimum(50 + 10 * t / 600, 60), abs=0.05)


def test_a_pid_holds_a_level_that_starts_off_its_setpoint():
    pid = {"type": "pid", "measure": "unit.holdup", "manipulate": "press.turret_speed", "setpoint": "2.5 kg"}
    tuning = {"gain": "100 rpm/kg", "integral_time": "240 s", "action": "direct"}
    result = solved(tablet_line(TO_PRESS | {"pid": pid | tuning}, duration="2400 s", step="10 s"))
    assert at(result, "unit.holdup", 0, 2400) == pytest.approx([3, 2.5], abs=1e-4)


def test_the_smallest_hopper_holds_what_is_fed_during_a_stop():
    stop = [{"at": f"{t} s", "set": {"press.stopped": t == 100}} for t in (100, 340)]
    optimise = {
        "minimise": "unit.capacity",
        "starts": 1,
        "vary": {"unit.capacity": {"min": "3 kg", "max": "12 kg"}},
        "subject_to": {"unit.level": {"max": "80 %"}},
    }
    units = TO_PRESS | {"unit": TO_PRESS["unit"] | {"capacity": "10 kg"}}
    best = tablet_line(units, stop, "400 s", "10 s", optimise=optimise).optimise().case
    assert best.parameters["unit.capacity"] == pytest.approx((3 + 240 * FLOW) / 0.8, rel=2e-3)


def test_rtd_show_takes_a_hopper_as_its_zones():
    case = tablet_line({"unit": HOPPER | {"n": 4, "outflow": "30 kg/h"}})
    assert "the mean residence time is 360 s and the sd is 180 s" in case.show_rtd().findings[0]


LOOP = {"type": "level-p", "tank": "unit", "setpoint": "3 kg", "gain": "1 1/h"}


@pytest.mark.parametrize(
    ("units", "events", "message"),
    [
        ({"unit": MIXED}, [], "units.unit.outflow: is missing"),
        ({"unit": PRESS | TURRET}, [], "units.unit.turret_speed: the press draws from no hopper"),
        (TO_PRESS | {"unit": TO_PRESS["unit"] | {"outflow": "1 kg/h"}}, [], "draws what its turret demands"),
        ({"unit": MIXED | {"capacity": "2 kg"}}, [], "holdup: 3 kg is more than the capacity"),
        (TO_PRESS | {"lc": LOOP | {"setpoint": "3 L"}}, [], 'lc.setpoint: is a volume, but "unit" needs'),
        (TO_PRESS | {"lc": LOOP}, [{"at": "1 s", "set": {"press.turret_speed": "0 rpm"}}], "press.stopped = true"),
    ],
)
def test_a_hopper_or_press_that_makes_no_sense_is_refused_by_name(units, events, message):
    with pytest.raises(pf.InputError, match=message):
        tablet_line(units, events)
