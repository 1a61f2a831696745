"""The streams that follow from the diverters' decisions, and the units that those act on."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import interpolate, within_periods
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.diversion.decision import Decision
from pharmaflow.units.diverter import diverters
from pharmaflow.units.sink import Sink


class OutletTag(NamedTuple):
    """A tag of one of a gate's outlets, which is that of its inlet while the outlet is open."""

    gate: str
    rejects: bool
    inlet_tag: str
    closed_value: float


def outlet_tags(scenario: Scenario) -> dict[str, OutletTag]:
    """Return the tags of the gates' outlets, and of the sinks that nothing else goes into."""
    tags: dict[str, OutletTag] = {}
    for name, unit in diverters(scenario).items():
        sinks = _dedicated_sinks(scenario, name)
        for key in scenario.contexts[name].readings:
            port, _, quantity = key.partition(".")
            if port in unit.outlets:
                outlet = OutletTag(name, port == "reject", f"{name}.{quantity}", 0.0 if quantity == "flow" else np.nan)
                tags |= {f"{stream}.{quantity}": outlet for stream in (f"{name}.{port}", sinks.get(port)) if stream}
    return tags


def inlet_tags(scenario: Scenario, tags: Sequence[str]) -> list[str]:
    """Return the tags of the gates' inlets from which these tags of their outlets follow."""
    outlets = outlet_tags(scenario)
    return [outlets[tag].inlet_tag for tag in tags if tag in outlets]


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
    read = [*(tag for unit in units.values() for tag in unit.reads().values())]
    read += [gate.measured_tag(scenario.contexts[name])[0] for name, gate in gates.items()]
    for name, gate in gates.items():
        sinks = _dedicated_sinks(scenario, name)
        switched = (f"{name}.accept.", f"{name}.reject.", f"{name}.rejecting", *(f"{sink}." for sink in sinks.values()))
        if any(target and port not in sinks for port, target in gate.destinations().items()):
            return True
        if any(tag.startswith(switched) for tag in read):
            return True
    return False


def switch_outlets(trajectory: Trajectory, decisions: Sequence[Decision]) -> Trajectory:
    """Fill in the tags of the gates' outlets from their inlets. The outlets must lead nowhere but out of the plant."""
    series = dict(trajectory.series)
    series |= {f"{decision.name}.rejecting": decision.schedule().at(trajectory.time) for decision in decisions}
    for tag, outlet in outlet_tags(trajectory.scenario).items():
        if tag in series:
            is_open = series[f"{outlet.gate}.rejecting"] == outlet.rejects
            series[tag] = np.where(is_open, series[outlet.inlet_tag], outlet.closed_value)
    return replace(trajectory, series=series)


def series_with_switches(trajectory: Trajectory, decisions: Sequence[Decision], tag: str) -> tuple[Array, Array]:
    """Return a tag's times and values.

    A gate's stream, and its `rejecting`, gain points on both sides of each switch, where its extremes often lie.
    """
    time, values, scenario = trajectory.time, trajectory[tag], trajectory.scenario
    outlet = outlet_tags(scenario).get(tag) if decisions else None
    gate = outlet.gate if outlet else tag.removesuffix(".rejecting")
    periods = next((decision.periods for decision in decisions if decision.name == gate), None)
    if periods is None or (outlet and outlet.inlet_tag not in trajectory.series) or acts_on_plant(scenario):
        return time, values
    edges = periods[(periods > time[0]) & (periods < time[-1])]
    added = np.setdiff1d(np.concatenate([edges - TICK, edges + TICK]), time)
    at_outlet = rejecting = within_periods(periods, added)
    if outlet:
        at_inlet = interpolate(time, trajectory[outlet.inlet_tag], added)
        at_outlet = np.where(rejecting == outlet.rejects, at_inlet, outlet.closed_value)
    places = np.searchsorted(time, added)
    return np.insert(time, places, added), np.insert(values, places, at_outlet)


def units_affected_by(scenario: Scenario, gates: Collection[str]) -> set[str]:
    """Return the units on which these gates' decisions can act, by a stream or a signal."""
    plant = scenario.plant
    edges = [(link.source, link.target) for link in plant.links if link.target] + plant.read_edges + plant.drive_edges
    for name, unit in diverters(scenario).items():
        if unit.measure:
            edges.append((unit.measured_tag(scenario.contexts[name])[0].partition(".")[0], name))
    return reachable([target for source, target in edges if source in gates], edges)
