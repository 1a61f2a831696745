"""A line taken apart for the `convolve` route: each unit's inflow and clock as formulas of what lies upstream."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import casadi as ca
import numpy as np

from pharmaflow.errors import quoted
from pharmaflow.flowsheet.aliases import Symbolic
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.solve.compile.blt import switches_on
from pharmaflow.flowsheet.solve.compile.columnwise import Columnwise
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import NOW, System
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.outputs import used_in


class Formula:
    """A column of expressions as a function of only the states and inputs that it uses."""

    def __init__(self, system: System, column: Symbolic) -> None:
        self.states, inputs = used_in(column, system.x), used_in(column, system.u)
        self.inputs = [system.inputs[index] for index in inputs]
        self.depends_on_time = bool(used_in(column, system.t))
        self.constants = used_in(column, system.p)
        self.is_constant = not (self.states or self.inputs or self.depends_on_time)
        arguments = [system.x[self.states, :], system.u[inputs, :], system.p, system.t]
        self.evaluate = Columnwise(ca.Function("f", arguments, [ca.densify(column)], {"cse": True}))


class Flux:
    """Flows as `source` + Σ coefficient × an outflow upstream, so that their totals follow from the upstream totals.

    What is not linear in the outflows is all in `source`.
    """

    def __init__(self, system: System, column: Symbolic, outflows: set[int]) -> None:
        self.rate = Formula(system, column)
        used = system.x[self.rate.states, :]
        jacobian = ca.jacobian(column, used)
        self.is_linear = not self.rate.states or not (
            set(self.rate.states) - outflows or used_in(jacobian, used) or switches_on(column, used)
        )
        jacobian = ca.sparsify(jacobian) if self.is_linear else ca.SX(*jacobian.shape)
        rows, columns = jacobian.sparsity().get_triplet()
        self.terms = [self.rate.states[index] for index in columns]
        self.scatter = np.eye(column.numel())[rows]
        self.coefficients = Formula(system, ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros()))
        self.source = Formula(system, ca.substitute(column, used, 0 * used)) if self.terms else self.rate


@dataclass(frozen=True)
class UnitFormulas:
    """One unit's inflow and the speed of its clock, 1/mean, with the indices of its states."""

    keys: tuple[str, ...]
    outflows: list[int]
    holdups: list[int]
    inflow: Flux
    speed: Formula


class ConvolutionPlan:
    """The formulas of each unit with a hold-up, in order from upstream to downstream."""

    def __init__(self, system: System) -> None:
        self.units: dict[str, UnitFormulas] = {}
        self.obstacle = self._find_obstacle(system) or self._order_units(system)
        """Why the line cannot be convolved, or None."""

    @staticmethod
    def _find_obstacle(system: System) -> str | None:
        for name, builder in system.builders.items():
            if builder.declared.clocks or builder.declared.crossings or builder.declared.held:
                return f"{quoted(name)} samples or switches"
        if system.differential.any():
            return (
                f"{quoted(system.states[int(np.argmax(system.differential))].owner)} has dynamics that are not an RTD"
            )
        return None

    def _order_units(self, system: System) -> str | None:
        """Build each unit's formulas and sort the units. Return the obstacle if they form a loop."""
        transports, outflows_of, holdups_of = {}, {}, {}
        for name, builder in system.builders.items():
            if transport := builder.declared.transport:
                block = builder.block.transport
                transports[name] = transport
                outflows_of[name] = [system.index_of(name, block.outflow[key, NOW]) for key in transport.keys]
                holdups_of[name] = [system.index_of(name, block.holdup[key, NOW]) for key in transport.keys]
        outflows = {index for indices in outflows_of.values() for index in indices}
        units, upstream = {}, {}
        for name, transport in transports.items():
            mean = system.express(name, [transport.mean(NOW)])
            inflow = Flux(
                system, system.express(name, [transport.inflow(key, NOW) for key in transport.keys]), outflows
            )
            speed = Formula(system, ca.if_else(mean >= STOPPED, 0, 1 / mean))
            units[name] = UnitFormulas(transport.keys, outflows_of[name], holdups_of[name], inflow, speed)
            upstream[name] = {system.states[index].owner for index in (*inflow.rate.states, *speed.states)}
        try:
            self.units = {name: units[name] for name in TopologicalSorter(upstream).static_order()}
        except CycleError as error:
            return f"there is a recycle or feedback through {quoted(error.args[1][0])}"
        self.accounts = Flux(system, ca.vertcat(*(system.accounts[kind] for kind in ACCOUNTS)), outflows)
        self.held = Evaluator(system.function(system.accounts["held"]))
        return None
