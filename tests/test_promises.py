"""What a release offered is still offered, and what it stored still opens.

The files in `released/stored` were written by pharmaflow 0.1.0 from `released/line.toml`; only the path of their data
has been made relative. Never write them again.
"""

import json
import shutil

import pytest

import pharmaflow as pf
from pharmaflow.scenarios.study import journal
from tools import surface


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(surface.RELEASED, tmp_path / "released")


def stored_summary(released, verb):
    return json.loads((released / "stored" / verb / "summary.json").read_text(encoding="utf-8"))


def test_every_released_name_argument_flag_and_case_key_is_still_offered():
    promised = {line for line in surface.promised() if not surface.is_called(line)}
    assert sorted(promised - surface.declared()) == []


def test_the_verbs_take_every_released_option_and_give_every_released_output():
    promised = set(filter(surface.is_called, surface.promised()))
    assert sorted(promised - surface.called()) == []


def test_a_stored_fitted_case_opens_with_its_estimate_and_its_data(released):
    stored, case = stored_summary(released, "estimate"), pf.load(released / "stored/estimate/fitted.toml")
    assert case.parameters["blender.rtd.mean"] == pytest.approx(stored["estimates"]["blender.rtd.mean"]["value"], 1e-5)
    # The data is from a tank with a mean of 40 s, with an error of at most 0.035 percentage points.
    assert case.run().metrics["blender.fraction.api.rmsep"] < 0.00035


def test_a_stored_optimised_case_opens_and_meets_its_constraint(released):
    table = pf.load(released / "stored/optimise/optimised.toml").run().table
    assert table["blender.fraction.api [%]"].max() == pytest.approx(19, abs=0.01)


def test_a_study_draws_from_a_stored_fit(released):
    changes = {"study.uncertain": None, "study.fit.file": "stored/estimate/summary.json"}
    drawn = pf.load(released / "line.toml", set=changes).study().table["blender.rtd.mean [s]"]
    estimate = stored_summary(released, "estimate")["estimates"]["blender.rtd.mean"]
    assert drawn.nunique() == 2 and (drawn - estimate["value"]).abs().max() < 4 * estimate["std_error"]


def test_a_stored_study_opens_whole_and_is_kept_by_the_next(released):
    (saved,) = (released / "stored/study/runs").iterdir()
    content, (header, rows) = saved.read_bytes(), journal.read(saved)
    table = pf.load(released / "line.toml").study(out=released / "stored/study").table
    assert header["runs"] == len(rows) == 4 and saved.read_bytes().startswith(content)
    highest = [100 * rows[run].metrics["blender.fraction.api.max"] for run in range(4)]
    assert highest == pytest.approx(table["blender.fraction.api.max [%]"].tolist(), rel=1e-4)
