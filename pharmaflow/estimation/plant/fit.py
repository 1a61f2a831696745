"""Fitting a case's `[estimate]` parameters to its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.tables.estimate import Experiment, Plan
from pharmaflow.case.vary import EXAMPLE, Variable, varied
from pharmaflow.errors import InputError, SolverError, blaming
from pharmaflow.estimation.optimiser.ipopt import Objective, Outcome, Value, descend
from pharmaflow.estimation.optimiser.multistart import minimise
from pharmaflow.estimation.plant.diagnostics import doubts
from pharmaflow.estimation.plant.losses import Loss
from pharmaflow.estimation.plant.residuals import Mask, Residuals
from pharmaflow.estimation.plant.uncertainty import Uncertainty, uncertainty
from pharmaflow.flowsheet.signals import Array

TOLERANCE = 1e-4
"""Of the log-likelihood, which is about a seventieth of a standard error."""
MOST_REVISIONS = 3
NEARLY_SINGULAR = 1e-3
"""Below this eigenvalue of the information, the error of rough gradients could show in the covariance."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Values are in SI, in the order of `paths`."""

    case: ValidatedCase
    residuals: Residuals
    loss: Loss
    outcomes: Sequence[Outcome]
    """Of each start, the best first."""
    uncertainty: Uncertainty
    notes: Sequence[str] = ()

    @property
    def plan(self) -> Plan:
        return self.residuals.plan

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
        reach = self.uncertainty.reach * self.std_errors
        return np.column_stack([np.maximum(self.values - reach, low), np.minimum(self.values + reach, high)])

    @cached_property
    def warnings(self) -> list[str]:
        cautions = [caution for variable in self.variables for caution in variable.warnings()]
        return [*doubts(self), *self.loss.warnings, *cautions, *self.notes]

    def fitted(self, experiment: Experiment) -> ValidatedCase:
        return varied(experiment.case, experiment.variables, self.values[list(experiment.columns)])


def objective(residuals: Residuals, loss: Loss) -> Objective:
    return Objective(
        residuals.plan.variables,
        lambda x: Value(loss.value(residuals.at(x))),
        lambda x: loss.slopes(residuals.at(x), residuals.jacobian(x)),
        curved=True,
        tolerance=TOLERANCE,
        iterations=int(residuals.plan.table.iterations),
    )


def _plan(case: ValidatedCase) -> Plan:
    plan: Plan | None = case.verb_table("estimate")
    if plan is None:
        raise InputError(f"is missing; add [estimate] with the parameters to fit, such as {EXAMPLE}", where="estimate")
    if not any(experiment.fitted for experiment in plan.experiments):
        held = any(experiment.case.measurements for experiment in plan.experiments)
        cause = "all of it is kept for validation" if held else 'add [[data]] with measured."tag" = { tag, unit }'
        raise InputError(f"there is no measurement to fit to; {cause}", where="data")
    return plan


def _restricted(plan: Plan, used: Sequence[Mask] | None) -> tuple[Residuals, Loss]:
    residuals = Residuals(plan, used)
    if residuals.count < len(plan.variables):
        cause = f"{len(plan.variables)} parameters cannot be found from {residuals.count} samples; vary fewer"
        raise InputError(cause, where="estimate.vary")
    return residuals, Loss(residuals)


def _at_first(plan: Plan) -> tuple[Residuals, Loss]:
    residuals, loss = _restricted(plan, None)
    try:
        defined = residuals.defined(np.array([variable.first for variable in plan.variables]))
    except (InputError, SolverError):
        return residuals, loss
    if all(mask.all() for mask in defined) or not any(mask.any() for mask in defined):
        return residuals, loss
    return _restricted(plan, defined)


def fit(case: ValidatedCase) -> Fit:
    """A fit that does not converge is returned too, at its best point."""
    with blaming(case.origin.name):
        plan = _plan(case)
        residuals, loss = _at_first(plan)
        notes: Sequence[str] = ()
        if case.route == "collocate":
            from pharmaflow.estimation.plant.simultaneous import collocated

            outcome, notes = collocated(residuals, loss)
            outcomes = [outcome]
        else:
            outcomes = minimise(objective(residuals, loss), int(plan.table.starts), int(plan.table.seed), "Fitting")
        # The samples that count are those for which the fitted model has a value, not the first guess.
        for _ in range(MOST_REVISIONS):
            defined = residuals.defined(outcomes[0].values)
            if all(np.array_equal(mask, block.used) for mask, block in zip(defined, residuals.blocks, strict=True)):
                break
            residuals, loss = _restricted(plan, defined)
            best = descend(objective(residuals, loss), outcomes[0].values) or outcomes[0]
            shift = best.objective - outcomes[0].objective
            outcomes = [best, *(replace(other, objective=other.objective + shift) for other in outcomes[1:])]
        values = outcomes[0].values
        spread = uncertainty(plan.variables, loss, residuals.at(values), residuals.jacobian(values))
        if any(eigenvalue < NEARLY_SINGULAR for eigenvalue, _ in spread.tangles):
            spread = uncertainty(plan.variables, loss, residuals.at(values), residuals.jacobian(values, "fine"))
        return Fit(case, residuals, loss, outcomes, spread, notes)
