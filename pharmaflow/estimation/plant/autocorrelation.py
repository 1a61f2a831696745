"""Whether residuals run together, and how much less the samples then tell."""

import math
from collections.abc import Sequence

import numpy as np

from pharmaflow.flowsheet.signals import Array

MOST_LAGS = 30
FEWEST_SAMPLES = 10
UNLIKELY = 3.0
"""In standard deviations of what chance gives. A fit may have many tags, so the bar is high."""


def correlations(runs: Sequence[Array]) -> Array:
    """The correlation of residuals 0, 1, 2... samples apart, pooled over several runs of them."""
    lags = range(min(MOST_LAGS, max(map(len, runs)) // 4) + 1)
    sums = np.array([sum(run[lag:] @ run[: max(len(run) - lag, 0)] for run in runs) for lag in lags])
    return sums / sums[0] if sums[0] else np.ones(1)


def run_together(found: Array, count: int) -> bool:
    """Neighbours show a quick drift; a slow one under much noise shows only in the sum over many lags."""
    if count < FEWEST_SAMPLES or len(found) < 2:
        return False
    return max(found[1], found[1:].sum() / math.sqrt(len(found) - 1) / 1.2) * math.sqrt(count) > UNLIKELY


def _autoregression(found: Array, count: int) -> Array:
    """Yule and Walker's coefficients, of the order that Akaike's criterion prefers, by Levinson's recursion."""
    coefficients, variance, fits = np.zeros(0), 1.0, []
    for order in range(1, len(found)):
        partial = (found[order] - coefficients @ found[order - 1 : 0 : -1]) / variance
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variance *= 1 - partial**2
        fits.append((count * math.log(variance) + 2 * order, coefficients))
    return min(fits, key=lambda fit: fit[0])[1]


def extended(found: Array, count: int, length: int) -> Array:
    """The correlations at every lag below `length`, as an autoregression continues them."""
    coefficients = _autoregression(found, count)
    order = len(coefficients)
    whole = np.concatenate([found[: order + 1], np.zeros(max(length - order - 1, 0))])
    for lag in range(order + 1, length):
        recent = whole[lag - order : lag]
        if np.abs(recent).max() < 1e-6:
            break
        whole[lag] = coefficients[::-1] @ recent
    return whole


def correlated_square(rows: Array, whole: Array) -> Array:
    """rowsᵀ R rows, where R has the correlation `whole[k]` on its k-th diagonals."""
    count = len(rows)
    spectrum = np.fft.rfft(np.concatenate([whole[:count], [0.0], whole[count - 1 : 0 : -1]]))
    smeared = np.fft.irfft(spectrum[:, None] * np.fft.rfft(rows, 2 * count, axis=0), axis=0)[:count]
    return rows.T @ smeared
