"""The covariance of estimates from a fit's linearisation, and the intervals that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, stdtrit

from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation
from pharmaflow.flowsheet.signals import Array

CONFIDENCE = 0.95
ROUNDING = 1e-28
"""An eigenvalue of the information, scaled to a unit diagonal, that only rounding keeps from zero."""
MISSTATED_SD_P_VALUE = 1e-3
"""Stated errors are overruled by residuals that they would give less often than this."""
FEWEST_FREEDOM = 3.0


@dataclass(frozen=True, eq=False)
class ErrorGroup:
    """Residuals whose errors are alike, each weighted as it was in the fit."""

    jacobian: Array
    variance: float | Array = 1.0
    """That of one weighted residual, or the whole covariance matrix of them all."""
    freedom: float = math.inf
    """The degrees of freedom with which the variance is known, if the residuals are independent."""
    autocorrelation: Autocorrelation | None = None
    curvature: float = 1.0
    """The mean second derivative of the loss, which is 1 for least squares."""

    @property
    def effective_freedom(self) -> float:
        correlation_time = self.autocorrelation.correlation_time if self.autocorrelation else 1.0
        return min(self.freedom, max(self.freedom / correlation_time, FEWEST_FREEDOM))

    def propagate(self, gain: Array, *, plain: bool = False) -> Array:
        """The covariance of gainᵀ × the errors. `plain` leaves out their autocorrelation."""
        if isinstance(self.variance, np.ndarray):
            return gain.T @ self.variance @ gain
        return self.variance * (
            self.autocorrelation.gram(gain) if self.autocorrelation and not plain else gain.T @ gain
        )


class Linearisation:
    """Huber's sandwich estimator, which for least squares with independent errors is the usual s²(JᵀJ)⁻¹.

    A direction in which the information, scaled to a unit diagonal, is at most `singular` is left out.
    """

    def __init__(self, groups: Sequence[ErrorGroup], singular: float = ROUNDING) -> None:
        self.groups = groups
        rows = np.vstack([math.sqrt(group.curvature) * group.jacobian for group in groups])
        # From the Jacobian itself, since forming JᵀJ would square its condition number.
        triangle = np.linalg.qr(rows, mode="r")
        norms = np.linalg.norm(triangle, axis=0)
        self.sizes = np.where(norms > 0, norms, 1.0)
        """The scales that give the information a unit diagonal."""
        _, singular_values, vectors = np.linalg.svd(triangle / self.sizes)
        self.eigenvalues = np.append(singular_values**2, np.zeros(len(norms) - len(singular_values)))[::-1]
        self.eigenvectors = vectors[::-1].T
        kept = self.eigenvalues > singular
        self._root = self.eigenvectors[:, kept] / self.sizes[:, None] / np.sqrt(self.eigenvalues[kept])
        self.inverse = self._root @ self._root.T
        """Of the information."""

    @cached_property
    def gains(self) -> list[Array]:
        """For each group, how far each of its samples (a row) moves each estimate."""
        return [group.jacobian @ self._root @ self._root.T for group in self.groups]

    @cached_property
    def plain(self) -> Array:
        """The covariance if the residuals were independent."""
        parts = [group.propagate(gain, plain=True) for group, gain in zip(self.groups, self.gains, strict=True)]
        return np.sum(parts, axis=0)

    @cached_property
    def _by_group(self) -> Array:
        return np.array([group.propagate(gain) for group, gain in zip(self.groups, self.gains, strict=True)])

    @cached_property
    def covariance(self) -> Array:
        """No variance is below the plain one: autocorrelation is known too roughly to narrow an interval."""
        return widened(self._by_group.sum(axis=0), np.diag(self.plain))

    @cached_property
    def freedom(self) -> Array:
        """Each estimate's degrees of freedom by Satterthwaite's rule, its variance being a sum over the groups."""
        variances = np.diagonal(self._by_group, axis1=1, axis2=2)
        fractions = variances / np.maximum(variances.sum(axis=0), 1e-300)
        inverse_freedom = np.array([1 / max(group.effective_freedom, 0.5) for group in self.groups])
        return 1 / np.maximum(inverse_freedom @ fractions**2, 1e-9)


def widened(covariance: Array, least_variances: Array) -> Array:
    """The same correlations, with no variance below those given."""
    covariance = (covariance + covariance.T) / 2
    factors = np.sqrt(np.fmax(least_variances / np.maximum(np.diag(covariance), 1e-300), 1.0))
    return covariance * np.outer(factors, factors)


def contradicts_stated_errors(chi_square: float, freedom: float) -> bool:
    return bool(chdtrc(freedom, chi_square) < MISSTATED_SD_P_VALUE)


def t_quantile(freedom: ArrayLike) -> Array:
    """How many standard errors a 95 % interval spans to each side."""
    return np.asarray(stdtrit(freedom, (1 + CONFIDENCE) / 2))


def interval(
    value: float, half_width: float, low: float, high: float, *, logarithmic: bool = False
) -> tuple[float, float]:
    """The ends of an interval within bounds. A `logarithmic` one is symmetric in the logarithm of a positive value."""
    ends = value - half_width, value + half_width
    if logarithmic:
        factor = math.exp(half_width / value) if half_width < 50 * value else math.inf
        ends = value / factor, value * factor
    return float(np.maximum(ends[0], low)), float(np.minimum(ends[1], high))
