"""The times at which a run is solved: its rows of results, and enough between them that nothing is missed."""

import math

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array, every, snapped
from pharmaflow.quantities import show_time
from pharmaflow.rtd.disturbances import peak_density
from pharmaflow.scenarios.diversion.decision import diverters
from pharmaflow.units.sensor import Sensor

MOST_FINE_POINTS = 100_000
MOST_DECIDING_POINTS = 800_000
"""Where product is released or traced on the result."""
MOST_JUMPS = 10_000
JUST = 10 * TICK
TRACING_FINENESS = 4
SPIKE_POINTS = 200


def both_sides(instants: Array) -> Array:
    """Each instant and the moment before it, between which a result may jump."""
    return snapped(np.concatenate([instants, np.maximum(instants - JUST, 0.0)]))


def _largest(sizes: Array) -> Array:
    return np.argpartition(sizes, -MOST_JUMPS)[-MOST_JUMPS:] if len(sizes) > MOST_JUMPS else np.arange(len(sizes))


def _pulses(scenario: Scenario) -> Array:
    """When each falls, and when its front leaves the unit, which is a jump for one tank or laminar flow."""
    fronts = [
        drop.at + nominal_rtd.rtd.delay
        for drop in scenario.pulses
        if (nominal_rtd := scenario.contexts[drop.into].nominal_rtd)
    ]
    return np.append([drop.at for drop in scenario.pulses], np.array(fronts) + JUST / 2)


def _events(scenario: Scenario) -> Array:
    found = both_sides(np.append([event.at for event in scenario.events if event], _pulses(scenario)))
    return found[found <= scenario.duration]


def _changes(scenario: Scenario) -> Array:
    """Every instant at which something changes at once, and the moment before the largest of those changes."""
    sudden = [_pulses(scenario), np.array([at for own in scenario.labels.values() for at, _ in own])]
    for context in scenario.contexts.values():
        unit = context.unit
        period, first = getattr(unit, "sample_time", None), unit.delay if isinstance(unit, Sensor) else None
        if period and scenario.duration / period < MOST_DECIDING_POINTS / 2:
            sudden.append(every(period, scenario.duration, first or 0.0))
    distinct, times, sizes = np.empty(0), [np.empty(0)], [np.empty(0)]
    for signal in scenario.signals.values():
        levels = np.append(signal.first, signal.values)
        size = np.abs(np.diff(levels)) / (np.abs(levels).max() or 1.0)
        largest = _largest(size)
        times.append(signal.times[largest])
        sizes.append(size[largest])
        distinct = np.union1d(distinct, signal.times)
    sudden.append(np.concatenate(times)[_largest(np.concatenate(sizes))])
    found = np.append(both_sides(np.concatenate(sudden)), distinct if len(distinct) < MOST_DECIDING_POINTS else [])
    return found[(found >= 0) & (found <= scenario.duration)]


def _spikes(scenario: Scenario) -> Array:
    """Times that crowd in on each front at which part of a pulse leaves unmixed, so that its mass is summed rightly."""
    nominal_rtds = {drop.into: scenario.contexts[drop.into].nominal_rtd for drop in scenario.pulses}
    delays = {name: p.rtd.delay for name, p in nominal_rtds.items() if p and math.isinf(peak_density(p.rtd))}
    fronts = np.unique([drop.at + delays[drop.into] for drop in scenario.pulses if drop.into in delays])
    if not len(fronts):
        return fronts
    ages = np.geomspace(TICK, 8 * scenario.resolution(), min(SPIKE_POINTS, MOST_FINE_POINTS // len(fronts)))
    found = snapped(np.add.outer(fronts, np.concatenate([[-TICK, 0.0], ages])).ravel())
    return found[(found >= 0) & (found <= scenario.duration)]


def coarseness(scenario: Scenario, times: Array) -> list[str]:
    """A warning if the limit on points leaves them too far apart."""
    apart, quickest = float(np.diff(times).max()), 8 * scenario.resolution()
    if apart <= 2 * quickest:
        return []
    return [
        f"The run is so long that its points are {show_time(apart)} apart, though results can rise and fall in "
        f"{show_time(quickest)}. Extremes, counts and masses may miss such changes; shorten the run or its step."
    ]


def times_of(case: ValidatedCase, *, tracing: bool = False) -> tuple[Array, Array]:
    """The times to solve for, and the output times among them."""
    scenario = case.scenario
    duration, step, deciding = scenario.duration, scenario.step, tracing or bool(diverters(scenario))
    outputs = np.minimum(every(step, duration), duration)
    # A power of two, so that the grid stays put while an optimiser moves the parameters a little.
    needed = math.ceil(math.log2(step / scenario.resolution() * (TRACING_FINENESS if tracing else 1)))
    most = MOST_DECIDING_POINTS if deciding else MOST_FINE_POINTS
    parts = 2 ** max(0, min(needed, int(math.log2(most / len(outputs)))))
    fine = np.minimum(snapped(step * (np.arange(int(duration / step * parts) + 1) / parts)), duration)
    others = [m.probes.ravel() for m in case.measurements] + [_changes(scenario) if deciding else _events(scenario)]
    return np.unique(np.concatenate([fine, outputs, [duration], _spikes(scenario), *others])), outputs
