"""A scenario's equations on a mesh, as the rows of one nonlinear program."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.collocate.mesh import Mesh, lagrange
from pharmaflow.flowsheet.solve.collocate.nlp import Piece, Program, piece
from pharmaflow.flowsheet.solve.collocate.nlp_executable import solve_program
from pharmaflow.flowsheet.solve.collocate.pilot import Jump, Pilot
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.compile.variables import inventory
from pharmaflow.flowsheet.solve.initialisation import begin
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.integrate.route import Direction
from pharmaflow.flowsheet.solve.outputs import inputs_at, used_in
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Balance

SECONDS = 120.0


def _discretised(spec: ModelSpec, order: int) -> Any:
    """The equations that `dae.collocation` adds to the model over one element of unit length.

    They are a function of the states, at the element's start and at its points, and of their rates at its points.
    """
    from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation as Collocation

    assembly = Assembly(spec, [0.0, 1.0])
    found = inventory(assembly)
    Collocation().apply_to(assembly.model, nfe=1, ncp=order, scheme="LAGRANGE-RADAU")
    times = list(assembly.model.time)
    states, rates = (ca.SX.sym(name, len(found.states), order + extra) for name, extra in (("x", 1), ("rate", 0)))
    symbols = {id(slot.at(t)): states[i, k] for i, slot in enumerate(found.states) for k, t in enumerate(times)}
    symbols |= {id(slot.at(t)): rates[i, k] for i, slot in found.rates.items() for k, t in enumerate(times[1:])}
    # A state with no derivative is held from one point to the next.
    translate, rows = Translator(symbols), states[:, 1:] - states[:, :-1]
    for i, slot in found.rates.items():
        equation = slot.component.parent_block().component(f"{slot.component.local_name}_disc_eq")
        for k, t in enumerate(times[1:]):
            rows[i, k] = translate(equation[slot.key(t)].body)
    return ca.Function("element", [states, rates], [rows])


class Equations:
    """The unknowns are a shift along each direction, then the scaled states in columns.

    The first column is the start. Each jump adds one, and each element adds one for each of its points. Constants,
    inputs, pulses and the start are linear in the shifts; a direction that is None moves none of them.
    """

    def __init__(self, pilot: Pilot, mesh: Mesh, directions: Sequence[Direction | None] = ()) -> None:
        self.pilot, self.mesh, self.system, self.directions = pilot, mesh, pilot.system, directions
        self.count = len(self.system.states)
        self.shifts = ca.SX.sym("shift", len(directions))
        self._constants = self._linear(self._lines(self.system.constants_of))
        self._jumps: dict[tuple[str, str | int], list[tuple[Jump, int]]] = {}
        waiting, firsts, times = pilot.jumps[::-1], [], [0.0]
        for edge, points in zip(mesh.edges, [*mesh.points, np.zeros(0)], strict=True):
            while waiting and waiting[-1].at <= edge:
                jump = waiting.pop()
                self._jumps.setdefault((jump.unit, jump.cause), []).append((jump, len(times)))
                times.append(edge)
            firsts.append(len(times) - 1)
            times += [*points[:-1], *(points[-1:] - 1e-6)]
        self._columns = np.array(firsts[:-1])[:, None] + np.arange(mesh.order + 1)
        self._last = firsts[-1]
        guess = np.array([np.interp(times, pilot.time, own) for own in pilot.states.T]).reshape(-1, len(times)).T
        guess[0] = pilot.start.states
        self.guess = np.concatenate([np.zeros(len(directions)), (guess / pilot.scales).ravel()])

    def _lines(self, of: Callable[[ModelSpec], Array]) -> Array:
        """Numbers, with their value and then their slope along each direction in a last axis."""
        value = of(self.pilot.spec)
        slopes = [(of(way.above) - of(way.below)) / way.width if way else 0 * value for way in self.directions]
        return np.stack([value, *slopes], axis=-1)

    def _linear(self, lines: Any) -> Any:
        lines = ca.sparsify(ca.DM(lines)) if isinstance(lines, np.ndarray) else lines
        return ca.densify(ca.reshape(lines, lines.size1(), 1 + len(self.directions)) @ ca.vertcat(1, self.shifts))

    def _given(self, lines: Array) -> tuple[Any, Any, Array]:
        """For numbers that differ between the uses of a piece: their expression, its symbols, and the symbols' data."""
        columns, rows = np.nonzero(lines.any(axis=0).T)
        symbols = ca.SX.sym("given", len(rows))
        pattern = ca.Sparsity.triplet(*lines.shape[1:], rows.tolist(), columns.tolist())
        return self._linear(ca.SX(pattern, symbols)), symbols, lines[:, rows, columns]

    def _inputs_at(self, times: Array) -> tuple[Any, Any, Array]:
        return self._given(self._lines(lambda own: inputs_at(own.scenario, self.system.inputs, times)))

    def _inputs_on_mesh(self, spec: ModelSpec) -> Array:
        """By element, point and input."""
        values = np.empty((*self.mesh.points.shape, len(self.system.inputs)))
        for index, name in enumerate(self.system.inputs):
            values[..., index] = self.mesh.sampled(spec.scenario.signals[name])
        return values

    def _places(self, columns: Any, states: Any = slice(None)) -> Any:
        """For each row of columns: the places of the shifts, and of the columns' states."""
        shifts = np.tile(np.arange(len(self.directions)), (len(columns), 1))
        places = len(self.directions) + self.count * np.array(columns)[..., None] + np.arange(self.count)[states]
        return np.hstack([shifts, places.reshape(len(columns), -1)])

    def _states(self, columns: int) -> tuple[Any, Any]:
        """The unknowns of a piece, and the states that they stand for."""
        scaled = ca.SX.sym("x", self.count, columns)
        return ca.vertcat(self.shifts, ca.vec(scaled)), scaled * np.tile(self.pilot.scales[:, None], columns)

    def _beginning(self) -> Piece:
        pilot, (unknowns, states) = self.pilot, self._states(1)
        start = self._linear(self._lines(lambda own: begin(self.system, own, pilot.start).states))
        return piece(unknowns, ca.SX(0, 1), (states - start) / pilot.scales, self._places([[0]]), [])

    def _elements(self) -> Piece:
        system, mesh, order = self.system, self.mesh, self.mesh.order
        element = system.kept(("element", order), lambda: _discretised(self.pilot.spec, order))
        flow, (unknowns, states) = system.function(system.rhs), self._states(order + 1)
        lines = self._lines(self._inputs_on_mesh)
        inputs = [self._given(lines[:, k]) for k in range(order)]
        length, times = ca.SX.sym("length"), ca.SX.sym("t", order)
        rates = ca.horzcat(*(flow(states[:, k + 1], inputs[k][0], self._constants, times[k]) for k in range(order)))
        # Over an element many times longer than a state's time constant, rounding error in its rate would be large.
        size = self.pilot.scales * (1 + length / (100 * self.pilot.scenario.resolution()))
        rows = ca.vec(element(states, length * rates) / ca.repmat(size, 1, order))
        data = ca.vertcat(length, times, *(own[1] for own in inputs))
        numbers = np.hstack([mesh.lengths[:, None], mesh.points, *(own[2] for own in inputs)])
        return piece(unknowns, data, rows, self._places(self._columns), numbers)

    def _jumping(self, unit: str, cause: str | int) -> Piece:
        system, (jumps, columns) = self.system, zip(*self._jumps[unit, cause], strict=True)
        declared, times = system.builders[unit].declared, np.array([jump.at for jump in jumps])
        if isinstance(cause, int):
            after, masses = system.assigned(unit, declared.clocks[cause][2]), self._lines(lambda _: np.ones(len(jumps)))
        else:
            landing = declared.pulse_targets(cause) if declared.pulse_targets else []
            after = system.assigned(unit, [(state, state + share) for state, share in landing])
            masses = self._lines(lambda own: np.array([own.scenario.pulses[jump.pulse].mass for jump in jumps]))
        (unknowns, states), t = self._states(2), ca.SX.sym("t")
        inputs, mass = self._inputs_at(times), self._given(masses[:, None])
        change = mass[0] * system.function(after - system.x)(states[:, 0], inputs[0], self._constants, t)
        rows = (states[:, 1] - states[:, 0] - change) / self.pilot.scales
        places = self._places([[column - 1, column] for column in columns])
        return piece(unknowns, ca.vertcat(t, inputs[1], mass[1]), rows, places, np.c_[times, inputs[2], mass[2]])

    def rows(self) -> list[Piece]:
        jumps = [self._jumping(*kind) for kind in self._jumps]
        return [self._beginning(), self._elements(), *jumps] if self.count else []

    def solved(self) -> tuple[Array, tuple[str, ...]]:
        """The unknowns, where there are no directions; and the solver's warnings."""
        if not self.count:
            return self.guess, ()
        free = np.full(len(self.guess), np.inf)
        found = solve_program(Program(self.guess, -free, free, self.rows(), None, SECONDS))
        if not found.solved:
            raise SolverError(
                f'run.route: {found.solver} failed on the collocated model ({found.status}); use "integrate"'
            )
        return found.unknowns, found.warnings

    def _interpolation(self, times: Array) -> tuple[Any, Array]:
        """For each time, the columns of its element and their weights. At an event, the state is that after it."""
        element, share = self.mesh.locate(times)
        columns = self._columns[element]
        columns[times >= self.mesh.edges[-1], -1] = self._last
        return columns, lagrange(np.append(0.0, self.mesh.nodes), share)

    def reading(self, tag: str, times: Array, places: Any, scale: float, drift: Array) -> Piece:
        """Rows that make the unknowns at `places` a tag at `times`, over `scale`. `drift` × shifts is added to it."""
        system, (columns, weights) = self.system, self._interpolation(times)
        used = used_in(system.tag(tag), system.x)
        scaled, shares = ca.SX.sym("x", len(used), weights.shape[1]), ca.SX.sym("share", weights.shape[1])
        states, value, t = ca.SX.zeros(self.count), ca.SX.sym("value"), ca.SX.sym("t")
        if used:
            states[used] = (scaled @ shares) * self.pilot.scales[used]
        inputs, more = self._inputs_at(times), self._given(np.pad(drift, ((0, 0), (1, 0)))[:, None])
        row = value - (system.function(system.tag(tag))(states, inputs[0], self._constants, t) + more[0]) / scale
        unknowns, data = ca.vertcat(self.shifts, ca.vec(scaled), value), ca.vertcat(t, shares, inputs[1], more[1])
        places = np.column_stack([self._places(columns, used), places])
        return piece(unknowns, data, row, places, np.c_[times, weights, inputs[2], more[2]])

    def _by_column(self, unknowns: Array) -> Array:
        scaled = unknowns[len(self.directions) : len(self.guess)]
        return scaled.reshape(self._last + 1, self.count) * self.pilot.scales

    def states_at(self, unknowns: Array, times: Array) -> Array:
        solved, (columns, weights) = self._by_column(unknowns), self._interpolation(times)
        return sum((weights[:, [k]] * solved[columns[:, k]] for k in range(weights.shape[1])), np.zeros(1))

    def balances(self, unknowns: Array) -> dict[str, Balance]:
        """What was fed, made and lost is summed by the elements' own quadrature."""
        system, pilot, mesh, solved = self.system, self.pilot, self.mesh, self._by_column(unknowns)
        flows = Evaluator(system.function(ca.vertcat(*(system.accounts[kind] for kind in ACCOUNTS))))
        inputs = self._inputs_on_mesh(pilot.spec).reshape(mesh.points.size, -1)
        rates = flows(solved[self._columns[:, 1:].ravel()], inputs, pilot.constants, mesh.points.ravel())
        fed, made, left = (mesh.weights.ravel() @ rates).reshape(len(ACCOUNTS), -1)
        for drop in (pilot.scenario.pulses[jump.pulse] for jump in pilot.jumps if jump.pulse is not None):
            fed[system.components.index(component_of(drop.key))] += drop.mass
        ends = mesh.edges[[0, -1]]
        inputs = np.array([inputs_at(pilot.scenario, system.inputs, ends, before=k == 0)[k] for k in (0, 1)])
        first, last = Evaluator(system.function(system.accounts["held"]))(
            solved[[0, -1]], inputs, pilot.constants, ends
        )
        rows = np.column_stack([first, fed, made, left, last]).tolist()
        return {name: Balance(*row) for name, row in zip(system.components, rows, strict=True)}
