import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.stats import gamma

import pharmaflow as pf


@pytest.fixture(scope="module")
def result():
    return pf.load("end-to-end").run()


def passed(result, column):
    return result.table["time [s]"].to_numpy(), result.table[column].to_numpy()


def test_the_plant_starts_steady_near_the_label_claim_and_conserves_mass(result):
    time, potency = passed(result, "press.potency [%]")
    assert potency[time <= 3600] == pytest.approx(potency[0], rel=1e-6)
    assert potency[0] == pytest.approx(100, abs=1)
    assert abs(result.summary["balance_error"]) < 1e-6
    assert not [warning for warning in result.warnings if not warning.startswith("lc2")]


def test_a_blockage_reaches_the_tablets_through_the_dryer_and_the_hopper(result):
    time, cake = passed(result, "filter.flow [kg/h]")
    assert cake[(time >= 3600) & (time < 4500)] == pytest.approx(0)
    # The dryer and the hopper are tanks in series; the blenders and the feed frame add about 4 minutes more.
    expected = (cake[1:] + cake[:-1]) / 2 / cake[0] - 1
    expected[[359, 449]] = 0, -1
    for mean, n in ((1200, 4), (600, 3)):
        expected = fftconvolve(expected, np.diff(gamma.cdf(time - 5, n, scale=mean / n)))[: len(expected)]
    api = passed(result, "hopper.flow [kg/h]")[1]
    assert (api[1:] + api[:-1]) / 2 / api[0] - 1 == pytest.approx(expected, abs=0.003)
    potency = passed(result, "press.potency [%]")[1]
    assert potency.min() == pytest.approx(100 * api.min() / (api.min() + 35) / 0.3, abs=1)
    assert time[potency.argmin()] - time[api.argmin()] == pytest.approx(220, abs=40)


def test_the_gate_rejects_the_weak_tablets_and_then_the_strong_ones(result):
    time, potency = passed(result, "press.potency [%]")
    weak, strong = result.summary["diversions"]
    limits = (100 * result.metrics[f"gate.{end}_limit"] for end in ("lower", "upper"))
    for period, outside in zip((weak, strong), (potency < next(limits), potency > next(limits)), strict=True):
        assert (period["start"], period["end"]) == pytest.approx(time[outside][[0, -1]], abs=10)


def test_a_lot_is_traced_through_every_unit_to_the_gate(result):
    time = np.arange(0, 12 * 3600, 2.0)
    solution = 214 * (0.074 / 1300 + 0.926 / 900)
    first, second = 3600 * 0.25 / solution, 3600 * 0.3 / (solution + 73 / 680)
    yields = pf.load("end-to-end").set({"outputs": {"cr1.yield": "%", "cr2.yield": "%"}}).run()
    early, late = (passed(yields, f"{name}.yield [%]")[1][0] / 100 for name in ("cr1", "cr2"))

    def stay(arriving, mean, n=1):
        return fftconvolve(arriving, np.diff(gamma.cdf(np.append(time, np.inf) - 1, n, scale=mean / n)))[: len(time)]

    # The API waits in solution, and then as a crystal, in whichever vessel it comes out of solution.
    dissolved = stay(time == 0, first * (1 - early))
    crystals = early * stay(dissolved, first) + (late - early) * stay(dissolved, second * (1 - late) / (1 - early))
    arriving = crystals / late
    for mean, n in ((second, 1), (1200, 4), (600, 3), (218.5, 14.6)):
        arriving = stay(arriving, mean, n)
    (transition,) = result.summary["transitions"]
    start, end = np.interp([0.005, 0.995], np.cumsum(arriving), time) + 4 * 3600
    assert (transition["start"], transition["end"]) == pytest.approx((start, end), abs=30)
    assert transition["mass"] == pytest.approx(50 * (end - start) / 3600, rel=0.01)
