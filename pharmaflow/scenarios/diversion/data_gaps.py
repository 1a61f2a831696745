"""The material whose potency is unknown, because an input was bad while it was made."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from pharmaflow.flowsheet.periods import (
    NEGLIGIBLE_FLOW,
    NO_PERIODS,
    SHORTEST_INTERVAL,
    coverage,
    merge_periods,
    periods_above,
)
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.origins import Holdups, initial_holdups
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.tracker import Addition, Passed, Tracker
from pharmaflow.units.diverter import Diverter

SLOW_SHARE = 0.5
"""A unit whose log is held below this share of its running flow may really have run much faster."""
AT_START = ""
"""In place of a unit's name, all that the plant holds at the start."""
SURE, TENTATIVE = "sure", "tentative"
"""An input's marks without and with an outage that has not yet outlasted `max_gap`."""


def units_acted_on(plant: Plant, name: str) -> set[str]:
    """Return the units on which a unit's settings act.

    A sensor's setting acts through what reads it, and a controller's through what it drives.
    """
    sensed = [(source, reader) for source, reader in plant.read_edges if not plant.units[source].outlets]
    return reachable([name], plant.drive_edges + sensed)


class UnknownMaterial:
    """Marks with a tracer what passes a unit while an input that acts on it is unknown, and follows it to a gate."""

    def __init__(self, scenario: Scenario, route: Route, gate: str) -> None:
        unit = scenario.plant.units[gate]
        assert isinstance(unit, Diverter)
        self._unit, self._scenario, self._gate = unit, scenario, gate
        self._paths = paths = FlowPaths(scenario, route, gate)
        self._tracker = Tracker(paths)
        self._flow_tags = {name: paths.flow_tags(name) for name in paths.units}
        self.tags = list(dict.fromkeys([*paths.tags, *(tag for tags in self._flow_tags.values() for tag in tags)]))
        self._units_by_path: dict[str, list[str]] = {}
        self._open: dict[str, float] = {}
        """The start of each outage that reached the end of the last stretch."""
        self._marks: dict[str, dict[str, dict[str, Any]]] = {}
        """By path and by SURE or TENTATIVE, the marks of each unit."""
        self._unreported: dict[str, Array] = {}
        self._has_begun = False

    def update(
        self, stretch: Trajectory, outages: Mapping[str, Array], rejected: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return for each input the periods in which the gate receives material that its outages affected.

        They lie within the stretch, except that those of an outage that has just outlasted `max_gap` may reach back.
        """
        if not (self._marks or self._open or outages) or len(stretch.time) < 2:
            self._has_begun |= len(stretch.time) > 1
            return {}
        found: dict[str, list[Array]] = {}
        for part in self._paths.stretches(stretch):
            if not self._has_begun:
                self._mark_start(part, outages)
            for path, periods in self._advance(part, outages, rejected):
                found.setdefault(path, []).append(periods)
        merged = {path: merge_periods(*periods) for path, periods in found.items()}
        return {path: periods for path, periods in merged.items() if len(periods)}

    def _units_marked_by(self, path: str) -> list[str]:
        if path not in self._units_by_path:
            is_number = path in self._scenario.numbers or path in self._scenario.inputs
            affected = units_acted_on(self._scenario.plant, path.partition(".")[0]) if is_number else set()
            self._units_by_path[path] = [name for name in self._paths.units if name in affected - {self._gate}]
        return self._units_by_path[path]

    def _mark_start(self, first: Stretch, outages: Mapping[str, Array]) -> None:
        """Mark what the plant holds, if an outage began before the run. A hopper's contents owe nothing to its rate."""
        self._has_begun = True
        for path in sorted(path for path, periods in outages.items() if len(periods) and periods[0, 0] < 0):
            marked = Holdups({}, {})
            for holdups in initial_holdups(self._paths, first).values():
                for total, part in zip(marked, holdups, strict=True):
                    for name, masses in part.items():
                        if name not in self._paths.sources or path.startswith(f"{name}.composition."):
                            total[name] = total.get(name, 0.0) + masses
            self._tracker.fill(_tracer(path, SURE, AT_START), marked, first)
            self._marks[path] = {SURE: {AT_START: _new_mark()}}

    def _sort_outages(self, stretch: Stretch, path: str, outages: Array) -> tuple[dict[str, Array], Array]:
        """Return the outages to mark as SURE and as TENTATIVE, and the periods that have just become sure."""
        periods, since, released = stretch.clip(outages), self._open.pop(path, None), NO_PERIODS
        starts = periods[:, 0].copy()
        goes_on = since is not None and len(periods) > 0 and periods[0, 0] <= stretch.start + TICK
        if goes_on:
            starts[0] = since
        is_long = periods[:, 1] - starts > self._unit.max_gap + TICK / 2
        is_open = len(periods) > 0 and periods[-1, 1] >= stretch.end - TICK
        if is_open:
            self._open[path] = float(starts[-1])
        is_undecided = is_open and not is_long[-1]
        if TENTATIVE in self._marks.get(path, ()) and not (goes_on and is_undecided and len(periods) == 1):
            if goes_on and is_long[0]:
                self._copy_marks(path, TENTATIVE, SURE)
                released = self._unreported[path]
            for name in self._marks[path].pop(TENTATIVE):
                self._tracker.tracers.pop(_tracer(path, TENTATIVE, name), None)
            del self._unreported[path]
        if not is_undecided:
            return {SURE: periods[is_long]}, released
        if TENTATIVE not in self._marks.setdefault(path, {}):
            self._copy_marks(path, SURE, TENTATIVE)
        return {SURE: periods[is_long], TENTATIVE: np.vstack([periods[is_long], periods[-1:]])}, released

    def _copy_marks(self, path: str, source: str, target: str) -> None:
        tracers = self._tracker.tracers
        self._marks[path][target] = deepcopy(self._marks[path].get(source, {}))
        for name in self._marks[path][target]:
            if _tracer(path, source, name) in tracers:
                tracers[_tracer(path, target, name)] = tracers[_tracer(path, source, name)]

    def _advance(
        self, stretch: Stretch, outages: Mapping[str, Array], rejected: Mapping[str, Array]
    ) -> list[tuple[str, Array]]:
        found, additions, gaps = [], {}, {}
        for path in sorted({*self._marks, *self._open, *(path for path in outages if self._units_marked_by(path))}):
            gaps[path], released = self._sort_outages(stretch, path, outages.get(path, NO_PERIODS))
            found.append((path, released))
            for certainty, periods in gaps[path].items():
                for name in self._units_marked_by(path) if len(periods) else ():
                    self._marks.setdefault(path, {}).setdefault(certainty, {}).setdefault(name, _new_mark())
                    additions[_tracer(path, certainty, name)] = self._addition(stretch, path, name, periods)
        if not self._marks:
            return found
        passed = self._tracker.advance(stretch, rejected, additions)
        arriving = stretch.integrate(self._paths.flows(stretch, self._flow_tags[self._gate]))
        for path, by_certainty in list(self._marks.items()):
            for certainty, marks in by_certainty.items():
                unknown: list[Array] = []
                for name, mark in list(marks.items()):
                    tracer, own_gaps = _tracer(path, certainty, name), gaps[path][certainty]
                    unknown.append(self._marked_periods(stretch, name, mark, passed[tracer], arriving))
                    if name != AT_START:
                        unknown.append(self._periods_ahead(stretch, name, mark, own_gaps, unknown[-1]))
                    if tracer not in self._tracker.tracers:
                        del marks[name]
                if certainty == SURE:
                    found.append((path, np.vstack([NO_PERIODS, *unknown])))
                else:
                    self._unreported[path] = merge_periods(self._unreported.get(path, NO_PERIODS), *unknown)
            if not any(by_certainty.values()):
                del self._marks[path]
        return found

    def _usual_flow(self, name: str) -> float:
        operation = self._scenario.operation
        return operation.running_flow(name) or self._scenario.contexts[name].flow_scale

    def _addition(self, stretch: Stretch, path: str, name: str, gaps: Array) -> Addition:
        """Mark at least the running flow, whatever flow the last good value implies.

        A feeder's rate acts past its hopper, and its composition before it. Elsewhere, all that was inside is affected,
        so one copy of the tracer joins the outflow and another the inflow.
        """
        tags = self._flow_tags[name]
        flows = stretch.integrate(self._paths.flows(stretch, tags))
        flows[list(tags.values())] += 1e-30
        total = flows.sum(axis=0)
        marked = (
            flows / total * np.maximum(total, self._usual_flow(name) * stretch.widths) * coverage(gaps, stretch.time)
        )
        if name not in self._paths.sources:
            return Addition({name: np.array([marked, 0 * marked])}, {name: np.array([0 * marked, marked])})
        return (
            Addition(entering={name: marked[None]})
            if ".composition." in path
            else Addition(joining={name: marked[None]})
        )

    @cached_property
    def _usual_shares(self) -> dict[str, Array]:
        """Each unit's part of what reaches the gate in each channel, while the line runs."""
        paths, plant = self._paths, self._scenario.operation.running_plant
        index = {name: i for i, name in enumerate(paths.units)}
        onward = np.eye(len(index))
        for link, share in plant.running_links.items():
            if link.target in index and link.source in index and link.source != self._gate:
                onward[index[link.source], index[link.target]] -= share
        reaching = np.linalg.solve(onward, np.eye(len(index))[index[self._gate]])
        reaching = reaching if reaching[[index[name] for name in paths.sources]].any() else np.ones(len(index))
        parts = {name: self._usual_flow(name) * (reaching[index[name]] or 1.0) for name in paths.units}
        running = {name: parts[name] for name in paths.sources if plant.feeds.get(name, 1.0)}
        shares = {AT_START: np.ones(paths.channel_count)}
        for name, part in parts.items():
            shares[name] = np.full(paths.channel_count, part / max(sum(running.values()), part))
            # A unit may hold back one component, so a feeder is compared with the feeders of that component alone.
            for key, channel in paths.channel.items() if paths.compartments and name in paths.sources else ():
                alike = [
                    flow for other, flow in running.items() if component_of(key) in map(component_of, paths.keys[other])
                ]
                shares[name][channel] = part / max(sum(alike), part)
        return shares

    def _marked_periods(
        self, stretch: Stretch, name: str, mark: dict[str, Any], passed: Passed, arriving: Array
    ) -> Array:
        """Return when too much is marked, beside the unit's usual part of the product: a slow line hides nothing."""
        wide = stretch.widths > SHORTEST_INTERVAL
        total = arriving[:, wide].sum(axis=0)
        expected = self._usual_shares[name][:, None] * np.maximum(arriving[:, wide], NEGLIGIBLE_FLOW * total)
        flowing = total > NEGLIGIBLE_FLOW * self._usual_flow(self._gate) * stretch.widths[wide]
        shares = (passed.at[..., wide] / np.maximum(expected, 1e-300)).max(axis=(0, 1))
        excess = np.append(mark["excess"], shares - self._unit.unknown_share)
        flowing = np.append(mark["flowing"] > 0, flowing)
        # The first material after a stop has its share from the start of its interval.
        resumes = np.append(False, ~flowing[:-1])[len(mark["times"]) : len(flowing)]
        times = np.append(mark["times"], stretch.time[:-1][wide] + np.where(resumes, TICK, stretch.widths[wide] / 2))
        if not len(times):
            return NO_PERIODS
        # While nothing flows, the share that was last seen holds.
        excess[0] = excess[0] if flowing[0] or len(mark["times"]) else -self._unit.unknown_share
        held = excess[np.maximum.accumulate(np.where(flowing, np.arange(len(times)), 0))]
        mark.update(times=times[-3:], excess=held[-3:], flowing=flowing[-3:].astype(float))
        flowing[0] = True
        excess = np.where(flowing, held, np.nan)
        slope = (excess[-1] - excess[-2]) / (times[-1] - times[-2]) if len(times) > 1 else 0.0
        at_end = excess[-1] + np.nan_to_num(slope) * (stretch.end - times[-1])
        times = np.concatenate([[min(stretch.start, times[0] - TICK)], times, [stretch.end]])
        return stretch.clip(periods_above(times, np.concatenate([excess[:1], excess, [at_end]])))

    def _periods_ahead(self, stretch: Stretch, name: str, mark: dict[str, Any], gaps: Array, marked: Array) -> Array:
        """Return when the gate receives the material that lay ahead of the marked part.

        A unit that seems to stand still in a gap may have run, so all is unknown until the marked part arrives, or
        until the line has run for long enough to show that it goes another way.
        """
        if not (len(gaps) or mark["flushing"]):
            return NO_PERIODS
        time, paths = stretch.time, self._paths

        def is_below(unit: str, share: float) -> Array:
            flow = stretch.integrate(paths.flows(stretch, self._flow_tags[unit]).sum(axis=0))
            return flow < share * self._usual_flow(unit) * stretch.widths

        is_slow = is_below(name, SLOW_SHARE) & (stretch.widths > SHORTEST_INTERVAL)
        running = np.append(0.0, np.cumsum(stretch.widths * ~is_below(self._gate, NEGLIGIBLE_FLOW)))
        washout = paths.washout_time
        waits = [(stretch.start, stretch.start, mark["flushing"])] if mark["flushing"] else []
        for start, end in gaps.tolist():
            slow = np.flatnonzero(is_slow & (time[1:] > start) & (time[:-1] < end))
            if mark["slow"] and start <= stretch.start + TICK:
                waits.append((start, end, washout))
            elif len(slow):
                waits.append((max(time[slow[0]], start), end, washout))
        periods = []
        mark.update(flushing=0.0, slow=bool(waits) and waits[-1][1] >= stretch.end - TICK)
        for start, end, flushing in waits:
            flushed = np.interp(end, time, running) + flushing
            arrivals = marked[marked[:, 1] > end, 0]
            until = min([*arrivals[:1], *time[running >= flushed][:1], np.inf])
            periods.append((start, min(until, stretch.end)))
            mark["flushing"] = float(flushed - running[-1]) if until == np.inf else 0.0
        return np.array(periods).reshape(-1, 2)

    def state(self) -> dict[str, Any]:
        own = {"open": self._open, "marks": self._marks, "unreported": self._unreported}
        return (
            {key: deepcopy(item) if item else {} for key, item in own.items()}
            | {"begun": self._has_begun}
            | {"tracker": self._tracker.state()}
        )

    def restore(self, state: Mapping[str, Any]) -> None:
        self._open, self._marks, self._unreported = (deepcopy(state[key]) for key in ("open", "marks", "unreported"))
        self._has_begun = bool(state["begun"])
        self._tracker.restore(state["tracker"])


def _tracer(path: str, certainty: str, unit: str) -> str:
    return f"{path} {certainty} {unit}"


def _new_mark() -> dict[str, Any]:
    """The last few excesses over the threshold; whether the unit is slow in a gap; the running time left to flush."""
    return {"times": np.empty(0), "excess": np.empty(0), "flowing": np.empty(0), "slow": False, "flushing": 0.0}
