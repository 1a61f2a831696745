import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from pharmaflow.errors import InputError
from pharmaflow.scenarios import lazy_series
from pharmaflow.scenarios.run import simulate
from tests.lines import blender, both_routes, columns, described, feeder, line, rates, step_response

FLOW = 30 / 3600
TANK = {"mean": "40 s", "n": 1}
UPSET = [rates(100, api=3.9, filler=26.1), rates(200, api=3, filler=27)]
"""130 % for 100 s, which leaves a stirred tank of 40 s as an exponential rise and fall."""
PEAK = 0.3 * (1 - np.exp(-2.5))


def rises(limit):
    return 100 - 40 * np.log(1 - (limit - 1) / 0.3)


def falls(limit):
    return 200 + 40 * np.log(PEAK / (limit - 1))


def gate(**more):
    keys = {"component": "api", "target": "10 %", "spec": ["85 %", "115 %"], "rmsep": "3 %", "upper_limit": "110 %"}
    return {"type": "diverter", **{key: value for key, value in (keys | more).items() if value is not None}}


def plant(rtd=TANK, units=None, **more):
    return {"blender": blender(rtd, to="gate"), "gate": gate(**more), **(units or {})}


def periods(result):
    return np.array([(one["start"], one["end"]) for one in result.summary["diversions"]])


def causes(result):
    return [one["cause"] for one in result.summary["diversions"]]


def test_hurleys_acceptance_criterion_of_6_percent_gives_limits_of_94_87_and_105_13_percent():
    metrics = line(plant(rmsep="6 %", upper_limit=None)).run().metrics
    assert (metrics["gate.lower_limit"], metrics["gate.upper_limit"]) == pytest.approx((0.9487, 1.0513), abs=1e-5)


def test_limits_follow_the_errors_in_quadrature_unless_they_are_given():
    case = line(plant()).set({"gate.weight_sd": "4 %", "gate.confidence": 0.975})
    assert case.parameters["gate.lower_limit"] == pytest.approx(0.85 + 1.959964 * 0.05)
    assert case.parameters["gate.upper_limit"] == pytest.approx(1.10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rmsep": "10 %", "upper_limit": None}, r"rmsep: .*cross.*error is too large for the specification.*9.119 %"),
        ({"upper_limit": "88 %"}, "upper_limit: the rejection limits cross"),
        ({"component": "apo"}, 'did you mean "api"'),
        ({"spec": ["8.5 %", "11.5 %"]}, "share of the target"),
        ({"measure": "blender.flow"}, "neither a potency nor"),
        ({"measure": "blender.fraction.api", "margin_before": "5 s"}, "knows nothing until"),
        ({"hysteresis": "12 %"}, "hysteresis: must be less"),
    ],
)
def test_a_gate_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        line(plant(**keys))


@both_routes
@pytest.mark.parametrize("step", ["0.5 s", "7 s", "300 s"])
def test_crossings_and_masses_match_the_closed_form_at_any_step(route, step):
    result = line(plant(tablet_mass="250 mg"), events=UPSET, step=step).run(route=route)
    start, end = rises(1.1), falls(1.1)

    def risk(t):
        potency = 1 + 0.3 * (step_response(t - 100, 40, 1) - step_response(t - 200, 40, 1))
        return ndtr((0.85 - potency) / 0.03) + ndtr((potency - 1.15) / 0.03)

    escaped = FLOW * (quad(risk, 0, start, points=[100])[0] + quad(risk, end, 600)[0])
    assert periods(result) == pytest.approx(np.array([[start, end]]), abs=2e-3)
    assert causes(result) == ["high potency"]
    assert result.metrics["gate.rejected"] == pytest.approx(FLOW * (end - start), rel=2e-5)
    assert result.metrics["gate.accepted"] == pytest.approx(FLOW * (600 - end + start), rel=2e-5)
    assert result.metrics["gate.escaped"] == pytest.approx(escaped, rel=1e-3)
    assert result.metrics["gate.tablets_rejected"] == pytest.approx(FLOW * (end - start) / 250e-6, rel=2e-5)


def test_with_no_error_all_that_is_accepted_beyond_the_specification_escapes():
    result = line(plant(rmsep="0 %", upper_limit="120 %"), events=UPSET).run()
    between = rises(1.2) - rises(1.15) + falls(1.15) - falls(1.2)
    assert result.metrics["gate.escaped"] == pytest.approx(FLOW * between, rel=1e-3)
    assert any("accept material that is predicted to be outside" in warning for warning in result.warnings)


def test_an_upset_shorter_than_the_step_is_rejected_where_nothing_smooths_it():
    units = {"api": feeder("api", 3, "gate"), "filler": feeder("filler", 27, "gate"), "gate": gate()}
    result = line(units, events=[rates(100.2, api=1), rates(100.3, api=3)], step="60 s").run()
    assert periods(result) == pytest.approx(np.array([[100.2, 100.3]]), abs=1e-5)


def test_hysteresis_and_margins_lengthen_a_diversion():
    result = line(plant(hysteresis="4 %", margin_before="12 s", margin_after="7 s"), events=UPSET).run()
    assert periods(result) == pytest.approx(np.array([[rises(1.1) - 12, falls(1.06) + 7]]), abs=5e-3)


def test_a_sampled_sensor_switches_the_gate_when_its_sample_is_shown():
    sensor = {"type": "sensor", "measure": "blender.fraction.api", "sample_time": "10 s", "delay": "3.3 s"}
    result = line(plant(units={"nir": sensor}, measure="nir", delay="2 s"), events=UPSET, step="50 s").run()
    assert periods(result) == pytest.approx(10 * np.ceil([[rises(1.1) / 10, falls(1.1) / 10]]) + 5.3, abs=1e-4)


@pytest.mark.parametrize("to", [None, {"accept": "drum", "reject": "waste"}])
def test_the_two_streams_share_what_arrives(to):
    sinks = {"drum": {"type": "sink"}, "waste": {"type": "sink"}} if to else {}
    good, bad = ("drum", "waste") if to else ("gate.accept", "gate.reject")
    outputs = {f"{good}.flow": "kg/h", f"{bad}.flow": "kg/h", f"{bad}.fraction.api": "%"}
    table = columns(line(plant(units=sinks, to=to), events=UPSET, outputs=outputs).run())
    rejecting = (table["t"] > rises(1.1)) & (table["t"] < falls(1.1))
    assert table[f"{bad}.flow"] == pytest.approx(30 * rejecting)
    assert table[f"{good}.flow"] == pytest.approx(30 * ~rejecting)
    assert np.array_equal(table[f"{bad}.fraction.api"] > 11, rejecting)


@both_routes
def test_a_unit_after_the_gate_drains_while_it_rejects(route):
    units = plant(units={"coater": blender({"mean": "30 s", "n": 3})}, to="coater")
    result = line(units, events=UPSET, outputs={"coater.flow": "kg/h"}).run(route=route)
    t = columns(result)["t"]
    expected = 30 * (1 - step_response(t - rises(1.1), 30, 3) + step_response(t - falls(1.1), 30, 3))
    assert columns(result)["coater.flow"] == pytest.approx(expected, abs=5e-3)
    assert abs(result.summary["balance_error"]) < 1e-6


def test_rejects_that_are_recycled_stay_in_the_blender_until_fresh_feed_has_diluted_them():
    result = line(plant(to={"reject": "blender"}), events=UPSET, duration="1200 s").run()
    # While the gate rejects, nothing leaves: the blender gathers all that is fed.
    start, held = rises(1.1), 40.0
    excess = 0.1 * held + 0.3 * (200 - start)
    assert periods(result) == pytest.approx(np.array([[start, start + excess / 0.1 - held]]), abs=0.05)
    assert abs(result.summary["balance_error"]) < 1e-6


@both_routes
def test_start_up_is_rejected_until_the_slower_component_has_arrived(route):
    units = plant({"mean": "1 s", "n": 1}, {"api": feeder("api", 3, "hopper"), "hopper": blender(TANK, to="gate")})
    result = line(units, start="empty").set({"gate.lower_limit": "90 %"}).run(route=route)
    end = -40 * np.log(1 - 0.09 * 27 / 0.91 / 3)
    assert periods(result) == pytest.approx(np.array([[0, end]]), abs=0.01)
    assert "low potency" in causes(result)[0]


PAUSES = [rates(100, api=0, filler=0), rates(160, api=3, filler=27), rates(500, api=0, filler=0)]
HELD = {"holdup": "0.5 kg", "n": 2}


def test_a_clean_pause_rejects_nothing():
    result = line(plant(HELD), events=PAUSES).run()
    assert result.summary["diversions"] == []
    assert result.metrics["gate.accepted"] == pytest.approx(440 * FLOW)


def test_material_beside_a_pause_and_a_shutdown_can_be_rejected():
    result = line(plant(HELD, after_start="20 s", before_stop="5 s"), events=PAUSES).run()
    assert periods(result) == pytest.approx(np.array([[95, 180], [495, 600]]), abs=1e-4)
    assert causes(result) == ["pause", "shutdown"]
    assert result.metrics["gate.rejected"] == pytest.approx(30 * FLOW, rel=1e-5)


def test_the_trickle_of_an_emptying_line_is_rejected_below_the_least_flow():
    result = line(plant(min_flow="3 kg/h"), events=PAUSES[2:], duration="1200 s").run()
    assert periods(result) == pytest.approx(np.array([[500 + 40 * np.log(10), 1200]]), abs=0.01)
    assert result.metrics["gate.rejected"] == pytest.approx(FLOW / 10 * 40, rel=1e-3)


def test_a_margin_waits_through_a_pause():
    events = [*UPSET, rates(260, api=0, filler=0), rates(400, api=3, filler=27)]
    result = line(plant({"holdup": f"{40 * FLOW} kg", "n": 1}, margin_after="50 s"), events=events).run()
    assert periods(result)[0, 1] == pytest.approx(falls(1.1) + 50 + 140, abs=0.01)


def test_an_operator_can_force_rejection():
    events = [{"at": f"{at} s", "set": {"gate.force_reject": on}} for at, on in ((30.5, True), (70, False))]
    result = line(plant(), events=events).run()
    assert (periods(result).tolist(), causes(result)) == ([[30.5, 70]], ["forced"])


def test_the_sharp_front_of_a_pulse_is_rejected_from_its_instant_whatever_the_step():
    pulse = {"at": "100 s", "pulse": {"into": "blender", "component": "api", "mass": "20 g"}}
    result = line(plant({"mean": "50 s", "n": 1, "delay": "12.3 s"}), events=[pulse], step="60 s").run()
    assert periods(result)[0, 0] == pytest.approx(112.3, abs=1e-3)


@pytest.mark.parametrize("keys", [{}, {"margin_after": "5 s"}])
def test_the_smoothed_tally_is_the_mean_over_a_normal_error_in_the_limits(keys):
    (decision,) = simulate(described(plant(**keys), events=UPSET)).decisions

    def rejected(z):
        limit = 1.1 + 0.01 * z
        return FLOW * (falls(limit) - rises(limit) + 5 * bool(keys)) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    assert decision.metrics(0.01)["gate.rejected"].value == pytest.approx(quad(rejected, -6, 6)[0], rel=2e-4)


def test_a_fraction_that_a_long_run_puts_off_is_solved_for_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(lazy_series, "MANY_VALUES", 0)
    run = simulate(described(plant(), events=UPSET, outputs={"gate.potency": "%"}))
    assert run.metric("gate.reject.fraction.api.max").value == pytest.approx(0.1 * (1 + PEAK))


def test_a_gate_whose_position_at_once_undoes_its_cause_is_refused_by_name():
    units = {"api": feeder("api", 3.9, "gate"), "filler": feeder("filler", 27, "gate"), "gate": gate()}
    loop = {"type": "pid", "measure": "gate.rejecting", "manipulate": "api.rate", "setpoint": 0, "gain": "0.9 kg/h"}
    with pytest.raises(InputError, match=r"units\.gate\.to: what it diverts comes back to it"):
        line(units, controllers={"loop": loop}).run()


def test_a_recycle_that_meets_sixty_upsets_is_decided_as_the_run_goes():
    events = [event for start in range(0, 6000, 100) for event in (rates(start + 10, api=6), rates(start + 20, api=3))]
    result = line(plant({"mean": "5 s", "n": 1}, to={"reject": "blender"}), events=events, duration="6000 s").run()
    assert len(periods(result)) >= 1 and abs(result.summary["balance_error"]) < 1e-6
    table = columns(result)
    outside = table["gate.potency"] > 110.01
    assert outside.any() and (table["gate.rejecting"][outside] == 1).all()
    assert (table["gate.rejecting"][table["gate.potency"] < 109.99] == 0).all()


BELT = {"belt": {"type": "conveyor", "rtd": {"model": "plug", "holdup": "0.25 kg"}, "to": "gate"}}
HALVED = [rates(20, api=1.5, filler=13.5), rates(100, api=1.95, filler=13.05), rates(200, api=1.5, filler=13.5)]


@pytest.mark.parametrize(
    ("keys", "events", "warned"),
    [
        ({}, UPSET, False),
        ({}, HALVED, True),
        ({"margin_after": "30 s"}, HALVED, False),
        ({"delay": "45 s"}, UPSET, True),
    ],
)
def test_a_fixed_delay_that_the_margins_do_not_reconcile_with_the_transit_is_a_warning(keys, events, warned):
    units = {
        "blender": blender(TANK, to="belt"),
        **BELT,
        "gate": gate(measure="blender.fraction.api", delay="30 s") | keys,
    }
    assert any('delay = "follow"' in warning for warning in line(units, events=events).run().warnings) == warned


def test_the_mean_flow_of_rejects_counts_from_the_crossings_themselves():
    run, share = simulate(described(plant(), events=UPSET, step="100 s")), (falls(1.1) - rises(1.1)) / 600
    assert run.metric("gate.rejecting.mean").value == pytest.approx(share, rel=1e-4)
    assert run.metric("gate.reject.flow.mean").value == pytest.approx(FLOW * share, rel=1e-4)


@pytest.mark.parametrize(
    ("rtd", "route"),
    [({"n": 0.5}, "convolve"), ({"n": 0.5}, "integrate"), ({"n": 2, "bypass": "5 %"}, "integrate")],
)
def test_a_lump_that_leaves_unmixed_counts_as_its_own_mass(rtd, route):
    lump = {"api": feeder("api", 3, lumps=[{"at": "100 s", "mass": "40 g"}])}
    metrics = line(plant({"mean": "20 s", **rtd}, lump)).run(route=route).metrics
    assert metrics["gate.accepted"] + metrics["gate.rejected"] == pytest.approx(600 * FLOW + 0.04, abs=2e-4)


@pytest.mark.parametrize(("mass", "warned"), [("400 mg", False), ("300 mg", True)])
def test_tablets_that_are_light_for_the_gates_target_are_a_warning(mass, warned):
    press = {"type": "tablet-press", "tablet_mass": "400 mg", "component": "api", "label_claim": "40 mg", "to": "gate"}
    units = plant(units={"blender": blender(TANK, to="press"), "press": press})
    result = line(units, events=[{"at": "500 s", "set": {"press.tablet_mass": mass}}]).run()
    assert any("75 % of their label claim" in warning for warning in result.warnings) == warned


@pytest.mark.parametrize("n", [0.3, 0.6])
def test_the_spike_of_a_lump_does_not_make_the_rest_of_the_run_look_idle(n):
    units = plant({"mean": "50 s", "n": n, "delay": "10 s"}, min_flow="15 kg/h", after_start="30 s")
    pulse = {"at": "400.3 s", "pulse": {"into": "blender", "component": "api", "mass": "40 g"}}
    plain, upset = (line(units, events=events, start="empty").run() for events in ([], [pulse]))
    assert causes(upset) == ["start-up", "high potency"]
    assert periods(upset)[0] == pytest.approx(periods(plain)[0], abs=0.01)
    start, end = periods(upset)[1]
    early = 0.04 * step_response(end - 400.3, 50, n, 10)
    assert upset.summary["diversions"][1]["mass"] == pytest.approx(FLOW * (end - start) + early, rel=0.01)


def test_a_probe_upstream_rejects_a_bad_start_as_the_prediction_at_the_gate_does():
    belt = {"blender": blender(TANK, to="belt"), "belt": blender({"model": "plug", "mean": "30 s"}, to="gate")}
    probe = {"measure": "blender.fraction.api", "delay": "30 s"}
    cases = (
        line(plant(units=belt | {"api": feeder("api", 1)}, **keys), events=[rates(15, api=3)], start="empty")
        for keys in ({}, probe)
    )
    predicted, measured = (case.run().metrics["gate.rejected"] for case in cases)
    assert measured == pytest.approx(predicted, rel=0.01) and predicted > 0.1
