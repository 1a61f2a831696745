import json
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pharmaflow as pf

LOOP = """
[run]
duration = "200 s"
step = "1 s"

[units.api]
type = "feeder"
component = "api"
rate = "10 kg/h"
to = "blender"

[units.blender]
type = "blender"
rtd = { mean = "20 s", n = 1 }

[controllers.qc]
type = "pid"
measure = "blender.flow"
manipulate = "api.rate"
setpoint = "10 kg/h"
gain = 2
integral_time = "20 s"

[[events]]
at = "10 s"
set = { "qc.setpoint" = "12 kg/h" }

[outputs]
"blender.flow" = "kg/h"
"""


@pytest.fixture
def cases(tmp_path):
    """The loop's time constant is 20 s over its gain."""
    (tmp_path / "slow.toml").write_text(LOOP)
    (tmp_path / "quick.toml").write_text('extends = "slow.toml"\ntitle = "<b>x</b>"\ncontrollers.qc.gain = 4\n')
    return tmp_path


def test_twice_the_gain_halves_the_error_in_every_output(cli, cases, browse):
    done = cli("compare", "slow.toml", "quick.toml", "--out", "out")
    assert done.status == 0
    assert "10 (kg/h)·s in quick, 20 (kg/h)·s in slow" in done.out
    metrics, results = (pd.read_csv(cases / "out" / f"{name}.csv") for name in ("metrics", "results"))
    assert metrics["case"].tolist() == ["slow", "quick"]
    assert metrics["qc.iae [(kg/h)·s]"].tolist() == approx([20, 10], rel=1e-4)
    flows = results[results["time [s]"] == 20]["blender.flow [kg/h]"]
    assert flows.tolist() == approx([12 - 2 / math.e, 12 - 2 / math.e**2], abs=1e-4)
    summary = json.loads((cases / "out" / "summary.json").read_text())
    assert summary["cases"]["quick"]["metrics"]["qc.iae"] == approx(10 / 3600, rel=1e-4)
    page = browse(cases / "out" / "report.html")
    assert page.locator("figcaption").all_inner_texts() == ["blender.flow, controlled by qc", "api.rate, set by qc"]
    assert "<b>x</b>" in page.inner_text("main")


def test_a_window_limits_the_statistics_of_a_tag_and_variants_are_named_by_what_differs(cases):
    case = pf.load(cases / "slow.toml")
    result = pf.compare(case, case.set({"qc.gain": 4}), metrics="blender.flow.range", start="20 s", end="30 s")
    assert result.table["case"].tolist() == ["slow", "slow (qc.gain = 4)"]
    assert result.table.iloc[:, 1].tolist() == approx(2 * (np.exp([-1, -2]) - np.exp([-2, -4])), abs=1e-4)
    assert [line.name for line in result.plot("api.rate").data] == result.table["case"].tolist()


def test_what_a_case_lacks_is_left_empty_and_unlike_runs_are_a_warning(cases):
    case = pf.load(cases / "slow.toml")
    result = pf.compare(case, case.set({"controllers.qc": None, "events": [], "run.duration": "100 s"}))
    assert result.table["qc.iae [(kg/h)·s]"].isna().tolist() == [False, True]
    assert "differ in length" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "from 2 to"),
        (["quick.toml", "--tag", "blender.flo"], 'did you mean "blender.flow"'),
        (["quick.toml", "--metric", "qc.iea"], 'did you mean "qc.i'),
        (["quick.toml", "--start", "1 h"], "start: is not within"),
        (["absent.toml"], "absent.toml"),
    ],
)
def test_a_faulty_comparison_is_refused(cli, cases, arguments, words):
    done = cli("compare", "slow.toml", *arguments)
    assert done.status == 2
    assert words in done.err


@pytest.mark.parametrize("blender", ["", "-long-delay"])
def test_smith_beats_pi_after_the_excipient_step_as_in_gyurkes_s_table_3(blender):
    cases = [pf.load(f"blend-{law}{blender}").set({"run.duration": "900 s"}) for law in ("pi", "smith")]
    pi, smith = pf.compare(*cases, metrics=["qc.outside"]).table["qc.outside [%]"]
    assert 0 < smith < pi


@pytest.mark.parametrize("window", [{}, {"start": "100 s", "end": "250 s"}])
def test_a_gates_tags_are_judged_on_its_switches_and_not_on_the_solved_points(tmp_path, window):
    (tmp_path / "gate.toml").write_text(
        """
        run = { duration = "400 s", step = "20 s" }
        events = [{ at = "100 s", set = { "api.rate" = "15 kg/h", "filler.rate" = "35 kg/h" } }]
        units.api = { type = "feeder", component = "api", rate = "10 kg/h", to = "blender" }
        units.filler = { type = "feeder", component = "filler", rate = "40 kg/h", to = "blender" }
        units.blender = { type = "blender", rtd = { mean = "60 s", n = 1 }, to = "gate" }
        units.gate = { type = "diverter", component = "api", target = "20 %", spec = ["90 %", "110 %"] }
        """
    )
    case = pf.load(tmp_path / "gate.toml")
    names = ["gate.rejecting.mean", "gate.reject.flow.mean", "gate.accept.fraction.api.max"]
    result = pf.compare(case, case.set({"gate.spec": ["80 %", "120 %"]}), metrics=names, **window)
    found = [next(iter(row.values.values())) for row in result._outcome.rows]
    # The potency is 150 − 50·exp(−(t − 100)/60) %, and the gate rejects from when that passes 110 %.
    start, end = (100, 250) if window else (0, 400)
    share = (end - 100 - 60 * math.log(50 / 40)) / (end - start)
    assert found == approx([share, share * 50 / 3600, 0.22], rel=1e-3)
