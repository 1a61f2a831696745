"""Fitting a case's `[estimate]` parameters to its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pharmaflow.case.tables.estimate import EstimationProblem, Experiment
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.case.vary import EXAMPLE, Variable, with_values
from pharmaflow.errors import InputError, SolverError, errors_in_source
from pharmaflow.estimation.optimiser.ipopt import DescentResult, Evaluation, MinimisationProblem, descend
from pharmaflow.estimation.optimiser.multistart import minimise
from pharmaflow.estimation.plant.diagnostics import diagnose
from pharmaflow.estimation.plant.losses import Loss
from pharmaflow.estimation.plant.residuals import Mask, Residuals
from pharmaflow.estimation.plant.uncertainty import Uncertainty, estimate_uncertainty
from pharmaflow.flowsheet.signals import Array

TOLERANCE = 1e-4
"""The tolerance on the log-likelihood. It amounts to about a seventieth of a standard error."""
MOST_REVISIONS = 3
NEARLY_SINGULAR = 1e-3
"""Below this eigenvalue of the information, the error of rough gradients could show in the covariance."""


@dataclass(frozen=True, eq=False)
class PlantFit:
    """A case fitted to plant data. Values are in SI, in the order of `paths`."""

    case: ValidatedCase
    residuals: Residuals
    loss: Loss
    outcomes: Sequence[DescentResult]
    """The result of each start, the best first."""
    uncertainty: Uncertainty
    notes: Sequence[str] = ()

    @property
    def plan(self) -> EstimationProblem:
        return self.residuals.problem

    @property
    def variables(self) -> Sequence[Variable]:
        return self.plan.variables

    @property
    def paths(self) -> list[str]:
        return [variable.path for variable in self.variables]

    @property
    def values(self) -> Array:
        return self.outcomes[0].values

    @property
    def converged(self) -> bool:
        return self.outcomes[0].converged

    @property
    def covariance(self) -> Array:
        return self.uncertainty.covariance

    @property
    def std_errors(self) -> Array:
        return self.uncertainty.std_errors

    @cached_property
    def intervals(self) -> Array:
        """A row for each parameter: its 95 % interval, within its bounds; NaN if the data do not determine it."""
        low, high = np.array([(v.low, v.high) for v in self.variables]).T
        half_width = self.uncertainty.t_quantile * self.std_errors
        return np.column_stack([np.maximum(self.values - half_width, low), np.minimum(self.values + half_width, high)])

    @cached_property
    def warnings(self) -> list[str]:
        of_variables = [warning for variable in self.variables for warning in variable.warnings()]
        return [*diagnose(self), *self.loss.warnings, *of_variables, *self.notes]

    def fitted(self, experiment: Experiment) -> ValidatedCase:
        return with_values(experiment.case, experiment.variables, self.values[list(experiment.columns)])


def build_objective(residuals: Residuals, loss: Loss) -> MinimisationProblem:
    return MinimisationProblem(
        residuals.problem.variables,
        lambda x: Evaluation(loss.value(residuals.at(x))),
        lambda x: loss.derivatives(residuals.at(x), residuals.jacobian(x)),
        gauss_newton=True,
        tolerance=TOLERANCE,
        iterations=int(residuals.problem.table.iterations),
    )


def _read_problem(case: ValidatedCase) -> EstimationProblem:
    problem: EstimationProblem | None = case.verb_table("estimate")
    if problem is None:
        raise InputError(f"is missing; add [estimate] with the parameters to fit, such as {EXAMPLE}", where="estimate")
    if not any(experiment.fitted for experiment in problem.experiments):
        has_data = any(experiment.case.measurements for experiment in problem.experiments)
        cause = "all of it is kept for validation" if has_data else 'add [[data]] with measured."tag" = { tag, unit }'
        raise InputError(f"there is no measurement to fit to; {cause}", where="data")
    return problem


def _build_loss(problem: EstimationProblem, used: Sequence[Mask] | None) -> tuple[Residuals, Loss]:
    residuals = Residuals(problem, used)
    if residuals.count < len(problem.variables):
        cause = f"{len(problem.variables)} parameters cannot be found from {residuals.count} samples; vary fewer"
        raise InputError(cause, where="estimate.vary")
    return residuals, Loss(residuals)


def _build_initial_loss(problem: EstimationProblem) -> tuple[Residuals, Loss]:
    """Leave out the samples for which the model has no value at the first guess, unless that is all of them."""
    residuals, loss = _build_loss(problem, None)
    try:
        defined = residuals.defined(np.array([variable.first for variable in problem.variables]))
    except (InputError, SolverError):
        return residuals, loss
    if all(mask.all() for mask in defined) or not any(mask.any() for mask in defined):
        return residuals, loss
    return _build_loss(problem, defined)


def _refit_on_defined_samples(
    residuals: Residuals, loss: Loss, results: list[DescentResult]
) -> tuple[Residuals, Loss, list[DescentResult]]:
    """Fit again until the samples in use are those for which the fitted model, not the first guess, has a value."""
    for _ in range(MOST_REVISIONS):
        defined = residuals.defined(results[0].values)
        if all(np.array_equal(mask, block.used) for mask, block in zip(defined, residuals.blocks, strict=True)):
            break
        residuals, loss = _build_loss(residuals.problem, defined)
        best = descend(build_objective(residuals, loss), results[0].values) or results[0]
        shift = best.objective - results[0].objective
        results = [best, *(replace(other, objective=other.objective + shift) for other in results[1:])]
    return residuals, loss, results


def _uncertainty_at(values: Array, residuals: Residuals, loss: Loss) -> Uncertainty:
    variables = residuals.problem.variables
    rough = estimate_uncertainty(variables, loss, residuals.at(values), residuals.jacobian(values))
    if any(eigenvalue < NEARLY_SINGULAR for eigenvalue, _ in rough.collinear_sets):
        return estimate_uncertainty(variables, loss, residuals.at(values), residuals.jacobian(values, "fine"))
    return rough


def fit_plant(case: ValidatedCase) -> PlantFit:
    """Estimate the case's parameters. A fit that does not converge is returned too, at its best point."""
    with errors_in_source(case.origin.name):
        problem = _read_problem(case)
        residuals, loss = _build_initial_loss(problem)
        notes: Sequence[str] = ()
        if case.route == "collocate":
            from pharmaflow.estimation.plant.simultaneous import fit_by_collocation

            result, notes = fit_by_collocation(residuals, loss)
            results = [result]
        else:
            starts, seed = int(problem.table.starts), int(problem.table.seed)
            results = minimise(build_objective(residuals, loss), starts, seed, "Fitting")
        residuals, loss, results = _refit_on_defined_samples(residuals, loss, results)
        return PlantFit(case, residuals, loss, results, _uncertainty_at(results[0].values, residuals, loss), notes)
