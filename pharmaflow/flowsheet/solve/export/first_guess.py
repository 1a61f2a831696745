"""The values that a solver starts from: a simulation of the case, at whichever times a discretisation adds."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.initializer import Initializer

from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.aliases import PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.collocate.pilot import Pilot
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.variables import Slot
from pharmaflow.flowsheet.solve.outputs import inputs_at


class FirstGuess:
    def __init__(self, spec: ModelSpec) -> None:
        self._pilot = Pilot(spec)
        self.system, self.start = self._pilot.system, self._pilot.start
        self._unknowns = self.system.cached("unknowns", lambda: Evaluator(self.system.function(self.system.unknowns)))
        self._by_time: dict[float, Array] = {}

    def arguments_at(self, t: float) -> tuple[Array, Array, float]:
        """Return the inputs, the constants and the time, as the compiled system takes them after the states."""
        inputs = inputs_at(self._pilot.scenario, self.system.inputs, np.array([float(t)]), before=True)[0]
        return inputs, self._pilot.constants, float(t)

    def variables_at(self, states: Array, t: float) -> Array:
        """Return the states, followed by all that they determine."""
        return np.nan_to_num(np.append(states, self._unknowns.once(states, *self.arguments_at(t))))

    @cached_property
    def _simulation(self) -> tuple[Array, Array]:
        try:
            return self._pilot.time, self._pilot.states
        except (InputError, SolverError):
            # The user may mean to change whatever fails, and the start is still a guess.
            return np.array([0.0, self._pilot.scenario.duration]), np.array([self.start.states] * 2)

    def largest_states(self) -> Array:
        """Return the largest magnitude that each state has in the run."""
        return np.abs(self._simulation[1]).max(axis=0)

    def _at(self, t: float) -> Array:
        if t not in self._by_time:
            times, states = self._simulation
            row = int(np.clip(np.searchsorted(times, t), 1, len(times) - 1))
            share = (t - times[row - 1]) / (times[row] - times[row - 1])
            between = states[row - 1] + share * (states[row] - states[row - 1])
            self._by_time[t] = self.variables_at(between if t else self.start.states, t)
        return self._by_time[t]

    def apply(self, variables: Sequence[Slot], time: PyomoComponent) -> None:
        """Give each variable its value at every time, and at those that a discretisation adds."""
        places = {(id(slot.component), slot.place): index for index, slot in enumerate(variables)}

        def rule(slot: Slot) -> Callable[..., float | None]:
            def value(_: PyomoBlock, *key: Any) -> float | None:
                index = places.get((id(slot.component), key[: slot.position] + key[slot.position + 1 :]))
                return None if index is None else float(self._at(key[slot.position])[index])

            return value

        for slot in {id(slot.component): slot for slot in variables}.values():
            # Pyomo has no public way to change the rule of a variable that exists.
            slot.component._rule_init = Initializer(rule(slot))
        for t in time:
            for slot, value in zip(variables, self._at(t).tolist(), strict=True):
                slot.at(t).set_value(value, skip_validation=True)
