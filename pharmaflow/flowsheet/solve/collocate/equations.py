"""A scenario's equations on a mesh, as the rows of one nonlinear program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.aliases import CasadiFunction, Symbolic
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.collocate.mesh import Mesh, lagrange_weights
from pharmaflow.flowsheet.solve.collocate.nlp import Block, NonlinearProgram, make_block
from pharmaflow.flowsheet.solve.collocate.nlp_executable import solve_program
from pharmaflow.flowsheet.solve.collocate.pilot import Jump, Pilot
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.compile.variables import inventory
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.integrate.route import Direction
from pharmaflow.flowsheet.solve.outputs import inputs_at, used_in
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Balance

TIME_LIMIT = 120.0


def _element_equations(spec: ModelSpec, order: int) -> CasadiFunction:
    """Return the equations that `dae.collocation` adds to the model over one element of unit length.

    They are a function of the states, at the element's start and at its points, and of their rates at its points.
    """
    from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation as Collocation

    assembly = Assembly(spec, [0.0, 1.0])
    variables = inventory(assembly)
    Collocation().apply_to(assembly.model, nfe=1, ncp=order, scheme="LAGRANGE-RADAU")
    times = list(assembly.model.time)
    states, rates = (ca.SX.sym(name, len(variables.states), order + extra) for name, extra in (("x", 1), ("rate", 0)))
    symbols = {id(slot.at(t)): states[i, k] for i, slot in enumerate(variables.states) for k, t in enumerate(times)}
    symbols |= {id(slot.at(t)): rates[i, k] for i, slot in variables.rates.items() for k, t in enumerate(times[1:])}
    # A state with no derivative is held from one point to the next.
    translate, rows = Translator(symbols), states[:, 1:] - states[:, :-1]
    for i, slot in variables.rates.items():
        equation = slot.component.parent_block().component(f"{slot.component.local_name}_disc_eq")
        for k, t in enumerate(times[1:]):
            rows[i, k] = translate(equation[slot.key(t)].body)
    return ca.Function("element", [states, rates], [rows])


class _BlockData(NamedTuple):
    """Numbers that differ between the uses of a block."""

    expression: Symbolic
    symbols: Symbolic
    values: Array
    """The values of the symbols, with a row for each use."""


class CollocationEquations:
    """The collocated model. Its unknowns are a shift along each direction, then the scaled states in columns.

    The first column is the start. Each jump adds one, and each element adds one for each of its points. Constants,
    inputs, pulses and the start are linear in the shifts; a direction that is None moves none of them.
    """

    def __init__(self, pilot: Pilot, mesh: Mesh, directions: Sequence[Direction | None] = ()) -> None:
        self.pilot, self.mesh, self.system, self.directions = pilot, mesh, pilot.system, directions
        self.state_count = len(self.system.states)
        self.shifts = ca.SX.sym("shift", len(directions))
        self._constants = self._affine(self._linearise(self.system.constants_of))
        self._jumps: dict[tuple[str, str | int], list[tuple[Jump, int]]] = {}
        pending, edge_columns, times = pilot.jumps[::-1], [], [0.0]
        for edge, points in zip(mesh.edges, [*mesh.points, np.zeros(0)], strict=True):
            while pending and pending[-1].at <= edge:
                jump = pending.pop()
                self._jumps.setdefault((jump.unit, jump.cause), []).append((jump, len(times)))
                times.append(edge)
            edge_columns.append(len(times) - 1)
            times += [*points[:-1], *(points[-1:] - 1e-6)]
        self._columns = np.array(edge_columns[:-1])[:, None] + np.arange(mesh.order + 1)
        self._last_column = edge_columns[-1]
        self.guess = self._initial_guess(times)

    def _initial_guess(self, times: list[float]) -> Array:
        """Return the unknowns with no shift, and with the pilot's states at the time of each column."""
        pilot = self.pilot
        states = np.array([np.interp(times, pilot.time, state) for state in pilot.states.T]).reshape(-1, len(times)).T
        states[0] = pilot.start.states
        return np.concatenate([np.zeros(len(self.directions)), (states / pilot.scales).ravel()])

    def _linearise(self, numbers_of: Callable[[ModelSpec], Array]) -> Array:
        """Return the numbers' value, and then their slope along each direction, in a last axis."""
        value = numbers_of(self.pilot.spec)
        slopes = [
            (numbers_of(direction.above) - numbers_of(direction.below)) / direction.width if direction else 0 * value
            for direction in self.directions
        ]
        return np.stack([value, *slopes], axis=-1)

    def _affine(self, coefficients: Array | Symbolic) -> Symbolic:
        coefficients = ca.sparsify(ca.DM(coefficients)) if isinstance(coefficients, np.ndarray) else coefficients
        return ca.densify(
            ca.reshape(coefficients, coefficients.size1(), 1 + len(self.directions)) @ ca.vertcat(1, self.shifts)
        )

    def _as_data(self, coefficients: Array) -> _BlockData:
        """Express numbers that differ between the uses of a block through symbols for their nonzero coefficients."""
        columns, rows = np.nonzero(coefficients.any(axis=0).T)
        symbols = ca.SX.sym("given", len(rows))
        pattern = ca.Sparsity.triplet(*coefficients.shape[1:], rows.tolist(), columns.tolist())
        return _BlockData(self._affine(ca.SX(pattern, symbols)), symbols, coefficients[:, rows, columns])

    def _inputs_at(self, times: Array) -> _BlockData:
        return self._as_data(self._linearise(lambda spec: inputs_at(spec.scenario, self.system.inputs, times)))

    def _inputs_on_mesh(self, spec: ModelSpec) -> Array:
        """Return the inputs by element, point and input."""
        values = np.empty((*self.mesh.points.shape, len(self.system.inputs)))
        for index, name in enumerate(self.system.inputs):
            values[..., index] = self.mesh.sample(spec.scenario.signals[name])
        return values

    def _unknown_indices(self, columns: Array | list[list[int]], states: slice | list[int] = slice(None)) -> Array:
        """Return, for each row of columns, the indices of the shifts and of those columns' states."""
        shifts = np.tile(np.arange(len(self.directions)), (len(columns), 1))
        indices = (
            len(self.directions) + self.state_count * np.array(columns)[..., None] + np.arange(self.state_count)[states]
        )
        return np.hstack([shifts, indices.reshape(len(columns), -1)])

    def _state_symbols(self, columns: int) -> tuple[Symbolic, Symbolic]:
        """Return the unknowns of a block, and the states that they stand for."""
        scaled = ca.SX.sym("x", self.state_count, columns)
        return ca.vertcat(self.shifts, ca.vec(scaled)), scaled * np.tile(self.pilot.scales[:, None], columns)

    def _initial_block(self) -> Block:
        pilot, (unknowns, states) = self.pilot, self._state_symbols(1)
        start = self._affine(self._linearise(lambda spec: initialise(self.system, spec, pilot.start).states))
        return make_block(unknowns, ca.SX(0, 1), (states - start) / pilot.scales, self._unknown_indices([[0]]), [])

    def _element_block(self) -> Block:
        system, mesh, order = self.system, self.mesh, self.mesh.order
        element = system.cached(("element", order), lambda: _element_equations(self.pilot.spec, order))
        rhs, (unknowns, states) = system.function(system.rhs), self._state_symbols(order + 1)
        coefficients = self._linearise(self._inputs_on_mesh)
        inputs = [self._as_data(coefficients[:, k]) for k in range(order)]
        length, times = ca.SX.sym("length"), ca.SX.sym("t", order)
        rates = ca.horzcat(
            *(rhs(states[:, k + 1], inputs[k].expression, self._constants, times[k]) for k in range(order))
        )
        # Over an element many times longer than a state's time constant, rounding error in its rate would be large.
        size = self.pilot.scales * (1 + length / (100 * self.pilot.scenario.resolution()))
        rows = ca.vec(element(states, length * rates) / ca.repmat(size, 1, order))
        data = ca.vertcat(length, times, *(at_point.symbols for at_point in inputs))
        numbers = np.hstack([mesh.lengths[:, None], mesh.points, *(at_point.values for at_point in inputs)])
        return make_block(unknowns, data, rows, self._unknown_indices(self._columns), numbers)

    def _jump_block(self, unit: str, cause: str | int) -> Block:
        system, (jumps, columns) = self.system, zip(*self._jumps[unit, cause], strict=True)
        declared, times = system.builders[unit].declared, np.array([jump.at for jump in jumps])
        if isinstance(cause, int):
            after, masses = (
                system.assigned(unit, declared.clocks[cause][2]),
                self._linearise(lambda _: np.ones(len(jumps))),
            )
        else:
            targets = declared.pulse_targets(cause) if declared.pulse_targets else []
            after = system.assigned(unit, [(state, state + share) for state, share in targets])
            masses = self._linearise(lambda spec: np.array([spec.scenario.pulses[jump.pulse].mass for jump in jumps]))
        (unknowns, states), t = self._state_symbols(2), ca.SX.sym("t")
        inputs, mass = self._inputs_at(times), self._as_data(masses[:, None])
        change = mass.expression * system.function(after - system.x)(
            states[:, 0], inputs.expression, self._constants, t
        )
        rows = (states[:, 1] - states[:, 0] - change) / self.pilot.scales
        indices = self._unknown_indices([[column - 1, column] for column in columns])
        return make_block(
            unknowns,
            ca.vertcat(t, inputs.symbols, mass.symbols),
            rows,
            indices,
            np.c_[times, inputs.values, mass.values],
        )

    def blocks(self) -> list[Block]:
        jumps = [self._jump_block(*kind) for kind in self._jumps]
        return [self._initial_block(), self._element_block(), *jumps] if self.state_count else []

    def solve(self) -> tuple[Array, tuple[str, ...]]:
        """Solve equations that have no directions, and return the unknowns and the solver's warnings."""
        if not self.state_count:
            return self.guess, ()
        free = np.full(len(self.guess), np.inf)
        solution = solve_program(NonlinearProgram(self.guess, -free, free, self.blocks(), None, TIME_LIMIT))
        if not solution.solved:
            raise SolverError(
                f'run.route: {solution.solver} failed on the collocated model ({solution.status}); use "integrate"'
            )
        return solution.unknowns, solution.warnings

    def _interpolation(self, times: Array) -> tuple[Array, Array]:
        """Return each time's columns and their weights. At an event, the state is the one after it."""
        element, fraction = self.mesh.locate(times)
        columns = self._columns[element]
        columns[times >= self.mesh.edges[-1], -1] = self._last_column
        return columns, lagrange_weights(np.append(0.0, self.mesh.nodes), fraction)

    def tag_block(self, tag: str, times: Array, indices: Array, scale: float, drift: Array) -> Block:
        """Return rows that set the unknowns at `indices` to (tag + `drift` × shifts) / `scale` at `times`."""
        system, (columns, weights) = self.system, self._interpolation(times)
        used = used_in(system.tag(tag), system.x)
        scaled, weight_symbols = ca.SX.sym("x", len(used), weights.shape[1]), ca.SX.sym("share", weights.shape[1])
        states, value, t = ca.SX.zeros(self.state_count), ca.SX.sym("value"), ca.SX.sym("t")
        if used:
            states[used] = (scaled @ weight_symbols) * self.pilot.scales[used]
        inputs, offset = self._inputs_at(times), self._as_data(np.pad(drift, ((0, 0), (1, 0)))[:, None])
        reading = system.function(system.tag(tag))(states, inputs.expression, self._constants, t)
        row = value - (reading + offset.expression) / scale
        unknowns, data = (
            ca.vertcat(self.shifts, ca.vec(scaled), value),
            ca.vertcat(t, weight_symbols, inputs.symbols, offset.symbols),
        )
        indices = np.column_stack([self._unknown_indices(columns, used), indices])
        return make_block(unknowns, data, row, indices, np.c_[times, weights, inputs.values, offset.values])

    def _states_by_column(self, unknowns: Array) -> Array:
        scaled = unknowns[len(self.directions) : len(self.guess)]
        return scaled.reshape(self._last_column + 1, self.state_count) * self.pilot.scales

    def states_at(self, unknowns: Array, times: Array) -> Array:
        states, (columns, weights) = self._states_by_column(unknowns), self._interpolation(times)
        return sum((weights[:, [k]] * states[columns[:, k]] for k in range(weights.shape[1])), np.zeros(1))

    def balances(self, unknowns: Array) -> dict[str, Balance]:
        """Return the mass balances, with what was fed, made and lost summed by the elements' own quadrature."""
        system, pilot, mesh, states = self.system, self.pilot, self.mesh, self._states_by_column(unknowns)
        flows = Evaluator(system.function(ca.vertcat(*(system.accounts[kind] for kind in ACCOUNTS))))
        inputs = self._inputs_on_mesh(pilot.spec).reshape(mesh.points.size, -1)
        rates = flows(states[self._columns[:, 1:].ravel()], inputs, pilot.constants, mesh.points.ravel())
        fed, made, left = (mesh.weights.ravel() @ rates).reshape(len(ACCOUNTS), -1)
        for pulse in (pilot.scenario.pulses[jump.pulse] for jump in pilot.jumps if jump.pulse is not None):
            fed[system.components.index(component_of(pulse.key))] += pulse.mass
        ends = mesh.edges[[0, -1]]
        inputs = np.array([inputs_at(pilot.scenario, system.inputs, ends, before=k == 0)[k] for k in (0, 1)])
        holdups = Evaluator(system.function(system.accounts["held"]))
        first, last = holdups(states[[0, -1]], inputs, pilot.constants, ends)
        rows = np.column_stack([first, fed, made, left, last]).tolist()
        return {name: Balance(*row) for name, row in zip(system.components, rows, strict=True)}
