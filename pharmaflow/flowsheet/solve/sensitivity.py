"""The derivatives of results with respect to any numbers that a scenario is made from."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.convolve.route import ConvolvedLine, find_obstacle
from pharmaflow.flowsheet.solve.convolve.transfer import LinearLine, Sampler
from pharmaflow.flowsheet.solve.integrate.route import TOLERANCE, Direction, integrate
from pharmaflow.flowsheet.solve.routes import (
    Route,
    distinct_times,
    for_convolving,
    reorder,
    select_route,
    solve,
    tags_to_solve,
)
from pharmaflow.flowsheet.trajectory import Trajectory

SMALL_STEP = 1e-5
"""Of a number's scale, to differentiate what is worked out before the solve: coefficients, inputs and the start."""
TRANSFER_STEP = 2e-7
"""The same for transfer functions, whose closed forms are right to the last digits."""
WIDE_STEP = 1e-3
"""Of a number's scale, for the difference of two whole solves."""
NUDGE = 1e-7
PAST_FOLDING = 30
"""How many times wider a step must be to take a dead time from zero to where the equations have it."""
ScenarioFactory = Callable[[Array], Scenario]
Slopes = dict[int, dict[str, Array]]
"""By the index of a value, each tag's derivative with respect to it."""


@dataclass(frozen=True, eq=False)
class Sensitivities(Trajectory):
    differenced: tuple[int, ...] = ()
    """The values whose gradients are differences of whole solves, and so may depend on the step."""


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


def _directions(
    make: ScenarioFactory, centre: ModelSpec, values: Array, scales: Array, step: float
) -> dict[int, Direction]:
    """For each value that moves no event and changes no structure, a scenario a small step away."""
    directions = {}
    for index, scale in enumerate(scales):
        for width in (step, -step):
            with suppress(InputError):
                side = ModelSpec(make(values + width * scale * (np.arange(len(values)) == index)), centre.convolved)
                if alike(centre, side):
                    directions[index] = Direction(centre, side, width)
                    break
    return directions


def _moves_folded_delay(direction: Direction) -> bool:
    """A dead time near zero is merged into the tanks, so the sensitivity equations know nothing of it."""

    def folded_share(spec: ModelSpec, name: str) -> float:
        nominal = spec.scenario.contexts[name].nominal_rtd
        return nominal.rtd.delay / nominal.rtd.mean if nominal and not spec.networks[name].layout.elements else 0.0

    below, above, _ = direction
    return any(not math.isclose(folded_share(below, name), folded_share(above, name)) for name in below.networks)


def _trajectory(scenario: Scenario, times: Array, series: Mapping[str, Array]) -> Trajectory:
    return Trajectory(scenario, "convolve", times, series, balances={})


def _slopes(low: Trajectory, high: Trajectory, tags: Sequence[str], width: float) -> dict[str, Array]:
    return {tag: (high[tag] - low[tag]) / width for tag in tags}


def _by_transfer_functions(spec: ModelSpec, times: Array, tags: Sequence[str]) -> tuple[Trajectory, Sampler] | None:
    """The solution of a time-invariant line, and the grid that it was found on. None for any other line."""
    line = LinearLine(spec, tags_to_solve(spec.scenario, tags))
    if (grid := line.choose_grid()) and (series := line.series(sampler := Sampler(grid, times))):
        return _trajectory(spec.scenario, times, series), sampler
    return None


def solve_roughly(scenario: Scenario, times: ArrayLike, tags: Sequence[str], route: Route = "auto") -> Trajectory:
    """Solve to steer a search: by transfer functions where they apply, with no balances or warnings."""
    distinct, places = distinct_times(scenario, times)
    is_convolved = select_route(scenario, route) == "convolve"
    if is_convolved and (found := _by_transfer_functions(for_convolving(scenario), distinct, tags)):
        return reorder(found[0], places)
    return solve(scenario, times, tags, route)


@dataclass(frozen=True, eq=False)
class _Differentiation:
    """`times` rise."""

    make: ScenarioFactory
    values: Array
    scales: Array
    times: Array
    tags: Sequence[str]
    tolerance: float
    wide_step: float

    def differences(
        self, centre: Scenario, indices: Sequence[int], solver: Callable[[Scenario], Trajectory], step: float
    ) -> Slopes:
        """Central differences of whole solves."""
        slopes = {}
        for index in indices:
            sides = sides_of(self.make, self.values, index, self.scales[index] * step)
            sides = sides if len(sides) == 2 else sides | {0.0: centre}
            low, high = min(sides), max(sides)
            slopes[index] = _slopes(solver(sides[low]), solver(sides[high]), self.tags, high - low)
        return slopes

    def _centre_and_directions(self, scenario: Scenario) -> tuple[ModelSpec, dict[int, Direction]]:
        """A value such as a whole number of tanks has a structure all its own, so the centre is moved just off it."""
        centre = ModelSpec(scenario)
        directions = _directions(self.make, centre, self.values, self.scales, SMALL_STEP)
        if len(directions) < len(self.values):
            nudged = self.values + NUDGE * self.scales * ~np.isin(np.arange(len(self.values)), list(directions))
            with suppress(InputError):
                if (near := ModelSpec(self.make(nudged))).key != centre.key:
                    from_near = _directions(self.make, near, nudged, self.scales, SMALL_STEP)
                    return (near, from_near) if len(from_near) > len(directions) else (centre, directions)
        return centre, directions

    def on_integrate(self, scenario: Scenario) -> tuple[Trajectory, Slopes, Slopes]:
        """The solution, the exact slopes and the differenced ones."""
        (centre, directions), tags = self._centre_and_directions(scenario), self.tags
        solved = integrate(centre, self.times, tags_to_solve(scenario, tags), [*directions.values()], self.tolerance)
        exact, parameters = {}, [tag for tag in tags if tag not in solved.series]
        for column, (index, (_, side, width)) in enumerate(directions.items()):
            scale = self.scales[index]
            exact[index] = _slopes(solved, replace(solved, scenario=side.scenario), parameters, width * scale)
            exact[index] |= {tag: slopes[:, column] / scale for tag, slopes in solved.gradients.items()}

        def solver(side: Scenario) -> Trajectory:
            return solve(side, self.times, tags, "integrate", min(self.tolerance, TOLERANCE))

        others = [index for index in range(len(self.values)) if index not in exact]
        differenced = self.differences(scenario, others, solver, self.wide_step)
        folded = [index for index, direction in directions.items() if _moves_folded_delay(direction)]
        return solved, exact, differenced | self.differences(scenario, folded, solver, PAST_FOLDING * self.wide_step)

    def on_convolve(self, scenario: Scenario) -> tuple[Trajectory, Slopes, Slopes]:
        """The solution, the exact slopes and the differenced ones."""
        centre, times, tags = for_convolving(scenario), self.times, tags_to_solve(scenario, self.tags)
        exact: Slopes = {}
        if found := _by_transfer_functions(centre, times, self.tags):
            rough, sampler = found
            for index, (_, side, width) in _directions(
                self.make, centre, self.values, self.scales, TRANSFER_STEP
            ).items():
                if series := LinearLine(side, tags).series(sampler):
                    moved = _trajectory(side.scenario, times, series)
                    exact[index] = _slopes(rough, moved, self.tags, width * self.scales[index])
            if len(exact) == len(self.values) and self.tolerance > TOLERANCE:
                return rough, exact, {}
        line = ConvolvedLine(centre)
        solved, cells = line.trajectory(times, tags), line.cells()
        del line

        def on_the_same_cells(side: Scenario) -> Trajectory:
            # Cells that moved with a parameter would leave a ripple in the difference.
            if find_obstacle(spec := for_convolving(side)):
                return solve(side, times, self.tags)
            return _trajectory(side, times, ConvolvedLine(spec, cells).series(times, tags)[0])

        others = [index for index in range(len(self.values)) if index not in exact]
        return solved, exact, self.differences(scenario, others, on_the_same_cells, self.wide_step)


def solve_with_gradients(
    make: ScenarioFactory,
    values: ArrayLike,
    scales: ArrayLike,
    times: ArrayLike,
    tags: Sequence[str],
    route: Route = "auto",
    tolerance: float = TOLERANCE,
    wide_step: float = WIDE_STEP,
) -> Sensitivities:
    """Solve `make(values)`. Each tag's gradient has a row for each time, and a column for each value.

    `scales` are the values' typical sizes. On `integrate`, the sensitivity equations are integrated with the model. On
    `convolve`, the transfer functions of a time-invariant line are differentiated, and at a loose `tolerance` they give
    the solution too. Central differences serve for any other line, and for a value that moves an event or sits at a
    change of structure.
    """
    values, scales = np.asarray(values, dtype=float), np.asarray(scales, dtype=float)
    scenario = make(values)
    distinct, places = distinct_times(scenario, times)
    work = _Differentiation(make, values, scales, distinct, tags, tolerance, wide_step)
    method = work.on_convolve if select_route(scenario, route) == "convolve" else work.on_integrate
    solved, exact, differenced = method(scenario)
    slopes = exact | differenced
    shape = (len(values), len(distinct))
    gradients = {tag: np.reshape([slopes[index][tag] for index in range(len(values))], shape).T for tag in tags}
    solved = reorder(replace(solved, gradients=gradients), places)
    return Sensitivities(**vars(solved), differenced=tuple(differenced))
