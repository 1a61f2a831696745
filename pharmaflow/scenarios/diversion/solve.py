"""A whole run in which each stream is where the diverters sent it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.integrate.route import trajectory_of
from pharmaflow.flowsheet.solve.integrate.timetable import Timetable
from pharmaflow.flowsheet.solve.routes import check_trajectory, solve, tags_to_solve
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.scenarios.diversion.decision import Decision, conclude, decide
from pharmaflow.scenarios.diversion.gate_inputs import GateInputs
from pharmaflow.scenarios.diversion.gated_integration import GatedIntegration
from pharmaflow.scenarios.diversion.rerouting import acts_on_plant, inlet_tags, switch_outlets, units_affected_by
from pharmaflow.scenarios.time_grid import both_sides
from pharmaflow.units.diverter import diverters, schedule_key


def _add_gate_tags(scenario: Scenario, tags: Sequence[str], gates: Iterable[GateInputs]) -> list[str]:
    needed = [*tags, *(tag for inputs in gates for tag in inputs.tags)]
    return needed + inlet_tags(scenario, needed)


def tags_with_gates(scenario: Scenario, tags: Sequence[str], route: Route) -> list[str]:
    """Return the tags, and those that the gates need in order to decide and to give them."""
    return _add_gate_tags(scenario, tags, (GateInputs(scenario, name, route) for name in diverters(scenario)))


def solve_with_diversion(
    scenario: Scenario, times: Array, tags: Sequence[str], route: Route, solved: Trajectory | None = None
) -> tuple[Trajectory, list[Decision]]:
    """Return the trajectory and each gate's decisions.

    A gate whose decisions come back to it decides as the plant is integrated. Any other sees the whole run, by
    whichever route, and what lies behind it is then solved with its schedule. `solved` is the trajectory before any
    gate acts, if that is known already.
    """
    if not (names := diverters(scenario)):
        return solved or solve(scenario, times, tags, route, at_crossings=True), []
    acting = acts_on_plant(scenario)
    if acting and any(name in units_affected_by(scenario, [name]) for name in names):
        return _decide_as_it_goes(scenario, times, tags, route)
    gates = {name: GateInputs(scenario, name, route) for name in names}
    needed = _add_gate_tags(scenario, tags, gates.values())
    if solved is None or any(tag not in solved.series for tag in tags_to_solve(scenario, needed)):
        solved = solve(scenario, times, needed, route, at_crossings=True)
    trajectory, decisions = solved, dict[str, Decision]()
    while waiting := [name for name in gates if name not in decisions]:
        unsettled = units_affected_by(scenario, waiting) if acting else set()
        for name in (name for name in waiting if name not in unsettled):
            rejected = {other: decision.periods for other, decision in decisions.items()}
            decisions[name] = decide(gates[name], trajectory, rejected)
        if acting and any(len(decisions[name].periods) for name in waiting if name in decisions):
            trajectory = _solve_with_schedules(scenario, times, needed, route, [*decisions.values()])
    decided = [decisions[name] for name in gates]
    if not acting:
        return switch_outlets(trajectory, decided), decided
    return trajectory, [_on(trajectory, gates[decision.name], decision) for decision in decided]


def _solve_with_schedules(
    scenario: Scenario, times: Array, tags: Sequence[str], route: Route, decisions: Sequence[Decision]
) -> Trajectory:
    schedules = {schedule_key(decision.name): decision.schedule() for decision in decisions}
    grid = np.union1d(times, both_sides(np.concatenate([schedule.times for schedule in schedules.values()])))
    scheduled = replace(scenario, logs={**scenario.logs, **schedules})
    return replace(solve(scheduled, grid, tags, route, at_crossings=True), scenario=scenario)


def _on(trajectory: Trajectory, inputs: GateInputs, decision: Decision) -> Decision:
    """Return the same decisions with what arrives on the points of a trajectory that was solved for them."""
    earlier = decision.arrivals
    seen = None if earlier.seen is earlier.potency else np.interp(trajectory.time, earlier.time, earlier.seen)
    return conclude(inputs, inputs.arrivals(trajectory, seen), trajectory, decision.periods)


def _decide_as_it_goes(
    scenario: Scenario, times: Array, tags: Sequence[str], route: Route
) -> tuple[Trajectory, list[Decision]]:
    def timetable(start: float, end: float) -> Timetable:
        return whole.between(start, end)

    plant = GatedIntegration(scenario, tags, timetable, lambda start, end: scenario.outages)
    whole = plant.integration.timetable(scenario, times)
    rows = plant.advance(scenario.duration)
    trajectory = check_trajectory(trajectory_of(plant.integration, rows.times, rows.values, rows.times, rows.crossings))
    decisions = [plant.conclude(name, trajectory) for name in plant.gates]
    if route in ("auto", "integrate"):
        return trajectory, decisions
    needed = [*tags, *(tag for inputs in plant.gates.values() for tag in inputs.tags)]
    trajectory = _solve_with_schedules(scenario, times, needed, route, decisions)
    return trajectory, [_on(trajectory, plant.gates[decision.name], decision) for decision in decisions]
