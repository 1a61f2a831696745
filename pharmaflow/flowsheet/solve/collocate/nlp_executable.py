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
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import ApplicationError

from pharmaflow.flowsheet.aliases import CasadiFunction, Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.solve.collocate.nlp import Block, EmbeddedIpopt, NlpSolution, NonlinearProgram

LARGEST_COPY = 30
"""A shared expression of more operations than this is named, so that the file holds it once."""
_NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil"
_OPERATIONS: dict[int, Callable[..., Expr]] = {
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


def find_executable() -> str | None:
    """Return the path of the IDAES extensions' Ipopt, or else of one on PATH."""
    return shutil.which("ipopt", path=os.pathsep.join([str(Path.home() / ".idaes" / "bin"), *os.get_exec_path()]))


class _Instruction(NamedTuple):
    """One step of a CasADi function, which reads and writes slots of its work vector."""

    code: int
    inputs: list[int]
    outputs: list[int]
    constant: float


def _read_instructions(function: CasadiFunction) -> list[_Instruction]:
    instructions = []
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        if code not in _OPERATIONS and code not in (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT):
            raise _UnusableError("the equations hold an implicit loop, which its file format cannot")
        constant = function.instruction_constant(k) if code == ca.OP_CONST else 0.0
        instructions.append(_Instruction(code, function.instruction_input(k), function.instruction_output(k), constant))
    return instructions


def _apply_operation(code: int, operands: list[tuple[Expr, int]], named: PyomoComponent) -> tuple[Expr, int]:
    """Return the result and its count of operations, which each operand has too. A large result is added to `named`."""
    try:
        value = _OPERATIONS[code](*(operand for operand, _ in operands))
    except (ArithmeticError, ValueError):
        value = math.nan  # This is in a branch that is not taken.
    size = 0 if isinstance(value, float | int) else 1 + sum(count for _, count in operands)
    if size <= LARGEST_COPY:
        return value, size
    named[len(named)] = value
    return named[len(named) - 1], 0


def _to_pyomo(block: Block, unknowns: list[Expr], named: PyomoComponent) -> Iterator[Expr]:
    """Yield a block's rows as Pyomo expressions, by running its CasADi instructions on Pyomo's variables."""
    instructions = _read_instructions(block.function)
    for indices, data in zip(block.indices.tolist(), block.data.tolist(), strict=True):
        arguments = [unknowns[index] for index in indices], data
        rows = [0.0] * block.function.numel_out(0)
        work: dict[int, tuple[Expr, int]] = {}
        for code, inputs, outputs, constant in instructions:
            if code == ca.OP_OUTPUT:
                rows[outputs[1]] = work[inputs[0]][0]
            elif code == ca.OP_CONST:
                work[outputs[0]] = constant, 0
            elif code == ca.OP_INPUT:
                work[outputs[0]] = arguments[inputs[0]][inputs[1]], 0
            else:
                work[outputs[0]] = _apply_operation(code, [work[slot] for slot in inputs], named)
        yield from rows


def _build_model(program: NonlinearProgram) -> PyomoBlock:
    model = pyo.ConcreteModel()
    low, high, guess = program.low.tolist(), program.high.tolist(), program.guess.tolist()
    model.x = pyo.Var(range(len(guess)), bounds=lambda _, i: (low[i], high[i]), initialize=lambda _, i: guess[i])
    model.named, model.rows = pyo.Expression(pyo.Any), pyo.ConstraintList()
    unknowns = list(model.x.values())
    for block in program.blocks:
        for row, lower, upper in zip(_to_pyomo(block, unknowns, model.named), *block.limits().tolist(), strict=True):
            if not isinstance(row, float | int):
                model.rows.add(row == lower if lower == upper else (lower, row, upper))
    model.cost = pyo.Objective(expr=sum(_to_pyomo(program.cost, unknowns, model.named)) if program.cost else 0.0)
    return model


def _solve_by_executable(program: NonlinearProgram, path: str) -> NlpSolution:
    import pyomo.environ as environment
    from pyomo.common.log import LoggingIntercept

    model, solver = _build_model(program), environment.SolverFactory("ipopt", executable=path)
    with tempfile.TemporaryDirectory() as folder, LoggingIntercept(module="pyomo", level=logging.WARNING):
        log = Path(folder) / "ipopt.log"
        try:
            results = solver.solve(model, options=program.options(), load_solutions=False, logfile=str(log))
            model.solutions.load_from(results)
        except (ApplicationError, OSError, ValueError, RuntimeError) as error:
            raise _UnusableError(" ".join(str(error).split())[:200]) from None
        iterations = re.search(r"Number of Iterations\.*: *(\d+)", log.read_text(errors="replace"))
    unknowns = np.array([unknown.value for unknown in model.x.values()], dtype=float)
    solved, status = environment.check_optimal_termination(results), str(results.solver.termination_condition)
    return NlpSolution(unknowns, solved, status, int(iterations[1]) if iterations else 0, f"Ipopt ({path})")


def solve_program(program: NonlinearProgram) -> NlpSolution:
    """Solve by the executable if there is one that works, and otherwise by the embedded Ipopt."""
    warnings: tuple[str, ...] = ()
    if path := find_executable():
        try:
            return _solve_by_executable(program, path)
        except _UnusableError as error:
            warnings = (f"The embedded Ipopt was used, because {path} could not be: {error}.",)
    return EmbeddedIpopt(program).solve()._replace(warnings=warnings)
