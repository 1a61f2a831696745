"""Equations with huge terms, such as the balance of a number of crystals, divided by their size.

Ipopt judges a step by the sum of all residuals, so one such equation would otherwise decide every step. Its
tolerance is absolute too, and the rounding error of such terms would never meet it.
"""

import math
from functools import partial

from pyomo.core import value
from pyomo.core.expr import SumExpression

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.variables import Inventory, Slot
from pharmaflow.flowsheet.solve.export.instant import rewrite_equations

LARGEST_TERM = 10.0
LARGEST_STATE = 1e3
"""The difference quotient of a state of this size is exact to Ipopt's tolerance, even over a millisecond."""


def _largest_term(side: Expr) -> float:
    if isinstance(side, SumExpression):
        return max(map(_largest_term, side.args), default=0.0)
    size = abs(value(side, exception=False) or 0.0)
    return size if math.isfinite(size) else 0.0


def scale_equations(found: Inventory, times: tuple[float, ...]) -> None:
    """Judge each equation by its terms at these times, where the variables must have their first guesses."""
    by_component: dict[int, dict[tuple[object, ...], tuple[Slot, float]]] = {}
    for slot in found.equations:
        sides = [side for t in times if slot.key(t) in slot.component for side in slot.at(t).expr.args]
        if (size := max(map(_largest_term, sides))) > LARGEST_TERM:
            by_component.setdefault(id(slot.component), {})[slot.place] = slot, 10.0 ** -round(math.log10(size))
    for scaled in by_component.values():
        _scale({place: weight for place, (_, weight) in scaled.items()}, next(iter(scaled.values()))[0])


def _scale(weights: dict[tuple[object, ...], float], slot: Slot) -> None:
    def weigh(equation: Expr, place: tuple[object, ...], _: float) -> Expr:
        if place not in weights:
            return equation
        left, right = equation.args
        return weights[place] * left == weights[place] * right

    rewrite_equations(slot, weigh)


def scale_discretisation(found: Inventory, sizes: Array) -> None:
    """Scale the equations that a discretisation will add for each huge state. `sizes` has one for every state."""
    by_block: dict[PyomoBlock, dict[str, list[tuple[Slot, float]]]] = {}
    for index, rate in found.rates.items():
        if LARGEST_STATE < sizes[index] < math.inf:
            weight = LARGEST_STATE * 10.0 ** -round(math.log10(sizes[index]))
            by_name = by_block.setdefault(rate.component.parent_block(), {})
            by_name.setdefault(f"{rate.component.local_name}_disc_eq", []).append((rate, weight))
    for block, by_name in by_block.items():
        weights = {name: (rates[0][0].position, {r.place: w for r, w in rates}) for name, rates in by_name.items()}
        # Pyomo calls nothing after it has discretised, and by default its NL writer ignores scaling factors.
        block.add_component = partial(_add_scaled, block, weights)


def _add_scaled(
    block: PyomoBlock,
    weights: dict[str, tuple[int, dict[tuple[object, ...], float]]],
    name: str,
    component: PyomoComponent,
) -> None:
    type(block).add_component(block, name, component)
    if name in weights:
        position, by_place = weights[name]
        for index, equation in component.items():
            key = index if isinstance(index, tuple) else (index,)
            if weight := by_place.get(key[:position] + key[position + 1 :]):
                left, right = equation.expr.args
                equation.set_value(weight * left == weight * right)
