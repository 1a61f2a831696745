"""Flow divided between paths: parallel units, a bypass, and a dead volume that gets none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Atoms, Curve, Spectrum, merge_atoms, require
from pharmaflow.rtd.plug import Plug


def parallel(parts: Sequence[RTD], shares: Sequence[float]) -> RTD:
    """The distribution when each of `parts` takes its share of the flow."""
    require(len(parts) == len(shares), "shares", f"there are {len(shares)} shares for {len(parts)} parts")
    total = math.fsum(shares)
    require(all(share >= 0 for share in shares), "shares", "none can be negative")
    require(abs(total - 1) < 1e-6, "shares", f"must add up to 100 %, not {100 * total:g} %")
    paths: dict[RTD, float] = {}
    for part, share in zip(parts, shares, strict=True):
        if share > 0:
            paths[part] = paths.get(part, 0.0) + share / total
    return next(iter(paths)) if len(paths) == 1 else Parallel(tuple(paths.items()))


def bypass(rtd: RTD, share: float) -> RTD:
    """A share of the flow goes round `rtd` and takes no time."""
    require(0 <= share < 1, "share", "must be from 0 to less than 1")
    return parallel([Plug(0.0), rtd], [share, 1 - share])


def dead_volume(rtd: RTD, share: float) -> RTD:
    """A share of the hold-up is stagnant, so the flow passes through the rest sooner."""
    require(0 <= share < 1, "share", "must be from 0 to less than 1")
    return rtd.scaled(1 - share)


@dataclass(frozen=True)
class Parallel(RTD):
    """E = Σ shareᵢ·Eᵢ."""

    paths: tuple[tuple[RTD, float], ...]

    @cached_property
    def mean(self) -> float:
        return sum(share * part.mean for part, share in self.paths)

    @cached_property
    def variance(self) -> float:
        return sum(share * (part.variance + (part.mean - self.mean) ** 2) for part, share in self.paths)

    @cached_property
    def delay(self) -> float:
        return min(part.delay for part, _ in self.paths)

    @cached_property
    def atoms(self) -> Atoms:
        return merge_atoms([(time, share * inner) for part, share in self.paths for time, inner in part.atoms])

    def scaled(self, factor: float) -> "Parallel":
        return Parallel(tuple((part.scaled(factor), share) for part, share in self.paths))

    def _curve(self, curve: Curve, age: Array) -> Array:
        return np.sum([share * part.continuous(curve, age + self.delay) for part, share in self.paths], axis=0)

    def _transfer(self, s: Spectrum) -> Spectrum:
        return np.sum([share * part._transfer(s) for part, share in self.paths], axis=0)
