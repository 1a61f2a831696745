"""What the feeders put into the plant: a parcel for each lot, and a change wherever their mix of lots alters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pharmaflow.flowsheet.periods import NO_PERIODS, SHORTEST_INTERVAL, coverage
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.genealogy.lots import (
    UNKNOWN,
    UNNAMED,
    Parcel,
    add_impulse,
    first_lot,
    is_due,
    label_states,
    lumps_from,
)
from pharmaflow.scenarios.genealogy.transitions import Change, changeover
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.origins import initial_holdups
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.tracker import Addition, Tracker

Labels = Mapping[str, Sequence[tuple[float, str]]]
Switches = dict[str, tuple[list[str], list[str]]]
"""By group, the feeders that run before and after an instant."""
INITIAL_CHARGE = "initial charge"


class Feeding:
    """A parcel's tracer is named by its place among the parcels."""

    def __init__(self, paths: FlowPaths, upper_bound: float) -> None:
        self._paths, self._scenario, self._upper_bound = paths, paths.scenario, upper_bound
        self._feed_tags = {name: paths.flow_tags(name, fed=True) for name in paths.sources}
        self._outflow_tags = {name: paths.flow_tags(name) for name in paths.sources}
        self.tags = [tag for own in (*self._feed_tags.values(), *self._outflow_tags.values()) for tag in own]
        self.tags += [f"{name}.flow" for name in paths.sources]
        groups: dict[frozenset[str], list[str]] = {}
        for name in paths.sources:
            groups.setdefault(frozenset(components_in(paths.keys[name])), []).append(name)
        self.groups = {feeders[0]: feeders for feeders in groups.values()}
        """The feeders of the same components, by the first of them."""
        self.parcels = [Parcel(name, first_lot(paths.scenario, name), 0.0) for name in paths.sources]
        self.changes: list[Change] = []
        self._current = {name: index for index, name in enumerate(paths.sources)}
        self._labels = {parcel.feeder: parcel.lot for parcel in self.parcels}
        """The last lot that each feeder was said to have."""
        self._running: dict[str, list[str]] = {group: [] for group in self.groups}
        """The feeders that ran when any of a group last did."""

    def start(self, tracker: Tracker, first: Stretch) -> None:
        """Give each feeder's first lot what the plant holds of its material. What no feeder brings is a parcel too."""
        for feeder, holdups in initial_holdups(self._paths, first).items():
            if holdups.mass:
                if feeder not in self._current:
                    self.parcels.append(Parcel(INITIAL_CHARGE, UNNAMED, 0.0, 0.0))
                index = self._current.get(feeder, len(self.parcels) - 1)
                tracker.fill(str(index), holdups, first)
                self.parcels[index].totals = [holdups.mass, *self.parcels[index].totals[1:]]

    def additions(
        self, tracker: Tracker, stretch: Stretch, labels: Labels, outages: Mapping[str, Array], switches: Switches
    ) -> dict[str, Addition]:
        """Return what is added to each tracer in a stretch, at whose start the `switches` happen."""
        additions = self._feed(stretch, labels, outages) | dict(self._pulses(stretch))
        for group, (before, after) in switches.items():
            self._change_over(tracker, group, before, after, stretch.start)
        return additions | dict(self._markers(stretch))

    def find_switches(self, trajectory: Trajectory) -> dict[int, Switches]:
        """Return by point and group the feeders that run before and after each change. A pause of all is no change."""
        operation, switches = self._scenario.operation, dict[int, Switches]()
        for group, feeders in self.groups.items():
            if len(feeders) == 1:
                continue
            runs = np.array([trajectory[f"{name}.flow"][:-1] > operation.idle_below.get(name, 0.0) for name in feeders])
            busy = np.flatnonzero(runs.any(axis=0) & (np.diff(trajectory.time) > SHORTEST_INTERVAL))
            is_new = np.append(True, (runs[:, busy[1:]] != runs[:, busy[:-1]]).any(axis=0))
            for point in busy[is_new[: len(busy)]].tolist():
                before = self._running[group]
                after = [name for name, is_running in zip(feeders, runs[:, point], strict=True) if is_running]
                if before and before != after:
                    switches.setdefault(point, {})[group] = before, after
                self._running[group] = after
        return switches

    def _lots_in(self, tracker: Tracker, feeders: Sequence[str], at: float) -> list[str]:
        """Return the lots that some feeders deliver, or are about to from their hoppers."""
        lots = []
        for feeder in feeders:
            own = [(str(index), parcel) for index, parcel in enumerate(self.parcels) if parcel.feeder == feeder]
            held = [tracker.amount(name, feeder) for name, _ in own]
            for (_, parcel), amount in zip(own, held, strict=True):
                is_fed = parcel.start <= at and (parcel.end is None or at < parcel.end)
                lots += [parcel.lot] * (is_fed or amount > (1 - self._upper_bound) * sum(held))
        return list(dict.fromkeys(lots))

    def _change_over(self, tracker: Tracker, group: str, before: list[str], after: list[str], at: float) -> None:
        old, new = self._lots_in(tracker, before, at), self._lots_in(tracker, after, at)
        if {*old} == {*new}:
            return
        feeders = [name for name in (*after, *before) if (name in after) != (name in before)]
        change = changeover(feeders, old, new, at, f"changeover {len(self.changes)}")
        # Feeders that run side by side seldom stop and start at quite the same time.
        partial = [change]
        for index, earlier in reversed([*enumerate(self.changes)]):
            if not (earlier.marker and earlier.feeders[0] in self.groups[group]):
                continue
            if not {*earlier.after} < {*new}:
                break
            if {*earlier.before} == {*new}:
                earlier.void_from = at
                for later in partial:
                    later.void_with = index
                break
            partial.append(earlier)
        self.changes.append(change)

    def _relabel(self, feeder: str, at: float, lot: str, *, is_doubtful: bool) -> None:
        """Start a parcel if the lot changes, or falls into doubt or comes out of it."""
        index, self._labels[feeder] = self._current[feeder], lot
        parcel, new = self.parcels[index], len(self.parcels)
        if is_doubtful == parcel.is_doubtful and (is_doubtful or lot == parcel.lot):
            return
        if parcel.is_doubtful:
            change = next(one for one in reversed(self.changes) if one.first_new == index)
            change.new, change.reported = lot, at
            change.void_from = at if lot == change.old else None
            parcel.lot = lot if lot == change.old else f"{change.old} or {lot}"
        else:
            last_old = new if is_doubtful else index
            self.changes.append(Change([feeder], parcel.lot, UNKNOWN if is_doubtful else lot, at, None, last_old, new))
        parcel.end, self._current[feeder] = at, new
        self.parcels.append(Parcel(feeder, UNKNOWN if is_doubtful else lot, at, is_doubtful=is_doubtful))

    def _feed(self, stretch: Stretch, labels: Labels, outages: Mapping[str, Array]) -> dict[str, Addition]:
        """Return what each feeder takes in of each parcel, with its lumps."""
        additions = {}
        for feeder in self._paths.sources:
            path, first = f"{feeder}.lot", self._current[feeder]
            due = [(at, lot) for at, lot in labels.get(path, ()) if at <= stretch.end + TICK]
            due = [(at, lot) for at, lot in due if at >= stretch.start - TICK or not stretch.start]
            count = len(self.parcels)
            for at, lot, in_doubt in label_states(stretch, self._labels[feeder], due, outages.get(path, NO_PERIODS)):
                self._relabel(feeder, at, lot, is_doubtful=in_doubt)
            self._labels[feeder] = due[-1][1] if due else self._labels[feeder]
            fed = stretch.integrate(self._paths.flows(stretch, self._feed_tags[feeder]))[None]
            for index in (first, *range(count, len(self.parcels))):
                start, end = self.parcels[index].start, self.parcels[index].end
                end = np.inf if end is None else end
                is_whole = start <= stretch.start and stretch.end <= end
                share = fed if is_whole else fed * coverage(stretch.clip(np.array([[start, end]])), stretch.time)
                additions[str(index)] = Addition(
                    {feeder: share, **lumps_from(self._paths, stretch, feeder, start, end)}
                )
        return additions

    def _pulses(self, stretch: Stretch) -> Iterator[tuple[str, Addition]]:
        for event in self._scenario.events:
            if event and (pulse := event.pulse) and pulse.into in self._paths.units and is_due(stretch, event.at):
                addition, at, key = Addition(), float(event.at), self._scenario.key_of_pulse(pulse)
                add_impulse(self._paths, stretch, addition.entering, at, pulse.into, key, pulse.mass)
                self.parcels.append(Parcel(f"pulse into {pulse.into}", pulse.component, at, at))
                yield str(len(self.parcels) - 1), addition

    def group_of(self, change: Change) -> str:
        return next(group for group, feeders in self.groups.items() if change.feeders[0] in feeders)

    def _markers(self, stretch: Stretch) -> Iterator[tuple[str, Addition]]:
        for change in self.changes:
            if change.marker and change.is_open:
                joining, lumps = {}, dict[str, Array]()
                for name in self.groups[self.group_of(change)]:
                    joining[name] = stretch.integrate(self._paths.flows(stretch, self._outflow_tags[name]))[None]
                    for unit, flow in lumps_from(self._paths, stretch, name, change.changed, np.inf).items():
                        lumps[unit] = lumps.get(unit, 0.0) + flow
                yield change.marker, Addition(lumps, joining)

    def state(self) -> dict[str, Any]:
        """Return the state. The lists within it are replaced and never changed."""
        return {
            "parcels": [dict(vars(parcel)) for parcel in self.parcels],
            "changes": [dict(vars(change)) for change in self.changes],
            "current": dict(self._current),
            "labels": dict(self._labels),
            "running": dict(self._running),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.parcels = [Parcel(**parcel) for parcel in state["parcels"]]
        self.changes = [Change(**change) for change in state["changes"]]
        self._current, self._labels, self._running = (dict(state[key]) for key in ("current", "labels", "running"))
