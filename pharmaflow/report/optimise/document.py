"""The document of `pharmaflow optimise`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pharmaflow.case.writing import case_text
from pharmaflow.errors import quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import show_time
from pharmaflow.report.document import Document, Summary
from pharmaflow.report.optimise import sections as optimise_sections
from pharmaflow.report.run.document import results_table, run_summary
from pharmaflow.report.trends import plot
from pharmaflow.scenarios.optimise.goal import Constraint

if TYPE_CHECKING:
    from pharmaflow.scenarios.optimise.solution import Outcome, Solution

WRITTEN = "optimised.toml"
DECISION_DIGITS = 10
"""A finding shows every digit that an optimum may be written with."""


def _objective_finding(solution: Solution) -> str:
    aim, statement, after = solution.aim, solution.statement, solution.objective(solution.after.values)
    what = aim.name
    if (count := sum(1 for variant in statement.variants if variant.weight)) > 1:
        what += f", {'in the worst' if statement.worst else 'as the mean'} of {count} scenarios,"
    text = f"At the {'optimum' if solution.converged else 'best values found'}, {what} is {aim.show(after)}"
    if not solution.before or not math.isfinite(before := solution.objective(solution.before.values)):
        return f"{text}."
    if aim.show(before) == aim.show(after):
        text += ", as it is with the case's own values"
    else:
        text += f", {'down' if after < before else 'up'} from {aim.show(before)} with the case's own values"
    if broken := [c for c in solution.goal.constraints if not c.is_met(solution.before.values)]:
        text += ", which break " + " and ".join(f"{c} (at {c.show(c.reached(solution.before.values))})" for c in broken)
    return f"{text}."


def _decision_findings(solution: Solution) -> Iterator[str]:
    for decision, value in zip(solution.decisions.parameters, solution.choice, strict=False):
        was = "" if decision.given is None else f" (was {decision.show(decision.given)})"
        bound = decision.bound_at(value)
        yield f"{decision.path} = {decision.show(value, DECISION_DIGITS)}{was}" + (
            f", which is its {bound} bound." if bound else "."
        )
    for profile, points in solution.profiles():
        steps = ", ".join(
            f"{p.show(value)} {'by' if profile.ramps else 'from'} {show_time(p.at or 0)}" for p, value in points
        )
        back = "" if profile.end is None else f", and follows the case from {show_time(profile.end)}"
        yield f"{profile.variable.path} {'ramps to' if profile.ramps else 'is'} {steps}{back}."


def _constraint_finding(solution: Solution, constraint: Constraint) -> str:
    values = solution.after.values
    name = solution.statement.variants[constraint.tightest(values)].name
    reached = constraint.show(constraint.reached(values)) + (f" in {quoted(name)}" if name else "")
    return f"{constraint} is met, at {reached}" + (", and is active." if constraint in solution.active else ".")


def _trade_off_findings(solution: Solution) -> Iterator[str]:
    if curve := solution.trade_off:
        met = [(limit, solution.objective(trial.values)) for limit, trial in curve.points if trial]
        ends = [f"{solution.aim.show(value)} at {curve.constraint.show(limit)}" for limit, value in (met[0], met[-1])]
        yield f"With other limits on {curve.constraint.name}, {solution.aim.name} runs from {ends[0]} to {ends[1]}."


def _warnings(solution: Solution) -> Iterator[str]:
    yield from solution.warnings
    if not solution.converged:
        yield "The search was still gaining when it stopped. The values meet the constraints, but are not an optimum."
    goal, before, after = solution.goal, solution.before, solution.goal.objective(solution.after.values)
    if before and goal.is_met(before.values) and goal.objective(before.values) < after - 1e-4 * abs(after):
        yield "The case as it stands does better than anything that the bounds and profiles allow."
    for variant, run in zip(solution.statement.variants, solution.after.runs, strict=True):
        yield from (f"In {quoted(variant.name)}: {w}" if variant.name else w for w in run.warnings)


def _metrics(solution: Solution, outcome: Outcome, index: int) -> dict[str, float]:
    """The run's own, and each statistic of a whole run that the problem names."""
    named = {
        figure.name: value
        for (scenario, figure), value in outcome.values.items()
        if scenario == index and figure.name == f"{figure.tag}.{figure.statistic}" and not figure.period
    }
    return {name: metric.value for name, metric in outcome.runs[index].metrics.items()} | named


def _state(solution: Solution, outcome: Outcome) -> Summary:
    state = {"objective": solution.objective(outcome.values), "metrics": _metrics(solution, outcome, 0)}
    scenarios = {v.name: {"metrics": _metrics(solution, outcome, i)} for i, v in enumerate(solution.statement.variants)}
    return state if "" in scenarios else state | {"scenarios": scenarios}


def _chosen(solution: Solution, choice: Array) -> Summary:
    profiles = {
        profile.variable.path: {"time": [point.at for point, _ in points], "value": [value for _, value in points]}
        for profile, points in solution.profiles(choice)
    }
    optimum = {decision.path: value for decision, value in zip(solution.decisions.parameters, choice, strict=False)}
    return {"optimum": optimum} | ({"profiles": profiles} if profiles else {})


def _summary(solution: Solution) -> Summary:
    constraints = [
        {"name": c.name, c.side: c.limit, "value": c.reached(solution.after.values), "active": c in solution.active}
        for c in solution.goal.constraints
    ]
    summary = {
        **run_summary(solution.after.runs[0]),
        **_chosen(solution, solution.choice),
        **_state(solution, solution.after),
        "constraints": constraints,
        "before": solution.before and _state(solution, solution.before),
        "converged": solution.converged,
        "method": solution.method,
    }
    if curve := solution.trade_off:
        points = [
            {"limit": limit, "objective": trial and solution.objective(trial.values)}
            | ({"value": curve.constraint.reached(trial.values), **_chosen(solution, trial.choice)} if trial else {})
            for limit, trial in curve.points
        ]
        summary["trade_off"] = {"name": curve.constraint.name, "points": points}
    return summary


def _written(solution: Solution, findings: list[str]) -> str:
    case, statement = solution.decisions.applied(solution.case, solution.choice), solution.statement
    paths = [*(v.path for v in statement.variables), *(p for v in statement.variants if v.name for p in v.case.changes)]
    notes = ["Written by `pharmaflow optimise`.", findings[0]]
    if statement.profiles and any(path.startswith("events.") for path in paths):
        # A profile renumbers the events that these paths name.
        case = case.changed({"optimise": None})
        notes.append("[optimise] is left out, since the profile's events have changed the events that it names.")
    return case_text(case, notes)


def build_document(solution: Solution) -> Document:
    case, run = solution.case, solution.after.runs[0]
    findings = [
        _objective_finding(solution),
        *_decision_findings(solution),
        *(_constraint_finding(solution, constraint) for constraint in solution.goal.constraints),
        *_trade_off_findings(solution),
        f"These figures are from a new simulation, with nothing smoothed, of the values in {WRITTEN}.",
    ]
    return Document(
        title=case.title,
        kind="Optimisation",
        findings=findings,
        summary=_summary(solution),
        sections=lambda: optimise_sections.sections(solution),
        warnings=list(_warnings(solution)),
        tables={"results.csv": results_table(run)},
        files={WRITTEN: _written(solution, findings)},
        inputs=case.hashes_with((variant.name, variant.case) for variant in solution.statement.variants),
        succeeded=solution.converged,
        plot=lambda tags: plot(run.trajectory, run.case.outputs, tags),
    )
