"""A fraction of a stirred tank as a few whole ones in parallel.

The gamma density of shape a < 1 is a mixture of exponentials whose times follow Beta(a, 1 − a).
Gauss quadrature of that mixture keeps the mean and the variance exact.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammainc

from pharmaflow.rtd.approximation import Approximation
from pharmaflow.rtd.base import Array

NEGLIGIBLE = 1e-9
QUICKEST = 1e-6
"""As a share of the mean. A quicker tank would only make the equations stiff."""


def _gauss_jacobi(count: int, alpha: float, beta: float) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1) for the weight (1 − y)^alpha · y^beta, by Golub and Welsch's method."""
    k = np.arange(1.0, count)
    s = 2 * k + alpha + beta
    diagonal = np.concatenate([[(beta - alpha) / (alpha + beta + 2)], (beta**2 - alpha**2) / (s * (s + 2))])
    # The last factor is 0/0, with the limit 1, for k = 1 when alpha + beta = −1.
    last = np.concatenate([[1.0], (k[1:] + alpha + beta) / (s[1:] - 1)])
    off_diagonal = np.sqrt(4 * k * (k + alpha) * (k + beta) * last / (s**2 * (s + 1)))
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal, -1))
    return (nodes + 1) / 2, vectors[0] ** 2


def _reduce_rule(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, by Lanczos's method."""
    basis = np.zeros((count, len(nodes)))
    vector = np.sqrt(weights)
    for row in range(count):
        for _ in range(2):
            vector = vector - basis.T @ (basis @ vector)
        basis[row] = vector / np.linalg.norm(vector)
        vector = nodes * basis[row]
    reduced_nodes, vectors = np.linalg.eigh((basis * nodes) @ basis.T)
    return reduced_nodes, vectors[0] ** 2


def _parallel_tanks(fraction: float, whole: int) -> tuple[Array, Array]:
    """The times, in units of a whole tank's, and the shares of the tanks that stand for `fraction` of one.

    The more `whole` tanks smooth the response, the fewer are needed. After whole tanks, a share passes through none.
    """
    if whole:
        # Radau's rule, with a node at zero for what passes straight on. Gauss's would put a tank there instead, which
        # grows ever quicker as the fraction shrinks, and would make the equations stiff.
        times, weights = _gauss_jacobi({1: 10, 2: 5, 3: 4, 4: 4}.get(whole, 3), -fraction, fraction)
        return times, fraction * weights / times
    # Alone, the response rises as t^a: nodes in the cube root of the time crowd towards zero to follow it.
    roots, weights = _gauss_jacobi(80, -fraction, 3 * fraction - 1)
    roots, weights = _reduce_rule(roots, weights * (1 + roots + roots**2) ** -fraction, 20)
    return roots**3, weights


@lru_cache(maxsize=256)
def equal_tanks(n: float) -> Approximation:
    """Any number of equal tanks, with a mean of 1: a chain of the whole ones, then the fraction."""
    whole = int(n + NEGLIGIBLE)
    chain = tuple((tank, tank + 1, 1.0) for tank in range(whole - 1))
    if n - whole < NEGLIGIBLE:
        return Approximation(0.0, (float(whole),) * whole, (1.0,) + (0.0,) * (whole - 1), chain, 0.0, 0.0)
    times, shares = _parallel_tanks(n - whole, whole)
    times = np.maximum(times, QUICKEST * n)
    tank = 1 / float(whole + times @ shares)
    rates = (1 / tank,) * whole + tuple((1 / (tank * times)).tolist())
    if not whole:
        t = np.geomspace(1e-4, 30 / n, 300)
        error = np.abs(1 - np.exp(-np.outer(t, rates)) @ shares - gammainc(n, n * t)).max()
        return Approximation(0.0, rates, tuple(shares.tolist()), (), 0.0, float(error))
    omega = np.geomspace(0.1, 1e5, 300)
    branched = 1 - shares.sum() + 1 / (1 + 1j * tank * np.outer(omega, times)) @ shares
    network = np.exp(-whole * np.log1p(1j * omega * tank)) * branched
    bound = np.abs(network - np.exp(-n * np.log1p(1j * omega / n))).sum() * np.log(omega[1] / omega[0]) / np.pi
    branches = tuple((whole - 1, whole + branch, share) for branch, share in enumerate(shares.tolist()))
    return Approximation(0.0, rates, (1.0,) + (0.0,) * (len(rates) - 1), chain + branches, 0.0, float(bound))
