"""The sizes of seeds and of starting crystals: a log-normal distribution, a table, or measured moments."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Annotated

import numpy as np

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.sizes import ORDERS, SizeGrid
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity, scale, show

TABLE_TOLERANCE = 0.01
"""A sieve analysis may miss 100 % by this much. It is then scaled."""

Length = Annotated[Quantity, Measure("um", above=0, constant=True)]
MassShare = Annotated[Quantity, Measure("%", least=0, most=1, constant=True)]


class SizeDistribution(Parameters):
    """Crystal sizes, in one of three forms: `d50` and `geometric_sd`; `sizes` with their shares; or `moments`."""

    d50: Length | None = None
    """The median length by volume of a log-normal distribution."""
    geometric_sd: Annotated[Quantity, Measure("", above=1, most=5, constant=True)] | None = None
    """Its geometric standard deviation, which is d84/d50."""
    sizes: tuple[Length, ...] | None = None
    """Rising lengths, such as sieve sizes. Between two, the mass is spread evenly over the length's logarithm."""
    fractions: tuple[MassShare, ...] | None = None
    """The share of the mass between each of `sizes` and the next."""
    undersize: tuple[MassShare, ...] | None = None
    """In place of `fractions`, the share of the mass below each of `sizes`, from 0 to 100 %."""
    moments: tuple[Annotated[Quantity, Measure(None, above=0, constant=True)], ...] | None = None
    """μ₀ to μ₃ or μ₄ of the length, such as "1500 1/cm^3" and "2.3e4 um/cm^3". Size classes take the log-normal
    distribution that has the same μ₃/μ₂ and μ₄/μ₃."""

    def relative_moments(self) -> list[float]:
        """μₖ/μ₃ for k from 0 to 4."""
        if self.moments:
            # A log-normal distribution's moments supply the fourth if it was not measured.
            mu = [*self.moments, self.moments[1] * (self.moments[3] / self.moments[2]) ** 3]
            return [mu[order] / mu[3] for order in ORDERS]
        return [self.partial_moment(order, math.inf) for order in ORDERS]

    def relative_counts(self, grid: SizeGrid) -> tuple[float, ...]:
        """The number of crystals in each class, for a μ₃ of one."""
        return _relative_counts(self, grid)

    def partial_moment(self, order: int, length: float) -> float:
        """The part of μₖ/μ₃ that crystals up to a length make up. For k = 3, it is their share of the mass."""
        power = order - 3
        if self.sizes:
            total = 0.0
            for (low, high), share in zip(pairwise(self.sizes), self._shares(), strict=True):
                top = min(max(length, low), high)
                integral = (top**power - low**power) / power if power else math.log(top / low)
                total += share * integral / math.log(high / low)
            return total
        median, spread = self._log_normal()
        deviate = math.log(length / median) / spread - power * spread
        return median**power * math.exp((power * spread) ** 2 / 2) * math.erfc(-deviate / math.sqrt(2)) / 2

    def median(self) -> float:
        """The length below which half of the mass lies."""
        if not self.sizes:
            return self._log_normal()[0]
        undersize = np.cumsum([0.0, *self._shares()])
        return math.exp(np.interp(0.5, undersize, np.log(self.sizes)))

    def _shares(self) -> list[float]:
        shares = self.fractions or [high - low for low, high in pairwise(self.undersize or ())]
        return [share / sum(shares) for share in shares]

    def _log_normal(self) -> tuple[float, float]:
        """The median by volume, and the standard deviation of the length's logarithm."""
        if self.d50 and self.geometric_sd:
            return self.d50, math.log(self.geometric_sd)
        relative = self.relative_moments()
        size_32, size_43 = 1 / relative[2], relative[4]
        return math.sqrt(size_32 * size_43), math.sqrt(max(math.log(size_43 / size_32), 1e-12))

    def check_parameters(self) -> Iterator[Problem]:
        forms = (("d50", "geometric_sd"), ("sizes", "fractions", "undersize"), ("moments",))
        given = [keys for keys in forms if any(getattr(self, key) is not None for key in keys)]
        if len(given) != 1:
            yield Problem("", "give one of: d50 and geometric_sd; sizes with fractions or undersize; moments")
        elif "sizes" in given[0]:
            yield from self._check_table()
        elif self.moments is not None:
            yield from self._check_moments(self.moments)
        elif self.d50 is None or self.geometric_sd is None:
            absent = "d50" if self.d50 is None else "geometric_sd"
            yield Problem(absent, "is missing; a log-normal distribution needs d50 and geometric_sd")

    def _check_table(self) -> Iterator[Problem]:
        sizes = self.sizes or ()
        if len(sizes) < 2 or any(low >= high for low, high in pairwise(sizes)):
            yield Problem("sizes", "give two lengths or more, each above the one before")
        elif (self.fractions is None) == (self.undersize is None):
            yield Problem("fractions", "give either fractions or undersize with sizes")
        elif self.fractions is not None:
            if len(self.fractions) != len(sizes) - 1:
                yield Problem("fractions", f"needs {len(sizes) - 1} shares, one between each of the sizes and the next")
            elif abs((total := sum(self.fractions)) - 1) > TABLE_TOLERANCE:
                yield Problem("fractions", f"the shares sum to {show(total, '%')}, but must sum to 100 %")
        elif not self.undersize or len(self.undersize) != len(sizes):
            yield Problem("undersize", f"needs {len(sizes)} shares, one for each of the sizes")
        elif any(low > high for low, high in pairwise(self.undersize)):
            yield Problem("undersize", "is cumulative, so it cannot fall")
        elif self.undersize[-1] - self.undersize[0] < 1 - TABLE_TOLERANCE:
            yield Problem("undersize", "must rise from 0 to 100 %; add a smallest and a largest size")

    @staticmethod
    def _check_moments(moments: tuple[Quantity, ...]) -> Iterator[Problem]:
        if len(moments) not in (4, 5):
            yield Problem("moments", f"give μ₀ to μ₃, or μ₀ to μ₄; there are {len(moments)}")
            return
        for order, (lower, moment) in enumerate(pairwise(moments), start=1):
            if moment.dimension / lower.dimension != scale("m").dimension:
                example = 'as "um/cm^3" is after "1/cm^3"'
                yield Problem(f"moments.{order}", f"its unit must be a length times that of the one before, {example}")
                return
        mean_sizes = [moment / lower for lower, moment in pairwise(moments)]
        if any(larger < smaller * (1 - 1e-9) for smaller, larger in pairwise(mean_sizes)):
            shown = ", ".join(show(size, "µm", 3) for size in mean_sizes)
            yield Problem(
                "moments", f"no crystals have these moments: μ₁/μ₀, μ₂/μ₁ and so on must rise, but are {shown}"
            )


@lru_cache(maxsize=32)
def _relative_counts(sizes: SizeDistribution, grid: SizeGrid) -> tuple[float, ...]:
    """Kept, since a fit or a study asks again for each change to the kinetics."""
    below = [0.0, *(sizes.partial_moment(0, edge) for edge in grid.edges[1:-1]), sizes.partial_moment(0, math.inf)]
    counts = [max(upper - lower, 0.0) for lower, upper in pairwise(below)]
    moment3 = sum(count * length**3 for count, length in zip(counts, grid.centres, strict=True))
    return tuple(count / moment3 for count in counts)
