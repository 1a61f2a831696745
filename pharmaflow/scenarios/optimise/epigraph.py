"""A goal as a nonlinear program, whose rows are linear in the criteria's pieces and in a few auxiliary unknowns.

The greatest of several pieces is replaced by an unknown that lies above them all (an epigraph), which leaves no kink.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.criteria import Criterion
from pharmaflow.scenarios.optimise.goal import Goal, LinearForm
from pharmaflow.scenarios.optimise.trials import Trial, Trials

PartsKey = tuple[int, Criterion, int]
"""A scenario, a criterion and a sign."""
Parts = Mapping[PartsKey, Sequence[Array]]
CONSTRAINT_MARGIN = 2e-5
"""How far within a limit the solver aims, as a fraction of the constraint's scale."""


@dataclass
class EpigraphProgram:
    """Each row must be at most 0. Rows and the objective are scaled to about 1, and the objective starts at 0."""

    objectives: list[LinearForm]
    constraints: list[LinearForm]
    centres: list[float] = field(default_factory=list)
    """The value at the start of what each auxiliary unknown stands for. The unknown is the change from there."""

    @classmethod
    def around(cls, start: Trial, goal: Goal, trials: Trials) -> "EpigraphProgram":
        initial, scale = goal.objective(start.values), trials.objective_scale(goal, start)
        objectives = [LinearForm(form.terms, form.constant - initial).times(1 / scale) for form in goal.objectives]
        constraints = [
            form.times(1 / trials.constraint_scale(constraint))
            for constraint in goal.constraints
            for form in constraint.forms()
        ]
        # A criterion that sits on its limit may be unable to leave it, as a level that starts there is.
        margins = [
            -CONSTRAINT_MARGIN / 10 if abs(form.value(start.values)) < 1e-8 else CONSTRAINT_MARGIN
            for form in constraints
        ]
        return cls(
            objectives,
            [LinearForm(form.terms, form.constant + margin) for form, margin in zip(constraints, margins, strict=True)],
        )

    @property
    def keys(self) -> list[PartsKey]:
        forms = (*self.objectives, *self.constraints)
        return list(dict.fromkeys((term.scenario, term.criterion, term.sign) for form in forms for term in form.terms))

    def set_origin(self, parts: Parts) -> int:
        """Take the start's parts as the origin of the auxiliary unknowns, and return how many there are."""
        self.centres = []
        self.evaluate(parts, None)
        return len(self.centres)

    def evaluate(self, parts: Parts, auxiliary: Array | None, one: float = 1.0) -> tuple[Array, list[Array]]:
        """Return the pieces whose greatest is the objective, and arrays of rows.

        With `one` as 0, and derivatives in place of `parts` and `auxiliary`, it returns their derivatives.
        """
        rows: list[Array] = []
        indices = count()

        def upper_bound(pieces: Array) -> Expr:
            if len(pieces) == 1:
                return pieces[0]
            if auxiliary is None:
                self.centres.append(float(np.max(pieces)))
                return self.centres[-1]
            index = next(indices)
            bound = auxiliary[index] + self.centres[index] * one
            rows.append(pieces - bound)
            return bound

        def pieces_of(form: LinearForm) -> Array:
            """Return the pieces whose greatest is the form."""
            weighted = [
                abs(term.weight) * part
                for term in form.terms
                for part in parts[term.scenario, term.criterion, term.sign]
            ]
            longest, *others = sorted(weighted, key=len, reverse=True)
            return longest + (sum(map(upper_bound, others)) + form.constant * one)

        objective = np.concatenate([pieces_of(form) for form in self.objectives])
        constraint_rows = [pieces_of(form) for form in self.constraints]
        return objective, rows + constraint_rows
