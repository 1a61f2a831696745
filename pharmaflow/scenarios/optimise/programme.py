"""A goal as a nonlinear programme: rows that are linear in the figures' pieces and in a few added unknowns.

The greatest of several pieces is replaced by an unknown that lies above them all (an epigraph), which leaves no kink.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from pharmaflow.scenarios.optimise.figures import Figure
from pharmaflow.scenarios.optimise.goal import Form, Goal
from pharmaflow.scenarios.optimise.trials import Trial, Trials

Key = tuple[int, Figure, int]
"""A scenario, a figure and a sign."""
Parts = Mapping[Key, Sequence[Any]]
INSIDE = 2e-5
"""How far within a limit the solver aims, as a share of the constraint's size."""


@dataclass
class Programme:
    """Each row must be at most 0. Rows and the objective are scaled to about 1, and the objective starts at 0."""

    aims: list[Form]
    limits: list[Form]
    centres: list[float] = field(default_factory=list)
    """The value at the start of what each added unknown stands for. The unknown is the change from there."""

    @classmethod
    def at(cls, start: Trial, goal: Goal, trials: Trials) -> "Programme":
        first, size = goal.objective(start.values), trials.objective_size(goal, start)
        aims = [Form(aim.terms, aim.constant - first).times(1 / size) for aim in goal.aims]
        limits = [form.times(1 / trials.size(c)) for c in goal.constraints for form in c.forms()]
        # A figure that sits on its limit may be unable to leave it, as a level that starts there is.
        margins = [-INSIDE / 10 if abs(form.value(start.values)) < 1e-8 else INSIDE for form in limits]
        return cls(aims, [Form(form.terms, form.constant + m) for form, m in zip(limits, margins, strict=True)])

    @property
    def keys(self) -> list[Key]:
        forms = (*self.aims, *self.limits)
        return list(dict.fromkeys((term.scenario, term.figure, term.sign) for form in forms for term in form.terms))

    def begin(self, parts: Parts) -> int:
        """Take the start's own parts as the origin of the added unknowns, and return how many there are."""
        self.centres = []
        self.evaluated(parts, None)
        return len(self.centres)

    def evaluated(self, parts: Parts, added: Any, one: Any = 1.0) -> tuple[Any, list[Any]]:
        """The pieces whose greatest is the objective, and arrays of rows.

        With `one` as 0, and derivatives in place of `parts` and `added`, it gives their derivatives.
        """
        rows: list[Any] = []
        used = count()

        def above(pieces: Any) -> Any:
            if len(pieces) == 1:
                return pieces[0]
            if added is None:
                self.centres.append(float(np.max(pieces)))
                return self.centres[-1]
            index = next(used)
            bound = added[index] + self.centres[index] * one
            rows.append(pieces - bound)
            return bound

        def pieces_of(form: Form) -> Any:
            """The form is the greatest of these."""
            own = [abs(t.weight) * part for t in form.terms for part in parts[t.scenario, t.figure, t.sign]]
            longest, *others = sorted(own, key=len, reverse=True)
            return longest + (sum(map(above, others)) + form.constant * one)

        objective = np.concatenate([pieces_of(aim) for aim in self.aims])
        limited = [pieces_of(form) for form in self.limits]
        return objective, rows + limited
