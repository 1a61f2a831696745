"""The times at which a run is solved: its rows of results, and enough between them that nothing is missed."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import BEFORE_JUMP, TICK, Array, distinct, every, snap
from pharmaflow.quantities import show_time
from pharmaflow.rtd.disturbances import peak_density
from pharmaflow.units.diverter import diverters
from pharmaflow.units.sensor import Sensor

MOST_FINE_POINTS = 100_000
MOST_DECISION_POINTS = 800_000
"""The limit on points where product is released or traced on the result."""
MOST_JUMPS = 10_000
TRACING_REFINEMENT, MOST_REFINED_POINTS = 4, 40_000
"""Lots are traced on points up to this many times closer, as long as there are no more than so many."""
SPIKE_POINTS = 200
RESTART_RATIO = 10
"""An input that jumps to this many times its value may restart a unit."""


def both_sides(instants: Array) -> Array:
    """Return each instant and the moment before it, between which a result may jump."""
    return snap(np.concatenate([instants, np.maximum(instants - BEFORE_JUMP, 0.0)]))


def _largest_jumps(sizes: Array) -> Array:
    return np.argpartition(sizes, -MOST_JUMPS)[-MOST_JUMPS:] if len(sizes) > MOST_JUMPS else np.arange(len(sizes))


def _impulse_times(scenario: Scenario) -> Array:
    """Return when each impulse enters, and when its front leaves the unit, a jump for a CSTR or laminar flow."""
    fronts = [
        impulse.at + nominal_rtd.rtd.delay
        for impulse in scenario.pulses
        if (nominal_rtd := scenario.contexts[impulse.into].nominal_rtd)
    ]
    return np.append([impulse.at for impulse in scenario.pulses], np.array(fronts) + BEFORE_JUMP / 2)


def _event_times(scenario: Scenario) -> Array:
    instants = both_sides(np.append([event.at for event in scenario.events if event], _impulse_times(scenario)))
    return instants[instants <= scenario.duration]


def _sudden_times(scenario: Scenario) -> Array:
    """Return the instants of impulses, changes of lot and samples."""
    sudden = [_impulse_times(scenario), np.array([at for labels in scenario.labels.values() for at, _ in labels])]
    for context in scenario.contexts.values():
        unit = context.unit
        period, first = getattr(unit, "sample_time", None), unit.delay if isinstance(unit, Sensor) else None
        if period and (scenario.duration - scenario.since) / period < MOST_DECISION_POINTS / 2:
            sudden.append(every(period, scenario.duration, first or 0.0, scenario.since))
    return np.concatenate(sudden)


def _jump_times(scenario: Scenario) -> Array:
    """Return every instant at which something jumps, and the moment before the largest of those jumps."""
    sudden = [_sudden_times(scenario)]
    changes, times, sizes = np.empty(0), [np.empty(0)], [np.empty(0)]
    for signal in scenario.signals.values():
        levels = np.append(signal.first, signal.values)
        size = np.abs(np.diff(levels)) / (np.abs(levels).max() or 1.0)
        largest = _largest_jumps(size)
        times.append(signal.times[largest])
        sizes.append(size[largest])
        changes = np.union1d(changes, signal.times)
    sudden.append(np.concatenate(times)[_largest_jumps(np.concatenate(sizes))])
    instants = np.append(both_sides(np.concatenate(sudden)), changes if len(changes) < MOST_DECISION_POINTS else [])
    return instants[(instants >= 0) & (instants <= scenario.duration)]


def _restart_times(scenario: Scenario) -> Array:
    """Return when a unit may start again that passes on at once a part of what it gathered while it stood still."""
    times = [np.empty(0)]
    for signal in scenario.inputs.values():
        before = np.append(signal.first, signal.values)[:-1]
        times.append(signal.times[signal.values > RESTART_RATIO * np.abs(before)])
    restarts = np.concatenate(times)[: MOST_FINE_POINTS // SPIKE_POINTS]
    nominal_rtds = (context.nominal_rtd for context in scenario.contexts.values())
    spiky = (nominal and not nominal.rtd.delay and math.isinf(peak_density(nominal.rtd)) for nominal in nominal_rtds)
    return restarts if len(restarts) and any(spiky) else restarts[:0]


def _spike_times(scenario: Scenario, resolution: float) -> Array:
    """Return times that crowd in on each front at which part of an impulse or of a gathered load leaves unmixed.

    Without them, the mass in the spike would be summed wrongly.
    """
    nominal_rtds = {impulse.into: scenario.contexts[impulse.into].nominal_rtd for impulse in scenario.pulses}
    delays = {
        name: nominal.rtd.delay
        for name, nominal in nominal_rtds.items()
        if nominal and math.isinf(peak_density(nominal.rtd))
    }
    arrivals = [impulse.at + delays[impulse.into] for impulse in scenario.pulses if impulse.into in delays]
    fronts = distinct(np.array(arrivals), _restart_times(scenario))
    if not len(fronts):
        return fronts
    ages = np.geomspace(TICK, 8 * resolution, min(SPIKE_POINTS, MOST_FINE_POINTS // len(fronts)))
    instants = snap(np.add.outer(fronts, np.concatenate([[-TICK, 0.0], ages])).ravel())
    return instants[(instants >= 0) & (instants <= scenario.duration)]


def resolution_warnings(scenario: Scenario, times: Array) -> list[str]:
    """Warn if the limit on points leaves them too far apart."""
    spacing, quickest = float(np.diff(times).max()), 8 * scenario.resolution()
    if spacing <= 2 * quickest:
        return []
    return [
        f"The run is so long that its points are {show_time(spacing)} apart, though results can rise and fall in "
        f"{show_time(quickest)}. Extremes, counts and masses may miss such changes; shorten the run or its step."
    ]


@lru_cache(maxsize=2)
def _even_times(step: float, duration: float, subdivisions: int) -> Array:
    """Return the output times, with each step between them subdivided."""
    times = np.minimum(every(step, duration), duration)
    if subdivisions > 1:
        fine = snap(step * (np.arange(int(duration / step * subdivisions) + 1) / subdivisions))
        times = distinct(times, np.minimum(fine, duration))
    times.flags.writeable = False
    return times


def build_time_grid(case: ValidatedCase, *, tracing: bool = False) -> tuple[Array, Array]:
    """Return the times to solve for, and the output times among them."""
    scenario = case.scenario
    duration, step, decides_product = scenario.duration, scenario.step, tracing or bool(diverters(scenario))
    outputs = _even_times(step, duration, 1)
    # A power of two, so that the grid stays put while an optimiser moves the parameters a little.
    resolution = scenario.resolution()
    refinement = min(max(MOST_REFINED_POINTS * resolution / duration, 1), TRACING_REFINEMENT) if tracing else 1
    halvings = math.ceil(math.log2(step / resolution * refinement))
    most = MOST_DECISION_POINTS if decides_product else MOST_FINE_POINTS
    subdivisions = 2 ** max(0, min(halvings, int(math.log2(most / len(outputs)))))
    others = [measurement.probes.ravel() for measurement in case.measurements] + [
        _jump_times(scenario) if decides_product else _event_times(scenario)
    ]
    fine = _even_times(step, duration, subdivisions)
    return distinct(fine, np.array([duration]), _spike_times(scenario, resolution), *others), outputs


def window_grid(window: Scenario, resolution: float) -> Array:
    """Return the times to solve for in one window of a run without end. They do not depend on its bounds."""
    beyond = replace(window, duration=window.duration + 2 * BEFORE_JUMP)
    jumps = np.concatenate([_sudden_times(beyond), *(signal.times for signal in beyond.signals.values())])
    even = every(2.0 ** math.floor(math.log2(resolution)), window.duration, since=window.since)
    times = np.concatenate([even, both_sides(jumps), _spike_times(beyond, resolution)])
    return np.unique(times[(times >= window.since) & (times <= window.duration)])
