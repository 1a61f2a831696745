"""Resampling a series."""

import numpy as np
import pytest

from pharmaflow.errors import InputError
from pharmaflow.historian import Series


def series(time, values):
    values = np.array(values, dtype=float)
    return Series("x", None, np.array(time, dtype=float), values, ~np.isnan(values))


SPIKED = series([0, 1, 2, 3, 4, 5, 6, 13], [1, 100, 4, 5, np.nan, 7, np.nan, 9])


def test_a_block_median_ignores_a_spike_and_a_mean_does_not():
    median, mean = SPIKED.resampled("3 s", "median"), SPIKED.resampled("3 s", "mean")
    assert median.time.tolist() == [0, 3, 6, 12]
    np.testing.assert_array_equal(median.values, [4, 6, np.nan, 9])
    np.testing.assert_array_equal(mean.values, [35, 6, np.nan, 9])
    assert mean.centres[mean.good].tolist() == [1, 4, 13]


def test_a_hold_carries_the_last_good_value_over_bad_ones():
    assert SPIKED.resampled(2, "hold").values.tolist() == [1, 4, 5, 7, 7, 7, 7]
    np.testing.assert_array_equal(SPIKED.held([-1, 4.5, 99]), [np.nan, 5, 9])


@pytest.mark.parametrize("by", ["hold", "mean"])
def test_resampling_to_the_logged_period_changes_nothing(by):
    logged = series(np.round(np.arange(50) * 0.1, 6), np.arange(50))
    assert logged.resampled(0.1, by).values.tolist() == list(range(50))


def test_a_grid_too_fine_to_hold_is_refused():
    with pytest.raises(InputError, match="longer period"):
        SPIKED.resampled(1e-9, "hold")
