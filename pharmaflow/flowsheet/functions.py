"""Functions that take plain numbers and Pyomo expressions alike."""

from typing import Any

from pyomo.core import Expr_if


def choose(condition: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool):
        return then if condition else otherwise
    return Expr_if(IF=condition, THEN=then, ELSE=otherwise)


def maximum(a: Any, b: Any) -> Any:
    """The larger; at a tie, the derivative is that of `a`."""
    return choose(a >= b, a, b)


def minimum(a: Any, b: Any) -> Any:
    return choose(a <= b, a, b)


def clipped(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)
