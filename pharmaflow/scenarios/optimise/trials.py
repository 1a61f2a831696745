"""Every choice that has been tried, with its exact figures. An answer is only ever taken from among these."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.decisions import Decisions
from pharmaflow.scenarios.optimise.goal import Constraint, Goal, Values
from pharmaflow.scenarios.optimise.response import Response


class Trial(NamedTuple):
    choice: Array
    values: Values


class Trials:
    def __init__(self, decisions: Decisions, responses: Sequence[Response], goal: Goal) -> None:
        self.decisions, self.responses = decisions, responses
        self._wanted = list(dict.fromkeys((term.scenario, term.figure) for term in goal.terms()))
        self._made: dict[bytes, Trial | PharmaflowError] = {}

    def __len__(self) -> int:
        return len(self._made)

    @property
    def valid(self) -> list[Trial]:
        return [trial for trial in self._made.values() if isinstance(trial, Trial)]

    @property
    def solves_once(self) -> bool:
        """Whether no decision changes the plant, so that a trial costs next to nothing."""
        return all(response.is_judging.all() for response in self.responses)

    def _values(self, choice: Array) -> Values:
        values = {(index, figure): figure.value(self.responses[index].run(choice)) for index, figure in self._wanted}
        for (_, figure), value in values.items():
            if not math.isfinite(value):
                raise SolverError(f"{figure.name} has no value")
        return values

    def require(self, choice: Array) -> Trial:
        """The trial, or the reason why the case cannot be solved there."""
        if (key := choice.tobytes()) not in self._made:
            try:
                self._made[key] = Trial(choice.copy(), self._values(choice))
            except (InputError, SolverError) as error:
                self._made[key] = error.with_traceback(None)
        if isinstance(made := self._made[key], PharmaflowError):
            raise made
        return made

    def attempt(self, choice: Array) -> Trial | None:
        try:
            return self.require(choice)
        except (InputError, SolverError):
            return None

    def size(self, constraint: Constraint) -> float:
        """A change in a constraint's figure that would matter."""
        return _size(constraint.limit, [constraint.reached(trial.values) for trial in self.valid])

    def objective_size(self, goal: Goal, near: Trial) -> float:
        return _size(goal.objective(near.values), [goal.objective(trial.values) for trial in self.valid])

    def ranked(self, goal: Goal) -> list[Trial]:
        """Those that meet the constraints, the best first; then the others, the least far out first."""
        sizes = {constraint: self.size(constraint) for constraint in goal.constraints}

        def rank(trial: Trial) -> tuple[float, float]:
            broken = [c.excess(trial.values) / size for c, size in sizes.items() if not c.is_met(trial.values)]
            return max(broken, default=0.0), goal.objective(trial.values)

        return sorted(self.valid, key=rank)


def _size(centre: float, values: Sequence[float]) -> float:
    """A figure's own size, unless it never gets that far from `centre`, as a level or a temperature does not."""
    reach = float(np.abs(np.subtract(values, centre)).max(initial=0.0))
    return min([size for size in (abs(centre), reach) if size > 1e-7 * max(abs(centre), reach)], default=1.0)
