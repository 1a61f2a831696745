"""Optima against closed forms and independent searches."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from scipy.special import ndtr

from pharmaflow.api import Case
from pharmaflow.errors import InputError, SolverError
from pharmaflow.scenarios import run
from pharmaflow.scenarios.diversion import solve as diversion
from pharmaflow.scenarios.optimise.criteria import resolve_criterion
from pharmaflow.scenarios.optimise.decisions import Decisions
from tests.lines import blender, described, feeder, line, rates

FLOW, MIXING, SD = 30 / 3600, 40.0, 0.02
LIMITS = {"gate.lower_limit": {"min": "80 %", "max": "99 %"}, "gate.upper_limit": {"min": "101 %", "max": "120 %"}}


def gated(events, optimise, duration="900 s", **gate):
    """One stirred tank ahead of a diverter."""
    keys = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["85 %", "115 %"], "rmsep": "2 %"}
    units = {"blender": blender({"mean": f"{MIXING} s", "n": 1}, to="gate"), "gate": keys | gate}
    return line(units, duration=duration, events=events, optimise=optimise)


def potency_of(potency, at):
    return rates(at, api=3 * potency, filler=30 - 3 * potency)


def two_upsets(allowed="1 g", **more):
    events = [potency_of(1.3, 50), potency_of(1, 110), potency_of(0.75, 500), potency_of(1, 600)]
    table = {"minimise": "gate.rejected", "vary": LIMITS, "subject_to": {"gate.escaped": {"max": allowed}}}
    return gated(events, table | more)


def tally(reach):
    """Rejected and escaped for `two_upsets`, with limits `reach` either side of 100 %."""
    rejected = escaped = 0.0
    for size, length in ((0.3, 60), (0.25, 100)):
        peak = size * (1 - math.exp(-length / MIXING))
        rejected += length + MIXING * (math.log(1 - reach / size) + math.log(peak / reach))
        for speed in (lambda x, size=size: size - x, lambda x: x):
            escaped += quad(lambda x, speed=speed: ndtr((x - 0.15) / SD) * MIXING / speed(x), 0.01, reach)[0]
    return FLOW * rejected, FLOW * escaped


def best_reach(allowed):
    """By Neyman and Pearson's lemma, the best limits are where the risk is the same on both sides."""
    return brentq(lambda reach: tally(reach)[1] - allowed, 0.02, 0.19)


def test_the_limits_that_waste_least_have_equal_risk_and_need_one_solve_of_the_plant(monkeypatch):
    solves, solve = [], diversion.solve
    monkeypatch.setattr(diversion, "solve", lambda *given, **more: solves.append(1) or solve(*given, **more))
    summary, reach = two_upsets().optimise().summary, best_reach(1e-3)
    assert list(summary["optimum"].values()) == pytest.approx([1 - reach, 1 + reach], abs=1e-3)
    assert summary["metrics"]["gate.rejected"] == pytest.approx(tally(reach)[0], rel=1e-3)
    assert 0.99e-3 < summary["metrics"]["gate.escaped"] <= 1e-3
    assert summary["constraints"][0]["active"]
    # Before, the search, and after with at most three lengths of digits.
    assert len(solves) <= 5


def test_the_trade_off_curve_gives_the_least_waste_for_each_risk():
    result = two_upsets(trade_off={"gate.escaped": ["0.1 g", "20 g"]}, starts=1).optimise()
    points = result.summary["trade_off"]["points"]
    assert [point["limit"] for point in points] == pytest.approx([1e-4, 1e-3, 2e-2])
    for point in points:
        assert point["objective"] == pytest.approx(tally(best_reach(point["limit"]))[0], rel=2e-3)
        assert point["value"] <= point["limit"]


def test_a_price_on_escapes_puts_the_limits_where_the_risk_is_its_inverse():
    events = [potency_of(1.3, 50), potency_of(1, 110), potency_of(0.75, 500), potency_of(1, 600)]
    table = {"minimise": {"gate.rejected": 1, "gate.escaped": 1 / ndtr(-2)}, "vary": LIMITS}
    optimum = gated(events, table).optimise().summary["optimum"]
    assert list(optimum.values()) == pytest.approx([0.85 + 2 * SD, 1.15 - 2 * SD], abs=1e-3)


def test_a_long_plateau_that_is_too_risky_is_rejected_from_a_start_that_rejects_nothing():
    vary = {"gate.lower_limit": LIMITS["gate.lower_limit"]}
    table = {"minimise": "gate.rejected", "vary": vary, "subject_to": {"gate.escaped": {"max": "20 g"}}}
    summary = gated([potency_of(0.88, 100)], table, "2000 s", lower_limit="80 %").optimise().summary

    def escaped(until):
        return FLOW * quad(lambda t: ndtr((0.85 - 0.88 - 0.12 * math.exp(-t / MIXING)) / SD), 0, until)[0]

    accepted = brentq(lambda until: escaped(until) - 0.02, 0, 1900)
    assert summary["before"]["metrics"]["gate.rejected"] == 0
    assert summary["metrics"]["gate.escaped"] <= 0.02
    assert summary["objective"] == pytest.approx(FLOW * (1900 - accepted), rel=2e-3)


def surge(optimise, gain="1e-3 1/s", **more):
    """0.36 L/h more for 4 h, which under P control lifts the level by 1e-7·(1 − exp(−gain·t))/gain m³."""
    units = {"api": None, "filler": feeder("water", 1, "tank"), "tank": {"type": "tank", "volume": "3 L"}}
    level = {"type": "level-p", "tank": "tank", "setpoint": "3 L", "gain": gain, "bias": "1 L/h"}
    return line(
        units,
        duration="5 h",
        step="2 min",
        components={"water": {"density": "1000 kg/m^3"}},
        controllers={"lc": level},
        events=[rates(3600, filler=1.36)],
        optimise={"vary": {"lc.gain": {"min": "5e-5 1/s", "max": "1e-2 1/s"}}, "starts": 1, **optimise},
        **more,
    )


def gain_for_a_rise_of(volume, within=14400):
    return brentq(lambda gain: 1e-7 * (1 - math.exp(-gain * within)) / gain - volume, 1e-6, 1)


@pytest.mark.parametrize("route", ["auto", "collocate"])
def test_the_gentlest_level_control_lets_the_level_just_reach_its_limit(route):
    table = {"minimise": "lc.max_rate", "subject_to": {"tank.volume": {"min": "3 L", "max": "3.5 L"}}}
    result = surge(table).optimise(route=route)
    assert result.summary["method"] == {"auto": "shooting", "collocate": "collocation"}[route]
    assert result.summary["optimum"]["lc.gain"] == pytest.approx(gain_for_a_rise_of(0.5e-3), rel=2e-3)
    assert result.table["tank.volume [L]"].max() <= 3.5
    assert result.succeeded


def test_a_constraint_on_a_period_leaves_the_rest_of_the_run_free():
    table = {"minimise": "lc.gain", "subject_to": {"tank.volume": {"max": "3.25 L", "end": "2 h"}}}
    result = surge(table).optimise()
    assert result.summary["optimum"]["lc.gain"] == pytest.approx(gain_for_a_rise_of(0.25e-3, 3600), rel=2e-3)
    assert result.table["tank.volume [L]"].max() > 3.4


@pytest.mark.parametrize(("over", "flow"), [("mean", (3 * 1e-7 + 4e-7) / 4), ("worst", 4e-7)])
def test_over_several_surges_the_gain_suits_their_weighted_mean_or_the_largest(over, flow):
    scenarios = {"small": {"weight": 3}, "large": {"set": {"events.0.set.filler.rate": "2.44 kg/h"}}}
    table = {"minimise": {"tank.volume.range": 1, "lc.gain": "0.1 m^3*s"}, "scenarios": scenarios, "over": over}
    summary = surge(table).optimise().summary
    assert summary["optimum"]["lc.gain"] == pytest.approx(math.sqrt(flow / 0.1), rel=1e-2)
    assert summary["objective"] == pytest.approx(2 * math.sqrt(flow * 0.1), rel=1e-4)


def test_a_constraint_holds_in_a_scenario_that_has_no_weight():
    scenarios = {"usual": {}, "rare": {"weight": 0, "events": [rates(3600, filler=1.72)]}}
    table = {"maximise": "tank.volume.final", "scenarios": scenarios, "subject_to": {"tank.volume": {"max": "3.5 L"}}}
    summary = surge(table).optimise().summary
    assert summary["optimum"]["lc.gain"] == pytest.approx(gain_for_a_rise_of(0.25e-3), rel=2e-3)
    assert summary["objective"] == pytest.approx(3.25e-3, rel=1e-4)


def test_a_limit_that_the_bounds_put_out_of_reach_is_named_with_the_nearest_value():
    limits = {"lc.max_rate": {"max": "1000 L/h/h"}, "tank.volume": {"max": "3.005 L"}}
    with pytest.raises(SolverError, match=r'"tank.volume": tank.volume ≤ 3.005 L cannot be met.* 3.01 L.*of lc.gain'):
        surge({"minimise": "lc.ise", "subject_to": limits}).optimise()


def test_two_limits_that_can_each_be_met_but_not_both_are_named_together():
    limits = {"gate.escaped": {"max": "1 g"}, "gate.rejected": {"max": f"{0.9 * tally(best_reach(1e-3))[0]} kg"}}
    with pytest.raises(SolverError, match=r"gate.escaped ≤ 1 g and gate.rejected ≤ [\d.]+ kg cannot be met together"):
        two_upsets(subject_to=limits | {"gate.accepted": {"min": "1 kg"}}, starts=1).optimise()


def squared_error(gain, integral_time, dt=0.25):
    """A setpoint step of 1 kg/h through 20 s of delay and two tanks of 10 s, by exact steps with a held input."""
    queue, first, second, integral, total, fade = [0.0] * round(20 / dt - 0.5), 0.0, 0.0, 0.0, 0.0, math.exp(-dt / 10)
    for _ in range(round(400 / dt)):
        error = 1 - second
        queue.append(gain * (error + (integral + error * dt / 2) / integral_time))
        fed = queue.pop(0)
        first, second = fed + (first - fed) * fade, fed + (second - fed + (first - fed) * dt / 10) * fade
        integral, total = integral + error * dt, total + (error**2 + (1 - second) ** 2) / 2 * dt
    return total


def test_pi_tuning_from_an_unstable_start_agrees_with_a_separate_simulation_and_search():
    units = {"api": None, "blender": blender({"mean": "40 s", "n": 2, "delay": "20 s"})}
    loop = {"type": "pid", "measure": "blender.flow", "manipulate": "filler.rate", "setpoint": "27 kg/h"}
    vary = {"qc.gain": {"min": 0.05, "max": 4}, "qc.integral_time": {"min": "10 s", "max": "300 s"}}
    case = line(
        units,
        duration="410 s",
        controllers={"qc": loop | {"gain": 4, "integral_time": "10 s", "limits": ["0 kg/h", "60 kg/h"]}},
        events=[{"at": "10 s", "set": {"qc.setpoint": "28 kg/h"}}],
        optimise={"minimise": "qc.ise", "vary": vary},
    )
    summary = case.optimise().summary
    known = minimize(lambda x: squared_error(*x), [0.7, 35], method="Nelder-Mead", options={"xatol": 0.01})
    assert summary["before"]["objective"] > 100 * summary["objective"]
    assert summary["objective"] * 3600**2 == pytest.approx(known.fun, rel=1e-2)
    assert list(summary["optimum"].values()) == pytest.approx(known.x, rel=2e-2)


def test_the_quickest_start_of_the_api_overfeeds_it_up_to_the_potency_allowed():
    profile = {"api.rate": {"min": "0 kg/h", "max": "12 kg/h", "start": "60 s", "end": "90 s", "points": 2}}
    table = {"minimise": "gate.rejected", "profile": profile, "subject_to": {"gate.potency": {"max": "105 %"}}}
    case = gated([rates(0, api=0), rates(60, api=3)], table | {"starts": 1}, "400 s")
    case = case.set({"api.rate": "0 kg/h", "gate.lower_limit": "90 %"})
    summary = case.optimise().summary
    # The first step is as high as takes the potency to 105 % by its end; 90 % is passed on the way.
    api_at = lambda potency: 27 * potency / (10 - potency)  # noqa: E731
    rate = api_at(1.05) / (1 - math.exp(-15 / MIXING))
    wait = -MIXING * math.log(1 - api_at(0.9) / rate)
    assert summary["profiles"]["api.rate"]["time"] == [60, 75]
    assert summary["profiles"]["api.rate"]["value"][0] * 3600 == pytest.approx(rate, rel=2e-3)
    assert summary["objective"] * 3600 == pytest.approx(27 * (60 + wait) + rate * wait - MIXING * api_at(0.9), rel=2e-3)


@pytest.mark.parametrize(
    ("shape", "expected"), [("steps", [3, 1, 1, 2, 2, 6, 7.5, 9]), ("ramps", [3, 3, 1.5, 1.5, 5, 6, 7.5, 9])]
)
def test_a_profile_replaces_only_its_own_input_and_hands_back_to_a_ramp_under_way(shape, expected):
    events = [rates(100, api=4, filler=20), {"at": "200 s", "ramp": {"api.rate": "9 kg/h"}, "over": "500 s"}]
    profile = {"min": "0 kg/h", "max": "9 kg/h", "start": "100 s", "end": "400 s", "points": 2, "shape": shape}
    table = {"minimise": "blender.flow.mean", "profile": {"api.rate": profile}}
    case = described({"blender": blender({"mean": "10 s", "n": 1})}, "800 s", events=events, optimise=table)
    inputs = Decisions(case.verb_table("optimise")).apply(case, np.array([1, 2]) / 3600).scenario.inputs
    assert inputs["api.rate"].at([50, 100, 175, 250, 375, 400, 550, 750]) * 3600 == pytest.approx(expected)
    assert inputs["filler.rate"].at(150) * 3600 == pytest.approx(20)


def test_the_time_of_an_event_can_be_chosen():
    table = {
        "maximise": "gate.potency.mean",
        "vary": {"events.1.at": {"min": "105 s", "max": "300 s"}},
        "subject_to": {"gate.potency": {"max": "115 %"}},
    }
    case = gated([potency_of(1.3, 100), potency_of(1, 250)], table, "600 s")
    assert case.optimise().summary["optimum"]["events.1.at"] == pytest.approx(100 + MIXING * math.log(2), abs=0.3)


@pytest.mark.parametrize("name", ["max_error", "max_rate", "output_min", "output_max", "output_range", "ise"])
def test_the_pieces_of_a_loops_metric_add_up_to_the_metric(name):
    solved = run.simulate(surge({"minimise": "lc.ise"})._validated)
    for sign in (1, -1):
        parts = resolve_criterion(f"lc.{name}", solved).parts(solved, sign, 0.0)
        assert sum(part.max() for part in parts) == pytest.approx(sign * solved.metrics[f"lc.{name}"].value, rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"minimise": "gate.rejectd"},
            'optimise.minimise: no metric or tag "gate.rejectd"; did you mean "gate.rejected"',
        ),
        ({"minimise": "gat.rejected"}, 'did you mean "gate"'),
        ({"minimise": "gate.potency"}, "changes over time"),
        ({"minimise": None}, "optimise.minimise: is missing"),
        ({"maximise": "gate.accepted"}, "not both"),
        ({"minimise": {"gate.rejected": 1, "gate.flow.sd": 1}}, 'give its weight a unit, such as "1 s"'),
        ({"subject_to": {"gate.escaped": {"max": 1}}}, r'subject_to."gate.escaped".max: 1 has no unit'),
        ({"subject_to": {"gate.escaped": {"max": "1 s"}}}, "is a time, but a mass is needed"),
        ({"subject_to": {"gate.escaped": {}}}, "give min, max or both"),
        ({"subject_to": {"gate.escaped": {"min": "2 g", "max": "1 g"}}}, "must be below max"),
        ({"subject_to": {"gate.escaped": {"max": "1 g", "end": "5 s"}}}, "takes no start or end"),
        ({"subject_to": {"gate.potency": {"max": "110 %", "start": "2 h"}}}, "not within the run"),
        ({"trade_off": {"gate.escape": ["1 g"]}}, 'did you mean "gate.escaped"'),
        ({"trade_off": {"gate.escaped": ["1 s"]}}, "but a mass is needed"),
        ({"scenarios": {"a": {"set": {"gate.lower_limit": "90 %"}}}}, "one value for all scenarios"),
        ({"scenarios": {"a": {"set": {"api.rat": "1 kg/h"}}}}, 'scenarios.a.*did you mean "rate"'),
        ({"profile": {"gate.rmsep": {"min": "1 %", "max": "2 %"}}}, "cannot change during a run"),
    ],
)
def test_a_mistake_in_the_table_is_refused_with_its_place(change, message):
    with pytest.raises(InputError, match=message):
        two_upsets(**change).optimise()


def test_collocation_refuses_a_metric_that_is_no_equation_by_name():
    with pytest.raises(InputError, match=r'"collocate" cannot state "lc.overshoot"'):
        surge({"minimise": "lc.overshoot"}).optimise(route="collocate")


def test_a_case_with_no_table_is_told_what_to_add():
    with pytest.raises(InputError, match=r"add an \[optimise\] table"):
        Case(described({"blender": blender({"mean": "10 s", "n": 1})})).optimise()


def test_a_scenarios_upset_that_a_profile_would_undo_is_refused():
    table = {
        "maximise": "api.flow.mean",
        "profile": {"api.rate": {"min": "0 kg/h", "max": "6 kg/h", "start": "30 s", "end": "5 min"}},
        "scenarios": {"usual": {}, "bridge": {"events": [{"at": "3 min", "set": {"api.rate": "0 kg/h"}}]}},
    }
    with pytest.raises(InputError, match=r'scenarios\.bridge: changes "api\.rate" at 180 s'):
        line({"blender": blender({"mean": "40 s", "n": 1})}, optimise=table).optimise()
