"""Simultaneous estimation and optimisation: the states and the values are the unknowns of one program.

What is worked out before a solve (coefficients, inputs, the start) is linear in the values for one round. Rounds are
repeated about each new point, within a trust region, until the values settle; there the gradients are exact.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import ConcreteModel, Var

from pharmaflow import progress
from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.aliases import CasadiFunction, Expr
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.collocate.equations import CollocationEquations
from pharmaflow.flowsheet.solve.collocate.mesh import Mesh, build_mesh
from pharmaflow.flowsheet.solve.collocate.nlp import Block, NlpSolution, NonlinearProgram, make_block
from pharmaflow.flowsheet.solve.collocate.nlp_executable import solve_program
from pharmaflow.flowsheet.solve.collocate.pilot import Pilot
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.integrate.route import Direction
from pharmaflow.flowsheet.solve.routes import distinct_times, solve
from pharmaflow.flowsheet.solve.sensitivity import SMALL_STEP, ScenarioFactory, alike, sides_of, solve_with_gradients

Series = Mapping[str, Array]
Objective = Callable[[Array, Series], Expr]
Constraints = Callable[[Array, Series], Iterable[tuple[float | None, Expr, float | None]]]

TOLERANCE = 2e-4
MOST_UNKNOWNS = 40_000
MOST_ROUNDS = 40
TIME_LIMIT = 240.0
FIRST_RADIUS = 0.5
STEP_TOLERANCE = 2e-4
SHORT_MOVE = 0.01
"""A step this short keeps its mesh, and is taken on trust: what it gains may be less than the mesh's error."""
GAIN_TOLERANCE = 1e-6
MOST_CURVATURE = 20.0
"""The objective is scaled down to this curvature, beyond which the unpivoted steps of `nlp` are too inexact."""
PENALTY = 1e3
"""The cost of breaking a constraint by 1, beside an objective of 1."""
FEASIBILITY_TOLERANCE = 1e-6


class Optimum(NamedTuple):
    values: Array
    objective: float
    """The objective at `values`, on the integrate route."""
    converged: bool
    message: str
    iterations: int
    solver: str
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Problem:
    make: ScenarioFactory
    scales: Array
    bounds: Array
    times: Array
    tags: tuple[str, ...]
    objective: Objective
    constraints: Constraints | None

    def _constraint_rows(self, values: Array, series: Series) -> tuple[Array, list[Expr], Array]:
        """Return the constraints one by one: their lower limits, their expressions and their upper limits."""
        lows, rows, highs = [], [], []
        for low, expressions, high in self.constraints(values, series) if self.constraints else ():
            for row in np.ravel(np.array(expressions, dtype=object)):
                lows.append(-np.inf if low is None else low)
                rows.append(row)
                highs.append(np.inf if high is None else high)
        return np.array(lows, dtype=float), rows, np.array(highs, dtype=float)

    @cached_property
    def goal(self) -> tuple[CasadiFunction, Array, Array]:
        """The objective and the constraints as a function of the values and of each tag's series; and the limits."""
        model, count = ConcreteModel(), len(self.scales)
        model.given = Var(range(count + len(self.tags) * len(self.times)))
        variables, symbols = np.empty(len(model.given), dtype=object), ca.SX.sym("given", len(model.given))
        variables[:] = list(model.given.values())
        series = dict(zip(self.tags, variables[count:].reshape(len(self.tags), len(self.times)), strict=True))
        translate = Translator(dict(zip(map(id, variables), ca.vertsplit(symbols), strict=True)))
        lows, rows, highs = self._constraint_rows(variables[:count], series)
        cost = translate.column([self.objective(variables[:count], series)])
        return ca.Function("goal", [symbols], [cost, translate.column(rows)]), lows, highs


class _Scores(NamedTuple):
    objective: float
    violation: float
    """The sum of the constraints' violations."""


class _Iterate:
    """One iterate: the values, and their simulation on the integrate route."""

    def __init__(self, problem: _Problem, values: Array) -> None:
        self.problem, self.values = problem, values
        self.pilot = Pilot(ModelSpec(problem.make(values)))

    @cached_property
    def series(self) -> dict[str, Array]:
        solved = solve(self.pilot.scenario, self.problem.times, self.problem.tags, "integrate")
        return {tag: np.nan_to_num(solved[tag]) for tag in self.problem.tags}

    @cached_property
    def scores(self) -> _Scores:
        goal, lows, highs = self.problem.goal
        arguments = np.concatenate([self.values, *self.series.values()])
        cost, rows = (output.full().ravel() for output in goal(arguments))
        violations = np.maximum(np.maximum(lows - rows, rows - highs), 0)
        return _Scores(float(cost[0]), float(violations.sum()))

    def curvature(self, reading_scales: Array) -> float:
        """Return the objective's mean second derivative in one reading, with each reading over its scale."""
        goal, readings = self.problem.goal[0], np.concatenate([np.zeros(0), *self.series.values()])
        perturbation = 1e-4 * reading_scales * (-1) ** np.arange(len(reading_scales))
        ends = [float(goal(np.append(self.values, readings + sign * perturbation))[0]) for sign in (-1, 1)]
        return float(np.nan_to_num((sum(ends) - 2 * self.scores.objective) / 1e-8 / max(len(reading_scales), 1)))

    def merit(self, size: float) -> float:
        return self.scores.objective / size + PENALTY * self.scores.violation

    def _direction(self, index: int) -> Direction | None:
        """Return None for a value that moves an event or a tank count, since the equations' shape depends on it."""
        problem, centre, scale = self.problem, self.pilot.spec, self.problem.scales[index]
        sides = {
            distance: ModelSpec(side)
            for distance, side in sides_of(problem.make, self.values, index, SMALL_STEP * scale).items()
        }
        if not (near := {distance: side for distance, side in sides.items() if alike(centre, side)}):
            return None
        low, high = min(0.0, *near), max(0.0, *near)
        direction = Direction(near.get(low, centre), near.get(high, centre), (high - low) / scale)
        rates = [name for name in centre.numbers if "::rate" in name]
        below, above = ([side.numbers[name] for name in rates] for side in direction[:2])
        return direction if np.allclose(below, above, rtol=1e-11, atol=0) else None

    @cached_property
    def directions(self) -> list[Direction | None]:
        return [self._direction(index) for index in range(len(self.values))]

    def shift_bounds(self, radius: float) -> Array:
        """Return the least and greatest shift of each value. They keep clear of a plug's pole at zero delay."""
        problem, numbers = self.problem, self.pilot.spec.numbers
        bounds = np.clip((problem.bounds.T - self.values) / problem.scales, -radius, radius)
        shares = [name for name, share in numbers.items() if name.endswith("::delay_share") and share > 0]
        for index, direction in ((index, direction) for index, direction in enumerate(self.directions) if direction):
            for name in shares:
                if slope := (direction.above.numbers[name] - direction.below.numbers[name]) / direction.width:
                    side, halving = int(slope < 0), -numbers[name] / slope / 2
                    bounds[side, index] = min(bounds[side, index], halving, key=abs)
        return bounds

    @cached_property
    def drifts(self) -> dict[str, Array]:
        """For a value with no direction, each tag's slope, from the sensitivities of another route."""
        problem = self.problem
        drifts = {tag: np.zeros((len(problem.times), len(self.values))) for tag in problem.tags}
        if chosen := [index for index, direction in enumerate(self.directions) if direction is None]:

            def make(chosen_values: Array) -> Scenario:
                values = self.values.copy()
                values[chosen] = chosen_values
                return problem.make(values)

            scales = problem.scales[chosen]
            sensitivities = solve_with_gradients(make, self.values[chosen], scales, problem.times, problem.tags)
            for tag, slopes in sensitivities.gradients.items():
                drifts[tag][:, chosen] = np.nan_to_num(slopes) * scales
        return drifts


def _goal_blocks(point: _Iterate, first: int, reading_scales: Array, size: float) -> tuple[list[Block], Block]:
    """Return the constraints and the cost. The constraints have a penalised slack, so every round has a solution."""
    problem, count = point.problem, len(point.values)
    goal, lows, highs = problem.goal
    shifts, readings, slack = (ca.SX.sym("z", length) for length in (count, len(reading_scales), int(len(lows) > 0)))
    cost, rows = goal(ca.vertcat(point.values + shifts * problem.scales, readings * reading_scales))
    unknowns, no_data = ca.vertcat(shifts, readings, slack), ca.SX(0, 1)
    indices = np.append(np.arange(count), first + np.arange(len(reading_scales) + slack.numel()))
    blocks = []
    for sign, limits in ((1, lows), (-1, highs)):
        if chosen := np.flatnonzero(np.isfinite(limits)).tolist():
            margin = sign * (rows[chosen] - limits[chosen]) + slack / PENALTY
            blocks.append(make_block(unknowns, no_data, margin, indices, [], 0.0, np.inf))
    return blocks, make_block(unknowns, no_data, cost / size + ca.sum1(slack), indices, [])


def _solve_round(point: _Iterate, mesh: Mesh, radius: float, size: float, seconds: float) -> NlpSolution:
    """Solve the program that is linearised about a point, within the trust region."""
    problem, count = point.problem, len(point.values)
    equations = CollocationEquations(point.pilot, mesh, point.directions)
    blocks, guess, reading_scales = equations.blocks(), equations.guess, np.zeros(0)
    for tag, values in point.series.items():
        scale, indices = np.abs(values).max() or 1.0, len(guess) + np.arange(len(values))
        blocks.append(equations.tag_block(tag, problem.times, indices, scale, point.drifts[tag]))
        guess, reading_scales = np.append(guess, values / scale), np.append(reading_scales, np.full(len(values), scale))
    constraints, cost = _goal_blocks(
        point, len(equations.guess), reading_scales, max(size, point.curvature(reading_scales) / MOST_CURVATURE)
    )
    low, high = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
    low[:count], high[:count] = point.shift_bounds(radius)
    if constraints:
        guess, low, high = (
            np.append(guess, PENALTY * point.scores.violation),
            np.append(low, 0.0),
            np.append(high, np.inf),
        )
    return solve_program(NonlinearProgram(guess, low, high, blocks + constraints, cost, seconds))


def _line_search(point: _Iterate, step: Array, size: float) -> _Iterate | None:
    """Return the point after a step, which is shortened while it leads somewhere invalid or worse."""
    problem = point.problem
    for trial in (step, step / 2, step / 5):
        with suppress(PharmaflowError):
            after = _Iterate(problem, np.clip(point.values + trial * problem.scales, *problem.bounds.T))
            gain = point.merit(size) - after.merit(size)
            if (gain > 0 or (np.isfinite(gain) and np.abs(trial).max() <= SHORT_MOVE)) and after.pilot.trajectory:
                return after
    return None


def _damp(step: Array, last_proposed: Array, last_taken: Array) -> Array:
    """Shorten a step that turns back, which shows missing curvature, to where the secant puts a zero step."""
    if step @ last_proposed >= 0:
        return step
    return step * min(1.0, float(last_taken @ last_proposed) / float((last_proposed - step) @ last_proposed))


def minimise(
    make: ScenarioFactory,
    values: ArrayLike,
    scales: ArrayLike,
    bounds: ArrayLike,
    times: ArrayLike,
    tags: Sequence[str],
    objective: Objective,
    constraints: Constraints | None = None,
) -> Optimum:
    """Find the values within `bounds`, a (low, high) for each, that minimise `objective(values, series)`.

    `series[tag]` has an entry for each of `times`. `constraints(values, series)` lists (low, expression, high), where
    a limit may be None and the expression an array. Both are given arrays of Pyomo variables, and should be of order 1.
    """
    limits = np.asarray(bounds, dtype=float).reshape(-1, 2)
    start = np.clip(np.asarray(values, dtype=float), *limits.T)
    distinct, indices = distinct_times(make(start), times)
    unique = tuple(dict.fromkeys(tags))
    problem = _Problem(make, np.asarray(scales, dtype=float), limits, distinct[indices], unique, objective, constraints)
    if len(unique) * len(indices) > MOST_UNKNOWNS * 2:
        cause = f'"collocate" cannot fit more than {MOST_UNKNOWNS * 2:,} samples in good time; use "integrate"'
        raise InputError(cause, where="run.route")
    with progress.task("Collocating") as done:
        return _search(_Iterate(problem, start), done)


def _update_radius(radius: float, proposed: float, taken: float | None, *, solved: bool) -> float:
    """Return the next trust radius from the lengths of the proposed step and of the one taken, if any was."""
    if taken is None:
        return (proposed or radius) / 8
    if not solved:
        return (proposed or radius) / 2
    if taken < 0.6 * proposed:
        return min(radius, 2 * taken)
    return radius * 2 if proposed > 0.99 * radius else radius


def _mesh_warnings(point: _Iterate, mesh: Mesh) -> list[str]:
    pilot, equations = point.pilot, CollocationEquations(point.pilot, mesh)
    states = equations.states_at(equations.solve()[0], pilot.time)
    return pilot.worst_deviation(point.problem.tags, states).warnings()


def _search(point: _Iterate, report_progress: Callable[[float], None]) -> Optimum:
    problem, deadline = point.problem, time.process_time() + TIME_LIMIT
    mesh = build_mesh(point.pilot, TOLERANCE, MOST_UNKNOWNS)[0]
    if not np.isfinite(point.scores).all():
        raise SolverError("the objective or a constraint is not a number at the first guess")
    last_proposed = last_taken = np.zeros(len(point.values))
    best, radius, iterations = point, FIRST_RADIUS, 0
    initial_size = abs(point.scores.objective) or 1.0
    failure = f"the values had not settled after {MOST_ROUNDS} rounds"
    for count in range(MOST_ROUNDS):
        size = max(abs(point.scores.objective), initial_size / 100)
        solution = _solve_round(point, mesh, radius, size, max(deadline - time.process_time(), 1.0))
        iterations += solution.iterations
        step = np.nan_to_num(solution.unknowns[: len(point.values)])
        length, length_taken = float(np.abs(step).max()), None
        report_progress(1 - 0.7 ** (count + 1))
        if after := _line_search(point, _damp(step, last_proposed, last_taken), size):
            last_proposed, last_taken = step * solution.solved, (after.values - point.values) / problem.scales
            length_taken = float(np.abs(last_taken).max())
            if length_taken > SHORT_MOVE or not alike(point.pilot.spec, after.pilot.spec):
                mesh = build_mesh(after.pilot, TOLERANCE, MOST_UNKNOWNS)[0]
            gain, point = abs(point.merit(size) - after.merit(size)), after
            best = min(best, point, key=lambda candidate: candidate.merit(size))
            if solution.solved and (
                length < STEP_TOLERANCE or (length < min(SHORT_MOVE, radius / 2) and gain < GAIN_TOLERANCE)
            ):
                failure = ""
                break
        radius = _update_radius(radius, length, length_taken, solved=solution.solved)
        if radius < STEP_TOLERANCE / 10:
            failure = "any further step makes the case invalid" if solution.solved else solution.status
            break
        if time.process_time() > deadline:
            failure = f'the values had not settled after {TIME_LIMIT:.0f} s; the route "integrate" is much quicker'
            break
    warnings = list(solution.warnings)
    if not failure:
        best = point
        warnings += _mesh_warnings(point, mesh)
        if problem.goal[1].size and solution.unknowns[-1] > PENALTY * FEASIBILITY_TOLERANCE:
            failure = "no values were found that meet the constraints"
    message = failure or "the values settled"
    return Optimum(best.values, best.scores.objective, not failure, message, iterations, solution.solver, warnings)
