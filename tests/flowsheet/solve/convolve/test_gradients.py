from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import fftconvolve

from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.flowsheet.solve.sensitivity import solve_roughly, solve_with_gradients
from pharmaflow.quantities import Quantity
from tests.lines import blender, described, feeder, rates, step_response

SECONDS = np.arange(7201.0)
API = 3 + np.repeat(np.random.default_rng(1).uniform(-1, 1, 61), 120)[: len(SECONDS)] * (SECONDS > 0)
API += np.random.default_rng(2).normal(0, 0.05, len(SECONDS)) * (SECONDS > 0)


def maker(case, units, logs=None):
    def make(values):
        changes = {path: Quantity(value, unit) for (path, unit), value in zip(units.items(), values, strict=True)}
        scenario = case.changed(changes).scenario
        return replace(scenario, logs=logs) if logs else scenario

    return make


def central_differences(function, values, step):
    return (
        np.transpose([function(values + move) - function(values - move) for move in step * np.diag(values)]) / 2 / step
    )


def two_units_by_scipy(values):
    """The API's flow after two units, from their densities on cells of 1/32 s."""
    first_mean, first_n, second_mean, second_n, delay = values
    edges = np.arange(1500 * 32 + 1) / 32
    first, second = (
        step_response(edges, first_mean, first_n, 20),
        step_response(edges - 1 / 64, second_mean, second_n, delay),
    )
    by_second = fftconvolve(np.diff(first), np.diff(second))[: 1500 * 32].reshape(1500, 32).sum(axis=1)
    return (3 + fftconvolve(API - 3, np.append(0.0, by_second))[: len(API)]) / 3600


@pytest.mark.parametrize("follows_flow", [False, True])
def test_the_gradients_of_two_units_in_series_keep_their_near_collinearity(follows_flow):
    """With a law for the first mean, the line is not known to be time-invariant, and differences stand in."""
    law = {"law": "flow", "e": 0, "power": 1, "d": 80}
    units = {
        "blender": blender({"mean": law if follows_flow else "80 s", "n": 3}, to="belt"),
        "belt": {"type": "conveyor", "rtd": {"model": "plug", "mean": "20 s"}, "to": "frame"},
        "frame": blender({"mean": "130 s", "n": 1.3, "delay": "25 s"}),
    }
    paths = {"blender.rtd.mean.d": ""} if follows_flow else {"blender.rtd.mean": "s"}
    paths |= {"blender.rtd.n": "", "frame.rtd.mean": "s", "frame.rtd.n": "", "frame.rtd.delay": "s"}
    make = maker(described(units, duration="2 h"), paths, {"api.rate": Signal.steps(3 / 3600, SECONDS, API / 3600)})
    values = np.array([80, 3, 130, 1.3, 25])
    solved = solve_with_gradients(make, values, values, SECONDS, ["frame.flow"])
    assert solved.route == "convolve" and len(solved.differenced) == 5 * follows_flow

    expected = central_differences(lambda v: two_units_by_scipy(v + 20 * np.eye(5)[0]), values, 1e-4)
    errors, true_errors = (
        np.diag(np.linalg.inv(j.T @ j)) ** 0.5 for j in (solved.gradients["frame.flow"] * values, expected)
    )
    assert errors == pytest.approx(true_errors, rel=0.03 if follows_flow else 0.003)


def test_transfer_functions_agree_with_the_route_through_pulses_splits_and_an_unsteady_start():
    units = {
        "blender": blender(
            {"model": "dispersion", "mean": "60 s", "bodenstein": 9}, to="split", initial={"holdup": "0.3 kg"}
        ),
        "split": {"type": "splitter", "to": {"slow": "30 %", "frame": "rest"}},
        "slow": blender({"mean": "90 s", "n": 2.5, "delay": "15 s"}, to="frame"),
        "lubricant": feeder("lubricant", 0.4, to="frame"),
        "frame": blender({"mean": "50 s", "n": 3}),
    }
    events = [
        {"at": "100.3 s", "pulse": {"into": "blender", "component": "api", "mass": "20 g"}},
        rates(1333.7, api=5, lubricant=0.6),
        {"at": "5000 s", "ramp": {"filler.rate": "20 kg/h"}, "over": "300 s"},
    ]
    paths = {"blender.rtd.bodenstein": "", "blender.initial.holdup": "kg", "split.to.slow": "%", "slow.rtd.delay": "s"}
    paths |= {"events.0.pulse.mass": "g", "events.1.set.api.rate": "kg/h", "filler.rate": "kg/h"}
    make = maker(described(units, duration="2 h", events=events), paths)
    values, times = np.array([9, 0.3, 0.3, 15, 0.02, 5 / 3600, 27 / 3600]), np.linspace(0, 7200, 1111)
    tags = ["frame.fraction.api", "frame.flow", "frame.holdup"]
    solved = solve_with_gradients(make, values, values, times, tags)
    rough = solve_roughly(make(values), times, tags)
    assert not solved.differenced and not rough.balances

    def on_the_route(v):
        other = solve(make(v), times, tags, "convolve")
        return np.concatenate([other[tag] / solved[tag].mean() for tag in tags])

    gradients = np.vstack([solved.gradients[tag] * values / solved[tag].mean() for tag in tags])
    expected = central_differences(on_the_route, values, 0.01)
    assert (np.abs(gradients - expected).max(axis=0) < 0.01 * np.abs(expected).max(axis=0)).all()
    for tag in tags:
        assert rough[tag] == pytest.approx(solved[tag], abs=5e-4 * np.ptp(solved[tag]))


@pytest.mark.parametrize(
    ("rtd", "events"),
    [({"n": 2, "bypass": "20 %"}, [rates(100, api=6)]), ({"n": 2}, [rates(100, api=0, filler=0)])],
    ids=["a bypass", "a stop"],
)
def test_a_line_that_a_grid_would_blur_is_solved_on_the_route_itself(rtd, events):
    scenario = described({"blender": blender({"mean": "60 s", **rtd})}, events=events).scenario
    rough, exact = (method(scenario, np.arange(601.0), ["blender.fraction.api"]) for method in (solve_roughly, solve))
    assert np.array_equal(rough["blender.fraction.api"], exact["blender.fraction.api"], equal_nan=True)
