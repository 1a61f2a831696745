"""A nonlinear program solved through Pyomo by an `ipopt` executable, where the machine has one."""

import logging
import math
import operator
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import ApplicationError

from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.solve.collocate.nlp import Embedded, Piece, Program, Solution

LARGEST_COPY = 30
"""A shared expression of more operations than this is named, so that the file holds it once."""
_NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil"
_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _NAMES.split() if name != "log10"},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_FMAX: maximum,
    ca.OP_FMIN: minimum,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_LT: lambda a, b: choose(a < b, 1.0, 0.0),
    ca.OP_LE: lambda a, b: choose(a <= b, 1.0, 0.0),
    ca.OP_EQ: lambda a, b: choose(a == b, 1.0, 0.0),
    ca.OP_NE: lambda a, b: choose(a == b, 0.0, 1.0),
    ca.OP_NOT: lambda a: choose(a == 0, 1.0, 0.0),
    ca.OP_IF_ELSE_ZERO: lambda a, b: choose(a == 0, 0.0, b),
}


class _UnusableError(Exception):
    """The executable cannot take this program."""


def executable() -> str | None:
    """The IDAES extensions' Ipopt, or else one on PATH."""
    return shutil.which("ipopt", path=os.pathsep.join([str(Path.home() / ".idaes" / "bin"), *os.get_exec_path()]))


def _expressions(own: Piece, unknowns: list[Any], named: Any) -> Iterator[Any]:
    """A piece's rows as Pyomo expressions, by running its CasADi instructions on Pyomo's variables."""
    function = own.function
    steps = [
        (code := function.instruction_id(k), function.instruction_input(k), function.instruction_output(k))
        + ((function.instruction_constant(k),) if code == ca.OP_CONST else (0.0,))
        for k in range(function.n_instructions())
    ]
    if {step[0] for step in steps} - {*_OPERATIONS, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}:
        raise _UnusableError("the equations hold an implicit loop, which its file format cannot")
    for places, data in zip(own.places.tolist(), own.data.tolist(), strict=True):
        arguments, rows = ([unknowns[place] for place in places], data), [0.0] * function.numel_out(0)
        work: dict[int, tuple[Any, int]] = {}
        for code, given, made, constant in steps:
            if code == ca.OP_OUTPUT:
                rows[made[1]] = work[given[0]][0]
            elif code in (ca.OP_CONST, ca.OP_INPUT):
                work[made[0]] = constant if code == ca.OP_CONST else arguments[given[0]][given[1]], 0
            else:
                try:
                    value = _OPERATIONS[code](*(work[index][0] for index in given))
                except (ArithmeticError, ValueError):
                    value = math.nan  # In a branch that is not taken.
                size = 0 if isinstance(value, float | int) else 1 + sum(work[index][1] for index in given)
                if size > LARGEST_COPY:
                    named[len(named)] = value
                    value, size = named[len(named) - 1], 0
                work[made[0]] = value, size
        yield from rows


def _model(program: Program) -> Any:
    model = pyo.ConcreteModel()
    low, high, guess = program.low.tolist(), program.high.tolist(), program.guess.tolist()
    model.x = pyo.Var(range(len(guess)), bounds=lambda _, i: (low[i], high[i]), initialize=lambda _, i: guess[i])
    model.named, model.rows = pyo.Expression(pyo.Any), pyo.ConstraintList()
    unknowns = list(model.x.values())
    for own in program.rows:
        for row, least, most in zip(_expressions(own, unknowns, model.named), *own.limits().tolist(), strict=True):
            if not isinstance(row, float | int):
                model.rows.add(row == least if least == most else (least, row, most))
    model.cost = pyo.Objective(expr=sum(_expressions(program.cost, unknowns, model.named)) if program.cost else 0.0)
    return model


def _run(program: Program, path: str) -> Solution:
    import pyomo.environ as environment
    from pyomo.common.log import LoggingIntercept

    model, solver = _model(program), environment.SolverFactory("ipopt", executable=path)
    with tempfile.TemporaryDirectory() as folder, LoggingIntercept(module="pyomo", level=logging.WARNING):
        log = Path(folder) / "ipopt.log"
        try:
            results = solver.solve(model, options=program.options(), load_solutions=False, logfile=str(log))
            model.solutions.load_from(results)
        except (ApplicationError, OSError, ValueError, RuntimeError) as error:
            raise _UnusableError(" ".join(str(error).split())[:200]) from None
        counted = re.search(r"Number of Iterations\.*: *(\d+)", log.read_text(errors="replace"))
    found = np.array([unknown.value for unknown in model.x.values()], dtype=float)
    solved, status = environment.check_optimal_termination(results), str(results.solver.termination_condition)
    return Solution(found, solved, status, int(counted[1]) if counted else 0, f"Ipopt ({path})")


def solve_program(program: Program) -> Solution:
    """By the executable if there is one that works, and otherwise by the embedded Ipopt."""
    warnings: tuple[str, ...] = ()
    if path := executable():
        try:
            return _run(program, path)
        except _UnusableError as error:
            warnings = (f"The embedded Ipopt was used, because {path} could not be: {error}.",)
    return Embedded(program).solve()._replace(warnings=warnings)
