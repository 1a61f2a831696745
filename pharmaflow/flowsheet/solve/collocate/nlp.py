"""A large nonlinear program made of small functions used many times, and its solution by CasADi's embedded Ipopt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix

from pharmaflow.flowsheet.aliases import CasadiFunction, Symbolic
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


class Block(NamedTuple):
    """A small function used many times: `function(unknowns[indices[i]], data[i])` gives a few rows for each i."""

    function: CasadiFunction
    indices: Array
    data: Array
    low: float = 0.0
    high: float = 0.0

    def limits(self) -> Array:
        """Return the lower and the upper bound of each row."""
        rows = self.function.numel_out(0)
        return np.array([np.tile(np.broadcast_to(side, rows), len(self.indices)) for side in (self.low, self.high)])


class NonlinearProgram(NamedTuple):
    guess: Array
    low: Array
    high: Array
    blocks: Sequence[Block]
    cost: Block | None
    """None where the rows alone determine the unknowns."""
    seconds: float
    """The CPU time after which the solver gives up."""

    def options(self) -> dict[str, Any]:
        """A simulation is solved more tightly than a search, so that its mass balance closes."""
        return OPTIONS | {"max_cpu_time": self.seconds, "constr_viol_tol": 1e-7 if self.cost else 1e-10}


class NlpSolution(NamedTuple):
    unknowns: Array
    solved: bool
    status: str
    iterations: int
    solver: str
    warnings: tuple[str, ...] = ()


def make_block(
    unknowns: Symbolic, data: Symbolic, rows: Symbolic, indices: ArrayLike, numbers: ArrayLike, *limits: float
) -> Block:
    indices = np.atleast_2d(indices)
    function = ca.Function("piece", [unknowns, data], [ca.densify(rows)])
    return Block(function, indices, np.reshape(numbers, (len(indices), data.numel())), *limits)


class _SparseSum:
    """A sparse matrix summed from the entries of its blocks."""

    def __init__(self) -> None:
        self.values, self.rows, self.columns = [ca.MX(0, 1)], [np.zeros(0, int)], [np.zeros(0, int)]

    def add(
        self, local: Symbolic, symbols: list[Symbolic], arguments: list[Symbolic], rows: Array, columns: Array
    ) -> None:
        if local.nnz():
            local_rows, local_columns = local.sparsity().get_triplet()
            entries = ca.Function("entries", symbols, [local.nz[:]])
            self.values.append(ca.vec(entries.map(len(rows))(*arguments)))
            self.rows.append(rows[:, local_rows].ravel())
            self.columns.append(columns[:, local_columns].ravel())

    def matrix(self, height: int, width: int, *, upper: bool = False) -> Symbolic:
        rows, columns = np.concatenate(self.rows), np.concatenate(self.columns)
        kept = np.flatnonzero(rows <= columns) if upper else np.arange(len(rows))
        if not len(kept):
            return ca.MX(height, width)
        cells, cell_of_entry = np.unique(columns[kept] * height + rows[kept], return_inverse=True)
        starts = np.searchsorted(cells, height * np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), (cells % height).tolist())
        values = ca.vertcat(*self.values)
        if len(cells) == len(kept):
            return ca.MX(pattern, values[kept[np.argsort(cell_of_entry)].tolist()])
        summing = ca.DM(csc_matrix((np.ones(len(kept)), (cell_of_entry, kept)), shape=(len(cells), len(rows))))
        return ca.MX(pattern, summing @ values)


class EmbeddedIpopt:
    """Ipopt with MUMPS. Each block is differentiated once, which is far quicker than differentiating the whole."""

    def __init__(self, program: NonlinearProgram) -> None:
        self.program, size = program, len(program.guess)
        self.limits = np.hstack([block.limits() for block in program.blocks])
        count = self.limits.shape[1]
        self._x, self._jacobian, self._hessian = ca.MX.sym("x", size), _SparseSum(), _SparseSum()
        no_parameters, weight, multipliers = ca.MX.sym("p", 0), ca.MX.sym("weight"), ca.MX.sym("multipliers", count)
        rows, first = [], 0
        for block in program.blocks:
            last = first + block.function.numel_out(0) * len(block.indices)
            rows.append(self._add_block(block, multipliers[first:last], np.arange(first, last)))
            first = last
        cost, rows = self._add_block(program.cost, weight, None) if program.cost else ca.MX(0), ca.vertcat(*rows)
        # With no cost, curvature does not alter a step at all.
        hessian = self._hessian.matrix(size, size, upper=True) + (1e-8 if program.cost else 1.0) * ca.DM.eye(size)
        self._problem = {"x": self._x, "f": cost, "g": rows}
        self._options = {
            "jac_g": ca.Function("jac_g", [self._x, no_parameters], [rows, self._jacobian.matrix(count, size)]),
            "hess_lag": ca.Function("hess_lag", [self._x, no_parameters, weight, multipliers], [hessian]),
            **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings"), False),
            "no_nlp_grad": True,
        }
        self._unpivoted_solver = self._make_solver(
            UNPIVOTED | {"jacobian_regularization_value": 1e-5 if program.cost else 1e-9}
        )

    def _make_solver(self, extra_options: dict[str, Any]) -> CasadiFunction:
        options = self.program.options() | MUMPS | {"print_level": 0, "sb": "yes"} | extra_options
        return ca.nlpsol("collocated", "ipopt", self._problem, self._options | {"ipopt": options})

    def _add_block(self, block: Block, multipliers: Symbolic, rows: Array | None) -> Symbolic:
        """Add a block's derivatives to the Jacobian and the Hessian, and return its values. The cost has no `rows`."""
        count = len(block.indices)
        unknowns, data = block.function.sx_in()
        values = block.function(unknowns, data)
        arguments = [ca.reshape(self._x[block.indices.ravel().tolist()], -1, count), ca.DM(block.data.T)]
        if rows is not None:
            jacobian = ca.jacobian(values, unknowns)
            self._jacobian.add(jacobian, [unknowns, data], arguments, rows.reshape(count, -1), block.indices)
        if self.program.cost:
            weights = ca.SX.sym("weights", values.numel())
            hessian = ca.hessian(ca.dot(weights, values), unknowns)[0]
            given = [*arguments, ca.reshape(multipliers, -1, count)]
            self._hessian.add(hessian, [unknowns, data, weights], given, block.indices, block.indices)
        return ca.vec(block.function.map(count)(*arguments))

    def _solve_with(self, solver: CasadiFunction) -> NlpSolution:
        program = self.program
        result = solver(x0=program.guess, lbx=program.low, ubx=program.high, lbg=self.limits[0], ubg=self.limits[1])
        stats = solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt
        status = stats["return_status"].replace("_", " ").lower()
        return NlpSolution(result["x"].full().ravel(), stats["success"], status, stats["iter_count"], EMBEDDED)

    def solve(self) -> NlpSolution:
        result = self._solve_with(self._unpivoted_solver)
        return (
            result if result.solved or len(result.unknowns) > MOST_PIVOTED else self._solve_with(self._make_solver({}))
        )
