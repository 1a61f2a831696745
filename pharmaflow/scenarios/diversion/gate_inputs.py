"""What a diverter reads from each stretch of the trajectory, wired to its rules."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from pharmaflow.flowsheet.periods import NO_PERIODS, merge_periods, within_periods
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.steady_flows import with_steady_flows
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.flowsheet.unit import MaterialSource
from pharmaflow.scenarios.diversion.arrivals import Arrivals
from pharmaflow.scenarios.diversion.gate import Gate
from pharmaflow.units.balances.charges import batch_step_before, discharge_periods
from pharmaflow.units.balances.rtd_unit import RtdUnit
from pharmaflow.units.diverter import Diverter, diverters
from pharmaflow.units.splitter import Splitter
from pharmaflow.units.tablet_press import COUNTING_MASS, TabletPress

STANDING = 10
"""While a gate is idle, a unit before it stands still if its mean is this many times its running mean."""


def nearest_press(plant: Plant, name: str, *, upstream: bool) -> str | None:
    """Return the first tablet press that a walk upstream or downstream from a unit comes to."""
    edges = [(link.source, link.target) for link in plant.running_links if link.target]
    connected = reachable([name], [(target, source) for source, target in edges] if upstream else edges)
    order = plant.order[::-1] if upstream else plant.order
    return next((unit for unit in order if unit in connected and isinstance(plant.units[unit], TabletPress)), None)


def tablet_mass_tag(scenario: Scenario, name: str) -> str | None:
    """Return the tag of a tablet's mass: the unit's own, or that of the nearest press upstream or else downstream."""
    if f"{name}.tablet_mass" in scenario.numbers:
        return f"{name}.tablet_mass"
    press = nearest_press(scenario.plant, name, upstream=True) or nearest_press(scenario.plant, name, upstream=False)
    if not press:
        return None
    return f"{press}.tablet_mass" if f"{press}.tablet_mass" in scenario.numbers else f"{press}.{COUNTING_MASS}"


def units_between(scenario: Scenario, probe: str, gate: str) -> list[str]:
    """Return the units that hold material on its main way from a probe's outlet to a gate."""
    plant = scenario.plant
    links = [link for link in plant.running_links if link.target and link.source != gate]
    leads_to_gate = reachable([gate], [(link.target or "", link.source) for link in links])
    way = [probe]
    while onward := [link for link in links if link.source == way[-1] and link.target in leads_to_gate - {*way}]:
        way.append(max(onward, key=plant.running_links.__getitem__).target or "")
    return [name for name in way[1:] if "holdup" in scenario.contexts[name].readings]


@lru_cache(maxsize=4)
def running_flow_at(scenario: Scenario, name: str) -> float:
    """Return the flow that reaches a gate while the line runs. Behind a filter or a dryer, that takes a solve."""
    plant, operation, upstream = scenario.plant, scenario.operation, scenario.plant.upstream_of(name)
    # A gate on another's rejects has no flow of its own in normal running.
    nominal = operation.running_flow(name) or sum(operation.running_rates.get(unit, 0.0) for unit in upstream)
    keeps_all = all(isinstance(plant.units[unit], MaterialSource | RtdUnit | Splitter | Diverter) for unit in upstream)
    if keeps_all or not plant.flows[name] or operation.running_plant.steady_flows:
        return nominal
    at_start = Plant(plant.units, plant.components, driven_feeds=plant.driven_feeds).flows[name]
    return nominal * (min(with_steady_flows(scenario).plant.flows[name] / at_start, 1.0) or 1.0)


class GateInputs:
    """One diverter in a scenario.

    `expects_outages` prepares for inputs that may turn out bad as the run goes. `known` is a gate that has been through
    the same run, so that unknown material need not be traced again.
    """

    def __init__(
        self, scenario: Scenario, name: str, route: Route, *, expects_outages: bool = False, known: Gate | None = None
    ) -> None:
        self.name, self.unit = name, diverters(scenario)[name]
        unit, plant, context = self.unit, scenario.plant, scenario.contexts[name]
        self.gate = known.with_same_unknown(unit) if known else Gate(unit, running_flow_at(scenario, name))
        self.gate.impose(scenario.imposed.get(name, {}))
        self._measured, self._is_potency = unit.measured_tag(context)
        self.tablet_mass_tag = tablet_mass_tag(scenario, name)
        self._slowest_means = _slowest_means(scenario, name) if unit.fixed_delay else {}
        self.own_tags = [f"{name}.flow", f"{name}.potency", self._measured, *(self._slowest_means or ())]
        self.own_tags += [self.tablet_mass_tag] if self.tablet_mass_tag else []
        if (probe := unit.probe(context)) and unit.delay != "follow":
            # The delay is checked against the transit through these units.
            keys = ("flow", "holdup", "mean_residence_time")
            transit_tags = (f"{other}.{key}" for other in units_between(scenario, probe, name) for key in keys)
            self.own_tags += [tag for tag in transit_tags if tag in scenario.readings]
        self._batch_step = batch_step_before(plant, name) if unit.whole_charges else None
        self.lookahead = unit.lookahead
        """How far ahead the gate must see to act in time. To reject a whole charge, it must see the end of it."""
        if self._batch_step:
            path = f"{self._batch_step}.discharge_time"
            later = scenario.inputs[path].values if path in scenario.inputs else ()
            self.lookahead += max([scenario.numbers[path], *later])
            self.own_tags.append(path)
        self._trackers: dict[str, Any] = {}
        self._labels = set(scenario.labels)
        self._measuring_paths: set[str] = set()
        has_outages = any(path not in scenario.labels for path in long_outages(scenario.outages, unit.max_gap))
        follows = unit.delay == "follow"
        if (expects_outages or has_outages) and (follows or not known):
            from pharmaflow.scenarios.diversion.data_gaps import UnknownMaterial, units_acted_on

            self._trackers["unknown"] = UnknownMaterial(scenario, route, name)
            instruments = {name, self._measured.partition(".")[0]} - (plant.upstream_of(name) - {name})
            self._measuring_paths = {
                path for path in scenario.inputs if instruments & units_acted_on(plant, path.partition(".")[0])
            }
        if follows:
            from pharmaflow.scenarios.diversion.carried_reading import CarriedReading

            self._trackers["reading"] = CarriedReading(scenario, route, name, unit.probe(context) or name)
        self.tags = [*self.own_tags, *(tag for tracker in self._trackers.values() for tag in tracker.tags)]
        """What each stretch must hold."""

    def arrivals(self, stretch: Trajectory, seen: Array | None = None) -> Arrivals:
        """Return what reaches the gate. Unless `seen` is given, it is taken to act on the prediction."""
        name, potency = self.name, stretch[f"{self.name}.potency"]
        standing = np.full(len(potency), self._slowest_means is None)
        for tag, slowest in (self._slowest_means or {}).items():
            standing |= ~(stretch[tag] <= slowest)
        return Arrivals(
            self.unit,
            time=stretch.time,
            flow=stretch[f"{name}.flow"],
            potency=potency,
            seen=potency if seen is None else seen,
            lower=stretch[f"{name}.lower_limit"],
            upper=stretch[f"{name}.upper_limit"],
            forced=stretch[f"{name}.force_reject"],
            standing=standing,
        )

    def reading(self, stretch: Trajectory) -> Array:
        """Return the potency that the gate acts on, where it is measured."""
        measured = stretch[self._measured]
        return measured if self._is_potency else measured / stretch[f"{self.name}.target"]

    def update(self, stretch: Trajectory, outages: Mapping[str, Array], rejected: Mapping[str, Array]) -> Arrivals:
        """Pass the next stretch to the gate. `outages` are those that reach into it, and `rejected` is by gate."""
        seen = self.reading(stretch)
        measuring = {path: periods for path, periods in outages.items() if path in self._measuring_paths}
        bad_readings = long_outages(measuring, self.unit.max_gap) if measuring else {}
        if carried := self._trackers.get("reading"):
            is_bad = within_periods(merge_periods(NO_PERIODS, *bad_readings.values()), stretch.time)
            seen = carried.update(stretch, np.where(is_bad, np.nan, seen), rejected)
        arrivals = self.arrivals(stretch, seen)
        self.gate.update(arrivals)
        if self._batch_step:
            self.gate.add_charges(discharge_periods(stretch, self._batch_step))
        if bad_readings and not carried:
            self.gate.add_bad_readings({path: np.minimum(own, self.gate.time) for path, own in bad_readings.items()})
        if unknown := self._trackers.get("unknown"):
            numbers = {path: periods for path, periods in outages.items() if path not in self._labels}
            self.gate.add_unknown(unknown.update(stretch, numbers, rejected))
        return arrivals

    def state(self) -> dict[str, Any]:
        return {"gate": self.gate.state(), **{key: tracker.state() for key, tracker in self._trackers.items()}}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.gate.restore(state["gate"])
        for key, tracker in self._trackers.items():
            tracker.restore(state[key])


def long_outages(outages: Mapping[str, Array], longest: float) -> dict[str, Array]:
    found = {path: periods[periods[:, 1] - periods[:, 0] > longest] for path, periods in outages.items()}
    return {path: periods for path, periods in found.items() if len(periods)}


def _slowest_means(scenario: Scenario, name: str) -> dict[str, float] | None:
    """Return the mean residence time above which each unit before a gate stands still, by its tag.

    None means that some unit holds material with no such tag, so that it may stand still whenever the gate is idle.
    """
    means = {}
    for other in sorted(scenario.plant.upstream_of(name)):
        context, tag = scenario.contexts[other], f"{other}.mean_residence_time"
        if isinstance(context.unit, RtdUnit) and tag in scenario.readings:
            means[tag] = STANDING * (context.unit.running_mean(context) or np.inf)
        elif context.unit.inlets and "holdup" in context.readings and not context.nominal_rtd:
            return None
    return means or None
