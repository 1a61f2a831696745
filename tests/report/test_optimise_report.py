"""`pharmaflow optimise` as a user meets it."""

import json
from pathlib import Path

import pytest

CASE = """
title = "<b>Limits</b>"
run = { duration = "10 min", step = "1 s" }
units.api = { type = "feeder", component = "api", rate = "3 kg/h", to = "blender" }
units.filler = { type = "feeder", component = "filler", rate = "27 kg/h", to = "blender" }
units.blender = { type = "blender", rtd = { mean = "40 s", n = 2 }, to = "gate" }
events = [{ at = "100 s", set = { "api.rate" = "2 kg/h" } }, { at = "160 s", set = { "api.rate" = "3 kg/h" } }]

[units.gate]
type = "diverter"
component = "api"
target = "10 %"
spec = ["85 %", "115 %"]
rmsep = "2 %"  # from the validation

[optimize]
minimize = "gate.rejected"
starts = 1
vary."gate.lower_limit" = { min = "85 %", max = "95 %" }
subject_to."gate.escaped" = { max = "0.1 g" }
"""


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.fixture
def case(cli):
    Path("line.toml").write_text(CASE)
    return "line.toml"


@pytest.mark.parametrize(
    "settings",
    [[], ['optimise.profile={ "api.rate" = { min = "2 kg/h", max = "2.5 kg/h", end = "2 min", points = 1 } }']],
)
def test_running_the_optimised_case_gives_the_figures_that_were_reported(cli, case, settings):
    assert cli("optimize", case, "--out", "best", *(f"--set={one}" for one in settings)).status == 0
    assert cli("run", "best/optimised.toml", "--out", "again").status == 0
    assert summary("again")["metrics"] == pytest.approx(summary("best")["metrics"], rel=1e-9)
    assert summary("again")["metrics"]["gate.escaped"] <= 1e-4
    assert "# from the validation" in Path("best/optimised.toml").read_text()


def test_the_page_shows_the_active_constraint_and_that_less_risk_costs_more_waste(cli, case, browse):
    assert "is active" in cli("optimise", case, "--trade-off", "--out", "best").out
    wastes = [point["objective"] for point in summary("best")["trade_off"]["points"]]
    assert len(wastes) >= 5
    assert wastes == sorted(set(wastes), reverse=True)
    text = browse(Path("best/report.html")).inner_text("body")
    assert "<b>Limits</b>" in text
    assert all(title in text for title in ("Trade-off", "Before and after", "gate.escaped ≤ 0.1 g"))


def test_an_infeasible_problem_exits_with_1_names_its_constraint_and_writes_nothing(cli, case):
    ended = cli("optimise", case, "--out", "best", "--set", "optimise.subject_to.gate.escaped.max=1e-9 g")
    assert ended.status == 1
    assert 'line.toml: optimise.subject_to."gate.escaped"' in ended.err
    assert not Path("best").exists()


def test_a_case_that_cannot_be_solved_as_it_stands_is_optimised_with_no_before(cli, case):
    law = 'blender.rtd.mean={ law = "flow-speed", a = 0, b = 12000, c = 0, d = -40 }'
    too_fast = 'events.0.set={ "blender.speed" = "400 rpm" }'
    table = 'optimise={ minimise = "blender.holdup.final", starts = 1, vary."events.0.set.blender.speed" = { min = "100 rpm", max = "400 rpm" }, subject_to."blender.holdup" = { min = "100 g" } }'  # noqa: E501
    settings = (f"--set={one}" for one in ("blender.speed=150 rpm", law, too_fast, table))
    ended = cli("optimise", case, "--out", "best", *settings)
    assert ended.status == 0
    assert "there is no before" in ended.err
    assert summary("best")["before"] is None
    # 100 g at 30 kg/h is a mean of 12 s, which the law gives at 12000/52 rpm.
    assert summary("best")["optimum"]["events.0.set.blender.speed"] * 60 == pytest.approx(12000 / 52, rel=1e-2)
