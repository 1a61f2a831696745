import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from pharmaflow.api import Case
from pharmaflow.errors import InputError
from pharmaflow.estimation.plant.fit import fit_plant
from tests.blender_logs import BOUNDS, MEAN, TAG, TIME, case, measured, noise, reference, response
from tests.lines import blender, described, step_response


def warning(found, words):
    (only,) = [warning for warning in found.warnings if words in warning]
    return only


def test_a_parameter_at_its_bound_is_named(tmp_path):
    data = measured(tmp_path, response() + noise())
    found = fit_plant(case(tmp_path, data, vary={MEAN: {"min": "20 s", "max": "65 s"}}))
    assert found.converged and found.values[0] == 65
    assert MEAN in warning(found, "upper bound")


def test_a_first_guess_outside_the_bounds_is_reported(tmp_path):
    found = fit_plant(
        case(tmp_path, measured(tmp_path, response() + noise()), vary={MEAN: {"min": "70 s", "max": "99 s"}})
    )
    assert "starts at 70 s" in warning(found, "outside its bounds")


def test_two_delays_in_series_cannot_be_separated(tmp_path):
    units = {
        "blender": blender({"mean": "60 s", "n": 2.5}, to="a"),
        "a": blender({"model": "plug", "mean": "5 s"}, to="b"),
    }
    units["b"] = blender({"model": "plug", "mean": "9 s"})
    vary = {MEAN: BOUNDS[MEAN]} | {f"{name}.rtd.mean": {"min": "1 s", "max": "40 s"} for name in "ab"}
    nir = response() + noise()
    result = Case(case(tmp_path, measured(tmp_path, nir, tag="b.fraction.api"), vary=vary, units=units)).estimate()
    words, (mean, a, b) = warning(result, "cannot separate"), result.summary["estimates"].values()
    assert "a.rtd.mean and b.rtd.mean" in words and MEAN not in words
    assert a["std_error"] is None and b["std_error"] is None
    values, errors = reference(lambda x: response(x[0] + x[1], 2.5, x[1]) - nir, [54.0, 18.0])
    assert [mean["value"], a["value"] + b["value"]] == pytest.approx(values, abs=0.05)
    assert mean["std_error"] == pytest.approx(errors[0], rel=0.03)


def test_a_parameter_downstream_of_the_probe_has_no_effect(tmp_path):
    units = {"blender": blender({"mean": "60 s", "n": 2.5, "delay": "18 s"}, to="press")}
    units["press"] = blender({"mean": "50 s", "n": 2})
    vary = {MEAN: BOUNDS[MEAN], "press.rtd.mean": BOUNDS[MEAN]}
    found = fit_plant(case(tmp_path, measured(tmp_path, response() + noise()), vary=vary, units=units))
    assert found.converged and np.isfinite(found.std_errors).tolist() == [True, False]
    assert "press.rtd.mean" in warning(found, "no effect")


def test_drifting_noise_widens_the_errors_as_its_covariance_does(tmp_path):
    at, rho = np.arange(0.0, 900.1, 0.25), 0.8
    nir = response(at=at) + lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise(count=len(at)))
    found = fit_plant(case(tmp_path, measured(tmp_path, nir, at)))
    slope = response(72.5, at=at) - response(71.5, at=at)
    true_error = 0.1 * np.sqrt(slope @ toeplitz(rho ** np.arange(len(at))) @ slope) / (slope @ slope)
    assert "too small" in warning(found, "autocorrelated")
    assert found.std_errors[0] == pytest.approx(true_error, rel=0.2)
    assert found.uncertainty.plain_errors[0] == pytest.approx(0.1 / np.sqrt(slope @ slope), rel=0.1)


def test_an_sd_that_is_too_hopeful_is_overruled(tmp_path):
    nir = response() + noise()
    found = fit_plant(case(tmp_path, measured(tmp_path, nir, sd="0.01 %")))
    assert "0.01 %" in warning(found, "too much for an sd")
    assert found.std_errors == pytest.approx(reference(lambda x: response(*x) - nir, [72.0])[1], rel=0.01)


def test_one_assay_is_not_taken_for_exact(tmp_path):
    nir, at = response() + noise(), np.array([120.0])
    found = fit_plant(case(tmp_path, measured(tmp_path, nir), measured(tmp_path, response(72.3, at=at), at, "assay")))
    assert "assay" in warning(found, "too few samples")
    assert found.std_errors == pytest.approx(reference(lambda x: response(*x) - nir, [72.0])[1], rel=0.03)


def test_validation_on_fitted_samples_is_no_test(tmp_path):
    data = measured(tmp_path, response() + noise())
    found = fit_plant(case(tmp_path, data, data | {"since": "600 s", "validation": True}))
    assert "101 of the validation samples" in warning(found, "no independent test")


def test_samples_from_before_anything_flows_are_left_out_and_counted(tmp_path):
    """The probe reads 55 % while it is bare. The first guess has powder arriving long before it does."""
    api = 3 * step_response(TIME, 100, 2, 50) + 3 * step_response(TIME - 200, 100, 2, 50)
    with np.errstate(invalid="ignore"):
        nir = np.nan_to_num(100 * api / (api + 27 * step_response(TIME, 100, 2, 50)), nan=55.0) + noise(0.02)
    line = described(
        {"blender": blender({"mean": "100 s", "n": 2, "delay": "10 s"})},
        "900 s",
        start="empty",
        events=[{"at": "200 s", "set": {"api.rate": "6 kg/h"}}],
        data=[measured(tmp_path, nir) | {"file": str(tmp_path / "nir.csv")}],
        estimate={"vary": {"blender.rtd.delay": {"min": "0 s", "max": "90 s"}}, "starts": 1},
    )
    result = Case(line).estimate()
    assert result.summary["estimates"]["blender.rtd.delay"]["value"] == pytest.approx(50, abs=0.5)
    assert "17 of the 301 samples" in warning(result, f"has no {TAG}")
    assert "284 samples" in result.findings[0]


def test_a_case_with_nothing_to_fit_to_is_refused(tmp_path):
    with pytest.raises(InputError, match="no measurement to fit to"):
        fit_plant(case(tmp_path))
    with pytest.raises(InputError, match="estimate: is missing"):
        fit_plant(case(tmp_path).changed({"estimate": None}))


@pytest.mark.parametrize(("tag", "trusted"), [("gate.flow", True), ("gate.accept.flow", False)])
def test_a_fit_to_what_a_diverter_lets_through_is_not_trusted(tmp_path, tag, trusted):
    gate = {"type": "diverter", "component": "api", "target": "20 %", "spec": ["90 %", "110 %"], "rmsep": "1 %"}
    units = {"blender": blender({"mean": "60 s", "n": 2.5}, to="gate"), "gate": gate}
    data = measured(tmp_path, 24 / (1 - response() / 100) + noise(), tag=tag, unit="kg/h")
    result = Case(case(tmp_path, data, units=units)).estimate()
    assert result.succeeded == trusted
    assert any("diverter rejects" in words for words in result.warnings) != trusted


def test_the_delay_of_a_sampled_sensor_is_doubted(tmp_path):
    units = {"nir": {"type": "sensor", "measure": TAG, "sample_time": "30 s", "delay": "5 s"}}
    data = measured(tmp_path, response() + noise(), tag="nir.value")
    found = fit_plant(case(tmp_path, data, vary={"nir.delay": {"min": "1 s", "max": "20 s"}}, units=units))
    assert "nir.delay" in warning(found, "instants of samples")
