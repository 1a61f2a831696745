"""Plug flow with axial dispersion, in a closed or an open vessel (Toson 2019, Eq. 10)."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import erfcx

from pharmaflow.rtd.base import RTD, Array, Curve, Spectrum, require, require_delay
from pharmaflow.rtd.conversions import LEAST_BODENSTEIN, MOST_BODENSTEIN, n_from_bodenstein
from pharmaflow.rtd.piecewise import Piecewise

# Before θ = Bo/16 the first reflection from the ends is below 1e-14; after it, twelve eigenfunctions suffice.
_EARLY = 1 / 16
_MODES = 12


@dataclass(frozen=True)
class Dispersion(RTD):
    """∂C/∂θ = ∂²C/∂x² / Bo − ∂C/∂x, where Bo = uL/D, after an optional delay.

    A closed vessel has Danckwerts' boundaries. In an `open` one material also disperses across both ends, so that
    the mean is (1 + 2/Bo)·L/u. `mean` is always the distribution's own mean, delay included.
    """

    mean: float
    bodenstein: float
    delay: float = 0.0
    open: bool = False

    def __post_init__(self) -> None:
        require_delay(self.delay, self.mean)
        within = LEAST_BODENSTEIN <= self.bodenstein <= MOST_BODENSTEIN
        require(within, "bodenstein", f"must be from {LEAST_BODENSTEIN:g} to {MOST_BODENSTEIN:g}")

    @property
    def space_time(self) -> float:
        """L/u."""
        return (self.mean - self.delay) / (1 + 2 / self.bodenstein if self.open else 1)

    @property
    def variance(self) -> float:
        return (self.mean - self.delay) ** 2 / n_from_bodenstein(self.bodenstein, open=self.open)

    def scaled(self, factor: float) -> "Dispersion":
        return replace(self, mean=self.mean * factor, delay=self.delay * factor)

    def _curve(self, curve: Curve, age: Array) -> Array:
        return _tabulate(self.bodenstein, self.open).at(curve, age / self.space_time) * self.space_time ** (curve - 1)

    def _transfer(self, s: Spectrum) -> Spectrum:
        a = np.sqrt(1 + 4 * s * self.space_time / self.bodenstein)
        transfer = np.exp(-s * self.delay - 2 * s * self.space_time / (1 + a))
        if self.open:
            return transfer / a
        return 4 * a * transfer / ((1 + a) ** 2 - (1 - a) ** 2 * np.exp(-a * self.bodenstein))


@lru_cache(maxsize=64)
def _tabulate(bo: float, is_open: bool) -> Piecewise:
    # Outside 1/reach < θ < reach, the factor exp(−Bo(1 − θ)²/4θ) is below e⁻⁴².
    reach = (6.5 / math.sqrt(bo) + math.sqrt(1 + 6.5**2 / bo)) ** 2
    edges = np.geomspace(1 / reach, reach if is_open else min(reach, 45.0), 97)
    return Piecewise.through(lambda theta: (_open_density if is_open else _closed_density)(bo, theta), edges)


def _open_density(bo: float, theta: Array) -> Array:
    return np.sqrt(bo / (4 * np.pi * theta)) * np.exp(-bo * (1 - theta) ** 2 / (4 * theta))


def _closed_density(bo: float, theta: Array) -> Array:
    # The inverse transform of 4a/(1 + a)² · exp(Bo(1 − a)/2), which is the transfer function without reflections.
    image = np.sqrt(np.pi * bo * theta) * erfcx((1 + theta) * np.sqrt(bo / (4 * theta)))
    density = _open_density(bo, theta) * (4 + 2 * bo * theta - (4 + bo * (1 + theta)) * image)
    late = theta > _EARLY * bo
    if late.any():
        roots = _eigenvalues(bo)[:, None]
        weights = (-1.0) ** np.arange(_MODES)[:, None] * 8 * roots**2 / (4 * roots**2 + bo**2 + 4 * bo)
        density[late] = (weights * np.exp(bo / 2 - (bo / 4 + roots**2 / bo) * theta[late])).sum(axis=0)
    return density


def _eigenvalues(bo: float) -> Array:
    """The roots of λ = kπ + 2·atan(Bo/2λ), by Newton's method."""
    turns = np.pi * np.arange(_MODES)
    roots = turns + min(math.sqrt(bo), 1.0)
    for _ in range(10):
        roots -= (roots - turns - 2 * np.arctan(bo / (2 * roots))) / (1 + 4 * bo / (4 * roots**2 + bo**2))
    return roots
