"""Simultaneous estimation and optimisation: the states and the values are the unknowns of one program.

What is worked out before a solve (coefficients, inputs, the start) is linear in the values for one round. Rounds are
repeated about each new point, within a trust region, until the values settle; there the gradients are exact.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import ConcreteModel, Var

from pharmaflow import progress
from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.collocate.equations import Equations
from pharmaflow.flowsheet.solve.collocate.mesh import Mesh, mesh_for
from pharmaflow.flowsheet.solve.collocate.nlp import Piece, Program, Solution, piece
from pharmaflow.flowsheet.solve.collocate.nlp_executable import solve_program
from pharmaflow.flowsheet.solve.collocate.pilot import Pilot
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.integrate.route import Direction
from pharmaflow.flowsheet.solve.routes import instants, solve
from pharmaflow.flowsheet.solve.sensitivity import NUDGE, Maker, alike, sides_of, solve_with_gradients

Series = Mapping[str, Any]
Objective = Callable[[Any, Series], Any]
Constraints = Callable[[Any, Series], Iterable[tuple[float | None, Any, float | None]]]

TOLERANCE = 2e-4
MOST_UNKNOWNS = 40_000
MOST_ROUNDS = 40
SECONDS = 240.0
FIRST_RADIUS = 0.5
SETTLED = 2e-4
SMALL = 0.01
"""A step this short keeps its mesh, and is taken on trust: what it gains may be less than the mesh's error."""
NO_GAIN = 1e-6
STEEPEST = 20.0
"""The objective is scaled down to this curvature, beyond which the unpivoted steps of `nlp` are too inexact."""
PENALTY = 1e3
"""The cost of breaking a constraint by 1, beside an objective of 1."""
FEASIBLE = 1e-6


class Optimum(NamedTuple):
    values: Array
    objective: float
    """At `values`, on the integrate route."""
    converged: bool
    message: str
    iterations: int
    solver: str
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Problem:
    make: Maker
    scales: Array
    bounds: Array
    times: Array
    tags: tuple[str, ...]
    objective: Objective
    constraints: Constraints | None

    def limited(self, values: Any, series: Series) -> tuple[Array, list[Any], Array]:
        """The constraints, one by one: their lower limits, their expressions and their upper limits."""
        given = self.constraints(values, series) if self.constraints else ()
        rows = [(low, row, high) for low, own, high in given for row in np.ravel(np.array(own, dtype=object))]
        lows, highs = (
            [-np.inf if r[0] is None else r[0] for r in rows],
            [np.inf if r[2] is None else r[2] for r in rows],
        )
        return np.array(lows, dtype=float), [row[1] for row in rows], np.array(highs, dtype=float)

    @cached_property
    def goal(self) -> tuple[Any, Array, Array]:
        """The objective and the constraints as a function of the values and of each tag's series; and the limits."""
        model, count = ConcreteModel(), len(self.scales)
        model.given = Var(range(count + len(self.tags) * len(self.times)))
        variables, symbols = np.empty(len(model.given), dtype=object), ca.SX.sym("given", len(model.given))
        variables[:] = list(model.given.values())
        series = dict(zip(self.tags, variables[count:].reshape(len(self.tags), len(self.times)), strict=True))
        translate = Translator(dict(zip(map(id, variables), ca.vertsplit(symbols), strict=True)))
        lows, rows, highs = self.limited(variables[:count], series)
        cost = translate.column([self.objective(variables[:count], series)])
        return ca.Function("goal", [symbols], [cost, translate.column(rows)]), lows, highs


class _Point:
    """Values, simulated on the integrate route."""

    def __init__(self, problem: _Problem, values: Array) -> None:
        self.problem, self.values = problem, values
        self.pilot = Pilot(ModelSpec(problem.make(values)))

    @cached_property
    def series(self) -> dict[str, Array]:
        solved = solve(self.pilot.scenario, self.problem.times, self.problem.tags, "integrate")
        return {tag: np.nan_to_num(solved[tag]) for tag in self.problem.tags}

    @cached_property
    def scores(self) -> tuple[float, float]:
        """The objective, and the sum of the constraints' violations."""
        goal, lows, highs = self.problem.goal
        cost, rows = (own.full().ravel() for own in goal(np.concatenate([self.values, *self.series.values()])))
        return float(cost[0]), float(np.maximum(np.maximum(lows - rows, rows - highs), 0).sum())

    def curvature(self, sizes: Array) -> float:
        """The objective's mean second derivative in one reading, measured in its size."""
        goal, readings = self.problem.goal[0], np.concatenate([np.zeros(0), *self.series.values()])
        wobble = 1e-4 * sizes * (-1) ** np.arange(len(sizes))
        ends = [float(goal(np.append(self.values, readings + sign * wobble))[0]) for sign in (-1, 1)]
        return float(np.nan_to_num((sum(ends) - 2 * self.scores[0]) / 1e-8 / max(len(sizes), 1)))

    def merit(self, size: float) -> float:
        return self.scores[0] / size + PENALTY * self.scores[1]

    def _direction(self, index: int) -> Direction | None:
        """None for a value that moves an event or a tank count: the equations' shape depends on it."""
        problem, centre, scale = self.problem, self.pilot.spec, self.problem.scales[index]
        sides = {d: ModelSpec(side) for d, side in sides_of(problem.make, self.values, index, NUDGE * scale).items()}
        if not (near := {distance: side for distance, side in sides.items() if alike(centre, side)}):
            return None
        low, high = min(0.0, *near), max(0.0, *near)
        way = Direction(near.get(low, centre), near.get(high, centre), (high - low) / scale)
        rates = [name for name in centre.numbers if "::rate" in name]
        below, above = ([side.numbers[name] for name in rates] for side in way[:2])
        return way if np.allclose(below, above, rtol=1e-11, atol=0) else None

    @cached_property
    def directions(self) -> list[Direction | None]:
        return [self._direction(index) for index in range(len(self.values))]

    def room(self, radius: float) -> Array:
        """The least and the greatest shift of each value. A plug's speed has a pole at no delay, which is kept away."""
        problem, numbers = self.problem, self.pilot.spec.numbers
        room = np.clip((problem.bounds.T - self.values) / problem.scales, -radius, radius)
        shares = [name for name, share in numbers.items() if name.endswith("::delay_share") and share > 0]
        for index, way in ((index, way) for index, way in enumerate(self.directions) if way):
            for name in shares:
                if slope := (way.above.numbers[name] - way.below.numbers[name]) / way.width:
                    side, halving = int(slope < 0), -numbers[name] / slope / 2
                    room[side, index] = min(room[side, index], halving, key=abs)
        return room

    @cached_property
    def drifts(self) -> dict[str, Array]:
        """For a value with no direction, each tag's slope, from the sensitivities of another route."""
        problem = self.problem
        drifts = {tag: np.zeros((len(problem.times), len(self.values))) for tag in problem.tags}
        if chosen := [index for index, way in enumerate(self.directions) if way is None]:

            def make(some: Array) -> Any:
                values = self.values.copy()
                values[chosen] = some
                return problem.make(values)

            scales = problem.scales[chosen]
            found = solve_with_gradients(make, self.values[chosen], scales, problem.times, problem.tags)
            for tag, slopes in found.gradients.items():
                drifts[tag][:, chosen] = np.nan_to_num(slopes) * scales
        return drifts


def _goal(point: _Point, first: int, sizes: Array, size: float) -> tuple[list[Piece], Piece]:
    """The constraints and the cost. Each constraint has a slack, at a price, so that every round has a solution."""
    problem, count = point.problem, len(point.values)
    goal, lows, highs = problem.goal
    shifts, readings, slack = (ca.SX.sym("z", own) for own in (count, len(sizes), int(len(lows) > 0)))
    cost, rows = goal(ca.vertcat(point.values + shifts * problem.scales, readings * sizes))
    unknowns, nothing = ca.vertcat(shifts, readings, slack), ca.SX(0, 1)
    places = np.append(np.arange(count), first + np.arange(len(sizes) + slack.numel()))
    pieces = []
    for sign, limits in ((1, lows), (-1, highs)):
        if chosen := np.flatnonzero(np.isfinite(limits)).tolist():
            margin = sign * (rows[chosen] - limits[chosen]) + slack / PENALTY
            pieces.append(piece(unknowns, nothing, margin, places, [], 0.0, np.inf))
    return pieces, piece(unknowns, nothing, cost / size + ca.sum1(slack), places, [])


def _round(point: _Point, mesh: Mesh, radius: float, size: float, seconds: float) -> Solution:
    problem, count = point.problem, len(point.values)
    equations = Equations(point.pilot, mesh, point.directions)
    rows, guess, sizes = equations.rows(), equations.guess, np.zeros(0)
    for tag, values in point.series.items():
        scale, places = np.abs(values).max() or 1.0, len(guess) + np.arange(len(values))
        rows.append(equations.reading(tag, problem.times, places, scale, point.drifts[tag]))
        guess, sizes = np.append(guess, values / scale), np.append(sizes, np.full(len(values), scale))
    limited, cost = _goal(point, len(equations.guess), sizes, max(size, point.curvature(sizes) / STEEPEST))
    low, high = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
    low[:count], high[:count] = point.room(radius)
    if limited:
        guess, low, high = np.append(guess, PENALTY * point.scores[1]), np.append(low, 0.0), np.append(high, np.inf)
    return solve_program(Program(guess, low, high, rows + limited, cost, seconds))


def _moved(point: _Point, step: Array, size: float) -> _Point | None:
    """The point after a step, which is shortened while it leads somewhere invalid or worse."""
    problem = point.problem
    for trial in (step, step / 2, step / 5):
        with suppress(PharmaflowError):
            after = _Point(problem, np.clip(point.values + trial * problem.scales, *problem.bounds.T))
            gain = point.merit(size) - after.merit(size)
            if (gain > 0 or (np.isfinite(gain) and np.abs(trial).max() <= SMALL)) and after.pilot.trajectory:
                return after
    return None


def _damped(step: Array, before: Array, taken: Array) -> Array:
    """A step that turns back shows that curvature is missing. The secant through the two finds where steps vanish."""
    if step @ before >= 0:
        return step
    return step * min(1.0, float(taken @ before) / float((before - step) @ before))


def minimise(
    make: Maker,
    values: ArrayLike,
    scales: ArrayLike,
    bounds: ArrayLike,
    times: ArrayLike,
    tags: Sequence[str],
    objective: Objective,
    constraints: Constraints | None = None,
) -> Optimum:
    """The values within `bounds`, a (low, high) for each, for which `objective(values, series)` is least.

    `series[tag]` has an entry for each of `times`. `constraints(values, series)` lists (low, expression, high), where
    a limit may be None and the expression an array. Both are given arrays of Pyomo variables, and should be of order 1.
    """
    limits = np.asarray(bounds, dtype=float).reshape(-1, 2)
    start = np.clip(np.asarray(values, dtype=float), *limits.T)
    distinct, places = instants(make(start), times)
    unique = tuple(dict.fromkeys(tags))
    problem = _Problem(make, np.asarray(scales, dtype=float), limits, distinct[places], unique, objective, constraints)
    if len(unique) * len(places) > MOST_UNKNOWNS * 2:
        cause = f'"collocate" cannot fit more than {MOST_UNKNOWNS * 2:,} samples in good time; use "integrate"'
        raise InputError(cause, where="run.route")
    with progress.task("Collocating") as done:
        return _search(_Point(problem, start), done)


def _search(point: _Point, done: Callable[[float], None]) -> Optimum:
    problem, deadline = point.problem, time.process_time() + SECONDS
    mesh = mesh_for(point.pilot, TOLERANCE, MOST_UNKNOWNS)[0]
    if not np.isfinite(point.scores).all():
        raise SolverError("the objective or a constraint is not a number at the first guess")
    before = taken = np.zeros(len(point.values))
    best, radius, iterations, first = point, FIRST_RADIUS, 0, abs(point.scores[0]) or 1.0
    trouble = f"the values had not settled after {MOST_ROUNDS} rounds"
    for count in range(MOST_ROUNDS):
        size = max(abs(point.scores[0]), first / 100)
        found = _round(point, mesh, radius, size, max(deadline - time.process_time(), 1.0))
        iterations, step = iterations + found.iterations, np.nan_to_num(found.unknowns[: len(before)])
        length, damped = float(np.abs(step).max()), _damped(step, before, taken)
        done(1 - 0.7 ** (count + 1))
        if after := _moved(point, damped, size):
            before, taken = step * found.solved, (after.values - point.values) / problem.scales
            if np.abs(taken).max() > SMALL or not alike(point.pilot.spec, after.pilot.spec):
                mesh = mesh_for(after.pilot, TOLERANCE, MOST_UNKNOWNS)[0]
            gain, point = abs(point.merit(size) - after.merit(size)), after
            best = min(best, point, key=lambda own: own.merit(size))
            if found.solved and (length < SETTLED or (length < min(SMALL, radius / 2) and gain < NO_GAIN)):
                trouble = ""
                break
        if not (after and found.solved):
            radius = (length or radius) / (2 if after else 8)
        elif (went := float(np.abs(taken).max())) < 0.6 * length:
            radius = min(radius, 2 * went)
        elif length > 0.99 * radius:
            radius *= 2
        if radius < SETTLED / 10:
            trouble = "any further step makes the case invalid" if found.solved else found.status
            break
        if time.process_time() > deadline:
            trouble = f'the values had not settled after {SECONDS:.0f} s; the route "integrate" is much quicker'
            break
    warnings = list(found.warnings)
    if not trouble:
        best, pilot, equations = point, point.pilot, Equations(point.pilot, mesh)
        warnings += pilot.misfit(problem.tags, equations.states_at(equations.solved()[0], pilot.time)).warnings()
        if problem.goal[1].size and found.unknowns[-1] > PENALTY * FEASIBLE:
            trouble = "no values were found that meet the constraints"
    message = trouble or "the values settled"
    return Optimum(best.values, best.scores[0], not trouble, message, iterations, found.solver, warnings)
