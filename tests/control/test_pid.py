import math

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from pharmaflow.quantities import Quantity
from tests.loops import KG_H, VOLUMETRIC, Solved, blend_loop, case, flow_loop

STEP = [(10, {"qc.setpoint": "12 kg/h"})]


def after(time, at=10):
    return np.maximum(time - at, 0)


def test_a_pi_that_cancels_the_tank_gives_a_first_order_response_and_its_metrics():
    got = Solved(flow_loop(STEP, gain=2, integral_time="20 s"))
    assert got["blender.flow"] / KG_H == approx(12 - 2 * np.exp(-after(got.time) / 10), abs=1e-5)
    assert got.metric("qc.iae") == approx(2 * KG_H * 10, rel=1e-4)
    assert got.metric("qc.ise") == approx((2 * KG_H) ** 2 * 5, rel=1e-4)
    assert got.metric("qc.settling_time") == approx(10 * math.log(20), rel=1e-3)
    assert got.metric("qc.overshoot") == approx(0, abs=1e-5)
    assert got.metric("qc.outside") == approx(10 * math.log(2 / 1.2) / 400, rel=0.05)
    assert got.metric("qc.output_range") == approx(4 * KG_H, rel=1e-5)
    assert got.metric("qc.max_rate") == approx(4 * KG_H, rel=1e-5)
    assert not got.warnings


def test_overshoot_is_that_of_the_second_order_loop():
    got = Solved(flow_loop(STEP, gain=0.5, integral_time="2 s"))
    _, response = signal.step(([1, 0.5], [40, 3, 0.5]), T=np.linspace(0, 390, 8000))
    assert got.metric("qc.overshoot") == approx(response.max() - 1, rel=2e-3)


def test_the_derivative_acts_on_the_filtered_measurement_and_gives_no_kick():
    rtd = {"mean": "40 s", "n": 2}
    got = Solved(flow_loop(STEP, rtd=rtd, gain=3, integral_time="30 s", derivative_time="8 s", filter_time="2 s"))
    s = np.poly1d([1, 0])
    forward = 3 * (30 * s + 1) * (2 * s + 1)
    whole = 30 * s * (2 * s + 1) * (20 * s + 1) ** 2 + forward + 3 * 8 * 30 * s * s
    _, response = signal.step((forward.c, whole.c), T=np.arange(391.0))
    assert got["blender.flow"][10:] / KG_H == approx(10 + 2 * response, abs=1e-4)
    assert got["api.rate"][10] / KG_H == approx(16)


def test_a_sampled_pid_follows_its_difference_equations():
    got = Solved(flow_loop(STEP, 100, gain=2, integral_time="15 s", derivative_time="3 s", sample_time="4 s"))
    flow, filtered, integral, wanted = 10.0, 10.0, 0.0, []
    for at in range(0, 101, 4):
        error, slope = (12 if at >= 10 else 10) - flow, (flow - filtered) / 4.3
        wanted.append(10 + 2 * (error - 3 * slope) + integral)
        integral, filtered = integral + 2 * error * 4 / 15, filtered + 4 * slope
        flow += (wanted[-1] - flow) * (1 - math.exp(-4 / 20))
    assert got["api.rate"] / KG_H == approx(np.repeat(wanted, 4)[:101], abs=1e-5)


@pytest.mark.parametrize("sample_time", [None, "2 s"])
def test_the_integral_does_not_wind_up_at_a_limit(sample_time):
    events = [(10, {"qc.setpoint": "20 kg/h"}), (300, {"qc.setpoint": "10 kg/h"})]
    got = Solved(flow_loop(events, integral_time="20 s", limits=["0 kg/h", "12 kg/h"], sample_time=sample_time))
    assert got["api.rate"].max() == approx(12 * KG_H)
    # The integral rests where it alone gives the limit, so the output leaves it by gain × error at once.
    assert got["api.rate"][300] / KG_H == approx(10, abs=1e-3)
    assert got.metric("qc.saturated") == approx(290 / 400, abs=0.005)
    assert "at a limit for" in got.warnings


@pytest.mark.parametrize("sample_time", [None, "4 s"])
@pytest.mark.parametrize("rate", ["0 kg/h", "0.01 kg/h", "0.25 kg/h"])
@pytest.mark.parametrize("kind", ["pid", "smith"])
def test_integral_action_starts_at_the_setpoint_whatever_rate_the_case_gives(kind, rate, sample_time):
    loop = blend_loop(duration=20, type=kind, sample_time=sample_time).changed({"api.rate": rate})
    assert Solved(loop)["blender.fraction.api"] == approx(0.15, abs=1e-7)


@pytest.mark.parametrize("drive", ["0 %", "10 %", "90 %"])
def test_the_start_is_found_from_a_dead_band_or_a_plateau(drive):
    keys = {"manipulate": "api.drive", "gain": 0.5, "units": {"api": VOLUMETRIC | {"drive": drive}}}
    got = Solved(blend_loop(duration=20, **keys))
    assert got["api.drive"] == approx(0.4 + 0.2 * (300 * 15 / 85 - 40) / 60, abs=1e-6)


def test_a_setpoint_beyond_the_limits_starts_steady_at_the_limit_with_a_warning():
    got = Solved(blend_loop(duration=50, limits=["0 kg/h", "0.03 kg/h"]))
    assert got["blender.fraction.api"] == approx(0.03 / 0.33, abs=1e-7)
    assert "At the start and the end, the limit keeps" in got.warnings


def test_proportional_control_keeps_the_case_s_output_without_a_bias_and_an_offset_with_one():
    assert Solved(flow_loop(duration=20, setpoint="12 kg/h", gain=3))["api.rate"] == approx(10 * KG_H)
    got = Solved(flow_loop([(10, {"qc.setpoint": "20 kg/h"})], gain=9, bias="0 kg/h"))
    assert got["blender.flow"][[0, -1]] / KG_H == approx([9, 18])
    assert got.metric("qc.settling_time") == approx(2 * math.log(20), rel=0.01)


@pytest.mark.parametrize("keys", [{}, {"type": "smith"}, {"derivative_time": "5 s"}, {"sample_time": "2 s"}])
def test_from_empty_the_output_holds_until_material_reaches_the_probe(keys):
    got = Solved(blend_loop(duration=200, start="empty", **keys))
    assert np.isnan(got["qc.measurement"][:15]).all()
    assert got["api.rate"] / KG_H == approx(0.3 * 15 / 85, rel=1e-3)


def test_from_empty_a_flow_loop_starts_without_a_bump():
    assert Solved(flow_loop(duration=20, start="empty", integral_time="20 s"))["api.rate"][0] == approx(10 * KG_H)


@pytest.mark.parametrize("sample_time", [None, "5 s"])
def test_manual_holds_the_output_and_automatic_resumes_without_a_bump(sample_time):
    events = [(10, {"qc.mode": "manual", "qc.setpoint": "15 kg/h"}), (100, {"qc.mode": "automatic"})]
    got = Solved(flow_loop(events, 500, gain=2, integral_time="20 s", sample_time=sample_time))
    assert got["api.rate"][:101] == approx(10 * KG_H)
    assert got["blender.flow"][-1] == approx(15 * KG_H, rel=1e-4)


def test_a_manual_output_is_followed_and_is_where_automatic_carries_on():
    events = [(10, {"qc.manual_output": "14 kg/h"}), (100, {"qc.mode": "automatic"})]
    got = Solved(flow_loop(events, mode="manual", manual_output="8 kg/h", integral_time="20 s"))
    assert got["blender.flow"][0] == approx(8 * KG_H)
    assert got["api.rate"][10:101] == approx(14 * KG_H)


def test_each_reset_clears_the_integral():
    events = [*STEP, (300, {"qc.reset": True}), (600, {"qc.reset": True})]
    got = Solved(flow_loop(events, 610, gain=2, integral_time="20 s"))
    assert got["api.rate"][[299, 300, 599, 600]] / KG_H == approx([12, 10, 12, 10], abs=1e-4)


@pytest.mark.parametrize("at", [298, 300])
def test_a_sampled_controller_obeys_a_reset_or_a_manual_output_at_its_next_sample(at):
    keys = {"gain": 1, "integral_time": "20 s", "sample_time": "5 s"}
    got = Solved(flow_loop([*STEP, (at, {"qc.reset": True})], 310, **keys))
    assert got["api.rate"][[299, 300]] / KG_H == approx([12, 10], abs=1e-3)
    # By 305 s the flow has fallen for 5 s towards 10 kg/h, and the integral has seen no error yet.
    assert got["api.rate"][305] / KG_H == approx(10 + 2 * (1 - np.exp(-5 / 20)), abs=1e-3)
    got = Solved(flow_loop([(at, {"qc.mode": "manual"})], 310, manual_output="7 kg/h", **keys))
    assert got["api.rate"][[299, 300, 310]] / KG_H == approx([10, 7, 7])


def test_a_bias_that_follows_the_setpoint_reaches_it_through_the_profile_with_no_feedback():
    keys = {"manipulate": "api.drive", "gain": 0, "bias": "setpoint", "units": {"api": VOLUMETRIC}}
    got = Solved(blend_loop([(10, {"qc.setpoint": "10 %"})], 300, **keys))
    assert got["blender.fraction.api"][[0, -1]] == approx([0.15, 0.10], abs=1e-6)
    assert got["api.drive"][10] == approx(0.2 + 0.2 * (300 / 9) / 40)


def test_direct_action_dilutes_and_the_wrong_sign_is_named():
    keys = {"manipulate": "mcc.rate", "gain": "0.005 kg/h/%", "limits": ["0.01 kg/h", "1 kg/h"]}
    events = [(10, {"qc.setpoint": "12 %"})]
    got = Solved(blend_loop(events, 1500, action="direct", **keys))
    assert got["mcc.rate"][-1] / KG_H == approx(0.3 * 15 / 85 * 88 / 12, rel=1e-3)
    assert 'set action = "direct"' in Solved(blend_loop(events, 100, **keys)).warnings


def test_in_a_cascade_the_outer_loop_removes_what_the_inner_one_cannot_see():
    units = {
        "api": {"type": "feeder", "component": "api", "rate": "10 kg/h", "to": "first"},
        "extra": {"type": "feeder", "component": "api", "rate": "1 kg/h", "to": "second"},
        "first": {"type": "blender", "rtd": {"mean": "5 s", "n": 1}, "to": "second"},
        "second": {"type": "blender", "rtd": {"mean": "50 s", "n": 1}},
    }
    pi = {"type": "pid", "setpoint": "10 kg/h", "gain": 2}
    loops = {
        "outer": pi | {"measure": "second.flow", "manipulate": "inner.setpoint", "integral_time": "50 s"},
        "inner": pi | {"measure": "first.flow", "manipulate": "api.rate", "integral_time": "5 s"},
    }
    got = Solved(case(units, loops, [(10, {"extra.rate": "3 kg/h"})], 900))
    assert got["inner.setpoint"][[0, -1]] / KG_H == approx([9, 7], abs=1e-4)


@pytest.mark.parametrize("limits", [["0 kg/h", "0.3 kg/h"], None])
def test_an_unstable_tuning_oscillates_and_says_so(limits):
    got = Solved(blend_loop([(10, {"mcc.rate": "0.31 kg/h"})], 1500, gain="0.02 kg/h/%", limits=limits))
    assert "oscillates without settling" in got.warnings
    assert math.isnan(got.metric("qc.settling_time"))


def test_a_runaway_is_a_clear_failure():
    with pytest.raises(SolverError, match="tuning"):
        Solved(flow_loop([(10, {"qc.setpoint": "9 kg/h"})], gain=1000, action="direct", integral_time="1 s"))


@pytest.mark.parametrize("kind", ["pid", "smith"])
def test_the_gradient_of_the_ise_matches_differences(kind):
    loop = blend_loop([(10, {"mcc.rate": "0.4 kg/h"})], 300, type=kind).changed({"api.rate": "0.04 kg/h"})
    values = np.array([loop.scenario.numbers["qc.gain"], 30.0])

    def make(x):
        return loop.changed({"qc.gain": Quantity(x[0], "kg/s"), "qc.integral_time": Quantity(x[1], "s")}).scenario

    exact = solve_with_gradients(make, values, values, [300], ["qc.ise"]).gradients["qc.ise"][0]
    for slope, step in zip(exact, np.diag(values / 200), strict=True):
        above, below = (solve(make(values + sign * step), [300], ["qc.ise"])["qc.ise"][0] for sign in (1, -1))
        assert slope == approx((above - below) / (2 * step.sum()), rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"qc.measure": "blender.fraction.apo"}, 'qc.measure: no tag .* did you mean "blender.fraction.api"'),
        ({"qc.manipulate": "api.rat"}, 'qc.manipulate: no parameter .* did you mean "api.rate"'),
        ({"qc.manipulate": "blender.rtd.n"}, "qc.manipulate: .* cannot change"),
        ({"qc.setpoint": "150 %"}, "qc.setpoint: is 150 %, outside its range"),
        ({"qc.setpoint": 15}, "qc.setpoint: is 1500 %, outside its range"),
        ({"events": [{"at": "5 s", "set": {"qc.setpoint": "-1 %"}}]}, "qc.setpoint: is later set to -1 %"),
        ({"qc.setpoint": "15 kg"}, "qc.setpoint: is a mass"),
        ({"qc.gain": 0.1}, "qc.gain: has no unit"),
        ({"qc.limits": ["0 %", "100 %"]}, "qc.limits.0: is a plain number or a share"),
        ({"qc.limits": ["1 kg/h", "0 kg/h"]}, "qc.limits: give the lower limit first"),
        ({"qc.limits": ["-1 kg/h", "1 kg/h"]}, 'qc.limits.0: "api.rate" cannot be negative'),
        ({"qc.bias": "setpiont"}, 'qc.bias: .* did you mean "setpoint"'),
        ({"qc.tuning": "simc"}, "qc.gain: give gain or tuning"),
        ({"qc.measure": "qc.error"}, "cannot measure itself"),
        ({"events": [{"at": "5 s", "set": {"api.rate": "1 kg/h"}}]}, 'two drivers: this event and the controller "qc"'),
    ],
)
def test_a_mistake_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        blend_loop().changed(changes)


def test_two_controllers_on_one_variable_are_refused_by_name():
    loop = blend_loop()
    with pytest.raises(InputError, match='has two drivers: "other" and "qc"'):
        loop.changed({"controllers.other": loop.table["controllers"]["qc"]})


def test_events_switch_the_gain_on_and_move_a_limit():
    events = [*STEP, (50, {"qc.gain": 3}), (60, {"qc.limits.1": "11 kg/h"})]
    got = Solved(flow_loop(events, 70, gain=0, integral_time="20 s", limits=["0 kg/h", "20 kg/h"]))
    assert got["api.rate"][[49, 50, 60]] / KG_H == approx([10, 16, 11])


def test_a_logged_setpoint_is_followed(tmp_path):
    (tmp_path / "log.csv").write_text("time [s],sp [kg/h]\n0,10\n10,12\n100,12\n")
    log = {"file": str(tmp_path / "log.csv"), "inputs": {"qc.setpoint": {"tag": "sp", "unit": "kg/h"}}}
    got = Solved(flow_loop(duration=100, gain=2, integral_time="20 s").changed({"data": [log]}))
    assert got.metric("qc.settling_time") == approx(10 * math.log(20), rel=1e-3)
