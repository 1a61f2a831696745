"""The material whose potency is unknown, because a logged input was bad while it was made."""

from collections.abc import Mapping

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.logs import Log
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.signals import Array, masses
from pharmaflow.flowsheet.solve.outputs import largest_flow
from pharmaflow.scenarios.diversion.decision import diverters, halted_at
from pharmaflow.scenarios.diversion.gate import delayed, moved
from pharmaflow.scenarios.periods import NO_PERIODS, amounts, covered, merged, share_above, stretches
from pharmaflow.scenarios.tracking.flow_paths import Ways
from pharmaflow.scenarios.tracking.propagation import Dose, follow

MISSED_SAMPLES = 5
SLOW = 0.5
"""Of the usual flow. A unit that is held below this may really have run much faster."""


def bad_spells(log: Log, duration: float, longest: float) -> Array:
    """The periods longer than `longest` in which a log is flagged bad, has not begun, or has missed its samples."""
    time, good, period = log.series.time, log.series.good, log.series.period
    ends = np.append(time[1:], max(duration, time[-1]))
    firsts, lasts = stretches(~good)
    spells = [np.column_stack([time[firsts], ends[lasts]]), np.array([[0.0, time[0]]])]
    if period and log.signal and log.pace:
        # A logger may fall silent while its feeder stands still.
        silent = np.flatnonzero(ends - time > MISSED_SAMPLES * log.pace)
        silent = silent[log.signal.at(time[silent]) != 0]
        spells.append(np.column_stack([time[silent] + period, ends[silent]]))
    found = merged(*spells)
    return merged(np.clip(found[found[:, 1] - found[:, 0] > longest], 0.0, duration))


def gaps(case: ValidatedCase) -> dict[str, dict[str, Array]]:
    """For each diverter, the spells of each logged number that are too long for it."""
    return {
        name: {
            path: spells
            for path, log in case.logs.items()
            if log.signal and len(spells := bad_spells(log, case.scenario.duration, unit.max_gap))
        }
        for name, unit in diverters(case.scenario).items()
    }


def _affected(plant: Plant, name: str) -> set[str]:
    """A sensor's setting acts through what reads it, and a controller's through what it drives."""
    sensed = [(source, reader) for source, reader in plant.read_edges if not plant.units[source].outlets]
    return reachable([name], plant.drive_edges + sensed)


def unknown_at(ways: Ways, gate: str, spells: Mapping[str, Array]) -> dict[str, Array]:
    """The periods in which a diverter receives material that each log's bad spells affect."""
    plant, found = ways.scenario.plant, {}
    upstream, unit = plant.upstream_of(gate), diverters(ways.scenario)[gate]
    probe = unit.watched(ways.scenario.contexts[gate])[0].partition(".")[0]
    for path, periods in spells.items():
        affected = _affected(plant, name := path.partition(".")[0])
        reached = []
        for other in sorted(affected & upstream - {gate}):
            marked = _reached(ways, other, path, periods, gate)
            reached += [marked, _overtaken(ways, other, gate, periods, marked)]
        if name == gate or probe in affected - upstream:
            reached.append(delayed(ways.time, halted_at(ways.trajectory, gate), periods, unit.delay))
        found[path] = merged(*reached)
    return {path: periods for path, periods in found.items() if len(periods)}


def _overtaken(ways: Ways, name: str, gate: str, spells: Array, reached: Array) -> Array:
    """A unit that seems to stand still in a spell may have run, so what lay ahead of the marked part is unknown."""
    time, flow = ways.time, ways.trajectory[f"{name}.flow"]
    flow = np.minimum(flow, largest_flow(ways.scenario, time, flow))
    usual = masses(time, flow**2).sum() / max(masses(time, flow).sum(), 1e-300)
    slow = spells[amounts(time, 1.0 * (flow < SLOW * usual), spells) > 0]
    washout = ways.washout(sorted(ways.scenario.plant.upstream_of(gate)))
    flushed = moved(time, np.isnan(ways.trajectory[f"{gate}.potency"]), slow[:, 1], washout)
    marked = np.append(reached[:, 0], np.inf)[np.searchsorted(reached[:, 1], slow[:, 1])]
    return np.column_stack([slow[:, 0], np.minimum(marked, flushed)])


def _reached(ways: Ways, name: str, path: str, spells: Array, gate: str) -> Array:
    """The share of a unit's flow that passed in the spells is marked, whatever flow the last good value implies."""
    time, makeup = ways.time, ways.makeup
    threshold = diverters(ways.scenario)[gate].unknown_share
    is_source, everything = name in makeup.sources, ways.scenario.components
    # A feeder's rate acts past its hopper, and its composition before it. Elsewhere, all that was inside is affected.
    sides = [".composition." not in path] if is_source else [True, False]
    marked, found = covered(spells, time), [NO_PERIODS]
    first, last = (int(place) for place in np.flatnonzero(marked)[[0, -1]])
    arriving = masses(time, ways.trajectory[f"{gate}.flow"])
    gated = len(ways.scenario.plant.upstream_of(gate) & set(diverters(ways.scenario))) > 1
    for carrier in ways.carriers(name) if is_source and makeup.selective else [everything]:
        flow = ways.outgoing(name, carrier, slice(0, len(time))).sum(axis=0)
        total = max(flow.sum(), 1e-9)
        dose = marked * np.maximum(flow, total * np.diff(time) / time[-1])
        for at_outlet in sides:
            fate = follow(ways, Dose(name, carrier, first, dose[first : last + 1], at_outlet), gate)
            passed, account = np.zeros(len(marked)), fate.account
            passed[fate.cells] = fate.passed
            if gated:
                # An earlier gate takes out the marked part above all, which so says nothing of the usual flow.
                account = follow(ways, Dose(name, carrier, 0, flow, at_outlet), gate).account
            # Against the unit's usual part of what reaches the gate, so that a slow line hides nothing.
            reaching = account.passed / max(account.passed + account.elsewhere - account.returned, 1e-300)
            due = arriving * total * reaching / max(arriving.sum(), 1e-300)
            found.append(share_above(time, passed, due, threshold))
    return merged(*found)
