"""The streams that follow from the diverters' decisions, and the plant solved again where those act on it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show_time
from pharmaflow.scenarios.diversion.decision import Decision, Unknown, decide, diverters, tags_needed
from pharmaflow.scenarios.periods import NO_PERIODS, inside, values_at
from pharmaflow.units.diverter import schedule_key
from pharmaflow.units.sink import Sink

MOST_PASSES = 40


def inlet_tags(scenario: Scenario, tags: Sequence[str]) -> list[str]:
    """The tags of the gates' inlets from which these tags of their outlets follow."""
    outlets: dict[str, str] = {}
    for name, unit in diverters(scenario).items():
        outlets |= dict.fromkeys(
            [*(f"{name}.{port}" for port in unit.outlets), *_own_sinks(scenario, name).values()], name
        )
    return [n + tag.removeprefix(own) for tag in tags for own, n in outlets.items() if tag.startswith(f"{own}.")]


def _own_sinks(scenario: Scenario, name: str) -> dict[str, str]:
    """The sink at each of a gate's outlets, where nothing else goes into it."""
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
    """Whether any equation depends on what a diverter decides, so that the plant must be solved with its schedule."""
    units, gates = scenario.plant.units, diverters(scenario)
    read = [*(tag for unit in units.values() for tag in unit.reads().values()), *tags_needed(scenario)]
    for name, gate in gates.items():
        sinks = _own_sinks(scenario, name)
        switched = (f"{name}.accept.", f"{name}.reject.", f"{name}.rejecting", *(f"{sink}." for sink in sinks.values()))
        if any(target and port not in sinks for port, target in gate.destinations().items()):
            return True
        if any(tag.startswith(switched) for tag in read):
            return True
    return False


def _switched(trajectory: Trajectory, decisions: Sequence[Decision]) -> Trajectory:
    """The trajectory with the tags of the gates' outlets, which lead nowhere but out of the plant."""
    scenario, series = trajectory.scenario, dict(trajectory.series)
    for decision in decisions:
        name, context = decision.name, scenario.contexts[decision.name]
        rejecting, sinks = decision.schedule().at(trajectory.time), _own_sinks(scenario, name)
        series[f"{name}.rejecting"] = rejecting
        for key in context.readings:
            port, _, what = key.partition(".")
            if port in context.unit.outlets:
                tags = [
                    f"{owner}.{what}" for owner in (f"{name}.{port}", sinks.get(port)) if f"{owner}.{what}" in series
                ]
                if tags:
                    is_open = rejecting == (port == "reject")
                    own = np.where(is_open, series[f"{name}.{what}"], 0.0 if what == "flow" else np.nan)
                    series |= dict.fromkeys(tags, own)
    return replace(trajectory, series=series)


def through_switches(trajectory: Trajectory, decisions: Sequence[Decision], tag: str) -> tuple[Array, Array]:
    """A tag's times and values. A gate's stream has both sides of each switch too, where its extremes often lie."""
    time, values, scenario = trajectory.time, trajectory[tag], trajectory.scenario
    for decision in decisions:
        name, sinks = decision.name, _own_sinks(scenario, decision.name)
        for port, owner in [*((port, f"{name}.{port}") for port in decision.gate.unit.outlets), *sinks.items()]:
            inlet = name + tag.removeprefix(owner)
            if tag.startswith(f"{owner}.") and inlet in trajectory.series and not acts_on_plant(scenario):
                edges = decision.periods[(decision.periods > 0) & (decision.periods < time[-1])]
                added = np.setdiff1d(np.concatenate([edges - TICK, edges + TICK]), time)
                is_open = inside(decision.periods, added) == (port == "reject")
                shut = 0.0 if inlet == f"{name}.flow" else np.nan
                own, places = values_at(time, trajectory[inlet], added), np.searchsorted(time, added)
                return np.insert(time, places, added), np.insert(values, places, np.where(is_open, own, shut))
    return time, values


def diverted(
    scenario: Scenario, solved: Callable[[Scenario], Trajectory], unknown: Callable[[Trajectory, str], Unknown]
) -> tuple[Trajectory, list[Decision]]:
    """A trajectory in which each stream is where the diverters sent it, and their decisions.

    Where the decisions act on the plant, it is solved with them until they no longer change. Each pass gets a longer
    stretch of a recycle right, since a decision acts only on what follows it.
    """
    names, given = list(diverters(scenario)), scenario
    used: dict[str, Decision] = {}
    stale = set(names)
    for done in range(MOST_PASSES):
        trajectory = replace(solved(given), scenario=scenario)
        decisions = [decide(trajectory, name, unknown(trajectory, name)) for name in names]
        if not acts_on_plant(scenario):
            return _switched(trajectory, decisions), decisions
        # Each schedule adds points to the grid, which alone moves the ends of unknown material a little.
        slack = scenario.resolution() / (500 if done < MOST_PASSES / 2 else 5)
        used = used or {d.name: replace(d, periods=NO_PERIODS, causes={}) for d in decisions}
        moved = [
            (at, d.name) for d in decisions if d.name in stale for at in _moves(used[d.name].periods, d.periods, slack)
        ]
        changed = {name for _, name in moved}
        used |= {d.name: d for d in decisions if d.name in changed}
        decisions = [_as_decided(d, used[d.name]) for d in decisions]
        if not moved:
            return trajectory, decisions
        stale = _swayed_by(scenario, changed)
        given = replace(scenario, logs={**scenario.logs, **{schedule_key(d.name): d.schedule() for d in decisions}})
    at, name = min(moved)
    raise InputError(
        f"what it diverts comes back to it, by a recycle or a controller, and its decisions from {show_time(at)} on do "
        f"not settle in {MOST_PASSES} passes. Give it hysteresis, or send what it rejects out of the plant",
        where=f"{scenario.plant.key(name)}.to",
    )


def _as_decided(latest: Decision, used: Decision) -> Decision:
    """What reaches a gate now, with the decisions that the plant was solved for."""
    unknown = used.unknown if len(used.periods) and latest.gate.unit.unknown == "reject" else latest.unknown
    return replace(latest, periods=used.periods, causes=used.causes, unknown=unknown)


def _swayed_by(scenario: Scenario, gates: Collection[str]) -> set[str]:
    """The units on which these gates' decisions can act, by a stream or a signal."""
    plant = scenario.plant
    edges = [(link.source, link.target) for link in plant.links if link.target] + plant.read_edges + plant.drive_edges
    for name, unit in diverters(scenario).items():
        if unit.measure:
            edges.append((unit.watched(scenario.contexts[name])[0].partition(".")[0], name))
    return reachable([target for source, target in edges if source in gates], edges)


def _moves(old: Array, new: Array, slack: float) -> Array:
    """The edges that one set of periods has and the other lacks."""
    if old.shape == new.shape:
        return np.minimum(old, new)[np.abs(old - new) > slack]
    edges = np.union1d(old, new)
    return edges[inside(old, edges) != inside(new, edges)] if len(old) and len(new) else edges
