"""Saving runs as they arrive, and going on from them."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pharmaflow as pf
from pharmaflow import progress
from pharmaflow.errors import InputError
from pharmaflow.scenarios.study import execution, journal

FORMAT_1 = """\
{"format":1,"fingerprint":"0123456789abcdef","pharmaflow":"0.1.0","title":"A line","runs":3,"inputs":{}}
{"run":1,"values":{"api.rate":0.002},"failure":"units.api.rate: cannot be negative"}
{"run":0,"values":{"api.rate":0.001},"metrics":{"a.max":0.5,"b.max":null},"warnings":["Dry."],"route":"convolve",\
"balance_error":1e-12,"duration":60.0,"trends":{"a":[0.25,null]}}
{"run":2,"values":{"api.r"""


def interrupt_at(share):
    def listener(_, done):
        if done >= share:
            raise KeyboardInterrupt

    return progress.listening(listener)


def test_an_interrupted_study_runs_only_what_is_missing(plant):
    whole = plant.load().study()
    with interrupt_at(0.6), pytest.raises(KeyboardInterrupt):
        plant.load().study(out=plant.out)
    (saved,) = (plant.out / "runs").iterdir()
    saved.write_bytes(saved.read_bytes()[:-40])
    plant.solved()
    resumed = plant.load().study(out=plant.out)
    assert resumed.summary["resumed"] == 11 and {mark for _, mark in plant.solved()} == {0, 5, 6, 7, 8, 9}
    assert resumed.table.equals(whole.table) and resumed.plot().to_json() == whole.plot().to_json()
    assert sorted(journal.read(saved)[1]) == list(range(20))


@pytest.mark.parametrize(
    ("file", "old", "new", "last"),
    [
        ("line.toml", "n = 2", "n = 3", 36),
        ("line.toml", "samples = 2", "samples = 2\nseed = 5", 36),
        ("line.toml", "max = 9", "max = 18", 72),
        ("log.csv", "600,4", "300,5\n600,5", 45),
        ("witness.py", "1 * self.mark", "2 * self.mark", 72),
    ],
)
def test_another_studys_rows_are_neither_used_nor_lost(plant, file, old, new, last):
    before = plant.out / plant.load().study(out=plant.out).summary["saved_as"]
    kept, text = before.read_bytes(), (plant.folder / file).read_text()
    (plant.folder / file).write_text(text.replace(old, new))
    result = plant.load().study(out=plant.out)
    assert result.summary["resumed"] == 0 and "none of them was used" in result.warnings[0]
    assert result.table["probe.product [kg/h]"].iloc[-1] == pytest.approx(last) and before.read_bytes() == kept
    (plant.folder / file).write_text(text)
    assert plant.load().study(out=plant.out).summary["resumed"] == 20


def test_an_axis_may_choose_among_data_files(plant):
    (plant.folder / "other.csv").write_text("time [s],feed [kg/h]\n0,7\n600,7\n")
    study = {"grid": {"data.0.file": ["log.csv", "other.csv"]}, "report": {"probe.flow.final": "kg/h"}}
    result = plant.load(study=study).study()
    assert list(result.table["probe.flow.final [kg/h]"]) == pytest.approx([4, 7])
    assert "other.csv" in result.summary["inputs"]


def test_new_limits_and_units_need_no_new_runs(plant):
    plant.load().study(out=plant.out)
    report = {"probe.product": "g/h", "blender.holdup.max": "g"}
    changes = {"study.report": report, "study.spec": {"probe.product": {"max": "10 kg/h"}}, "title": "Again"}
    result = plant.load(**changes).study(out=plant.out)
    assert result.summary["resumed"] == 20 and list(result.table["in_spec"]) == [1] * 6 + [0] * 14


@pytest.mark.parametrize("file", ["log.csv", "witness.py"])
def test_a_file_that_changed_under_a_loaded_case_is_refused(plant, file):
    case = plant.load()
    (plant.folder / file).write_text((plant.folder / file).read_text() + "\n")
    with pytest.raises(InputError, match="has changed since the case was loaded"):
        case.study()


def test_the_first_format_still_opens(tmp_path):
    (tmp_path / "saved.jsonl").write_text(FORMAT_1)
    header, rows = journal.read(tmp_path / "saved.jsonl")
    assert header["runs"] == 3 and sorted(rows) == [0, 1] and rows[1].failure.endswith("negative")
    assert (rows[0].metrics["a.max"], rows[0].warnings, rows[0].trends["a"][0]) == (0.5, ("Dry.",), 0.25)
    assert np.isnan([rows[0].metrics["b.max"], rows[0].trends["a"][1]]).all()


def test_what_is_written_has_the_keys_of_the_first_format(plant):
    saved = plant.out / plant.load().study(out=plant.out).summary["saved_as"]
    header, *_, last = map(json.loads, saved.read_text().splitlines())
    frozen = FORMAT_1.splitlines()
    assert (list(header), list(last)) == (list(json.loads(frozen[0])), list(json.loads(frozen[2])))
    assert last["values"]["probe.mark"] == 9 and last["metrics"]["probe.product"] == pytest.approx(36 / 3600)


def test_a_later_format_is_left_alone(plant):
    saved = plant.out / plant.load().study(out=plant.out).summary["saved_as"]
    saved.write_text(text := saved.read_text().replace('"format":1', '"format":2'))
    with pytest.raises(InputError, match="later format"):
        plant.load().study(out=plant.out)
    assert saved.read_text() == text


def test_a_module_that_a_plugin_imports_is_part_of_a_saved_study(plant, monkeypatch):
    monkeypatch.syspath_prepend(plant.folder)
    monkeypatch.setenv("PYTHONPATH", str(plant.folder))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    plugin, module = plant.folder / "witness.py", plant.folder / "witness_factor.py"
    text = plugin.read_text().replace("Metric(1 * self", "Metric(FACTOR * self")
    plugin.write_text("from witness_factor import FACTOR\n" + text)
    # The first run's product is 0 whatever the factor is, so it does not give the change away.
    for factor in (1, 10):
        module.write_text(f"FACTOR = {factor}\n")
        command = [sys.executable, "-m", "pharmaflow", "study", "line.toml", "--plugin", plugin, "--out", "out"]
        subprocess.run(command, cwd=plant.folder, check=True, capture_output=True)
        assert pd.read_csv(plant.out / "study.csv")["probe.product [kg/h]"].max() == pytest.approx(36 * factor)

    monkeypatch.setattr(execution, "SECONDS_TO_START_WORKERS", 0.0)
    case = plant.load()
    module.write_text("FACTOR = 100\n")
    with pytest.raises(pf.SolverError, match="another version of the module witness_factor"):
        case.study(out=plant.folder / "other", workers=2)
