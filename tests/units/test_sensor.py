import numpy as np
import pytest
from pytest import approx

from pharmaflow.errors import InputError
from tests.loops import KG_H, VOLUMETRIC, Solved, blend_loop, case

FEEDER = {"type": "feeder", "component": "api", "rate": "10 kg/h"}
RAMP = {"events": [{"at": "0 s", "ramp": {"api.rate": "110 kg/h"}, "over": "100 s"}]}


def sensed(changes=RAMP, duration=60, **keys):
    units = {"api": FEEDER, "nir": {"type": "sensor", "measure": "api.flow", **keys}}
    return case(units, duration=duration, changes=changes)


@pytest.mark.parametrize(("delay", "averaging"), [(0, 0), (3, 0), (4, 0), (9, 0), (0, 3), (0, 4), (8, 8), (5, 10)])
def test_a_ramp_is_sampled_averaged_and_shown_late(delay, averaging):
    got = Solved(sensed(sample_time="4 s", delay=f"{delay} s", averaging=f"{averaging} s"))
    taken = np.maximum((got.time - delay) // 4 * 4, 0)
    mean = (taken**2 - np.maximum(taken - averaging, 0) ** 2) / (2 * averaging) if averaging else taken
    assert got["nir.value"] / KG_H == approx(10 + mean, abs=1e-4)


def test_a_gain_and_a_bias_turn_a_flow_into_volts():
    description = sensed(gain="0.1 V/(kg/h)", bias="1 V")
    got = Solved(description)
    assert description.scenario.reading("nir.value").unit == "V"
    assert got["nir.value"] == approx(2 + 0.1 * got.time)


def test_noise_has_its_sd_and_repeats_with_its_seed():
    def drawn(seed):
        return Solved(sensed({}, 600, sample_time="1 s", noise={"sd": "2 kg/h", "seed": seed}))["nir.value"] / KG_H

    values = drawn(1)
    assert (values.mean(), values.std()) == approx((10, 2), abs=0.25)
    assert np.array_equal(values, drawn(1))
    assert abs(np.corrcoef(values, drawn(2))[0, 1]) < 0.15


@pytest.mark.parametrize("keys", [{}, {"sample_time": "4 s", "averaging": "4 s", "delay": "2 s"}])
def test_a_probe_shows_nothing_until_material_reaches_it_and_its_loop_waits(keys):
    nir = {"type": "sensor", "measure": "blender.fraction.api", **keys}
    got = Solved(blend_loop(duration=100, start="empty", units={"nir": nir}, measure="nir.value"))
    assert np.isnan(got["nir.value"][:20]).all()
    assert got["nir.value"][32:] == approx(0.15, abs=1e-5)
    assert got["api.rate"] == approx(got["api.rate"][0], rel=1e-4)


def test_a_loop_holds_the_reading_at_the_setpoint_and_so_the_blend_off_it_by_the_bias():
    nir = {"type": "sensor", "measure": "blender.fraction.api", "sample_time": "4 s", "averaging": "6 s", "bias": "1 %"}
    got = Solved(blend_loop(duration=40, units={"nir": nir}, measure="nir.value"))
    assert got["blender.fraction.api"] == approx(0.14, abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"measure": "api.flo"}, 'nir.measure: no tag "api.flo"; did you mean "api.flow"'),
        ({"measure": "nir.value"}, "measures itself"),
        ({"delay": "2 s"}, "nir.sample_time: is missing"),
        ({"bias": "1 %"}, "nir.bias: is a plain number or a share"),
        ({"unit": "V"}, "nir.unit: is a quantity in"),
        ({"sample_time": "1 us"}, "nir.sample_time: gives more than"),
    ],
)
def test_a_sensor_s_mistake_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=words):
        sensed(**keys)


@pytest.mark.parametrize("route", ["convolve", "integrate"])
def test_a_volumetric_feeder_follows_its_profile_through_the_dead_band_and_the_plateau(route):
    ramp = {"events": [{"at": "0 s", "ramp": {"api.drive": "110 %"}, "over": "110 s"}]}
    got = Solved(case({"api": VOLUMETRIC | {"drive": "0 %", "to": None}}, duration=110, changes=ramp, route=route))
    assert got["api.flow"] / KG_H == approx(np.interp(got.time, [20, 40, 60, 70], [0, 0.04, 0.1, 0.11]), abs=1e-9)
    assert "leaves the measured profile" in got.warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"api.drive": "40 rpm"}, "api.drive: is a frequency"),
        ({"api.profile.rate": ["0 g/h", "1 g/h"]}, "profile.rate: has 2 values"),
        ({"api.profile.drive.1": "10 %"}, "profile.drive: must rise"),
    ],
)
def test_a_faulty_profile_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        case({"api": VOLUMETRIC | {"to": None}}, changes=changes)
