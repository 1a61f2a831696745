"""Plug flow: everything leaves at one instant (Toson 2019, Eq. 6)."""

import math
from dataclasses import dataclass

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Atoms, Curve, Spectrum, require


@dataclass(frozen=True)
class Plug(RTD):
    """A pure dead time. `Plug(0)` passes its inflow straight on."""

    mean: float

    def __post_init__(self) -> None:
        require(0 <= self.mean < math.inf, "mean", "must be a finite number, 0 or more")

    @property
    def variance(self) -> float:
        return 0.0

    @property
    def delay(self) -> float:
        return self.mean

    @property
    def atoms(self) -> Atoms:
        return ((self.mean, 1.0),)

    def scaled(self, factor: float) -> "Plug":
        return Plug(self.mean * factor)

    def _curve(self, curve: Curve, age: Array) -> Array:
        return np.zeros_like(age)

    def _quantile(self, p: Array) -> Array:
        return np.full(p.shape, float(self.mean))

    def _transfer(self, s: Spectrum) -> Spectrum:
        return np.exp(-s * self.mean)
