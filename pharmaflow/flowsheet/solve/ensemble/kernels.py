"""One unit's RTD in every run of an ensemble, and its response to steps and impulses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel, kernel_of
from pharmaflow.flowsheet.solve.ensemble.rows import MOST_VALUES, agreed, per_run, pick, running_sums, search, take
from pharmaflow.rtd.base import RTD, Curve


class Arrivals(NamedTuple):
    """Steps or impulses at rising times. `sizes` has a table for each key. Both have a row for every run."""

    at: Array
    sizes: Array

    def total_by(self, runs: slice, t: Array, keys: Sequence[int]) -> list[Array]:
        passed = search(pick(self.at, runs), t, "right")
        return [take(running_sums(self.sizes[key, runs]), slice(0, len(passed)), passed) for key in keys]

    def __bool__(self) -> bool:
        return self.at.shape[1] > 0


def _is_alike(one: object, other: object) -> bool:
    """Whether two distributions, or two of their parameters, differ only by rounding."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-14)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_is_alike, one, other))
    if is_dataclass(one) and type(one) is type(other):
        return all(_is_alike(getattr(one, name), getattr(other, name)) for name in one.__dataclass_fields__)
    return one == other


class Kernels:
    """A `Kernel` for each run, or one for all if only the mean differs between them."""

    def __init__(self, rtds: Sequence[RTD]) -> None:
        first, *others = {rtd.scaled(1 / rtd.mean) for rtd in set(rtds)}
        self.is_shared = all(_is_alike(first, other) for other in others)
        self._kernels = kernels = [kernel_of(rtd) for rtd in (rtds[:1] if self.is_shared else rtds)]
        self.share, self.moment, self.reach, self.cell = (
            per_run([getattr(kernel, name) for kernel in kernels]) for name in ("share", "moment", "reach", "cell")
        )
        self.delay = per_run([kernel.rtd.delay for kernel in kernels])
        self.is_continuous = bool(agreed(self.share > 0))
        """Whether any of the material is spread out in time."""
        self.atoms: list[tuple[Array | None, Array]] = []
        """The age and the share of each part that leaves all at once. The age of a bypass is None."""
        for index in range(agreed([len(kernel.rtd.atoms) for kernel in kernels])):
            ages, shares = zip(*(kernel.rtd.atoms[index] for kernel in kernels), strict=True)
            self.atoms.append((per_run(ages) if agreed(np.array(ages) > 0) else None, per_run(shares)))

    def of(self, run: int) -> Kernel:
        return self._kernels[0 if self.is_shared else run]

    def evaluate(self, runs: slice, curve: Callable[[Kernel, Array], Array], ages: Array) -> Array:
        """Evaluate one of each run's curves on its own row of ages."""
        if self.is_shared:
            return curve(self._kernels[0], ages.ravel()).reshape(ages.shape)
        return np.array([curve(kernel, own) for kernel, own in zip(self._kernels[runs], ages, strict=True)])

    def superpose(self, runs: slice, curve: Curve, s: Array, arrivals: Arrivals, keys: Sequence[int]) -> list[Array]:
        """Σ size·curve(s − start) for each key. The curve is evaluated only from its delay to its reach."""
        starts, sizes = arrivals.at[runs], arrivals.sizes[:, runs]
        count, width = len(starts), s.shape[1]
        firsts = search(s, starts + (pick(self.delay, runs) - 1e-12), "left")
        lasts = search(s, starts + pick(self.reach, runs), "right")
        # Every arrival's stretch of s, in every run, is laid end to end.
        lengths = (lasts - firsts).ravel()
        ends = np.cumsum(lengths)
        if ends[-1] > MOST_VALUES and count > 1:
            rows = enumerate(np.broadcast_to(s, (count, width)), runs.start)
            by_run = [self.superpose(slice(run, run + 1), curve, own[None], arrivals, keys) for run, own in rows]
            return [np.vstack(own) for own in zip(*by_run, strict=True)]
        places = ((lasts + width * np.arange(count)[:, None]).ravel() - ends).repeat(lengths) + np.arange(ends[-1])
        ages = np.maximum(np.broadcast_to(s, (count, width)).take(places) - starts.repeat(lengths), 0.0)
        if self.is_shared:
            values = self._kernels[0].curve(curve, ages)
        else:
            own_ages = np.split(ages, ends.reshape(count, -1)[:-1, -1])
            values = np.concatenate([k.curve(curve, own) for k, own in zip(self._kernels[runs], own_ages, strict=True)])
        spans = np.diff(lasts, prepend=0, append=width).ravel()

        def once_past(table: Array) -> Array:
            """Sum the entries of the arrivals whose reach has passed."""
            return running_sums(table).repeat(spans).reshape(count, width)

        share, moment, responses = pick(self.share, runs), pick(self.moment, runs), []
        for key in keys:
            response = np.bincount(places, values * sizes[key].repeat(lengths), count * width)
            # With nothing to add up, `bincount` gives integers.
            response = response.astype(float, copy=False).reshape(count, width)
            if curve is Curve.F:
                response += once_past(share * sizes[key])
            elif curve is Curve.RAMP:
                response += s * once_past(share * sizes[key])
                response -= once_past((moment + share * starts) * sizes[key])
            responses.append(response)
        return responses
