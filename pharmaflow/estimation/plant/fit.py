"""Fitting a case's `[estimate]` parameters to its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pharmaflow.case.tables.estimate import EstimationProblem, Experiment
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.case.vary import EXAMPLE, Variable, with_values
from pharmaflow.errors import InputError, SolverError, errors_in_source
from pharmaflow.estimation.optimiser.gauss_newton import TOLERANCE, Minimum, Objective, descend
from pharmaflow.estimation.optimiser.multistart import minimise
from pharmaflow.estimation.plant.diagnostics import diagnose
from pharmaflow.estimation.plant.input_noise import InputNoise, assess_input_noise
from pharmaflow.estimation.plant.losses import Loss
from pharmaflow.estimation.plant.residuals import Gradients, Mask, Residuals
from pharmaflow.estimation.plant.uncertainty import Uncertainty, estimate_uncertainty
from pharmaflow.estimation.statistics.covariance import interval
from pharmaflow.flowsheet.signals import Array

MOST_REVISIONS = 3
NEARLY_SINGULAR = 1e-3
"""Below this eigenvalue of the information, the error of rough gradients could show in the covariance."""


@dataclass(frozen=True, eq=False)
class PlantFit:
    """A case fitted to plant data. Values are in SI, in the order of `paths`."""

    case: ValidatedCase
    residuals: Residuals
    loss: Loss
    outcomes: Sequence[Minimum]
    """The result of each start, the best first."""
    uncertainty: Uncertainty
    step_effects: Array
    """The factor by which each standard error changes with the step of differenced gradients; 1 if all are exact."""
    input_noise: InputNoise | None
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
        rows = zip(self.variables, self.values, self.uncertainty.t_quantile * self.std_errors, strict=True)
        return np.array([interval(value, half_width, v.low, v.high) for v, value, half_width in rows])

    @cached_property
    def scales(self) -> Array:
        return self.residuals.scales(self.values)

    @property
    def at_bounds(self) -> list[str | None]:
        """For each parameter, the key of the bound at which it sits, if any."""
        rows = zip(self.variables, self.values, np.fmin(self.scales, 100 * self.std_errors), strict=True)
        return [variable.bound_at(value, scale) for variable, value, scale in rows]

    @cached_property
    def warnings(self) -> list[str]:
        of_variables = [warning for variable in self.variables for warning in variable.warnings()]
        return [*diagnose(self), *self.loss.warnings, *of_variables, *self.notes]

    def fitted(self, experiment: Experiment) -> ValidatedCase:
        return with_values(experiment.case, experiment.variables, self.values[list(experiment.columns)])


def build_objective(residuals: Residuals, loss: Loss, *, rough: bool = False) -> Objective:
    """`rough` lets transfer functions stand in for the `convolve` route."""
    variables = residuals.problem.variables
    return Objective(
        value=lambda x: loss.value(residuals.at(x, rough=rough)),
        derivatives=lambda x: loss.derivatives(residuals.at(x, rough=rough), residuals.jacobian(x)),
        low=np.array([variable.low for variable in variables]),
        high=np.array([variable.high for variable in variables]),
        scales=residuals.scales,
        logarithmic=np.array([variable.logarithmic for variable in variables]),
        iterations=int(residuals.problem.table.iterations),
        anticipate=residuals.anticipate if rough else None,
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
    first = np.array([variable.first for variable in problem.variables])
    try:
        residuals.anticipate(first)
        defined = residuals.defined(first)
    except (InputError, SolverError):
        return residuals, loss
    if all(mask.all() for mask in defined) or not any(mask.any() for mask in defined):
        return residuals, loss
    return _build_loss(problem, defined)


def _with_best(best: Minimum, results: list[Minimum]) -> list[Minimum]:
    """Replace the first result by one of a slightly different objective. The others stay as far behind it."""
    shift = best.objective - results[0].objective
    return [best, *(replace(other, objective=other.objective + shift) for other in results[1:])]


def _search(residuals: Residuals, loss: Loss) -> list[Minimum]:
    """Search from each start with rough solutions, and finish the best on the route itself."""
    table, variables = residuals.problem.table, residuals.problem.variables
    results = minimise(build_objective(residuals, loss, rough=True), variables, int(table.starts), int(table.seed))
    best, objective = results[0], build_objective(residuals, loss)
    if (value := objective.value(best.values)) == best.objective or not best.converged:
        return _with_best(replace(best, objective=value), results)
    finished = descend(replace(objective, tolerance=4 * TOLERANCE), best.values) or best
    return _with_best(replace(finished, iterations=best.iterations + finished.iterations), results)


def _refit_on_defined_samples(
    residuals: Residuals, loss: Loss, results: list[Minimum]
) -> tuple[Residuals, Loss, list[Minimum]]:
    """Fit again until the samples in use are those for which the fitted model, not the first guess, has a value."""
    for _ in range(MOST_REVISIONS):
        defined = residuals.defined(results[0].values)
        if all(np.array_equal(mask, block.used) for mask, block in zip(defined, residuals.blocks, strict=True)):
            break
        residuals, loss = _build_loss(residuals.problem, defined)
        results = _with_best(descend(build_objective(residuals, loss), results[0].values) or results[0], results)
    return residuals, loss, results


def _uncertainty_at(values: Array, residuals: Residuals, loss: Loss) -> tuple[Uncertainty, Array]:
    """The uncertainty, and the factor by which each standard error changes with the step of any differences."""

    def by(gradients: Gradients) -> Uncertainty:
        jacobian = residuals.jacobian(values, gradients)
        return estimate_uncertainty(residuals.problem.variables, loss, residuals.at(values), jacobian)

    uncertainty, is_differenced = by("rough"), bool(residuals.differenced(values))
    is_nearly_singular = any(eigenvalue < NEARLY_SINGULAR for eigenvalue, _ in uncertainty.collinear_sets)
    if is_differenced or (is_nearly_singular and residuals.is_integrated(values)):
        uncertainty = by("fine")
    if not is_differenced:
        return uncertainty, np.ones(len(values))
    try:
        other = by("other step")
    except (InputError, SolverError):
        return uncertainty, np.ones(len(values))
    one_error, other_error = (np.sqrt(np.diag(u.finite_covariance)) for u in (uncertainty, other))
    step_effects = np.nan_to_num(np.maximum(one_error / other_error, other_error / one_error), nan=1.0)
    # An error in the gradients passes for information, so the wider errors are the more likely to be right.
    return uncertainty.widened(np.diag(other.finite_covariance)), step_effects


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
            results = _search(residuals, loss)
        residuals, loss, results = _refit_on_defined_samples(residuals, loss, results)
        uncertainty, step_effects = _uncertainty_at(results[0].values, residuals, loss)
        if input_noise := assess_input_noise(residuals, loss, results[0].values, uncertainty.linearisation):
            uncertainty = uncertainty.widened(input_noise.mean_square_errors)
        return PlantFit(case, residuals, loss, results, uncertainty, step_effects, input_noise, notes)
