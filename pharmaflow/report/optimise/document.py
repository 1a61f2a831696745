"""The findings, the summary and the files of `pharmaflow optimise`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pharmaflow.case.saving import CaseFile
from pharmaflow.errors import quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import show_time
from pharmaflow.report.document import Document, Summary
from pharmaflow.report.optimise import sections as optimise_sections
from pharmaflow.report.run.document import summarise_run, tabulate_results
from pharmaflow.report.run.plot import plot_run
from pharmaflow.report.series import tabulate_tag
from pharmaflow.scenarios.optimise.goal import Constraint

if TYPE_CHECKING:
    from pharmaflow.scenarios.optimise.solution import ScenarioRuns, Solution

OPTIMISED_CASE = "optimised.toml"
DECISION_DIGITS = 10
"""A finding shows every digit that an optimum may be written with."""


def _describe_objective(solution: Solution) -> str:
    objective, statement, after = (
        solution.stated_objective,
        solution.statement,
        solution.objective(solution.after.values),
    )
    subject = objective.name
    if (count := sum(1 for variant in statement.variants if variant.weight)) > 1:
        subject += f", {'in the worst' if statement.worst else 'as the mean'} of {count} scenarios,"
    text = f"At the {'optimum' if solution.converged else 'best values found'}, {subject} is {objective.show(after)}"
    if not solution.before or not math.isfinite(before := solution.objective(solution.before.values)):
        return f"{text}."
    if objective.show(before) == objective.show(after):
        text += ", as it is with the case's own values"
    else:
        text += f", {'down' if after < before else 'up'} from {objective.show(before)} with the case's own values"
    if broken := [
        constraint for constraint in solution.goal.constraints if not constraint.is_met(solution.before.values)
    ]:
        text += ", which break " + " and ".join(
            f"{constraint} (at {constraint.show(constraint.reached(solution.before.values))})" for constraint in broken
        )
    return f"{text}."


def _describe_decisions(solution: Solution) -> Iterator[str]:
    for decision, value in zip(solution.decisions.parameters, solution.choice, strict=False):
        was = "" if decision.given is None else f" (was {decision.show(decision.given)})"
        bound = decision.bound_at(value)
        yield f"{decision.path} = {decision.show(value, DECISION_DIGITS)}{was}" + (
            f", which is its {bound} bound." if bound else "."
        )
    for profile, points in solution.profiles():
        steps = ", ".join(
            f"{point.show(value)} {'by' if profile.ramps else 'from'} {show_time(point.at or 0)}"
            for point, value in points
        )
        afterwards = "" if profile.end is None else f", and follows the case from {show_time(profile.end)}"
        yield f"{profile.variable.path} {'ramps to' if profile.ramps else 'is'} {steps}{afterwards}."


def _describe_constraint(solution: Solution, constraint: Constraint) -> str:
    values = solution.after.values
    name = solution.statement.variants[constraint.tightest(values)].name
    reached = constraint.show(constraint.reached(values)) + (f" in {quoted(name)}" if name else "")
    return f"{constraint} is met, at {reached}" + (", and is active." if constraint in solution.active else ".")


def _describe_trade_off(solution: Solution) -> Iterator[str]:
    if curve := solution.trade_off:
        feasible = [(limit, solution.objective(trial.values)) for limit, trial in curve.points if trial]
        ends = [
            f"{solution.stated_objective.show(value)} at {curve.constraint.show(limit)}"
            for limit, value in (feasible[0], feasible[-1])
        ]
        name = solution.stated_objective.name
        yield f"With other limits on {curve.constraint.name}, {name} runs from {ends[0]} to {ends[1]}."


def _list_warnings(solution: Solution) -> Iterator[str]:
    yield from solution.warnings
    if not solution.converged:
        yield "The search was still gaining when it stopped. The values meet the constraints, but are not an optimum."
    goal, before, after = solution.goal, solution.before, solution.goal.objective(solution.after.values)
    if before and goal.is_met(before.values) and goal.objective(before.values) < after - 1e-4 * abs(after):
        yield "The case as it stands does better than anything that the bounds and profiles allow."
    for variant, run in zip(solution.statement.variants, solution.after.runs, strict=True):
        yield from (f"In {quoted(variant.name)}: {warning}" if variant.name else warning for warning in run.warnings)


def _collect_metrics(solution: Solution, outcome: ScenarioRuns, index: int) -> dict[str, float]:
    """Return the run's own metrics, and each statistic of a whole run that the problem names."""
    named = {
        figure.name: value
        for (scenario, figure), value in outcome.values.items()
        if scenario == index and figure.name == f"{figure.tag}.{figure.statistic}" and not figure.period
    }
    return {name: metric.value for name, metric in outcome.runs[index].metrics.items()} | named


def _summarise_outcome(solution: Solution, outcome: ScenarioRuns) -> Summary:
    summary = {"objective": solution.objective(outcome.values), "metrics": _collect_metrics(solution, outcome, 0)}
    scenarios = {
        variant.name: {"metrics": _collect_metrics(solution, outcome, index)}
        for index, variant in enumerate(solution.statement.variants)
    }
    return summary if "" in scenarios else summary | {"scenarios": scenarios}


def _summarise_decisions(solution: Solution, choice: Array) -> Summary:
    profiles = {
        profile.variable.path: {"time": [point.at for point, _ in points], "value": [value for _, value in points]}
        for profile, points in solution.profiles(choice)
    }
    optimum = {decision.path: value for decision, value in zip(solution.decisions.parameters, choice, strict=False)}
    return {"optimum": optimum} | ({"profiles": profiles} if profiles else {})


def _summarise_solution(solution: Solution) -> Summary:
    constraints = [
        {
            "name": constraint.name,
            constraint.side: constraint.limit,
            "value": constraint.reached(solution.after.values),
            "active": constraint in solution.active,
        }
        for constraint in solution.goal.constraints
    ]
    summary = {
        **summarise_run(solution.after.runs[0]),
        **_summarise_decisions(solution, solution.choice),
        **_summarise_outcome(solution, solution.after),
        "constraints": constraints,
        "before": solution.before and _summarise_outcome(solution, solution.before),
        "converged": solution.converged,
        "method": solution.method,
    }
    if curve := solution.trade_off:
        points = [
            {"limit": limit, "objective": trial and solution.objective(trial.values)}
            | (
                {"value": curve.constraint.reached(trial.values), **_summarise_decisions(solution, trial.choice)}
                if trial
                else {}
            )
            for limit, trial in curve.points
        ]
        summary["trade_off"] = {"name": curve.constraint.name, "points": points}
    return summary


def _format_optimised_case(solution: Solution, findings: list[str]) -> CaseFile:
    case, statement = solution.decisions.apply(solution.case, solution.choice), solution.statement
    paths = [
        *(variable.path for variable in statement.variables),
        *(path for variant in statement.variants if variant.name for path in variant.case.changes),
    ]
    notes = ["Written by `pharmaflow optimise`.", findings[0]]
    if statement.profiles and any(path.startswith("events.") for path in paths):
        # A profile renumbers the events that these paths name.
        case = case.changed({"optimise": None})
        notes.append("[optimise] is left out, since the profile's events have changed the events that it names.")
    return CaseFile(case, notes)


def build_document(solution: Solution) -> Document:
    """Report the optimum, its constraints, and the case before and after."""
    case, run = solution.case, solution.after.runs[0]
    findings = [
        _describe_objective(solution),
        *_describe_decisions(solution),
        *(_describe_constraint(solution, constraint) for constraint in solution.goal.constraints),
        *_describe_trade_off(solution),
        f"These figures are from a new simulation, with nothing smoothed, of the values in {OPTIMISED_CASE}.",
    ]
    return Document(
        title=case.title,
        kind="Optimisation",
        findings=findings,
        summary=_summarise_solution(solution),
        sections=lambda: optimise_sections.build_sections(solution),
        warnings=list(_list_warnings(solution)),
        tables={"results.csv": tabulate_results(run)},
        files={OPTIMISED_CASE: _format_optimised_case(solution, findings)},
        inputs=case.hashes_with((variant.name, variant.case) for variant in solution.statement.variants),
        succeeded=solution.converged,
        plot=lambda tags: plot_run(run, tags),
        series=lambda tag: tabulate_tag(run, tag),
    )
