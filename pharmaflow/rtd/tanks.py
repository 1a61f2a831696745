"""Any positive number of equal stirred tanks, after a delay (Toson 2019, Eqs. 16 and 19)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincc, gammaincinv, gammaln, xlogy

from pharmaflow.rtd.base import RTD, Array, Curve, NumberOrArray, Spectrum, require_delay, require_positive


@dataclass(frozen=True)
class Tanks(RTD):
    """E = xⁿ⁻¹ e⁻ˣ / (τ Γ(n)), with x = (t − delay)/τ and τ = (mean − delay)/n. The paper's exponent lacks its n.

    One tank is the ideal stirred tank. Fewer describe bypassing: E then has no value at the instant of the delay
    itself, and 0 is returned there.
    """

    mean: float
    n: float = 1.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        require_delay(self.delay, self.mean)
        require_positive(self.n, "n")

    @property
    def tank_time(self) -> float:
        return (self.mean - self.delay) / self.n

    @property
    def variance(self) -> float:
        return self.n * self.tank_time**2

    def scaled(self, factor: float) -> "Tanks":
        return Tanks(self.mean * factor, self.n, self.delay * factor)

    def washout(self, t: ArrayLike) -> NumberOrArray:
        return gammaincc(self.n, np.maximum(np.asarray(t, dtype=float) - self.delay, 0.0) / self.tank_time)

    def _curve(self, curve: Curve, age: Array) -> Array:
        n, x = self.n, age / self.tank_time
        if curve is Curve.E:
            density = np.exp(xlogy(n - 1, x) - x - gammaln(n)) / self.tank_time
            return np.where(x > 0, density, 0.0) if n < 1 else density
        if n == 2:
            # Hurley's units have two tanks, and this closed form is five times quicker than the incomplete gamma.
            decay, is_early = np.exp(-x), x < 0.5
            one_tank, lag = 1 - decay, x * decay
            one_tank[is_early] = -np.expm1(-x[is_early])
            return np.maximum(one_tank - lag if curve is Curve.F else self.tank_time * (x + lag - 2 * one_tank), 0.0)
        if curve is Curve.F:
            return gammainc(n, x)
        return self.tank_time * np.maximum((x - n) * gammainc(n, x) + np.exp(xlogy(n, x) - x - gammaln(n)), 0.0)

    def _quantile(self, p: Array) -> Array:
        return np.asarray(self.delay + self.tank_time * gammaincinv(self.n, p))

    def _transfer(self, s: Spectrum) -> Spectrum:
        return np.exp(-s * self.delay - self.n * np.log1p(s * self.tank_time))
