import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter

from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation
from pharmaflow.estimation.statistics.covariance import ErrorGroup, Linearisation, interval, t_quantile

X = np.linspace(0, 1, 400)
DESIGN = np.column_stack([np.ones(len(X)), 1e9 * X])


def test_a_straight_line_has_the_textbook_errors_whatever_its_units():
    linear = Linearisation([ErrorGroup(DESIGN, variance=4.0, freedom=398)])
    spread = np.sum((X - X.mean()) ** 2)
    assert np.diag(linear.covariance) == pytest.approx([4 * np.mean(X**2) / spread, 4e-18 / spread], rel=1e-10, abs=0)
    assert linear.freedom == pytest.approx(398)


def test_drifting_noise_in_separate_runs_gives_the_errors_of_its_true_correlation_matrix():
    generator = np.random.default_rng(0)
    runs = [lfilter([0.6], [1, -0.8], generator.normal(size=count)) for count in (1500, 2500)]
    design = np.column_stack([np.ones(4000), np.sin(np.arange(4000) / 9)])
    gain, true = np.linalg.pinv(design), block_diag(*(toeplitz(0.8 ** np.arange(len(run))) for run in runs))
    linear = Linearisation([ErrorGroup(design, autocorrelation=Autocorrelation.of(runs))])
    assert np.diag(linear.covariance) ** 0.5 == pytest.approx(np.diag(gain @ true @ gain.T) ** 0.5, rel=0.1)


def test_white_noise_is_seldom_called_autocorrelated():
    runs = np.random.default_rng(1).normal(size=(300, 200))
    assert sum(Autocorrelation.of([run]) is not None for run in runs) <= 3


def test_intervals_follow_students_table_and_keep_within_bounds():
    assert t_quantile([4, np.inf]) == pytest.approx([2.776, 1.960], abs=1e-3)
    assert interval(1.0, 3.0, 0.0, 10.0) == (0.0, 4.0)
    assert interval(2.0, 2.0, 0.0, np.inf, logarithmic=True) == pytest.approx((2 / np.e, 2 * np.e))
