"""Tracer fits of simulated curves, which are drawn from scipy.stats and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import gamma

from pharmaflow.api import fit_rtd
from pharmaflow.errors import InputError
from pharmaflow.rtd.shapes import Shape

TIME = np.arange(0.0, 400, 2)
# A mean of 90 s and an sd of 30 s: four tanks after 30 s, with the tracer added at 40 s.
BLENDER = gamma(4, loc=70, scale=15)
TANKS = {"start": "40 s", "model": "tanks"}


def log(values, time=TIME, noise=0.003, seed=0, **columns):
    values = values + noise * np.ptp(values) * np.random.default_rng(seed).normal(size=len(time))
    return pd.DataFrame({"time (s)": time, "API (%)": values, **columns})


def fitted(table, **options):
    fit = fit_rtd(table, **options).summary["fit"]
    return fit["mean"], fit["sd"]


def warns(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("size", [200, -3])
@pytest.mark.parametrize("test", ["pulse", "step"])
def test_a_pulse_or_a_step_up_or_down_gives_the_same_distribution(test, size):
    result = fit_rtd(log(15 + size * (BLENDER.pdf if test == "pulse" else BLENDER.cdf)(TIME)), test=test, **TANKS)
    assert (result.summary["fit"]["mean"], result.summary["fit"]["sd"]) == approx((90, 30), rel=0.01)
    assert result.summary["moments"]["mean"] == approx(90, rel=0.02)
    assert not result.warnings


def test_levenspiels_pulse_has_the_textbook_moments():
    table = pd.DataFrame({"t (min)": np.arange(0, 40, 5), "C (g/L)": [0, 3, 5, 5, 4, 2, 1, 0]})
    moments = fit_rtd(table, model="tanks").summary["moments"]
    assert (moments["mean"] / 60, moments["sd"] ** 2 / 3600) == approx((15, 47.5))


AFTER = np.arange(0.25, 300, 0.5)
CURVES = {
    "tanks": (gamma(2.5, loc=20, scale=12).pdf(AFTER), 50),
    "unequal-tanks": (np.exp(-AFTER / 40) - np.exp(-AFTER / 8), 48),
    "open-dispersion": (np.exp(-6 * (1 - AFTER / 50) ** 2 / (4 * AFTER / 50)) / np.sqrt(AFTER), 50 * (1 + 2 / 6)),
    "laminar": ((AFTER > 20) / AFTER**3, 40),
}


@pytest.mark.parametrize("model", CURVES)
def test_the_model_that_made_a_curve_ranks_first_and_every_line_pastes_into_a_case(model):
    curve, mean = CURVES[model]
    summary = fit_rtd(log(curve, AFTER, noise=0.001)).summary
    assert summary["fit"]["model"] == model
    assert summary["fit"]["mean"] == approx(mean, rel=0.015)
    assert [fit["aicc"] for fit in summary["models"]] == sorted(fit["aicc"] for fit in summary["models"])
    for fit in summary["models"]:
        pasted = Shape.read(fit["rtd"]).distribution()
        assert pasted.mean == approx(fit["mean"], rel=5e-3)
        # On the verge of an infinite variance, the last printed digit decides the sd.
        assert min(pasted.sd, 5 * mean) == approx(min(fit["sd"] or np.inf, 5 * mean), rel=5e-3)


def test_two_peaks_are_fitted_as_two_paths():
    curve = 0.3 * gamma(12, scale=3).pdf(AFTER) + 0.7 * gamma(20, scale=6).pdf(AFTER)
    fit = fit_rtd(log(curve, AFTER), model="parallel").summary["fit"]
    assert Shape.read(fit["rtd"]).distribution().mean == approx(0.3 * 36 + 0.7 * 120, rel=0.005)


def test_a_sharp_peak_in_a_long_log_is_found():
    time = np.arange(0.0, 20_000)
    assert fitted(log(gamma(2, loc=9105, scale=4.5).pdf(time), time), model="tanks") == approx((9114, 6.36), abs=0.1)


@pytest.mark.parametrize(("n", "delay"), [(1, 0), (0.8, 33.3)])
def test_a_curve_that_starts_at_its_peak_is_fitted(n, delay):
    assert fitted(log(gamma(n, loc=delay, scale=50).pdf(TIME)), model="tanks")[0] == approx(50 * n + delay, rel=0.03)


def test_a_few_tablets_assayed_in_threes_are_enough():
    time = np.repeat([0.0, 40, 60, 80, 100, 120, 150, 180, 240, 300], 3)
    table = log(100 + 900 * BLENDER.pdf(time + 40), time, noise=0.01)
    assert fitted(table, model="tanks") == approx((90, 30), rel=0.05)
    assert fitted(table, model="tanks", repeats="keep") == approx((90, 30), rel=0.05)


def test_replicates_share_a_shape_but_not_a_dose_or_a_baseline():
    table = log(BLENDER.pdf(TIME), second=log(7 + 50 * BLENDER.pdf(TIME - 20), seed=1)["API (%)"])
    summary = fit_rtd(table, signal=["API", "second"], start=["40 s", "60 s"], model="tanks").summary
    assert [fit["mean"] for fit in (summary["fit"], *summary["replicates"])] == approx([90] * 3, rel=0.005)


def test_replicates_that_disagree_widen_the_interval():
    time = np.arange(0.0, 1000, 2)
    table = log(BLENDER.pdf(time) + BLENDER.pdf(time - 520), time)
    result = fit_rtd(table, start=["40 s", "540 s"], model="tanks")
    # Means of 90 s and 70 s have a standard error of 10 s.
    assert result.summary["estimates"]["mean"]["std_error"] > 9.9
    assert warns(result, "replicates disagree")


@pytest.mark.parametrize("test", ["pulse", "step"])
def test_a_measured_inlet_is_taken_out_of_the_response(test):
    inlet, outlet = gamma(2, loc=30, scale=15), gamma(6, loc=60, scale=15)
    shape = "pdf" if test == "pulse" else "cdf"
    table = log(3 + getattr(outlet, shape)(TIME), inlet=1 + 5 * getattr(inlet, shape)(TIME))
    summary = fit_rtd(table, inlet="inlet", test=test, model="tanks").summary
    assert (summary["fit"]["mean"], summary["fit"]["sd"]) == approx((90, 30), rel=0.01)


def test_drift_in_the_inlet_sensor_is_not_taken_for_tracer():
    inlet = 100.0 * (TIME == 40) + 4 * (TIME / 400) ** 0.7
    assert fitted(log(BLENDER.pdf(TIME), inlet=inlet), inlet="inlet", model="tanks") == approx((90, 30), rel=0.01)


def test_a_drifting_baseline_is_fitted_on_request_and_its_effect_is_shown():
    table = log(gamma(1.5, loc=40, scale=60).pdf(TIME) + 4e-6 * TIME)
    result = fit_rtd(table, **TANKS)
    assert result.summary["mean_by_baseline"]["drift"] == approx(90, rel=0.02)
    assert result.summary["fit"]["mean"] > 99
    assert warns(result, "baseline matters")
    assert fitted(table, baseline="drift", **TANKS)[0] == approx(90, rel=0.02)


@pytest.mark.parametrize("test", ["pulse", "step"])
def test_a_test_stopped_early_gets_an_exponential_tail_and_a_warning(test):
    time = np.arange(-20.0, 200.1, 0.5)
    tank = gamma(1, scale=100)
    result = fit_rtd(log((tank.pdf if test == "pulse" else tank.cdf)(time), time, noise=0), test=test, model="tanks")
    tail = result.summary["moments"]["with_tail"]
    assert (tail["mean"], tail["sd"], tail["extrapolated"]) == approx((100, 100, np.exp(-2)), rel=0.01)
    assert warns(result, "stopped early: 13.5 %")


def test_the_standard_error_is_the_scatter_of_repeated_tests():
    time = TIME[::3]
    means = [
        fit_rtd(log(BLENDER.pdf(time), time, noise=0.02, seed=seed), **TANKS).summary["estimates"]["mean"]
        for seed in range(20)
    ]
    scatter = np.std([mean["value"] for mean in means], ddof=1)
    assert np.mean([mean["std_error"] for mean in means]) == approx(scatter, rel=0.35)
    assert sum(mean["low"] < 90 < mean["high"] for mean in means) >= 17


def test_a_step_fitted_as_a_pulse_is_pointed_out():
    assert warns(fit_rtd(log(BLENDER.cdf(TIME)), **TANKS), "--test step")


def test_a_start_given_too_late_is_pointed_out():
    assert warns(fit_rtd(log(BLENDER.pdf(TIME)), start="100 s", model="tanks"), "Check --start")


def test_a_saturated_sensor_is_pointed_out():
    table = log(BLENDER.pdf(TIME))
    assert warns(fit_rtd(table.clip(upper=[np.inf, 0.01], axis=1), **TANKS), "saturated")


def test_noise_alone_is_not_called_a_fit():
    result = fit_rtd(log(np.random.default_rng(3).normal(size=len(TIME))), **TANKS)
    assert not result.succeeded
    assert result.findings == ["No response to a tracer was found."]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, 'say which column holds the tracer: "API", "speed"'),
        ({"signal": "APY"}, 'did you mean "API"'),
        ({"signal": "flat"}, "never changes"),
        ({"signal": "API", "start": "1 h"}, "0 good samples after 3600 s"),
        ({"signal": "API", "start": "60"}, "--start: 60 has no unit"),
        ({"signal": "API", "start": "12:00"}, "the file counts elapsed time"),
        ({"signal": "API", "model": "tank"}, 'did you mean "tanks"'),
        ({"signal": ["API", "API"]}, "given twice"),
        ({"signal": "API", "inlet": "API"}, "both the inlet and the signal"),
    ],
)
def test_a_mistaken_option_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError) as refusal:
        fit_rtd(log(BLENDER.pdf(TIME), speed=TIME % 7, flat=1.0), **options)
    assert message in str(refusal.value)


def test_the_command_takes_a_clock_time_and_writes_a_report_that_opens(cli, browse):
    table = log(BLENDER.pdf(TIME)).rename(columns={"time (s)": "stamp", "API (%)": "<b>API</b>"})
    table["stamp"] = pd.Timestamp("2026-03-01 23:59:30") + pd.to_timedelta(table["stamp"], "s")
    table.to_csv("test.csv", sep=";", decimal=",", index=False)
    ran = cli("rtd", "fit", "test.csv", "--start", "0:00:10", "--model", "tanks", "--out", "out")
    assert ran.status == 0
    assert "rtd = { mean = " in ran.out
    assert json.loads(Path("out/summary.json").read_text())["fit"]["mean"] == approx(90, rel=0.01)
    assert "<b>API</b>" in browse(Path("out/report.html")).inner_text("main")


def test_a_start_long_before_the_first_sample_is_warned_of():
    stamps = pd.date_range("2026-07-01 14:00", periods=240, freq="2s")
    table = pd.DataFrame({"Time": stamps, "NIR": gamma.pdf(np.arange(240) * 2 - 60, 3, scale=30)})
    assert warns(fit_rtd(table, start="13:58:00", model="tanks"), "at 2026-07-01 14:00:00, comes 120 s after")
    assert not warns(fit_rtd(table, start="14:01:00", model="tanks"), "Check --start")
    with pytest.raises(InputError, match="has a UTC offset"):
        fit_rtd(table, start="2026-07-01T14:01:00+02:00")
