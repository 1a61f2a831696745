"""One descent by Ipopt, with a whole simulation behind each value that it asks for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pharmaflow.case.vary import Variable
from pharmaflow.estimation.optimiser.ipopt import Objective, Slopes, Value, descend
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.goal import Goal
from pharmaflow.scenarios.optimise.programme import Key, Programme
from pharmaflow.scenarios.optimise.trials import Trial, Trials

TOLERANCE = 1e-4
MOST_ITERATIONS = 60
NEAR = 0.06
"""Of each decision's scale: how far a refining descent may go. Ipopt's barrier would first push it far away."""


class _Needless(Exception):
    """Ends a descent early."""


@dataclass(frozen=True)
class _Linear(Variable):
    size: float = 1.0

    @property
    def logarithmic(self) -> bool:
        return False

    def scale_at(self, value: float) -> float:
        return self.size


class Shooting:
    """Ipopt sees the arcsinh of the objective and of each row, which tames an unstable loop and a risk's long tail."""

    def __init__(self, trials: Trials, goal: Goal, start: Trial, width: float, *, refines: bool = False) -> None:
        """`width` blurs what jumps. If it `refines`, it stays near the start, where the figures are made exact."""
        self._trials, self._start, self._width = trials, start, width
        self._refines = refines
        self._programme = Programme.at(start, goal, trials)
        self._shifts: dict[Key, float] = dict.fromkeys(self._programme.keys, 0.0)
        blurred = self._parts(start.choice)
        if refines:
            self._shifts = {
                (index, figure, sign): sign * start.values[index, figure] - sum(part.max() for part in parts)
                for (index, figure, sign), parts in blurred.items()
            }
        first = self._parts(start.choice)
        self._count, self._added = len(start.choice), self._programme.begin(first)
        self._aims = len(self._programme.evaluated(first, np.zeros(self._added))[0])
        # An objective of several pieces has one more unknown, the last, which lies above them all.
        self._added += self._aims > 1
        self._last: tuple[bytes, dict[Key, list[Array]]] = (b"", {})
        self._known: dict[bytes, dict[Key, list[Array]]] = {}

    def _parts(self, choice: Array) -> dict[Key, list[Array]]:
        self._trials.require(choice)
        found = {}
        for (index, figure, sign), shift in self._shifts.items():
            first, *others = figure.parts(self._trials.responses[index].run(choice), sign, self._width)
            found[index, figure, sign] = [first + shift, *others]
        return found

    def _linear(self, unknowns: Array) -> Array:
        """The objective's pieces, and then each row."""
        choice, added = np.split(unknowns, [self._count])
        if (key := choice.tobytes()) not in self._known:
            self._known[key] = self._parts(choice)
        objective, rows = self._programme.evaluated(self._known[key], added)
        return np.concatenate([objective, *rows])

    def _value(self, unknowns: Array) -> Value:
        tamed = np.arcsinh(self._linear(unknowns))
        if self._aims == 1:
            return Value(1 + tamed[0], tamed[1:])
        tamed[: self._aims] -= unknowns[-1]
        return Value(1 + unknowns[-1], tamed)

    def _derivatives(self, choice: Array) -> dict[Key, list[Array]]:
        """Each part's, with a column for each unknown."""
        scenarios = dict.fromkeys(index for index, _, _ in self._shifts)
        neighbours = {index: self._trials.responses[index].neighbours(choice) for index in scenarios}
        found = {}
        for key, parts in self._known[choice.tobytes()].items():
            index, figure, sign = key
            found[key] = [np.zeros((len(part), self._count + self._added)) for part in parts]
            for column, sides in enumerate(neighbours[index]):
                low, high = min(sides), max(sides)
                centre = [parts[0] - self._shifts[key], *parts[1:]]
                below, above = (figure.parts(sides[d], sign, self._width) if d else centre for d in (low, high))
                for slopes, one, other in zip(found[key], below, above, strict=True) if high > low else ():
                    slopes[:, column] = np.nan_to_num((other - one) / (high - low))
        return found

    def _slopes(self, unknowns: Array) -> Slopes:
        choice, taming = unknowns[: self._count].copy(), np.hypot(1.0, self._linear(unknowns))
        if self._last[0] != choice.tobytes():
            self._last = choice.tobytes(), self._derivatives(choice)
        added = np.eye(len(unknowns))[self._count :]
        objective, rows = self._programme.evaluated(self._last[1], added, one=0.0)
        slopes = np.vstack([objective, *rows]) / taming[:, None]
        if self._aims == 1:
            return Slopes(slopes[0], slopes[1:])
        slopes[: self._aims] -= added[-1]
        return Slopes(added[-1], slopes)

    def descend(self, is_needless: Callable[[Array], bool]) -> tuple[Trial, bool] | None:
        """Where it ends, and whether Ipopt converged there. None if it reaches a choice at which it `is_needless`."""

        def slopes(unknowns: Array) -> Slopes:
            if is_needless(unknowns[: self._count]):
                raise _Needless
            return self._slopes(unknowns)

        chosen: list[Variable] = [
            _Linear(d.path, d.unit, d.moved(at, -NEAR), d.moved(at, NEAR), size=d.scale_at(at)) if self._refines else d
            for d, at in zip(self._trials.decisions.all, self._start.choice, strict=True)
        ]
        variables = [*chosen, *[_Linear("", "", -np.inf, np.inf)] * self._added]
        first = np.append(self._start.choice, np.zeros(self._added))
        limits = [(-np.inf, 0.0)] * len(self._value(first).constraints)
        problem = Objective(variables, self._value, slopes, limits, False, TOLERANCE, MOST_ITERATIONS)
        try:
            outcome = descend(problem, first)
        except _Needless:
            return None
        if outcome is None:
            return self._start, False
        return self._trials.require(outcome.values[: self._count]), outcome.converged
