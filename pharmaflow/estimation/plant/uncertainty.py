"""The covariance of a fit's estimates, from its linearisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pharmaflow.case.vary import Variable
from pharmaflow.estimation.plant.losses import MAD_TO_SD, Loss, VarianceGroup
from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation
from pharmaflow.estimation.statistics.covariance import (
    ErrorGroup,
    Linearisation,
    contradicts_stated_errors,
    t_quantile,
    widened,
)
from pharmaflow.flowsheet.signals import Array

SINGULAR = 1e-9
"""An eigenvalue of the information, scaled to a unit diagonal, that is no more than the gradients' own error."""
COLLINEAR = 0.02
"""An eigenvalue that is small enough to mention. For two parameters it is a correlation of 0.98."""
NO_EFFECT = 1e-3
"""A parameter has no effect if its whole range moves the residuals by less than this many standard deviations."""
OUTLIER_Z = 4.5


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """What one group's residuals say about its errors."""

    group: VarianceGroup
    sd: float
    """The standard deviation of one sample; NaN if there are too few to tell."""
    overruled: bool
    """Whether the residuals are too large for the stated sd."""
    correlation: float | None
    """The lag-1 autocorrelation of the residuals, if it is significant."""
    outliers: NDArray[np.intp]
    """Rows of the residuals."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Array
    """NaN for a parameter that the data do not determine."""
    plain_errors: Array
    """The standard errors if the residuals were independent."""
    curvature_errors: Array
    """Those that the loss's own curvature implies, which a profile is measured in."""
    freedom: Array
    finite_covariance: Array
    """The covariance for predictions, in which what the data do not determine is as uncertain as its bounds allow."""
    insensitive: Sequence[int]
    """Parameters that have no effect."""
    collinear_sets: Sequence[tuple[float, list[int]]]
    """Sets of parameters whose effects nearly cancel, each after its eigenvalue."""
    noises: Sequence[NoiseEstimate]
    linearisation: Linearisation = field(repr=False)

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self) -> Array:
        return np.clip(self.covariance / np.outer(self.std_errors, self.std_errors), -1, 1)

    @property
    def t_quantile(self) -> Array:
        """How many standard errors an interval spans to each side."""
        return t_quantile(self.freedom)

    def widened(self, least_variances: Array) -> "Uncertainty":
        wider = widened(self.covariance, least_variances), widened(self.finite_covariance, least_variances)
        return replace(self, covariance=wider[0], finite_covariance=wider[1])


def _find_outliers(group: VarianceGroup, standardised: Array) -> NDArray[np.intp]:
    robust_sd = max(MAD_TO_SD * float(np.median(np.abs(standardised))), 1.0 if group.sd else 0.0)
    return group.rows[np.abs(standardised) > OUTLIER_Z * robust_sd]


def _estimate_noise(
    loss: Loss, group: VarianceGroup, residuals: Array, rows: Array, leverage: float
) -> tuple[NoiseEstimate, ErrorGroup]:
    """`rows` are the group's Jacobian over its scale, and `leverage` how many parameters its samples pay for."""
    sigma, count = loss.scale(group, residuals), group.size
    standardised = residuals[group.rows] / sigma
    influence = loss.weights(standardised) * standardised
    chi_square, freedom = float(influence @ influence), count - leverage
    has_freedom = freedom > 0.5
    overruled = group.sd is not None and has_freedom and contradicts_stated_errors(chi_square, freedom)
    if group.sd is None or overruled:
        curvature = max(float(np.mean(loss.curvatures(standardised))), 0.1)
        variance = max(chi_square, count * (group.floor / sigma) ** 2) / freedom if has_freedom else math.nan
        sd = sigma * math.sqrt(variance) / curvature
    else:
        curvature = variance = loss.information
        freedom, sd = math.inf, group.sd

    # Data with no noise leave only the solver's own error, which is smooth and of no account.
    noisy = np.sqrt(np.mean(residuals[group.rows] ** 2)) > 10 * group.floor
    autocorrelation = Autocorrelation.of(group.split(influence)) if noisy else None
    outliers = _find_outliers(group, standardised) if noisy and count >= 20 else group.rows[:0]
    noise = NoiseEstimate(group, sd, overruled, autocorrelation.lag1 if autocorrelation else None, outliers)
    return noise, ErrorGroup(rows, variance, freedom, autocorrelation, curvature)


def _find_collinear_sets(
    eigenvalues: Array, vectors: Array, insensitive: Sequence[int]
) -> list[tuple[float, list[int]]]:
    sets: list[tuple[float, list[int]]] = []
    # Within a null space of several dimensions the eigenvectors are arbitrary, but its projector is not.
    null = vectors[:, eigenvalues <= SINGULAR]
    linked = np.abs(null @ null.T) > 1e-4
    for members in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked):
        if len(members) > 1:
            sets.append((0.0, list(members)))
    for eigenvalue, vector in zip(eigenvalues.tolist(), np.abs(vectors.T), strict=True):
        if SINGULAR < eigenvalue < COLLINEAR:
            sets.append(
                (eigenvalue, [i for i in np.flatnonzero(vector > 0.25 * vector.max()).tolist() if i not in insensitive])
            )
    return [(eigenvalue, members) for eigenvalue, members in sets if len(members) > 1]


def _has_no_effect(loss: Loss, residuals: Array, jacobian: Array, widths: Array) -> NDArray[np.bool_]:
    """Mark each parameter whose whole range hardly moves the residuals, beside either their noise or their level."""
    over_noise = sum(
        np.sum((jacobian[group.rows] / loss.scale(group, residuals)) ** 2, axis=0) for group in loss.groups
    )
    over_level = sum(np.mean((jacobian[group.rows] / group.level) ** 2, axis=0) for group in loss.groups)
    return (np.sqrt(over_noise) * widths < NO_EFFECT) | (np.sqrt(over_level) * widths < 1e-8)


def estimate_uncertainty(variables: Sequence[Variable], loss: Loss, residuals: Array, jacobian: Array) -> Uncertainty:
    widths = np.array([variable.high - variable.low for variable in variables])
    no_effect = _has_no_effect(loss, residuals, jacobian, widths)
    jacobian = jacobian * ~no_effect
    rows = [jacobian[group.rows] / loss.scale(group, residuals) for group in loss.groups]
    gains = Linearisation([ErrorGroup(own) for own in rows], SINGULAR).gains
    estimated = [
        _estimate_noise(loss, group, residuals, own, float(np.sum(own * gain)))
        for group, own, gain in zip(loss.groups, rows, gains, strict=True)
    ]
    linear = Linearisation([errors for _, errors in estimated], SINGULAR)
    covariance, eigenvalues, vectors = linear.covariance, linear.eigenvalues, linear.eigenvectors

    # Along a direction that the data do not determine, a quarter of the bounds' range stands for the standard error.
    null_space = vectors[:, eigenvalues <= SINGULAR]
    directions = null_space / linear.sizes[:, None]
    directions = directions / np.abs(directions / widths[:, None]).max(axis=0, initial=0.0) / 4
    one_or_nan = np.where(np.sum(null_space**2, axis=1) > 1e-4, np.nan, 1.0)
    insensitive = np.flatnonzero(no_effect).tolist()
    return Uncertainty(
        covariance=covariance * np.outer(one_or_nan, one_or_nan),
        plain_errors=np.sqrt(np.abs(np.diag(linear.plain))) * one_or_nan,
        curvature_errors=np.sqrt(np.diag(linear.inverse)) * one_or_nan,
        freedom=linear.freedom,
        finite_covariance=covariance + directions @ directions.T,
        insensitive=insensitive,
        collinear_sets=_find_collinear_sets(eigenvalues, vectors, insensitive),
        noises=[noise for noise, _ in estimated],
        linearisation=linear,
    )
