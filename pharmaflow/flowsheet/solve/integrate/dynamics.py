"""A system as the integrator sees it: a flow, its jumps and its outputs, with their sensitivities if asked for."""

from collections import Counter
from typing import Any, NamedTuple

import casadi as ca

from pharmaflow.flowsheet.aliases import CasadiFunction, Symbolic
from pharmaflow.flowsheet.solve.compile.columnwise import ColumnwiseEvaluator
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import System
from pharmaflow.flowsheet.solve.compile.vectorise import VectorisedEvaluator
from pharmaflow.flowsheet.solve.outputs import Outputs

ACCOUNTS = ("fed", "made", "left")


class Shape(NamedTuple):
    """What decides the dynamics, beyond the system."""

    ramps: bool
    directions: int = 0
    moved: tuple[int, ...] = ()
    """The constants that any direction moves."""


class Clock(NamedTuple):
    """One of a unit's timed updates."""

    unit: str
    timing: Evaluator
    """Its period and its first time."""
    jump: Evaluator


class Dynamics:
    """The states are the system's, then the accounts, then the derivatives of the system's along each direction.

    The controls are each input's offset, then (with ramps) its slope, then their derivatives. The constants are the
    system's, then the derivatives of the moved ones. A jump takes an amount and its derivatives after the controls.
    """

    def __init__(self, system: System, shape: Shape) -> None:
        self.system, self.shape = system, shape
        inputs, directions = len(system.inputs), shape.directions
        self._controls = ca.SX.sym("w", inputs * (1 + shape.ramps))
        self._inputs = self._controls[:inputs, :] + (self._controls[inputs:, :] * system.t if shape.ramps else 0)
        self._amount = ca.SX.sym("a")
        self._causes = ca.vertcat(system.x, self._controls, system.p[list(shape.moved), :], self._amount)
        sizes = (len(system.states), self._controls.numel(), len(shape.moved), 1)
        self._seeds = [ca.SX.sym("d", size, directions) for size in sizes]
        self.totals = ca.SX.sym("q", len(ACCOUNTS) * len(system.components))
        self.x = ca.vertcat(system.x, self.totals, ca.vec(self._seeds[0]))
        self.w = ca.vertcat(self._controls, ca.vec(self._seeds[1]))
        self.p = ca.vertcat(system.p, ca.vec(self._seeds[2]))
        self._flow = self._controlled(system.rhs)
        accounts = self._controlled(ca.vertcat(*(system.accounts[kind] for kind in ACCOUNTS)))
        self.rhs = ca.vertcat(self._flow, accounts, ca.vec(self._tangent(self._flow, amount=False)))
        self.rates = self._evaluator(self.rhs)
        self.held = self._evaluator(self._controlled(system.accounts["held"]))
        self.limited_states = sum(sheet.declared.limited_states for sheet in system.builders.values())
        """How many states lie behind a flux limiter, as size classes do."""
        self.integrators: dict[Symbolic, Any] = {}
        self.explicit_integrators: dict[Any, dict[int, CasadiFunction]] = {}
        self.uses: Counter[int] = Counter()
        """How often a stepper has crossed each number of intervals in one call."""
        self._output_evaluators: dict[tuple[str, ...], Evaluator] = {}

        self.clocks: list[Clock] = []
        self.crossings: list[tuple[str, str, Evaluator]] = []
        self.pulses: dict[tuple[str, str], Evaluator] = {}
        conditions = []
        for name, sheet in system.builders.items():
            for period, first, assignments in sheet.declared.clocks:
                timing = self._evaluator(self._controlled(system.express(name, [period, first])))
                self.clocks.append(Clock(name, timing, self._jump(system.assigned(name, assignments))))
            for condition, assignments, label in sheet.declared.crossings:
                conditions.append(self._controlled(system.express(name, [condition])))
                self.crossings.append((name, label, self._jump(system.assigned(name, assignments), crossing=True)))
            for key in system.assembly.scenario.contexts[name].pulsed_keys:
                targets = sheet.declared.pulse_targets(key) if sheet.declared.pulse_targets else []
                per_kilogram = system.assigned(name, [(state, state + share) for state, share in targets]) - system.x
                self.pulses[name, key] = self._jump(system.x + self._amount * per_kilogram)
        self.update = self._updates()
        """The states after the timed updates that are due, which follow the controls as ones and zeros."""
        column = ca.vertcat(ca.SX(0, 1), *conditions)
        self.conditions = self._evaluator(column)
        slopes = ca.horzcat(self._drift(column), self._tangent(column, amount=False))
        self.condition_slopes = self._evaluator(ca.vec(slopes))
        """The conditions' rates of change in time, and then their derivatives along each direction."""

    def _updates(self) -> Evaluator:
        due, after = ca.SX.sym("due", len(self.clocks)), self.x
        controls = ca.vertcat(self.w, ca.SX.zeros(1 + self.shape.directions))
        for index, clock in enumerate(self.clocks):
            jumped = clock.jump.function(after, controls, self.p, self.system.t)
            pairs = zip(ca.vertsplit(jumped), ca.vertsplit(after), strict=True)
            after = ca.vertcat(
                *(old if ca.is_equal(new, old) else ca.if_else(due[index], new, old) for new, old in pairs)
            )
        return self._evaluator(after, due)

    def _controlled(self, expression: Symbolic) -> Symbolic:
        return ca.substitute(expression, self.system.u, self._inputs) if self.system.inputs else expression

    def _tangent(self, expression: Symbolic, *, amount: bool) -> Symbolic:
        if not (self.shape.directions and expression.numel()):
            return ca.SX(expression.numel(), self.shape.directions)
        seeds = ca.vertcat(*self._seeds[:3], self._seeds[3] * amount)
        return ca.jtimes(expression, self._causes, seeds)

    def _evaluator(self, expression: Symbolic, *extra: Symbolic, kind: type[Evaluator] = Evaluator) -> Evaluator:
        arguments = [self.x, ca.vertcat(self.w, *extra), self.p, self.system.t]
        return kind(ca.Function("f", arguments, [ca.densify(expression)], {"cse": True}))

    def _drift(self, expression: Symbolic) -> Symbolic:
        """The rate of change in time, between jumps."""
        if not expression.numel():
            return ca.SX(0, 1)
        return ca.jtimes(expression, ca.vertcat(self.system.x, self.system.t), ca.vertcat(self._flow, 1))

    def _jump(self, after: Symbolic, *, crossing: bool = False) -> Evaluator:
        """For a crossing, the derivatives of the amount are those of its instant, which moves with the parameters."""
        after = self._controlled(after)
        tangent = self._tangent(after, amount=True)
        if crossing and self.shape.directions:
            tangent += (self._drift(after) - ca.substitute(self._flow, self.system.x, after)) @ self._seeds[3]
        return self._evaluator(ca.vertcat(after, self.totals, ca.vec(tangent)), self._amount, ca.vec(self._seeds[3]))

    def output_evaluator(self, outputs: Outputs) -> Evaluator:
        """The observer's column, and then the derivatives of its tags, one direction after another."""
        if outputs.tags not in self._output_evaluators:
            column = self._controlled(outputs.column)
            slopes = self._tangent(column[: len(outputs.tags), :], amount=False)
            self._output_evaluators[outputs.tags] = self._evaluator(
                ca.vertcat(column, ca.vec(slopes)),
                kind=VectorisedEvaluator if self.limited_states else ColumnwiseEvaluator,
            )
        return self._output_evaluators[outputs.tags]
