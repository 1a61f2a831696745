"""The values that the papers print, or that follow from their constants."""

import math

import numpy as np
import pytest
from pytest import approx

from pharmaflow.rtd import Plug, Tanks, bypass, n_from_sd, parallel, series
from pharmaflow.rtd.disturbances import funnel, largest_lump, longest_disturbance, passed_share, peak_density
from pharmaflow.rtd.filtering import cutoff, filterability, fluctuations
from pharmaflow.rtd.sampling import (
    detection_chance,
    random_detection_chance,
    sampling_interval,
    tightened_limit,
    time_in_view,
)


def blender(mean, sd):
    return Tanks(mean, n_from_sd(mean, sd))


ENGISCH = blender(68.8, 22.4)


def hurley(flow, first, second):
    """Blender 1, blender 2 and the feed frame (Hurley 2022, Table 5), at kg/h and rpm."""
    means = [
        465 / flow + 3540 / first + 3.49e5 / (flow * first) + 23.2,
        -270 / flow + 1.48e4 / second + 4.12e5 / (flow * second) - 34.6,
        5.19e4 / flow**2 + 62.1,
    ]
    return [Tanks(mean, 2, mean / (1 + 2 * ratio)) for mean, ratio in zip(means, (2.03e4, 0.378, 0.389), strict=True)]


@pytest.mark.parametrize(
    ("n", "shares"), [(0.1, [0.5268, 0.6185, 0.6626]), (0.5, [0.0797, 0.1769, 0.2482]), (1, [0.0100, 0.0488, 0.0952])]
)
def test_fewer_than_one_tank_bypasses_as_toson_found(n, shares):
    assert Tanks(100, n).F([1, 5, 10]) == approx(shares, abs=5e-5)


def test_one_tank_of_100_s_passes_a_six_hundredth_of_1_hz():
    assert filterability(Tanks(100, 1), 1.0) == approx(1.59e-3, abs=5e-6)


@pytest.mark.parametrize("n", [0.1, 0.5, 2, 17.3])
def test_filterability_follows_tosons_closed_form_whatever_the_delay(n):
    f = np.geomspace(1e-4, 1, 9)
    assert filterability(Tanks(130, n, 30), f) == approx((1 + (2 * np.pi * f * 100 / n) ** 2) ** (-n / 2))


def test_a_stirred_tank_halves_what_is_faster_than_root_three_over_its_time():
    assert cutoff(Tanks(100), 0.5) == approx(math.sqrt(3) / (2 * math.pi * 100), rel=1e-6)
    assert cutoff(bypass(Tanks(100), 0.2), 0.1) == math.inf


def test_each_sine_wave_keeps_its_own_share_of_variance():
    time = np.arange(2000) * 0.5
    spectrum = fluctuations(Tanks(10), 7 + 2 * np.sin(0.1 * np.pi * time) + np.cos(0.2 * np.pi * time), 0.5)
    assert spectrum.before.sum() == approx(2.5)
    assert spectrum.after.sum() == approx(2 / (1 + np.pi**2) + 0.5 / (1 + 4 * np.pi**2))
    assert spectrum.frequency[spectrum.before.argmax()] == approx(0.05)


@pytest.mark.parametrize("count", [100, 101])
def test_a_spectrum_sums_to_the_variance(count):
    record = np.random.default_rng(1).normal(size=count)
    assert fluctuations(Plug(3), record, 1.0).after.sum() == approx(record.var())


def test_hurleys_line_has_its_means_and_its_spread():
    units = hurley(50, 315, 210)
    assert [unit.mean for unit in units] == approx([65.90, 69.71, 82.86], abs=0.005)
    assert series(*units).sd == approx(57.26, abs=0.005)


@pytest.mark.parametrize(("flow", "speed", "left"), [(15, 180, 0.054), (90, 450, 0.205)])
def test_hurleys_first_blender_damps_30_percent_for_50_s(flow, speed, left):
    potency = funnel(hurley(flow, speed, 210)[0], [-0.3, 0.3], [50])
    assert potency.ravel() == approx([1 - left, 1 + left], abs=5e-4)


def test_hurleys_slow_line_holds_30_percent_within_5_for_70_s_not_200():
    line = series(*hurley(15, 180, 150))
    assert funnel(line, 0.3, 200) == approx(1.136, abs=5e-4)
    assert longest_disturbance(line, 0.05 / 0.3) == approx(70, abs=0.5)


def test_a_stirred_tank_passes_one_minus_an_exponential_of_a_square_upset():
    durations = np.array([0, 0.01, 5, 100, 2000])
    assert passed_share(Tanks(130, 1, 30), durations) == approx(-np.expm1(-durations / 100), abs=1e-9)


def test_plug_flow_passes_any_upset_whole_and_a_bypass_passes_its_share():
    assert passed_share(Plug(50), [1e-3, 10]) == approx([1, 1])
    assert passed_share(bypass(Tanks(100, 20), 0.1), 0.01) == approx(0.1)
    assert passed_share(parallel([Tanks(10, 2), Plug(73.3)], [0.7, 0.3]), 0.01) == approx(0.3, abs=1e-6)
    assert longest_disturbance(Plug(50), 0.5) == 0


def test_a_narrow_side_path_sets_the_peak():
    rtd = parallel([Tanks(100, 2), Tanks(400, 1e6)], [0.95, 0.05])
    assert peak_density(rtd) == approx(0.05 / (0.4 * math.sqrt(2 * math.pi)) + 0.95 * 0.16 * math.exp(-8), rel=1e-4)


def test_a_bypassing_unit_has_no_finite_peak():
    assert peak_density(Tanks(100, 0.9)) == peak_density(Plug(5)) == math.inf
    assert peak_density(Tanks(100, 1)) == approx(0.01, rel=1e-5)


def test_engischs_blender_is_9_43_tanks_sampled_every_9_to_15_s():
    assert ENGISCH.n == approx(9.43, abs=0.005)
    assert [sampling_interval(ENGISCH, count) for count in (3, 5)] == approx([14.93, 8.96], abs=0.005)


def test_a_pulse_that_peaks_at_125_percent_stays_above_121_74_for_one_sd():
    assert tightened_limit(ENGISCH, 1.25) == approx(1.2174, abs=5e-5)


@pytest.mark.parametrize(("share", "plain", "tightened"), [(0.01, 9, 24.1), (0.02, 18, 28.7), (0.05, 45, 50.3)])
def test_a_tightened_limit_lets_slower_sampling_see_every_upset(share, plain, tightened):
    assert time_in_view(ENGISCH, 900 * share, 1.25, 1.25) == approx(plain, abs=1e-3)
    assert time_in_view(ENGISCH, 900 * share, 1.25, 1.2175) == approx(tightened, abs=0.05)
    assert detection_chance(plain, [plain / 2, plain, 4 * plain]) == approx([1, 1, 0.25])


def test_with_two_peaks_the_tightened_limit_is_held_without_a_break():
    rtd = parallel([Tanks(40, 8), Tanks(100, 50)], [0.5, 0.5])
    time = np.arange(0, 300, 0.01)
    above = np.flatnonzero(0.25 * rtd.E(time) / rtd.E(time).max() < tightened_limit(rtd, 1.25) - 1.0001)
    assert 0.01 * np.diff(above).max() >= rtd.sd


def test_an_upset_far_longer_than_a_sharp_peak_is_in_view_throughout():
    assert time_in_view(Tanks(100, 1e5), 45, 1.25, 1.22) >= 45


def test_a_hundred_random_samples_miss_one_percent_a_third_of_the_time():
    assert random_detection_chance(0.01, 100) == approx(1 - 0.3660, abs=1e-4)


def test_engischs_lot_change_spans_24_7_to_140_s():
    assert ENGISCH.quantile([0.005, 0.995]) == approx([24.7, 140.0], abs=0.05)


def test_engischs_one_gram_pulse_peaks_at_106_9_percent():
    api = 30 / 3600 * 0.06
    assert 1 + 1e-3 * peak_density(blender(41.6, 12)) / api == approx(1.069, abs=5e-4)
    assert largest_lump(blender(41.6, 12), api, 0.25) == approx(3.63e-3, abs=5e-6)
    assert largest_lump(blender(71.7, 24.9), api, 0.25) == approx(7.40e-3, abs=5e-6)


@pytest.mark.parametrize(("rtd", "sd"), [(Tanks(68, 17, 39), 7.03), (Tanks(114, 2, 105), 6.36)])
def test_gyurkes_blenders_have_their_spread(rtd, sd):
    assert rtd.sd == approx(sd, abs=0.005)
