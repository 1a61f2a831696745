"""A share of the outflow returned to the inlet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Atoms, Curve, Spectrum, merge_atoms, require
from pharmaflow.rtd.in_series import convolve_atoms, series
from pharmaflow.rtd.lattice import POINTS, Lattice, project_on_grid

MOST_RETURNED = 0.999


def recycle(forward: RTD, share: float, back: RTD | None = None) -> RTD:
    """One pass takes `forward`; then `share` of the outflow returns, through `back` if that takes time.

    The transfer function is (1 − share)·G / (1 − share·G·G_back). A recycle ratio R is a share of R/(1 + R).
    """
    return series(forward, recycle_passes(series(forward, back) if back else forward, share))


def recycle_passes(loop: RTD, share: float) -> RTD:
    """The time spent going round `loop`, when `share` of the material goes round once more each time."""
    require(0 <= share <= MOST_RETURNED, "share", f"at most {100 * MOST_RETURNED:g} % of a flow can be recycled")
    return RecyclePasses(loop, share) if share and loop.mean else series()


@dataclass(frozen=True)
class RecyclePasses(RTD):
    """The number of passes is geometric: k of them with probability (1 − share)·shareᵏ."""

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
        # Passes that take no time are summed in closed form.
        normaliser = 1 - self.share * sum(share for time, share in self.loop.atoms if time == 0)
        one_pass = tuple((time, self.share * share / normaliser) for time, share in self.loop.atoms if time > 0)
        atoms: list[tuple[float, float]] = []
        latest: Atoms = ((0.0, (1 - self.share) / normaliser),)
        while latest:
            atoms += latest
            latest = convolve_atoms(latest, one_pass)
        return merge_atoms(atoms)

    def scaled(self, factor: float) -> "RecyclePasses":
        return RecyclePasses(self.loop.scaled(factor), self.share)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self._continuous_masses, 3 * self.loop.mean, 1.0 - sum(share for _, share in self.atoms))

    def _continuous_masses(self, step: float) -> Array:
        # The passes never end, so a damping factor keeps late ones from wrapping round the transform.
        damping = 1e-3 ** (np.arange(POINTS) / POINTS)
        spread, atoms = (np.fft.rfft(masses * damping, 4 * POINTS) for masses in project_on_grid(self.loop, step, 0.0))
        gain = 1 / (1 - self.share * (spread + atoms)) - 1 / (1 - self.share * atoms)
        return (1 - self.share) * np.fft.irfft(gain)[:POINTS] / damping

    def _curve(self, curve: Curve, age: Array) -> Array:
        return self._lattice.at(curve, age)

    def _transfer(self, s: Spectrum) -> Spectrum:
        return (1 - self.share) / (1 - self.share * self.loop._transfer(s))
