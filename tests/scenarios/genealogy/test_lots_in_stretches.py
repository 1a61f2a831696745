"""The tracker's state: results on seeded random lines do not depend on how a run is solved, divided or stepped."""

import json

import numpy as np
import pandas as pd
import pytest

from pharmaflow.api import Case
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.diversion.carried_reading import CarriedReading
from pharmaflow.scenarios.diversion.data_gaps import UnknownMaterial
from pharmaflow.scenarios.genealogy.tracker import LotTracker
from pharmaflow.scenarios.run import simulate
from pharmaflow.scenarios.simulator.saved_state import decode, encode
from tests.lines import blender, described, feeder, line, rates, step_response
from tests.scenarios.genealogy.test_lots import change, quantiles

GATE = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["50 %", "150 %"]}
HELD = {"holdup": "0.5 kg", "n": 3, "tank_to_delay": 1}
SEEDS = range(3)


def random_line(seed, **more):
    """Two lot changes, a changeover to a standby feeder and a pause, on two units with perhaps a recycle."""
    random = np.random.default_rng(seed)

    def rtd():
        shape = {"n": int(random.integers(1, 5)), "tank_to_delay": round(random.uniform(0.5, 3), 2)}
        return {"holdup": f"{random.uniform(0.1, 0.3):.3f} kg", **shape}

    units = {
        "api": feeder("api", 3, lot="A", **({"rtd": {"holdup": "20 g", "n": 2}} if seed % 2 else {})),
        "spare": feeder("api", 0, lot="S"),
        "filler": feeder("filler", 27, lot="F"),
        "blender": blender(rtd(), to="frame"),
        "frame": blender(rtd(), to="split"),
        "split": {"type": "splitter", "to": {"gate": "rest", "frame": 0.2 * (seed > 1)}},
        "gate": GATE,
    }
    first, pause, second, over = (int(random.uniform(low, low + 30)) for low in (50, 110, 600, 1100))
    events = [change(first), rates(pause, api=0, filler=0), rates(pause + 70, api=3, filler=27)]
    events += [change(second, "G", "filler"), rates(over, api=0, spare=3)]
    trace = {"at": "gate", "batches": ["lot", "2 kg", {"input": "0.3 kg", "of": ["api", "spare"]}, "400 s"][seed % 4]}
    return described(units, **{"events": events, "duration": "1600 s", "trace": trace} | more)


def batch_table(result):
    return np.array([(batch["start"], batch["end"], 120 * batch["mass"]) for batch in result.summary["batches"]])


def pieces(trajectory, random, longest):
    first = 0
    while first < len(trajectory.time) - 1:
        points = slice(first, first + 2 + int(random.integers(longest) * random.integers(2)))
        series = {tag: values[points] for tag, values in trajectory.series.items()}
        yield Trajectory(trajectory.scenario, trajectory.route, trajectory.time[points], series, {})
        first = points.stop - 1


def reloaded(tracker, blank):
    blank.restore(decode(json.loads(json.dumps(encode(tracker.state())))))
    return blank


def size(tracker):
    return len(json.dumps(encode(tracker.state())))


@pytest.mark.parametrize("seed", SEEDS)
def test_neither_the_step_nor_the_route_nor_a_simulator_changes_a_batch(seed):
    expected = batch_table(Case(random_line(seed)).run(route="integrate"))
    assert len(expected) >= 3
    coarse = Case(random_line(seed, step="100 s")).run()
    simulator = Case(random_line(seed)).simulator(trends=False)
    for _ in range(8):
        simulator.step("200 s")
    for result in (coarse, simulator.result()):
        assert batch_table(result) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_an_idle_scales_offset_changes_no_batch(seed, tmp_path):
    case, random, time = random_line(seed), np.random.default_rng(seed), np.arange(1601.0)
    logs = {name: 3600 * case.scenario.inputs[f"{name}.rate"].at(time) for name in ("api", "spare", "filler")}
    noisy = {f"{name} [kg/h]": np.where(own, own, random.uniform(0, 0.01, len(own))) for name, own in logs.items()}
    pd.DataFrame({"t [s]": time, **noisy}).to_csv(tmp_path / "log.csv", index=False)
    data = [{"file": str(tmp_path / "log.csv"), "inputs": {f"{name}.rate": {"tag": name} for name in logs}}]
    events = [event for event in case.table["events"] if not any(".rate" in path for path in event["set"])]
    logged = Case(random_line(seed, data=data, events=events)).run()
    assert batch_table(logged) == pytest.approx(batch_table(Case(case).run()), abs=0.1)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_division_into_stretches_changes_no_batch_and_a_saved_tracker_goes_on_exactly(seed):
    case, random = random_line(seed), np.random.default_rng(seed)
    whole, divided, resumed = (LotTracker(case) for _ in range(3))
    trajectory, given = simulate(case, [], tracing=whole.tags).trajectory, (case.scenario.labels, {}, {})
    whole.update(trajectory, *given)
    for index, piece in enumerate(pieces(trajectory, random, 3000)):
        resumed = reloaded(resumed, LotTracker(case)) if index % 5 == 2 else resumed
        for tracker in (divided, resumed):
            tracker.update(piece, *given)
    one, many, again = (tracker.genealogy() for tracker in (whole, divided, resumed))
    assert many.masses == pytest.approx(one.masses, abs=1e-6)
    assert [part.end for part in many.portions] == pytest.approx([part.end for part in one.portions], abs=1e-3)
    assert np.array_equal(again.masses, many.masses)
    assert again.transitions == many.transitions


def test_a_simulator_gives_the_lots_in_the_product_and_resumes_with_a_lot_that_was_just_set(tmp_path):
    case = line({"api": feeder("api", 3, lot="A"), "blender": blender({"mean": "60 s", "n": 4})})
    simulator = case.simulator(inputs=["api.lot"], trends=False)
    simulator.step("100 s")
    assert simulator.lots == {"api": {"A": 1.0}, "filler": {"(no lot)": 1.0}}
    simulator.step("50 s", {"api.lot": "B"})
    assert simulator.lots["api"]["B"] == pytest.approx(step_response(50, 60, 4), abs=2e-3)
    longer = case.set({"run.duration": "200 h"})
    resumed = longer.simulator(resume=simulator.save(tmp_path / "state.json"))
    for own in (simulator, resumed):
        own.step("2000 s")
    (transition,) = simulator.result().summary["transitions"]
    assert (transition["start"], transition["end"]) == pytest.approx(100 + quantiles(60, 4), abs=0.1)
    assert resumed.result().summary["transitions"] == [pytest.approx(transition, abs=0.1)]


@pytest.mark.parametrize(("after", "seconds", "batches"), [("B", 200, 2), ("A", 200, 2), ("A", 5, 1)])
def test_a_bad_sample_of_a_lot_is_either_lot_unless_the_same_lot_returns_in_time(after, seconds, batches):
    case = line({"api": feeder("api", 3, lot="A"), "blender": blender({"mean": "60 s", "n": 4})}, trace={})
    simulator = case.simulator(inputs=["api.lot"], trends=False)
    for duration, lot in ((100, "A"), (seconds, None), (500, after)):
        simulator.step(duration, {"api.lot": lot})
    summary = simulator.result().summary
    assert len(summary["batches"]) == batches
    expected = [pytest.approx(np.array([100, 100 + seconds]) + quantiles(60, 4), abs=0.1)] * (batches - 1)
    assert [(one["start"], one["end"]) for one in summary["transitions"]] == expected


def test_a_simulator_that_is_saved_within_a_cycle_keeps_the_lots_of_each_charge(tmp_path):
    """Each charge collects for 180 s, so the one from 180 to 360 s holds both lots, in the ratio of 20 to 160."""
    unit = {"type": "batch-blender", "batch_mass": "1.5 kg", "blend_time": "60 s", "discharge_time": "30 s"}
    case = line({"api": feeder("api", 3, lot="A"), "blender": unit}, events=[change(200)], start="empty")
    simulator = case.simulator(trends=False)
    simulator.step("430 s")
    assert simulator.lots["api"] == pytest.approx({"A": 1 / 9, "B": 8 / 9}, abs=1e-4)
    resumed = case.simulator(resume=simulator.save(tmp_path / "state.json"))
    for own in (simulator, resumed):
        own.step("2000 s")
    (transition,) = simulator.result().summary["transitions"]
    assert transition["mass"] == pytest.approx(1.5, abs=1e-3)
    # Nothing flows before 420 s, and the simulator's points are 2 s apart.
    assert transition["start"] == pytest.approx(420, abs=2)
    assert resumed.result().tables["genealogy.csv"].equals(simulator.result().tables["genealogy.csv"])


def test_memory_is_flat_through_a_long_pause_and_an_old_lot_is_dropped():
    events = [change(100), rates(130, api=0, filler=0), rates(40_000, api=3, filler=27)]
    units = {"api": feeder("api", 3, lot="A"), "blender": blender(HELD)}
    case = described(units, events=events, duration="50000 s", step="5 s")
    tracker, sizes = LotTracker(case), []
    trajectory = simulate(case, [], tracing=tracker.tags).trajectory
    for piece in pieces(trajectory, np.random.default_rng(0), 9000):
        tracker.update(piece, case.scenario.labels, {}, {})
        sizes += [size(tracker)] if 5000 < piece.time[-1] < 40_000 else []
    assert len(sizes) > 5 and max(sizes) < 1.05 * sizes[0]
    assert len(tracker.state()["tracker"]["tracers"]) == 2
    assert tracker.composition()["api"] == {"B": 1.0}


def gated(**more):
    return described({"blender": blender({"mean": "60 s", "n": 3, "delay": "15 s"}, to="gate"), "gate": GATE}, **more)


def unknown_in_pieces(case, outages, longest):
    tracker, found = UnknownMaterial(case.scenario, "auto", "gate"), []
    trajectory = simulate(case, [], tracing=tracker.tags).trajectory
    for index, piece in enumerate(pieces(trajectory, np.random.default_rng(1), longest)):
        tracker = reloaded(tracker, UnknownMaterial(case.scenario, "auto", "gate")) if index % 100 == 30 else tracker
        so_far = {path: np.minimum(own[own[:, 0] < piece.time[-1]], piece.time[-1]) for path, own in outages.items()}
        found += tracker.update(piece, so_far, {}).values()
    return np.vstack(found), tracker


@pytest.mark.parametrize("longest", [20, 300])
def test_only_an_outage_that_outlasts_max_gap_makes_material_unknown_however_the_run_is_divided(longest):
    outages = {"api.rate": np.array([[20.0, 28.0], [100.0, 130.0], [400.0, 409.0]])}
    periods, tracker = unknown_in_pieces(gated(), outages, longest)
    time = np.arange(0, 600, 0.01)
    marked = time[step_response(time - 100, 60, 3, 15) - step_response(time - 130, 60, 3, 15) > 0.005]
    assert (periods.min(), periods.max()) == pytest.approx(marked[[0, -1]], abs=0.1)
    assert np.diff(periods).sum() == pytest.approx(np.ptp(marked), abs=0.1)
    assert not tracker.state()["tracker"]["tracers"]


def test_what_a_plant_holds_when_it_is_joined_is_unknown_until_it_has_washed_out():
    periods, _ = unknown_in_pieces(gated(), {"start": np.array([[-1e9, 0.0]])}, 100)
    assert (periods.min(), periods.max()) == pytest.approx((0, 15 + quantiles(45, 3)[1]), abs=0.1)


@pytest.fixture(scope="module")
def probed():
    """A tenth of the product joins after the probe, and the line pauses from 130 to 200 s."""
    units = {
        "blender": blender({"holdup": "0.2 kg", "n": 2}, to="frame"),
        "side": feeder("lubricant", 10 / 3, to="frame"),
        "frame": blender({"holdup": f"{5 / 9} kg", "n": 3}, to="gate"),
        "gate": GATE,
    }
    pause = [rates(130, api=0, filler=0, side=0), rates(200, api=3, filler=27, side=10 / 3)]
    case = described(units, events=pause)
    tracker = CarriedReading(case.scenario, "auto", "gate", "blender")
    return case.scenario, simulate(case, [], tracing=tracker.tags).trajectory


@pytest.mark.parametrize("longest", [20, 100_000])
def test_a_reading_is_mixed_and_diluted_on_its_way_to_the_gate_and_waits_through_a_pause(probed, longest):
    scenario, trajectory = probed
    tracker, seen = CarriedReading(scenario, "auto", "gate", "blender"), []
    for piece in pieces(trajectory, np.random.default_rng(2), longest):
        seen.append(tracker.update(piece, np.where(piece.time > 100.001, 0.7, 1.1), {})[bool(seen) :])
    time, flowing = trajectory.time, ~np.isnan(trajectory["gate.potency"])
    expected = 0.9 * (1.1 - 0.4 * step_response(time - np.clip(time - 130, 0, 70) - 100, 60, 3))
    assert np.concatenate(seen)[flowing] == pytest.approx(expected[flowing], abs=1e-3)


def test_material_that_was_not_read_has_no_reading_at_the_gate(probed):
    scenario, trajectory = probed
    time = trajectory.time
    seen = CarriedReading(scenario, "auto", "gate", "blender").update(trajectory, np.where(time > 400, np.nan, 1), {})
    unread = time[np.isnan(seen) & (time > 201)]
    assert (unread[0], unread[-1]) == pytest.approx((400 + quantiles(60, 3, 0.005 / 0.9), 600), abs=0.5)
