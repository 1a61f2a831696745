"""What counts as a disturbance in a loop's metrics, and loops that a log drives."""

import pytest

from pharmaflow.api import Case
from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from tests.lines import blender, columns, feeder

RINGING = {"type": "pid", "measure": "blender.flow", "manipulate": "api.rate", "setpoint": "37 kg/h", "gain": 0.5}


def loop(tmp_path, events=(), log=None, **inputs):
    units = {"api": feeder("api", 10, lot="A"), "filler": feeder("filler", 27)}
    table = {
        "run": {"duration": "600 s", "step": "1 s"},
        "units": units | {"blender": blender({"mean": "20 s", "n": 2})},
        "controllers": {"qc": RINGING | {"integral_time": "5 s"}},
        "outputs": {"blender.flow": "kg/h"},
        "events": [{"at": f"{at} s", "set": values} for at, values in events],
    }
    if log:
        (tmp_path / "log.csv").write_text("t (s),X\n" + "".join(f"{t},{log(t)}\n" for t in range(0, 601, 10)))
        table["data"] = [{"file": "log.csv", "inputs": {inputs.pop("path"): {"tag": "X", **inputs}}}]
    return Case(validate_case(table, Origin("loop.toml", tmp_path), {})).run()


def response(result):
    return result.metrics["qc.settling_time"], result.metrics["qc.overshoot"]


@pytest.mark.parametrize("idle", [{"api.lot": "B"}, {"filler.rate": "27 kg/h"}])
def test_an_event_that_changes_no_number_is_no_disturbance(tmp_path, idle):
    step = (100, {"qc.setpoint": "40 kg/h"})
    alone = response(loop(tmp_path, [step]))
    assert alone[1] > 0.1
    assert response(loop(tmp_path, [step, (125, idle)])) == pytest.approx(alone, rel=1e-3)


def test_a_step_in_a_log_is_a_disturbance_as_the_same_event_is(tmp_path):
    logged = loop(tmp_path, log=lambda t: 27 if t < 200 else 30, path="filler.rate", unit="kg/h")
    assert response(logged) == pytest.approx(response(loop(tmp_path, [(200, {"filler.rate": "30 kg/h"})])), rel=1e-3)


@pytest.mark.parametrize(("words", "warned"), [(("AUTO", "MAN"), False), ((0, 1), True)])
def test_a_logged_mode_may_be_abbreviated_and_its_numbers_are_explained(tmp_path, words, warned):
    result = loop(tmp_path, [(200, {"filler.rate": "30 kg/h"})], log=lambda t: words[t >= 100], path="qc.mode")
    assert columns(result)["blender.flow"][-1] == pytest.approx(40)
    assert ("0 as automatic, 1 as manual" in " ".join(result.warnings)) == warned
