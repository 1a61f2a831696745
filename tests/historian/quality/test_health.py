"""Gaps and flat stretches."""

import numpy as np

from pharmaflow.historian.quality.health import flat_stretches, gaps, seems_stuck
from tests.historian.test_series import series


def test_a_gap_is_missing_samples_and_not_sparser_sampling():
    assert gaps(series([*range(20), *range(30, 50)], range(40))) == [(19, 30)]
    assert gaps(series([*range(30), *range(30, 100, 5)], range(44))) == []


def test_a_noisy_tag_that_stands_still_seems_stuck_and_a_setpoint_does_not():
    noisy = np.random.default_rng(1).normal(size=200)
    noisy[50:80] = 0.25
    assert flat_stretches(series(range(200), noisy)) == [(50, 79)]
    assert seems_stuck(series(range(200), noisy))
    assert not seems_stuck(series(range(200), [1] * 100 + [2] * 100))
