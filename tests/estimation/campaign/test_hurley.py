import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import pharmaflow as pf
from tools.make_pulse_tests import RATIOS, response, true_mean

TIME = np.arange(-20.0, 500, 4)


def test_the_example_recovers_the_laws_that_made_its_data(cli, browse):
    assert cli("rtd", "campaign", "pulse-campaign", "--out", "out").status == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["warnings"] == []
    truth = {"blender1": [465, 3540, 3.49e5, 23.2], "blender2": [-270, 1.48e4, 4.12e5, -34.6], "frame": [5.19e4, 62.1]}
    misses = []
    for unit, found in summary["units"].items():
        for estimate, constant in zip(found["estimates"].values(), truth[unit], strict=True):
            assert abs(estimate["value"] - constant) < 3 * estimate["std_error"]
        for own in found["means"]:
            misses.append(
                (own["value"] - true_mean(unit, 3600 * own["flow"], 60 * (own["speed"] or 0))) / own["std_error"]
            )
    assert len(misses) == 28
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5
    for unit in ("blender2", "frame"):
        assert summary["units"][unit]["tank_to_delay"]["value"] == pytest.approx(RATIOS[unit], rel=0.05)
    fitted = pf.load("out/fitted.toml").parameters
    assert fitted["frame.rtd.mean.e"] == pytest.approx(summary["units"]["frame"]["estimates"]["e"]["value"], rel=1e-3)
    assert "blender1.rtd.tank_to_delay" not in fitted
    assert browse(Path("out/report.html")).locator(".contour").count() >= 2


@pytest.fixture
def campaign(tmp_path):
    """One noisy test of blender 2, and a far cleaner one of the feed frame through it."""
    generator = np.random.default_rng(3)
    near = response(TIME, 50, {"blender2": 210}) + generator.normal(0, 0.05, len(TIME))
    far = response(TIME, 50, {"blender2": 210, "frame": 0}) + generator.normal(0, 0.001, len(TIME))
    pd.DataFrame({"time [s]": TIME, "near": near, "far": far}).to_csv(tmp_path / "pulses.csv", index=False)

    def load(units=("blender2", "frame"), **changes):
        both = {"file": str(tmp_path / "pulses.csv"), "into": "blender2", "flow": "50 kg/h"}
        tests = [both | {"signal": "near"}, both | {"signal": "far", "at": "press"} | changes]
        tests = tests if len(units) > 1 else tests[1:]
        return pf.load("direct-compression", set={"campaign": {"units": list(units), "tests": tests}})

    load.near = near
    return load


def test_the_error_of_a_unit_passes_to_the_one_seen_through_it(campaign):
    first, second = campaign().fit_campaign().table.to_dict("records")
    # Means in series add, so with a clean second test the frame is as uncertain as the blender.
    assert second["error [s]"] == pytest.approx(first["error [s]"], rel=0.1)
    assert second["own part [s]"] < 0.15 * second["error [s]"]
    assert first["mean [s]"] + second["mean [s]"] == pytest.approx(69.71 + 82.86, abs=0.15)


def test_the_errors_of_a_mean_follow_from_those_of_the_tank_time_and_r(campaign):
    def equation_7(t, tank, ratio, size, level):
        age = np.maximum(t - tank / ratio, 0) / tank
        return level + size * age * np.exp(-age)

    (tank, ratio, *_), covariance = curve_fit(equation_7, TIME, campaign.near, [15, 0.378, 2.7, 0])
    slopes = np.array([2 + 1 / ratio, -tank / ratio**2])
    row = campaign().fit_campaign().table.iloc[0]
    assert row["mean [s]"] == pytest.approx(tank * (2 + 1 / ratio), rel=1e-4)
    assert row["Eq. 15 [s]"] == pytest.approx(np.sqrt(slopes**2 @ np.diag(covariance)[:2]), rel=0.02)
    assert row["error [s]"] == pytest.approx(np.sqrt(slopes @ covariance[:2, :2] @ slopes), rel=0.02)


def test_a_unit_that_is_not_fitted_keeps_the_law_of_the_case(campaign):
    result = campaign(units=["frame"]).fit_campaign()
    assert result.table["mean [s]"][0] == pytest.approx(82.86, abs=0.1)
    assert result.summary["units"]["frame"]["rtd"]["tank_to_delay"] == pytest.approx(0.389, rel=0.01)


def test_a_test_cut_short_is_a_warning(campaign):
    assert any("of the tracer has left" in warning for warning in campaign(end="170 s").fit_campaign().warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flow": "25 kg/h"}, 'passes "blender2" at 25 kg/h and 210 rpm, but no test fits that unit there'),
        ({"at": "pres"}, 'campaign.tests.1.at: no unit "pres"; did you mean "press"'),
        ({"at": "blender1"}, "no single line leads"),
        ({"signal": "fra"}, 'campaign.tests.1: .*did you mean "far"'),
        ({"signal": "near"}, "the same samples as campaign.tests.0"),
        ({"file": "lost.csv"}, "lost.csv: no such file"),
        ({"units": ("frame", "blender2")}, 'no test fits "frame"'),
    ],
)
def test_a_campaign_that_cannot_be_fitted_is_refused_by_place(campaign, changes, words):
    with pytest.raises(pf.InputError, match=words):
        campaign(**changes).fit_campaign()
