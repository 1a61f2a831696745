import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import pharmaflow as pf
from tests.lines import blender, both_routes, columns, doubled, feeder, line, rates, step_response

BLENDER_1 = {"law": "flow-speed", "a": 465, "b": 3540, "c": 3.49e5, "d": 23.2}
BLENDER_2 = {"law": "flow-speed", "a": -270, "b": 1.48e4, "c": 4.12e5, "d": -34.6}
FRAME = {"law": "flow", "e": 5.19e4, "power": 2, "d": 62.1}


def solved(case, route):
    result = case.run(route=route)
    assert result.summary["route"] == route
    assert abs(result.summary["balance_error"]) < 1e-6
    return columns(result)


@both_routes
@pytest.mark.parametrize(
    ("mean", "n", "delay"),
    [
        (60, 1, 0),
        (100, 0.6, 0),
        (100, 0.1, 0),
        (68.8, 9.43, 0),
        (68, 17, 39),
        (114.3, 2, 105.3),
        (50, 1.5, 7),
        (80, 300, 0),
    ],
)
def test_a_step_leaves_as_the_gamma_distribution(route, mean, n, delay):
    case = line({"blender": blender({"mean": f"{mean} s", "n": n, "delay": f"{delay} s"})}, events=doubled(100.37))
    got = solved(case, route)
    expected = 10 + 10 * step_response(got["t"] - 100.37, mean, n, delay)
    bound = case.run(route=route).summary["step_errors"].get("blender", 0.0)
    assert bound <= (5e-3 if route == "integrate" else 0)
    assert got["blender.fraction.api"] == pytest.approx(
        expected, abs=10 * bound + (1e-7 if route == "convolve" else 1e-4)
    )
    assert got["blender.holdup"] == pytest.approx(30 / 3600 * mean, rel=1e-6)


@both_routes
def test_units_in_series_add_their_tanks_and_delays(route):
    units = {
        "blender": blender({"mean": "35 s", "n": 1.5, "delay": "5 s"}, to="belt"),
        "belt": {"type": "conveyor", "rtd": {"model": "plug", "mean": "31.7 s"}, "to": "mill"},
        "mill": {"type": "mill", "rtd": {"mean": "14 s", "n": 0.7}, "to": "hopper"},
        "hopper": {"type": "hopper", "rtd": {"holdup": "0.5 kg", "n": 3}},
    }
    got = solved(line(units, events=doubled()), route)
    for name, mean, n in (("belt", 66.7, 1.5), ("mill", 80.7, 2.2), ("hopper", 140.7, 5.2)):
        expected = 10 + 10 * step_response(got["t"] - 100, mean, n, 36.7)
        assert got[f"{name}.fraction.api"] == pytest.approx(expected, abs=1e-3 if route == "convolve" else 0.01)


def test_a_bare_delay_keeps_a_step_sharp_or_says_that_it_cannot():
    case = line({"blender": {"type": "conveyor", "rtd": {"model": "plug", "mean": "30 s"}}}, events=doubled())
    got = solved(case, "convolve")
    assert got["blender.fraction.api"] == pytest.approx(np.where(got["t"] >= 130, 20, 10))
    assert "cannot follow so sharp" in case.run(route="integrate").warnings[0]


@both_routes
@pytest.mark.parametrize("n", [1, 9.43])
def test_a_pulse_leaves_as_the_density(route, n):
    pulse = {"at": "50.5 s", "pulse": {"into": "blender", "component": "api", "mass": "4 g"}}
    got = solved(line({"blender": blender({"mean": "68.8 s", "n": n})}, events=[pulse]), route)
    extra = 0.004 * 3600 * gamma.pdf(got["t"] - 50.5, n, scale=68.8 / n)
    assert got["blender.fraction.api"] == pytest.approx(100 * (3 + extra) / (30 + extra), abs=1e-4)


@both_routes
def test_a_pulse_crosses_a_conveyor_whole(route):
    units = {
        "blender": {"type": "conveyor", "rtd": {"model": "plug", "mean": "20.3 s"}, "to": "mixer"},
        "mixer": blender({"mean": "60 s", "n": 4}),
    }
    pulse = {"at": "50 s", "pulse": {"into": "blender", "component": "tracer", "mass": "1 g"}}
    got = solved(line(units, events=[pulse]), route)
    assert got["mixer.flow"] == pytest.approx(30 + 3.6 * gamma.pdf(got["t"] - 70.3, 4, scale=15), abs=1e-5)


@both_routes
def test_a_short_spike_after_hours_of_quiet_is_not_stepped_over(route):
    events = [rates(28800.2, api=9), rates(28800.7, api=3)]
    got = solved(
        line({"blender": blender({"mean": "60 s", "n": 3})}, duration="9 h", step="10 s", events=events), route
    )
    spike = step_response(got["t"] - 28800.2, 60, 3) - step_response(got["t"] - 28800.7, 60, 3)
    assert got["blender.flow"] == pytest.approx(30 + 6 * spike, abs=1e-5)


@both_routes
def test_from_empty_a_fraction_is_blank_until_something_flows(route):
    got = solved(line({"blender": blender({"mean": "70 s", "n": 2, "delay": "30 s"})}, start="empty"), route)
    assert got["blender.flow"] == pytest.approx(30 * step_response(got["t"], 70, 2, 30), abs=0.03)
    assert np.isnan(got["blender.fraction.api"][:30]).all()
    assert got["blender.fraction.api"][35:] == pytest.approx(10)


@both_routes
@pytest.mark.parametrize("start", ["steady", "empty"])
def test_a_given_first_content_washes_out(route, start):
    initial = {"holdup": "1 kg", "fraction": {"api": "40 %"}}
    got = solved(line({"blender": blender({"mean": "60 s", "n": 1}, initial=initial)}, start=start), route)
    left = np.exp(-got["t"] / 60)
    assert got["blender.holdup"] == pytest.approx(0.5 + 0.5 * left, rel=1e-6)
    assert got["blender.fraction.api"] == pytest.approx(100 * (0.05 + 0.35 * left) / (0.5 + 0.5 * left), rel=1e-6)


@pytest.mark.parametrize(
    ("law", "speed", "mean"), [(BLENDER_1, 315, 65.90), (BLENDER_2, 210, 69.71), (FRAME, 1, 82.86)]
)
def test_hurleys_laws_give_the_published_means(law, speed, mean):
    units = {"filler": feeder("filler", 47), "blender": blender({"mean": law, "n": 2}, speed=f"{speed} rpm")}
    got = columns(line(units, outputs={"blender.mean_residence_time": "s"}).run())
    assert got["blender.mean_residence_time"] == pytest.approx(mean, abs=0.005)


@both_routes
def test_hold_up_follows_ramps_of_speed_and_throughput(route):
    events = [{"at": "50 s", "ramp": {"blender.speed": "450 rpm", "filler.rate": "57 kg/h"}, "over": "200 s"}]
    got = solved(line({"blender": blender({"mean": BLENDER_1, "n": 2}, speed="200 rpm")}, events=events), route)

    def rate_and_flow(t):
        flow, speed = np.interp(t, [50, 250], [30, 60]), np.interp(t, [50, 250], [200, 450])
        return 2 / (465 / flow + 3540 / speed + 3.49e5 / (flow * speed) + 23.2), flow / 3600

    def tanks(t, mass):
        rate, flow = rate_and_flow(t)
        return [flow - rate * mass[0], rate * (mass[0] - mass[1])]

    first = [rate_and_flow(0)[1] / rate_and_flow(0)[0]] * 2
    mass = solve_ivp(tanks, (0, 600), first, t_eval=got["t"], rtol=1e-10, atol=1e-13, max_step=5).y
    assert got["blender.holdup"] == pytest.approx(mass.sum(axis=0), rel=2e-5)
    assert got["blender.flow"] == pytest.approx(3600 * rate_and_flow(got["t"])[0] * mass[1], rel=1e-4)


@both_routes
@pytest.mark.parametrize("mean", [{"mean": FRAME}, {"holdup": f"{30 / 3600 * (5.19e4 / 900 + 62.1)} kg"}])
def test_a_stopped_line_keeps_its_hold_up_and_carries_on_where_it_was(route, mean):
    events = [*doubled(50), rates(100, api=0, filler=0), rates(300, api=6, filler=24)]
    got = solved(line({"blender": blender({**mean, "n": 2, "tank_to_delay": 0.389})}, events=events), route)
    t, tau = got["t"], 5.19e4 / 900 + 62.1
    stopped = (t >= 100) & (t < 300)
    expected = 10 + 10 * step_response(np.where(t < 100, t, t - 200) - 50, tau, 2, tau / 1.778)
    assert got["blender.holdup"] == pytest.approx(30 / 3600 * tau, rel=1e-6)
    assert got["blender.flow"] == pytest.approx(np.where(stopped, 0, 30), abs=1e-4)
    assert np.isnan(got["blender.fraction.api"][stopped]).all()
    assert got["blender.fraction.api"][~stopped] == pytest.approx(expected[~stopped], abs=0.01)


@both_routes
def test_a_halted_blender_gathers_what_it_is_fed_and_then_releases_it(route):
    law = {"law": "flow-speed", "a": 0, "b": 12000, "c": 0, "d": 0}
    events = [{"at": f"{at} s", "set": {"blender.speed": speed}} for at, speed in ((100, "0 rpm"), (160, "300 rpm"))]
    got = solved(line({"blender": blender({"mean": law, "n": 1}, speed="300 rpm")}, events=events), route)
    extra = np.where(got["t"] < 160, np.maximum(got["t"] - 100, 0), 60 * np.exp(-(got["t"] - 160) / 40))
    assert got["blender.holdup"] == pytest.approx(30 / 3600 * (40 + extra), rel=1e-6)


@both_routes
def test_a_line_that_is_stopped_at_first_starts_empty_and_fills(route):
    units = {"api": feeder("api", 0), "filler": feeder("filler", 0), "blender": blender({"mean": FRAME, "n": 2})}
    got = solved(line(units, events=[rates(100, api=5, filler=45)]), route)
    assert got["blender.flow"] == pytest.approx(50 * step_response(got["t"] - 100, 82.86, 2), abs=1e-4)


def test_a_fixed_delay_beside_a_changing_mean_is_integrated():
    events = [{"at": "50 s", "set": {"blender.rtd.mean": "50 s"}}]
    case = line({"blender": blender({"mean": "80 s", "n": 1, "delay": "20 s"})}, events=events)
    result = case.run()
    got = columns(result)
    late = got["t"] > 80
    assert result.summary["route"] == "integrate"
    assert got["blender.flow"][late] == pytest.approx(30 + 30 * np.exp(-(got["t"][late] - 70) / 30), abs=0.01)
    with pytest.raises(pf.InputError, match="changes the shape"):
        case.run(route="convolve")


@both_routes
def test_a_law_counts_the_flows_that_it_lists(route):
    units = {"blender": blender({"mean": {**FRAME, "flows": ["filler.flow"]}, "n": 2})}
    assert solved(line(units), route)["blender.holdup"] == pytest.approx(30 / 3600 * (5.19e4 / 27**2 + 62.1))


def test_leaving_a_laws_range_is_a_warning_with_its_time():
    law = {**FRAME, "flow_range": ["30 kg/h", "90 kg/h"]}
    assert line({"blender": blender({"mean": law, "n": 2})}).run().warnings == []
    (warning,) = line({"blender": blender({"mean": law, "n": 2})}, events=[rates(77, filler=9)]).run().warnings
    assert "blender: the throughput is outside" in warning
    assert "77 s" in warning


def test_a_law_that_turns_negative_during_the_run_is_refused_before_solving():
    events = [{"at": "200 s", "set": {"blender.speed": "2000 rpm"}}]
    with pytest.raises(pf.InputError, match=r"units.blender.rtd.mean: the law gives a mean that is negative.*200 s"):
        line({"blender": blender({"mean": BLENDER_2, "n": 2}, speed="210 rpm")}, events=events).check()


def test_a_hold_up_with_an_sd_takes_its_shape_from_the_flow_that_really_arrives():
    units = {
        "filler": feeder("filler", 18, calibration_error="50 %"),
        "blender": blender({"holdup": "0.5 kg", "sd": "30 s"}),
    }
    got = columns(line(units, events=[rates(100, api=6, filler=16)]).run())
    assert got["blender.fraction.api"] == pytest.approx(10 + 10 * step_response(got["t"] - 100, 60, 4), abs=1e-5)


@pytest.mark.parametrize(("delay", "warned"), [(10, False), (105, True)])
def test_a_pulse_through_a_delay_is_within_two_percent_of_its_peak_or_says_so(delay, warned):
    pulse = {"at": "50 s", "pulse": {"into": "blender", "component": "api", "mass": "4 g"}}
    rtd = {"mean": f"{delay + 9} s", "n": 2, "delay": f"{delay} s"}
    result = line({"blender": blender(rtd)}, events=[pulse], step="0.25 s").run(route="integrate")
    got = columns(result)
    extra = 14.4 * gamma.pdf(got["t"] - 50 - delay, 2, scale=4.5)
    assert any("front of a pulse" in warning for warning in result.warnings) == warned
    assert (np.abs(got["blender.flow"] - 30 - extra).max() > 0.02 * extra.max()) == warned


@pytest.mark.parametrize(
    ("rtd", "event", "words"),
    [
        ({"holdup": "0.5 kg", "n": 2, "delay": "20 s"}, rates(100, filler=57), "at 100 s its mean jumps"),
        (
            {"mean": "60 s", "n": 0.6},
            {"at": "9 s", "pulse": {"into": "blender", "component": "api", "mass": "4 g"}},
            "unmixed",
        ),
        ({"mean": BLENDER_1, "n": 2}, {"at": "240 s", "set": {"blender.speed": "0 rpm"}}, "240 s on, and gathers 3 kg"),
    ],
)
def test_a_result_that_could_mislead_carries_a_warning(rtd, event, words):
    (warning,) = line({"blender": blender(rtd, speed="300 rpm")}, events=[event]).run().warnings
    assert words in warning
