"""The simulator, held to closed forms and to `run`."""

import json
import math
from datetime import timedelta

import numpy as np
import pytest
from pyomo.core import Constraint, Var
from pyomo.dae import DerivativeVar

import pharmaflow as pf
from pharmaflow.errors import InputError
from pharmaflow.flowsheet import Unit
from pharmaflow.scenarios.simulator import simulator as engine
from pharmaflow.scenarios.simulator import totals
from tests.lines import blender, feeder, line, rates, step_response
from tests.scenarios.diversion.test_diversion import BELT, FLOW, TANK, UPSET, falls, gate, periods, plant, rises

INPUTS = ["api.rate", "filler.rate"]
STEPS = [
    (100, {}),
    (100, {"api.rate": "3.9 kg/h", "filler.rate": "26.1 kg/h"}),
    (400, {"api.rate": 3 / 3600, "filler.rate": 27 / 3600}),
]
NOISY = {
    "api": feeder("api", 3, noise={"sd": "5 %"}, refill={"every": "70 s", "duration": "9 s", "deviation": "40 %"}),
    "nir": {
        "type": "sensor",
        "measure": "blender.fraction.api",
        "sample_time": "2 s",
        "delay": "3 s",
        "noise": {"sd": "0.1 %"},
    },
}
LOOP = {"type": "pid", "measure": "nir.value", "manipulate": "api.rate", "setpoint": "10 %", "gain": "0.1 kg/h/%"}
LOOP |= {"integral_time": "60 s", "sample_time": "2 s"}


def through_upset(case, every=None, **options):
    simulator = case.simulator(inputs=INPUTS, **options)
    for seconds, values in STEPS:
        for count in range(round(seconds / (every or seconds))):
            simulator.step(every or seconds, {} if count else values)
    return simulator


def test_a_step_in_a_feed_rate_gives_the_step_response_of_the_blender():
    simulator = line({"blender": blender({"mean": "60 s", "n": 3, "delay": "15 s"})}).simulator(inputs=INPUTS)
    simulator.step("10 s")
    simulator.step(timedelta(seconds=0.3), {"api.rate": "6 kg/h", "filler.rate": 24 / 3600})
    for _ in range(100):
        simulator.step(0.7)
        expected = 0.1 + 0.1 * step_response(simulator.time - 10, 60, 3, 15)
        assert simulator["blender.fraction.api"] == pytest.approx(expected, abs=5e-5)
    assert simulator.time == pytest.approx(80.3) and simulator["api.rate"] == pytest.approx(6 / 3600)


@pytest.mark.parametrize("every", [None, 2.5])
@pytest.mark.parametrize("trends", [True, False])
def test_the_gate_rejects_from_crossing_to_crossing_however_it_is_stepped(every, trends, monkeypatch):
    monkeypatch.setattr(totals, "BLOCK", 30)
    result = through_upset(line(plant(margin_before="7 s")), every, trends=trends).result()
    assert periods(result) == pytest.approx(np.array([[rises(1.1) - 7, falls(1.1)]]), abs=0.01)
    rejected = FLOW * (falls(1.1) - rises(1.1) + 7)
    assert result.metrics["gate.rejected"] == pytest.approx(rejected, rel=2e-4)
    assert result.summary["diversions"][0]["mass"] == pytest.approx(rejected, rel=2e-4)
    assert result.metrics["gate.accepted"] == pytest.approx(600 * FLOW - rejected, rel=2e-4)


def test_a_gate_with_a_margin_before_turns_ahead_of_the_crossing_that_it_forecasts():
    simulator = line(plant(margin_before="7 s"), events=UPSET).simulator()
    simulator.step(rises(1.1) - 7.2)
    assert (simulator["gate.rejecting"], simulator["gate.reject.flow"]) == (0, 0)
    simulator.step(0.4)
    assert (simulator["gate.rejecting"], simulator["gate.accept.flow"]) == (1, 0)
    assert simulator["gate.reject.flow"] == pytest.approx(FLOW) and math.isnan(simulator["gate.accept.fraction.api"])


def test_recycled_rejects_are_decided_step_by_step():
    result = through_upset(line(plant(to={"reject": "blender"})), 10, trends=False).result()
    start = rises(1.1)
    assert periods(result) == pytest.approx(np.array([[start, start + 3 * (200 - start)]]), abs=0.05)


def test_a_forecast_is_what_then_happens_and_changes_nothing(tmp_path):
    simulator = line(plant(), events=UPSET).simulator()
    simulator.step("90 s")
    before = simulator.save(tmp_path / "before.json").read_text()
    forecast = simulator.forecast("5 min")
    assert simulator.save(tmp_path / "after.json").read_text() == before
    assert periods(forecast) == pytest.approx(np.array([[rises(1.1), falls(1.1)]]), abs=0.01)
    assert list(forecast["gate.potency"].index[[0, -1]]) == [90, 390]
    assert forecast["gate.potency"][150] == pytest.approx(1 + 0.3 * (1 - np.exp(-50 / 40)), abs=1e-5)
    assert forecast["gate.reject.flow"][150] == pytest.approx(FLOW) and forecast.save(tmp_path / "report").exists()


def test_a_setting_holds_until_an_event_changes_it_and_a_ramp_starts_from_it():
    ramp = {"at": "20 s", "ramp": {"api.rate": "8 kg/h"}, "over": "10 s"}
    simulator, seen = (
        line({"blender": blender(TANK)}, events=[ramp, rates(50, api=1)]).simulator(inputs=["api.rate"]),
        [],
    )
    for rate in (4, None, None, None, None, 2, None, None, None, None):
        simulator.step(5, {"api.rate": rate / 3600} if rate else {})
        seen.append(3600 * simulator["api.flow"])
    assert seen == pytest.approx([4, 4, 4, 4, 6, 2, 2, 2, 2, 1])
    assert 3600 * simulator.result()["api.flow"][[20, 24, 25, 49, 50]].to_numpy() == pytest.approx([4, 5.6, 2, 2, 1])


def test_noise_and_samples_are_those_of_run_in_every_window_and_beyond_the_duration(monkeypatch):
    monkeypatch.setattr(engine, "WINDOW", 37.0)
    case = line({**NOISY, "blender": blender(TANK)}, controllers={"loop": LOOP}, duration="100 s")
    expected, simulator = case.set({"run.duration": "300 s"}).run(), case.simulator()
    for _ in range(6):
        simulator.step("50 s")
        for tag in ("api.flow", "nir.value"):
            assert simulator[tag] == pytest.approx(expected[tag][simulator.time], rel=1e-5)


def test_an_idle_scales_offset_is_a_stop_and_a_warning():
    simulator = line(plant({"holdup": "0.5 kg", "n": 2}, after_start="20 s")).simulator(inputs=INPUTS, trends=False)
    simulator.step(50)
    simulator.step(100, {"api.rate": "0.01 kg/h", "filler.rate": -0.1 / 3600})
    assert simulator["gate.flow"] == pytest.approx(0, abs=1e-15)
    simulator.step(50, {"api.rate": "3 kg/h", "filler.rate": "27 kg/h"})
    result = simulator.result()
    assert periods(result) == pytest.approx(np.array([[50, 170]]), abs=1e-4)
    assert result.metrics["gate.rejected"] == pytest.approx(20 * FLOW) and "api.idle_below" in " ".join(result.warnings)


def test_the_ripple_ahead_of_the_first_front_is_no_low_potency():
    simulator = line(plant({"mean": "60 s", "n": 2, "delay": "40 s"}), start="empty").simulator(trends=False)
    for _ in range(30):
        simulator.step(3)
        assert simulator["gate.rejecting"] == 0


def test_a_delay_that_the_throughput_has_outdated_is_a_warning_without_trends_too():
    units = {"blender": blender(TANK, to="belt"), **BELT, "gate": gate(measure="blender.fraction.api", delay="30 s")}
    simulator = line(units).simulator(INPUTS, trends=False)
    simulator.step(200)
    assert not simulator.result().warnings
    simulator.step(200, {"api.rate": "1.5 kg/h", "filler.rate": "13.5 kg/h"})
    assert 'delay = "follow"' in " ".join(simulator.result().warnings)


class Flap(Unit):
    """Lets out its contents at twice the mean rate for 7.3 s, and then nothing for as long."""

    type_name = "flap"
    has_holdup = True

    def build(self, block, sheet):
        inlet, is_open = sheet.inlet(), sheet.held("is_open")
        block.mass = Var(inlet.keys, sheet.time)
        block.growth = DerivativeVar(block.mass, wrt=sheet.time)

        def outflow(key, t):
            return is_open[t] * block.mass[key, t] / 15

        block.balance = Constraint(
            inlet.keys, sheet.time, rule=lambda _, key, t: block.growth[key, t] == inlet.get(key, t) - outflow(key, t)
        )
        sheet.every(7.3, [(is_open[sheet.now], 1 - is_open[sheet.now])])
        sheet.send(outflow)
        sheet.holds(lambda key, t: block.mass[key, t])


@pytest.mark.parametrize(
    "unit",
    [
        {"type": "flap"},
        {"type": "batch-blender", "batch_mass": "0.4 kg", "blend_time": "13 s", "discharge_time": "7.3 s"},
    ],
)
def test_a_gate_counts_all_that_leaves_a_unit_whose_outflow_jumps(unit):
    case = line({"blender": unit | {"to": "gate"}, "gate": gate()}, start="empty", duration="300 s")
    simulator = case.simulator(trends=False)
    for _ in range(12):
        simulator.step(25)
    for result in (case.run(), simulator.result()):
        left = 300 * FLOW - result["blender.holdup"][300]
        assert result.metrics["gate.accepted"] + result.metrics["gate.rejected"] == pytest.approx(left, rel=2e-3)


def test_what_is_kept_does_not_grow_without_trends(tmp_path):
    simulator, sizes = line(plant(units=NOISY), controllers={"loop": LOOP}).simulator(["filler.rate"], trends=False), []
    for _ in range(4):
        for count in range(20):
            simulator.step(50, {"filler.rate": (27 + count % 2) / 3600})
        sizes.append(simulator.save(tmp_path / "state.json").stat().st_size)
    assert max(sizes) < 60_000


@pytest.mark.parametrize(
    ("duration", "values", "words"),
    [
        ("0 s", {}, "duration: must be from"),
        ("3 kg", {}, "duration"),
        (1, {"api.rat": 1e-3}, 'did you mean "api.rate"'),
        (1, {"blender.rtd.mean": 1.0}, "list it in `inputs`"),
        (1, {"filler.rate": 1e-3, "api.rate": "2 rpm"}, "api.rate"),
        (1, {"api.rate": -1e-3}, "api.rate: cannot be negative"),
        (1, {"api.rate": math.inf}, "finite"),
        (1, {"gate.lower_limit": "120 %"}, "limits cross"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(duration, values, words, tmp_path):
    simulator = line(plant()).simulator(inputs=[*INPUTS, "gate.lower_limit"])
    before = simulator.save(tmp_path / "state.json").read_text()
    with pytest.raises(InputError, match=words):
        simulator.step(duration, values)
    assert simulator.save(tmp_path / "state.json").read_text() == before


def test_a_step_that_breaks_a_units_requirement_is_taken_back():
    law = {"law": "flow", "e": 3000, "power": 1, "d": -50}
    simulator = line({"blender": blender({"mean": law, "n": 1})}).simulator(inputs=INPUTS)
    with pytest.raises(InputError, match="negative or zero"):
        simulator.step(1, {"filler.rate": "90 kg/h"})
    simulator.step(1)
    assert (simulator.time, simulator["blender.flow"]) == (1, pytest.approx(FLOW))


@pytest.mark.parametrize(("path", "words"), [("api.rate", "driven by the controller"), ("blender.rtd.n", "structure")])
def test_an_input_that_no_step_could_set_is_refused(path, words):
    with pytest.raises(InputError, match=words):
        line({**NOISY, "blender": blender(TANK)}, controllers={"loop": LOOP}).simulator(inputs=[path])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"blender.rtd.mean": "41 s"}, "blender.rtd.mean: was 40 s when the state was saved, but is 41 s"),
        ({"events": UPSET[:1]}, "the events on api.rate: has changed"),
        ({"units.blender.type": "mill"}, "units.blender: was a blender"),
    ],
)
def test_a_state_saved_for_another_case_is_refused_with_the_difference(changes, words, tmp_path):
    case = line(plant(), events=UPSET)
    file = case.simulator().save(tmp_path / "state.json")
    with pytest.raises(InputError, match=words):
        case.set(changes).simulator(resume=file)
    assert case.set({"blender.rtd.mean": "40000 ms", "run.duration": "1 h"}).simulator(resume=file).time == 0


def test_a_file_that_is_no_whole_state_is_neither_resumed_nor_overwritten(tmp_path):
    case, file = line(plant()), tmp_path / "state.json"
    text = case.simulator().save(file).read_text()
    edits = {"cut short": text[:-9], "upgrade": json.dumps(json.loads(text) | {"format": 2})}
    for words, spoilt in {**edits, "damaged or edited": json.dumps(json.loads(text) | {"time": 5})}.items():
        file.write_text(spoilt)
        with pytest.raises(InputError, match=words):
            case.simulator(resume=file)
    file.write_text("title = 'my case'")
    with pytest.raises(InputError, match="is not a simulator's state"):
        case.simulator().save(file)
    assert file.read_text() == "title = 'my case'"


def test_the_pilot_plant_steps_and_resumes_with_its_level_controllers(tmp_path):
    case = pf.load("pilot-plant-oalc")
    simulator, expected = case.simulator(), case.run()
    simulator.step("7 h")
    resumed = case.simulator(resume=simulator.save(tmp_path / "state.json"))
    for one in (simulator, resumed):
        one.step("23 h")
    for tag in [tag for tag in case.tags if tag.endswith((".volume", ".flow"))]:
        assert resumed[tag] == simulator[tag] == pytest.approx(expected[tag][30 * 3600], rel=1e-4, abs=1e-9)


def test_totals_count_all_of_a_charge_that_is_rejected_as_it_passes(monkeypatch):
    monkeypatch.setattr(totals, "BLOCK", 5)
    batch = {"type": "batch-blender", "batch_mass": "0.5 kg", "blend_time": "30 s", "discharge_time": "60 s"}
    diverter = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["90 %", "110 %"]}
    units = {
        "api": {"type": "feeder", "component": "api", "rate": "1 kg/h", "to": "blender"},
        "filler": {"type": "feeder", "component": "filler", "rate": "9 kg/h", "to": "blender"},
        "blender": batch | {"to": "gate"},
        "gate": diverter | {"whole_charges": True},
    }
    # The second charge passes from 390 s to 450 s.
    events = [{"at": f"{at} s", "set": {"gate.force_reject": on}} for at, on in ((430, True), (435, False))]
    simulator = line(units, events=events).simulator(trends=False)
    for _ in range(100):
        simulator.step("5 s")
    summary = simulator.result().summary
    assert summary["metrics"]["gate.rejected"] == pytest.approx(0.5, rel=1e-5)
    assert [one["mass"] for one in summary["diversions"]] == pytest.approx([0.5], rel=1e-5)
