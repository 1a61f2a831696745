"""Diversion as a pass over a solved trajectory, whichever route found it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array, Signal, snapped
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.quantities import show_time
from pharmaflow.scenarios.gate import Gate, Tally
from pharmaflow.scenarios.periods import NO_PERIODS, amounts, inside, merged, stretches, values_at
from pharmaflow.units.diverter import Diverter, schedule_key
from pharmaflow.units.sink import Sink
from pharmaflow.units.tablet_press import TabletPress

MOST_PASSES = 40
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
    return {name: site.unit for name, site in scenario.sites.items() if isinstance(site.unit, Diverter)}


def tags_needed(scenario: Scenario) -> list[str]:
    """The tags that `decide` reads from a trajectory."""
    return [
        tag
        for name, unit in diverters(scenario).items()
        for tag in dict.fromkeys([f"{name}.flow", f"{name}.potency", unit.watched(scenario.sites[name])[0]])
    ]


def inlet_tags(scenario: Scenario, tags: Sequence[str]) -> list[str]:
    """The tags of the gates' inlets from which these tags of their outlets follow."""
    outlets: dict[str, str] = {}
    for name, unit in diverters(scenario).items():
        outlets |= dict.fromkeys(
            [*(f"{name}.{port}" for port in unit.outlets), *_own_sinks(scenario, name).values()], name
        )
    return [n + tag.removeprefix(own) for tag in tags for own, n in outlets.items() if tag.startswith(f"{own}.")]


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
    tag, is_potency = unit.watched(scenario.sites[name])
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
        imposed,
    )
    causes = gate.causes()
    return Decision(name, gate, causes, merged(*causes.values()), unknown, tablet_mass_at(trajectory, name))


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
        name, site = decision.name, scenario.sites[decision.name]
        rejecting, sinks = decision.schedule().at(trajectory.time), _own_sinks(scenario, name)
        series[f"{name}.rejecting"] = rejecting
        for key in site.readings:
            port, _, what = key.partition(".")
            if port in site.unit.outlets:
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
    edges = [(link.source, link.target) for link in plant.links if link.target]
    for name, unit in plant.units.items():
        watched = [unit.watched(scenario.sites[name])[0]] if isinstance(unit, Diverter) and unit.measure else []
        edges += [(tag.partition(".")[0], name) for tag in (*unit.reads().values(), *watched)]
        edges += [(name, path.partition(".")[0]) for path in unit.drives().values()]
    return reachable([target for source, target in edges if source in gates], edges)


def _moves(old: Array, new: Array, slack: float) -> Array:
    """The edges that one set of periods has and the other lacks."""
    if old.shape == new.shape:
        return np.minimum(old, new)[np.abs(old - new) > slack]
    edges = np.union1d(old, new)
    return edges[inside(old, edges) != inside(new, edges)] if len(old) and len(new) else edges
