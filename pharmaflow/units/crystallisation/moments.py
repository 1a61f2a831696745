"""The population balance by the method of moments, for growth that does not depend on size.

With μₖ moment k of the crystals' length in the whole vessel, and V its volume:

    generation of μ₀ = B·V − δ·μ₀
    generation of μₖ = k·G·μₖ₋₁ − δ·μₖ
    crystallising = 3·density·shape_factor·G·μ₂ − δ·solid

Moments cannot say how many crystals vanish as they dissolve. All of them fall at the relative rate
δ = 3·shrinkage rate·μ₂/μ₃, which gives the right mass, and keeps them those of a real population.
"""

import math
from collections.abc import Mapping
from functools import cached_property

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import Rule
from pharmaflow.flowsheet.sizes import ORDERS, moment_key
from pharmaflow.units.crystallisation.kinetics import Growth
from pharmaflow.units.crystallisation.population import Population

SMALLEST_SIZE = 1e-8
"""In metres: crystals dissolve no faster than those of this size."""


class Moments(Population):
    @cached_property
    def keys(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(moment_key(self.solute, order) for order in ORDERS)

    def add_balance(self, growth: Growth, shrinkage_rate: Rule) -> None:
        block, sheet = self.block, self.sheet

        def moment(k: int, t: float) -> Expr:
            return block.content[self.keys[k], t]

        @block.Expression(sheet.time)
        def dissolving(_: PyomoBlock, t: float) -> Expr:
            moment3_floor = self.mass_floor / self.mass_factor(t)
            moment2 = maximum(moment(2, t), 0.0) + moment3_floor / sheet.derived["length"]
            size_32 = (maximum(moment(3, t), 0.0) + moment3_floor) / moment2
            return 3 * shrinkage_rate(t) / maximum(size_32, SMALLEST_SIZE)

        @block.Expression(sheet.time)
        def crystallising(_: PyomoBlock, t: float) -> Expr:
            growing = 3 * self.mass_factor(t) * block.growth_rate[t] * moment(2, t)
            return growing - block.dissolving[t] * block.content[self.solid, t]

        @block.Expression(ORDERS, sheet.time)
        def moment_growth(_: PyomoBlock, k: int, t: float) -> Expr:
            gain = k * block.growth_rate[t] * moment(k - 1, t) if k else block.nucleation_rate[t] * block.volume[t]
            return gain - block.dissolving[t] * moment(k, t)

    def generation(self, key: str, t: float) -> Expr:
        return self.block.moment_growth[self.keys.index(key), t]

    def moment(self, order: int, amounts: Mapping[str, Expr]) -> Expr:
        return amounts[self.keys[order]]

    def of_one_size(self, length: Expr) -> dict[str, Expr]:
        return {self.keys[k]: length ** (k - 3) for k in ORDERS}

    def exponential(self, mean_length: Expr) -> dict[str, Expr]:
        return {self.keys[k]: math.factorial(k) / 6 * mean_length ** (k - 3) for k in ORDERS}

    def scale(self, key: str) -> Expr:
        return self.of_one_size(self.sheet.derived["length"])[key]
