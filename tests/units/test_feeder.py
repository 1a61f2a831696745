import numpy as np
import pytest
from scipy.stats import gamma

from tests.lines import blender, both_routes, columns, feeder, line, rates, step_response

MIXER = blender({"mean": "40 s", "n": 2})


def run(route=None, events=(), duration="600 s", **upsets):
    result = line({"api": feeder("api", 3, **upsets), "blender": MIXER}, events=list(events), duration=duration).run(
        route=route
    )
    assert abs(result.summary["balance_error"]) < 1e-6
    return columns(result)


@both_routes
def test_a_sine_is_damped_by_the_filterability(route):
    got = run(route, sines=[{"amplitude": "20 %", "period": "25 s"}])
    angle, late = 2 * np.pi / 25, got["t"] > 400
    expected = 30 + 0.6 * np.imag(np.exp(1j * angle * got["t"]) / (1 + 20j * angle) ** 2)
    assert got["api.flow"] == pytest.approx(3 + 0.6 * np.sin(angle * got["t"]))
    assert got["blender.flow"][late] == pytest.approx(expected[late], abs=1e-4)


@both_routes
def test_noise_reaches_the_outlet_as_a_sum_of_steps(route):
    got = run(route, noise={"sd": "5 %", "seed": 3})
    steps = np.diff(got["api.flow"], prepend=3)
    assert got["blender.flow"] == pytest.approx(30 + np.convolve(steps, step_response(got["t"], 40, 2))[:601], abs=1e-5)


def test_noise_has_its_sd_and_depends_on_the_seed_alone():
    first, longer, other = (
        run(noise={"sd": "5 %", "seed": seed}, duration=duration)["api.flow"]
        for seed, duration in ((1, "1 h"), (1, "2 h"), (2, "1 h"))
    )
    assert first.std() == pytest.approx(0.15, rel=0.05)
    assert np.array_equal(first, longer[:3601])
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.06


@both_routes
def test_refills_and_a_calibration_error_multiply_the_rate(route):
    got = run(route, refill={"every": "200 s", "duration": "15 s", "deviation": "30 %"}, calibration_error="-10 %")
    refilling = (got["t"] >= 200) & (got["t"] % 200 < 15)
    assert got["api.flow"] == pytest.approx(2.7 * np.where(refilling, 1.3, 1))


@both_routes
def test_a_lump_falls_into_the_next_unit(route):
    got = run(route, lumps=[{"at": "100 s", "mass": "2 g"}])
    assert got["blender.flow"] == pytest.approx(30 + 7.2 * gamma.pdf(got["t"] - 100, 2, scale=20), abs=1e-5)


@both_routes
def test_a_hopper_delays_a_change_of_composition_but_not_of_rate(route):
    blend = {"type": "feeder", "rate": "18 kg/h", "composition": {"api": "10 %", "filler": "rest"}}
    events = [{"at": "50 s", "set": {"api.composition.api": "20 %"}}, rates(150, api=36)]
    units = {"api": blend | {"rtd": {"mean": "200 s", "n": 3}}, "filler": None}
    outputs = {"api.flow": "kg/h", "api.fraction.api": "%", "api.holdup": "kg"}
    got = columns(line(units, events=events, outputs=outputs, start="empty").run(route=route))
    passed = np.where(got["t"] < 150, got["t"] - 50, 2 * got["t"] - 200)
    assert got["api.flow"] == pytest.approx(np.where(got["t"] < 150, 18, 36))
    assert got["api.holdup"] == pytest.approx(1)
    assert got["api.fraction.api"] == pytest.approx(10 + 10 * step_response(passed, 200, 3), abs=1e-5)


@both_routes
def test_a_stopped_hopper_does_not_fill_a_stopped_blender_at_the_start(route):
    held = {"holdup": "1 kg", "n": 2}
    units = {"api": feeder("api", 0, rtd=held), "filler": feeder("filler", 0), "blender": blender(held)}
    outputs = {"blender.holdup": "kg", "blender.fraction.api": "%"}
    table = columns(line(units, events=[rates(20, api=3, filler=27)], outputs=outputs).run(route=route))
    assert table["blender.holdup"][:21] == pytest.approx(0, abs=1e-9)
    assert table["blender.fraction.api"][30:] == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize(("duration", "warned"), [("1 h", False), ("720 h", True)])
def test_a_sine_that_the_limit_on_points_would_hide_is_a_warning(duration, warned):
    units = {"api": feeder("api", 3, None, sines=[{"amplitude": "10 %", "period": "30 s"}]), "filler": None}
    assert ("may miss such changes" in " ".join(line(units, duration=duration, step="60 s").run().warnings)) == warned
