"""The material whose potency is unknown, because a logged input was bad while it was made."""

from collections.abc import Mapping

import numpy as np

from pharmaflow.case.data import Log
from pharmaflow.case.description import Description
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.diversion import diverters
from pharmaflow.scenarios.following import Dose, follow, upstream_of
from pharmaflow.scenarios.periods import NO_PERIODS, covered, masses, merged, share_above, stretches
from pharmaflow.scenarios.ways import Ways

REGULAR = 0.9
"""A log is regular if this share of its steps are its period. Others are logged on change, and silence is no fault."""
MISSED_SAMPLES = 5


def bad_spells(log: Log, duration: float, longest: float) -> Array:
    """The periods longer than `longest` in which a log is flagged bad, has not begun, or has missed its samples."""
    time, good, period = log.series.time, log.series.good, log.series.period
    ends = np.append(time[1:], max(duration, time[-1]))
    firsts, lasts = stretches(~good)
    spells = [np.column_stack([time[firsts], ends[lasts]]), np.array([[0.0, time[0]]])]
    if period and log.signal and np.mean(np.abs(np.diff(time) - period) < period / 2) >= REGULAR:
        # A logger may fall silent while its feeder stands still.
        silent = np.flatnonzero(ends - time > MISSED_SAMPLES * period)
        silent = silent[log.signal.at(time[silent]) != 0]
        spells.append(np.column_stack([time[silent] + period, ends[silent]]))
    found = merged(*spells)
    return merged(np.clip(found[found[:, 1] - found[:, 0] > longest], 0.0, duration))


def gaps(case: Description) -> dict[str, dict[str, Array]]:
    """For each diverter, the spells of each logged number that are too long for it."""
    return {
        name: {
            path: spells
            for path, log in case.logs.items()
            if log.signal and len(spells := bad_spells(log, case.scenario.duration, unit.max_gap))
        }
        for name, unit in diverters(case.scenario).items()
    }


def unknown_at(ways: Ways, gate: str, spells: Mapping[str, Array]) -> dict[str, Array]:
    """The periods in which a diverter receives material that each log's bad spells affect."""
    plant, found = ways.scenario.plant, {}
    upstream, unit = upstream_of(plant, gate), diverters(ways.scenario)[gate]
    for path, periods in spells.items():
        name = path.partition(".")[0]
        if name == gate:
            found[path] = merged(np.minimum(periods + unit.delay, ways.time[-1]))
            continue
        # A controller's setting acts through what it drives.
        affected, waiting = set(), [name]
        while waiting:
            if (other := waiting.pop()) not in affected:
                affected.add(other)
                waiting += [driven.partition(".")[0] for driven in plant.units[other].drives().values()]
        reached = [_reached(ways, other, path, periods, gate) for other in sorted(affected & upstream)]
        found[path] = merged(*reached)
    return {path: periods for path, periods in found.items() if len(periods)}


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
    for carrier in ways.carriers(name) if is_source and makeup.selective else [everything]:
        flow = ways.outgoing(name, carrier, slice(0, len(time))).sum(axis=0)
        total = max(flow.sum(), 1e-9)
        dose = marked * np.maximum(flow, total * np.diff(time) / time[-1])
        for at_outlet in sides:
            fate = follow(ways, Dose(name, carrier, first, dose[first : last + 1], at_outlet), gate)
            passed, account = np.zeros(len(marked)), fate.account
            passed[fate.cells] = fate.passed
            # Against the unit's usual part of what reaches the gate, so that a slow line hides nothing.
            reaching = account.passed / max(account.passed + account.elsewhere - account.returned, 1e-300)
            due = arriving * total * reaching / max(arriving.sum(), 1e-300)
            found.append(share_above(time, passed, due, threshold))
    return merged(*found)
