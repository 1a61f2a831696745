"""How small changes of a plant's states and of some of its inputs grow, and how they show in its tags."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.integrate.integration import Integration

IMPLICITNESS = 0.55
"""A little more than the trapezoidal rule's half, so that stiff modes die out."""


class Linearisation:
    """The Jacobians of an integration, at the point that it has reached. Sampled values count as given."""

    def __init__(self, integration: Integration, paths: Sequence[str], tags: Sequence[str]) -> None:
        self._integration, system = integration, integration.system
        self.size = len(system.states)
        inputs = system.u[[system.inputs.index(path) for path in paths], :]
        causes = ca.vertcat(system.x, inputs)
        rates = ca.jacobian(system.rhs, system.x)
        # Zeros on the diagonal give I − h·J the same pattern as J.
        rates = ca.project(rates, rates.sparsity() + ca.Sparsity.diag(self.size))
        starts, rows = (np.array(part, dtype=np.int32) for part in rates.sparsity().get_ccs())
        self._matrix = csc_array((np.zeros(len(rows)), rows, starts), shape=(self.size, self.size))
        self._diagonal = 1.0 * (rows == np.repeat(np.arange(self.size), np.diff(starts)))
        gradients = ca.jacobian(ca.vertcat(*map(system.tag, tags)), causes)
        parts = (rates.nz[:], ca.jacobian(system.rhs, inputs).T, gradients.T)
        self._evaluate = Evaluator(system.function(ca.cse(ca.vertcat(*(ca.vec(ca.densify(part)) for part in parts)))))
        self._ends = np.cumsum([part.numel() for part in parts[:2]])
        moving = np.append(system.differential, np.ones(len(paths), dtype=bool))
        depends = np.array(ca.DM.ones(gradients.sparsity()).full(), dtype=bool)
        self.held_tags = [tag for tag, row in zip(tags, depends, strict=True) if not (row & moving).any()]
        """The tags that only a sampled value or a parameter decides, so that no correction can move them."""
        self._widths = len(paths), len(tags)
        self.update()

    def update(self) -> None:
        integration, system = self._integration, self._integration.system
        count, time = len(system.inputs), integration.checkpoint.time
        inputs = integration.controls[:count] + (integration.controls[count:] * time if integration.ramps else 0.0)
        states, constants = integration.checkpoint.states[: self.size], integration.p[: len(system.constants)]
        values = np.nan_to_num(self._evaluate.once(states, inputs, constants, time), posinf=0.0, neginf=0.0)
        self._rates, forcing, gradients = np.split(values, self._ends)
        self._forcing = forcing.reshape(self.size, self._widths[0])
        self.gradients = gradients.reshape(self._widths[1], -1)
        """A row for each tag, with its derivatives by the states and then by the inputs."""

    def propagate(
        self, states: Array, inputs: Array, seconds: float, steps: int, weight: float = IMPLICITNESS
    ) -> Array:
        """Return columns of changes to the states as they are some seconds later, under constant changes to the inputs.

        This is the θ method on d(δx)/dt = J·δx + B·δu, with θ = `weight`.
        """
        if not self.size:
            return states
        length = weight * seconds / steps
        self._matrix.data[:] = self._diagonal - length * self._rates
        solve, forcing = splu(self._matrix).solve, length * self._forcing @ inputs
        for _ in range(steps):
            states = (solve(states + forcing) - (1 - weight) * states) / weight
        return states
