"""The best objective at other limits of one constraint: waste against risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pharmaflow.quantities import Quantity
from pharmaflow.scenarios.optimise.goal import Constraint, Goal
from pharmaflow.scenarios.optimise.search import Search
from pharmaflow.scenarios.optimise.trials import Trial

POINTS = 7
REACH = 100.0
"""How many times tighter or looser than the case's own a limit may get."""


@dataclass(frozen=True)
class TradeOff:
    constraint: Constraint
    points: Sequence[tuple[float, Trial | None]]
    """Each limit in rising order, with its optimum; None where it cannot be met."""


def _replace_constraint(goal: Goal, old: Constraint, new: Constraint | None) -> Goal:
    return replace(
        goal,
        constraints=tuple(filter(None, (new if constraint == old else constraint for constraint in goal.constraints))),
    )


def _default_limits(search: Search, goal: Goal, constraint: Constraint) -> list[Quantity]:
    """Return limits from the tightest that has been met to the one at which the constraint no longer binds."""
    relaxed = _replace_constraint(goal, constraint, None)
    loosest = constraint.reached(search.minimise(relaxed, 1)[0].values)
    reached = [constraint.reached(trial.values) for trial in search.trials.valid if relaxed.is_met(trial.values)]
    low, high = sorted([min(reached) if constraint.side == "max" else max(reached), loosest])
    if constraint.limit > 0 and low >= 0:
        low, high = np.clip([low, high], constraint.limit / REACH, constraint.limit * REACH)
    spaced = np.geomspace(low, high, POINTS) if 0 < 10 * low < high else np.linspace(low, high, POINTS)
    digits = 2 if high - low > abs(high) / 2 else 4
    return [constraint.with_limit(constraint.show(limit, digits)).limit for limit in spaced]


def trace_trade_off(search: Search, goal: Goal, constraint: Constraint, given: Sequence[Any] = ()) -> TradeOff:
    """Solve at the `given` limits, or else at a range of them. Each starts from the best trial so far that meets it."""
    limits = [constraint.with_limit(limit).limit for limit in given] or _default_limits(search, goal, constraint)
    goals = {
        float(limit): _replace_constraint(goal, constraint, replace(constraint, limit=limit))
        for limit in sorted({*limits, constraint.limit})
    }
    for limit in sorted(goals.keys() - {constraint.limit}, key=lambda limit: abs(limit - constraint.limit)):
        if goals[limit].is_met(search.find_feasible(goals[limit].constraints, 1).values):
            search.minimise(goals[limit], 1)
    points = []
    for limit, goal_at_limit in goals.items():
        best = search.trials.rank(goal_at_limit)[0]
        points.append((limit, best if goal_at_limit.is_met(best.values) else None))
    return TradeOff(constraint, points)
