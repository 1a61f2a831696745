"""A unit's expressions, which are written at `sheet.now`, moved to another instant or rewritten at every one."""

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core.base.initializer import Initializer
from pyomo.core.expr import EqualityExpression, replace_expressions

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.solve.compile.variables import Inventory, Slot


def list_variables(found: Inventory) -> list[Slot]:
    """Every variable of one instant, in the order of the compiled system's states and then its unknowns."""
    return [*found.states, *found.rates.values(), *found.others]


class Instant:
    """The parameters at the time `t`, with `variables` in place of those of `list_variables`."""

    def __init__(self, assembly: Assembly, found: Inventory, t: float, variables: Sequence[Expr]) -> None:
        now, self.variables = assembly.model.time.last(), variables
        pairs = [(number[now], number[t]) for number in (*assembly.parameters.values(), assembly.model.elapsed)]
        pairs += zip([slot.at(now) for slot in list_variables(found)], variables, strict=True)
        self._substitutes = {id(old): new for old, new in pairs}

    def __call__(self, expression: Expr) -> Expr:
        return replace_expressions(expression, self._substitutes, remove_named_expressions=True)


def rewrite_equations(slot: Slot, rewrite: Callable[[Expr, tuple[Any, ...], float], Expr]) -> None:
    """Pass each equation of a slot's constraint through `rewrite(equation, place, t)`, at times to come too."""
    constraint, position, original = slot.component, slot.position, slot.component.rule

    def rule(block: PyomoBlock, *key: Any) -> Expr:
        equation = original(block, key if len(key) > 1 else key[0])
        if not isinstance(equation, EqualityExpression):
            return equation
        return rewrite(equation, key[:position] + key[position + 1 :], key[position])

    # Pyomo has no public way to change the rule of a constraint that exists.
    constraint._rule = Initializer(rule)
    for key, equation in constraint.items():
        equation.set_value(constraint.rule(constraint.parent_block(), key))
