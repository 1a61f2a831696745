"""The streams that follow from the diverters' decisions, and the plant solved again where those act on it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.periods import NO_PERIODS, interpolate, within_periods
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show_time
from pharmaflow.scenarios.diversion.decision import Decision, UnknownPeriods, decide, diverters, tags_needed
from pharmaflow.units.diverter import schedule_key
from pharmaflow.units.sink import Sink

MOST_PASSES = 40


def inlet_tags(scenario: Scenario, tags: Sequence[str]) -> list[str]:
    """Return the tags of the gates' inlets from which these tags of their outlets follow."""
    gate_of: dict[str, str] = {}
    for name, unit in diverters(scenario).items():
        gate_of |= {f"{name}.{port}": name for port in unit.outlets}
        gate_of |= dict.fromkeys(_dedicated_sinks(scenario, name).values(), name)
    return [
        gate + tag.removeprefix(stream)
        for tag in tags
        for stream, gate in gate_of.items()
        if tag.startswith(f"{stream}.")
    ]


def _dedicated_sinks(scenario: Scenario, name: str) -> dict[str, str]:
    """Return the sink at each of a gate's outlets, where nothing else goes into it."""
    plant = scenario.plant
    return {
        link.outlet: link.target
        for link in plant.links
        if link.source == name
        and link.target
        and isinstance(plant.units[link.target], Sink)
        and len(plant.arriving[link.target]) == 1
    }


def acts_on_plant(scenario: Scenario) -> bool:
    """Return whether any equation depends on what a diverter decides, so that the solver needs its schedule."""
    units, gates = scenario.plant.units, diverters(scenario)
    read = [*(tag for unit in units.values() for tag in unit.reads().values()), *tags_needed(scenario)]
    for name, gate in gates.items():
        sinks = _dedicated_sinks(scenario, name)
        switched = (f"{name}.accept.", f"{name}.reject.", f"{name}.rejecting", *(f"{sink}." for sink in sinks.values()))
        if any(target and port not in sinks for port, target in gate.destinations().items()):
            return True
        if any(tag.startswith(switched) for tag in read):
            return True
    return False


def _switch_outlets(trajectory: Trajectory, decisions: Sequence[Decision]) -> Trajectory:
    """Fill in the tags of the gates' outlets from their inlets. The outlets must lead nowhere but out of the plant."""
    scenario, series = trajectory.scenario, dict(trajectory.series)
    for decision in decisions:
        name, context = decision.name, scenario.contexts[decision.name]
        rejecting, sinks = decision.schedule().at(trajectory.time), _dedicated_sinks(scenario, name)
        series[f"{name}.rejecting"] = rejecting
        for key in context.readings:
            port, _, quantity = key.partition(".")
            if port not in context.unit.outlets:
                continue
            candidates = (f"{stream}.{quantity}" for stream in (f"{name}.{port}", sinks.get(port)))
            if tags := [tag for tag in candidates if tag in series]:
                is_open = rejecting == (port == "reject")
                closed_value = 0.0 if quantity == "flow" else np.nan
                series |= dict.fromkeys(tags, np.where(is_open, series[f"{name}.{quantity}"], closed_value))
    return replace(trajectory, series=series)


def series_with_switches(trajectory: Trajectory, decisions: Sequence[Decision], tag: str) -> tuple[Array, Array]:
    """Return a tag's times and values.

    A gate's stream gains points on both sides of each switch, where its extremes often lie.
    """
    time, values, scenario = trajectory.time, trajectory[tag], trajectory.scenario
    for decision in decisions:
        name, sinks = decision.name, _dedicated_sinks(scenario, decision.name)
        outlets = [(port, f"{name}.{port}") for port in decision.gate.unit.outlets]
        for port, stream in [*outlets, *sinks.items()]:
            inlet = name + tag.removeprefix(stream)
            if tag.startswith(f"{stream}.") and inlet in trajectory.series and not acts_on_plant(scenario):
                edges = decision.periods[(decision.periods > 0) & (decision.periods < time[-1])]
                added = np.setdiff1d(np.concatenate([edges - TICK, edges + TICK]), time)
                is_open = within_periods(decision.periods, added) == (port == "reject")
                closed_value = 0.0 if inlet == f"{name}.flow" else np.nan
                at_inlet, places = interpolate(time, trajectory[inlet], added), np.searchsorted(time, added)
                return np.insert(time, places, added), np.insert(
                    values, places, np.where(is_open, at_inlet, closed_value)
                )
    return time, values


def solve_with_diversion(
    scenario: Scenario,
    solve: Callable[[Scenario], Trajectory],
    find_unknown: Callable[[Trajectory, str], UnknownPeriods],
) -> tuple[Trajectory, list[Decision]]:
    """Return a trajectory in which each stream is where the diverters sent it, and their decisions.

    Where the decisions act on the plant, it is solved with them until they no longer change. Each pass gets a longer
    stretch of a recycle right, since a decision acts only on what follows it.
    """

    def solve_and_decide(scheduled: Scenario) -> tuple[Trajectory, list[Decision]]:
        trajectory = replace(solve(scheduled), scenario=scenario)
        return trajectory, [decide(trajectory, name, find_unknown(trajectory, name)) for name in diverters(scenario)]

    trajectory, decisions = solve_and_decide(scenario)
    if not acts_on_plant(scenario):
        return _switch_outlets(trajectory, decisions), decisions
    applied = {decision.name: replace(decision, periods=NO_PERIODS, causes={}) for decision in decisions}
    unsettled = set(applied)
    for pass_number in range(MOST_PASSES):
        if pass_number:
            schedules = {schedule_key(decision.name): decision.schedule() for decision in decisions}
            trajectory, decisions = solve_and_decide(replace(scenario, logs={**scenario.logs, **schedules}))
        # Each schedule adds points to the grid, which alone moves the ends of unknown material a little.
        tolerance = scenario.resolution() / (500 if pass_number < MOST_PASSES / 2 else 5)
        moves = [
            (at, decision.name)
            for decision in decisions
            if decision.name in unsettled
            for at in _moved_edges(applied[decision.name].periods, decision.periods, tolerance)
        ]
        changed = {name for _, name in moves}
        applied |= {decision.name: decision for decision in decisions if decision.name in changed}
        decisions = [_with_applied_periods(decision, applied[decision.name]) for decision in decisions]
        if not moves:
            return trajectory, decisions
        unsettled = _units_affected_by(scenario, changed)
    at, name = min(moves)
    raise InputError(
        f"what it diverts comes back to it, by a recycle or a controller, and its decisions from {show_time(at)} on do "
        f"not settle in {MOST_PASSES} passes. Give it hysteresis, or send what it rejects out of the plant",
        where=f"{scenario.plant.key(name)}.to",
    )


def _with_applied_periods(latest: Decision, applied: Decision) -> Decision:
    """Combine what reaches a gate now with the decisions that the plant was solved for."""
    unknown = applied.unknown if len(applied.periods) and latest.gate.unit.unknown == "reject" else latest.unknown
    return replace(latest, periods=applied.periods, causes=applied.causes, unknown=unknown)


def _units_affected_by(scenario: Scenario, gates: Collection[str]) -> set[str]:
    """Return the units on which these gates' decisions can act, by a stream or a signal."""
    plant = scenario.plant
    edges = [(link.source, link.target) for link in plant.links if link.target] + plant.read_edges + plant.drive_edges
    for name, unit in diverters(scenario).items():
        if unit.measure:
            edges.append((unit.measured_tag(scenario.contexts[name])[0].partition(".")[0], name))
    return reachable([target for source, target in edges if source in gates], edges)


def _moved_edges(old: Array, new: Array, tolerance: float) -> Array:
    """Return the edges that one set of periods has and the other lacks."""
    if old.shape == new.shape:
        return np.minimum(old, new)[np.abs(old - new) > tolerance]
    edges = np.union1d(old, new)
    return edges[within_periods(old, edges) != within_periods(new, edges)] if len(old) and len(new) else edges
