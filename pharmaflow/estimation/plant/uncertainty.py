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
from pharmaflow.estimation.plant.losses import Group, Loss
from pharmaflow.flowsheet.signals import Array

CONFIDENCE = 0.95
SINGULAR = 1e-9
"""An eigenvalue of the information, scaled to a unit diagonal, that is no more than the gradients' own error."""
TANGLED = 0.02
"""One that is small enough to mention: for two parameters, a correlation of 0.98."""
NO_EFFECT = 1e-3
"""A parameter has no effect if its whole range moves the residuals by less than this many standard deviations."""
MISSTATED = 1e-3
"""A stated sd is overruled by residuals that it would give less often than this."""
OUTLYING = 4.5


@dataclass(frozen=True, eq=False)
class Noise:
    """What one group's residuals say about its errors."""

    group: Group
    sd: float
    """Of one sample; NaN if there are too few to tell."""
    freedom: float
    overruled: bool
    """Whether the residuals are too large for the stated sd."""
    correlation: float | None
    """Between neighbouring residuals, if they run together."""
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
    """With what the data do not determine as uncertain as the bounds allow: for predictions."""
    idle: Sequence[int]
    """Parameters that have no effect."""
    tangles: Sequence[tuple[float, list[int]]]
    """Sets of parameters whose effects nearly cancel, each after its eigenvalue."""
    noises: Sequence[Noise]

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self) -> Array:
        return np.clip(self.covariance / np.outer(self.std_errors, self.std_errors), -1, 1)

    @property
    def reach(self) -> Array:
        """How many standard errors an interval spans to each side."""
        return stdtrit(self.freedom, (1 + CONFIDENCE) / 2)


class _Share(NamedTuple):
    """A group's part in the curvature of the loss, and in the variance of its gradient."""

    noise: Noise
    curvature: Array
    plain: Array
    variance: Array


def _inverse(information: Array) -> tuple[Array, Array, Array, Array]:
    """The pseudo-inverse; and the eigenvalues and eigenvectors at a unit diagonal, with the scales that give it."""
    sizes = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    kept = vectors[:, eigenvalues > SINGULAR] / sizes[:, None]
    return kept / eigenvalues[eigenvalues > SINGULAR] @ kept.T, eigenvalues, vectors, sizes


def _share(loss: Loss, group: Group, residuals: Array, jacobian: Array, inverse: Array) -> _Share:
    """Huber's sandwich, which for least squares is the usual s²(JᵀJ)⁻¹."""
    spread, count = loss.scale(group, residuals), group.size
    reduced, rows = residuals[group.rows] / spread, jacobian[group.rows] / spread
    square, pulls = rows.T @ rows, loss.weights(reduced) * reduced
    freedom = count - loss.information * float(np.sum(inverse * square))
    enough = freedom > 0.5
    overruled = group.sd is not None and enough and chdtrc(freedom, pulls @ pulls) < MISSTATED
    if group.sd is None or overruled:
        slope = max(float(np.mean(loss.curvatures(reduced))), 0.1)
        scatter = max(float(pulls @ pulls), count * (group.floor / spread) ** 2) / freedom if enough else math.nan
        sd = spread * math.sqrt(scatter) / slope
    else:
        slope, scatter, freedom, sd = loss.information, loss.information, math.inf, group.sd

    edges = np.cumsum([len(block.values) for block in group.blocks])[:-1]
    found = autocorrelation.correlations(np.split(pulls, edges))
    # Data with no noise leave only the solver's own error, which is smooth and of no account.
    noisy = np.sqrt(np.mean(residuals[group.rows] ** 2)) > 10 * group.floor
    correlation, widened = None, square
    if noisy and autocorrelation.run_together(found, count):
        whole = autocorrelation.extended(found, count, count)
        widened = np.sum([autocorrelation.correlated_square(part, whole) for part in np.split(rows, edges)], axis=0)
        correlation = float(found[1])
        freedom = min(freedom, max(freedom / max(2 * whole.sum() - 1, 1.0), 3.0))
    typical = max(1.4826 * float(np.median(np.abs(reduced))), 1.0 if group.sd else 0.0)
    outliers = group.rows[np.abs(reduced) > (OUTLYING * typical if noisy and count >= 20 else np.inf)]
    noise = Noise(group, sd, freedom, bool(overruled), correlation, outliers)
    return _Share(noise, slope * square, scatter * square, scatter * widened)


def _tangles(eigenvalues: Array, vectors: Array, idle: Sequence[int]) -> list[tuple[float, list[int]]]:
    found: list[tuple[float, list[int]]] = []
    # Within a null space of several dimensions the eigenvectors are arbitrary, but its projector is not.
    null = vectors[:, eigenvalues <= SINGULAR]
    linked = np.abs(null @ null.T) > 1e-4
    for members in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked):
        if len(members) > 1:
            found.append((0.0, list(members)))
    for eigenvalue, vector in zip(eigenvalues.tolist(), np.abs(vectors.T), strict=True):
        if SINGULAR < eigenvalue < TANGLED:
            found.append(
                (eigenvalue, [i for i in np.flatnonzero(vector > 0.25 * vector.max()).tolist() if i not in idle])
            )
    return [(eigenvalue, members) for eigenvalue, members in found if len(members) > 1]


def uncertainty(variables: Sequence[Variable], loss: Loss, residuals: Array, jacobian: Array) -> Uncertainty:
    widths = np.array([variable.high - variable.low for variable in variables])
    effects = sum(np.sum((jacobian[g.rows] / loss.scale(g, residuals)) ** 2, axis=0) for g in loss.groups)
    relative = sum(np.mean((jacobian[g.rows] / g.level) ** 2, axis=0) for g in loss.groups)
    inert = (np.sqrt(effects) * widths < NO_EFFECT) | (np.sqrt(relative) * widths < 1e-8)
    jacobian = jacobian * ~inert
    first = _inverse(loss.slopes(residuals, jacobian).hessian)[0]  # type: ignore[arg-type]
    shares = [_share(loss, group, residuals, jacobian, first) for group in loss.groups]
    inverse, eigenvalues, vectors, sizes = _inverse(np.sum([share.curvature for share in shares], axis=0))
    parts = np.array([inverse @ share.variance @ inverse for share in shares])
    covariance, plain = parts.sum(axis=0), inverse @ np.sum([share.plain for share in shares], axis=0) @ inverse
    # Residuals that run together can narrow an interval, but are known too roughly to be allowed to.
    covariance = (covariance + covariance.T) / 2
    stretch = np.sqrt(np.fmax(np.diag(plain) / np.maximum(np.diag(covariance), 1e-300), 1.0))
    covariance *= np.outer(stretch, stretch)

    # Satterthwaite's degrees of freedom for a sum of estimated variances.
    variances = np.diagonal(parts, axis1=1, axis2=2)
    portions = variances / np.maximum(variances.sum(axis=0), 1e-300)
    vagueness = np.array([1 / max(share.noise.freedom, 0.5) for share in shares])
    freedom = 1 / np.maximum(vagueness @ portions**2, 1e-9)

    null = vectors[:, eigenvalues <= SINGULAR]
    ways = null / sizes[:, None]
    ways = ways / np.abs(ways / widths[:, None]).max(axis=0, initial=0.0) / 4
    known = np.where(np.sum(null**2, axis=1) > 1e-4, np.nan, 1.0)
    idle = np.flatnonzero(inert).tolist()
    return Uncertainty(
        covariance=covariance * np.outer(known, known),
        plain_errors=np.sqrt(np.abs(np.diag(plain))) * known,
        curvature_errors=np.sqrt(np.diag(inverse)) * known,
        freedom=freedom,
        finite_covariance=covariance + ways @ ways.T,
        idle=idle,
        tangles=_tangles(eigenvalues, vectors, idle),
        noises=[share.noise for share in shares],
    )
