"""Runs that are solved together give the rows that they give alone."""

import numpy as np
import pytest

import pharmaflow as pf
from pharmaflow import progress
from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from pharmaflow.scenarios.study import execution, pilot_runs, runner
from tests.random_studies import LAW, random_line


@pytest.fixture
def alone(monkeypatch):
    """The runs that are solved one by one. An ensemble's own errors are not hidden."""
    runs, solve = [], runner.Runner._solve_alone

    def note(self, request):
        runs.append(request.run)
        return solve(self, request)

    monkeypatch.setattr(runner, "ERRORS_OF_A_RUN", ())
    monkeypatch.setattr(runner.Runner, "_solve_alone", note)
    return runs


def rows_both_ways(table, alone, monkeypatch, origin=None):
    """Assert that both ways agree, and return the rows and the runs that the ensembles left."""
    case = validate_case(table, origin or Origin("line"), {})
    together, left = execution.run_study(case, None, None, None).rows, list(alone)
    monkeypatch.setattr(pilot_runs, "LARGEST_ENSEMBLE", 0)
    for row, expected in zip(together, execution.run_study(case, None, None, None).rows, strict=True):
        assert (row.failure, row.warnings, row.route) == (expected.failure, expected.warnings, expected.route)
        assert row.metrics == pytest.approx(expected.metrics, rel=1e-7, abs=1e-10, nan_ok=True)
        assert row.balance_error == pytest.approx(expected.balance_error, abs=1e-9, nan_ok=True)
        assert list(row.trends) == list(expected.trends)
        for tag, trend in row.trends.items():
            np.testing.assert_allclose(trend, expected.trends[tag], rtol=1e-5, atol=1e-12)
    return together, left


@pytest.mark.parametrize("seed", range(100, 116))
def test_a_random_study_has_the_same_rows_both_ways(seed, alone, monkeypatch):
    table, ranges = random_line(np.random.default_rng(seed))
    uncertain = {path: {"min": f"{low} {unit}", "max": f"{high} {unit}"} for path, (low, high, unit) in ranges.items()}
    report = {"press.flow.max": "kg/h", "press.flow.sd": "kg/h", "press.out_of_spec": "", "unit0.holdup.mean": "kg"}
    report |= {"gate.rejected": "kg", "gate.accept.flow.mean": "kg/h"} if "gate" in table["units"] else {}
    table["study"] = {"samples": 4, "seed": seed, "uncertain": uncertain, "report": report}
    rows, left = rows_both_ways(table, alone, monkeypatch)
    assert not any(row.failure for row in rows)
    assert left == [row.run for row in rows[1:] if row.route == "integrate"]


def blender_study(study, **blender):
    return {
        "run": {"duration": "10 min", "step": "5 s"},
        "units": {
            "api": {"type": "feeder", "component": "api", "rate": "40 kg/h", "to": "blender"},
            "blender": {"type": "blender", "speed": "300 rpm", "rtd": {"mean": LAW, "n": 2}, **blender},
        },
        "study": {"report": {"blender.holdup.final": "kg"}, **study},
    }


def test_only_the_runs_that_fail_are_left_and_each_has_its_own_message(alone, monkeypatch):
    grid = {"blender.rtd.mean.d": [12, -100, 20], "blender.speed": ["300 rpm", "0 rpm", "400 rpm"]}
    rows, left = rows_both_ways(blender_study({"grid": grid}), alone, monkeypatch)
    assert left == [row.run for row in rows if row.failure] == [1, 3, 4, 5, 7]
    assert "stopped but fed" in rows[1].failure and "negative or zero" in rows[3].failure
    mean = LAW["a"] / 40 + LAW["b"] / 400 + LAW["c"] / 40 / 400 + 20
    assert rows[8].metrics["blender.holdup.final"] == pytest.approx(40 / 3600 * mean)


def test_a_warning_about_a_tag_that_the_first_run_did_not_need_is_still_given(alone, monkeypatch):
    table = blender_study({"grid": {"events.0.set.blender.speed": ["300 rpm", "200 rpm", "0 rpm"]}})
    table["events"] = [{"at": "5 min", "set": {"blender.speed": "300 rpm"}}]
    table["study"]["report"] = {"blender.flow.final": "kg/h"}
    rows, left = rows_both_ways(table, alone, monkeypatch)
    assert not left and not rows[1].warnings and "gathers 3.33 kg" in rows[2].warnings[0]


def test_runs_of_different_structures_and_durations_are_kept_apart(alone, monkeypatch):
    scenarios = {
        "plain": {},
        "short": {"run.duration": "1 min", "run.start": "empty"},
        "two components": {"api.component": None, "api.composition": {"api": "30 %", "filler": "rest"}},
        "fixed delay": {"blender.rtd.delay": "5 s"},
    }
    study = {"scenarios": scenarios, "grid": {"api.rate": ["30 kg/h", "50 kg/h"]}}
    rows, left = rows_both_ways(blender_study(study), alone, monkeypatch)
    assert left == [6, 7] and [row.duration for row in rows[1:4]] == [600, 60, 60]


def test_a_noisy_log_is_replayed_together(alone, monkeypatch, tmp_path):
    rates = 40 + np.random.default_rng(0).normal(size=601)
    np.savetxt(tmp_path / "log.csv", np.column_stack([range(601), rates]), delimiter=",", header="t [s],feed [kg/h]")
    (tmp_path / "log.csv").write_text((tmp_path / "log.csv").read_text().removeprefix("# "))
    table = blender_study({"grid": {"blender.rtd.mean": ["20 s", "30 s", "50 s"]}}, rtd={"mean": "30 s", "n": 2})
    table["data"] = [{"file": str(tmp_path / "log.csv"), "inputs": {"api.rate": {"tag": "feed"}}}]
    rows, left = rows_both_ways(table, alone, monkeypatch)
    assert not left and rows[2].metrics["blender.holdup.final"] == pytest.approx(40 / 3600 * 50, rel=0.02)


def test_a_resumed_study_and_one_on_workers_have_the_very_same_digits(alone, monkeypatch, tmp_path):
    monkeypatch.setattr(pilot_runs, "LARGEST_ENSEMBLE", 8)
    study = {"samples": 30, "uncertain": {"blender2.speed": {"sd": "20 rpm"}}, "report": {"press.potency.sd": "%"}}
    case = pf.load("direct-compression", set={"study": study, "run.duration": "10 min", "events": []})
    case = case.set({"api.refill.at": "1 min"})
    whole = case.study().table

    def interrupt(_, done):
        if done >= 0.4:
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        case.study(out=tmp_path)
    monkeypatch.setattr(execution, "SECONDS_TO_START_WORKERS", 0.0)
    resumed = case.study(out=tmp_path, workers=2)
    assert resumed.summary["resumed"] == 12 and resumed.table.equals(whole) and not alone
