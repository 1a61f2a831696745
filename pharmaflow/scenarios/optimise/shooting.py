"""A descent by single shooting: Ipopt has a whole simulation behind each value that it asks for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pharmaflow.case.vary import Variable
from pharmaflow.estimation.optimiser.ipopt import Derivatives, Evaluation, MinimisationProblem, descend
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.epigraph import EpigraphProgram, PartsKey
from pharmaflow.scenarios.optimise.goal import Goal
from pharmaflow.scenarios.optimise.simulator import Stencil
from pharmaflow.scenarios.optimise.trials import Trial, Trials

TOLERANCE = 1e-4
MOST_ITERATIONS = 60
REFINING_RADIUS = 0.06
"""The fraction of each decision's scale that a refining descent may move. Ipopt's barrier would push it far away."""


class _StopDescent(Exception):
    """Ends a descent early."""


@dataclass(frozen=True)
class _LinearVariable(Variable):
    """A variable with a fixed scale, which is never searched in its logarithm."""

    fixed_scale: float = 1.0

    @property
    def logarithmic(self) -> bool:
        return False

    def scale_at(self, value: float, least: float | None = None) -> float:
        return self.fixed_scale


class Shooting:
    """One descent. Ipopt sees the arcsinh of the objective and of each row.

    That compresses the huge values of an unstable loop and the long tail of a risk.
    """

    def __init__(self, trials: Trials, goal: Goal, start: Trial, width: float, *, refines: bool = False) -> None:
        """`width` smooths what jumps. A descent that `refines` stays near the start, where it is made exact."""
        self._trials, self._start, self._width = trials, start, width
        self._refines = refines
        self._program = EpigraphProgram.around(start, goal, trials)
        self._offsets: dict[PartsKey, float] = dict.fromkeys(self._program.keys, 0.0)
        smoothed = self._parts(start.choice)
        if refines:
            self._offsets = {
                (index, criterion, sign): sign * start.values[index, criterion] - sum(part.max() for part in parts)
                for (index, criterion, sign), parts in smoothed.items()
            }
        first = self._parts(start.choice)
        self._decision_count, self._auxiliary_count = len(start.choice), self._program.set_origin(first)
        self._objective_count = len(self._program.evaluate(first, np.zeros(self._auxiliary_count))[0])
        # An objective of several pieces has one more unknown, the last, which lies above them all.
        self._auxiliary_count += self._objective_count > 1
        self._last_jacobians: tuple[bytes, dict[PartsKey, list[Array]]] = (b"", {})
        self._cached_parts: dict[bytes, dict[PartsKey, list[Array]]] = {}

    def _parts(self, choice: Array) -> dict[PartsKey, list[Array]]:
        self._trials.evaluate(choice)
        found = {}
        for (index, criterion, sign), offset in self._offsets.items():
            first, *others = criterion.parts(self._trials.simulators[index].run(choice), sign, self._width)
            found[index, criterion, sign] = [first + offset, *others]
        return found

    def _raw_rows(self, unknowns: Array) -> Array:
        """Return the objective's pieces and then each row, before they are compressed."""
        choice, auxiliary = np.split(unknowns, [self._decision_count])
        if (key := choice.tobytes()) not in self._cached_parts:
            self._cached_parts[key] = self._parts(choice)
        objective, rows = self._program.evaluate(self._cached_parts[key], auxiliary)
        return np.concatenate([objective, *rows])

    def _value(self, unknowns: Array) -> Evaluation:
        compressed = np.arcsinh(self._raw_rows(unknowns))
        if self._objective_count == 1:
            return Evaluation(1 + compressed[0], compressed[1:])
        compressed[: self._objective_count] -= unknowns[-1]
        return Evaluation(1 + unknowns[-1], compressed)

    def _differentiate_parts(self, key: PartsKey, parts: list[Array], stencils: list[Stencil]) -> list[Array]:
        """Return the Jacobian of each part of one criterion, with a column for each unknown."""
        _, criterion, sign = key
        centre = [parts[0] - self._offsets[key], *parts[1:]]
        jacobians = [np.zeros((len(part), self._decision_count + self._auxiliary_count)) for part in parts]
        for column, stencil in enumerate(stencils):
            low, high = min(stencil), max(stencil)
            if high == low:
                continue
            below = criterion.parts(stencil[low], sign, self._width) if low else centre
            above = criterion.parts(stencil[high], sign, self._width) if high else centre
            for jacobian, part_below, part_above in zip(jacobians, below, above, strict=True):
                jacobian[:, column] = np.nan_to_num((part_above - part_below) / (high - low))
        return jacobians

    def _part_jacobians(self, choice: Array) -> dict[PartsKey, list[Array]]:
        scenarios = dict.fromkeys(index for index, _, _ in self._offsets)
        stencils = {index: self._trials.simulators[index].stencils(choice) for index in scenarios}
        known = self._cached_parts[choice.tobytes()]
        return {key: self._differentiate_parts(key, parts, stencils[key[0]]) for key, parts in known.items()}

    def _derivatives(self, unknowns: Array) -> Derivatives:
        choice, compression = unknowns[: self._decision_count].copy(), np.hypot(1.0, self._raw_rows(unknowns))
        if self._last_jacobians[0] != choice.tobytes():
            self._last_jacobians = choice.tobytes(), self._part_jacobians(choice)
        auxiliary = np.eye(len(unknowns))[self._decision_count :]
        objective, rows = self._program.evaluate(self._last_jacobians[1], auxiliary, one=0.0)
        jacobian = np.vstack([objective, *rows]) / compression[:, None]
        if self._objective_count == 1:
            return Derivatives(jacobian[0], jacobian[1:])
        jacobian[: self._objective_count] -= auxiliary[-1]
        return Derivatives(auxiliary[-1], jacobian)

    def descend(self, should_stop: Callable[[Array], bool]) -> tuple[Trial, bool] | None:
        """Return the end and whether Ipopt converged there, or None if `should_stop` accepts a choice on the way."""

        def derivatives(unknowns: Array) -> Derivatives:
            if should_stop(unknowns[: self._decision_count]):
                raise _StopDescent
            return self._derivatives(unknowns)

        chosen: list[Variable] = [
            _LinearVariable(
                decision.path,
                decision.unit,
                decision.step_from(value, -REFINING_RADIUS),
                decision.step_from(value, REFINING_RADIUS),
                fixed_scale=decision.scale_at(value),
            )
            if self._refines
            else decision
            for decision, value in zip(self._trials.decisions.all, self._start.choice, strict=True)
        ]
        variables = [*chosen, *[_LinearVariable("", "", -np.inf, np.inf)] * self._auxiliary_count]
        first = np.append(self._start.choice, np.zeros(self._auxiliary_count))
        limits = [(-np.inf, 0.0)] * len(self._value(first).constraints)
        problem = MinimisationProblem(variables, self._value, derivatives, limits, TOLERANCE, MOST_ITERATIONS)
        try:
            outcome = descend(problem, first)
        except _StopDescent:
            return None
        if outcome is None:
            return self._start, False
        return self._trials.evaluate(outcome.values[: self._decision_count]), outcome.converged
