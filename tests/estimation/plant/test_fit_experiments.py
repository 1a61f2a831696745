import json

import numpy as np
import pytest

from pharmaflow import load
from pharmaflow.errors import InputError
from tests.blender_logs import MEAN, TAG, TIME, N, measured, noise, reference
from tests.lines import step_response

CASE = """
[run]
duration = "15 min"
step = "3 s"

[units.api]
type = "feeder"
component = "api"
rate = "3 kg/h"
to = "blender"

[units.filler]
type = "feeder"
component = "filler"
rate = "27 kg/h"
to = "blender"

[units.blender]
type = "blender"
rtd = { mean = "80 s", n = 2 }  # a guess

[[events]]
at = "30 s"
set = { "api.rate" = "6 kg/h", "filler.rate" = "24 kg/h" }

[estimate]
starts = 1
vary."blender.rtd.mean" = { min = "20 s", max = "300 s", each = true }
vary."blender.rtd.n" = { min = 0.5, max = 20 }

[estimate.experiments.slow]
data = [{ file = "slow/nir.csv", measured."blender.fraction.api" = { tag = "nir" } }]

# The second test began later.
[estimate.experiments.fast]
set = { "events.0.at" = "90 s" }
data = [{ file = "fast/nir.csv", measured."blender.fraction.api" = { tag = "nir" } }]

[estimate.experiments.check]
validation = true
set = { "blender.rtd.mean" = "100 s" }
data = [{ file = "check/nir.csv", measured."blender.fraction.api" = { tag = "nir", max_rmsep = "0.2 %" } }]
"""
TESTS = {"slow": (30, 150), "fast": (90, 50), "check": (30, 100)}


def response(at, mean, n):
    return 10 + 10 * step_response(TIME - at, mean, n)


@pytest.fixture
def samples(tmp_path):
    (tmp_path / "tests.toml").write_text(CASE)
    found = {name: response(*test, 3.3) + noise(seed=seed) for seed, (name, test) in enumerate(TESTS.items())}
    for name, values in found.items():
        (tmp_path / name).mkdir()
        measured(tmp_path / name, values)
    return found


def test_experiments_share_a_shape_and_each_has_its_own_mean(cli, tmp_path, samples):
    assert cli("estimate", "tests.toml", "--out", "fit").status == 0
    summary = json.loads((tmp_path / "fit/summary.json").read_text())
    values, errors = reference(
        lambda x: np.append(response(30, x[0], x[2]) - samples["slow"], response(90, x[1], x[2]) - samples["fast"]),
        [150, 50, 3.3],
    )
    assert list(summary["estimates"]) == [f"experiments.slow.{MEAN}", f"experiments.fast.{MEAN}", N]
    assert [one["value"] for one in summary["estimates"].values()] == pytest.approx(values, rel=1e-4)
    assert [one["std_error"] for one in summary["estimates"].values()] == pytest.approx(errors, rel=0.01)
    assert [(test["experiment"], test["passed"]) for test in summary["validation"]] == [("check", True)]
    warnings = " ".join(summary["warnings"])
    assert "check is not fitted, so it is scored with its own" in warnings and "runs with the first guess" in warnings

    fast = load(tmp_path / "fit/fitted-fast.toml")
    assert fast.parameters[MEAN] == pytest.approx(values[1], rel=1e-4)
    assert fast.run().metrics[f"{TAG}.rmsep"] == pytest.approx(1e-3, rel=0.1)
    again = load(tmp_path / "fit/fitted.toml").estimate().table
    assert again["first guess"].to_numpy() == pytest.approx(values, rel=1e-4)
    assert all(words in (tmp_path / "fit/fitted.toml").read_text() for words in ("# a guess", "later.\n[estimate."))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"estimate.experiments.fast.set.blender.rtd.n": 5}, "add each = true"),
        ({"estimate.experiments.fast.set.blendr.rtd.n": 5}, r'experiments\.fast.*did you mean "blender"'),
        ({"estimate.experiments.slow.data": []}, "measures nothing"),
        ({"estimate.experiments": None}, "no meaning without"),
        ({"estimate.experiments.a/b.data": []}, "names a file too"),
    ],
)
def test_experiments_that_make_no_sense_are_refused(tmp_path, samples, changes, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path / "tests.toml", set=changes)


def test_logs_that_no_experiment_uses_are_warned_of(tmp_path, samples):
    (tmp_path / "speed.csv").write_text("t (s),Speed [rpm]\n0,300\n900,300\n")
    logs = [{"file": "speed.csv", "inputs": {"blender.speed": {"tag": "Speed"}}}]
    warnings = load(tmp_path / "tests.toml", set={"data": logs}).estimate().warnings
    assert any("[[data]] drives blender.speed" in warning for warning in warnings)
