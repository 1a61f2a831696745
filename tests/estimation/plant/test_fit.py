import json

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.special import stdtrit

import pharmaflow as pf
from pharmaflow.api import Case
from pharmaflow.case.validation import load
from pharmaflow.errors import InputError
from pharmaflow.estimation.plant.bands import prediction_bands
from pharmaflow.estimation.plant.fit import fit_plant
from pharmaflow.estimation.plant.profiles import trace_profile
from tests.blender_logs import DELAY, MEAN, TAG, TIME, N, case, measured, noise, reference, response
from tests.lines import blender, described, doubled, step_response


@pytest.mark.parametrize("route", ["convolve", "integrate"])
def test_a_delay_and_a_fractional_tank_count_are_found_as_least_squares_finds_them(tmp_path, route):
    nir = response() + noise(0.05)
    guess = {"mean": "80 s", "n": 3.4, "delay": "10 s"}
    found = fit_plant(
        case(tmp_path, measured(tmp_path, nir), vary=(MEAN, N, DELAY), rtd=guess).changed({"run.route": route})
    )
    values, errors = reference(lambda x: response(*x) - nir, [72, 2.5, 18])
    assert found.converged
    assert (found.values - values) / errors == pytest.approx([0, 0, 0], abs=0.2)
    assert found.std_errors == pytest.approx(errors, rel=0.03)
    assert not any("autocorrelated" in warning for warning in found.warnings)


def test_collocation_agrees_with_shooting(tmp_path):
    nir = response(72, 2, 0)[::3] + noise()[::3]
    line = case(tmp_path, measured(tmp_path, nir, TIME[::3]), rtd={"mean": "60 s", "n": 2})
    shot, collocated = (fit_plant(line.changed({"run.route": route})) for route in ("integrate", "collocate"))
    assert collocated.converged
    assert collocated.values == pytest.approx(shot.values, abs=0.1 * shot.std_errors[0])
    assert collocated.std_errors == pytest.approx(shot.std_errors, rel=0.01)


def test_data_with_no_noise_gives_the_truth(tmp_path):
    found = fit_plant(
        case(tmp_path, measured(tmp_path, response()), vary=(MEAN, N), rtd={"mean": "99 s", "n": 6, "delay": "18 s"})
    )
    assert found.converged and not found.warnings
    assert found.values == pytest.approx([72, 2.5], rel=1e-4)


def test_the_report_shows_the_fitted_case_as_toml(tmp_path):
    page = pf.load("blender-fit").estimate(starts=1).save(tmp_path).read_text(encoding="utf-8")
    assert "[estimate" in page.partition("fitted.toml")[2] and "CaseFile(" not in page


def test_an_invalid_corner_of_the_bounds_is_avoided(tmp_path):
    nir = response(40, 2, 33) + noise(0.05)
    guess = {"mean": "150 s", "n": 2, "delay": "95 s"}
    found = fit_plant(case(tmp_path, measured(tmp_path, nir), vary=(MEAN, DELAY), rtd=guess, starts=2))
    assert found.converged
    assert found.values == pytest.approx(reference(lambda x: response(x[0], 2, x[1]) - nir, [40, 33])[0], abs=0.01)


def two_instruments(tmp_path, sd=()):
    fine, coarse = response(72) + noise(0.05), response(74) + noise(0.5, seed=1)
    sds = [{"sd": one} for one in sd] or [{}, {}]
    return fine, coarse, measured(tmp_path, fine, **sds[0]), measured(tmp_path, coarse, name="raman", **sds[1])


def test_each_instrument_counts_by_its_own_scatter(tmp_path):
    fine, coarse, *data = two_instruments(tmp_path)
    found = fit_plant(case(tmp_path, *data))
    likeliest = minimize_scalar(lambda m: sum(np.log(np.sum((response(m) - y) ** 2)) for y in (fine, coarse)), (70, 75))
    assert found.values[0] == pytest.approx(likeliest.x, abs=0.005)
    assert [noise.sd for noise in found.uncertainty.noises] == pytest.approx([5e-4, 5e-3], rel=0.1)


def test_least_squares_weighs_by_the_stated_sds(tmp_path):
    fine, coarse, *data = two_instruments(tmp_path, sd=["0.4 %", "0.8 %"])
    found = fit_plant(case(tmp_path, *data, loss="least-squares"))
    best = least_squares(lambda x: np.append((response(*x) - fine) / 0.4, (response(*x) - coarse) / 0.8), [72.0])
    assert found.values == pytest.approx(best.x, abs=0.02)
    assert found.std_errors[0] == pytest.approx(np.sum(best.jac**2) ** -0.5, rel=0.01)


def test_least_squares_needs_an_sd_to_weigh_a_flow_against_a_fraction(tmp_path):
    flow = measured(tmp_path, 30 + noise(), name="scale", tag="blender.flow", unit="kg/h")
    with pytest.raises(InputError, match="weighs each tag by its sd"):
        fit_plant(case(tmp_path, measured(tmp_path, response()), flow, loss="least-squares"))


def test_spikes_move_a_plain_fit_but_not_a_robust_one(tmp_path):
    clean = response() + noise()
    spiked = clean + 8.0 * np.isin(TIME, np.arange(99, 130, 6))
    (value,), (error,) = reference(lambda x: response(*x) - clean, [72.0])
    plain, robust = (
        fit_plant(case(tmp_path, measured(tmp_path, spiked), loss=loss)) for loss in ("likelihood", "robust")
    )
    assert abs(plain.values[0] - value) > 8 * error
    assert any("outliers" in warning and "robust" in warning for warning in plain.warnings)
    assert robust.converged and abs(robust.values[0] - value) < error
    assert robust.std_errors[0] == pytest.approx(error, rel=0.25)


def test_an_initial_condition_and_an_events_value_can_be_estimated(tmp_path):
    first = 0.5 + (1.2 - 0.5) * np.exp(-TIME / 60)
    holdup = first + (9 - 3) / 60 * step_response(TIME - 300, 60, 1) + noise(0.002)
    data = measured(tmp_path, holdup, tag="blender.holdup", unit="kg")
    vary = {
        "blender.initial.holdup": {"min": "0 kg", "max": "5 kg"},
        "events.0.set.api.rate": {"min": "1 kg/h", "max": "20 kg/h"},
    }
    line = described(
        {"blender": blender({"mean": "60 s", "n": 1})},
        "900 s",
        events=[{"at": "300 s", "set": {"api.rate": "5 kg/h"}}],
        data=[data | {"file": str(tmp_path / "nir.csv")}],
        estimate={"vary": vary, "starts": 1},
    )
    found = fit_plant(line)
    assert found.values == pytest.approx([1.2, 9 / 3600], rel=0.01)


def test_a_gain_is_found_in_closed_loop(tmp_path):
    """Under P control, a tank's level follows a step in its inflow with the time constant 1/gain."""
    level = 3 + step_response(TIME - 60, 100, 1) + noise(0.005)
    units = {"api": {"type": "feeder", "component": "water", "rate": "36 kg/h", "to": "tank"}, "filler": None}
    line = described(
        units | {"tank": {"type": "tank"}},
        "900 s",
        components={"water": {"density": "1000 kg/m^3", "phase": "liquid"}},
        controllers={"lc": {"type": "level-p", "tank": "tank", "setpoint": "2 L", "gain": "0.03 1/s", "bias": "0 L/h"}},
        events=[{"at": "60 s", "set": {"api.rate": "72 kg/h"}}],
        data=[measured(tmp_path, level, tag="tank.volume", unit="L") | {"file": str(tmp_path / "nir.csv")}],
        estimate={"vary": {"lc.gain": {"min": "1e-4 1/s", "max": "1 1/s"}}, "starts": 1},
    )
    assert fit_plant(line).values == pytest.approx([0.01], rel=2e-3)


def test_a_profile_ends_where_the_f_test_rejects(tmp_path):
    nir = response() + noise(0.6)
    found = fit_plant(case(tmp_path, measured(tmp_path, nir), vary=(MEAN, N)))

    def squares(n):
        return 2 * least_squares(lambda x: response(x[0], n) - nir, [72.0]).cost

    freedom, best = len(nir) - 2, found.values[1]
    limit = squares(best) * (1 + stdtrit(freedom, 0.975) ** 2 / freedom)
    ends = [brentq(lambda n: squares(n) - limit, best, far, xtol=1e-4) for far in (0.6, 15)]
    traced = trace_profile(found, 1)
    assert [traced.low, traced.high] == pytest.approx(ends, rel=0.01)


def test_a_band_is_the_standard_error_carried_through_the_model(tmp_path):
    found = fit_plant(case(tmp_path, measured(tmp_path, response() + noise()), bands=["blender.holdup"]))
    (mean,), (error,) = found.values, found.std_errors
    fraction, holdup = prediction_bands(found, found.plan.experiments[0])
    reach = stdtrit(len(TIME) - 1, 0.975)
    assert 100 * fraction.model == pytest.approx(reach * np.abs(response(mean + error) - response(mean)), abs=3e-4)
    assert 100 * fraction.sample[0] == pytest.approx(reach * 0.1, rel=0.1)
    assert holdup.model[0] == pytest.approx(reach * error * 30 / 3600, rel=0.01)


def test_validation_data_stay_out_of_the_fit_and_meet_a_criterion(tmp_path):
    nir = response() + noise() + 0.5 * (TIME > 600)
    early = measured(tmp_path, nir, table={"until": "600 s"})
    late = measured(tmp_path, nir, table={"since": "601 s", "validation": True}, max_rmsep="0.3 %")
    result = Case(case(tmp_path, early, late)).estimate()
    (mean,), _ = reference(lambda x: (response(*x) - nir)[TIME <= 600], [72.0])
    (test,), errors = result.summary["validation"], (response(mean) - nir)[TIME > 600] / 100
    assert result.summary["estimates"][MEAN]["value"] == pytest.approx(mean, abs=0.01)
    assert (test["rmsep"], test["bias"]) == pytest.approx((np.sqrt(np.mean(errors**2)), errors.mean()), rel=1e-3)
    assert result.summary["converged"] and test["passed"] is False and not result.succeeded


def test_the_example_finds_its_truth_and_writes_a_case_that_runs(cli, tmp_path, browse):
    assert cli("estimate", "blender-fit", "--set", "estimate.starts=1", "--out", "fit").status == 0
    summary = json.loads((tmp_path / "fit/summary.json").read_text())
    for path, truth in {MEAN: 72, N: 2.5, DELAY: 18}.items():
        assert abs(summary["estimates"][path]["value"] - truth) < 2 * summary["estimates"][path]["std_error"]
    assert summary["covariance"]["paths"] == [MEAN, N, DELAY]
    assert "# The feeders' logs drive the model." in (tmp_path / "fit/fitted.toml").read_text()
    assert cli("run", "fit/fitted.toml", "--out", "run").status == 0
    again = json.loads((tmp_path / "run/summary.json").read_text())
    assert again["metrics"][f"{TAG}.rmsep"] == pytest.approx(summary["metrics"][f"{TAG}.rmsep"])
    assert "Parity" in browse(tmp_path / "fit/report.html").inner_text("body")


def test_a_fit_that_is_cut_short_says_so_and_keeps_its_best_point(cli, tmp_path):
    settings = ["estimate.starts=1", "estimate.iterations=1", "blender.rtd.mean=200 s"]
    ended = cli("estimate", "blender-fit", *(word for s in settings for word in ("--set", s)), "--out", "fit")
    summary = json.loads((tmp_path / "fit/summary.json").read_text())
    assert ended.status == 1 and "did not converge" in ended.err and not summary["converged"]
    assert summary["estimates"][MEAN]["value"] < 200
    assert "NOT converge" in (tmp_path / "fit/fitted.toml").read_text()


def test_lakervelds_five_unknowns_are_found_from_the_papers_guesses():
    found = fit_plant(load("pilot-plant-fit", {}))
    assert [variable.first for variable in found.variables] == pytest.approx([4.9e-4, 0.15, 0.65, 0.88, 0.96])
    assert found.converged
    assert (found.values - [5.0e-4, 0.074, 0.21, 0.97, 0.96]) / found.std_errors == pytest.approx([0] * 5, abs=3)
    assert (found.std_errors < 0.03 * found.values).all()


def test_the_time_of_an_event_is_found_on_the_integrate_route(tmp_path):
    def step(at):
        return 10 + 10 * step_response(TIME - at, 60, 3)

    nir = step(111.0) + noise()
    line = described(
        {"blender": blender({"mean": "60 s", "n": 3})},
        "900 s",
        events=doubled(at=80),
        data=[measured(tmp_path, nir) | {"file": str(tmp_path / "nir.csv")}],
        estimate={"vary": {"events.0.at": {"min": "0 s", "max": "5 min"}}, "starts": 1},
    )
    found = fit_plant(line.changed({"run.route": "integrate"}))
    values, errors = reference(lambda x: step(*x) - nir, [111.0])
    assert found.values == pytest.approx(values, abs=0.1 * errors[0])
    assert found.std_errors == pytest.approx(errors, rel=0.01)
