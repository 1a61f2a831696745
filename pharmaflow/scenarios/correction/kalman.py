"""A Kalman filter in square-root form, whose covariance is kept as P = S·Sᵀ with few columns in S.

All uncertainty springs from a few drifting errors, so some twenty columns hold it for a plant of any size, and a step
costs in proportion to the number of states, where the full covariance would cost its cube.
"""

import math

import numpy as np

from pharmaflow.flowsheet.signals import Array

RANK, MOST_COLUMNS = 24, 40
OUTLIER = 4.0
"""A result further from its prediction than this many standard deviations counts as if it were less precise."""


def measurement_update(root: Array, sensitivity: Array, innovation: float, variance: float) -> tuple[Array, Array]:
    """Return the change of the estimate and the new square root, by Potter's formula.

    `sensitivity` is h·S, for a measurement h·x with an error of this `variance`.
    """
    predicted = float(sensitivity @ sensitivity)
    total = max(predicted + variance, (innovation / OUTLIER) ** 2)
    gain = root @ sensitivity / total
    return gain * innovation, root - np.outer(gain / (1 + math.sqrt(1 - predicted / total)), sensitivity)


def reduce_rank(root: Array, scales: Array) -> Array:
    """Return a square root with only its largest directions, once it has too many. `scales` weigh its rows."""
    if root.shape[1] <= MOST_COLUMNS:
        return root
    scaled = root / scales[:, None]
    return root @ np.linalg.eigh(scaled.T @ scaled).eigenvectors[:, -RANK:]
