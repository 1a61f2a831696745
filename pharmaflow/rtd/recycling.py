"""A share of the outflow returned to the inlet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Atoms, Curve, Spectrum, merged, require
from pharmaflow.rtd.in_series import crossed, series
from pharmaflow.rtd.lattice import POINTS, Lattice, projected

MOST_RETURNED = 0.999


def recycle(forward: RTD, share: float, back: RTD | None = None) -> RTD:
    """One pass takes `forward`; then `share` of the outflow returns, through `back` if that takes time.

    The transfer function is (1 − share)·G / (1 − share·G·G_back). A recycle ratio R is a share of R/(1 + R).
    """
    return series(forward, laps(series(forward, back) if back else forward, share))


def laps(loop: RTD, share: float) -> RTD:
    """The time spent going round `loop`, when `share` of the material goes round once more each time."""
    require(0 <= share <= MOST_RETURNED, "share", f"at most {100 * MOST_RETURNED:g} % of a flow can be recycled")
    return Laps(loop, share) if share and loop.mean else series()


@dataclass(frozen=True)
class Laps(RTD):
    """The number of laps is geometric: k of them with probability (1 − share)·shareᵏ."""

    loop: RTD
    share: float

    @property
    def mean(self) -> float:
        return self.loop.mean * self.share / (1 - self.share)

    @property
    def variance(self) -> float:
        return (self.loop.variance + self.loop.mean**2 / (1 - self.share)) * self.share / (1 - self.share)

    @property
    def delay(self) -> float:
        return 0.0

    @cached_property
    def atoms(self) -> Atoms:
        # Laps that take no time are summed in closed form.
        again = 1 - self.share * sum(share for time, share in self.loop.atoms if time == 0)
        lap = tuple((time, self.share * share / again) for time, share in self.loop.atoms if time > 0)
        found: list[tuple[float, float]] = []
        front: Atoms = ((0.0, (1 - self.share) / again),)
        while front:
            found += front
            front = crossed(front, lap)
        return merged(found)

    def scaled(self, factor: float) -> "Laps":
        return Laps(self.loop.scaled(factor), self.share)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self._spread, 3 * self.loop.mean, 1.0 - sum(share for _, share in self.atoms))

    def _spread(self, step: float) -> Array:
        # The laps never end, so a damping factor keeps late ones from wrapping round the transform.
        damping = 1e-3 ** (np.arange(POINTS) / POINTS)
        spread, atoms = (np.fft.rfft(masses * damping, 4 * POINTS) for masses in projected(self.loop, step, 0.0))
        gain = 1 / (1 - self.share * (spread + atoms)) - 1 / (1 - self.share * atoms)
        return (1 - self.share) * np.fft.irfft(gain)[:POINTS] / damping

    def _curve(self, curve: Curve, age: Array) -> Array:
        return self._lattice.at(curve, age)

    def _transfer(self, s: Spectrum) -> Spectrum:
        return (1 - self.share) / (1 - self.share * self.loop._transfer(s))
