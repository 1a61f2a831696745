"""`pharmaflow read`, from the command line and from Python."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd

from pharmaflow import api
from pharmaflow.cli.read import command
from pharmaflow.historian.options import ReadOptions

LOG = "t (min);Flow (kg/h);NIR (%);Lot\n0;1,5;30;A1\n1;2,5;;A1\n2;Bad;;A1\n3;Bad;32;B2\n4;3,5;;B2\n5;4,5;;B2\n"


def test_every_option_is_a_flag():
    assert set(inspect.signature(command).parameters) - {"file", "out"} == set(ReadOptions.model_fields)


def test_the_summary_counts_each_tags_samples_in_its_own_unit(cli, save):
    done = cli("read", save(LOG), "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    flow = summary["tags"]["Flow"]
    assert (done.status, summary["duration"]) == (0, 300)
    assert (flow["good"], flow["bad"], flow["mean"], flow["unit"], flow["gaps"]) == (4, 2, 3, "kg/h", 1)
    assert (summary["tags"]["NIR"]["good"], summary["tags"]["NIR"]["bad"]) == (2, 0)
    np.testing.assert_array_equal(pd.read_csv("out/results.csv")["NIR [%]"], [30, np.nan, np.nan, 32, np.nan, np.nan])


def test_resampling_gives_a_table_of_blocks(save):
    table = api.read(save(LOG), resample="3 min", resample_by="median").table
    assert table.to_dict("list") == {
        "time [s]": [0, 180],
        "Flow [kg/h]": [2, 4],
        "NIR [%]": [30, 32],
        "Lot": ["A1", "B2"],
    }


def test_an_ambiguous_date_exits_with_status_2_and_its_flag_settles_it(cli, save):
    path = save("Time,x\n03/04/2026 08:00,1\n04/04/2026 08:00,2\n")
    refused = cli("read", path)
    assert refused.status == 2
    assert "--date-order" in refused.err
    assert "over 24 h" in cli("read", path, "--date-order", "dmy").out


def test_the_report_draws_each_tag_and_keeps_names_as_text(save, browse, tmp_path):
    page = browse(api.read(save(LOG.replace("Flow", "<b>Flow</b>"))).save(tmp_path / "out"))
    assert page.locator(".chart").count() == 3
    assert "<b>Flow</b>" in page.inner_text("body")
