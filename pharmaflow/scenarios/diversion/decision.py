"""Diversion as a pass over a solved trajectory, whichever route found it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import NO_PERIODS, integrate_over, merge_periods, true_ranges
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, Signal, snap
from pharmaflow.flowsheet.solve.outputs import largest_flow
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.diversion.gate import Gate, Tally
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.tablet_press import TabletPress

UnknownPeriods = Mapping[str, Array]
"""The periods in which the material at a gate is unknown, by the logged input at fault."""


class Diversion(NamedTuple):
    """One period of rejection."""

    gate: str
    start: float
    end: float
    cause: str
    mass: float
    tablets: float | None
    lowest: float
    highest: float
    """`lowest` and `highest` are the extremes of the predicted potency."""


@dataclass(frozen=True, eq=False)
class Decision:
    """All that one diverter did."""

    name: str
    gate: Gate
    causes: Mapping[str, Array]
    periods: Array
    unknown: UnknownPeriods
    tablet_mass: Array | None

    def metrics(self, width: float = 0.0) -> dict[str, Metric]:
        """Return the metrics by their full names. A `width` smooths the masses and counts, as `Gate.smoothed` does."""

        def tally(gate: Gate) -> Tally:
            return gate.smoothed(width) if width else gate.tally(self.periods)

        gate, tablet_mass = self.gate, self.tablet_mass
        masses = tally(gate)
        metrics = {key: Metric(mass, "kg") for key, mass in masses._asdict().items()}
        unknown_masses = integrate_over(gate.time, gate.flow, merge_periods(*self.unknown.values()))
        metrics["unknown"] = Metric(float(unknown_masses.sum()), "kg")
        metrics["lower_limit"] = Metric(float(np.ravel(gate.lower)[0]), "%")
        metrics["upper_limit"] = Metric(float(np.ravel(gate.upper)[0]), "%")
        if tablet_mass is not None:
            counts = (
                tally(replace(gate, flow=gate.flow / tablet_mass))
                if np.ptp(tablet_mass)
                else np.divide(masses, tablet_mass[0])
            )
            metrics |= {
                f"tablets_{key}": Metric(float(count), "") for key, count in zip(Tally._fields, counts, strict=True)
            }
        return {f"{self.name}.{key}": metric for key, metric in metrics.items()}

    def means(self) -> dict[str, float]:
        """Return the mean of each tag that jumps when the gate switches, which it does between the solved points."""
        tally, duration = self.gate.tally(self.periods), self.gate.time[-1]
        totals = {
            "accept.flow": tally.accepted,
            "reject.flow": tally.rejected,
            "rejecting": np.diff(self.periods).sum(),
        }
        return {f"{self.name}.{key}": float(total / duration) for key, total in totals.items()}

    def diversions(self) -> list[Diversion]:
        """Return each period of rejection, with its causes and what was rejected in it."""
        gate, periods, causes = self.gate, self.periods, self._causes_by_period()
        masses = integrate_over(gate.time, gate.flow, periods).tolist()
        tablets = None if self.tablet_mass is None else integrate_over(gate.time, gate.flow / self.tablet_mass, periods)
        diversions = []
        for index, (first, last) in enumerate(np.searchsorted(gate.time, periods)):
            start, end = periods[index]
            count = None if tablets is None else tablets[index]
            potency = gate.potency[first : max(last, first + 1)]
            lowest, highest = np.fmin.reduce(potency), np.fmax.reduce(potency)
            diversions.append(Diversion(self.name, start, end, causes[index], masses[index], count, lowest, highest))
        return diversions

    def _causes_by_period(self) -> list[str]:
        """Name the causes of each period of rejection, in the order in which they arose."""
        alarms = [(start, (start + end) / 2, cause) for cause, periods in self.causes.items() for start, end in periods]
        by_period: list[list[str]] = [[] for _ in self.periods]
        for _, middle, cause in sorted(alarms):
            index = int(np.searchsorted(self.periods[:, 0], middle, side="right")) - 1
            by_period[index].append(cause)
        return [", ".join(dict.fromkeys(causes)) for causes in by_period]

    def schedule(self) -> Signal:
        """Return a signal that is 1 while the gate rejects. The plant starts as though it had been accepting."""
        edges = snap(self.periods).ravel()
        edges = edges[edges < self.gate.time[-1]]
        return Signal(0.0, edges, 1.0 - np.arange(len(edges)) % 2)


def diverters(scenario: Scenario) -> dict[str, Diverter]:
    return {name: context.unit for name, context in scenario.contexts.items() if isinstance(context.unit, Diverter)}


def tags_needed(scenario: Scenario) -> list[str]:
    """Return the tags that `decide` reads from a trajectory."""
    gates, tags = diverters(scenario), list[str]()
    for name, unit in gates.items():
        watched, _ = unit.measured_tag(scenario.contexts[name])
        tags += dict.fromkeys([f"{name}.flow", f"{name}.potency", watched])
    return tags + [tag for name in gates for tag in _residence_time_tags(scenario, name)]


def _residence_time_tags(scenario: Scenario, name: str) -> list[str]:
    """Return the tags that are empty while a unit before a gate stands still, if the gate acts on a measurement."""
    gate = diverters(scenario)[name]
    if gate.measure is None and gate.reading is None:
        return []
    tags = [f"{other}.mean_residence_time" for other in sorted(scenario.plant.upstream_of(name))]
    return [tag for tag in tags if tag in scenario.readings]


def halted_at(trajectory: Trajectory, name: str) -> Array:
    """Mark the points at which nothing reaches a gate because a unit before it stands still.

    A line that has run empty is not halted.
    """
    idle, tags = np.isnan(trajectory[f"{name}.potency"]), _residence_time_tags(trajectory.scenario, name)
    stopped = np.any([np.isnan(trajectory[tag]) for tag in tags], axis=0) if tags else True
    return idle & stopped & np.logical_or.accumulate(~idle)


def nearest_press(plant: Plant, name: str, *, upstream: bool) -> str | None:
    """Return the first tablet press that a walk upstream or downstream from a unit comes to."""
    edges = [(link.source, link.target) for link in plant.running_links if link.target]
    connected = reachable([name], [(target, source) for source, target in edges] if upstream else edges)
    order = plant.order[::-1] if upstream else plant.order
    return next((unit for unit in order if unit in connected and isinstance(plant.units[unit], TabletPress)), None)


def tablet_mass_at(trajectory: Trajectory, name: str) -> Array | None:
    """Return a tablet's mass over time: the unit's own, or that of the nearest press upstream or else downstream."""
    plant = trajectory.scenario.plant
    if f"{name}.tablet_mass" in trajectory.scenario.numbers:
        return trajectory[f"{name}.tablet_mass"]
    press = nearest_press(plant, name, upstream=True) or nearest_press(plant, name, upstream=False)
    return trajectory[f"{press}.tablet_mass"] if press else None


def _forced_periods(scenario: Scenario, name: str) -> Array:
    signal = scenario.inputs.get(f"{name}.force_reject")
    if signal is None:
        return np.array([[0.0, scenario.duration]]) if scenario.numbers[f"{name}.force_reject"] else NO_PERIODS
    edges = np.clip([0.0, *signal.times, scenario.duration], 0.0, scenario.duration)
    firsts, lasts = true_ranges(np.append(signal.first, signal.values) > 0)
    return np.column_stack([edges[firsts], edges[lasts + 1]])


def decide(trajectory: Trajectory, name: str, unknown: UnknownPeriods | None = None) -> Decision:
    """Work out one diverter's decisions. The parameters are those of `trajectory.scenario`, and nothing is solved."""
    scenario, unknown = trajectory.scenario, unknown or {}
    unit = diverters(scenario)[name]
    tag, is_potency = unit.measured_tag(scenario.contexts[name])
    imposed = {"forced": _forced_periods(scenario, name)}
    if unit.unknown == "reject":
        imposed |= {f"unknown ({path})": periods for path, periods in unknown.items()}
    gate = Gate(
        unit,
        time=trajectory.time,
        flow=trajectory[f"{name}.flow"],
        potency=trajectory[f"{name}.potency"],
        seen=trajectory[tag] if is_potency else trajectory[tag] / trajectory[f"{name}.target"],
        lower=trajectory[f"{name}.lower_limit"],
        upper=trajectory[f"{name}.upper_limit"],
        full_flow=largest_flow(scenario, trajectory.time, trajectory[f"{name}.flow"]),
        halted=halted_at(trajectory, name),
        imposed=imposed,
    )
    causes = gate.causes()
    return Decision(name, gate, causes, merge_periods(*causes.values()), unknown, tablet_mass_at(trajectory, name))
