"""The tables of an optimisation's page: the decisions, the constraints, and before beside after."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.quantities import scale
from pharmaflow.report.chart import format_heading
from pharmaflow.report.document import Content, Section
from pharmaflow.report.inputs import build_flowsheet_section, build_inputs_section
from pharmaflow.report.optimise import charts as optimise_charts
from pharmaflow.scenarios.optimise.goal import Constraint
from pharmaflow.scenarios.optimise.search import POLL_STEPS

if TYPE_CHECKING:
    from pharmaflow.scenarios.optimise.solution import ScenarioRuns, Solution

MOST_SCENARIOS_DRAWN = 4


def _tabulate_decisions(solution: Solution) -> pd.DataFrame:
    rows = []
    for decision, value in zip(solution.decisions.all, solution.choice, strict=True):
        numbers = (math.nan if decision.given is None else decision.given, value, decision.low, decision.high)
        displayed = [scale(decision.unit).from_si(number, difference=decision.difference) for number in numbers]
        rows.append((decision.name, *displayed, decision.unit, decision.bound_at(value) or ""))
    return pd.DataFrame(rows, columns=["Decision", "Before", "After", "min", "max", "Unit", "At a bound"])


def _tabulate_constraints(solution: Solution) -> list[Content]:
    def format_value(constraint: Constraint, outcome: ScenarioRuns | None) -> str:
        if not outcome or math.isnan(value := constraint.reached(outcome.values)):
            return ""
        return constraint.show(value, 5) + ("" if constraint.is_met(outcome.values) else " (broken)")

    rows = [
        (
            str(constraint),
            format_value(constraint, solution.before),
            format_value(constraint, solution.after),
            "active" if constraint in solution.active else "met, with room",
            solution.statement.variants[constraint.tightest(solution.after.values)].name,
        )
        for constraint in solution.goal.constraints
    ]
    table = pd.DataFrame(rows, columns=["Constraint", "Before", "After", "State", "Tightest in"])
    note = "An active constraint is one that keeps the objective from getting better."
    return [table.iloc[:, : 4 + (len(solution.after.runs) > 1)], note] if rows else []


def _tabulate_scenarios(solution: Solution) -> list[Content]:
    stated_objective, variants = solution.stated_objective, solution.statement.variants
    table = {"Scenario": [variant.name for variant in variants], "Weight": [variant.weight for variant in variants]}
    for label, outcome in solution.outcomes().items():
        values = [stated_objective.in_scenario(outcome.values, index) for index in range(len(variants))]
        table[format_heading(f"{stated_objective.name} {label}", stated_objective.unit)] = [
            scale(stated_objective.unit).from_si(value) for value in values
        ]
    note = f"The metrics below, and results.csv, are those of “{variants[0].name}”."
    return [pd.DataFrame(table), note] if len(variants) > 1 else []


def _tabulate_metrics(solution: Solution) -> list[Content]:
    columns: dict[str, dict[str, float]] = {}
    units: dict[str, str] = {}
    for label, outcome in solution.outcomes().items():
        column = columns[label.capitalize()] = {}
        for (index, figure), value in outcome.values.items():
            if index == 0 and figure.name == f"{figure.tag}.{figure.statistic}":
                name = figure.name + figure.period
                column[name], units[name] = scale(figure.unit).from_si(value), figure.unit
        for name, metric in outcome.runs[0].metrics.items():
            column[name], units[name] = scale(metric.unit).from_si(metric.value), metric.unit
    return [pd.DataFrame({**columns, "Unit": units}).reindex(list(units)).reset_index(names="Metric")] if units else []


def _build_before_and_after(solution: Solution) -> list[Content]:
    stated_objective, values = solution.stated_objective, solution.after.values
    order = sorted(
        range(len(solution.after.runs)),
        key=lambda index: -stated_objective.sign * stated_objective.in_scenario(values, index),
    )
    charts = [chart for index in order[:MOST_SCENARIOS_DRAWN] for chart in optimise_charts.draw_trends(solution, index)]
    return [*charts, *_tabulate_scenarios(solution), *_tabulate_metrics(solution)]


def _build_trade_off(solution: Solution) -> list[Content]:
    if not (curve := solution.trade_off):
        return []
    stated_objective, constraint, rows = solution.stated_objective, curve.constraint, []
    for limit, trial in curve.points:
        row = {f"Limit on {constraint.name}": constraint.show(limit), stated_objective.name: "cannot be met"}
        if trial:
            row[stated_objective.name] = stated_objective.show(solution.objective(trial.values))
            row |= {
                decision.name: decision.show(value)
                for decision, value in zip(solution.decisions.all, trial.choice, strict=True)
            }
        rows.append(row)
    return [optimise_charts.draw_trade_off(solution, curve), pd.DataFrame(rows).fillna("")]


def _describe_search(solution: Solution) -> list[Content]:
    stated_objective = solution.stated_objective
    terms = " + ".join(f"{weight:g} × {figure.name}" for figure, weight in stated_objective.weights.items()).replace(
        "+ -", "− "
    )
    check = f"No step of {POLL_STEPS[0]:.0%} in any one decision does notably better within the constraints. "
    return [
        *(
            [f"The weighted sum, in SI, is {terms}."]
            if stated_objective.name not in [figure.name for figure in stated_objective.weights]
            else []
        ),
        f"Ipopt searched by {solution.method}, from the best of a scatter of trials. {solution.trials} choices were "
        f"tried. {check * solution.converged}"
        "A search of this kind can miss a better optimum elsewhere; more starts make that less likely. The optimum "
        "is the best for these events: list scenarios for the others that it has to serve.",
    ]


def build_sections(solution: Solution) -> list[Section]:
    return [
        Section("Decisions", [_tabulate_decisions(solution), *optimise_charts.draw_profiles(solution)]),
        Section("Constraints", _tabulate_constraints(solution)),
        Section("Trade-off", _build_trade_off(solution)),
        Section("Before and after", _build_before_and_after(solution)),
        Section("Search", _describe_search(solution)),
        build_flowsheet_section(solution.case),
        build_inputs_section(solution.case),
    ]
