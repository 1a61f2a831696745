"""Choosing a route, and solving a scenario by it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, snap
from pharmaflow.flowsheet.solve.convolve.route import convolve, find_obstacle, has_surge
from pharmaflow.flowsheet.solve.integrate.route import TOLERANCE, integrate
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.quantities import show_time

NOTABLE_IMBALANCE = 1e-5


@lru_cache(maxsize=1)
def for_convolving(scenario: Scenario) -> ModelSpec:
    return ModelSpec(scenario, convolved=True)


def select_route(scenario: Scenario, route: Route = "auto") -> Route:
    """`convolve` wherever it applies, since it is exact and quick; otherwise `integrate`.

    `integrate` also takes a line in which a unit releases a burst, which it spreads enough for the flows to show it.
    """
    if route in ("integrate", "collocate"):
        return route
    reason = find_obstacle(for_convolving(scenario))
    if reason and route == "convolve":
        raise InputError(f'"convolve" cannot solve this case, because {reason}; use "integrate"', where="run.route")
    return "integrate" if reason or (route == "auto" and has_surge(for_convolving(scenario))) else "convolve"


def tags_to_solve(scenario: Scenario, tags: Sequence[str] | None) -> tuple[str, ...]:
    """The tags that need solving for: a parameter that no controller drives is known already."""
    if tags is None:
        return (*scenario.readings, *(path for path in scenario.drivers if path not in scenario.readings))
    for tag in tags:
        if ":" not in tag:
            scenario.reading(tag)
    return tuple(dict.fromkeys(t for t in tags if ":" in t or t in scenario.readings or t in scenario.drivers))


def distinct_times(scenario: Scenario, times: ArrayLike) -> tuple[Array, Array]:
    """The distinct times in order, and the place among them of each one given."""
    distinct, places = np.unique(snap(np.asarray(times, dtype=float)), return_inverse=True)
    if not (len(distinct) and distinct[0] >= 0 and distinct[-1] <= scenario.duration):
        raise InputError(f"results can be given only from 0 s to {show_time(scenario.duration)}")
    return distinct, places


def reorder(trajectory: Trajectory, places: Array) -> Trajectory:
    if np.array_equal(places, np.arange(len(trajectory.time))):
        return trajectory
    series, gradients = (
        {tag: v[places] for tag, v in own.items()} for own in (trajectory.series, trajectory.gradients)
    )
    return replace(trajectory, time=trajectory.time[places], series=series, gradients=gradients)


def solve(
    scenario: Scenario,
    times: ArrayLike,
    tags: Sequence[str] | None = None,
    route: Route = "auto",
    tolerance: float = TOLERANCE,
    *,
    at_crossings: bool = False,
) -> Trajectory:
    """The tags, by default every result, at any times within the run. `tolerance` is the integrator's.

    `at_crossings` is for sums over time: it adds a point on each side of every crossing, and gives the points in order.
    """
    distinct, places = distinct_times(scenario, times)
    route, chosen = select_route(scenario, route), tags_to_solve(scenario, tags)
    if route == "convolve":
        trajectory = convolve(for_convolving(scenario), distinct, chosen)
    elif route == "integrate":
        trajectory = integrate(ModelSpec(scenario), distinct, chosen, tolerance=tolerance, at_crossings=at_crossings)
    else:
        from pharmaflow.flowsheet.solve.collocate.route import collocate

        trajectory = collocate(ModelSpec(scenario), distinct, chosen)
    trajectory = check_trajectory(trajectory)
    return trajectory if at_crossings else reorder(trajectory, places)


def check_trajectory(trajectory: Trajectory) -> Trajectory:
    scenario = trajectory.scenario
    for tag, values in trajectory.series.items():
        if tag.endswith((".flow", ".holdup")) and not (finite := np.isfinite(values)).all():
            where, at = scenario.plant.key(tag.partition(".")[0]), show_time(trajectory.time[np.argmin(finite)])
            raise SolverError(f"{where}: the solver failed at {at}, where {tag} is not a number")
    warnings = [*scenario.warnings(), *trajectory.warnings]
    if not abs(error := trajectory.balance_error) <= NOTABLE_IMBALANCE:
        warnings.append(f"The mass balance does not close: {error:.2g} of one component is unaccounted for.")
    return replace(trajectory, warnings=warnings)
