"""A line taken apart for the `convolve` route: each unit's inflow and clock as formulas of what lies upstream."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import casadi as ca
import numpy as np

from pharmaflow.errors import quoted
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.solve.compile.blt import switches_on
from pharmaflow.flowsheet.solve.compile.columnwise import Columnwise
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import NOW, System
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.outputs import used_in


class Formula:
    """A column of expressions as a function of only the states and inputs that it uses."""

    def __init__(self, system: System, column: Any) -> None:
        self.states, inputs = used_in(column, system.x), used_in(column, system.u)
        self.inputs = [system.inputs[index] for index in inputs]
        self.timed = bool(used_in(column, system.t))
        arguments = [system.x[self.states, :], system.u[inputs, :], system.p, system.t]
        self.evaluate = Columnwise(ca.Function("f", arguments, [ca.densify(column)], {"cse": True}))


class Flux:
    """Flows as `source` + Σ coefficient × an outflow upstream, so that their totals follow from the upstream totals.

    What is not linear in the outflows is all in `source`.
    """

    def __init__(self, system: System, column: Any, outflows: set[int]) -> None:
        self.whole = Formula(system, column)
        used = system.x[self.whole.states, :]
        slopes = ca.jacobian(column, used)
        self.is_linear = not self.whole.states or not (
            set(self.whole.states) - outflows or used_in(slopes, used) or switches_on(column, used)
        )
        slopes = ca.sparsify(slopes) if self.is_linear else ca.SX(*slopes.shape)
        rows, columns = slopes.sparsity().get_triplet()
        self.terms = [self.whole.states[index] for index in columns]
        self.scatter = np.eye(column.numel())[rows]
        self.coefficients = Formula(system, ca.vertcat(ca.SX(0, 1), *slopes.nonzeros()))
        self.source = Formula(system, ca.substitute(column, used, 0 * used)) if self.terms else self.whole


@dataclass(frozen=True)
class Stage:
    keys: tuple[str, ...]
    outflows: list[int]
    holdups: list[int]
    inflow: Flux
    speed: Formula


class Plan:
    def __init__(self, system: System) -> None:
        self.stages: dict[str, Stage] = {}
        self.obstacle = self._obstacle(system) or self._take_apart(system)
        """Why the line cannot be convolved, or None."""

    @staticmethod
    def _obstacle(system: System) -> str | None:
        for name, sheet in system.builders.items():
            if sheet.declared.clocks or sheet.declared.crossings or sheet.declared.held:
                return f"{quoted(name)} samples or switches"
        if system.differential.any():
            return (
                f"{quoted(system.states[int(np.argmax(system.differential))].owner)} has dynamics that are not an RTD"
            )
        return None

    def _take_apart(self, system: System) -> str | None:
        transports = {
            n: (s.declared.transport, s.block.transport) for n, s in system.builders.items() if s.declared.transport
        }
        places = {
            name: [
                [system.index_of(name, part[key, NOW]) for key in given.keys] for part in (block.outflow, block.holdup)
            ]
            for name, (given, block) in transports.items()
        }
        outflows = {index for flows, _ in places.values() for index in flows}
        stages, needs = {}, {}
        for name, (given, _) in transports.items():
            mean = system.express(name, [given.mean(NOW)])
            inflow = Flux(system, system.express(name, [given.inflow(key, NOW) for key in given.keys]), outflows)
            speed = Formula(system, ca.if_else(mean >= STOPPED, 0, 1 / mean))
            stages[name] = Stage(given.keys, places[name][0], places[name][1], inflow, speed)
            needs[name] = {system.states[index].owner for index in (*inflow.whole.states, *speed.states)}
        try:
            self.stages = {name: stages[name] for name in TopologicalSorter(needs).static_order()}
        except CycleError as error:
            return f"there is a recycle or feedback through {quoted(error.args[1][0])}"
        self.accounts = Flux(system, ca.vertcat(*(system.accounts[kind] for kind in ACCOUNTS)), outflows)
        self.held = Evaluator(system.function(system.accounts["held"]))
        return None
