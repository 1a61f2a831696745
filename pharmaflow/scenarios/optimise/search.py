"""The search: a space-filling sample, descents from its best trials, and a poll of the answer's neighbours."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pharmaflow.case.vary import Variable
from pharmaflow.estimation.optimiser.multistart import latin_hypercube
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.collocation import descend_by_collocation
from pharmaflow.scenarios.optimise.goal import Constraint, Goal
from pharmaflow.scenarios.optimise.shooting import Shooting
from pharmaflow.scenarios.optimise.trials import Trial, Trials

SMOOTHING_WIDTHS = (4e-3, 5e-4)
"""How much a limit is smoothed, as a fraction of its target: first to see across flat parts, then to be accurate."""
START_SPACING = 0.15
"""Starts differ by at least this fraction of a decision's scale."""
SAME_BASIN = 0.08
"""A descent that comes this near to the end of an earlier one is given up."""
NOTABLE_GAIN = 2e-4
"""A gain of this fraction of the objective's scale is worth searching on for."""
POLL_STEPS = (1e-2,)
WIDER_POLL_STEPS = (0.2, 5e-2, 1e-2, 2e-3)
MOST_ROUNDS = 6
MOST_BISECTIONS = 10
ACTIVE_TOLERANCE = 1e-3
"""A constraint is active if it is within this fraction of its scale from its limit."""


def sample_latin_hypercube(decisions: Sequence[Variable], count: int, seed: int = 0) -> Array:
    return latin_hypercube(decisions, count, np.random.default_rng(seed))


@dataclass
class Search:
    trials: Trials
    uses_collocation: bool = False
    report_progress: Callable[[], None] = lambda: None
    warnings: list[str] = field(default_factory=list)
    is_satisfied: Callable[[], bool] = lambda: False
    """Whether a trial has been found that makes any further search needless."""

    def explore(self, starts: int) -> None:
        """Try the case's own values and a Latin hypercube, since a start may be flat or unstable."""
        trials, decisions = self.trials, self.trials.decisions
        count = (2 + 2 * len(decisions.all)) * starts * (3 if trials.solves_once else 1)
        trials.try_evaluate(decisions.first)
        for seed in range(4):
            if len(trials.valid) <= count / 3:
                for choice in sample_latin_hypercube(decisions.all, count, seed):
                    trials.try_evaluate(choice)
                    self.report_progress()

    def _select_starts(self, goal: Goal, count: int) -> list[Trial]:
        """Return the best trials that are well apart."""
        distance = self.trials.decisions.distance
        chosen: list[Trial] = []
        for trial in self.trials.rank(goal):
            if len(chosen) < count and all(distance(trial.choice, other.choice) > START_SPACING for other in chosen):
                chosen.append(trial)
        return chosen

    def _needs_smoothing(self, goal: Goal, trial: Trial) -> bool:
        runs = {term: self.trials.simulators[term.scenario].run(trial.choice) for term in goal.terms()}
        return any(term.criterion.smoothed(run, SMOOTHING_WIDTHS[0]) is not None for term, run in runs.items())

    def _descend(self, goal: Goal, start: Trial, width: float, known: Sequence[Trial] = ()) -> list[tuple[Trial, bool]]:
        """Return the descent's end and whether Ipopt converged there, or nothing if it nears a `known` end."""
        self.report_progress()
        if self.uses_collocation:
            end, converged, warnings = descend_by_collocation(self.trials, goal, start)
            self.warnings += warnings
            return [(end, converged)]

        def should_stop(choice: Array) -> bool:
            distance = self.trials.decisions.distance
            return self.is_satisfied() or any(distance(choice, end.choice) < SAME_BASIN for end in known)

        result = Shooting(self.trials, goal, start, width, refines=width == SMOOTHING_WIDTHS[1]).descend(should_stop)
        return [result] if result else []

    def _restore_feasibility(self, goal: Goal, end: Trial) -> None:
        """Bisect from an end just outside the constraints towards a feasible trial, no further than is needed."""
        feasible_trials = [trial for trial in self.trials.rank(goal) if goal.is_met(trial.values)]
        if (
            goal.is_met(end.values)
            or not feasible_trials
            or goal.objective(feasible_trials[0].values) <= goal.objective(end.values)
        ):
            return
        negligible = NOTABLE_GAIN / 10 * self.trials.objective_scale(goal, end)
        feasible, infeasible = feasible_trials[0], end
        for _ in range(MOST_BISECTIONS):
            if goal.objective(feasible.values) - goal.objective(infeasible.values) <= negligible:
                return
            if not (middle := self.trials.try_evaluate((feasible.choice + infeasible.choice) / 2)):
                return
            feasible, infeasible = (middle, infeasible) if goal.is_met(middle.values) else (feasible, middle)

    def neighbours(self, centre: Trial, step: float) -> Iterator[tuple[int, Trial | None]]:
        """Yield each decision's index with the trial a step up, and with the trial a step down."""
        for index, decision in enumerate(self.trials.decisions.all):
            for signed_step in (step, -step):
                choice = centre.choice.copy()
                choice[index] = decision.step_from(choice[index], signed_step)
                if choice[index] != centre.choice[index]:
                    yield index, self.trials.try_evaluate(choice)

    def _poll(self, goal: Goal, steps: Sequence[float]) -> bool:
        """Step one decision at a time on the exact criteria, with no gradient. Return True if that gains nothing."""
        first = best = self.trials.rank(goal)[0]
        if not goal.is_met(best.values):
            return True
        negligible = NOTABLE_GAIN * self.trials.objective_scale(goal, best)

        def improves(trial: Trial | None, incumbent: Trial) -> bool:
            return bool(
                trial
                and goal.is_met(trial.values)
                and goal.objective(trial.values) < goal.objective(incumbent.values) - negligible / 4
            )

        for step in steps:
            centre = best
            for _, trial in self.neighbours(centre, step):
                while trial and improves(trial, best):
                    best = trial
                    bounds = np.array([(d.low, d.high) for d in self.trials.decisions.all]).T
                    trial = self.trials.try_evaluate(np.clip(2 * best.choice - centre.choice, *bounds))
            self.report_progress()
        return goal.objective(first.values) - goal.objective(best.values) <= negligible

    def minimise(self, goal: Goal, starts: int) -> tuple[Trial, bool]:
        """Return the best trial after the search, and whether the search converged there."""
        trials = self.trials
        start_trials = self._select_starts(goal, 1 if self.uses_collocation else starts)
        is_smoothed = not self.uses_collocation and self._needs_smoothing(goal, start_trials[0])
        ends: list[tuple[Trial, bool]] = []
        for start in start_trials:
            ends += self._descend(
                goal, start, SMOOTHING_WIDTHS[0] * is_smoothed, [end for end, is_converged in ends if is_converged]
            )
        if is_smoothed:
            ends = [refined for end, _ in ends for refined in self._descend(goal, end, SMOOTHING_WIDTHS[1])]
        for _ in range(MOST_ROUNDS):
            for end, _ in ends:
                self._restore_feasibility(goal, end)
            best = trials.rank(goal)[0]
            is_converged_end = any(
                is_converged and trials.decisions.distance(end.choice, best.choice) < 0.02 for end, is_converged in ends
            )
            if self.is_satisfied() or self._poll(
                goal, POLL_STEPS if is_converged_end and not is_smoothed else WIDER_POLL_STEPS
            ):
                return trials.rank(goal)[0], True
            ends = self._descend(goal, trials.rank(goal)[0], SMOOTHING_WIDTHS[1] * is_smoothed)
        return trials.rank(goal)[0], False

    def find_feasible(self, constraints: Sequence[Constraint], starts: int) -> Trial:
        """Return a trial that meets the constraints, or else the one whose worst excess is least."""
        excesses = tuple(form.times(1 / self.trials.constraint_scale(c)) for c in constraints for form in c.forms())
        feasibility = Goal(excesses, tuple(constraints))

        def is_satisfied() -> bool:
            return any(feasibility.is_met(trial.values) for trial in self.trials.valid)

        if not is_satisfied():
            replace(self, is_satisfied=is_satisfied).minimise(Goal(excesses), starts)
        return self.trials.rank(feasibility if is_satisfied() else Goal(excesses))[0]

    def active_constraints(self, goal: Goal, best: Trial) -> list[Constraint]:
        """Return the constraints on their limit, and any that alone bars a better trial next to the answer."""
        negligible, blocking = NOTABLE_GAIN * self.trials.objective_scale(goal, best), set()
        for trial in self.trials.valid:
            is_better = goal.objective(trial.values) < goal.objective(best.values) - negligible
            if is_better and self.trials.decisions.distance(trial.choice, best.choice) < 1.5 * POLL_STEPS[0]:
                violated = [c for c in goal.constraints if not c.is_met(trial.values)]
                blocking |= set(violated) if len(violated) == 1 else set()
        return [
            c
            for c in goal.constraints
            if c in blocking or c.excess(best.values) > -ACTIVE_TOLERANCE * self.trials.constraint_scale(c)
        ]
