import math

import numpy as np
import pandas as pd
import pytest

import pharmaflow as pf
from tests.tablet_lines import BLENDER, DOUBLED, DRYER, FLOW, at, solved, tablet_line

STEP = [{"at": "1000 s", "set": DOUBLED}]
GATE = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["85 %", "115 %"]}
both_steps = pytest.mark.parametrize(("unit", "wait"), [(DRYER, 900), (BLENDER, 240)], ids=["dryer", "blender"])


@both_steps
def test_each_charge_is_what_arrived_while_it_filled(unit, wait):
    result = solved(tablet_line({"unit": unit}, STEP, "2100 s", "7 s", "empty"))
    charges = result.tables["charges.csv"]
    filled_from = np.arange(0, 2100 - wait, 180)
    assert charges["discharged from [s]"].to_numpy() == pytest.approx(filled_from + wait, abs=1e-3)
    assert charges["mass [kg]"].to_numpy() == pytest.approx(1.5, rel=1e-6)
    assert charges["api [%]"].to_numpy() == pytest.approx(10 + 10 * np.clip((filled_from - 820) / 180, 0, 1), abs=1e-4)
    assert at(result, "unit.flow", 7 * (wait // 7), 7 * (wait // 7 + 2)) == pytest.approx([0, 1.5 / 30])


@pytest.mark.parametrize("times", [{}, {"residence_time": "700 s", "discharge_time": "250 s"}])
def test_a_steady_dryer_repeats_its_cycle_and_dries_as_the_closed_form_says(times):
    drying = {"solvents": ["water"], "drying_time": "300 s", "equilibrium_moisture": "2 %", "to": "mill"}
    water = {"type": "feeder", "component": "water", "phase": "liquid", "rate": "6 kg/h", "to": "unit"}
    mill = {"type": "mill", "rtd": {"mean": "20 s", "n": 1}}
    result = solved(tablet_line({"water": water, "unit": DRYER | times | drying, "mill": mill}, step="10 s"))
    bound, age = 1.5 * 0.02 / 0.98, 700 if times else 900
    left = bound + (0.3 - bound) * 300 / 180 * (1 - math.exp(-180 / 300)) * math.exp(-(age - 180) / 300)
    assert result.tables["charges.csv"]["moisture [%]"].to_numpy() == pytest.approx(100 * left / (1.5 + left), rel=1e-5)
    assert at(result, "unit.holdup", 10, 100) == pytest.approx(at(result, "unit.holdup", 1270, 1360), rel=1e-6)
    assert at(result, "mill.holdup", 0) == pytest.approx(20 * (1.5 + left) / 180)


def test_a_blender_that_cannot_keep_up_takes_whole_charges_and_warns():
    result = solved(tablet_line({"unit": BLENDER | {"blend_time": "270 s"}}, duration="1000 s"))
    assert result.tables["charges.csv"]["discharged from [s]"].tolist() == pytest.approx([270, 570, 870], abs=1e-3)
    assert at(result, "unit.collected", 1000) == pytest.approx(1000 * FLOW - 4.5)
    assert any("more than a charge waits" in warning for warning in result.warnings)


WEIGHED = {"refill": {"below": "0.1 kg", "up_to": "0.5 kg", "duration": "10 s"}}
FIFO = {"type": "surge-hopper", "holdup": "3 kg", "outflow": "25 kg/h"}
SIEVE = {"type": "splitter", "to": {"fines": "5 %", "end": "rest"}, "by_component": {"api": {"fines": 0.3, "end": 0.7}}}


@pytest.mark.parametrize(
    ("feeder", "unit", "tolerance"),
    [({}, DRYER, 1e-3), (WEIGHED, BLENDER, 1e-3), ({}, FIFO | {"n": 3}, 1e-3), ({}, FIFO, 7e-3)],
    ids=["dryer", "refill and blender", "zones", "first in, first out"],
)
def test_lots_agree_with_a_tracer_in_the_same_run(feeder, unit, tolerance):
    marked = {"component": None, "composition": {"api": "rest", "dye": "0 %"}, "lot": "A", **feeder}
    change = {"at": "300 s", "set": {"api.lot": "B", "api.composition.dye": "100 %"}}
    units = {"api": marked, "unit": unit | {"to": "end"}, "end": {"type": "sink"}}
    result = solved(tablet_line(units, [change], "1790 s", start="empty" if unit is DRYER else "steady"))
    outcome = result._outcome
    lots, trajectory = outcome.genealogy.lots, outcome.run.trajectory
    dye = np.nan_to_num(trajectory["end.fraction.dye"]) * trajectory["end.flow"]
    by_tracer = np.cumsum(np.diff(trajectory.time) * (dye[1:] + dye[:-1]) / 2)
    assert by_tracer[-1] > 0.3
    assert np.cumsum(lots.summed(lots.of("api", "B"))) == pytest.approx(by_tracer, abs=tolerance * by_tracer[-1])


def test_the_table_says_which_cell_holds_a_lot():
    case = tablet_line({"api": {"lot": "A"}, "unit": DRYER}, [{"at": "400 s", "set": {"api.lot": "B"}}], start="empty")
    charges = case.run().tables["charges.csv"]
    assert charges["cell"].tolist() == [1, 2, 3, 4]
    assert charges["api: B [%]"].to_numpy() == pytest.approx([0, 0, 100 * 140 / 180, 100], abs=1e-3)


def forced(**gate):
    events = [{"at": f"{t} s", "set": {"gate.force_reject": t == 250}} for t in (250, 255)]
    return {"unit": BLENDER | {"to": "gate"}, "gate": GATE | gate}, events


@pytest.mark.parametrize(("whole", "mass"), [(False, 0.25), (True, 1.5)])
def test_a_gate_can_reject_the_whole_of_a_charge(whole, mass):
    result = solved(tablet_line(*forced(whole_charges=whole), "500 s"))
    assert (result.metrics["gate.rejected"], result.metrics["gate.accepted"]) == pytest.approx(
        (mass, 4.5 - mass), abs=1e-5
    )
    assert result.tables["charges.csv"]["rejected [kg]"].tolist() == pytest.approx([0, mass, 0], abs=1e-5)


def test_a_stepped_gate_keeps_the_whole_charge_from_the_next_unit():
    units, events = forced(whole_charges=True, to="bin")
    units["bin"] = {"type": "surge-hopper", "holdup": "0 kg", "n": 1, "outflow": "0 kg/h"}
    simulator = tablet_line(units, events, "500 s").simulator()
    for _ in range(20):
        simulator.step("25 s")
    assert simulator["bin.holdup"] == pytest.approx(3, abs=1e-4)


def test_a_gate_behind_a_dryer_and_a_mill_takes_no_pause_for_a_fault():
    mill = {"type": "mill", "rtd": {"mean": "15 s", "n": 2, "delay": "5 s"}, "to": "gate"}
    result = solved(tablet_line({"unit": DRYER | {"to": "mill"}, "mill": mill, "gate": GATE}, duration="700 s"))
    assert result.metrics["gate.rejected"] < 1e-3 * result.metrics["gate.accepted"]


def test_a_resumed_simulator_is_where_the_run_is(tmp_path):
    hopper = {"type": "surge-hopper", "holdup": "3 kg", "n": 2, "outflow": "20 kg/h"}
    units = {"api": WEIGHED, "unit": DRYER | {"to": "blender"}, "blender": BLENDER | {"to": "hopper"}, "hopper": hopper}
    faster = {"when": {"tag": "hopper.holdup", "above": "4.5 kg"}, "set": {"hopper.outflow": "40 kg/h"}}
    case = tablet_line(units, [faster], "1100 s")
    simulator = case.simulator()
    for _ in range(11):
        simulator.step("50 s")
    simulator = case.simulator(resume=simulator.save(tmp_path / "state.json"))
    simulator.step("550 s")
    result = solved(case)
    assert result.metrics["events.0.count"] >= 1
    for tag in ("api.holdup", "unit.holdup", "blender.holdup", "hopper.holdup"):
        assert simulator[tag] == pytest.approx(at(result, tag, 1100)[0], abs=1e-5)


def test_a_fit_finds_when_the_cells_discharge():
    t = np.arange(5.0, 700, 10)
    # Cell k discharges from 180·k + 410 s, over 30 s, into a bin.
    weight = sum(1.5 * np.clip((t - 410 - 180 * k) / 30, 0, 1) for k in range(2))
    data = [{"file": pd.DataFrame({"time [s]": t, "W [kg]": weight}), "measured": {"bin.holdup": {"tag": "W"}}}]
    units = {"unit": DRYER | {"residence_time": "400 s", "to": "bin"}}
    units["bin"] = {"type": "surge-hopper", "holdup": "0 kg", "n": 1, "outflow": "0 kg/h"}
    vary = {"unit.residence_time": {"min": "390 s", "max": "430 s"}, "unit.fill_time": {"min": "170 s", "max": "200 s"}}
    case = tablet_line(units, [], "700 s", "10 s", "empty", data=data, estimate={"vary": vary})
    fitted = case.set({"unit.fill_time": "186 s"}).estimate(starts=1).case.parameters
    assert (fitted["unit.residence_time"], fitted["unit.fill_time"]) == pytest.approx((410, 180), abs=0.01)


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"unit": DRYER | {"cells": 5}}, "residence_time: a cell would refill before it has emptied"),
        ({"unit": DRYER | {"residence_time": "100 s"}}, "residence_time: .* at least fill_time"),
        ({"unit": DRYER | {"drying_time": "100 s"}}, "solvents: is missing"),
        ({"unit": GATE | {"whole_charges": True}}, "whole_charges: needs the gate straight after"),
        ({"unit": {"type": "granulator", "rtd": {"mean": "8 s", "n": 1}}}, 'nothing is fed to its inlet "liquid"'),
    ],
)
def test_a_step_that_makes_no_sense_is_refused_by_name(units, message):
    with pytest.raises(pf.InputError, match=message):
        tablet_line(units)


def test_a_batch_step_is_refused_by_name_in_a_pyomo_model():
    case = tablet_line({"api": WEIGHED, "unit": BLENDER}, outputs={"api.holdup": "kg", "unit.flow": "kg/h"})
    with pytest.raises(pf.InputError, match=r"units\.unit: .*no continuous form"):
        case.to_pyomo(continuous=True)


def test_a_granulator_passes_its_liquid_with_the_powder():
    water = {"type": "feeder", "component": "water", "phase": "liquid", "rate": "3 kg/h", "to": "unit.liquid"}
    units = {"water": water, "unit": {"type": "granulator", "rtd": {"mean": "10 s", "n": 1}}}
    result = solved(tablet_line(units, [{"at": "10 s", "set": {"water.rate": "6 kg/h"}}], "30 s"))
    assert at(result, "unit.liquid_to_solid", 5, 20) == pytest.approx([0.1, 0.2])
    assert 3600 * at(result, "unit.flow", 20) == pytest.approx(36 - 3 / math.e, rel=1e-5)


def test_a_sieve_takes_each_component_and_its_lots_by_its_own_share():
    units = {"api": {"lot": "A"}, "unit": SIEVE, "fines": {"type": "sink"}, "end": {"type": "sink"}}
    result = solved(tablet_line(units, [{"at": "100 s", "set": {"api.lot": "B"}}], "1300 s", "100 s"))
    assert at(result, "end.fraction.api", 100) == pytest.approx(2.1 / (2.1 + 25.65))
    lots = result._outcome.genealogy.lots
    assert lots.summed(lots.of("api", "B")).sum() == pytest.approx(0.7, rel=1e-6)
