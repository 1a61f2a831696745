"""The search: a scatter of trials, descents from the best of them, and a check of the answer's neighbours."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pharmaflow.case.vary import Variable
from pharmaflow.estimation.optimiser.multistart import scattered
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.collocation import collocated
from pharmaflow.scenarios.optimise.goal import Constraint, Goal
from pharmaflow.scenarios.optimise.shooting import Shooting
from pharmaflow.scenarios.optimise.trials import Trial, Trials

WIDTHS = (4e-3, 5e-4)
"""How much a limit is blurred, as a share of its target: first to see across flat parts, then to be near the truth."""
APART = 0.15
"""Starts differ by at least this share of a decision's scale."""
SAME_BASIN = 0.08
"""A descent that comes this near to the end of an earlier one is given up."""
NOTABLE = 2e-4
"""Of the objective's size: a gain that is worth searching on for."""
POLLS = (1e-2,)
WIDER_POLLS = (0.2, 5e-2, 1e-2, 2e-3)
MOST_ROUNDS = 6
MOST_BISECTIONS = 10
CLOSE = 1e-3
"""Of a constraint's size: a figure this near its limit is on it."""


def scatter(decisions: Sequence[Variable], count: int, seed: int = 0) -> Array:
    return scattered(decisions, count, np.random.default_rng(seed))


@dataclass
class Search:
    trials: Trials
    collocates: bool = False
    report: Callable[[], None] = lambda: None
    warnings: list[str] = field(default_factory=list)
    has_enough: Callable[[], bool] = lambda: False
    """Whether a trial has been found that makes any further search needless."""

    def survey(self, starts: int) -> None:
        """Try the case's own values and a Latin hypercube, since a start may be flat or unstable."""
        trials, decisions = self.trials, self.trials.decisions
        count = (2 + 2 * len(decisions.all)) * starts * (3 if trials.solves_once else 1)
        trials.attempt(decisions.first)
        for seed in range(4):
            if len(trials.valid) <= count / 3:
                for choice in scatter(decisions.all, count, seed):
                    trials.attempt(choice)
                    self.report()

    def _starts(self, goal: Goal, count: int) -> list[Trial]:
        chosen: list[Trial] = []
        for trial in self.trials.ranked(goal):
            if len(chosen) < count and all(
                self.trials.decisions.distance(trial.choice, o.choice) > APART for o in chosen
            ):
                chosen.append(trial)
        return chosen

    def _is_blurred(self, goal: Goal, trial: Trial) -> bool:
        runs = {term: self.trials.responses[term.scenario].run(trial.choice) for term in goal.terms()}
        return any(term.figure.blurred(run, WIDTHS[0]) is not None for term, run in runs.items())

    def _descend(self, goal: Goal, start: Trial, width: float, known: Sequence[Trial] = ()) -> list[tuple[Trial, bool]]:
        """Its end, and whether Ipopt converged there; nothing if it is heading for one of the `known` ends."""
        self.report()
        if self.collocates:
            end, converged, warnings = collocated(self.trials, goal, start)
            self.warnings += warnings
            return [(end, converged)]

        def is_needless(choice: Array) -> bool:
            distance = self.trials.decisions.distance
            return self.has_enough() or any(distance(choice, end.choice) < SAME_BASIN for end in known)

        found = Shooting(self.trials, goal, start, width, refines=width == WIDTHS[1]).descend(is_needless)
        return [found] if found else []

    def _repair(self, goal: Goal, end: Trial) -> None:
        """From a point just outside the constraints, go no further towards one inside than is needed."""
        inside = [trial for trial in self.trials.ranked(goal) if goal.is_met(trial.values)]
        if goal.is_met(end.values) or not inside or goal.objective(inside[0].values) <= goal.objective(end.values):
            return
        slight = NOTABLE / 10 * self.trials.objective_size(goal, end)
        good, bad = inside[0], end
        for _ in range(MOST_BISECTIONS):
            if goal.objective(good.values) - goal.objective(bad.values) <= slight:
                return
            if not (middle := self.trials.attempt((good.choice + bad.choice) / 2)):
                return
            good, bad = (middle, bad) if goal.is_met(middle.values) else (good, middle)

    def neighbours(self, centre: Trial, share: float) -> Iterator[tuple[int, Trial | None]]:
        """Each decision's index, with the trial a step up and a step down."""
        for index, decision in enumerate(self.trials.decisions.all):
            for way in (share, -share):
                choice = centre.choice.copy()
                choice[index] = decision.moved(choice[index], way)
                if choice[index] != centre.choice[index]:
                    yield index, self.trials.attempt(choice)

    def _poll(self, goal: Goal, shares: Sequence[float]) -> bool:
        """Step one decision at a time on the exact figures, which trusts no gradient. True if that gains nothing."""
        first = best = self.trials.ranked(goal)[0]
        if not goal.is_met(best.values):
            return True
        slight = NOTABLE * self.trials.objective_size(goal, best)

        def gains(trial: Trial | None, over: Trial) -> bool:
            return bool(
                trial
                and goal.is_met(trial.values)
                and goal.objective(trial.values) < goal.objective(over.values) - slight / 4
            )

        for share in shares:
            centre = best
            for _, trial in self.neighbours(centre, share):
                while trial and gains(trial, best):
                    best = trial
                    limits = np.array([(d.low, d.high) for d in self.trials.decisions.all]).T
                    trial = self.trials.attempt(np.clip(2 * best.choice - centre.choice, *limits))
            self.report()
        return goal.objective(first.values) - goal.objective(best.values) <= slight

    def lowest(self, goal: Goal, starts: int) -> tuple[Trial, bool]:
        """The best trial after the search, and whether the search came to rest there."""
        trials = self.trials
        firsts = self._starts(goal, 1 if self.collocates else starts)
        is_blurred = not self.collocates and self._is_blurred(goal, firsts[0])
        ends: list[tuple[Trial, bool]] = []
        for first in firsts:
            ends += self._descend(goal, first, WIDTHS[0] * is_blurred, [end for end, sure in ends if sure])
        if is_blurred:
            ends = [better for end, _ in ends for better in self._descend(goal, end, WIDTHS[1])]
        for _ in range(MOST_ROUNDS):
            for end, _ in ends:
                self._repair(goal, end)
            best = trials.ranked(goal)[0]
            is_ipopts = any(sure and trials.decisions.distance(end.choice, best.choice) < 0.02 for end, sure in ends)
            if self.has_enough() or self._poll(goal, POLLS if is_ipopts and not is_blurred else WIDER_POLLS):
                return trials.ranked(goal)[0], True
            ends = self._descend(goal, trials.ranked(goal)[0], WIDTHS[1] * is_blurred)
        return trials.ranked(goal)[0], False

    def nearest(self, constraints: Sequence[Constraint], starts: int) -> Trial:
        """A trial that meets the constraints, or else the one whose worst excess is least."""
        excesses = tuple(form.times(1 / self.trials.size(c)) for c in constraints for form in c.forms())
        limited = Goal(excesses, tuple(constraints))

        def has_enough() -> bool:
            return any(limited.is_met(trial.values) for trial in self.trials.valid)

        if not has_enough():
            replace(self, has_enough=has_enough).lowest(Goal(excesses), starts)
        return self.trials.ranked(limited if has_enough() else Goal(excesses))[0]

    def active(self, goal: Goal, best: Trial) -> list[Constraint]:
        """Those on their limit, and any that alone stands between the answer and a better one next to it."""
        slight, blocking = NOTABLE * self.trials.objective_size(goal, best), set()
        for trial in self.trials.valid:
            is_better = goal.objective(trial.values) < goal.objective(best.values) - slight
            if is_better and self.trials.decisions.distance(trial.choice, best.choice) < 1.5 * POLLS[0]:
                broken = [c for c in goal.constraints if not c.is_met(trial.values)]
                blocking |= set(broken) if len(broken) == 1 else set()
        return [c for c in goal.constraints if c in blocking or c.excess(best.values) > -CLOSE * self.trials.size(c)]
