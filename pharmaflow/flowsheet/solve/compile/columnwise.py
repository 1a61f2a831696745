"""A CasADi function run by NumPy on whole columns, so that what depends on constants alone is worked out once."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pharmaflow.flowsheet.aliases import CasadiFunction
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator

MANY_ROWS = 1500
"""From about here on, a NumPy call for each instruction is quicker than CasADi's pass for each row."""


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * np.float64(1)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda value: 2 * value,
    ca.OP_LT: _as_number(operator.lt),
    ca.OP_LE: _as_number(operator.le),
    ca.OP_EQ: _as_number(operator.eq),
    ca.OP_NE: _as_number(operator.ne),
    ca.OP_AND: _as_number(np.logical_and),
    ca.OP_OR: _as_number(np.logical_or),
    ca.OP_NOT: _as_number(np.logical_not),
    ca.OP_IF_ELSE_ZERO: lambda condition, value: np.where(condition != 0, value, 0.0),
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_SQRT: np.sqrt,
    ca.OP_FABS: np.abs,
}


class Columnwise:
    """A function of (x, u, p, t), where x and u are lists of columns. One with other operations runs row by row."""

    def __init__(self, function: CasadiFunction) -> None:
        self.width, self._slots = function.nnz_out(0), function.sz_w()
        self._steps = []
        for index in range(function.n_instructions()):
            code = function.instruction_id(index)
            constant = np.float64(function.instruction_constant(index)) if code == ca.OP_CONST else None
            self._steps.append((code, function.instruction_input(index), function.instruction_output(index), constant))
        known = {*_OPERATIONS, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
        self.takes_arrays = all(step[0] in known for step in self._steps)
        self._by_rows = None if self.takes_arrays else Evaluator(function)

    def __call__(self, x: Sequence[Array], u: Sequence[Array], p: Array, t: Array, result: Array) -> None:
        """Fill `result`, which has a row for each time."""
        if self._by_rows:
            xs, us = (np.reshape(columns, (len(columns), len(t))).T for columns in (x, u))
            result[:] = self._by_rows(xs, us, p, t)
            return
        with np.errstate(all="ignore"):
            for column, value in self._results(x, u, p, [t]):
                result[:, column] = value

    def broadcast(self, x: Sequence[Array], u: Sequence[Array], p: Sequence[Array], t: Array) -> list[Array]:
        """Return each result in the shape that its own arguments broadcast to. This needs `takes_arrays`."""
        with np.errstate(all="ignore"):
            results = dict(self._results(x, u, p, [t]))
        return [results[column] for column in range(self.width)]

    def _results(self, *arguments: Any) -> Iterator[tuple[int, Array]]:
        work: list[Any] = [None] * self._slots
        for code, sources, targets, constant in self._steps:
            if operation := _OPERATIONS.get(code):
                work[targets[0]] = operation(*[work[source] for source in sources])
            elif code == ca.OP_INPUT:
                work[targets[0]] = arguments[sources[0]][sources[1]]
            elif code == ca.OP_OUTPUT:
                yield targets[1], work[sources[0]]
            else:
                work[targets[0]] = constant


class ColumnwiseEvaluator(Evaluator):
    """An `Evaluator` that takes long stretches column by column."""

    @cached_property
    def _by_columns(self) -> Columnwise:
        return Columnwise(self.function)

    def __call__(self, x: Array, u: Array, p: Array, t: Array) -> Array:
        if len(t) < MANY_ROWS:
            return super().__call__(x, u, p, t)
        result = np.empty((len(t), self.width), order="F")
        self._by_columns(list(x.T), list(u.T), p, t, result)
        return result
