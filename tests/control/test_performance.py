import math

import numpy as np
import pytest
from pytest import approx

from pharmaflow.control import performance

TIME = np.linspace(0, 1000, 4001)


def test_a_sine_spends_a_third_of_its_time_above_half_its_amplitude():
    assert performance.time_fraction_above(TIME, np.sin(2 * np.pi * TIME / 100) - 0.5) == approx(1 / 3, rel=1e-3)


def test_the_largest_rate_is_over_one_step_however_fine_the_grid():
    assert performance.largest_rate(TIME, (TIME > 503) * 2.0, 10.0) == approx(0.2)


def test_smoothing_keeps_a_parabola_and_gives_a_spike_the_tabulated_weight():
    parabola = TIME**2
    assert performance.smooth(TIME, parabola, 4.0, 15, 2)[::16] == approx(parabola[::16], abs=1e-6)
    assert performance.smooth(TIME, (TIME == 500) * 1.0, 4.0, 15, 2).max() == approx(167 / 1105)


def test_a_disturbance_that_is_cut_short_counts_until_the_loop_settles_after_the_next():
    error = sum(np.where(at <= TIME, np.exp(-np.abs(TIME - at) / 50), 0) for at in (100, 120))
    found = performance.measure_responses(TIME, error, [0, 100, 120], 0.1, 1e-9, offset=False)
    assert performance.settling_time(found) == approx(20 + 50 * math.log((1 + math.exp(-0.4)) / 0.1), rel=1e-4)


@pytest.mark.parametrize("growth", [0, 1 / 500])
def test_a_lasting_oscillation_is_found_with_its_period(growth):
    error = np.exp(growth * TIME) * np.sin(2 * np.pi * TIME / 120)
    assert performance.find_oscillation(TIME, error, [0], 1e-9).period == approx(120, rel=0.02)


def test_noise_a_fading_swing_and_separate_disturbances_are_not_oscillation():
    assert not performance.find_oscillation(TIME, np.exp(-TIME / 100) * np.sin(2 * np.pi * TIME / 120), [0], 1e-9)
    assert not performance.find_oscillation(TIME, (-1.0) ** (TIME // 100), np.arange(0, 1000, 100).tolist(), 1e-9)
    draws = (np.random.default_rng(seed).standard_normal(251) for seed in range(100))
    noises = (performance.smooth(TIME[::16], draw, 4.0, 15, 2) for draw in draws)
    assert not any(performance.find_oscillation(TIME[::16], noise, [0], 1e-9) for noise in noises)
