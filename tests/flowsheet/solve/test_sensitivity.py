import numpy as np
import pytest

from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from pharmaflow.quantities import Quantity
from tests.lines import blender, both_routes, described, doubled, step_response

TIMES = np.array([400.0, 0.0, 150.0, 133.3, 150.0, 200.0])


def closed_form(mean, n, delay, before, after, at):
    return 3600 * (before + (after - before) * step_response(TIMES - at, mean, n, delay)) / 30


@both_routes
@pytest.mark.parametrize("n", [2.6, 3.0])
def test_gradients_match_those_of_the_closed_form(route, n):
    case = described({"blender": blender({"mean": "80 s", "n": n, "delay": "20 s"})}, events=doubled())
    values = np.array([80, n, 20, 3 / 3600, 6 / 3600, 100])

    def make(v):
        flows = {"api.rate": v[3], "events.0.set.api.rate": v[4]}
        flows |= {path.replace("api", "filler"): 30 / 3600 - flow for path, flow in flows.items()}
        times = {"blender.rtd.mean": v[0], "blender.rtd.delay": v[2], "events.0.at": v[5]}
        changes = {path: Quantity(x, unit) for own, unit in ((flows, "kg/h"), (times, "s")) for path, x in own.items()}
        return case.changed(changes | {"blender.rtd.n": v[1]}).scenario

    solved = solve_with_gradients(make, values, values, TIMES, ["blender.fraction.api", "api.rate"], route)
    nudges = 1e-6 * np.diag(values)
    expected = np.array([closed_form(*values + nudge) - closed_form(*values - nudge) for nudge in nudges]).T / 2e-6
    assert solved["blender.fraction.api"] == pytest.approx(closed_form(*values), abs=1e-4)
    assert solved.gradients["blender.fraction.api"] * values == pytest.approx(expected, abs=1e-3)
    assert solved.gradients["api.rate"][:2, 3:5] == pytest.approx(np.array([[0, 1], [1, 0]]), abs=1e-8)


def test_gradients_pass_through_pulses_and_ramps():
    events = [
        {"at": "10 s", "pulse": {"into": "blender", "component": "api", "mass": "2 g"}},
        {"at": "20 s", "ramp": {"api.rate": "6 kg/h"}, "over": "100 s"},
    ]
    case = described({"blender": blender({"mean": "50 s", "n": 1})}, events=events)

    def make(v):
        return case.changed(
            {"events.0.pulse.mass": Quantity(v[0], "g"), "events.1.ramp.api.rate": Quantity(v[1], "kg/h")}
        ).scenario

    solved = solve_with_gradients(make, [2e-3, 6 / 3600], [1e-3, 1e-3], [70], ["blender.holdup"], "integrate")
    assert solved.gradients["blender.holdup"][0] == pytest.approx(
        [np.exp(-60 / 50), 50 / 100 * 50 * np.exp(-1)], rel=1e-5
    )


def test_a_whole_number_of_tanks_and_a_dead_time_of_zero_have_gradients_on_integrate():
    case = described({"blender": blender({"mean": "80 s", "n": 3, "delay": "0 s"})}, events=doubled())

    def make(v):
        return case.changed({"blender.rtd.n": v[0], "blender.rtd.delay": Quantity(v[1], "s")}).scenario

    solved = solve_with_gradients(make, [3, 0], [3, 2], TIMES, ["blender.fraction.api"], "integrate")
    centre, *moved = (0.1 * step_response(TIMES - 100, 80, *v) for v in ((3, 0), (3 + 1e-6, 0), (3, 1e-6)))
    assert solved.differenced == (1,)
    assert pytest.approx((moved - centre) / 1e-6, rel=0.02, abs=2e-6) == solved.gradients["blender.fraction.api"].T
