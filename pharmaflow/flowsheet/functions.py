"""Functions that take plain numbers and Pyomo expressions alike."""

import numpy as np
from pyomo.core import Expr_if
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr import ExpressionBase, SumExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from pharmaflow.flowsheet.aliases import Expr


def choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    if isinstance(condition, RelationalExpression) and not condition.is_potentially_variable():
        # Pyomo's NL writer fails on a comparison of parameters alone. A sum of one term counts as possibly variable.
        first, *others = condition.args
        condition = condition.create_node_with_local_data((SumExpression([first]), *others))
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
