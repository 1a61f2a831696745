"""A fit's cases, with the estimates in place of the first guesses."""

from typing import Any

from pharmaflow.case.saving import CaseFile
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.case.vary import changes
from pharmaflow.errors import collect_problems
from pharmaflow.estimation.plant.fit import PlantFit


def _case_with_estimates(fit: PlantFit) -> ValidatedCase:
    """A shared estimate goes into the case itself, and any other into its experiment's `set`."""
    table, case = fit.plan.table, fit.case
    first = next(experiment for experiment in fit.plan.experiments if experiment.fitted)
    estimates = changes(first.variables, fit.values[list(first.columns)])
    shared = {path: value for path, value in estimates.items() if not (first.name and table.vary[path].each)}
    if first.name:
        # The case is then only what the experiments have in common, and may lack an event that each of them has.
        for attempt in ({}, {path: value for path, value in shared.items() if not path.startswith("events.")}, shared):
            with collect_problems([]):
                case, placed = fit.case.changed(attempt), attempt
    else:
        case, placed = case.changed(shared), shared
    if set(table.experiments) != set(case.table["estimate"].get("experiments", {})):
        # Each batch of a `for_each` is written out as an experiment, so that it can hold its own estimates.
        case = case.changed({"estimate.experiments": table.as_table()["experiments"]})
    settings: dict[str, Any] = {}
    for experiment in fit.plan.experiments:
        if given := table.experiments.get(experiment.name):
            for path, value in changes(experiment.variables, fit.values[list(experiment.columns)]).items():
                is_local = table.vary[path].each or (given.events is not None and path.startswith("events."))
                if is_local or path in given.set or path not in placed:
                    settings[f"estimate.experiments.{experiment.name}.set.{path}"] = value
    return case.changed(settings)


def fitted_cases(fit: PlantFit) -> dict[str, CaseFile]:
    """By file name: the whole case, and each experiment as a case of its own."""
    notes = ["Fitted by pharmaflow estimate. The errors of the values are in summary.json."]
    notes += [] if fit.converged else ["The fit did NOT converge: these are only the best values that it found."]
    named = {
        f"fitted-{experiment.name}.toml": fit.fitted(experiment)
        for experiment in fit.plan.experiments
        if experiment.name
    }
    return {name: CaseFile(case, notes) for name, case in {"fitted.toml": _case_with_estimates(fit), **named}.items()}
