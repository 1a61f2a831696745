"""Fits to files that hold more than the test: other batches, or samples from before the probe had settled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pharmaflow as pf
from pharmaflow.errors import InputError

TIME = np.arange(0, 1500, 5.0)
START = 600


def salt_test(before=0.0):
    """Three tanks with a mean of 180 s, on a baseline of 110."""
    noise = np.random.default_rng(3).normal(0, 0.3, len(TIME))
    return pd.DataFrame({"t (s)": TIME, "C": 110 + 2e4 * stats.gamma.pdf(TIME - START, 3, scale=60) + noise + before})


@pytest.mark.parametrize(
    "before",
    [-107.0 * (TIME < 500), -107 * np.exp(-TIME / 50), 80.0 * ((TIME > 200) & (TIME < 260))],
    ids=["in air", "warming up", "an earlier upset"],
)
def test_the_baseline_is_the_settled_stretch_before_the_tracer(before):
    result = pf.fit_rtd(salt_test(before), start="600 s", model="tanks")
    assert result.summary["fit"]["mean"] == pytest.approx(180, rel=0.01)
    assert "--since" in " ".join(result.warnings)


def test_since_leaves_out_exactly_the_earlier_samples():
    result = pf.fit_rtd(salt_test(-107.0 * (TIME < 300)), start="600 s", since="400 s", model="tanks")
    assert len(result.tables["fit.csv"]) == np.sum(TIME >= 400)
    assert "--since" not in " ".join(result.warnings)


@pytest.mark.parametrize("start", ["600 s", "660 s"])
def test_a_steady_baseline_is_kept_whole_even_if_the_start_is_late(start):
    assert np.ptp(pf.fit_rtd(salt_test(), start=start, model="tanks").tables["fit.csv"]["time [s]"]) == TIME[-1]


CASE = """
run = { duration = "200 s", step = "10 s" }
units.filler = { type = "feeder", component = "filler", rate = "10 kg/h", to = "blender" }
units.api = { type = "feeder", component = "api", rate = "0 kg/h", to = "blender" }
units.blender = { type = "blender", rtd = { model = "tanks", n = 1, mean = "50 s" } }
events = [{ at = "0 s", set = { "api.rate" = "5 kg/h", "filler.rate" = "5 kg/h" } }]

[estimate]
starts = 1
vary."blender.rtd.mean" = { min = "10 s", max = "200 s", each = true }

[estimate.experiments.step]
for_each = "Batch"
data = [{ file = "steps.csv", measured."blender.fraction.api" = { tag = "NIR" } }]
"""


def test_each_stacked_batch_can_be_an_experiment(tmp_path):
    time, random = np.arange(10, 201, 10), np.random.default_rng(1)
    batches = [
        pd.DataFrame(
            {"Batch": name, "t (s)": time, "NIR (%)": 50 * (1 - np.exp(-time / mean)) + random.normal(0, 0.02, 20)}
        )
        for name, mean in (("K1", 30), ("K2", 70))
    ]
    pd.concat(batches).to_csv(tmp_path / "steps.csv", index=False)
    (tmp_path / "case.toml").write_text(CASE)
    pf.load(tmp_path / "case.toml").estimate().save(tmp_path / "out")
    fitted = pf.load(tmp_path / "out" / "fitted.toml").estimate().summary["estimates"]
    means = [fitted[f"experiments.step-{name}.blender.rtd.mean"]["value"] for name in ("K1", "K2")]
    assert means == pytest.approx([30, 70], rel=0.01)
    (tmp_path / "case.toml").write_text(CASE.replace('for_each = "Batch"', ""))
    with pytest.raises(InputError, match=r'"Batch".*select'):
        pf.load(tmp_path / "case.toml").estimate()
