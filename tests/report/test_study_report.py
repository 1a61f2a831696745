import functools
import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

HOSTILE = "=<img src=x onerror=alert(1)>"
CASE = f"""
run = {{ duration = "10 min", step = "10 s" }}
units.api = {{ type = "feeder", component = "api", rate = "30 kg/h", to = "blender" }}
units.blender = {{ type = "blender", rtd = {{ mean = "60 s", n = 2 }} }}

[study]
scenarios = {{ today = {{}}, "{HOSTILE}" = {{ blender.rtd.n = 3 }} }}
grid.api.rate = ["30 kg/h", "90 kg/h", "60 kg/h"]
grid.blender.rtd.mean = ["1 min", "2 min"]
uncertain.api.calibration_error = {{ min = "-1 %", max = "1 %" }}
samples = 5
spec.blender.holdup.max = {{ max = "1.2 kg" }}
"""


def test_the_design_space_is_mapped_and_outlined_and_names_stay_text(cli, tmp_path, browse):
    (tmp_path / "line.toml").write_text(CASE)
    assert "6 of 12 points stay in specification" in cli("study", "line.toml").out
    folder = tmp_path / "results" / "line-study"
    assert set(pd.read_csv(folder / "study.csv")["scenario"]) == {"today", "'" + HOSTILE}
    page = browse(folder / "report.html")
    chart = json.loads(page.locator("figure script").first.text_content())
    heat = chart["data"][0]
    assert (heat["x"], heat["y"], heat["z"]) == (["30", "60", "90"], ["1", "2"], [[100, 100, 0], [100, 0, 0]])
    assert len(chart["layout"]["shapes"]) == 8 and HOSTILE in page.inner_text("main")


@pytest.mark.parametrize(
    "study",
    [
        'grid.api.rate = ["30 kg/h"]',
        'grid.api.rate = { min = "1 kg/h", max = "9 kg/h", count = 9 }',
        'scenarios = { a = {}, b = { run.duration = "5 min" } }\nuncertain.api.rate.rsd = "1 %"\nsamples = 5',
        'uncertain.api.rate = { min = "-1 kg/h", max = "9 kg/h" }\nsamples = 8\nsensitivity = true',
    ],
)
def test_every_shape_of_study_has_its_trend_and_its_table(cli, tmp_path, study):
    (tmp_path / "line.toml").write_text(
        f"{CASE.partition('scenarios')[0]}{study}\nspec.blender.holdup.max.max = '1 kg'"
    )
    assert cli("study", "line.toml", "--out", "out").status == 0
    text = (tmp_path / "out" / "report.html").read_text()
    assert "<h2>Over time</h2>" in text and "<h2>Numbers</h2>" in text


def test_a_study_in_which_every_run_fails_exits_with_1_and_gives_the_reasons(cli, tmp_path):
    study = "grid.api.rate = { min = '-60 kg/h', max = '-1 kg/h', count = 60 }"
    (tmp_path / "line.toml").write_text(CASE.partition("scenarios")[0] + study)
    ended = cli("study", "line.toml", "--out", "out")
    assert ended.status == 1 and "60 of 60 runs failed" in ended.err
    assert pd.read_csv(tmp_path / "out" / "study.csv")["failure"].str.contains("cannot be negative").all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["direct-compression"], "study: is missing"),
        (["design-space", "--workers", "0"], "--workers: must be"),
        (["design-space", "--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "not both"),
    ],
)
def test_a_refused_study_leaves_no_folder(cli, tmp_path, arguments, message):
    ended = cli("study", *arguments)
    assert ended.status == 2 and message in ended.err and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_an_interruption_says_how_to_go_on(tmp_path):
    (tmp_path / "line.toml").write_text(CASE.replace("samples = 5", "samples = 5000"))
    command = [sys.executable, "-m", "pharmaflow", "study", "line.toml", "--out", "out"]
    # A job in the background inherits an ignored interrupt.
    heeding = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=heeding) as study:
        while study.poll() is None and sum(len(f.read_bytes().splitlines()) for f in tmp_path.glob("out/runs/*")) < 5:
            time.sleep(0.05)
        study.send_signal(signal.SIGINT)
        assert "the same command goes on" in study.communicate(timeout=30)[1] and study.returncode == 130
