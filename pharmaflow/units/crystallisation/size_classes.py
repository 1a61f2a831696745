"""The population balance in size classes, by a high-resolution finite-volume scheme.

With Nᵢ the number of crystals in class i in the whole vessel, Lᵢ the class's central length and ΔL its width:

    generation of Nᵢ = Fᵢ₋½ − Fᵢ₊½
    Fᵢ₊½ = (G·N at the top of class i − shrinkage rate·N at the bottom of class i + 1)/ΔL
    crystallising = density·shape_factor·Σ Lᵢ³·generation of Nᵢ

Nuclei enter the lowest class, crystals that shrink out of it vanish, and none leaves the top class. The liquid loses
just the mass that the classes gain, so the scheme conserves mass whatever the number of classes.

The values at a class's edges come from its differences a and b from the classes below and above:

    top = N + w·(a + 2b)/6,   bottom = N − w·(2a + b)/6,   w = 1 − (|a − b|/(|a| + |b|))³

With w = 1, this is the upwind scheme of third order. The limiter w falls to zero at a peak, a trough or a front, and
keeps the top between N and the next class. So the scheme is total variation diminishing: it makes no new peak, and no
count below zero. A square in place of the cube, with the mean of a and b, would be van Leer's limiter.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Annotated

from pyomo.common.modeling import unique_component_name
from pyomo.core import Expression, exp

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import clipped
from pharmaflow.flowsheet.model.builder import Rule
from pharmaflow.flowsheet.sizes import SizeGrid, grids_in
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity
from pharmaflow.units.crystallisation.kinetics import Growth
from pharmaflow.units.crystallisation.population import Population

ClassRule = Callable[[int, float], Expr]
SMOOTHING = 100.0
"""The scheme is of first order for differences below this many mass floors of the largest crystals, to avoid 0/0."""


class SizeClasses(Parameters):
    """Classes of equal width, from no length up to `max`."""

    count: Annotated[Quantity, Measure("", least=10, most=1000, constant=True, whole=True)]
    """The number of classes. About 100 is usual."""
    max: Annotated[Quantity, Measure("um", least=1e-7, most=0.1, constant=True)]
    """The top of the last class, which should lie beyond the largest crystals."""

    @property
    def grid(self) -> SizeGrid:
        return SizeGrid(int(self.count), float(self.max))


class Classes(Population):
    @cached_property
    def grid(self) -> SizeGrid:
        return grids_in(self.sheet.outlet().keys, self.solute)[0]

    @cached_property
    def keys(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.grid.keys(self.solute)

    def add_balance(self, growth: Growth, shrinkage_rate: Rule) -> None:
        block, time, grid, centres = self.block, self.sheet.time, self.grid, self.grid.centres

        def count(index: int, t: float) -> Expr:
            return block.content[self.keys[index], t]

        self.sheet.declared.limited_states = grid.classes
        at_top, at_bottom = self._add_edge_values("limiter", count)
        if growth.size_coefficient is not None:
            block.growing_count = Expression(
                range(grid.classes), time, rule=lambda _, i, t: growth.size_factor(centres[i], t) * count(i, t)
            )
            at_top, _ = self._add_edge_values("growth_limiter", lambda index, t: block.growing_count[index, t])
        block.classes_grown = Expression(time, rule=lambda _, t: block.growth_rate[t] / grid.width)
        block.classes_shrunk = Expression(time, rule=lambda _, t: shrinkage_rate(t) / grid.width)

        @block.Expression(range(grid.classes), time)
        def flux(_: PyomoBlock, index: int, t: float) -> Expr:
            # The net number of crystals that enter a class from below, in unit time.
            births = block.nucleation_rate[t] * block.volume[t]
            upward = block.classes_grown[t] * at_top(index - 1, t) if index else births
            return upward - block.classes_shrunk[t] * at_bottom(index, t)

        @block.Expression(time)
        def crystallising(_: PyomoBlock, t: float) -> Expr:
            cubes = [0.0, *(length**3 for length in centres)]
            return self.mass_factor(t) * sum((cubes[i + 1] - cubes[i]) * block.flux[i, t] for i in range(grid.classes))

    def _add_edge_values(self, name: str, value: ClassRule) -> tuple[ClassRule, ClassRule]:
        """Rules for the values at the top and the bottom of each class. The two end classes are taken to be flat."""
        time, inner = self.sheet.time, range(1, self.grid.classes - 1)
        negligible = SMOOTHING * self.mass_floor / (self.mass_factor(self.sheet.now) * self.grid.largest**3)
        floor = Expression(expr=negligible)
        self.block.add_component(f"{name}_floor", floor)
        step = Expression(range(1, self.grid.classes), time, rule=lambda _, i, t: value(i, t) - value(i - 1, t))
        self.block.add_component(f"{name}_step", step)

        def sixth_of_limiter(_: PyomoBlock, index: int, t: float) -> Expr:
            a, b = step[index, t], step[index + 1, t]
            return (1 - ((abs(a - b) + floor) / (abs(a) + abs(b) + floor)) ** 3) / 6

        weight = Expression(inner, time, rule=sixth_of_limiter)
        self.block.add_component(name, weight)

        def at_top(i: int, t: float) -> Expr:
            return value(i, t) + weight[i, t] * (step[i, t] + 2 * step[i + 1, t]) if i in inner else value(i, t)

        def at_bottom(i: int, t: float) -> Expr:
            return value(i, t) - weight[i, t] * (2 * step[i, t] + step[i + 1, t]) if i in inner else value(i, t)

        return at_top, at_bottom

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {key: index for index, key in enumerate(self.keys)}

    def generation(self, key: str, t: float) -> Expr:
        index, flux = self._indices[key], self.block.flux
        return flux[index, t] - flux[index + 1, t] if index + 1 < self.grid.classes else flux[index, t]

    def moment(self, order: int, amounts: Mapping[str, Expr]) -> Expr:
        return sum(length**order * amounts[key] for key, length in zip(self.keys, self.grid.centres, strict=True))

    def of_one_size(self, length: Expr) -> dict[str, Expr]:
        """The two classes on either side share the crystals, so as to keep both their number and their mass."""
        cubes = [centre**3 for centre in self.grid.centres]
        cube = self._named("cube", clipped(length**3, cubes[0], cubes[-1]))
        reached = [clipped((cube - low) / (high - low), 0.0, 1.0) for low, high in pairwise(cubes)]
        shares = [above - further for above, further in pairwise([1.0, *reached, 0.0])]
        return {key: share / cube for key, share in zip(self.keys, shares, strict=True)}

    def exponential(self, mean_length: Expr) -> dict[str, Expr]:
        length = self._named("length", clipped(mean_length, self.grid.width, self.grid.largest / 10))
        counts = {key: exp(-centre / length) for key, centre in zip(self.keys, self.grid.centres, strict=True)}
        moment3 = self._named("moment3", self.moment(3, counts))
        return {key: count / moment3 for key, count in counts.items()}

    def scale(self, key: str) -> Expr:
        # The classes' width sets their error, so it would be wasteful to follow the far tails any more closely.
        return 100 * (self.grid.largest / 4) ** -3

    def _named(self, name: str, value: Expr) -> Expr:
        """The same expression, compiled once however many classes use it."""
        self.block.add_component(unique_component_name(self.block, f"class_{name}"), named := Expression(expr=value))
        return named
