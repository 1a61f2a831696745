import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import gammainc

import pharmaflow as pf
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.solve.collocate import nlp_executable, route
from pharmaflow.flowsheet.solve.dynamic_optimisation import minimise
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.quantities import Quantity

TAG, TIMES = "blender.fraction.api", np.arange(0.0, 401, 5)
STEP = {"at": "50 s", "set": {"api.rate": "4 kg/h", "filler.rate": "16 kg/h"}}
PI = {"measure": TAG, "manipulate": "api.rate", "setpoint": "10 %", "gain": "0.1 kg/h/%", "integral_time": "60 s"}
FIND = nlp_executable.find_executable


@pytest.fixture(autouse=True)
def embedded(monkeypatch):
    monkeypatch.setattr(nlp_executable, "find_executable", lambda: None)


@pytest.fixture
def folder_on_path(monkeypatch, tmp_path):
    monkeypatch.setattr(nlp_executable, "find_executable", FIND)
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


def line(*events, rtd=None, controller=None, start="steady", **api):
    plant = pf.Flowsheet()
    plant.add("api", pf.Feeder(component="api", rate="2 kg/h", **api), to="blender")
    plant.add("filler", pf.Feeder(component="filler", rate="18 kg/h"), to="blender")
    plant.add("blender", pf.Blender(rtd=rtd or {"mean": "60 s", "n": 3}))
    for event in events:
        plant.event(**event)
    controllers = {"qc": {"type": "pid", **controller}} if controller else {}
    return plant.case("400 s", "1 s", start=start, controllers=controllers)._validated


def stepped(mean=60.0, n=3.0, delay=0.0, at=50.0):
    return 0.1 + 0.1 * gammainc(n, np.maximum(TIMES - at - delay, 0) * n / (mean - delay))


def making(case, *paths):
    def make(values):
        return case.changed({p: Quantity(v, unit) for (p, unit), v in zip(paths, values, strict=True)}).scenario

    return make


def misfit(measured):
    return lambda _, series: (((series[TAG] - measured) / 0.01) ** 2).sum() / len(measured)


def test_a_step_through_tanks_and_a_delay_is_the_gamma_distribution():
    found = solve(line(STEP, rtd={"mean": "60 s", "n": 2.5, "delay": "15 s"}).scenario, TIMES, route="collocate")
    assert (found.route, found.warnings) == ("collocate", [])
    assert found[TAG] == pytest.approx(stepped(60, 2.5, 15), abs=1e-4)
    assert found["blender.holdup"] == pytest.approx(20 / 60, rel=1e-6)
    assert found.balances["api"].fed == pytest.approx((2 * 50 + 4 * 350) / 3600)
    assert abs(found.balance_error) < 1e-7


def test_a_pulse_shows_in_the_hold_up_at_once_and_washes_out():
    pulse = {"at": "100 s", "pulse": {"into": "blender", "component": "api", "mass": "10 g"}}
    found = solve(line(pulse).scenario, TIMES, route="collocate")
    left_inside = np.where(TIMES >= 100, 1 - gammainc(3, np.maximum(TIMES - 100, 0) / 20), 0)
    assert found["blender.holdup"] == pytest.approx(20 / 60 + 0.01 * left_inside, abs=5e-6)
    assert abs(found.balance_error) < 1e-7


@pytest.mark.parametrize(
    "case",
    [
        lambda: line(start="empty"),
        lambda: line({"at": "20 s", "ramp": {"blender.rtd.mean": "90 s", "api.rate": "3 kg/h"}, "over": "100 s"}),
        lambda: line({"at": "20 s", "set": {"filler.rate": "24 kg/h"}}, controller=PI),
        lambda: line({"at": "20 s", "set": {"filler.rate": "24 kg/h"}}, controller=PI | {"sample_time": "20 s"}),
    ],
    ids=["start-up", "ramps", "loop", "sampled loop"],
)
def test_every_tag_agrees_with_the_integrate_route(case):
    mine, other = (solve(case().scenario, TIMES, route=name) for name in ("collocate", "integrate"))
    assert list(mine.series) == list(other.series)
    for tag, values in other.series.items():
        there = np.isfinite(mine[tag])
        assert there[3:].all()
        assert mine[tag][there] == pytest.approx(values[there], abs=1e-3 * np.nanmax(np.abs(values)) + 1e-12), tag


def test_noise_too_dense_for_the_mesh_keeps_its_mass_and_the_error_is_stated(monkeypatch):
    scenario = line(STEP, noise={"sd": "5 %", "seed": 1}).scenario
    exact = solve(scenario, TIMES, [TAG], "convolve")
    assert solve(scenario, TIMES, [TAG], "collocate")[TAG] == pytest.approx(exact[TAG], abs=1e-5)
    monkeypatch.setattr(route, "MOST_UNKNOWNS", 1000)
    coarse = solve(scenario, TIMES, [TAG], "collocate")
    assert coarse.balances["api"].fed == pytest.approx(exact.balances["api"].fed, rel=1e-9)
    error = np.abs(coarse[TAG] - exact[TAG]).max() / np.ptp(exact[TAG])
    stated = [float(warning.split("up to ")[1].split()[0]) / 100 for warning in coarse.warnings]
    assert error <= 1.1 * max(stated, default=1e-3)


def test_a_mesh_that_cannot_be_fine_enough_is_a_warning(monkeypatch):
    monkeypatch.setattr(route, "MOST_UNKNOWNS", 100)
    found = solve(line(STEP).scenario, TIMES, [TAG], "collocate")
    (warning,) = found.warnings
    stated = float(warning.split("up to ")[1].split()[0]) / 100
    assert np.abs(found[TAG] - stepped()).max() / 0.1 == pytest.approx(stated, rel=0.2)


def test_a_size_that_would_take_minutes_is_refused_with_advice():
    scenario = line(controller=PI | {"sample_time": "0.01 s"}).scenario
    with pytest.raises(InputError, match=r'run\.route: "collocate" would need more than.*"integrate"'):
        solve(scenario, TIMES, route="collocate")


def test_a_crossing_is_refused_by_name():
    scenario = line({"at": "30 s", "set": {"qc.mode": "manual"}}, controller=PI).scenario
    with pytest.raises(InputError, match=r"controllers\.qc: switches .* at 30 s"):
        solve(scenario, TIMES, route="collocate")


def test_a_fit_finds_the_mean_the_tank_count_and_the_time_of_an_event():
    make = making(line(STEP), ("blender.rtd.mean", "s"), ("blender.rtd.n", ""), ("events.0.at", "s"))
    bounds = [(20, 200), (1, 9), (0, 100)]
    best = minimise(make, [60, 3, 50], [60, 3, 50], bounds, TIMES, [TAG], misfit(stepped(75, 3.6, at=42)))
    assert best.converged
    assert best.values == pytest.approx([75, 3.6, 42], rel=0.01)


def test_a_fit_to_noisy_data_agrees_with_least_squares_on_the_closed_form():
    measured = stepped(80) + np.random.default_rng(1).normal(0, 0.004, len(TIMES))
    other = minimize_scalar(lambda mean: np.sum((stepped(mean) - measured) ** 2), bounds=(20, 200))
    best = minimise(
        making(line(STEP), ("blender.rtd.mean", "s")), [40], [40], [(20, 200)], TIMES, [TAG], misfit(measured)
    )
    assert (best.converged, best.warnings) == (True, [])
    assert best.values[0] == pytest.approx(other.x, rel=2e-4)
    assert best.objective == pytest.approx(other.fun / 1e-4 / len(TIMES), rel=1e-4)


def test_the_steady_start_follows_the_values():
    make = making(line(), ("api.rate", "kg/h"))
    best = minimise(make, [2 / 3600], [2 / 3600], [(0, 1)], [0.0], [TAG], misfit(np.array([0.25])))
    assert best.values[0] * 3600 == pytest.approx(6, rel=1e-4)


def smallest_blender(limit, most=300):
    """The least hold-up that keeps a 20 s upset from 10 to 20 % below a limit."""
    case = line(STEP, {"at": "70 s", "set": {"api.rate": "2 kg/h", "filler.rate": "18 kg/h"}})
    return minimise(
        making(case, ("blender.rtd.mean", "s")),
        [40],
        [60],
        [(10, most)],
        TIMES,
        [TAG, "blender.holdup"],
        lambda _, series: series["blender.holdup"][0],
        lambda _, series: [(None, series[TAG] / limit, 1.0)],
    )


def test_an_optimum_stops_at_its_constraint():
    best = smallest_blender(0.12)
    assert best.converged
    exact = brentq(lambda mean: (stepped(mean) - stepped(mean, at=70)).max() - 0.02, 20, 200)
    assert best.values[0] == pytest.approx(exact, rel=1e-3)


def test_constraints_that_cannot_be_met_are_reported():
    best = smallest_blender(0.11, most=60)
    assert not best.converged
    assert "meet the constraints" in best.message
    assert best.values[0] == pytest.approx(60)


def test_an_ipopt_executable_gives_the_same_optimum(folder_on_path):
    pounce = shutil.which("pounce", path=Path(sys.executable).parent) or pytest.skip("needs pounce-solver")
    (folder := folder_on_path / ".idaes" / "bin").mkdir(parents=True)
    shutil.copy(pounce, folder / f"ipopt{Path(pounce).suffix}")
    make = making(line(STEP), ("blender.rtd.mean", "s"))
    best = minimise(make, [70], [70], [(20, 200)], TIMES, [TAG], misfit(stepped(80)))
    assert (best.converged, best.warnings) == (True, [])
    assert ".idaes" in best.solver
    assert best.values[0] == pytest.approx(80, rel=2e-4)


@pytest.mark.skipif(os.name == "nt", reason="the broken executable is a shell script")
def test_a_broken_executable_gives_way_to_the_embedded_ipopt(folder_on_path):
    (folder_on_path / "ipopt").write_text("#!/bin/sh\necho 'missing libgfortran' >&2\nexit 127\n")
    (folder_on_path / "ipopt").chmod(0o755)
    found = solve(line(STEP).scenario, TIMES, [TAG], "collocate")
    assert found[TAG] == pytest.approx(stepped(), abs=1e-4)
    assert "embedded Ipopt was used" in found.warnings[0]
