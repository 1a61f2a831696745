"""A results folder holds one run, and saving never loses a user's file."""

import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pharmaflow as pf
from pharmaflow.report import output

LOG = "time [s],Feed [kg/h]\n0,12.50\n1,12.75\n2,12.25\n"
CASE = 'run = { duration = "4 s", step = "1 s" }\nunits.api = { type = "feeder", component = "api", rate = "2 kg/h" }\n'
OF_A_RUN = {"results.csv", "summary.json", "report.html"}


@pytest.fixture(autouse=True)
def inputs(cli):
    Path("log.csv").write_text(LOG)
    Path("case.toml").write_text(CASE)
    Path("out").mkdir()


def listing():
    return set(os.listdir("out"))


@pytest.mark.parametrize("given", ["out/results.csv", "out/../out/results.csv", "link.csv"])
def test_an_input_is_never_replaced_however_it_is_named(cli, given):
    Path("out/results.csv").write_text(LOG)
    os.link("out/results.csv", "link.csv")
    done = cli("read", given, "--out", "out")
    assert (done.status, listing(), Path("out/results.csv").read_text()) == (2, {"results.csv"}, LOG)
    assert "is an input" in done.err


def test_a_last_runs_file_that_is_now_an_input_stays_but_a_copy_protects_nothing(cli):
    cli("read", "log.csv", "--out", "out")
    Path("replay.toml").write_text(CASE + '[[data]]\nfile = "out/results.csv"\ninputs."api.rate" = { tag = "Feed" }')
    assert cli("run", "replay.toml", "--out", "out").status == 2
    assert cli("check", "replay.toml", "--out", "out").status == 0
    Path("copy.csv").write_bytes(Path("out/results.csv").read_bytes())
    assert cli("read", "copy.csv", "--out", "out").status == 0


def test_a_case_that_the_fit_would_replace_is_refused_before_it_is_even_read(cli):
    Path("out/fitted.toml").write_text("not yet a case")
    assert "is an input" in cli("estimate", "out/fitted.toml", "--out", "out").err


@pytest.mark.parametrize("folder", ["log.csv", "log.csv/results"])
def test_an_unwritable_folder_is_found_before_the_work(cli, folder):
    done = cli("run", "no-such-case.toml", "--out", folder)
    assert (done.status, "cannot write the results" in done.err) == (2, True)


def test_the_last_runs_files_go_and_all_others_stay(cli):
    cli("read", "log.csv", "--out", "out")
    Path("out/runs").mkdir()
    for name in ("batches.csv", "journal.sqlite", "runs/saved.jsonl"):
        Path("out", name).write_text("mine")
    cli("run", "case.toml", "--out", "out")
    assert listing() == OF_A_RUN | {"batches.csv", "journal.sqlite", "runs"}


def test_a_result_that_the_user_edited_is_kept(cli):
    cli("read", "log.csv", "--out", "out")
    for name in ("results.csv", "tags.csv"):
        Path("out", name).write_text("edited")
    assert "results.kept.csv" in cli("run", "case.toml", "--out", "out").err
    assert listing() == OF_A_RUN | {"results.kept.csv", "tags.csv"}
    assert Path("out/results.kept.csv").read_text() == "edited"


def test_a_folder_from_a_release_that_kept_no_list_is_cleared_by_names_and_headings(cli):
    files = {
        "results.csv": "time [s],x\n",
        "diversions.csv": "gate,start [s],end [s],cause\n",
        "batches.csv": "Batch,Released by\n",
        "fitted.toml": "# Fitted by pharmaflow estimate.\n# and edited an hour later\n",
        "report.html": "<p>pharmaflow 0.1</p>",
        "summary.json": json.dumps({"format": 1, "versions": {"pharmaflow": "0.1"}}),
    }
    for name, text in files.items():
        Path("out", name).write_text(text)
    os.utime("out/fitted.toml", (Path("out/summary.json").stat().st_mtime + 3600,) * 2)
    cli("run", "case.toml", "--out", "out")
    assert listing() == OF_A_RUN | {"batches.csv", "fitted.toml"}


def test_runs_that_save_at_once_leave_one_of_them_whole():
    results = [pf.read("log.csv"), pf.load("case.toml").run(), pf.load("case.toml").check()] * 3
    with ThreadPoolExecutor(len(results)) as pool:
        list(pool.map(lambda result: result.save("out"), results))
    summary = json.loads(Path("out/summary.json").read_text())
    last = next(result for result in results if result.findings == summary["findings"])
    last.save("alone")
    assert listing() == set(os.listdir("alone"))
    assert all(Path("out", name).read_bytes() == Path("alone", name).read_bytes() for name in last.tables)


def test_a_lock_that_a_killed_run_left_is_taken_over(cli, monkeypatch):
    monkeypatch.setattr(output, "ABANDONED_LOCK_SECONDS", 0.05)
    Path("out/.pharmaflow-saving").mkdir()
    assert (cli("run", "case.toml", "--out", "out").status, listing()) == (0, OF_A_RUN)


def test_results_get_the_permissions_of_any_new_file_there(cli):
    cli("run", "case.toml", "--out", "out")
    Path("out/mine").touch()
    assert len({stat.S_IMODE(path.stat().st_mode) for path in Path("out").iterdir()}) == 1
