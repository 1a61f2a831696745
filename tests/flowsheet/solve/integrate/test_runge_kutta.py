"""Inputs that change every second, against the exact recursion of a stirred tank."""

import numpy as np
import pandas as pd
import pytest

from pharmaflow.flowsheet.solve.integrate.runge_kutta import RungeKutta
from pharmaflow.flowsheet.solve.routes import solve
from tests.lines import blender, described


@pytest.mark.parametrize(("mean", "jitter", "is_explicit"), [(20, 0, True), (20, 0.3, True), (0.001, 0, False)])
def test_a_tank_follows_a_noisy_log_whether_or_not_it_is_stiff(mean, jitter, is_explicit, tmp_path, monkeypatch):
    random, crossed, advance = np.random.default_rng(1), [], RungeKutta.advance
    monkeypatch.setattr(RungeKutta, "advance", lambda *given: crossed.append(advance(*given)) or crossed[-1])
    time = np.append(0, np.arange(1, 400) + random.uniform(0, jitter, 399)).round(3)
    rate = random.uniform(2, 4, 400)
    pd.DataFrame({"t [s]": time, "API [kg/h]": rate}).to_csv(tmp_path / "log.csv", index=False)
    data = [{"file": str(tmp_path / "log.csv"), "inputs": {"api.rate": {"tag": "API", "trust_first": True}}}]
    case = described({"filler": None, "blender": blender({"mean": f"{mean} s", "n": 1})}, data=data, duration="400 s")
    outflow = rate[0]
    for length, level in zip(np.diff(time, append=400), rate, strict=True):
        outflow = level + (outflow - level) * np.exp(-length / mean)
    assert 3600 * solve(case.scenario, [400], route="integrate")["blender.flow"][0] == pytest.approx(outflow, rel=2e-6)
    assert crossed and all((states is not None) == is_explicit for states in crossed)
