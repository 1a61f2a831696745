"""The material whose potency is unknown, because a logged input was bad while it was made."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pharmaflow.flowsheet.periods import (
    NO_PERIODS,
    coverage,
    integrate_over,
    merge_periods,
    periods_above_share,
    shift_in_running_time,
    true_ranges,
)
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, interval_integrals
from pharmaflow.flowsheet.solve.outputs import largest_flow
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths, HoldupKinds
from pharmaflow.scenarios.tracking.propagation import Injection, propagate
from pharmaflow.units.diverter import diverters

SLOW_SHARE = 0.5
"""A unit whose log is held below this share of its usual flow may really have run much faster."""


class UnknownMaterial:
    """The periods in which a gate receives unknown material, within each stretch by itself."""

    def __init__(self, scenario: Scenario, route: Route, gate: str) -> None:
        self._kinds, self._gate, self._max_gap = HoldupKinds(scenario, route), gate, diverters(scenario)[gate].max_gap
        self.tags = self._kinds.tags()

    def update(
        self, stretch: Trajectory, outages: Mapping[str, Array], rejected: Mapping[str, Array]
    ) -> dict[str, Array]:
        gaps = {path: periods[np.diff(periods)[:, 0] > self._max_gap] for path, periods in outages.items()}
        gaps = {path: periods for path, periods in gaps.items() if len(periods)}
        return unknown_periods(FlowPaths(self._kinds, stretch), self._gate, gaps) if gaps else {}

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """There is nothing to restore."""


def units_acted_on(plant: Plant, name: str) -> set[str]:
    """Return the units on which a unit's settings act.

    A sensor's setting acts through what reads it, and a controller's through what it drives.
    """
    sensed = [(source, reader) for source, reader in plant.read_edges if not plant.units[source].outlets]
    return reachable([name], plant.drive_edges + sensed)


def unknown_periods(paths: FlowPaths, gate: str, gaps: Mapping[str, Array]) -> dict[str, Array]:
    """Return, for each log, the periods in which a diverter receives material that the log's gaps affect."""
    plant, unknown = paths.scenario.plant, {}
    upstream = plant.upstream_of(gate)
    for path, periods in gaps.items():
        name = path.partition(".")[0]
        affected = units_acted_on(plant, name)
        reached = []
        for other in sorted(affected & upstream - {gate}):
            marked = _marked_periods(paths, other, path, periods, gate)
            reached += [marked, _periods_ahead(paths, other, gate, periods, marked)]
        unknown[path] = merge_periods(*reached)
    return {path: periods for path, periods in unknown.items() if len(periods)}


def _periods_ahead(paths: FlowPaths, name: str, gate: str, gaps: Array, marked: Array) -> Array:
    """Return the periods in which a gate receives the material that lay ahead of the marked part.

    A unit that seems to stand still in a gap may have run, so that material is unknown too.
    """
    time, flow = paths.time, paths.trajectory[f"{name}.flow"]
    flow = np.minimum(flow, largest_flow(paths.scenario, time, flow))
    usual_flow = interval_integrals(time, flow**2).sum() / max(interval_integrals(time, flow).sum(), 1e-300)
    slow = gaps[integrate_over(time, 1.0 * (flow < SLOW_SHARE * usual_flow), gaps) > 0]
    washout = paths.washout_time(sorted(paths.scenario.plant.upstream_of(gate)))
    idle = time[np.column_stack(true_ranges(np.isnan(paths.trajectory[f"{gate}.potency"])))]
    flushed = np.minimum(shift_in_running_time(idle, slow[:, 1], washout), time[-1])
    next_marked = np.append(marked[:, 0], np.inf)[np.searchsorted(marked[:, 1], slow[:, 1])]
    return np.column_stack([slow[:, 0], np.minimum(next_marked, flushed)])


def _marked_periods(paths: FlowPaths, name: str, path: str, gaps: Array, gate: str) -> Array:
    """Mark what passes a unit in the gaps with a tracer, and return the periods in which it is at the gate.

    At least the mean flow is marked, whatever flow the last good value implies.
    """
    time, kinds = paths.time, paths.holdup_kinds
    threshold = diverters(paths.scenario)[gate].unknown_share
    is_source, components = name in kinds.sources, paths.scenario.components
    # A feeder's rate acts past its hopper, and its composition before it. Elsewhere, all that was inside is affected.
    at_outlet_choices = [".composition." not in path] if is_source else [True, False]
    marked, periods = coverage(gaps, time), [NO_PERIODS]
    first, last = (int(place) for place in np.flatnonzero(marked)[[0, -1]])
    arriving = interval_integrals(time, paths.trajectory[f"{gate}.flow"])
    has_earlier_gate = len(paths.scenario.plant.upstream_of(gate) & set(diverters(paths.scenario))) > 1
    for carrier in paths.carriers(name) if is_source and kinds.selective else [components]:
        flow = paths.carrier_outflow(name, carrier, slice(0, len(time))).sum(axis=0)
        total = max(flow.sum(), 1e-9)
        injected = marked * np.maximum(flow, total * np.diff(time) / time[-1])
        for at_outlet in at_outlet_choices:
            response = propagate(paths, Injection(name, carrier, first, injected[first : last + 1], at_outlet), gate)
            passed, account = np.zeros(len(marked)), response.account
            passed[response.intervals] = response.passed
            if has_earlier_gate:
                # An earlier gate rejects the marked part above all, so the usual split needs a tracer of its own.
                account = propagate(paths, Injection(name, carrier, 0, flow, at_outlet), gate).account
            # Compare with the unit's usual part of what reaches the gate, so that a slow line hides nothing.
            reaching = account.passed / max(account.passed + account.elsewhere - account.returned, 1e-300)
            expected = arriving * total * reaching / max(arriving.sum(), 1e-300)
            periods.append(periods_above_share(time, passed, expected, threshold))
    return merge_periods(*periods)
