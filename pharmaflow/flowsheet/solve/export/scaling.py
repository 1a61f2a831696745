"""Equations with huge terms, such as the balance of a number of crystals, divided by their size.

Ipopt judges a step by the sum of all residuals, so one such equation would otherwise decide every step.
"""

import math

from pyomo.core import value
from pyomo.core.expr import SumExpression

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.solve.compile.variables import Inventory, Slot
from pharmaflow.flowsheet.solve.export.instant import rewrite_equations

LARGEST_TERM = 10.0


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
