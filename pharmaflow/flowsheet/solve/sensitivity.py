"""The derivatives of results with respect to any numbers that a scenario is made from."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.integrate.route import TOLERANCE, Direction, integrate
from pharmaflow.flowsheet.solve.routes import Route, distinct_times, reorder, select_route, solve, tags_to_solve
from pharmaflow.flowsheet.trajectory import Trajectory

SMALL_STEP = 1e-5
"""Of a number's scale, to differentiate what is worked out before the solve: coefficients, inputs and the start."""
WIDE_STEP = 1e-3
"""Of a number's scale, for the difference of two whole solves."""
ScenarioFactory = Callable[[Array], Scenario]


def _timing(spec: ModelSpec) -> list[Array]:
    """All that decides the instants at which the integrator stops."""
    scenario, system = spec.scenario, compile_system(spec)

    def clocks() -> Evaluator:
        sheets = system.builders.items()
        columns = [system.express(name, clock[:2]) for name, sheet in sheets for clock in sheet.declared.clocks]
        return Evaluator(system.function(ca.vertcat(ca.SX(0, 1), *columns)))

    inputs = np.array([scenario.signals[name].first for name in system.inputs])
    sampling = system.cached("clocks", clocks).once(np.zeros(len(system.states)), inputs, system.constants_of(spec), 0)
    return [
        sampling,
        np.array([impulse.at for impulse in scenario.pulses]),
        *(s.times for s in scenario.signals.values()),
    ]


def alike(one: ModelSpec, other: ModelSpec) -> bool:
    return one.key == other.key and all(map(np.array_equal, _timing(one), _timing(other)))


def sides_of(make: ScenarioFactory, values: Array, index: int, step: float) -> dict[float, Scenario]:
    """The valid scenarios a step below and above, by their distance."""
    sides, refusal = {}, None
    for distance in (-step, step):
        try:
            sides[distance] = make(values + distance * (np.arange(len(values)) == index))
        except InputError as error:
            refusal = error
    if refusal and not sides:
        raise refusal
    return sides


def solve_with_gradients(
    make: ScenarioFactory,
    values: ArrayLike,
    scales: ArrayLike,
    times: ArrayLike,
    tags: Sequence[str],
    route: Route = "auto",
    tolerance: float = TOLERANCE,
) -> Trajectory:
    """Solve `make(values)`. Each tag's gradient has a row for each time, and a column for each value.

    `scales` are the values' typical sizes. On `integrate`, the sensitivity equations are integrated with the model.
    Central differences serve on `convolve`, and for a value that moves an event or sits at a change of structure.
    """
    values, scales = np.asarray(values, dtype=float), np.asarray(scales, dtype=float)
    scenario = make(values)
    route = "convolve" if select_route(scenario, route) == "convolve" else "integrate"
    exact: dict[int, Direction] = {}
    if route == "integrate":
        centre = ModelSpec(scenario)
        for index, scale in enumerate(scales):
            for small_step in (SMALL_STEP, -SMALL_STEP):
                with suppress(InputError):
                    side = ModelSpec(make(values + small_step * scale * (np.arange(len(values)) == index)))
                    if alike(centre, side):
                        exact[index] = Direction(centre, side, small_step)
                        break
        distinct, places = distinct_times(scenario, times)
        solved = reorder(
            integrate(centre, distinct, tags_to_solve(scenario, tags), [*exact.values()], tolerance), places
        )
    else:
        solved = solve(scenario, times, tags, route)

    gradients = {tag: np.zeros((len(solved.time), len(values))) for tag in tags}
    for column, (index, direction) in enumerate(exact.items()):
        for tag in tags:
            if tag in solved.gradients:
                slope = solved.gradients[tag][:, column]
            else:
                above, below = (
                    replace(solved, scenario=side.scenario)[tag] for side in (direction.above, direction.below)
                )
                slope = (above - below) / direction.width
            gradients[tag][:, index] = slope / scales[index]
    for index in set(range(len(values))) - set(exact):
        step = scales[index] * (WIDE_STEP / 10 if route == "convolve" else WIDE_STEP)
        sides = sides_of(make, values, index, step)
        sides = sides if len(sides) == 2 else sides | {0.0: scenario}
        either: Route = "auto" if route == "convolve" else route
        low, high = (
            solve(sides[distance], times, tags, either, min(tolerance, TOLERANCE)) for distance in sorted(sides)
        )
        for tag in tags:
            gradients[tag][:, index] = (high[tag] - low[tag]) / (max(sides) - min(sides))
    return replace(solved, gradients=gradients)
