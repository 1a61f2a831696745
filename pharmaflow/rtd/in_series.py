"""Units one after another: the convolution of their distributions (Toson 2019, Eq. 3)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pharmaflow.rtd.base import RTD, Array, Atoms, Curve, Spectrum, merge_atoms
from pharmaflow.rtd.lattice import Lattice, convolve_masses, project_on_grid
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.tanks import Tanks


def series(*parts: RTD) -> RTD:
    """The distribution through all of `parts`. Delays add, and so do tanks of one size."""
    flat = [inner for part in parts for inner in (part.parts if isinstance(part, Series) else [part])]
    delay = sum(part.delay for part in flat if isinstance(part, Plug | Tanks))
    others = [part for part in flat if not isinstance(part, Plug | Tanks)]
    counts: dict[float, float] = {}
    for part in flat:
        if isinstance(part, Tanks):
            time = next((time for time in counts if math.isclose(time, part.tank_time, rel_tol=1e-12)), part.tank_time)
            counts[time] = counts.get(time, 0.0) + part.n
    tanks = [Tanks(n * time, n) for time, n in counts.items()]
    if tanks:
        tanks[0] = replace(tanks[0], mean=tanks[0].mean + delay, delay=delay)
    elif delay or not others:
        others.append(Plug(delay))
    kept = (*tanks, *others)
    return kept[0] if len(kept) == 1 else Series(kept)


def convolve_atoms(first: Atoms, second: Atoms) -> Atoms:
    """The atoms of two distributions in series."""
    return merge_atoms([(a + b, p * q) for a, p in first for b, q in second])


@dataclass(frozen=True)
class Series(RTD):
    """Material that is spread by at most one part is followed exactly, and the rest on a lattice."""

    parts: tuple[RTD, ...]

    @cached_property
    def mean(self) -> float:
        return sum(part.mean for part in self.parts)

    @cached_property
    def variance(self) -> float:
        return sum(part.variance for part in self.parts)

    @cached_property
    def delay(self) -> float:
        return sum(part.delay for part in self.parts)

    @cached_property
    def atoms(self) -> Atoms:
        return reduce(convolve_atoms, (part.atoms for part in self.parts))

    def scaled(self, factor: float) -> "Series":
        return Series(tuple(part.scaled(factor) for part in self.parts))

    @cached_property
    def _spread_once(self) -> list[tuple[RTD, float, float]]:
        """Each (part, further delay, weight) by which material passes every other part as an atom."""
        terms = []
        for index, part in enumerate(self.parts):
            others = (other.atoms for other in self.parts[:index] + self.parts[index + 1 :])
            if _continuous_share(part) > 1e-12:
                terms += [(part, time, share) for time, share in reduce(convolve_atoms, others)]
        return terms

    @cached_property
    def _lattice(self) -> Lattice:
        once = sum(share * _continuous_share(part) for part, _, share in self._spread_once)
        return Lattice(self._spread_twice, 3 * (self.mean - self.delay), _continuous_share(self) - once)

    def _spread_twice(self, step: float) -> Array:
        once, never = project_on_grid(self.parts[0], step, self.parts[0].delay)
        twice = np.zeros_like(once)
        for part in self.parts[1:]:
            spread, atoms = project_on_grid(part, step, part.delay)
            twice = convolve_masses(twice + once, spread) + convolve_masses(twice, atoms)
            once = convolve_masses(once, atoms) + convolve_masses(never, spread)
            never = convolve_masses(never, atoms)
        return twice

    def _curve(self, curve: Curve, age: Array) -> Array:
        values = self._lattice.at(curve, age)
        for part, time, share in self._spread_once:
            values += share * part.continuous(curve, age + (self.delay - time))
        return values

    def _transfer(self, s: Spectrum) -> Spectrum:
        return np.prod([part._transfer(s) for part in self.parts], axis=0)


def _continuous_share(rtd: RTD) -> float:
    return 1.0 - sum(share for _, share in rtd.atoms)
