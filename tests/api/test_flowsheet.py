import subprocess
import sys

import numpy as np
import pytest

import pharmaflow as pf


def plant():
    made = pf.Flowsheet()
    made.add("api", pf.Feeder(component="api", rate="1.8 kg/h"), to="blender")
    made.add("blender", pf.Blender(rtd={"mean": "68.8 s", "n": 1}))
    return made


def test_a_flowsheet_built_in_python_runs_and_plots():
    result = plant().event("1 min", set={"api.rate": "0 kg/h"}).run("5 min")
    time, flow = result.table["time [s]"], result.table["blender.flow [kg/h]"]
    assert flow.to_numpy() == pytest.approx(1.8 * np.exp(-np.maximum(time - 60, 0) / 68.8).to_numpy())
    assert result.plot("blender.holdup").data[0].y[0] == pytest.approx(1.8 / 3600 * 68.8)


def test_a_unit_made_in_python_is_checked_at_once():
    with pytest.raises(pf.InputError, match=r"rate: 1\.8 has no unit"):
        pf.Feeder(component="api", rate=1.8)


def test_every_export_exists():
    from pharmaflow import flowsheet, historian, rtd

    for package in (pf, flowsheet, historian, rtd):
        assert all(getattr(package, name) for name in package.__all__)


def test_hurleys_line_has_the_published_spread_and_reaches_each_step():
    result = pf.load("direct-compression").run()
    table = result.table.set_index("time [s]")["press.potency [%]"]
    washout, age = (115 - table.loc[300:900].to_numpy()) / 15, np.arange(601)
    mean = np.trapezoid(washout, age)
    assert mean == pytest.approx(65.90 + 69.71 + 82.86, abs=0.02)
    assert np.sqrt(2 * np.trapezoid(age * washout, age) - mean**2) == pytest.approx(57.26, abs=0.06)
    assert (table[1500], table[2100]) == pytest.approx((100, 85), abs=0.002)
    assert result.warnings == []


def test_a_result_holds_its_outcome_in_si_beside_its_report():
    trajectory = plant().run("1 min")._outcome.run.trajectory
    assert trajectory["blender.flow"] == pytest.approx(1.8 / 3600)


def test_importing_the_api_loads_no_solver():
    program = "import sys, pharmaflow.api; print(sorted({'casadi', 'pyomo', 'scipy', 'plotly'} & sys.modules.keys()))"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert loaded.stdout.strip() == "[]"
