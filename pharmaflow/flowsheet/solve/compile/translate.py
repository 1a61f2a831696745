"""Pyomo expressions as CasADi expressions. Whatever is not handled is refused by name."""

import operator
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_logical_types, native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.numvalue import NumericConstant

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.aliases import Expr, Symbolic

_NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil"
_FUNCTIONS = {name: getattr(ca, name) for name in _NAMES.split()} | {"abs": ca.fabs}
Handler = Callable[[Symbolic, list[Symbolic]], Symbolic]


def _binary(code: int, on_numbers: Callable[[float, float], float]) -> Callable[[Symbolic, Symbolic], Symbolic]:
    """CasADi's operators try each of its matrix types in turn, which takes nine times as long as `SX.binary`."""

    def apply(left: Symbolic, right: Symbolic) -> Symbolic:
        is_symbolic = isinstance(left, ca.SX) or isinstance(right, ca.SX)
        return ca.SX.binary(code, left, right) if is_symbolic else on_numbers(left, right)

    return apply


_add, _multiply = _binary(ca.OP_ADD, operator.add), _binary(ca.OP_MUL, operator.mul)
_divide, _less, _at_most = _binary(ca.OP_DIV, ca.rdivide), _binary(ca.OP_LT, ca.lt), _binary(ca.OP_LE, ca.le)


def _below(low: Symbolic, high: Symbolic, strict: bool) -> Symbolic:
    return _less(low, high) if strict else _at_most(low, high)


def _if_else(condition: Symbolic, then: Symbolic, otherwise: Symbolic) -> Symbolic:
    return ca.if_else(condition if isinstance(condition, ca.SX) else ca.SX(condition), then, otherwise)


def _function(node: Expr, arguments: list[Symbolic]) -> Symbolic:
    if node.getname() not in _FUNCTIONS:
        raise InputError(f"the function {node.getname()} is not supported")
    return _FUNCTIONS[node.getname()](*arguments)


_HANDLERS: dict[type, Handler] = {
    nodes.SumExpression: lambda _, a: reduce(_add, a) if a else 0.0,
    nodes.ProductExpression: lambda _, a: _multiply(*a),
    nodes.DivisionExpression: lambda _, a: _divide(*a),
    nodes.PowExpression: lambda _, a: ca.power(*a),
    nodes.NegationExpression: lambda _, a: -a[0],
    nodes.UnaryFunctionExpression: _function,
    nodes.Expr_ifExpression: lambda _, a: _if_else(*a),
    numeric_expr.MaxExpression: lambda _, a: reduce(ca.fmax, a),
    numeric_expr.MinExpression: lambda _, a: reduce(ca.fmin, a),
    relational_expr.InequalityExpression: lambda node, a: _below(a[0], a[1], node.strict),
    relational_expr.RangedExpression: lambda n, a: _below(a[0], a[1], n.strict[0]) * _below(a[1], a[2], n.strict[1]),
    relational_expr.EqualityExpression: lambda _, a: ca.eq(*a),
    relational_expr.NotEqualExpression: lambda _, a: ca.ne(*a),
}


@cache
def _handler(kind: type) -> Handler | None:
    return next((_HANDLERS[base] for base in kind.__mro__ if base in _HANDLERS), None)


class Translator:
    """`symbols` gives, by `id`, what each variable and parameter stands for. Other parameters are their values."""

    def __init__(self, symbols: dict[int, Symbolic]) -> None:
        self.symbols = symbols
        self._named: dict[int, tuple[Expr, Symbolic]] = {}
        """Each expression is kept with its translation, so that no other can take its id."""

    def __call__(self, node: Expr) -> Symbolic:
        kind: Any = type(node)
        if kind in native_numeric_types or kind in native_logical_types:
            return float(node)
        if (symbol := self.symbols.get(id(node))) is not None:
            return symbol
        if handler := _handler(kind):
            return handler(node, [self(argument) for argument in node.args])
        if isinstance(node, NamedExpressionData):
            if id(node) not in self._named:
                self._named[id(node)] = node, self(node.expr)
            return self._named[id(node)][1]
        if isinstance(node, VarData) and not node.fixed:
            raise InputError(
                f"uses {node.local_name} from another instant; an equation can relate only values at one time"
            )
        if isinstance(node, VarData | ParamData | NumericConstant):
            return float(node.value)
        if isinstance(node, int | float):
            return float(node)
        if getattr(node, "is_indexed", bool)():
            raise InputError(f"uses {node.local_name} without its index; write {node.local_name}[t]")
        raise InputError(f"the Pyomo construct {kind.__name__.lstrip('_')} is not supported")

    def column(self, expressions: Iterable[Expr]) -> Symbolic:
        return ca.vertcat(ca.SX(0, 1), *map(self, expressions))
