"""A large nonlinear program made of small functions used many times, and its solution by CasADi's embedded Ipopt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csc_matrix

from pharmaflow.flowsheet.signals import Array

EMBEDDED = "Ipopt (embedded in CasADi)"
MUMPS = {"mumps_pivot_order": 6, "mumps_scaling": 0, "mumps_permuting_scaling": 0}
"""The program is scaled already, and has a few dense columns."""
UNPIVOTED = {
    "perturb_always_cd": "yes",
    "jacobian_regularization_exponent": 0,
    "mumps_pivtol": 0.0,
    "constr_mult_init_max": 0,
    "max_iter": 25,
}
"""A little on both diagonals lets MUMPS factorise without pivoting. That changes Ipopt's steps, but not its answer.

With pivoting, MUMPS delays pivots all along a chain of elements, and a long run takes twenty times longer or more.
"""
MOST_PIVOTED = 12_000
"""A program of up to this many unknowns is tried again with pivoting, if it fails without."""
OPTIONS = {
    "tol": 1e-7,
    "max_iter": 150,
    "mu_init": 1e-4,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "acceptable_iter": 5,
    "honor_original_bounds": "yes",
}
"""The guess is a solved trajectory, so the barrier starts low and leaves it where it is."""


class Piece(NamedTuple):
    """`function(unknowns[places[i]], data[i])` gives a few rows of the program, for each i."""

    function: Any
    places: Any
    data: Array
    low: Any = 0.0
    high: Any = 0.0

    def limits(self) -> Array:
        rows = self.function.numel_out(0)
        return np.array([np.tile(np.broadcast_to(side, rows), len(self.places)) for side in (self.low, self.high)])


class Program(NamedTuple):
    guess: Array
    low: Array
    high: Array
    rows: Sequence[Piece]
    cost: Piece | None
    """None where the rows alone determine the unknowns."""
    seconds: float
    """When to give up."""

    def options(self) -> dict[str, Any]:
        """A simulation is solved more tightly than a search, so that its mass balance closes."""
        return OPTIONS | {"max_cpu_time": self.seconds, "constr_viol_tol": 1e-7 if self.cost else 1e-10}


class Solution(NamedTuple):
    unknowns: Array
    solved: bool
    status: str
    iterations: int
    solver: str
    warnings: tuple[str, ...] = ()


def piece(unknowns: Any, data: Any, rows: Any, places: Any, numbers: Any, *limits: Any) -> Piece:
    places = np.atleast_2d(places)
    function = ca.Function("piece", [unknowns, data], [ca.densify(rows)])
    return Piece(function, places, np.reshape(numbers, (len(places), data.numel())), *limits)


class _Entries:
    """A sparse matrix summed from the entries of its pieces."""

    def __init__(self) -> None:
        self.values, self.rows, self.columns = [ca.MX(0, 1)], [np.zeros(0, int)], [np.zeros(0, int)]

    def add(self, local: Any, symbols: list[Any], arguments: list[Any], rows: Any, columns: Any) -> None:
        if local.nnz():
            own_rows, own_columns = local.sparsity().get_triplet()
            entries = ca.Function("entries", symbols, [local.nz[:]])
            self.values.append(ca.vec(entries.map(len(rows))(*arguments)))
            self.rows.append(rows[:, own_rows].ravel())
            self.columns.append(columns[:, own_columns].ravel())

    def matrix(self, height: int, width: int, *, upper: bool = False) -> Any:
        rows, columns = np.concatenate(self.rows), np.concatenate(self.columns)
        kept = np.flatnonzero(rows <= columns) if upper else np.arange(len(rows))
        if not len(kept):
            return ca.MX(height, width)
        cells, place = np.unique(columns[kept] * height + rows[kept], return_inverse=True)
        starts = np.searchsorted(cells, height * np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), (cells % height).tolist())
        values = ca.vertcat(*self.values)
        if len(cells) == len(kept):
            return ca.MX(pattern, values[kept[np.argsort(place)].tolist()])
        summing = ca.DM(csc_matrix((np.ones(len(kept)), (place, kept)), shape=(len(cells), len(rows))))
        return ca.MX(pattern, summing @ values)


class Embedded:
    """Ipopt with MUMPS. Each piece is differentiated once, which is far quicker than differentiating the whole."""

    def __init__(self, program: Program) -> None:
        self.program, size = program, len(program.guess)
        self.limits = np.hstack([own.limits() for own in program.rows])
        count = self.limits.shape[1]
        self._x, self._slopes, self._curvature = ca.MX.sym("x", size), _Entries(), _Entries()
        nothing, weight, multipliers = ca.MX.sym("p", 0), ca.MX.sym("weight"), ca.MX.sym("multipliers", count)
        rows, first = [], 0
        for own in program.rows:
            last = first + own.function.numel_out(0) * len(own.places)
            rows.append(self._add(own, multipliers[first:last], np.arange(first, last)))
            first = last
        cost, rows = self._add(program.cost, weight, None) if program.cost else ca.MX(0), ca.vertcat(*rows)
        # With no cost, curvature does not alter a step at all.
        curvature = self._curvature.matrix(size, size, upper=True) + (1e-8 if program.cost else 1.0) * ca.DM.eye(size)
        self._problem = {"x": self._x, "f": cost, "g": rows}
        self._options = {
            "jac_g": ca.Function("jac_g", [self._x, nothing], [rows, self._slopes.matrix(count, size)]),
            "hess_lag": ca.Function("hess_lag", [self._x, nothing, weight, multipliers], [curvature]),
            **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings"), False),
            "no_nlp_grad": True,
        }
        self._quick = self._solver(UNPIVOTED | {"jacobian_regularization_value": 1e-5 if program.cost else 1e-9})

    def _solver(self, more: dict[str, Any]) -> Any:
        own = self.program.options() | MUMPS | {"print_level": 0, "sb": "yes"} | more
        return ca.nlpsol("collocated", "ipopt", self._problem, self._options | {"ipopt": own})

    def _add(self, own: Piece, multipliers: Any, rows: Any) -> Any:
        count = len(own.places)
        unknowns, data = own.function.sx_in()
        values = own.function(unknowns, data)
        arguments = [ca.reshape(self._x[own.places.ravel().tolist()], -1, count), ca.DM(own.data.T)]
        if rows is not None:
            slopes = ca.jacobian(values, unknowns)
            self._slopes.add(slopes, [unknowns, data], arguments, rows.reshape(count, -1), own.places)
        if self.program.cost:
            weights = ca.SX.sym("weights", values.numel())
            curvature = ca.hessian(ca.dot(weights, values), unknowns)[0]
            given = [*arguments, ca.reshape(multipliers, -1, count)]
            self._curvature.add(curvature, [unknowns, data, weights], given, own.places, own.places)
        return ca.vec(own.function.map(count)(*arguments))

    def _attempt(self, solver: Any) -> Solution:
        program = self.program
        found = solver(x0=program.guess, lbx=program.low, ubx=program.high, lbg=self.limits[0], ubg=self.limits[1])
        facts = solver.stats()
        if facts["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt
        status = facts["return_status"].replace("_", " ").lower()
        return Solution(found["x"].full().ravel(), facts["success"], status, facts["iter_count"], EMBEDDED)

    def solve(self) -> Solution:
        found = self._attempt(self._quick)
        return found if found.solved or len(found.unknowns) > MOST_PIVOTED else self._attempt(self._solver({}))
