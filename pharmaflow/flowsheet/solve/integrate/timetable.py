"""The instants at which an integration stops, with what is in force or falls due at each."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator

PulseJump = tuple[Evaluator, Array]
"""The jump of the states that a pulse makes, and its mass followed by the derivatives of that mass."""


@dataclass(frozen=True, eq=False)
class Timetable:
    """Every change of an input, every timed update and every pulse is at one of `times`."""

    times: Array
    controls: Array
    """A row for each time, in force from it until the next."""
    updates: Array
    """A row for each time and a column for each clock of the dynamics: whether its update is due."""
    pulses: Mapping[float, list[PulseJump]]

    def between(self, start: float, end: float) -> "Timetable":
        """The part from one instant to another, with controls of its own that the caller may change."""
        first, last = (int(place) - 1 for place in self.times.searchsorted((start, end), side="right"))
        rows: slice | list[int] = slice(first, last + 1)
        if self.times[last] != end:
            rows = [*range(first, last + 1), last]
        times, updates = self.times[rows].copy(), self.updates[rows].copy()
        for row, instant in ((0, start), (-1, end)):
            if times[row] != instant:
                times[row], updates[row] = instant, False
        return Timetable(times, self.controls[rows].copy(), updates, self.pulses)

    @property
    def pulse_rows(self) -> list[int]:
        if not self.pulses:
            return []
        first, last = self.times[0], self.times[-1]
        return [int(self.times.searchsorted(at)) for at in sorted(self.pulses) if first <= at <= last]

    @cached_property
    def jump_rows(self) -> Array:
        """The rows at which the states may jump, and the last."""
        return np.union1d(np.flatnonzero(self.updates.any(axis=1)), [*self.pulse_rows, len(self.times) - 1])

    @cached_property
    def restart_rows(self) -> Array:
        """The rows between which the solution is smooth: those at which an input or a state jumps, and both ends."""
        restarts: Array = np.asarray(self.updates.any(axis=1))
        restarts[1:] |= (self.controls[1:] != self.controls[:-1]).any(axis=1)
        for row in (0, -1, *self.pulse_rows):
            restarts[row] = True
        return restarts.nonzero()[0]
