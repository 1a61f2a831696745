"""Each raw-material lot followed to the product stretch by stretch, for a whole run and for a simulator alike."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pharmaflow import progress
from pharmaflow.case.tables.trace import InputBatches, TraceTable
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import errors_in_source
from pharmaflow.flowsheet.periods import NEGLIGIBLE_FLOW, NO_PERIODS, merge_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.scenarios.diversion.gate_inputs import tablet_mass_tag
from pharmaflow.scenarios.genealogy.batches import INPUT, MASS, MOST_BATCHES, TABLETS, Batches
from pharmaflow.scenarios.genealogy.feeding import Feeding, Labels, Switches
from pharmaflow.scenarios.genealogy.genealogy import Genealogy, LotFeed, Lots, TracerResponse
from pharmaflow.scenarios.genealogy.lots import (
    Parcel,
    TracerAccount,
)
from pharmaflow.scenarios.genealogy.passing import Passing, Shares
from pharmaflow.scenarios.genealogy.transitions import Change, list_transitions, unforeseen_changes
from pharmaflow.scenarios.run import Run, simulate
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.tracker import Addition, Passed, Tracker
from pharmaflow.units.balances.charges import BatchStep

_SIMPLE_STATE = ("present", "settled", "solved_mass", "rejecting", "rejected")


class LotTracker:
    """With `keep_curves`, memory grows with the run."""

    def __init__(self, case: ValidatedCase, route: Route | None = None, *, keep_curves: bool = False) -> None:
        scenario = self._scenario = case.scenario
        self._spec: TraceTable = case.verb_table("trace") or TraceTable()
        self.paths = paths = FlowPaths(scenario, route or case.route, self._spec.place(scenario.plant))
        self._tracker = Tracker(paths)
        self._feeding = Feeding(paths, self._spec.bounds[1])
        self._tablet_tag = tablet_mass_tag(scenario, paths.at)
        own_tags = [f"{paths.at}.flow", *filter(None, [self._tablet_tag])]
        self.tags = list(dict.fromkeys([*paths.tags, *self._feeding.tags, *own_tags]))
        """What each stretch must hold."""
        self._batches = Batches(self._spec, MOST_BATCHES if keep_curves else np.inf)
        self._recent: Passing | None = None
        self._curves: dict[int, tuple[int, list[Array]]] | None = {} if keep_curves else None
        self._batch_steps = [name for name in paths.units if isinstance(scenario.plant.units[name], BatchStep)]
        self._discharged: dict[tuple[str, int], list[Array]] = {}
        """With the curves: what of each parcel leaves each batch step."""
        self._intervals = 0
        self._present: dict[str, list[str]] = {group: [] for group in self._feeding.groups}
        """The lots of each group that the product holds."""
        self._settled = 0.0
        self._solved_mass = [0.0, 0.0]
        """The least and the most that has passed by the solver's own flow, which may jump between two points."""
        self._rejecting: list[str] = []
        self._rejected = NO_PERIODS
        """The rejections at the place of tracing that reach past the time that has settled."""

    def update(
        self, stretch: Trajectory, labels: Labels, outages: Mapping[str, Array], rejected: Mapping[str, Array]
    ) -> None:
        """Take the next stretch, with the changes of lot and the outages in it by path, and each gate's rejections."""
        if len(stretch.time) < 2:
            return
        self._rejecting = sorted({*self._rejecting, *(gate for gate, periods in rejected.items() if len(periods))})
        switches = self._feeding.find_switches(stretch)
        with progress.task("Tracing lots") as report_progress:
            for first, last in pairwise(sorted({0, *switches, len(stretch.time) - 1})):
                for part in self.paths.stretches(stretch, first, last):
                    if self._recent is None:
                        self._recent, self._settled = Passing(part.time[:1], {}), part.start
                        self._feeding.start(self._tracker, part)
                    own = switches.pop(first, {})
                    self._advance(part, labels, outages, rejected, own)
                    report_progress(float((part.end - stretch.time[0]) / (stretch.time[-1] - stretch.time[0])))

    def _advance(
        self,
        stretch: Stretch,
        labels: Labels,
        outages: Mapping[str, Array],
        rejected: Mapping[str, Array],
        switches: Switches,
    ) -> None:
        additions = self._feeding.additions(self._tracker, stretch, labels, outages, switches)
        passed = self._tracker.advance(stretch, rejected, additions)
        amounts = {name: own.at[0].sum(axis=0) for name, own in passed.items()}
        parcels = {int(name): own for name, own in passed.items() if name.isdigit()}
        for index, own in parcels.items():
            self._account(index, additions.get(str(index)), own, amounts[str(index)])
        amounts[MASS] = sum((amounts[str(index)] for index in parcels), np.zeros(len(stretch.widths)))
        if self._tablet_tag:
            amounts[TABLETS] = np.nan_to_num(amounts[MASS] / stretch[self._tablet_tag][:-1])
        if isinstance(rule := self._spec.batches, InputBatches):
            feeders = rule.feeders or self.paths.sources
            used = [own for index, own in parcels.items() if self._feeding.parcels[index].feeder in feeders]
            amounts[INPUT] = sum(
                ((own.at - own.returned + own.elsewhere)[0].sum(axis=0) for own in used), 0 * amounts[MASS]
            )
        flow = stretch[f"{self.paths.at}.flow"]
        for side, extreme in enumerate((np.minimum, np.maximum)):
            self._solved_mass[side] += float((extreme(flow[1:], flow[:-1]) * stretch.widths).sum())
        self._intervals += len(stretch.widths)
        self._rejected = merge_periods(self._rejected, stretch.clip(rejected.get(self.paths.at, NO_PERIODS)))

        assert self._recent is not None
        self._recent = self._recent.followed_by(Passing(stretch.time, amounts))
        self._settle(self._recent.settled_until())
        self._recent = self._recent.tail()

    def _account(self, index: int, addition: Addition | None, passed: Passed, curve: Array) -> None:
        fed = sum(float(flow.sum()) for flow in addition.flows()) if addition else 0.0
        parcel, gains = (
            self._feeding.parcels[index],
            (0.0, fed, passed.returned.sum(), curve.sum(), passed.elsewhere.sum()),
        )
        parcel.totals = [total + float(gain) for total, gain in zip(parcel.totals, gains, strict=True)]
        if self._curves is not None:
            self._curves.setdefault(index, (self._intervals, []))[1].append(curve)
            for name in self._batch_steps:
                flow = passed.flows.get(f"{name}:outlet")
                self._discharged.setdefault((name, index), []).append(
                    0 * curve if flow is None else flow[0].sum(axis=0)
                )

    def _passing_parcels(self, feeders: Sequence[str]) -> dict[int, Parcel]:
        assert self._recent is not None
        indices = sorted(int(name) for name in self._recent.amounts if name.isdigit())
        return {
            index: self._feeding.parcels[index] for index in indices if self._feeding.parcels[index].feeder in feeders
        }

    def _least_flow(self, feeders: Sequence[str]) -> float:
        scenario = self._scenario
        return NEGLIGIBLE_FLOW * max(
            scenario.operation.running_flow(name) or scenario.contexts[name].flow_scale for name in feeders
        )

    def _settle(self, until: float) -> None:
        """Find the transitions up to a time, and divide the product."""
        passing, span = self._recent, (self._settled, until)
        if passing is None or until <= self._settled:
            return
        starts, mixed = [], []
        for group, feeders in self._feeding.groups.items():
            changes = {index: one for index, one in enumerate(self._feeding.changes) if one.feeders[0] in feeders}
            if len(feeders) == 1 and not any(change.is_open for change in changes.values()):
                continue
            total = passing.total(map(str, self._passing_parcels(feeders)))
            shares = Shares(passing, total, self._least_flow(feeders), *span)
            found = [*self._follow_changes(passing, shares, changes)]
            found += self._find_unforeseen(passing, shares, group, [*changes.values()]) if len(feeders) > 1 else []
            for change, periods, is_starting in found:
                if self._spec.feeders is None or {*change.feeders} & {*self._spec.feeders}:
                    starts += [change.start or 0.0] * (is_starting and change.part_of is None)
                    mixed.append(periods)
        rejected = merge_periods(np.clip(self._rejected, *span))
        self._batches.add(passing, span, starts, merge_periods(*mixed), rejected)
        self._settled, self._rejected = until, self._rejected[self._rejected[:, 1] > until]

    def _follow_changes(
        self, passing: Passing, shares: Shares, changes: Mapping[int, Change]
    ) -> Iterator[tuple[Change, Array, bool]]:
        """Yield each open change of one group, with its mixed periods and whether it has just started."""
        periods_of: dict[int, Array] = {}
        for index, change in sorted(changes.items(), key=lambda item: not item[1].marker):
            if not change.is_open:
                continue
            if change.marker:
                new = passing.total([change.marker])
                old = shares.total - new
            else:
                parcels = self._passing_parcels(change.feeders)
                new = passing.total(str(parcel) for parcel in parcels if parcel >= change.first_new)
                old = passing.total(str(parcel) for parcel in parcels if parcel <= change.last_old)
            change.is_void = change.void_with is not None and changes[change.void_with].is_void
            periods, is_starting = (
                (NO_PERIODS, False) if change.is_void else change.follow(shares, old, new, self._spec.bounds)
            )
            if is_starting:
                tolerance = shares.spacing_at(change.start or 0.0)
                wholes = (i for i, other in changes.items() if i != index and change.completes(other, tolerance))
                change.part_of = next(wholes, None)
            periods_of[index], counted = periods, periods_of.get(change.part_of, NO_PERIODS)  # type: ignore[arg-type]
            masses = [
                np.diff(passing.cumulative(passing.total([MASS]), own)).sum()
                for own in (merge_periods(periods, counted), counted)
            ]
            change.mass += float(masses[0] - masses[1])
            if change.is_void or (change.start is not None and not change.is_mixed and not self._may_return(change)):
                change.is_open = False
                self._tracker.tracers.pop(change.marker, None)
            yield change, periods, is_starting

    def _may_return(self, change: Change) -> bool:
        """Return whether the plant still holds any of the lots that a change of lot replaces."""
        inside = (int(name) for name in self._tracker.tracers if name.isdigit())
        indices = {
            *self._passing_parcels(change.feeders),
            *(i for i in inside if self._feeding.parcels[i].feeder in change.feeders),
        }
        return any(index <= change.last_old for index in indices)

    def _find_unforeseen(
        self, passing: Passing, shares: Shares, group: str, known: list[Change]
    ) -> Iterator[tuple[Change, Array, bool]]:
        parcels = self._passing_parcels(self._feeding.groups[group])
        # What is in doubt belongs to a known change, and has no name yet.
        named = {index: parcel for index, parcel in parcels.items() if not parcel.is_doubtful}
        names = dict.fromkeys([*self._present[group], *(parcel.lot for parcel in named.values())])
        lots = {lot: passing.total(str(index) for index, parcel in named.items() if parcel.lot == lot) for lot in names}
        known = [change for change in known if not change.is_void]
        found, self._present[group] = unforeseen_changes(shares, lots, self._present[group], self._spec.bounds, known)
        for at, lot, old, new in found:
            feeder = next(
                one.feeder
                for one in reversed(self._feeding.parcels)
                if one.lot == lot and one.feeder in self._feeding.groups[group]
            )
            self._feeding.changes.append(Change([feeder], old, new, at, start=at, end=at, is_open=False))
            yield self._feeding.changes[-1], NO_PERIODS, True

    # Reading

    def composition(self) -> dict[str, dict[str, float]]:
        """Return each lot's fraction of each feeder's material in the product now, if it has any."""
        fractions = {}
        for feeder in self.paths.sources:
            parcels, passing = self._passing_parcels([feeder]) if self._recent else {}, self._recent
            lots = dict.fromkeys(parcel.lot for parcel in parcels.values())
            names = {lot: [str(index) for index, parcel in parcels.items() if parcel.lot == lot] for lot in lots}
            fractions[feeder] = passing.last_shares(names, self._least_flow([feeder])) if passing and names else {}
        return fractions

    def copy(self) -> "LotTracker":
        """Return a tracker that can go on without changing this one. It keeps no curves."""
        other = copy(self)
        other._tracker, other._batches, other._curves = copy(self._tracker), copy(self._batches), None
        other._feeding = copy(self._feeding)
        other.restore(self.state())
        return other

    def genealogy(self) -> Genealogy:
        """Return the transitions and the batches, if the run ends now."""
        ended, end = self.copy(), float(self._recent.time[-1]) if self._recent else 0.0
        ended._settle(end)
        feeds, order = self._feeds(end), [*self.paths.sources, *(parcel.feeder for parcel in self._feeding.parcels)]
        in_order = sorted(feeds, key=lambda feed: order.index(feed.feeder))
        names = {name: column for column, name in enumerate(dict.fromkeys(feed[:2] for feed in in_order))}
        portions = ended._batches.portions(has_tablets=bool(self._tablet_tag))
        masses, accounts = np.zeros((len(portions), len(names))), np.zeros((len(names), len(TracerAccount._fields)))
        for row, (_, amounts) in enumerate(portions):
            for name in filter(str.isdigit, amounts):
                masses[row, names[feeds[int(name)][:2]]] += amounts[name]
        for feed, parcel in zip(feeds, self._feeding.parcels, strict=True):
            accounts[names[feed[:2]]] += TracerAccount.of(*parcel.totals)
        traced = sum(portion.mass for portion, _ in portions)
        solved = min(max(traced, self._solved_mass[0]), self._solved_mass[1])
        return Genealogy(
            spec=self._spec,
            paths=self.paths,
            end=end,
            feeds=in_order,
            transitions=list_transitions(ended._feeding.changes),
            portions=[portion for portion, _ in portions],
            names=list(names),
            masses=masses,
            accounts=[TracerAccount(*row) for row in accounts.tolist()],
            untraced_share=1 - traced / solved if solved > 0 else 0.0,
            rejecting_gates=self._rejecting,
        )

    def _feeds(self, end: float) -> list[LotFeed]:
        return [
            LotFeed(one.feeder, one.lot, one.start, end if one.end is None else one.end)
            for one in self._feeding.parcels
        ]

    def responses(self) -> list[tuple[LotFeed, TracerResponse]]:
        """Return each parcel with its curve, which must have been kept."""
        assert self._curves is not None and self._recent is not None
        feeds = self._feeds(float(self._recent.time[-1]))
        return [
            (
                feeds[index],
                TracerResponse(first, np.concatenate(parts), TracerAccount.of(*self._feeding.parcels[index].totals)),
            )
            for index, (first, parts) in sorted(self._curves.items())
        ]

    def discharged(self) -> dict[str, list[tuple[LotFeed, TracerResponse]]]:
        """Return for each batch step the parcels with their curves at its outlet, and not at the place of tracing."""
        parcels = list(zip(sorted(self._curves or ()), self.responses(), strict=True))
        return {
            name: [
                (feed, response._replace(passed=np.concatenate(self._discharged[name, index])))
                for index, (feed, response) in parcels
            ]
            for name in self._batch_steps
        }

    def state(self) -> dict[str, Any]:
        recent = self._recent and {"time": self._recent.time, "amounts": dict(self._recent.amounts)}
        return {
            **{key: deepcopy(getattr(self, f"_{key}")) for key in _SIMPLE_STATE},
            "feeding": self._feeding.state(),
            "recent": recent,
            "batches": self._batches.state(),
            "tracker": self._tracker.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        for key in _SIMPLE_STATE:
            setattr(self, f"_{key}", deepcopy(state[key]))
        self._feeding.restore(state["feeding"])
        self._recent = state["recent"] and Passing(**state["recent"])
        self._batches.restore(state["batches"])
        self._tracker.restore(state["tracker"])


def simulate_with_lots(case: ValidatedCase) -> tuple[Run, Genealogy]:
    """Solve a case, and trace every lot through the whole run."""
    with errors_in_source(case.origin.name):
        tracker = LotTracker(case, keep_curves=True)
    run = simulate(case, tracing=tracker.tags)
    rejected = {decision.name: decision.periods for decision in run.decisions}
    with errors_in_source(case.origin.name):
        tracker.update(run.trajectory, case.scenario.labels, case.scenario.outages, rejected)
    return run, replace(
        tracker.genealogy(),
        lots=Lots(tracker.paths, run.trajectory, rejected, tracker.responses(), tracker.discharged()),
    )
