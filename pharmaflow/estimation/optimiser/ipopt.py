"""CasADi's embedded Ipopt on Python functions: one descent with constraints, as `optimise` needs."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import casadi
import numpy as np

from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import silenced

NO_CONSTRAINTS: Array = np.zeros(0)
FEASIBILITY_TOLERANCE = 1e-5
"""How far a constraint may pass its limit. Scale constraints so that 1 is a large amount."""
STALL_ITERATIONS = 8
"""Iterations without progress, after which noise or a kink is taken to have stopped the descent."""
MOST_ATTEMPTS = 3
"""How many times Ipopt is run in one descent."""


class Evaluation(NamedTuple):
    objective: float
    constraints: Array = NO_CONSTRAINTS


class Derivatives(NamedTuple):
    """Derivatives with respect to the variables in SI."""

    gradient: Array
    jacobian: Array | None = None
    """A row for each constraint."""


@dataclass(frozen=True)
class MinimisationProblem:
    """What to minimise. Either function may raise InputError or SolverError, and that point is then avoided."""

    variables: Sequence[Variable]
    value: Callable[[Array], Evaluation]
    derivatives: Callable[[Array], Derivatives]
    limits: Sequence[tuple[float, float]] = ()
    """Each constraint's lowest and highest value; either may be infinite."""
    tolerance: float = 1e-6
    """A fall in the objective that does not matter, as a share of its size."""
    iterations: int = 100


@dataclass(frozen=True, eq=False)
class DescentResult:
    """The best point of one descent: the lowest that is feasible, or else the least infeasible."""

    values: Array
    objective: float
    constraints: Array
    violation: float
    converged: bool
    reason: str
    """Why it did not converge, to follow "because"."""
    iterations: int
    evaluations: int

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBILITY_TOLERANCE

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.violation, self.objective


_Shape = tuple[int, int]
_Result = TypeVar("_Result", Evaluation, Derivatives)


class _Callback(casadi.Callback):
    """A Python function of one vector, in the form that CasADi can call."""

    def __init__(
        self, inputs: Sequence[_Shape], outputs: Sequence[_Shape], call: Callable[[Array], Sequence[Array | int]]
    ) -> None:
        super().__init__()
        self.inputs, self.outputs, self.python_function = inputs, outputs, call
        self.construct("python", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self.inputs[index])

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self.outputs[index])

    def eval(self, arguments: Sequence[casadi.DM]) -> list[Array | int]:
        return list(self.python_function(arguments[0].full().ravel()))


class _Descent:
    """One local minimisation.

    Ipopt works in z, which is each variable's change over its scale, or the logarithm of its ratio to the start. The
    objective is scaled to about 1.
    """

    def __init__(self, problem: MinimisationProblem, start: Array, report: Callable[[int], None]) -> None:
        self.problem, self.report, variables = problem, report, problem.variables
        self.logarithmic = np.array([v.logarithmic for v in variables])
        self.scales = np.array([v.scale_at(x) for v, x in zip(variables, start, strict=True)])
        self.bounds = np.array([(v.low, v.high) for v in variables]).T
        self.origin = np.asarray(start, dtype=float)
        self.low, self.high = map(self.scale, self.bounds)
        self.limits = np.array(problem.limits, dtype=float).reshape(-1, 2).T
        self.value_cache: dict[bytes, Evaluation | None] = {}
        self.derivative_cache: dict[bytes, Derivatives | None] = {}
        self.best = np.zeros(len(variables))
        self.best_rank = (np.inf, np.inf)
        """The constraint violation (0 if feasible) and the objective at `best`."""
        self.unexpected_error: BaseException | None = None
        self.last_error = ""
        self.history: list[tuple[float, float]] = []
        self.objective_scale, self.attempt_start = 1.0, 0

    def scale(self, x: Array) -> Array:
        ratio = np.divide(x, self.origin, out=np.ones(len(x)), where=self.logarithmic)
        return np.where(self.logarithmic, np.log(ratio), (x - self.origin) / self.scales)

    def unscale(self, z: Array) -> Array:
        x = np.where(self.logarithmic, self.origin * np.exp(z * self.logarithmic), self.origin + z * self.scales)
        return np.where(z <= self.low, self.bounds[0], np.where(z >= self.high, self.bounds[1], x))

    def _try_at(self, function: Callable[[Array], _Result], z: Array) -> _Result | None:
        """Call a function at z, and return None if the point is invalid."""
        if self.unexpected_error or not np.isfinite(z).all():
            return None
        try:
            result = function(self.unscale(z))
        except (InputError, SolverError) as error:
            self.last_error = str(error).splitlines()[0]
            return None
        except BaseException as error:  # It cannot pass through Ipopt, so it is raised again afterwards.
            self.unexpected_error = error
            return None
        return result if all(part is None or np.isfinite(part).all() for part in result) else None

    def violation(self, value: Evaluation) -> float:
        return float(np.max([self.limits[0] - value.constraints, value.constraints - self.limits[1]], initial=0.0))

    def value(self, z: Array) -> Evaluation | None:
        if (key := z.tobytes()) not in self.value_cache:
            self.value_cache[key] = value = self._try_at(self.problem.value, z)
            if value:
                violation = self.violation(value)
                if (
                    rank := (violation if violation > FEASIBILITY_TOLERANCE else 0.0, value.objective)
                ) < self.best_rank:
                    self.best_rank, self.best = rank, z.copy()
        return self.value_cache[key]

    def derivatives(self, z: Array) -> Derivatives | None:
        if (key := z.tobytes()) not in self.derivative_cache:
            if derivatives := self._try_at(self.problem.derivatives, z):
                chain_factor = np.where(self.logarithmic, self.unscale(z), self.scales)
                derivatives = Derivatives(
                    derivatives.gradient * chain_factor,
                    np.zeros((0, len(z))) if derivatives.jacobian is None else derivatives.jacobian * chain_factor,
                )
            self.derivative_cache[key] = derivatives
        return self.derivative_cache[key]

    def _negligible_fall(self) -> float:
        return self.problem.tolerance * max(abs(self.best_rank[1]), 1e-3 * self.objective_scale)

    def _on_iteration(self, z: Array) -> list[int]:
        """Record one of Ipopt's iterations, and return 1 to stop it."""
        value = self.value(z)
        self.history.append((self.violation(value), value.objective) if value else (np.inf, np.inf))
        self.report(len(self.history))
        return [int(self._has_stalled() or self.unexpected_error is not None)]

    def _has_stalled(self) -> bool:
        recent = np.array(self.history[self.attempt_start :][-STALL_ITERATIONS:])
        if len(recent) < STALL_ITERATIONS or not np.isfinite(recent).all():
            return False
        return bool((np.ptp(recent, axis=0) <= (FEASIBILITY_TOLERANCE / 10, 10 * self._negligible_fall())).all())

    def _values_callback(self, z: Array) -> list[Array]:
        value = self.value(z) or Evaluation(np.nan, np.full(self.limits.shape[1], np.nan))
        return [np.append(value.objective / self.objective_scale, value.constraints)]

    def _jacobian_callback(self, z: Array) -> list[Array]:
        if not (derivatives := self.derivatives(z)):
            return [np.full((1 + self.limits.shape[1], len(z)), np.nan)]
        return [np.vstack([derivatives.gradient / self.objective_scale, derivatives.jacobian])]  # type: ignore[list-item]

    def _ipopt_settings(self) -> dict[str, Any]:
        return {
            "print_level": 0,
            "sb": "yes",
            "option_file_name": "",
            "max_iter": max(self.problem.iterations - self.attempt_start, 1),
            "tol": self.problem.tolerance,
            "acceptable_iter": 0,
            "constr_viol_tol": FEASIBILITY_TOLERANCE / 10,
            "nlp_scaling_method": "none",
            "mu_strategy": "adaptive",
            "bound_relax_factor": 0.0,
            "bound_push": 1e-3,
            "bound_frac": 1e-3,
            "max_soc": 2,
            "watchdog_shortened_iter_trigger": 0,
            "alpha_red_factor": 0.3,
            "accept_after_max_steps": 12,
            "hessian_approximation": "limited-memory",
            "limited_memory_max_history": 20,
        }

    @contextmanager
    def _noting_interrupt(self) -> Iterator[None]:
        """CasADi drops a Ctrl-C that arrives between its callbacks, so it is noted as it comes."""
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(handler):
            yield
            return

        def note(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except KeyboardInterrupt as error:
                self.unexpected_error = error
                raise

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)

    def _run_ipopt(self) -> str:
        n, m = len(self.best), self.limits.shape[1]
        # CasADi holds no reference to a Python callback, so these names must outlive the solve.
        values = _Callback([(n, 1)], [(1 + m, 1)], self._values_callback)
        derivatives = _Callback([(n, 1)], [(1 + m, n)], self._jacobian_callback)
        on_iteration = _Callback([(n, 1), (1, 1), (m, 1), (n, 1), (m, 1), (0, 0)], [(1, 1)], self._on_iteration)
        z, p = casadi.MX.sym("z", n), casadi.MX.sym("p", 0)
        f, g = casadi.vertsplit(values(z), [0, 1, 1 + m])
        gradient, jacobian = casadi.vertsplit(derivatives(z), [0, 1, 1 + m])
        options: dict[str, Any] = {
            "grad_f": casadi.Function("nlp_grad_f", [z, p], [f, gradient.T]),
            "jac_g": casadi.Function("nlp_jac_g", [z, p], [g, jacobian]),
            "iteration_callback": on_iteration,
            **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p", "error_on_fail"), False),
            "no_nlp_grad": True,
        }
        solver = casadi.nlpsol(
            "descent", "ipopt", {"x": z, "f": f, "g": g}, options | {"ipopt": self._ipopt_settings()}
        )
        solver(x0=self.best, lbx=self.low, ubx=self.high, lbg=self.limits[0], ubg=self.limits[1])
        return str(solver.stats()["return_status"])

    def _is_local_minimum(self) -> bool:
        """Whether small steps find nothing lower, as at a kink, where no gradient vanishes."""
        centre, before, directions = self.best, self.best_rank[1], [*np.eye(len(self.best)), *-np.eye(len(self.best))]
        steps = [length * direction for direction in directions for length in (1e-2, 1e-3)]
        neighbours = [self.value(np.clip(centre + step, self.low, self.high)) for step in steps]
        return all(neighbours) and before - self.best_rank[1] <= 100 * self._negligible_fall()

    def _snap_to_bounds(self) -> None:
        """Try the nearby bounds, since an interior-point method stops just short of an active one."""
        z = self.best
        at_low, at_high = z - self.low < 1e-4, self.high - z < 1e-4
        if (at_low | at_high).any():
            self.value(np.where(at_low, self.low, np.where(at_high, self.high, z)))

    def _failure_reason(self, exhausted: bool) -> str:
        if exhausted:
            return f"it reached the limit of {self.problem.iterations} iterations"
        if not self._is_feasible:
            return "it found no point that meets the constraints"
        if self.last_error:
            return f"it was stopped by values at which the case cannot be solved ({self.last_error})"
        return "its steps made no more progress, though lower points lie nearby"

    @property
    def _is_feasible(self) -> bool:
        return not self.best_rank[0]

    def run(self) -> DescentResult | None:
        converged = exhausted = False
        # Ipopt starts again where a small step has got past whatever stopped it, such as a change of structure.
        for _ in range(MOST_ATTEMPTS):
            if converged or exhausted or self.unexpected_error or not (first := self.value(self.best)):
                break
            self.objective_scale = abs(first.objective) or 1.0
            self.attempt_start = len(self.history)
            with silenced(), self._noting_interrupt():
                status = self._run_ipopt()
            exhausted = status == "Maximum_Iterations_Exceeded"
            succeeded = status == "Solve_Succeeded"
            converged = self._is_feasible and (succeeded or (not exhausted and self._is_local_minimum()))
            self._snap_to_bounds()
            if not self._is_feasible:
                break
        if self.unexpected_error:
            raise self.unexpected_error
        if not (best := self.value(self.best)):
            return None
        return DescentResult(
            values=self.unscale(self.best),
            objective=best.objective,
            constraints=best.constraints,
            violation=self.violation(best),
            converged=converged,
            reason="" if converged else self._failure_reason(exhausted),
            iterations=max(len(self.history) - 1, 0),
            evaluations=len(self.value_cache),
        )


def descend(
    problem: MinimisationProblem, start: Array, report: Callable[[int], None] = lambda _: None
) -> DescentResult | None:
    """The best point found from `start`; None if the start is invalid. `report` is told the count of iterations."""
    return _Descent(problem, start, report).run()
