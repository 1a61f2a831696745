"""The explanation of why no choice meets the constraints."""

from collections.abc import Sequence

from pharmaflow.case.tables.optimise import ProblemStatement
from pharmaflow.errors import SolverError, quoted
from pharmaflow.scenarios.optimise.goal import Constraint
from pharmaflow.scenarios.optimise.search import Search
from pharmaflow.scenarios.optimise.trials import Trial


def _show_reached(constraint: Constraint, trial: Trial, statement: ProblemStatement) -> str:
    """Show the value that was reached, with enough digits to tell it from the limit."""
    value, scenario = constraint.reached(trial.values), statement.variants[constraint.tightest(trial.values)].name
    digits = next((n for n in range(4, 12) if constraint.show(value, n) != constraint.show(constraint.limit, n)), 12)
    return constraint.show(value, digits) + (f" in the scenario {quoted(scenario)}" if scenario else "")


def _find_conflict(search: Search, constraints: Sequence[Constraint], starts: int) -> tuple[list[Constraint], Trial]:
    """Return an irreducible infeasible subset, found by leaving out each constraint in turn, and its nearest trial."""
    kept = list(constraints)
    nearest = search.find_feasible(kept, starts)
    for constraint in sorted(constraints, key=lambda c: c.excess(nearest.values) / search.trials.constraint_scale(c)):
        if others := [other for other in kept if other != constraint]:
            trial = search.find_feasible(others, 1)
            if not all(other.is_met(trial.values) for other in others):
                kept, nearest = others, trial
    return kept, nearest


def explain_infeasibility(
    search: Search, constraints: Sequence[Constraint], statement: ProblemStatement, source: str
) -> SolverError:
    conflict, nearest = _find_conflict(search, constraints, statement.starts)
    decisions = search.trials.decisions
    if len(conflict) == 1:
        where = f"optimise.subject_to.{quoted(conflict[0].name)}"
        cause = f"{conflict[0]} cannot be met: the nearest found is {_show_reached(conflict[0], nearest, statement)}"
    else:
        where = "optimise.subject_to"
        reached = " and ".join(_show_reached(constraint, nearest, statement) for constraint in conflict)
        cause = f"{' and '.join(map(str, conflict))} cannot be met together: the nearest found is {reached}"
    at_bound = [
        decision.path for decision, value in zip(decisions.all, nearest.choice, strict=True) if decision.bound_at(value)
    ]
    advice = f"widen the bounds of {', '.join(dict.fromkeys(at_bound))}" if at_bound else "vary more"
    text = f"{cause}, with {decisions.describe(nearest.choice)}. Relax the limit, or {advice}"
    return SolverError(": ".join(filter(None, (source, where, text))))
