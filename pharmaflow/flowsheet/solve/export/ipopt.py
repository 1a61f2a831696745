"""`SolverFactory("pharmaflow.ipopt")`: the Ipopt inside CasADi, as a solver of any continuous Pyomo model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import casadi as ca
import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Constraint, Objective, Suffix, maximize
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet
from pyomo.opt import SolverFactory, SolverResults, TerminationCondition

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, Symbolic
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.translate import Translator

NAME = "pharmaflow.ipopt"
_ENDINGS = {
    "Solve_Succeeded": TerminationCondition.optimal,
    "Solved_To_Acceptable_Level": TerminationCondition.optimal,
    "Feasible_Point_Found": TerminationCondition.optimal,
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
}


class _ModelTranslator(Translator):
    """Makes a symbol for each unfixed variable as it is met, so that those in no equation are left out."""

    def __init__(self) -> None:
        super().__init__({})
        self.variables: list[VarData] = []

    def __call__(self, node: Expr) -> Symbolic:
        if isinstance(node, VarData) and not node.fixed and id(node) not in self.symbols:
            if not node.is_continuous():
                raise InputError(f"{node.name} is not continuous, and Ipopt solves only continuous problems")
            self.symbols[id(node)] = ca.SX.sym("x")
            self.variables.append(node)
        return super().__call__(node)


def _bounds(items: Sequence[Any]) -> tuple[Array, Array]:
    low = np.array([-math.inf if item.lb is None else item.lb for item in items], dtype=float)
    return low, np.array([math.inf if item.ub is None else item.ub for item in items], dtype=float)


def _refuse_undiscretised(model: PyomoBlock) -> None:
    for time in model.component_objects(ContinuousSet):
        if not time.get_discretization_info():
            raise InputError(f'{time.name} is not discretised; apply TransformationFactory("dae.collocation") first')


class EmbeddedIpoptSolver:
    """Solves a model in place. `options` are Ipopt's own, and a `dual` Suffix is filled."""

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.name, self.options = NAME, Bunch(**(options or {}))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(
        self,
        model: PyomoBlock,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        symbolic_solver_labels: bool = False,
    ) -> SolverResults:
        """Solve, and return Pyomo's usual results. There is no file, so `symbolic_solver_labels` has no effect."""
        _refuse_undiscretised(model)
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"the model has {len(objectives)} active objectives; deactivate all but one")
        sign = -1.0 if objectives and objectives[0].sense == maximize else 1.0
        translate, constraints = _ModelTranslator(), list(model.component_data_objects(Constraint, active=True))
        cost = ca.SX(sign * translate(objectives[0].expr) if objectives else 0.0)
        rows = [ca.SX(translate(constraint.body)) for constraint in constraints]
        # A constraint on fixed variables alone would count against the degrees of freedom.
        constant = [index for index, row in enumerate(rows) if row.is_constant()]
        for index in constant:
            (low,), (high,) = _bounds([constraints[index]])
            if not low - 1e-8 <= float(rows[index]) <= high + 1e-8:
                return _results(TerminationCondition.infeasible, f"{constraints[index].name} cannot be met")
        kept = sorted(set(range(len(rows))) - set(constant))
        constraints, variables = [constraints[index] for index in kept], translate.variables
        x = ca.vertcat(ca.SX(0, 1), *(translate.symbols[id(variable)] for variable in variables))
        problem = {"x": x, "f": cost, "g": ca.vertcat(ca.SX(0, 1), *(rows[index] for index in kept))}
        settings = {"print_level": 5 if tee else 0, "sb": "yes"} | ({"max_wall_time": timelimit} if timelimit else {})
        settings |= {**self.options, **(options or {})}
        solver = ca.nlpsol(
            "model", "ipopt", problem, {"ipopt": settings, "print_time": False, "show_eval_warnings": tee}
        )
        (lbx, ubx), (lbg, ubg) = _bounds(variables), _bounds(constraints)
        solution = solver(x0=[variable.value or 0.0 for variable in variables], lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        if solver.stats()["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt
        if load_solutions:
            for variable, value in zip(variables, solution["x"].nonzeros(), strict=True):
                variable.set_value(value, skip_validation=True)
            if isinstance(duals := model.component("dual"), Suffix) and duals.import_enabled():
                duals.update(zip(constraints, (-sign * solution["lam_g"]).nonzeros(), strict=True))
        status = solver.stats()["return_status"]
        return _results(_ENDINGS.get(status, TerminationCondition.error), f"Ipopt: {status.replace('_', ' ')}")


def _results(ending: TerminationCondition, message: str) -> SolverResults:
    results = SolverResults()
    results.solver.name, results.solver.message, results.solver.termination_condition = NAME, message, ending
    results.solver.status = TerminationCondition.to_solver_status(ending)
    return results


def register_solver() -> None:
    if NAME not in SolverFactory:
        SolverFactory.register(NAME, doc="The Ipopt that is embedded in CasADi")(EmbeddedIpoptSolver)
