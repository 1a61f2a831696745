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


def _with(goal: Goal, old: Constraint, new: Constraint | None) -> Goal:
    return replace(goal, constraints=tuple(filter(None, (new if c == old else c for c in goal.constraints))))


def _limits(search: Search, goal: Goal, constraint: Constraint) -> list[Quantity]:
    """From the tightest limit that has been met to the one at which the constraint no longer binds."""
    free = _with(goal, constraint, None)
    loosest = constraint.reached(search.lowest(free, 1)[0].values)
    reached = [constraint.reached(trial.values) for trial in search.trials.valid if free.is_met(trial.values)]
    low, high = sorted([min(reached) if constraint.side == "max" else max(reached), loosest])
    if constraint.limit > 0 and low >= 0:
        low, high = np.clip([low, high], constraint.limit / REACH, constraint.limit * REACH)
    spaced = np.geomspace(low, high, POINTS) if 0 < 10 * low < high else np.linspace(low, high, POINTS)
    digits = 2 if high - low > abs(high) / 2 else 4
    return [constraint.with_limit(constraint.show(limit, digits)).limit for limit in spaced]


def trade_off(search: Search, goal: Goal, constraint: Constraint, given: Sequence[Any] = ()) -> TradeOff:
    """At the `given` limits, or else at a range of them. Each starts from the best trial so far that meets it."""
    limits = [constraint.with_limit(one).limit for one in given] or _limits(search, goal, constraint)
    goals = {
        float(limit): _with(goal, constraint, replace(constraint, limit=limit))
        for limit in sorted({*limits, constraint.limit})
    }
    for own in sorted(goals.keys() - {constraint.limit}, key=lambda limit: abs(limit - constraint.limit)):
        if goals[own].is_met(search.nearest(goals[own].constraints, 1).values):
            search.lowest(goals[own], 1)
    best = {limit: search.trials.ranked(own)[0] for limit, own in goals.items()}
    return TradeOff(constraint, [(limit, t if goals[limit].is_met(t.values) else None) for limit, t in best.items()])
