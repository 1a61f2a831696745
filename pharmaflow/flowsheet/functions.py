"""Functions that take plain numbers and Pyomo expressions alike."""

import numpy as np
from pyomo.core import Expr_if

from pharmaflow.flowsheet.aliases import Expr


def choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    return Expr_if(IF=condition, THEN=then, ELSE=otherwise)


def maximum(a: Expr, b: Expr) -> Expr:
    """The larger; at a tie, the derivative is that of `a`."""
    return choose(a >= b, a, b)


def minimum(a: Expr, b: Expr) -> Expr:
    return choose(a <= b, a, b)


def clipped(value: Expr, low: Expr, high: Expr) -> Expr:
    return minimum(maximum(value, low), high)
