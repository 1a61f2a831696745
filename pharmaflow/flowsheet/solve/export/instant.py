"""A unit's expressions, which are written at `sheet.now`, moved to another instant."""

from collections.abc import Sequence

from pyomo.core.expr import replace_expressions

from pharmaflow.flowsheet.aliases import Expr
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
