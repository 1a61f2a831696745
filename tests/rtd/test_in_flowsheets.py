"""Every model as a unit's `rtd`: a step in the feed must come out as the distribution's F."""

import numpy as np
import pytest
import tomlkit

import pharmaflow as pf
from pharmaflow.rtd.shapes import Shape

MINUTE = {"mean": "60 s"}
TABLES = {
    "plug": MINUTE | {"model": "plug"},
    "stirred tank": MINUTE | {"model": "stirred-tank", "delay": "10 s"},
    "unequal tanks": {"model": "unequal-tanks", "times": ["5 s", "20 s", "20 s"], "delay": "8 s"},
    "dispersion": MINUTE | {"model": "dispersion", "bodenstein": 12},
    "open dispersion": MINUTE | {"model": "open-dispersion", "sd": "20 s", "delay": "5 s"},
    "laminar": MINUTE | {"model": "laminar"},
    "convection": MINUTE | {"model": "convection", "delay": "40 s"},
    "measured": {"model": "measured", "times": [f"{10 * k} s" for k in range(8)], "values": [0, 3, 5, 5, 4, 2, 1, 0]},
    "series": {"model": "series", "parts": [MINUTE | {"n": 2.5}, MINUTE | {"model": "dispersion", "bodenstein": 30}]},
    "parallel": {
        "model": "parallel",
        "parts": [{"mean": "20 s", "n": 6, "share": 0.3}, MINUTE | {"n": 9, "share": 0.7}],
    },
    "bypass": MINUTE | {"n": 3, "bypass": "15 %"},
    "dead volume": MINUTE | {"n": 3, "delay": "12 s", "dead_volume": "25 %"},
    "recycle": MINUTE | {"n": 4, "delay": "15 s", "recycle": "40 %"},
}


@pytest.mark.parametrize(("route", "within"), [("convolve", 2e-5), ("integrate", 1e-2)])
@pytest.mark.parametrize("name", TABLES)
def test_a_step_comes_out_as_f_and_the_hold_up_is_flow_times_mean(name, route, within, tmp_path):
    units = {
        "feed": {"type": "feeder", "component": "api", "rate": "1 kg/s", "to": "unit"},
        "unit": {"type": "blender", "rtd": TABLES[name]},
    }
    step = {"at": "10.3 s", "set": {"feed.rate": "2 kg/s"}}
    outputs = {"unit.flow": "kg/s", "unit.holdup": "kg"}
    case = {"run": {"duration": "5 min", "step": "1 s"}, "units": units, "events": [step], "outputs": outputs}
    (tmp_path / "case.toml").write_text(tomlkit.dumps(case))
    result, rtd = pf.load(tmp_path / "case.toml").run(route=route), Shape.read(TABLES[name]).distribution()
    time, flow, holdup = result.table.to_numpy().T
    if (name, route) == ("plug", "integrate"):
        # A bare step rings on the plug's elements, and the run says by how much.
        assert "cannot follow so sharp" in result.warnings[0]
        within = result.summary["step_errors"]["unit"]
    assert np.abs(flow - 1 - rtd.F(time - 10.3)).max() < within
    assert holdup[0] == pytest.approx(rtd.mean)
    assert abs(result.summary["balance_error"]) < 1e-5
