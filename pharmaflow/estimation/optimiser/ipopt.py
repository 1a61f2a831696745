"""CasADi's embedded Ipopt on Python functions: one descent, from one start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi
import numpy as np

from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.signals import Array

NONE: Array = np.zeros(0)
FEASIBLE = 1e-5
"""How far a constraint may pass its limit. Scale constraints so that 1 is a large amount."""
PATIENCE = 8
"""Iterations without progress, after which noise or a kink is taken to have stopped the descent."""
ATTEMPTS = 3


class Value(NamedTuple):
    objective: float
    constraints: Array = NONE


class Slopes(NamedTuple):
    """Derivatives with respect to the variables in SI."""

    gradient: Array
    jacobian: Array | None = None
    """A row for each constraint."""
    hessian: Array | None = None
    """Gauss–Newton's, for a `curved` problem."""


@dataclass(frozen=True)
class Objective:
    """What to minimise. Either function may raise InputError or SolverError, and that point is then avoided."""

    variables: Sequence[Variable]
    value: Callable[[Array], Value]
    slopes: Callable[[Array], Slopes]
    limits: Sequence[tuple[float, float]] = ()
    """Each constraint's lowest and highest value; either may be infinite."""
    curved: bool = False
    """Whether `slopes` gives a Hessian. There are then no constraints, and `tolerance` is absolute."""
    tolerance: float = 1e-6
    """A fall in the objective that does not matter, as a share of its size."""
    iterations: int = 100


@dataclass(frozen=True, eq=False)
class Outcome:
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
        return self.violation <= FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.violation, self.objective


class _Function(casadi.Callback):
    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], call: Callable[..., Sequence[Any]]) -> None:
        super().__init__()
        self.inputs, self.outputs, self.python = inputs, outputs, call
        self.construct("python", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self.inputs[index])

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self.outputs[index])

    def eval(self, arguments: Sequence[Any]) -> list[Any]:
        return list(self.python(arguments[0].full().ravel()))


class _Descent:
    """Ipopt sees each variable over its scale, or its logarithm, and an objective of about 1 unless it is `curved`."""

    def __init__(self, problem: Objective, start: Array, report: Callable[[int], None]) -> None:
        self.problem, self.report, variables = problem, report, problem.variables
        self.logs = np.array([v.logarithmic for v in variables])
        self.scales = np.array([v.scale_at(x) for v, x in zip(variables, start, strict=True)])
        self.bounds = np.array([(v.low, v.high) for v in variables]).T
        self.origin = np.asarray(start, dtype=float)
        self.low, self.high = map(self.scaled, self.bounds)
        self.limits = np.array(problem.limits, dtype=float).reshape(-1, 2).T
        self.values: dict[bytes, Value | None] = {}
        self.slopes: dict[bytes, Slopes | None] = {}
        self.best = np.zeros(len(variables))
        self.lowest = (np.inf, np.inf)
        self.failure: BaseException | None = None
        self.refusal = ""
        self.history: list[tuple[float, float]] = []
        self.settled, self.damping, self.size = False, 1e-4, 1.0
        self.counted = self.begun = 0

    def scaled(self, x: Array) -> Array:
        ratio = np.divide(x, self.origin, out=np.ones(len(x)), where=self.logs)
        return np.where(self.logs, np.log(ratio), (x - self.origin) / self.scales)

    def unscaled(self, z: Array) -> Array:
        x = np.where(self.logs, self.origin * np.exp(z * self.logs), self.origin + z * self.scales)
        return np.where(z <= self.low, self.bounds[0], np.where(z >= self.high, self.bounds[1], x))

    def _tried(self, function: Callable[[Array], Any], z: Array) -> Any:
        if self.failure or not np.isfinite(z).all():
            return None
        try:
            found = function(self.unscaled(z))
        except (InputError, SolverError) as error:
            self.refusal = str(error).splitlines()[0]
            return None
        except BaseException as error:  # It cannot pass through Ipopt, so it is raised again afterwards.
            self.failure = error
            return None
        return found if all(part is None or np.isfinite(part).all() for part in found) else None

    def violation(self, value: Value) -> float:
        return float(np.max([self.limits[0] - value.constraints, value.constraints - self.limits[1]], initial=0.0))

    def value(self, z: Array) -> Value | None:
        if (key := z.tobytes()) not in self.values:
            self.values[key] = found = self._tried(self.problem.value, z)
            if found:
                violation = self.violation(found)
                if (rank := (violation if violation > FEASIBLE else 0.0, found.objective)) < self.lowest:
                    self.lowest, self.best = rank, z.copy()
        return self.values[key]

    def slope(self, z: Array) -> Slopes | None:
        if (key := z.tobytes()) not in self.slopes:
            if found := self._tried(self.problem.slopes, z):
                stretch = np.where(self.logs, self.unscaled(z), self.scales)
                found = Slopes(
                    found.gradient * stretch,
                    np.zeros((0, len(z))) if found.jacobian is None else found.jacobian * stretch,
                    np.eye(len(z)) if found.hessian is None else found.hessian * np.outer(stretch, stretch),
                )
            self.slopes[key] = found
        return self.slopes[key]

    def newton(self, z: Array) -> tuple[Array, float]:
        """The Gauss–Newton step within the bounds, and the fall that it promises."""
        from scipy.optimize import lsq_linear

        if not (slopes := self.slope(z)) or slopes.hessian is None:
            return 0 * z, np.inf
        # The ridge keeps noise in the gradient from promising anything along a direction that has no effect.
        hessian = slopes.hessian + np.diag(1e-9 * np.diag(slopes.hessian) + 1e-9)
        root = np.linalg.cholesky(hessian)
        room = (self.low - z, self.high - z)
        step = lsq_linear(root.T, -np.linalg.solve(root, slopes.gradient), room, method="bvls").x
        return step, float(-slopes.gradient @ step - step @ hessian @ step / 2)

    def _slight(self) -> float:
        return self.problem.tolerance * (1.0 if self.problem.curved else max(abs(self.lowest[1]), 1e-3 * self.size))

    def _iterated(self, z: Array) -> list[int]:
        """Whether to stop."""
        value = self.value(z)
        self.history.append((self.violation(value), value.objective) if value else (np.inf, np.inf))
        self.report(len(self.history))
        if self.problem.curved:
            # Levenberg and Marquardt's damping: more after a step that the line search had to cut.
            cuts, self.counted = len(self.values) - self.counted - 1, len(self.values)
            self.damping = min(max(self.damping, 1e-4) * 4.0**cuts, 10.0) if cuts > 0 else self.damping / 10
            # A step that is cut so near the minimum has met the solver's own noise.
            self.settled = self.newton(z)[1] <= self.problem.tolerance * (100 if cuts > 0 else 1)
        recent = np.array(self.history[self.begun :][-PATIENCE:])
        stalled = len(recent) == PATIENCE and np.isfinite(recent).all()
        if stalled and self.problem.curved:
            stalled = min(value for _, value in self.history[: 1 - PATIENCE]) - self.lowest[1] <= 100 * self._slight()
        elif stalled:
            stalled = bool((np.ptp(recent, axis=0) <= (FEASIBLE / 10, 10 * self._slight())).all())
        return [int(self.settled or stalled or self.failure is not None)]

    def _values(self, z: Array) -> list[Any]:
        found = self.value(z) or Value(np.nan, np.full(self.limits.shape[1], np.nan))
        return [np.append(found.objective / self.size, found.constraints)]

    def _slopes(self, z: Array) -> list[Any]:
        if not (found := self.slope(z)):
            return [np.full((1 + self.limits.shape[1], len(z)), np.nan)]
        return [np.vstack([found.gradient / self.size, found.jacobian])]  # type: ignore[list-item]

    def _hessian(self, z: Array) -> list[Any]:
        found = self.slope(z)
        hessian = np.eye(len(z)) if not found or found.hessian is None else found.hessian
        return [hessian + np.diag((self.damping + 1e-9) * np.diag(hessian) + 1e-9)]

    def _ipopt(self) -> str:
        n, m, curved = len(self.best), self.limits.shape[1], self.problem.curved
        # CasADi holds no reference to a Python callback, so these names must outlive the solve.
        values = _Function([(n, 1)], [(1 + m, 1)], self._values)
        slopes = _Function([(n, 1)], [(1 + m, n)], self._slopes)
        hessian = _Function([(n, 1)], [(n, n)], self._hessian)
        watcher = _Function([(n, 1), (1, 1), (m, 1), (n, 1), (m, 1), (0, 0)], [(1, 1)], self._iterated)
        z, p, weight, multipliers = (casadi.MX.sym("z", size) for size in (n, 0, 1, m))
        f, g = casadi.vertsplit(values(z), [0, 1, 1 + m])
        gradient, jacobian = casadi.vertsplit(slopes(z), [0, 1, 1 + m])
        settings: dict[str, Any] = {
            "print_level": 0,
            "sb": "yes",
            "option_file_name": "",
            "max_iter": max(self.problem.iterations - self.begun, 1),
            "tol": 1e-12 if curved else self.problem.tolerance,
            "acceptable_iter": 0,
            "constr_viol_tol": FEASIBLE / 10,
            "nlp_scaling_method": "none",
            "mu_strategy": "adaptive",
            "bound_relax_factor": 0.0,
            "bound_push": 1e-3,
            "bound_frac": 1e-3,
            "max_soc": 0 if curved else 2,
            "watchdog_shortened_iter_trigger": 0,
            "alpha_red_factor": 0.3,
            "accept_after_max_steps": 8 if curved else 12,
        }
        options: dict[str, Any] = {
            "grad_f": casadi.Function("nlp_grad_f", [z, p], [f, gradient.T]),
            "jac_g": casadi.Function("nlp_jac_g", [z, p], [g, jacobian]),
            "iteration_callback": watcher,
            **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p", "error_on_fail"), False),
            "no_nlp_grad": True,
        }
        if curved:
            upper = casadi.triu(weight * hessian(z))
            options["hess_lag"] = casadi.Function("nlp_hess_l", [z, p, weight, multipliers], [upper])
        else:
            settings |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 20}
        solver = casadi.nlpsol("descent", "ipopt", {"x": z, "f": f, "g": g}, options | {"ipopt": settings})
        solver(x0=self.best, lbx=self.low, ubx=self.high, lbg=self.limits[0], ubg=self.limits[1])
        return str(solver.stats()["return_status"])

    def _is_lowest_nearby(self) -> bool:
        """Whether small steps find nothing lower, as at a kink, where no gradient vanishes."""
        centre, before, ways = self.best, self.lowest[1], [*np.eye(len(self.best)), *-np.eye(len(self.best))]
        steps = [length * way for way in ways for length in (1e-2, 1e-3)]
        if self.problem.curved:
            if self.newton(centre)[1] <= 500 * self._slight():
                return True
            steps += [length * self.newton(centre)[0] for length in (1.0, 0.3, 0.1, 0.01)]
        valid = [self.value(np.clip(centre + step, self.low, self.high)) for step in steps]
        return all(valid) and before - self.lowest[1] <= 100 * self._slight()

    def _finish(self) -> None:
        """An interior-point method stops just short of a bound that holds the answer."""
        z = self.best
        z = np.clip(z + self.newton(z)[0], self.low, self.high) if self.problem.curved and self.settled else z
        at_low, at_high = z - self.low < 1e-4, self.high - z < 1e-4
        if (at_low | at_high).any():
            self.value(np.where(at_low, self.low, np.where(at_high, self.high, z)))

    def run(self) -> Outcome | None:
        converged = exhausted = False
        # Ipopt starts again where a small step has got past whatever stopped it, such as a change of structure.
        for _ in range(ATTEMPTS):
            if converged or exhausted or self.failure or not (first := self.value(self.best)):
                break
            self.size, self.begun = 1.0 if self.problem.curved else abs(first.objective) or 1.0, len(self.history)
            status = self._ipopt()
            exhausted = status == "Maximum_Iterations_Exceeded" and not self.settled
            converged = self.settled or status == "Solve_Succeeded"
            converged = not self.lowest[0] and (converged or (not exhausted and self._is_lowest_nearby()))
            self._finish()
            if self.lowest[0]:
                break
        if self.failure:
            raise self.failure
        if not (best := self.value(self.best)):
            return None
        if converged:
            reason = ""
        elif exhausted:
            reason = f"it reached the limit of {self.problem.iterations} iterations"
        elif self.lowest[0]:
            reason = "it found no point that meets the constraints"
        elif self.refusal:
            reason = f"it was stopped by values at which the case cannot be solved ({self.refusal})"
        else:
            reason = "its steps made no more progress, though lower points lie nearby"
        counts = max(len(self.history) - 1, 0), len(self.values)
        return Outcome(self.unscaled(self.best), *best, self.violation(best), converged, reason, *counts)


def descend(problem: Objective, start: Array, report: Callable[[int], None] = lambda _: None) -> Outcome | None:
    """The best point found from `start`; None if the start is invalid. `report` is told the count of iterations."""
    return _Descent(problem, start, report).run()
