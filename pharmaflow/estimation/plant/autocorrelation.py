"""The autocorrelation function (ACF) of residuals, and its effect on the variance of estimates."""

import math
from collections.abc import Sequence

import numpy as np

from pharmaflow.flowsheet.signals import Array

MOST_LAGS = 30
FEWEST_SAMPLES = 10
CRITICAL_Z = 3.0
"""The z-score above which autocorrelation is significant. It is high because a fit may have many tags."""


def sample_autocorrelation(runs: Sequence[Array]) -> Array:
    """The correlation of residuals 0, 1, 2... samples apart, pooled over several runs of them."""
    lags = range(min(MOST_LAGS, max(map(len, runs)) // 4) + 1)
    sums = np.array([sum(run[lag:] @ run[: max(len(run) - lag, 0)] for run in runs) for lag in lags])
    return sums / sums[0] if sums[0] else np.ones(1)


def is_significant(acf: Array, count: int) -> bool:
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
        variance *= 1 - partial**2
        fits.append((count * math.log(variance) + 2 * order, coefficients))
    return min(fits, key=lambda fit: fit[0])[1]


def extrapolate(acf: Array, count: int, length: int) -> Array:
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


def toeplitz_product(rows: Array, full_acf: Array) -> Array:
    """rowsᵀ R rows, where R has the correlation `full_acf[k]` on its k-th diagonals."""
    count = len(rows)
    spectrum = np.fft.rfft(np.concatenate([full_acf[:count], [0.0], full_acf[count - 1 : 0 : -1]]))
    product = np.fft.irfft(spectrum[:, None] * np.fft.rfft(rows, 2 * count, axis=0), axis=0)[:count]
    return rows.T @ product
