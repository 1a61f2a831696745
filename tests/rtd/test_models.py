import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import cumulative_trapezoid, quad
from scipy.linalg import expm

from pharmaflow.errors import InputError
from pharmaflow.rtd import (
    Convection,
    Dispersion,
    Measured,
    Plug,
    Tanks,
    UnequalTanks,
    bodenstein_from_n,
    bypass,
    dead_volume,
    n_from_bodenstein,
    parallel,
    recycle,
    sd_from_n,
    series,
)
from pharmaflow.rtd.approximation import approximate

MODELS = {
    "a hundredth of a tank": Tanks(100, 0.01),
    "tanks with a delay": Tanks(100, 2.5, 10),
    "ten thousand tanks": Tanks(100, 1e4),
    **{f"closed {bo}": Dispersion(100, bo, 5) for bo in (0.01, 2, 16, 2e4)},
    **{f"open {bo}": Dispersion(100, bo, 5, open=True) for bo in (0.5, 30, 2e4)},
    "convection": Convection(100, 85),
    "unequal tanks": UnequalTanks((10, 10, 10.0001, 0.001), 3),
    "measured": Measured((0, 5, 10, 20, 40, 60), (0, 0, 3, 2, 0.5, 0)),
    "series": series(Tanks(50, 2, 3), Tanks(30, 0.5), Dispersion(80, 9), Plug(4)),
    "series of spikes": series(Tanks(50, 0.1), Tanks(30, 0.2)),
    "parallel": parallel([Tanks(20, 10), Tanks(100, 20, 30)], [0.4, 0.6]),
    "bypasses in series": series(bypass(Tanks(10, 2), 0.3), bypass(Dispersion(10, 4), 0.2), Plug(4)),
    "recycle": recycle(bypass(Tanks(10, 3, 4), 0.1), 0.8, Tanks(7, 2)),
}
each_model = pytest.mark.parametrize("rtd", MODELS.values(), ids=MODELS)


def fine_times(rtd):
    return rtd.delay + np.append(0, np.geomspace(1e-9, rtd.quantile(1 - 1e-9) - rtd.delay, 100_000))


@each_model
def test_the_washout_curve_gives_the_stated_moments_and_frequency_response(rtd):
    time = fine_times(rtd)
    inside = rtd.washout(time)
    assert rtd.delay + np.trapezoid(inside, time) == approx(rtd.mean, rel=1e-6)
    assert rtd.delay**2 + np.trapezoid(2 * time * inside, time) == approx(rtd.variance + rtd.mean**2, rel=1e-5)
    s = 2j * np.pi * 0.3 / rtd.mean
    gain = np.exp(-s * rtd.delay) - s * np.trapezoid(inside * np.exp(-s * time), time)
    assert rtd.frequency_response([0, 0.3 / rtd.mean]) == approx([1, gain], abs=1e-5)


@each_model
def test_each_curve_is_the_integral_of_the_one_before(rtd):
    time = fine_times(rtd)[1:]
    gone = rtd.F(time)
    assert np.isfinite(rtd.E(time)).all()
    assert np.abs(gone[0] + cumulative_trapezoid(rtd.E(time), time, initial=0) - gone).max() < 2e-4
    assert np.abs(cumulative_trapezoid(gone, time, initial=0) - rtd.ramp(time)).max() < 1e-6 * rtd.mean


@each_model
def test_nothing_leaves_early_and_everything_leaves_in_the_end(rtd):
    early = [-np.inf, -1.0, rtd.delay - 1e-9]
    assert not np.any([rtd.E(early), rtd.F(early), rtd.ramp(early)])
    assert rtd.F([1e9, np.inf]) == approx([1, 1])
    assert 1e7 - rtd.ramp(1e7) == approx(rtd.mean, rel=1e-5)


@each_model
def test_quantiles_invert_f_and_scale_with_time(rtd):
    assert rtd.F(rtd.quantile([0.5, 0.9])) == approx([0.5, 0.9], abs=1e-6)
    assert rtd.scaled(3).quantile(0.9) == approx(3 * rtd.quantile(0.9), rel=1e-6)


@each_model
def test_a_distribution_survives_the_trip_to_a_worker(rtd):
    copy = pickle.loads(pickle.dumps(rtd))
    assert {rtd: 1}[copy] == 1
    assert copy.F(rtd.mean) == rtd.F(rtd.mean)


def test_plug_flow_leaves_all_at_once():
    assert Plug(5).F([4.999, 5]).tolist() == [0, 1]
    assert (Plug(5).ramp(7), Plug(5).quantile(0.3), Plug(5).sd) == (2, 5, 0)


def test_laminar_flow_is_tau_squared_over_two_t_cubed():
    tube, time = Convection.laminar(10), np.array([5, 8, 100])
    assert tube.E(time) == approx(100 / (2 * time**3))
    assert tube.F(time) == approx(1 - 25 / time**2)
    assert tube.sd == math.inf
    cosine = quad(lambda t: 50 / t**3, 5, np.inf, weight="cos", wvar=2 * np.pi * 0.4)[0]
    assert tube.frequency_response(0.4).real == approx(cosine, abs=1e-7)


@pytest.mark.parametrize("pe", [0.1, 3, 50])
def test_closed_dispersion_has_the_textbook_variance(pe):
    assert Dispersion(7, pe).variance / 49 == approx(2 / pe - 2 * (1 - math.exp(-pe)) / pe**2)


def test_open_dispersion_is_levenspiels_curve():
    theta = np.array([0.5, 1, 2])
    curve = np.sqrt(8 / (4 * np.pi * theta)) * np.exp(-8 * (1 - theta) ** 2 / (4 * theta))
    assert Dispersion(1 + 2 / 8, 8, open=True).E(theta) == approx(curve)


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("n", [1.001, 2, 9.43, 1e4])
def test_tanks_and_bodenstein_numbers_convert_both_ways(n, is_open):
    bodenstein = bodenstein_from_n(n, open=is_open)
    assert n_from_bodenstein(bodenstein, open=is_open) == approx(n)
    assert Dispersion(60, bodenstein, 10, is_open).sd == approx(sd_from_n(60, n, 10))


def test_unequal_tanks_are_a_difference_of_exponentials_and_equal_ones_a_gamma():
    time = np.linspace(0, 200, 50)
    assert UnequalTanks((5, 20)).E(time) == approx((np.exp(-time / 20) - np.exp(-time / 5)) / 15, abs=1e-11)
    assert UnequalTanks((8,) * 5).F(time) == approx(Tanks(40, 5).F(time), abs=1e-10)


def test_levenspiels_pulse_has_a_mean_of_15_minutes():
    curve = Measured(np.arange(0, 40, 5), [0, 3, 5, 5, 4, 2, 1, 0])
    # Straight lines between the samples add a sixth of the squared step to the textbook's 47.5.
    assert (curve.mean, curve.variance) == approx((15, 47.5 + 25 / 6))


def test_tanks_in_series_match_the_same_tanks_taken_together():
    time = np.linspace(0, 300, 301)
    assert series(Tanks(12, 1, 2), Tanks(40, 2), Plug(1)).F(time) == approx(
        UnequalTanks((10, 20, 20), 3).F(time), abs=1e-6
    )


def test_recycling_round_a_stirred_tank_changes_nothing():
    time = np.linspace(0, 300, 301)
    assert recycle(Tanks(3), 0.9).F(time) == approx(Tanks(30).F(time), abs=1e-6)


def test_recycled_plug_flow_leaves_in_halving_pulses():
    assert recycle(Plug(10), 0.5, Plug(2)).F([9.9, 10, 21.9, 22, 34]) == approx([0, 0.5, 0.5, 0.75, 0.875])


def test_a_bypass_leaves_at_once_and_a_dead_volume_shortens_the_mean():
    assert bypass(Tanks(10), 0.2).F([0, 10]) == approx([0.2, 1 - 0.8 / math.e])
    assert dead_volume(Tanks(10, 3), 0.25) == Tanks(7.5, 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tanks(10, 0),
        lambda: Tanks(10, 2, 10),
        lambda: Tanks(math.nan),
        lambda: Tanks(10).quantile(1.5),
        lambda: Convection(10, 0),
        lambda: Measured((0, 2, 1), (0, 1, 0)),
        lambda: Measured((0, 1, 2), (0, 1, -1)),
        lambda: parallel([Plug(1), Plug(2)], [0.5, 0.6]),
        lambda: recycle(Plug(1), 1.0),
        lambda: bodenstein_from_n(0.9),
    ],
)
def test_an_impossible_distribution_is_refused(make):
    with pytest.raises(InputError):
        make()


NETWORKS = {
    **{name: MODELS[name] for name in ("tanks with a delay", "ten thousand tanks", "closed 2", "open 30", "parallel")},
    **{name: MODELS[name] for name in ("unequal tanks", "series", "bypasses in series")},
    "laminar": Convection.laminar(100),
    "recycled tanks": recycle(bypass(Tanks(10, 3), 0.2), 0.7),
}


@pytest.mark.parametrize("rtd", NETWORKS.values(), ids=NETWORKS)
def test_a_network_of_tanks_keeps_the_mass_and_the_mean_and_reports_its_error(rtd):
    network = approximate(rtd)
    balance = -np.diag(network.rates)
    for source, target, share in network.routes:
        balance[target, source] += share * network.rates[source]
    assert min(network.inlet) >= 0
    assert sum(network.inlet) + network.direct == approx(1)
    assert network.delay - np.linalg.solve(balance, network.inlet).sum() == approx(rtd.mean)
    step = (rtd.quantile(0.99) - network.delay) / 500
    advance, inside, worst = expm(balance * step), np.array(network.inlet), 0.0
    for wanted in rtd.F(network.delay + step * np.arange(1, 501)):
        inside = advance @ inside
        worst = max(worst, abs(1 - inside.sum() - wanted))
    assert worst <= 1.2 * network.error + 1e-6
    assert network.error < 2e-3
    assert len(network.rates) <= 60


def test_tanks_cannot_draw_two_plugs_and_the_error_says_so():
    assert approximate(parallel([Plug(10), Plug(30)], [0.5, 0.5])).error >= 0.25
