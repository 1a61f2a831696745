import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

PLUGIN = """
from pharmaflow.flowsheet import Unit

class Pipe(Unit):
    type_name = "pipe"

    def build(self, block, sheet):
        sheet.send(sheet.inlet().get)
"""
NAME = "=<img src=x onerror=alert(1)></script>"
HOSTILE = f"""
title = "</title><script>alert(1)</script> & co"
run = {{ duration = "100 s", step = "1 s" }}
events = [{{ at = "5 s", label = "<b>bold</b>", set = {{ "api.rate" = "2 kg/h" }} }}]
units.api = {{ type = "feeder", component = "<i>api</i>", rate = "1 kg/h", to = "{NAME}" }}
units."{NAME}" = {{ type = "blender", rtd = {{ mean = "9 s", n = 1 }} }}
"""


def test_run_writes_three_files_and_says_where(cli):
    done = cli("run", "direct-compression", "--set", "run.step=10 s", "--set", "blender1.speed=400 RPM")
    folder = Path("results", "direct-compression")
    assert (done.status, done.err) == (0, "")
    assert str(folder / "report.html") in done.out
    assert {path.name for path in folder.iterdir()} == {"results.csv", "summary.json", "report.html"}
    header, *rows = csv.reader((folder / "results.csv").read_text().splitlines())
    first = dict(zip(header, map(float, rows[0]), strict=True))
    assert [float(row[0]) for row in rows] == list(range(0, 3601, 10))
    assert first["blender1.holdup [kg]"] == pytest.approx(48 / 3600 * (465 / 50 + 3540 / 400 + 3.49e5 / 20_000 + 23.2))
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["warnings"], summary["route"], len(summary["inputs"]["direct-compression.toml"])) == (
        [],
        "convolve",
        64,
    )


def test_a_failed_run_leaves_earlier_outputs_whole(cli):
    cli("run", "direct-compression", "--out", "out")
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    done = cli("run", "direct-compression", "--out", "out", "--set", "api.rat=1 kg/h")
    assert (done.status, done.out) == (2, "")
    assert done.err == 'direct-compression: units.api.rat: unknown key "rat"; did you mean "rate"?\n'
    assert before == {path.name: path.read_bytes() for path in Path("out").iterdir()}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["direct-compresion"], 'did you mean "direct-compression"'),
        (["."], "is a folder"),
        (["direct-compression", "--set", "rate"], "PATH=VALUE"),
        (["direct-compression", "--set", "apo.rate=1 kg/h"], 'did you mean "api"'),
        (["direct-compression", "--route", "convolute"], 'did you mean "convolve"'),
        (["direct-compression", "--plugin", "absent.py"], "absent.py: the plugin cannot be read"),
        (["direct-compression", "--out", "taken"], "taken: cannot write"),
    ],
)
def test_a_bad_argument_is_refused(cli, arguments, words):
    Path("taken").write_text("a file")
    done = cli("run", *arguments)
    assert done.status == 2
    assert words in done.err


def test_a_plugin_adds_a_type_and_a_broken_one_is_named_with_its_line(cli):
    Path("mine.py").write_text(PLUGIN)
    Path("broken.py").write_text("\nundefined_name")
    piped = ["direct-compression", "--set", 'units.pipe={ type = "pipe" }', "--set", "press.to=pipe"]
    assert "pipe.flow" in cli("check", *piped, "--plugin", "mine.py").out
    assert "(broken.py, line 2)" in cli("check", *piped, "--plugin", "broken.py").err


def test_check_lists_tags_parameters_and_degrees_of_freedom_and_writes_nothing(cli):
    done = cli("check", "direct-compression")
    assert all(words in done.out for words in ("press.potency", "blender1.rtd.mean.a", "Degrees of freedom: 0"))
    assert list(Path().iterdir()) == []


def test_an_example_is_copied_out_but_never_over_an_edited_copy(cli):
    assert "direct-compression" in cli("examples").out
    assert cli("examples", "direct-compression").status == 0
    Path("direct-compression.toml").write_text("# mine")
    assert cli("examples", "direct-compression").status == 2
    assert Path("direct-compression.toml").read_text() == "# mine"


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pharmaflow", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "pandas", "pyomo", "casadi", "pint", "plotly", "pydantic"}


def test_the_report_draws_offline_with_the_flowsheet_and_the_events(cli, browse):
    cli("run", "direct-compression", "--out", "out")
    page = browse(Path("out/report.html"))
    # 50 kg, and 30 % more of 15 kg/h for 40 s, in tablets of 400 mg.
    assert "125,125 tablets" in page.inner_text("#findings")
    assert page.locator("svg.sheet rect").count() == 10
    marks = page.locator(".chart").first.locator(".annotation-text").all_text_contents()
    assert {"115 %", "85 %", "refill"} <= set(marks)
    chart = page.locator(".chart .nsewdrag").first
    chart.hover(force=True)
    # Halfway, five minutes after the step down to 85 %.
    assert 85 < float(page.wait_for_selector(".hoverlayer .legendtext").text_content()) < 88


def test_users_text_stays_text_in_the_page_and_the_spreadsheet(cli, browse):
    Path("odd.toml").write_text(HOSTILE)
    assert cli("run", "odd.toml", "--out", "out").status == 0
    page = browse(Path("out/report.html"))
    assert page.inner_text("h1") == "</title><script>alert(1)</script> & co"
    assert f"{NAME}.fraction.<i>api</i>" in page.locator(".legendtext").all_text_contents()
    assert "<b>bold</b>" in page.locator(".annotation-text").all_text_contents()
    header = next(csv.reader(Path("out/results.csv").read_text().splitlines()))
    assert f"'{NAME}.flow [kg/h]" in header
