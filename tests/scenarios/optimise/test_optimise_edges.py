"""Constraints at the instants where results jump, and profiles that meet scenarios."""

import pytest

from pharmaflow.errors import InputError, SolverError
from tests.lines import blender, line, rates

TANK = {"blender": blender({"mean": "40 s", "n": 1})}
FRACTION = "blender.fraction.api"
MOST_API = {"maximise": "api.flow.mean"}


def profile(**keys):
    return {"profile": {"api.rate": {"min": "0 kg/h", "max": "9 kg/h", "points": 2, **keys}}}


def test_the_accepted_stream_is_judged_up_to_the_instant_of_the_switch():
    gate = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["85 %", "115 %"], "rmsep": "1 %"}
    table = {
        "minimise": "gate.rejected",
        "vary": {"gate.lower_limit": {"min": "70 %", "max": "99 %"}},
        "subject_to": {"gate.accept.fraction.api": {"min": "9 %"}},
    }
    units = {"blender": blender({"mean": "30 s", "n": 4}, to="gate"), "gate": gate}
    result = line(units, events=[rates(100, api=0), rates(300, api=3)], optimise=table).optimise()
    assert result.summary["optimum"]["gate.lower_limit"] == pytest.approx(0.9, abs=1e-4)


def test_the_largest_lump_is_set_by_the_sharp_front_of_laminar_flow():
    mass = "events.0.pulse.mass"
    table = {
        "maximise": mass,
        "vary": {mass: {"min": "10 mg", "max": "20 g"}},
        "subject_to": {FRACTION: {"max": "11 %"}},
    }
    pulse = {"at": "190 s", "pulse": {"into": "blender", "component": "api", "mass": "2 g"}}
    units = {"blender": blender({"model": "laminar", "mean": "77 s"})}
    result = line(units, events=[pulse], step="60 s", optimise=table).optimise()
    # The density's peak is 4/mean, and (3 + extra)/(30 + extra) = 0.11 in kg/h.
    assert result.summary["objective"] == pytest.approx(0.3 / 0.89 / 3600 * 77 / 4, rel=1e-3)


def test_a_period_ends_before_the_step_at_its_end():
    table = MOST_API | profile() | {"subject_to": {"api.flow": {"max": "5 kg/h", "end": "300 s"}}}
    found = line(TANK, optimise=table).optimise().summary["profiles"]["api.rate"]["value"]
    assert found == pytest.approx([5 / 3600, 9 / 3600], rel=1e-3)


def test_a_run_cannot_meet_a_constraint_by_ending_before_its_period():
    table = {
        "minimise": "run.duration",
        "vary": {"run.duration": {"min": "60 s", "max": "900 s"}},
        "subject_to": {FRACTION: {"min": "9.9 %", "start": "240 s", "end": "500 s"}},
    }
    with pytest.raises(SolverError, match="cannot be met"):
        line(TANK, events=[rates(200, api=2)], optimise=table).optimise()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"events": [rates(230, api=1), rates(490, api=3)]}, "at 230 s, which its profile would undo"),
        ({"set": {"api.rate": "2 kg/h"}}, "has a profile that ends"),
    ],
)
def test_a_scenario_that_a_profile_would_erase_is_refused(scenario, message):
    table = MOST_API | profile(start="240 s", end="480 s") | {"scenarios": {"other": scenario}}
    with pytest.raises(InputError, match=message):
        line(TANK, optimise=table).optimise()


def test_a_profile_spans_the_longest_scenario_whichever_comes_first():
    table = MOST_API | profile() | {"scenarios": {"short": {"set": {"run.duration": "400 s"}}, "long": {}}}
    assert line(TANK, optimise=table).optimise().summary["profiles"]["api.rate"]["time"] == [0, 300]
