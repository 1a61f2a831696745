import math

import numpy as np
import pytest
from pytest import approx

from pharmaflow.control.process import derive_process
from pharmaflow.control.tuning import fit_tangent, tune_gyurkes
from pharmaflow.errors import InputError
from pharmaflow.rtd.tanks import Tanks
from tests.loops import KG_H, VOLUMETRIC, Solved, blend_loop, flow_loop

DELAYED = {"mean": "80 s", "n": 1, "delay": "60 s"}
RULE = {"gain": None, "integral_time": None}


def test_a_perfect_predictor_gives_the_loop_without_dead_time_a_dead_time_late():
    got = Solved(
        flow_loop([(10, {"qc.setpoint": "12 kg/h"})], 200, DELAYED, type="smith", gain=2, integral_time="20 s")
    )
    # The plug elements round the corner at 70 s, by less than 0.5 % of the output's step of 4 kg/h.
    for tag, at in (("qc.prediction", 10), ("blender.flow", 70)):
        assert got[tag] / KG_H == approx(12 - 2 * np.exp(-np.maximum(got.time - at, 0) / 10), abs=0.02)


def euler(profile, model_gain, model_delay, gain, dt=0.02):
    """The blend under a Smith predictor, with stored history for each delay. Flows are in kg/h."""
    count, first = round(500 / dt), 0.3 * 15 / 85
    setting = start = np.interp(first, profile[1], profile[0])
    tanks = np.tile([first, 0.3, model_gain * first], (2, 1))
    past, integral, fractions = np.tile(tanks[1], (count + 1, 1)), 0.0, []
    for k in range(count):
        past[k] = tanks[1]
        api, mcc, _ = past[max(k - round(20 / dt), 0)]
        fractions.append(api / (api + mcc))
        error = 0.15 - (fractions[-1] + tanks[1, 2] - past[max(k - round(model_delay / dt), 0), 2])
        setting = start + gain * (error + integral / 30)
        integral += error * dt
        rate = np.interp(setting, *profile)
        tanks += dt / 10 * (np.array([[rate, 0.6 if k * dt >= 10 else 0.3, model_gain * rate], tanks[0]]) - tanks)
    return np.array(fractions[:: round(1 / dt)])


def test_a_wrong_model_through_the_feeder_s_profile_matches_an_independent_simulation():
    model = {"gain": "200 %/(kg/h)", "mean": "45 s", "n": 2, "delay": "25 s"}
    keys = {"type": "smith", "model": model, "manipulate": "api.drive", "gain": 1.5, "units": {"api": VOLUMETRIC}}
    got = Solved(blend_loop([(10, {"mcc.rate": "0.6 kg/h"})], 499, **keys))
    wanted = euler(([0.2, 0.4, 0.6, 0.7], [0, 0.04, 0.1, 0.11]), 2.0, 25, 1.5)
    assert got["api.drive"].max() > 0.6
    assert got["blender.fraction.api"] == approx(wanted, abs=2e-4)


def test_the_derived_model_has_the_blend_s_gain_and_the_sensor_s_dead_time():
    nir = {"type": "sensor", "measure": "blender.fraction.api", "sample_time": "4 s", "delay": "3 s"}
    found = derive_process(blend_loop(units={"nir": nir}).scenario, "api.rate", "nir.value")
    assert found.gain(0.15) * KG_H == approx(0.85**2 / 0.3)
    assert (found.rtd.mean, found.rtd.delay, found.rtd.variance) == approx((45, 25, 200))


def test_the_derived_model_goes_round_a_recycle():
    units = {
        "blender": {"type": "blender", "rtd": {"mean": "20 s", "n": 1}, "to": "split"},
        "split": {"type": "splitter", "to": {"blender": "75 %", "drum": "25 %"}},
        "drum": {"type": "sink"},
    }
    found = derive_process(flow_loop(units=units).scenario, "api.rate", "blender.flow")
    assert (found.gain(40 * KG_H), found.rtd.mean, found.rtd.sd) == approx((4, 80, 80), rel=1e-3)


def test_table_1_gives_the_gains_that_gyurkes_printed_for_the_normal_blender():
    gain, integral_time = tune_gyurkes(1.0, fit_tangent(Tanks(68, 17, 39)))
    assert (round(gain, 1), round(gain / integral_time, 4)) == (0.3, 0.0015)


def test_the_tangent_to_two_tanks_has_its_closed_form():
    assert fit_tangent(Tanks(114, 2, 105)) == approx((105 + 4.5 * (3 - math.e), 4.5 * math.e))


@pytest.mark.parametrize(
    ("keys", "gain", "integral_time"),
    [
        ({"tuning": "simc"}, 20 / 120, 20),
        ({"tuning": "gyurkes"}, 20 / 60, 198),
        ({"tuning": "simc", "action": "direct"}, -20 / 120, 20),
        ({"tuning": {"rule": "simc", "closed_loop_time": "2 s"}, "type": "smith"}, 10, 8),
        ({"tuning": {"rule": "simc", "process_gain": 2, "dead_time": "50 s", "time_constant": "30 s"}}, 0.15, 30),
    ],
)
def test_a_rule_in_the_case_tunes_the_controller(keys, gain, integral_time):
    got = Solved(flow_loop([(10, {"qc.setpoint": "11 kg/h"})], 20, DELAYED, **RULE, **keys))
    assert (got.metric("qc.gain"), got.metric("qc.integral_time")) == approx((gain, integral_time))
    assert got["api.rate"][10] / KG_H == approx(10 + abs(gain))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"type": "smith", "measure": "mcc.flow", "setpoint": "1 kg/h", "gain": 1}, "qc.model: cannot be derived"),
        ({"type": "smith", "model": {"gain": 2.4}}, "qc.model.gain: has no unit"),
        ({"type": "smith", "model": {"mean": "10 s", "n": 2, "delay": "20 s"}}, "qc.model.delay: must be less"),
        ({**RULE, "tuning": "simk"}, 'did you mean "simc"'),
        ({**RULE, "tuning": "gyurkes", "rtd": {"mean": "20 s", "n": 1}}, "qc.tuning: with no dead time"),
        ({**RULE, "tuning": "simc", "rtd": {"model": "plug", "mean": "20 s"}}, "qc.tuning: the process has no mixing"),
    ],
)
def test_what_cannot_be_derived_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        blend_loop(**keys)
