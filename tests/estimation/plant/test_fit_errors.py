"""What a fit's errors must not depend on, and what they must allow for."""

import numpy as np
import pandas as pd
import pytest

from pharmaflow.estimation.plant import residuals
from pharmaflow.estimation.plant.fit import fit_plant
from tests.blender_logs import DELAY, MEAN, N, case, measured, noise, reference, response
from tools.make_blender_logs import outlet_percent


@pytest.mark.parametrize("route", ["convolve", "integrate"])
def test_vast_bounds_from_zero_change_neither_an_estimate_nor_its_error(tmp_path, route):
    nir = response() + noise()
    vary = {MEAN: {"min": "0 s", "max": "9e8 s"}, DELAY: {"min": "0 s", "max": "1e9 s"}}
    found = fit_plant(case(tmp_path, measured(tmp_path, nir), vary=vary).changed({"run.route": route}))
    values, errors = reference(lambda x: response(x[0], 2.5, x[1]) - nir, [72.0, 18.0])
    assert (found.values - values) / errors == pytest.approx([0, 0], abs=0.05)
    assert found.std_errors == pytest.approx(errors, rel=0.02)
    assert found.at_bounds == [None, None] and not found.warnings


def fit_time_of_late_pulse(folder):
    """The fit, and the standard error that the closed form of three tanks gives."""
    times = np.arange(19_900.0, 20_300)
    age = np.maximum(times - 20_000, 0)
    api = 5 / 3600 + 0.009 * age**2 * np.exp(-age / 10) / 2000
    percent = 100 * api / (api + 24 / 3600)
    data = measured(folder, percent + noise(count=len(times)), at=times)
    events = [{"at": "20003 s", "pulse": {"into": "blender", "component": "api", "mass": "9 g"}}]
    vary = {"events.0.at": {"min": "0 s", "max": "20200 s"}}
    found = fit_plant(case(folder, data, vary=vary, rtd={"mean": "30 s", "n": 3}, tables={"events": events}))
    return found, 0.1 / np.linalg.norm(np.gradient(percent, times))


def test_the_step_of_a_difference_follows_the_response_and_not_the_size_of_the_value(tmp_path):
    found, true_error = fit_time_of_late_pulse(tmp_path)
    assert found.std_errors[0] == pytest.approx(true_error, rel=0.07)
    assert not found.warnings


def test_errors_that_depend_on_the_step_of_a_difference_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(residuals, "OTHER_STEP", 1.0)
    found, true_error = fit_time_of_late_pulse(tmp_path)
    assert found.std_errors[0] > 1.1 * true_error
    assert any("events.0.at change" in warning and "with the step" in warning for warning in found.warnings)


def fit_to_jittery_log(folder, is_real):
    generator, seconds = np.random.default_rng(3), np.arange(1801.0)
    setpoints = np.append(6.0, generator.choice([5.0, 6.0, 7.0], 12))[seconds.astype(int) // 150]
    logged = setpoints + generator.normal(0, 0.4, len(seconds)) * (seconds > 0)
    logs = pd.DataFrame({"time [s]": seconds, "api [kg/h]": logged, "filler [kg/h]": 24.0})
    true = logs if is_real else logs.assign(**{"api [kg/h]": setpoints})
    nir = outlet_percent(true, seconds, 72.0, 2.5, 18.0) + noise(count=len(seconds))
    unfitted = case(folder, measured(folder, nir, at=seconds), vary=(MEAN, N, DELAY))
    logs.to_csv(folder / "jittery.csv", index=False)
    return fit_plant(unfitted.changed({"data.0.file": "jittery.csv"}))


def test_an_instruments_noise_in_a_logged_input_widens_the_errors_and_is_named(tmp_path):
    found = fit_to_jittery_log(tmp_path, is_real=False)
    misses = np.abs(found.values - [72.0, 2.5, 18.0])
    assert (misses > 3 * found.uncertainty.plain_errors).any() and (misses < 2.5 * found.std_errors).all()
    assert found.input_noise.jitter == {"api.rate": pytest.approx(0.4 / 3600, rel=0.1)}
    assert any("jitter in the logs of api.rate" in warning for warning in found.warnings)


def test_jitter_that_the_plant_really_had_leaves_the_errors_alone(tmp_path):
    found = fit_to_jittery_log(tmp_path, is_real=True)
    assert found.input_noise is None
    assert found.std_errors == pytest.approx(found.uncertainty.plain_errors)
