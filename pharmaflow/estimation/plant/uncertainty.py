"""The covariance of a fit's estimates, from its linearisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, stdtrit

from pharmaflow.case.vary import Variable
from pharmaflow.estimation.plant import autocorrelation
from pharmaflow.estimation.plant.losses import Loss, VarianceGroup
from pharmaflow.flowsheet.signals import Array

CONFIDENCE = 0.95
SINGULAR = 1e-9
"""An eigenvalue of the information, scaled to a unit diagonal, that is no more than the gradients' own error."""
COLLINEAR = 0.02
"""An eigenvalue that is small enough to mention. For two parameters it is a correlation of 0.98."""
NO_EFFECT = 1e-3
"""A parameter has no effect if its whole range moves the residuals by less than this many standard deviations."""
MISSTATED_SD_P_VALUE = 1e-3
"""A stated sd is overruled by residuals that it would give less often than this."""
OUTLIER_Z = 4.5
MAD_TO_SD = 1.4826
"""The standard deviation of a normal distribution over its median absolute deviation."""


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """What one group's residuals say about its errors."""

    group: VarianceGroup
    sd: float
    """The standard deviation of one sample; NaN if there are too few to tell."""
    freedom: float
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

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self) -> Array:
        return np.clip(self.covariance / np.outer(self.std_errors, self.std_errors), -1, 1)

    @property
    def t_quantile(self) -> Array:
        """How many standard errors an interval spans to each side."""
        return stdtrit(self.freedom, (1 + CONFIDENCE) / 2)


class _Contribution(NamedTuple):
    """A group's part in the curvature of the loss, and in the variance of its gradient."""

    noise: NoiseEstimate
    curvature: Array
    plain: Array
    variance: Array


def _pseudo_inverse(information: Array) -> tuple[Array, Array, Array, Array]:
    """The pseudo-inverse; and the eigenvalues and eigenvectors at a unit diagonal, with the scales that give it."""
    sizes = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    kept = vectors[:, eigenvalues > SINGULAR] / sizes[:, None]
    return kept / eigenvalues[eigenvalues > SINGULAR] @ kept.T, eigenvalues, vectors, sizes


def _find_outliers(group: VarianceGroup, standardised: Array) -> NDArray[np.intp]:
    robust_sd = max(MAD_TO_SD * float(np.median(np.abs(standardised))), 1.0 if group.sd else 0.0)
    return group.rows[np.abs(standardised) > OUTLIER_Z * robust_sd]


def _group_contribution(
    loss: Loss, group: VarianceGroup, residuals: Array, jacobian: Array, inverse: Array
) -> _Contribution:
    """Return a group's terms in Huber's sandwich estimator, which for least squares is the usual s²(JᵀJ)⁻¹."""
    sigma, count = loss.scale(group, residuals), group.size
    standardised, rows = residuals[group.rows] / sigma, jacobian[group.rows] / sigma
    gram, influence = rows.T @ rows, loss.weights(standardised) * standardised
    chi_square = float(influence @ influence)
    freedom = count - loss.information * float(np.sum(inverse * gram))
    has_freedom = freedom > 0.5
    overruled = group.sd is not None and has_freedom and chdtrc(freedom, chi_square) < MISSTATED_SD_P_VALUE
    if group.sd is None or overruled:
        curvature = max(float(np.mean(loss.curvatures(standardised))), 0.1)
        variance = max(chi_square, count * (group.floor / sigma) ** 2) / freedom if has_freedom else math.nan
        sd = sigma * math.sqrt(variance) / curvature
    else:
        curvature = variance = loss.information
        freedom, sd = math.inf, group.sd

    edges = np.cumsum([len(block.values) for block in group.blocks])[:-1]
    acf = autocorrelation.sample_autocorrelation(np.split(influence, edges))
    # Data with no noise leave only the solver's own error, which is smooth and of no account.
    noisy = np.sqrt(np.mean(residuals[group.rows] ** 2)) > 10 * group.floor
    correlation, correlated_gram = None, gram
    if noisy and autocorrelation.is_significant(acf, count):
        full_acf = autocorrelation.extrapolate(acf, count, count)
        by_block = [autocorrelation.toeplitz_product(block, full_acf) for block in np.split(rows, edges)]
        correlation, correlated_gram = float(acf[1]), np.sum(by_block, axis=0)
        correlation_time = max(2 * full_acf.sum() - 1, 1.0)
        freedom = min(freedom, max(freedom / correlation_time, 3.0))
    outliers = _find_outliers(group, standardised) if noisy and count >= 20 else group.rows[:0]
    noise = NoiseEstimate(group, sd, freedom, bool(overruled), correlation, outliers)
    return _Contribution(noise, curvature * gram, variance * gram, variance * correlated_gram)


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


def _satterthwaite_freedom(covariances: Array, noises: Sequence[NoiseEstimate]) -> Array:
    """Return each parameter's degrees of freedom, when its variance is a sum of one estimate from each group."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    fractions = variances / np.maximum(variances.sum(axis=0), 1e-300)
    inverse_freedom = np.array([1 / max(noise.freedom, 0.5) for noise in noises])
    return 1 / np.maximum(inverse_freedom @ fractions**2, 1e-9)


def _no_narrower_than(covariance: Array, plain: Array) -> Array:
    """Widen a covariance to the plain variances: autocorrelation is known too roughly to narrow an interval."""
    covariance = (covariance + covariance.T) / 2
    inflation = np.sqrt(np.fmax(np.diag(plain) / np.maximum(np.diag(covariance), 1e-300), 1.0))
    return covariance * np.outer(inflation, inflation)


def estimate_uncertainty(variables: Sequence[Variable], loss: Loss, residuals: Array, jacobian: Array) -> Uncertainty:
    widths = np.array([variable.high - variable.low for variable in variables])
    no_effect = _has_no_effect(loss, residuals, jacobian, widths)
    jacobian = jacobian * ~no_effect
    first_inverse = _pseudo_inverse(loss.derivatives(residuals, jacobian).hessian)[0]  # type: ignore[arg-type]
    terms = [_group_contribution(loss, group, residuals, jacobian, first_inverse) for group in loss.groups]
    noises = [term.noise for term in terms]

    inverse, eigenvalues, vectors, sizes = _pseudo_inverse(np.sum([term.curvature for term in terms], axis=0))
    by_group = np.array([inverse @ term.variance @ inverse for term in terms])
    plain = inverse @ np.sum([term.plain for term in terms], axis=0) @ inverse
    covariance = _no_narrower_than(by_group.sum(axis=0), plain)

    # Along a direction that the data do not determine, a quarter of the bounds' range stands for the standard error.
    null_space = vectors[:, eigenvalues <= SINGULAR]
    directions = null_space / sizes[:, None]
    directions = directions / np.abs(directions / widths[:, None]).max(axis=0, initial=0.0) / 4
    one_or_nan = np.where(np.sum(null_space**2, axis=1) > 1e-4, np.nan, 1.0)
    insensitive = np.flatnonzero(no_effect).tolist()
    return Uncertainty(
        covariance=covariance * np.outer(one_or_nan, one_or_nan),
        plain_errors=np.sqrt(np.abs(np.diag(plain))) * one_or_nan,
        curvature_errors=np.sqrt(np.diag(inverse)) * one_or_nan,
        freedom=_satterthwaite_freedom(by_group, noises),
        finite_covariance=covariance + directions @ directions.T,
        insensitive=insensitive,
        collinear_sets=_find_collinear_sets(eigenvalues, vectors, insensitive),
        noises=noises,
    )
