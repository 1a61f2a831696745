"""Functions that take plain numbers and Pyomo expressions alike."""

import numpy as np
from pyomo.core import Expr_if
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr import ExpressionBase, NumericValue, SumExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from pharmaflow.flowsheet.aliases import Expr


def choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    if isinstance(condition, RelationalExpression):
        # Each side becomes a sum of one term, for the sake of NL files. Pyomo's writer fails on a comparison of
        # parameters alone, and AMPL's library (20231111) misjudges a comparison with a named linear expression.
        sides = (SumExpression([side]) if isinstance(side, NumericValue) else side for side in condition.args)
        condition = condition.create_node_with_local_data(tuple(sides))
    return Expr_if(IF=condition, THEN=then, ELSE=otherwise)


def _shared(value: Expr) -> Expr:
    """Pyomo's writers go through a named expression once, and through any other each time that it appears."""
    is_compound = isinstance(value, ExpressionBase) and not value.is_named_expression_type()
    return ExpressionData(value) if is_compound else value


def maximum(a: Expr, b: Expr) -> Expr:
    """The larger; at a tie, the derivative is that of `a`."""
    a, b = _shared(a), _shared(b)
    return choose(a >= b, a, b)


def minimum(a: Expr, b: Expr) -> Expr:
    a, b = _shared(a), _shared(b)
    return choose(a <= b, a, b)


def clipped(value: Expr, low: Expr, high: Expr) -> Expr:
    return minimum(maximum(value, low), high)
