"""Laminar flow and its generalisation: spreading by a velocity profile alone (Toson 2019, Eqs. 11 to 13)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Curve, Spectrum, require, require_delay


@dataclass(frozen=True)
class Convection(RTD):
    """E = (α/t)·(delay/t)^α after the breakthrough time `delay`, with α = mean/(mean − delay).

    The paper's Eqs. 11 and 13 each carry one power of τ too many. The variance is infinite unless the delay is more
    than half the mean.
    """

    mean: float
    delay: float

    def __post_init__(self) -> None:
        require_delay(self.delay, self.mean)
        require(self.delay > 0, "delay", "the breakthrough time must be above 0")

    @classmethod
    def laminar(cls, mean: float) -> Self:
        """A parabolic profile in a tube: E = mean²/2t³."""
        return cls(mean, mean / 2)

    @property
    def _power(self) -> float:
        return self.mean / (self.mean - self.delay)

    @property
    def variance(self) -> float:
        return self.mean**2 / (self._power * (self._power - 2)) if self._power > 2 else math.inf

    def scaled(self, factor: float) -> "Convection":
        return Convection(self.mean * factor, self.delay * factor)

    def _curve(self, curve: Curve, age: Array) -> Array:
        power, growth = self._power, np.log1p(age / self.delay)
        if curve is Curve.E:
            return power / self.delay * np.exp(-(power + 1) * growth)
        if curve is Curve.F:
            return -np.expm1(-power * growth)
        return age + (self.mean - self.delay) * np.expm1((1 - power) * growth)

    def _quantile(self, p: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(self.delay * (1 - p) ** (-1 / self._power))

    def _transfer(self, s: Spectrum) -> Spectrum:
        # α·e⁻ᶻ ∫ exp(−zx)(1 + x)^(−α−1) dx, along a ray on which it decays, by the trapezoid rule in log x.
        z, step = s * self.delay, 0.2
        ray = np.exp(-0.25j * np.pi * np.sign(z.imag)) / (self._power + np.abs(z))
        total = np.zeros_like(z)
        for distance in np.exp(np.arange(-30, 30, step)):
            x = ray * distance
            total += x * np.exp(-z * x - (self._power + 1) * np.log1p(x))
        return self._power * np.exp(-z) * total * step
