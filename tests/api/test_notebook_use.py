"""What a user does in a notebook: DataFrames in, cases out, and results that pickle, show and plot."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pint
import pytest
from scipy import stats

import pharmaflow as pf
from tools.surface import RELEASED

TAG = "blender.fraction.api"
VARY = {"blender.rtd.mean": {"min": "10 s", "max": "300 s"}}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plant(title="Line", to=None):
    made = pf.Flowsheet(title)
    made.add("api", pf.Feeder(component="api", rate="3 kg/h"), to="blender")
    made.add("filler", pf.Feeder(component="filler", rate="27 kg/h"), to="blender")
    return made.add("blender", pf.Blender(rtd={"mean": "40 s", "n": 3}), to=to)


def step_test(mean=70):
    """A simulated step from 10 % to 20 % through three tanks."""
    t = np.arange(0, 500, 4)
    nir = 10 + 10 * stats.gamma.cdf(t - 100, 3, scale=mean / 3) + np.random.default_rng(0).normal(0, 0.02, len(t))
    columns = {"api": np.where(t < 100, 3.0, 6.0), "filler": np.where(t < 100, 27.0, 24.0), "nir": nir}
    return pd.DataFrame(columns, index=pd.Timestamp("2026-03-02 08:00", tz="Europe/Berlin") + pd.to_timedelta(t, "s"))


def replay(file):
    inputs = {f"{name}.rate": {"tag": name, "unit": "kg/h"} for name in ("api", "filler")}
    return plant().case(data=[{"file": file, "inputs": inputs, "measured": {TAG: {"tag": "nir", "unit": "%"}}}])


def test_a_result_gives_any_tag_or_parameter_in_si_every_step():
    result = plant().event("20 s", set={"api.rate": "6 kg/h"}).run("1 min", "10 s", outputs={"api.flow": "g/s"})
    assert result["blender.holdup"].index.tolist() == [0, 10, 20, 30, 40, 50, 60]
    assert result["blender.holdup"].loc[0] == pytest.approx(30 / 3600 * 40)
    assert (result["api.rate"] * 3600).tolist() == pytest.approx([3, 3, 6, 6, 6, 6, 6])
    with pytest.raises(pf.InputError, match=r'did you mean "blender\.holdup"'):
        result["blender.holdups"]


def test_a_fit_to_a_dataframe_gives_a_case_that_runs_after_its_folder_has_moved():
    fit = replay(step_test()).estimate(vary=VARY, starts=1)
    assert fit.case.parameters["blender.rtd.mean"] == pytest.approx(70, abs=0.2)
    fit.case.save("saved/line.toml")
    fit.save("saved/report")
    Path("saved").rename("moved")
    for case in ("moved/line.toml", "moved/report/fitted.toml"):
        assert pf.load(case).run().metrics[f"{TAG}.rmsep"] == pytest.approx(2e-4, rel=0.2)


def test_a_saved_case_takes_its_data_along_and_replaces_no_other_file():
    Path("saved/data").mkdir(parents=True)
    Path("saved/data/log.csv").write_text("another file")
    step_test(40).to_csv("log.csv")
    replay(Path("log.csv")).save("saved/base.toml")
    Path("saved/line.toml").write_text('extends = "base.toml"\ntitle = "Mine"')
    pf.load("saved/line.toml").save("again/line.toml")
    assert Path("saved/data/log.csv").read_text() == "another file"
    shutil.rmtree("saved")
    Path("log.csv").unlink()
    assert pf.load(Path("again").rename("moved") / "line.toml").run().metrics[f"{TAG}.rmsep"] < 2.5e-4


def test_a_case_whose_data_has_changed_since_loading_is_not_saved():
    step_test().to_csv("log.csv")
    case = replay("log.csv")
    step_test(50).to_csv("log.csv")
    with pytest.raises(pf.InputError, match="has changed since the case was loaded"):
        case.save("saved/line.toml")
    assert not Path("saved").exists()


def test_a_case_keeps_its_dataframe_as_it_was_given_and_sets_bad_cells_aside():
    frame = step_test(40).astype({"nir": object})
    frame.iloc[5, 2] = "Bad"
    case = replay(frame)
    frame["nir"] = 0.0
    assert case.run().metrics[f"{TAG}.rmsep"] < 2.5e-4
    assert case.set({"data.0.file": frame}).run().metrics[f"{TAG}.rmsep"] > 0.1


def test_a_study_can_range_over_dataframes():
    study = replay(step_test()).study(
        grid={"data.0.file": [step_test(40), step_test(70)]}, report={f"{TAG}.rmsep": "%"}
    )
    right, wrong = study.table.filter(like="rmsep").iloc[:, 0]
    assert wrong > 20 * right


def test_pint_quantities_and_timedeltas_are_taken_and_saved():
    units = pint.UnitRegistry()
    made = pf.Flowsheet()
    made.add("api", pf.Feeder(component="api", rate=2 * units("kg/h"), temperature=units.Quantity(30, "degC")))
    made.add("probe", pf.Sensor(measure="api.temperature", bias="2 °C"))
    made.event(pd.Timedelta("30 s"), set={"api.rate": 1 * units("g/s")})
    result = pf.load(made.case(timedelta(minutes=1), 10 * units.s).save("line.toml")).run()
    assert result["api.flow"].loc[[20, 30]].tolist() == pytest.approx([2 / 3600, 1e-3])
    assert result["probe.value"].loc[60] == pytest.approx(305.15)


@pytest.mark.parametrize(
    ("verb", "wrong", "right"),
    [
        ("run", "rout", "route"),
        ("estimate", "start", "starts"),
        ("optimise", "minimize", "minimise"),
        ("study", "worker", "workers"),
        ("trace", "lots", "lot"),
        ("show_rtd", "uper", "upper"),
        ("fit_campaign", "weight", "weights"),
    ],
)
def test_a_wrong_option_is_refused_with_the_nearest(verb, wrong, right):
    with pytest.raises(pf.InputError, match=f'"{wrong}"; did you mean "{right}"'):
        getattr(plant().case("1 min", "1 s"), verb)(**{wrong: 1})


def line():
    return pf.load(RELEASED / "line.toml")


VERBS = {
    "check": lambda: line().check(),
    "run": lambda: pf.load("lots").run(step="10 s"),
    "estimate": lambda: line().estimate(starts=1),
    "optimise": lambda: line().optimise(starts=1),
    "study": lambda: line().study(workers=1),
    "trace": lambda: line().trace(feeder="api", fed_from=timedelta(seconds=10), fed_until="30 s"),
    "show_rtd": lambda: line().show_rtd(),
    "compare": lambda: pf.compare(line(), line().set({"title": "Slower", "blender.rtd.mean": "60 s"})),
    "read": lambda: pf.read(step_test()),
    "fit_rtd": lambda: pf.fit_rtd(step_test(), signal="nir", start=timedelta(seconds=100), test="step", model="tanks"),
    "fit_law": lambda: pf.fit_law(RELEASED / "means.csv"),
}


@pytest.mark.parametrize("verb", VERBS)
def test_an_unpickled_result_writes_the_same_files(verb):
    result = VERBS[verb]()
    first, second = (one.save(name).parent for one, name in ((result, "a"), (pickle.loads(pickle.dumps(result)), "b")))
    files = [path.relative_to(first) for path in first.rglob("*") if path.is_file()]
    assert len(files) > 1 and all((first / name).read_bytes() == (second / name).read_bytes() for name in files)


OWN_UNIT = """
from pharmaflow.flowsheet import Reading, Unit
class {name}(Unit):
    type_name = "{name}"
    readings = {{"double": Reading("kg/h", "")}}
    def build(self, block, sheet):
        sheet.send(sheet.inlet().get)
        sheet.report("double", lambda t: 2 * sheet.inlet().total(t))
"""


def test_a_result_with_units_from_a_plugin_and_a_notebook_opens_in_a_process_that_has_neither():
    Path("plugin.py").write_text(OWN_UNIT.format(name="FromPlugin"))
    exec(OWN_UNIT.format(name="FromNotebook"), {"__name__": "__main__"})
    Path("line.toml").write_text(
        'run = { duration = "10 s", step = "1 s" }\n'
        'units.api = { type = "feeder", component = "api", rate = "1 kg/s", to = "a" }\n'
        'units.a = { type = "FromPlugin", to = "b" }\nunits.b = { type = "FromNotebook" }'
    )
    Path("result.pickle").write_bytes(pickle.dumps(pf.load("line.toml", plugins=["plugin.py"]).run()))
    Path("plugin.py").unlink()
    program = (
        "import pickle; result = pickle.load(open('result.pickle', 'rb'));"
        "again = result.case.set({'api.rate': '3 kg/s'}).run();"
        "print([float(one[tag].loc[5]) for one in (result, again) for tag in ('a.double', 'b.double')])"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(pf.__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=environment)
    assert json.loads(done.stdout or "null") == [2, 2, 6, 6], done.stderr


def test_a_notebook_shows_the_findings_and_keeps_a_title_as_text():
    case = plant("<script>alert(1)</script>").case("1 min", "1 s")
    result = case.run()
    for shown in (case._repr_html_(), result._repr_html_()):
        assert "&lt;script&gt;" in shown and "<script" not in shown
    assert "<svg" in case._repr_html_() and result.findings[0] in result._repr_html_()


def test_a_plot_takes_a_list_and_draws_the_limits_and_the_rejections():
    made = plant(to="gate").add(
        "gate", pf.Diverter(component="api", target="10 %", spec=["90 %", "110 %"], rmsep="2 %")
    )
    case = made.event("20 s", set={"api.rate": "6 kg/h", "filler.rate": "24 kg/h"}).case("200 s", "1 s")
    figure = case.run().plot(["gate.potency", "api.flow"])
    lines = {line.name: line for line in figure.data}
    assert lines["rejection limits"].y[0] == pytest.approx(90 + 1.645 * 2, abs=0.01)
    assert lines["gate.potency"].yaxis == lines["specification"].yaxis != lines["api.flow"].yaxis
    crossing = 20 + stats.gamma.ppf(0.1 - 1.645 * 0.02, 3, scale=40 / 3)
    shaded = [[shape.x0, shape.x1] for shape in figure.layout.shapes if shape.type == "rect"]
    assert shaded == [pytest.approx([crossing, 200], abs=0.05)] * 2
