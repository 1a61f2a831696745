"""Grids, scenarios and samples, held to closed forms. A steady blender's hold-up is its throughput times its mean."""

import json
import math

import numpy as np
import pytest
from scipy import stats

from pharmaflow.errors import InputError
from pharmaflow.scenarios.study.design import design_study
from pharmaflow.scenarios.study.runner import downsample
from pharmaflow.scenarios.study.statistics import wilson_interval
from tests.lines import blender, described, doubled, feeder, line, step_response

BLENDER = {"blender": blender({"mean": "60 s", "n": 2})}
HOLDUP = {"blender.holdup.final": "kg"}


def study(events=(), units=BLENDER, duration="600 s", **table):
    return line(units, duration=duration, step="10 s", events=list(events), study={"report": HOLDUP} | table).study()


def draws(samples=2048, **table):
    return design_study(described(BLENDER, study={"samples": samples, **table})).draws


def test_the_last_axis_varies_fastest():
    grid = {
        "filler": {"rate": ["27 kg/h", "57 kg/h"]},
        "blender.rtd.mean": {"min": "1 min", "max": "180 s", "count": 3},
    }
    table = study(grid=grid).table
    assert list(table) == ["run", "filler.rate [kg/h]", "blender.rtd.mean [min]", "blender.holdup.final [kg]"]
    expected = [[0, 27, 1, 0.5], [1, 27, 2, 1], [2, 27, 3, 1.5], [3, 57, 1, 1], [4, 57, 2, 2], [5, 57, 3, 3]]
    assert table.to_numpy() == pytest.approx(np.array(expected))


def test_a_total_keeps_the_recipe_and_moves_the_events_too():
    grid = {"throughput": {"total": ["api.rate", "filler.rate"], "values": ["15 kg/h", "90 kg/h"]}}
    report = {"blender.flow.max": "kg/h", "blender.flow.min": "kg/h", "blender.fraction.api.final": "%"}
    result = study(doubled(), duration="20 min", grid=grid, report=report)
    assert result.table.to_numpy()[:, 1:] == pytest.approx(np.array([[15, 15, 15, 20], [90, 90, 90, 20]]), rel=1e-6)
    assert not result.warnings


def test_a_value_that_an_event_overrides_is_a_warning():
    assert "api.rate is varied only until an event" in study(doubled(), grid={"api.rate": ["1 kg/h"]}).warnings[0]


def test_a_setting_that_the_grid_overrides_is_a_warning():
    case = line(BLENDER, study={"grid": {"api.rate": ["1 kg/h"]}, "report": HOLDUP}).set({"api.rate": "2 kg/h"})
    assert "set for api.rate has no effect" in case.study().warnings[0]


def test_temperatures_are_levels_and_their_spreads_are_differences():
    warm = {name: feeder(name, 3, temperature="20 °C") for name in ("api", "filler")} | BLENDER
    result = study(
        units=warm,
        uncertain={"feeds": {"set": ["api.temperature", "filler.temperature"], "sd": "2 °C"}},
        samples=32,
        report={"blender.temperature.final": "°C", "blender.temperature.range": "°C"},
    )
    found = result.tables["statistics.csv"].iloc[0]
    names = ("final mean", "final sd", "range mean")
    assert [found[f"blender.temperature.{name} [°C]"] for name in names] == pytest.approx([20, 2, 0], abs=0.2)
    with pytest.raises(InputError, match="give sd"):
        study(units=warm, uncertain={"api.temperature": {"rsd": "5 %"}})


def test_scenarios_cross_with_the_grid():
    scenarios = {"as it is": {}, "=slow": {"blender": {"rtd": {"mean": "2 min"}}}}
    table = study(scenarios=scenarios, grid={"feed": {"scale": ["api.rate", "filler.rate"], "values": [1, 2]}}).table
    assert list(table["scenario"]) == ["as it is", "as it is", "=slow", "=slow"]
    assert list(table["blender.holdup.final [kg]"]) == pytest.approx([0.5, 1, 1, 2])


def test_a_metric_of_a_unit_that_one_scenario_adds_is_empty_in_the_others():
    bigger = {"blender.to": "bin", "units.bin": {"type": "hopper", "rtd": {"mean": "6 min", "n": 1}}}
    result = study(scenarios={"plain": {}, "with a bin": bigger}, report={"bin.holdup.final": "kg"})
    assert list(result.table["bin.holdup.final [kg]"]) == pytest.approx([math.nan, 3], nan_ok=True)
    assert "1 of the runs that solved have no value of bin.holdup.final." in result.warnings


def test_an_events_value_and_a_word_can_be_axes():
    grid = {"run.route": ["convolve", "integrate"], "events.0.set.api.rate": ["6 kg/h", "12 kg/h"]}
    result = study(doubled(500), grid=grid, report={"blender.flow.final": "kg/h"})
    expected = 30 + np.array([0, 6, 0, 6]) * step_response(100, 60, 2)
    assert list(result.table["blender.flow.final [kg/h]"]) == pytest.approx(expected, rel=1e-4)


def test_a_failed_run_is_a_row_with_its_reason_and_is_out_of_specification():
    result = study(grid={"blender.rtd.delay": ["90 s", "10 s"]}, spec={"blender.holdup.final": {"max": "1 kg"}})
    assert result.succeeded and result.summary["failed"] == 1
    assert "delay" in result.table["failure"][0] and result.table["failure"][1] == ""
    assert list(result.table["in_spec"]) == [0, 1] and math.isnan(result.table["blender.holdup.final [kg]"][0])


def test_a_run_that_ends_before_its_peak_is_a_warning():
    grid = {"blender.rtd.mean": ["20 s", "400 s"]}
    result = study(doubled(), grid=grid, report={"blender.fraction.api.max": "%"})
    assert [("still rising" in text) for text in result.table["warnings"]] == [False, True]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"sd": "6 s"}, stats.norm(60, 6)),
        ({"mean": "2 min", "rsd": "5 %"}, stats.norm(120, 6)),
        ({"sd": "6 s", "min": "57 s"}, stats.truncnorm(-0.5, np.inf, 60, 6)),
        ({"distribution": "lognormal", "rsd": "75 %"}, stats.lognorm(math.sqrt(math.log(1.5625)), scale=48)),
        ({"min": "40 s", "max": "90 s"}, stats.uniform(40, 50)),
        ({"distribution": "loguniform", "min": "4 s", "max": "90 s"}, stats.loguniform(4, 90)),
        ({"distribution": "triangular", "min": "40 s", "max": "90 s"}, stats.triang(0.4, 40, 50)),
    ],
)
@pytest.mark.parametrize("sampling", ["latin-hypercube", "sobol"])
def test_each_stratum_of_a_distribution_gets_one_sample(given, expected, sampling):
    drawn = draws(64, sampling=sampling, uncertain={"blender.rtd.mean": given})[:, 0]
    assert sorted(np.floor(64 * expected.cdf(drawn))) == list(range(64))


def test_the_seed_alone_decides_the_samples():
    first, again, other = (draws(8, seed=seed, uncertain={"api.rate": {"rsd": "1 %"}}) for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).all()


def test_a_noise_seed_is_drawn_as_whole_numbers():
    noisy = {**BLENDER, "api": {"type": "feeder", "component": "api", "rate": "3 kg/h", "noise": {"sd": "1 %"}}}
    case = described(noisy, study={"samples": 12, "uncertain": {"api.noise.seed": {"min": 1, "max": 3}}})
    assert sorted(design_study(case).draws[:, 0]) == [1] * 4 + [2] * 4 + [3] * 4


def fit_file(folder, matrix):
    values = {"blender.rtd.mean": {"value": 70.0}, "api.rate": {"value": 1e-3}}
    summary = {"estimates": values, "covariance": {"paths": list(values), "matrix": matrix}, "converged": True}
    (folder / "summary.json").write_text(json.dumps(summary))
    return {"file": str(folder / "summary.json")}


def test_samples_of_a_fit_have_its_covariance(tmp_path):
    matrix = [[4.0, -1.6e-5], [-1.6e-5, 1e-10]]
    drawn = draws(sampling="sobol", fit=fit_file(tmp_path, matrix))
    assert drawn.mean(axis=0) == pytest.approx([70, 1e-3], rel=1e-4)
    assert np.cov(drawn.T) == pytest.approx(np.array(matrix), rel=0.01, abs=0)


def test_a_fit_with_an_unknown_variance_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'study\.fit\.file: .*"api\.rate"'):
        draws(fit=fit_file(tmp_path, [[4.0, None], [None, None]]))


def test_the_probability_in_specification_is_the_normal_tail():
    result = study(
        grid={"filler.rate": ["21 kg/h", "27 kg/h", "33 kg/h"]},
        uncertain={"blender.rtd.mean": {"sd": "6 s"}},
        samples=40,
        spec={"blender.holdup.final": {"max": "550 g"}},
    )
    expected = stats.norm(60, 6).cdf(0.55 * 3600 / np.array([24, 30, 36]))
    points = result.summary["points"]
    assert [point["probability"]["value"] for point in points] == pytest.approx(expected, abs=1 / 40)
    assert [point["in_design_space"] for point in points] == [True, False, False]
    assert points[1]["metrics"]["blender.holdup.final"]["sd"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("passed", [0, 7, 40])
def test_the_interval_of_a_probability_is_wilsons(passed):
    expected = stats.binomtest(passed, 40).proportion_ci(method="wilson")
    assert np.ravel(wilson_interval(np.array([passed / 40]), 40)[1:]) == pytest.approx(expected)


def test_two_feeders_share_the_variance_of_the_flow_by_the_squares_of_their_ranges():
    uncertain = {
        "api.rate": {"min": "2 kg/h", "max": "4 kg/h"},
        "filler.rate": {"min": "25 kg/h", "max": "29 kg/h"},
        "blender.rtd.mean": {"sd": "5 s"},
    }
    result = study(uncertain=uncertain, samples=64, sensitivity=True, report={"blender.flow.final": "kg/h"})
    found = result.summary["points"][0]["sensitivity"]["blender.flow.final"]
    for name, share in (("api.rate", 0.2), ("filler.rate", 0.8), ("blender.rtd.mean", 0.0)):
        for order in ("first", "total"):
            assert abs(found[name][order] - share) <= min(found[name][f"{order}_margin"] + 1e-9, 0.08)
    assert len(result.table) == 64 * 5 and result.tables["statistics.csv"]["samples"][0] == 128


def test_fitted_values_are_one_input_and_a_constant_has_no_indices(tmp_path):
    result = study(
        fit=fit_file(tmp_path, [[4.0, 0], [0, 1e-10]]),
        uncertain={"blender.rtd.n": {"min": 2.2, "max": 2.8}},
        samples=4,
        sensitivity=True,
        report=HOLDUP | {"filler.flow.max": "kg/h"},
    )
    assert list(result.tables["sensitivity.csv"]["input"]) == ["the fitted values", "blender.rtd.n"]
    assert "filler.flow.max has no sensitivity indices, since it does not vary." in result.warnings


def test_a_trend_keeps_a_spike_between_its_points():
    time = np.arange(10_001.0)
    kept = downsample(time, time / 1000 + 50 * (time == 4321) - 70 * (time == 777), 50)
    assert (kept.max(), kept.min(), kept[0], kept[-1]) == pytest.approx((54.321, -69.223, 0.05, 9.95))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "varies nothing"),
        ({"grid": {"blender.rtd.meen": ["1 s"]}}, 'did you mean "blender.rtd.mean"'),
        ({"grid": {"blendr.rtd.mean": ["1 s"]}}, 'did you mean "blender"'),
        ({"grid": {"api.rate": ["1 kg/h", 2]}}, "has no unit"),
        ({"grid": {"api.rate": ["1 rpm"]}}, "a mass flow is needed"),
        ({"grid": {"api.rate": ["1 kg/h", "1 kg/h"]}}, "twice"),
        ({"grid": {"api.rate": []}}, "list of values"),
        ({"grid": {"api.rate": ["-1 kg/h"]}}, "no point is a valid case: units.api.rate: cannot be negative"),
        ({"grid": {"x": {"total": ["api.rate", "blender.rtd.mean"], "values": ["1 s"]}}}, "different dimensions"),
        ({"grid": {"api.rate": ["1 kg/h"]}, "uncertain": {"api.rate": {"rsd": "1 %"}}}, "is also set by grid"),
        (
            {"scenarios": {"slow": {"blender.rtd.mean": "9 min"}}, "grid": {"blender.rtd": [{"mean": "9 s", "n": 1}]}},
            'is also set by the scenario "slow"',
        ),
        ({"grid": {"api.rate": ["1 kg/h"]}, "samples": 10}, "needs something to sample"),
        ({"grid": {"api.rate": ["1 kg/h"]}, "report": {"blender.holdup.maxx": "kg"}}, 'mean "blender.holdup.max"'),
        ({"grid": {"api.rate": ["1 kg/h"]}, "report": {"blender.holdup.max": "s"}}, "the metric is a mass"),
        ({"grid": {"api.rate": ["1 kg/h"]}, "spec": {"blender.holdup.max": {"max": 3}}}, "the metric is a mass"),
        ({"scenarios": {"a": {"api.rat": "1 kg/h"}}}, 'scenarios."a": .*did you mean "rate"'),
        ({"uncertain": {"api.rate": {"sd": "5 %"}}}, "a mass flow is needed"),
        ({"uncertain": {"api.rate": {"min": "2 kg/h", "max": "1 kg/h"}}}, "above min"),
        ({"uncertain": {"api.rate": {"rsd": "1 %"}}, "samples": 100, "sensitivity": True}, "64 or 128"),
        ({"fit": {"file": "absent.json"}}, "pharmaflow estimate"),
    ],
)
def test_a_mistake_is_refused_by_name(table, message):
    with pytest.raises(InputError, match=rf"line\.toml: study.*{message}"):
        study(**table)
