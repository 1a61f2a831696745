"""The autocorrelation function (ACF) of residuals, and its effect on the variance of estimates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pharmaflow.flowsheet.signals import Array

MOST_LAGS = 30
FEWEST_SAMPLES = 10
CRITICAL_Z = 3.0
"""The z-score above which autocorrelation is significant. It is high because a fit may have many tags."""


def sample_autocovariance(runs: Sequence[Array]) -> Array:
    """The mean product of residuals 0, 1, 2... samples apart, pooled over several runs of them."""
    lags = range(min(MOST_LAGS, max(map(len, runs)) // 4) + 1)
    sums = np.array([sum(run[lag:] @ run[: max(len(run) - lag, 0)] for run in runs) for lag in lags])
    return sums / sum(map(len, runs))


def _is_significant(acf: Array, count: int) -> bool:
    """Test the ACF of `count` residuals against white noise.

    Lag 1 shows a quick drift. A slow drift under much noise shows only in the sum over many lags.
    """
    if count < FEWEST_SAMPLES or len(acf) < 2:
        return False
    return max(acf[1], acf[1:].sum() / math.sqrt(len(acf) - 1) / 1.2) * math.sqrt(count) > CRITICAL_Z


def _fit_autoregression(acf: Array, count: int) -> Array:
    """Yule and Walker's coefficients, of the order that Akaike's criterion prefers, by Levinson's recursion."""
    coefficients, variance, fits = np.zeros(0), 1.0, []
    for order in range(1, len(acf)):
        partial = (acf[order] - coefficients @ acf[order - 1 : 0 : -1]) / variance
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variance *= max(1 - partial**2, 1e-12)
        fits.append((count * math.log(variance) + 2 * order, coefficients))
    return min(fits, key=lambda fit: fit[0])[1]


def _extrapolate(acf: Array, count: int, length: int) -> Array:
    """The correlations at every lag below `length`, as an autoregression continues them."""
    coefficients = _fit_autoregression(acf, count)
    order = len(coefficients)
    full_acf = np.concatenate([acf[: order + 1], np.zeros(max(length - order - 1, 0))])
    for lag in range(order + 1, length):
        recent = full_acf[lag - order : lag]
        if np.abs(recent).max() < 1e-6:
            break
        full_acf[lag] = coefficients[::-1] @ recent
    return full_acf


def _toeplitz_product(rows: Array, acf: Array) -> Array:
    """rowsᵀ R rows, where R has the correlation `acf[k]` on its k-th diagonals."""
    acf = np.trim_zeros(acf[: len(rows)], "b")
    size = 1 << (len(rows) + len(acf)).bit_length()
    spectrum = 2 * np.fft.rfft(acf, size).real - acf[0]
    return np.fft.irfft(spectrum * np.fft.rfft(rows.T, size), size)[:, : len(rows)] @ rows


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """The serial correlation of residuals that come in one or more independent runs."""

    acf: Array
    lengths: Sequence[int]

    @classmethod
    def of(cls, runs: Sequence[Array]) -> "Autocorrelation | None":
        """None if chance could explain the correlation of these residuals."""
        autocovariance, lengths = sample_autocovariance(runs), [len(run) for run in runs]
        if not (autocovariance[0] > 0 and _is_significant(acf := autocovariance / autocovariance[0], sum(lengths))):
            return None
        return cls(_extrapolate(acf, sum(lengths), max(lengths)), lengths)

    @property
    def lag1(self) -> float:
        return float(self.acf[1])

    @property
    def correlation_time(self) -> float:
        """How many samples are worth one independent sample."""
        return max(2 * float(self.acf.sum()) - 1, 1.0)

    def gram(self, rows: Array) -> Array:
        """rowsᵀ R rows, where R is the residuals' correlation matrix."""
        runs = np.split(rows, np.cumsum(self.lengths)[:-1])
        return np.sum([_toeplitz_product(run, self.acf) for run in runs if len(run)], axis=0)
