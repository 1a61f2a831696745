"""The equations of one instant, checked for structure and solved for their unknowns in terms of the states."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet.aliases import Symbolic


class Named(NamedTuple):
    where: str
    name: str


class Unknown(NamedTuple):
    symbol: Symbolic
    named: Named
    guess: float


class Equation(NamedTuple):
    left: Symbolic
    right: Symbolic
    named: Named


def _structural_problems(pattern: Any, unknowns: Sequence[Unknown], equations: Sequence[Equation]) -> list[Problem]:
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
    from scipy.sparse import coo_matrix

    rows, columns = dulmage_mendelsohn(coo_matrix(([1] * pattern.nnz(), pattern.get_triplet()), shape=pattern.shape))
    # Matching may leave any variable of an underdetermined set over; the fault lies in a unit short of equations.
    short: dict[str, list[str]] = {}
    spare: dict[str, int] = {}
    for column in sorted([*columns.unmatched, *columns.underconstrained]):
        short.setdefault(unknowns[column].named.where, []).append(unknowns[column].named.name)
    for row in rows.underconstrained:
        spare[equations[row].named.where] = spare.get(equations[row].named.where, 0) + 1
    problems = [
        Problem(where, f"is {len(names) - spare.get(where, 0)} short of equations to determine {', '.join(names[:6])}")
        for where, names in short.items()
        if len(names) > spare.get(where, 0)
    ]
    extra: dict[str, list[str]] = {}
    for row in sorted([*rows.unmatched, *rows.overconstrained]):
        extra.setdefault(equations[row].named.where, []).append(equations[row].named.name)
    fixed = (
        ", ".join(unknowns[column].named.name for column in columns.overconstrained[:6]) or "only states or parameters"
    )
    for where in dict.fromkeys(equations[row].named.where for row in rows.unmatched):
        problems.append(Problem(where, f"has too many equations: {', '.join(extra[where][:6])} determine {fixed}"))
    return problems


def _implicit(residual: Symbolic, symbols: Symbolic, guesses: list[float]) -> Symbolic:
    """A call to Newton's method, which CasADi differentiates by the implicit function theorem."""
    own = {symbol.element_hash() for symbol in ca.vertsplit(symbols)}
    others = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(residual) if s.element_hash() not in own))
    options = {"abstol": 1e-15, "abstolStep": 1e-14, "max_iter": 100, "show_eval_warnings": False}
    return ca.rootfinder("loop", "newton", ca.Function("loop", [symbols, others], [residual]), options)(guesses, others)


def _tear(unknowns: dict[int, Unknown], equations: list[Equation]) -> tuple[dict[int, Symbolic], list[int], Symbolic]:
    """A loop as a chain of explicit steps, the few unknowns that must be guessed, and the residuals that fix those.

    Newton's method on a whole loop starts from flows of zero, where a fraction has no slope to follow.
    """
    place = {unknown.symbol.element_hash(): index for index, unknown in unknowns.items()}
    defined: dict[int, Symbolic] = {}
    residuals = []
    for left, right, _ in equations:
        index = place.get(ca.SX(left).element_hash())
        if index is None or index in defined:
            residuals.append(left - right)
        else:
            defined[index] = ca.SX(right)
    uses = {index: {place.get(s.element_hash()) for s in ca.symvar(value)} for index, value in defined.items()}
    guessed = [index for index in unknowns if index not in defined]
    chain: dict[int, Symbolic] = {}
    while defined:
        if ready := [index for index in defined if not uses[index] & defined.keys()]:
            chain |= {index: defined.pop(index) for index in ready}
        else:
            guessed.append(max(defined, key=lambda i: (bool(unknowns[i].guess), sum(i in uses[j] for j in defined))))
            residuals.append(unknowns[guessed[-1]].symbol - defined.pop(guessed[-1]))
    return chain, guessed, ca.vertcat(*residuals)


def solve_for_unknowns(unknowns: Sequence[Unknown], equations: Sequence[Equation]) -> list[Symbolic]:
    """An expression for each unknown that holds no other unknown."""
    symbols = ca.vertcat(ca.SX(0, 1), *(unknown.symbol for unknown in unknowns))
    left, right = (ca.vertcat(ca.SX(0, 1), *(equation[side] for equation in equations)) for side in (0, 1))
    on_right = ca.jacobian_sparsity(right, symbols)
    pattern = ca.jacobian_sparsity(left, symbols) + on_right
    if not len(equations) == len(unknowns) == ca.sprank(pattern):
        raise InputError(_structural_problems(pattern, unknowns, equations))
    count, rows, columns, bounds, *_ = pattern.btf()
    order: list[int] = []
    values: list[Symbolic] = []
    loops: list[tuple[list[int], Symbolic]] = []
    for block in range(count):
        these, those = columns[bounds[block] : bounds[block + 1]], rows[bounds[block] : bounds[block + 1]]
        first = equations[those[0]]
        if len(these) == 1 and first.left is unknowns[these[0]].symbol and not on_right.has_nz(those[0], these[0]):
            order.append(these[0])
            values.append(first.right)
            continue
        own, residual = symbols[these], left[those] - right[those]
        slope = ca.jacobian(residual, own)
        if ca.depends_on(slope, own) or switches_on(residual, own):
            chain, guessed, checks = _tear({index: unknowns[index] for index in these}, [equations[i] for i in those])
            order += chain
            values += chain.values()
            loops.append((guessed, checks))
        else:
            order += these
            values += ca.vertsplit(ca.solve(slope, -ca.substitute(residual, own, ca.SX.zeros(len(these)))))
    explicit, residuals = ca.substitute_inplace(
        [symbols[order]], [ca.vertcat(ca.SX(0, 1), *values)], [residual for _, residual in loops], False
    )
    result = ca.SX(symbols)
    result[order] = explicit[0]
    for (these, _), residual in reversed([*zip(loops, residuals, strict=True)]):
        root = _implicit(residual, symbols[these], [unknowns[index].guess for index in these])
        result = ca.substitute(result, symbols[these], root)
    return ca.vertsplit(result)


def switches_on(expression: Symbolic, symbols: Symbolic) -> bool:
    """Whether the symbols pass through a comparison or a rounding, which a derivative of zero hides."""
    steps = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL}
    seen: set[int] = set()
    waiting = ca.vertsplit(expression)
    while waiting:
        node = waiting.pop()
        if node.element_hash() not in seen and not node.is_leaf():
            seen.add(node.element_hash())
            if node.op() in steps and ca.depends_on(node, symbols):
                return True
            waiting += [node.dep(index) for index in range(node.n_dep())]
    return False
