"""Why no choice meets the constraints."""

from collections.abc import Sequence

from pharmaflow.case.tables.optimise import Statement
from pharmaflow.errors import SolverError, quoted
from pharmaflow.scenarios.optimise.goal import Constraint
from pharmaflow.scenarios.optimise.search import Search
from pharmaflow.scenarios.optimise.trials import Trial


def _reached(constraint: Constraint, trial: Trial, statement: Statement) -> str:
    value, scenario = constraint.reached(trial.values), statement.variants[constraint.tightest(trial.values)].name
    digits = next((n for n in range(4, 12) if constraint.show(value, n) != constraint.show(constraint.limit, n)), 12)
    return constraint.show(value, digits) + (f" in the scenario {quoted(scenario)}" if scenario else "")


def _conflict(search: Search, constraints: Sequence[Constraint], starts: int) -> tuple[list[Constraint], Trial]:
    """As few as still cannot be met, found by leaving out each in turn; and the trial that comes nearest."""
    kept = list(constraints)
    nearest = search.nearest(kept, starts)
    for constraint in sorted(constraints, key=lambda c: c.excess(nearest.values) / search.trials.size(c)):
        if others := [other for other in kept if other != constraint]:
            trial = search.nearest(others, 1)
            if not all(other.is_met(trial.values) for other in others):
                kept, nearest = others, trial
    return kept, nearest


def refusal(search: Search, constraints: Sequence[Constraint], statement: Statement, source: str) -> SolverError:
    conflict, nearest = _conflict(search, constraints, statement.starts)
    decisions = search.trials.decisions
    if len(conflict) == 1:
        where = f"optimise.subject_to.{quoted(conflict[0].name)}"
        cause = f"{conflict[0]} cannot be met: the nearest found is {_reached(conflict[0], nearest, statement)}"
    else:
        where = "optimise.subject_to"
        reached = " and ".join(_reached(constraint, nearest, statement) for constraint in conflict)
        cause = f"{' and '.join(map(str, conflict))} cannot be met together: the nearest found is {reached}"
    held = [d.path for d, value in zip(decisions.all, nearest.choice, strict=True) if d.bound_at(value)]
    advice = f"widen the bounds of {', '.join(dict.fromkeys(held))}" if held else "vary more"
    text = f"{cause}, with {decisions.described(nearest.choice)}. Relax the limit, or {advice}"
    return SolverError(": ".join(filter(None, (source, where, text))))
