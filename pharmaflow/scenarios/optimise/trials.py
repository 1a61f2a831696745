"""Every choice that has been tried, with its exact criteria. An answer is only ever taken from among these."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.decisions import Decisions
from pharmaflow.scenarios.optimise.goal import Constraint, CriterionValues, Goal
from pharmaflow.scenarios.optimise.simulator import ScenarioSimulator


class Trial(NamedTuple):
    choice: Array
    values: CriterionValues


class Trials:
    def __init__(self, decisions: Decisions, simulators: Sequence[ScenarioSimulator], goal: Goal) -> None:
        self.decisions, self.simulators = decisions, simulators
        self._criteria = list(dict.fromkeys((term.scenario, term.criterion) for term in goal.terms()))
        self._results: dict[bytes, Trial | PharmaflowError] = {}

    def __len__(self) -> int:
        return len(self._results)

    @property
    def valid(self) -> list[Trial]:
        return [trial for trial in self._results.values() if isinstance(trial, Trial)]

    @property
    def solves_once(self) -> bool:
        """Whether no decision changes the plant, so that a trial costs next to nothing."""
        return all(simulator.is_diversion_setting.all() for simulator in self.simulators)

    def _values(self, choice: Array) -> CriterionValues:
        values = {
            (index, criterion): criterion.value(self.simulators[index].run(choice))
            for index, criterion in self._criteria
        }
        for (_, criterion), value in values.items():
            if not math.isfinite(value):
                raise SolverError(f"{criterion.name} has no value")
        return values

    def evaluate(self, choice: Array) -> Trial:
        """Return the trial of a choice, or raise the error that explains why the case cannot be solved there."""
        if (key := choice.tobytes()) not in self._results:
            try:
                self._results[key] = Trial(choice.copy(), self._values(choice))
            except (InputError, SolverError) as error:
                self._results[key] = error.with_traceback(None)
        if isinstance(result := self._results[key], PharmaflowError):
            raise result
        return result

    def try_evaluate(self, choice: Array) -> Trial | None:
        try:
            return self.evaluate(choice)
        except (InputError, SolverError):
            return None

    def constraint_scale(self, constraint: Constraint) -> float:
        """Return a change in a constraint's criterion that would matter."""
        return _typical_scale(constraint.limit, [constraint.reached(trial.values) for trial in self.valid])

    def objective_scale(self, goal: Goal, near: Trial) -> float:
        return _typical_scale(goal.objective(near.values), [goal.objective(trial.values) for trial in self.valid])

    def rank(self, goal: Goal) -> list[Trial]:
        """Return the feasible trials, best first, and then the others, least violation first."""
        scales = {constraint: self.constraint_scale(constraint) for constraint in goal.constraints}

        def sort_key(trial: Trial) -> tuple[float, float]:
            violations = [
                constraint.excess(trial.values) / scale
                for constraint, scale in scales.items()
                if not constraint.is_met(trial.values)
            ]
            return max(violations, default=0.0), goal.objective(trial.values)

        return sorted(self.valid, key=sort_key)


def _typical_scale(centre: float, values: Sequence[float]) -> float:
    """Return the magnitude of `centre`, or less if the values never get that far from it, as with a temperature."""
    spread = float(np.abs(np.subtract(values, centre)).max(initial=0.0))
    return min([scale for scale in (abs(centre), spread) if scale > 1e-7 * max(abs(centre), spread)], default=1.0)
