"""Diversion as a pass over a solved trajectory, whichever route found it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, Signal, snapped
from pharmaflow.flowsheet.solve.outputs import largest_flow
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.diversion.gate import Gate, Tally
from pharmaflow.scenarios.periods import NO_PERIODS, amounts, merged, stretches
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.tablet_press import TabletPress

Unknown = Mapping[str, Array]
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
    """The predicted potency's extremes."""


@dataclass(frozen=True, eq=False)
class Decision:
    """All that one diverter did."""

    name: str
    gate: Gate
    causes: Mapping[str, Array]
    periods: Array
    unknown: Unknown
    tablet_mass: Array | None

    def metrics(self, width: float = 0.0) -> dict[str, Metric]:
        """By their full names. A `width` smooths the masses and counts, as `Gate.smoothed` does."""

        def tally(gate: Gate) -> Tally:
            return gate.smoothed(width) if width else gate.tally(self.periods)

        gate, each = self.gate, self.tablet_mass
        masses = tally(gate)
        found = {key: Metric(mass, "kg") for key, mass in masses._asdict().items()}
        found["unknown"] = Metric(float(amounts(gate.time, gate.flow, merged(*self.unknown.values())).sum()), "kg")
        found["lower_limit"], found["upper_limit"] = (
            Metric(float(np.ravel(v)[0]), "%") for v in (gate.lower, gate.upper)
        )
        if each is not None:
            counts = tally(replace(gate, flow=gate.flow / each)) if np.ptp(each) else np.divide(masses, each[0])
            found |= {f"tablets_{key}": Metric(float(n), "") for key, n in zip(Tally._fields, counts, strict=True)}
        return {f"{self.name}.{key}": metric for key, metric in found.items()}

    def means(self) -> dict[str, float]:
        """The mean of each tag that jumps when the gate switches, which it does between the trajectory's points."""
        tally, duration = self.gate.tally(self.periods), self.gate.time[-1]
        totals = {
            "accept.flow": tally.accepted,
            "reject.flow": tally.rejected,
            "rejecting": np.diff(self.periods).sum(),
        }
        return {f"{self.name}.{key}": float(total / duration) for key, total in totals.items()}

    def diversions(self) -> list[Diversion]:
        gate, periods = self.gate, self.periods
        masses = amounts(gate.time, gate.flow, periods).tolist()
        tablets = None if self.tablet_mass is None else amounts(gate.time, gate.flow / self.tablet_mass, periods)
        reasons: list[dict[str, None]] = [{} for _ in periods]
        for _, middle, cause in sorted((a, (a + b) / 2, c) for c, own in self.causes.items() for a, b in own):
            reasons[int(np.searchsorted(periods[:, 0], middle, side="right")) - 1][cause] = None
        found = []
        for index, (first, last) in enumerate(np.searchsorted(gate.time, periods)):
            potency, count = gate.potency[first : max(last, first + 1)], None if tablets is None else tablets[index]
            start, end, cause = periods[index, 0], periods[index, 1], ", ".join(reasons[index])
            extremes = np.fmin.reduce(potency), np.fmax.reduce(potency)
            found.append(Diversion(self.name, start, end, cause, masses[index], count, *extremes))
        return found

    def schedule(self) -> Signal:
        """1 while it rejects. The plant starts as though it had been accepting."""
        edges = snapped(self.periods).ravel()
        edges = edges[edges < self.gate.time[-1]]
        return Signal(0.0, edges, 1.0 - np.arange(len(edges)) % 2)


def diverters(scenario: Scenario) -> dict[str, Diverter]:
    return {name: context.unit for name, context in scenario.contexts.items() if isinstance(context.unit, Diverter)}


def tags_needed(scenario: Scenario) -> list[str]:
    """The tags that `decide` reads from a trajectory."""
    return [
        tag
        for name, unit in diverters(scenario).items()
        for tag in dict.fromkeys([f"{name}.flow", f"{name}.potency", unit.watched(scenario.contexts[name])[0]])
    ] + [tag for name in diverters(scenario) for tag in _stays(scenario, name)]


def _stays(scenario: Scenario, name: str) -> list[str]:
    """For a gate that acts on a measurement, the tags that are empty while a unit before it stands still."""
    gate = diverters(scenario)[name]
    if gate.measure is None and gate.reading is None:
        return []
    tags = [f"{other}.mean_residence_time" for other in sorted(scenario.plant.upstream_of(name))]
    return [tag for tag in tags if tag in scenario.readings]


def halted_at(trajectory: Trajectory, name: str) -> Array:
    """Whether nothing reaches a gate because a unit before it stands still, and not because the line has run empty."""
    idle, stays = np.isnan(trajectory[f"{name}.potency"]), _stays(trajectory.scenario, name)
    stopped = np.any([np.isnan(trajectory[tag]) for tag in stays], axis=0) if stays else True
    return idle & stopped & np.logical_or.accumulate(~idle)


def nearest_press(plant: Plant, name: str, *, upstream: bool) -> str | None:
    edges, way = [(link.source, link.target) for link in plant.running_links if link.target], -1 if upstream else 1
    near = reachable([name], [edge[::-1] for edge in edges] if upstream else edges)
    return next((n for n in plant.order[::way] if n in near and isinstance(plant.units[n], TabletPress)), None)


def tablet_mass_at(trajectory: Trajectory, name: str) -> Array | None:
    """The mass of a tablet over time: the unit's own, or that of the nearest press upstream or else downstream."""
    plant = trajectory.scenario.plant
    if f"{name}.tablet_mass" in trajectory.scenario.numbers:
        return trajectory[f"{name}.tablet_mass"]
    press = nearest_press(plant, name, upstream=True) or nearest_press(plant, name, upstream=False)
    return trajectory[f"{press}.tablet_mass"] if press else None


def _forced(scenario: Scenario, name: str) -> Array:
    signal = scenario.inputs.get(f"{name}.force_reject")
    if signal is None:
        return np.array([[0.0, scenario.duration]]) if scenario.numbers[f"{name}.force_reject"] else NO_PERIODS
    edges = np.clip([0.0, *signal.times, scenario.duration], 0.0, scenario.duration)
    firsts, lasts = stretches(np.append(signal.first, signal.values) > 0)
    return np.column_stack([edges[firsts], edges[lasts + 1]])


def decide(trajectory: Trajectory, name: str, unknown: Unknown | None = None) -> Decision:
    """One diverter's decisions. The parameters are those of `trajectory.scenario`, and nothing is solved."""
    scenario, unknown = trajectory.scenario, unknown or {}
    unit = diverters(scenario)[name]
    tag, is_potency = unit.watched(scenario.contexts[name])
    imposed = {"forced": _forced(scenario, name)}
    if unit.unknown == "reject":
        imposed |= {f"unknown ({path})": periods for path, periods in unknown.items()}
    gate = Gate(
        unit,
        trajectory.time,
        trajectory[f"{name}.flow"],
        trajectory[f"{name}.potency"],
        trajectory[tag] if is_potency else trajectory[tag] / trajectory[f"{name}.target"],
        trajectory[f"{name}.lower_limit"],
        trajectory[f"{name}.upper_limit"],
        largest_flow(scenario, trajectory.time, trajectory[f"{name}.flow"]),
        halted_at(trajectory, name),
        imposed,
    )
    causes = gate.causes()
    return Decision(name, gate, causes, merged(*causes.values()), unknown, tablet_mass_at(trajectory, name))
