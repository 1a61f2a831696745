"""The states at the start of a run: steady or empty, and then as the case overrides them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.aliases import CasadiFunction, Symbolic
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.columnwise import Columnwise
from pharmaflow.flowsheet.solve.compile.evaluator import Bound, Evaluator
from pharmaflow.flowsheet.solve.compile.system import NOW, System

NEWTON_STEP = 1e10
"""A step in pseudo-time this long is Newton's, except that it leaves alone what nothing determines."""
CONVERGED = 1e-8
MOST_STEPS = 400


class InitialState(NamedTuple):
    states: Array
    scales: Array
    guess: Array
    found: Array
    """The states before any override."""


class StartRules:
    """A system's rules for its start, compiled."""

    def __init__(self, system: System) -> None:
        self.system, count = system, len(system.states)
        guess = ca.SX([slot.at(NOW).value or 0.0 for slot in system.states])
        residual, scale = ca.SX(system.rhs), ca.SX.zeros(count)
        empties: dict[int, Symbolic] = {}
        self.has_equation, self.always, self.positive = (np.zeros(count, dtype=bool) for _ in range(3))
        self.moving = system.differential.copy()
        override = ca.SX(system.x)
        self.overridden = np.zeros(count, dtype=bool)
        for name, sheet in system.builders.items():
            starts = [(system.index_of(name, start.state), start) for start in sheet.declared.starts]
            for field, column in (("guess", guess), ("steady", residual), ("scale", scale)):
                if given := [(index, value) for index, start in starts if (value := getattr(start, field)) is not None]:
                    column[[index for index, _ in given]] = system.express(name, [value for _, value in given])
            for index, start in starts:
                self.has_equation[index] = start.steady is not None
                self.always[index], self.positive[index] = start.always, start.positive
                if start.empty is not None:
                    empties[index] = system.express(name, [start.empty])
            for total in sheet.declared.integrals:
                self.moving[system.index_of(name, total[NOW])] = False
            for state, value in sheet.declared.overrides:
                override[system.index_of(name, state)] = system.express(name, [value])
                self.overridden[system.index_of(name, state)] = True
        for index, slot in enumerate(system.states):
            # Pyomo's own idiom for an initial condition.
            if slot.owner in system.own_units and (first := slot.at(0.0)).fixed:
                override[index] = guess[index] = first.value
                self.moving[index], self.overridden[index] = False, True
        empty = ca.SX(system.x)
        if empties:
            empty[list(empties)] = ca.vertcat(*empties.values())
        # A positive state's own steady equation is a rate, along which it can be marched.
        self.moving &= ~self.has_equation | self.positive
        self.guess, self.empty, self.scale, self.override = (
            Evaluator(system.function(column)) for column in (guess, empty, scale, override)
        )
        self.residual = residual
        """For each state, what is zero at a steady start."""

    def settle_guess(self, evaluate: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """Each unit's guess follows from those upstream, so repeat them until none changes."""
        guess = np.zeros(shape)
        for _ in range(len(self.system.builders) + 60):
            guess, before = np.nan_to_num(evaluate(guess), posinf=0.0, neginf=0.0), guess
            if (np.abs(guess - before) <= 1e-13 * np.abs(before)).all():
                break
        return guess

    @cached_property
    def implicit_step(self) -> tuple[CasadiFunction, CasadiFunction]:
        """One implicit step as a single call. After u, p and x, it takes each state's size, inertia and freedom."""
        system, count = self.system, len(self.system.states)
        size, inertia, free = (ca.SX.sym(name, count) for name in ("size", "inertia", "free"))
        slope = ca.jacobian(self.residual, system.x)
        rows = slope.sparsity().row()
        slope = ca.SX(slope.sparsity(), ca.if_else(free[rows], slope.nz[:], 0) if rows else [])
        matrix = (ca.diag(inertia) - slope) @ ca.diag(size)
        weights = 1 / ca.fmax(ca.sum2(ca.fabs(matrix)), 1e-300)
        residual = ca.densify(ca.if_else(free, self.residual, 0))
        arguments = [system.u, system.p, system.x, size, inertia, free]
        outputs = ca.substitute([ca.diag(weights) @ matrix, weights * residual, residual], [system.t], [ca.SX(0)])
        given = [ca.MX.sym("a", argument.numel()) for argument in arguments]
        left, right, values = ca.Function("linearised", arguments, outputs)(*given)
        return ca.Function("step", given, [ca.solve(left, right, "csparse")]), ca.Function("residual", given, [values])


class _SteadyStateSearch:
    """Pseudo-transient continuation: implicit steps in time that lengthen until they are Newton's."""

    def __init__(self, rules: StartRules, u: Array, p: Array, scales: Array, moving: Array, solving: Array) -> None:
        self.rules, self.scales, self.moving, self.free = rules, scales, moving, moving | solving
        self.worst, self._given, self._result = 0, np.empty((4, len(scales))), np.empty(len(scales))
        arguments = dict(enumerate([np.ascontiguousarray(u, dtype=float), np.ascontiguousarray(p), *self._given]))
        self._step, self._residual = (Bound(function, arguments, self._result) for function in rules.implicit_step)

    def step(self, x: Array, length: float) -> tuple[Array, float]:
        """The change over one step, and its size beside the states."""
        size = np.maximum(np.abs(x), self.scales)
        self._given[:] = x, size, self.moving / length + ~self.free, self.free
        if self._step.run():
            self.worst = int(np.argmax(np.abs(self._result)))
            if math.isfinite(largest := abs(float(self._result[self.worst]))):
                return self._result * size, largest
        if self._residual.run() and (broken := ~np.isfinite(self._result)).any():
            self.worst = int(np.argmax(broken))
        return x, np.inf

    def apply_change(self, x: Array, change: Array) -> Array:
        return np.where(self.rules.positive, np.maximum(x + change, 0.1 * x), x + change)

    def newton(self, x: Array, reach: float, damped: bool) -> Array | None:
        for _ in range(60 if damped else 12):
            change, size = self.step(x, NEWTON_STEP)
            if size == np.inf or (size > reach and not damped):
                return None
            x = self.apply_change(x, change * min(1.0, reach / max(size, 1e-300)))
            if size < CONVERGED:
                return x
        return None

    def march(self, x: Array) -> Array | None:
        length = 1.0
        for _ in range(MOST_STEPS):
            change, size = self.step(x, length)
            if size > 1 and length > 1e-4:
                length /= 4
            elif size == np.inf:
                return None
            else:
                x = self.apply_change(x, change / max(size, 1.0))
                if length == NEWTON_STEP and size < CONVERGED:
                    return x
                length = min(length * (4 if size < 0.2 else 1.5), NEWTON_STEP)
        return None

    def solve(self, x: Array) -> Array | None:
        # Marching follows the plant to the state that it would really reach, but cannot reach an unstable one.
        for attempt in (lambda: self.newton(x, 0.3, False), lambda: self.march(x), lambda: self.newton(x, 0.3, True)):
            if (found := attempt()) is not None:
                return found
        return None


def initialise(system: System, spec: ModelSpec, near: InitialState | None = None) -> InitialState:
    """`near` is the start of a scenario with almost the same numbers."""
    rules, scenario = system.cached("starter", lambda: StartRules(system)), spec.scenario
    u, p = np.array([scenario.signals[name].first for name in system.inputs]), system.constants_of(spec)
    guess = rules.settle_guess(lambda x: rules.guess.once(x, u, p, 0.0), (len(system.states),))

    def scales_at(*states: Array) -> Array:
        declared = np.nan_to_num(np.abs([rules.scale.once(x, u, p, 0.0) for x in states]), posinf=0.0).max(axis=0)
        sizes = np.maximum(declared, np.abs(states).max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    steady = scenario.start == "steady"
    found = guess if steady else rules.empty.once(guess, u, p, 0.0)
    moving, solving = rules.moving & steady, rules.has_equation & (rules.always | steady)
    if (moving | solving).any():
        search = _SteadyStateSearch(rules, u, p, scales_at(guess), moving, solving)
        steady_state = search.solve(np.where(search.free, near.found + guess - near.guess, found) if near else found)
        if steady_state is None:
            slot = system.states[search.worst]
            raise SolverError(
                f"{system.where(slot.owner)}: no steady state was found for the start, at 0 s; {slot.name} does not "
                "settle. Check that what flows in can flow out and that each setpoint can be reached, "
                'or set run.start = "empty"'
            )
        found = steady_state
    states = np.where(rules.overridden, rules.override.once(found if steady else guess, u, p, 0.0), found)
    return InitialState(states, scales_at(guess, states), guess, found)


def initialise_together(
    system: System, u: Sequence[Array], p: Sequence[Array], runs: int, steady: bool
) -> Array | None:
    """Return each state as a column of runs, given such columns of inputs and constants; None if it takes a search."""
    rules = system.cached("starter", lambda: StartRules(system))
    guess, empty, override = system.cached(
        "columnwise starter", lambda: [Columnwise(rule.function) for rule in (rules.guess, rules.empty, rules.override)]
    )
    if rules.moving.any() or rules.has_equation.any() or not all(one.takes_arrays for one in (guess, empty, override)):
        return None
    shape = len(system.states), runs, 1

    def evaluate(rule: Columnwise, x: Array) -> Array:
        states = np.empty(shape)
        for state, value in zip(states, rule.broadcast(list(x), u, p, np.zeros(1)), strict=True):
            state[:] = value
        return states

    guessed = rules.settle_guess(lambda x: evaluate(guess, x), shape)
    found = guessed if steady else evaluate(empty, guessed)
    return np.where(rules.overridden[:, None, None], evaluate(override, guessed), found)
