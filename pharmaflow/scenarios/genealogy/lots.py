"""Each raw-material lot followed to the product."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pharmaflow import progress
from pharmaflow.flowsheet.periods import coverage
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, interval_integrals
from pharmaflow.flowsheet.streams import component_of, kind_of
from pharmaflow.scenarios.tracking.flow_paths import Carrier, FlowPaths
from pharmaflow.scenarios.tracking.phases import initial_tracer
from pharmaflow.scenarios.tracking.propagation import Injection, TracerImpulse, TracerResponse, propagate, superpose

UNNAMED = "(no lot)"


class LotFeed(NamedTuple):
    """One lot as one feeder fed it in one period, with its response. A pulse counts as a lot too."""

    feeder: str
    lot: str
    start: float
    end: float
    response: TracerResponse


def lot_schedule(scenario: Scenario, feeder: str) -> list[tuple[float, str]]:
    """Return the lots of a feeder in order, each with the time from which it is fed."""
    lots = [(0.0, getattr(scenario.plant.units[feeder], "lot", None) or UNNAMED)]
    for at, lot in scenario.labels.get(f"{feeder}.lot", ()):
        if lot != lots[-1][1] and at < scenario.duration:
            lots.append((max(at, 0.0), lot))
    return lots


def changes_lots(scenario: Scenario) -> bool:
    """Return whether any feeder changes its lot during the run."""
    return any(len(lot_schedule(scenario, name)) > 1 for name in scenario.contexts)


def trace_feed(
    paths: FlowPaths,
    feeder: str,
    period: tuple[float, float],
    at: str,
    *,
    through_hopper: bool = False,
    with_initial: bool = False,
    until: int | None = None,
) -> TracerResponse:
    """Return the response at the unit `at` to what a feeder delivers in a period.

    With `through_hopper`, the material is marked as it enters the top of the hopper instead. `with_initial` adds what
    the plant holds of that feeder's material at 0 s.
    """
    start, end = period
    time = paths.time
    first = min(int(np.searchsorted(time, start, side="right")) - 1, len(time) - 2)
    last = max(int(np.searchsorted(time, end)), first + 1)
    points = slice(first, last + 1)
    in_period = coverage(np.array([[start, end]]), time[points])
    carriers = paths.carriers(feeder)
    # Unless some unit treats components differently, one tracer serves for all that the feeder delivers.
    groups = [[carrier] for carrier in carriers] if paths.holdup_kinds.selective else [carriers]
    responses = []
    for group in groups:
        carrier = sum(group, ())
        injection = Injection(
            feeder,
            carrier,
            first,
            masses=in_period * paths.carrier_outflow(feeder, carrier, points).sum(axis=0),
            at_outlet=not through_hopper,
            impulses=_lumps(paths, feeder, carrier, period) if feeder != at else [],
            initial=_initial_material(paths, feeder, group, through_hopper) if with_initial else {},
        )
        responses.append(propagate(paths, injection, at, until))
    return superpose(responses)


def _lumps(paths: FlowPaths, feeder: str, carrier: Carrier, period: tuple[float, float]) -> list[TracerImpulse]:
    """Return the lumps of a carrier that fall from a feeder into the next unit in a period."""
    context = paths.scenario.contexts[feeder]
    destination = context.unit.destinations()[context.unit.outlets[0]] or ""
    return [
        TracerImpulse(at, destination.partition(".")[0], mass, kind_of(key))
        for at, key, mass in context.impulses
        if period[0] <= at < period[1] and component_of(key) in carrier
    ]


def _initial_material(
    paths: FlowPaths, feeder: str, carriers: Sequence[Carrier], with_hopper: bool
) -> dict[str, Array]:
    """Return what each unit holds of a feeder's material at 0 s, by phase."""
    initial = dict.fromkeys(paths.scenario.contexts, np.zeros(paths.holdup_kinds.phase_count))
    for carrier in carriers:
        for name, mass in initial_tracer(paths, feeder, carrier).items():
            initial[name] = initial[name] + mass * (with_hopper or name != feeder)
    return initial


@dataclass(frozen=True, eq=False)
class Lots:
    """All the material that passes the main outlet of the unit `at`, by where it came from."""

    flow_paths: FlowPaths
    at: str

    @cached_property
    def feeders(self) -> list[str]:
        """The feeders whose material can reach the place of tracing."""
        plant = self.flow_paths.scenario.plant
        upstream = plant.upstream_of(self.at)
        return [name for name in plant.units if name in upstream and name in self.flow_paths.holdup_kinds.sources]

    @cached_property
    def feeds(self) -> list[LotFeed]:
        """Every period of feeding of every lot, and then the pulses."""
        paths, scenario, feeds = self.flow_paths, self.flow_paths.scenario, []
        with progress.task("Tracing lots") as report_progress:
            for count, feeder in enumerate(self.feeders):
                schedule = lot_schedule(scenario, feeder)
                for index, (start, lot) in enumerate(schedule):
                    end = schedule[index + 1][0] if index + 1 < len(schedule) else scenario.duration
                    response = trace_feed(
                        paths, feeder, (start, end), self.at, through_hopper=True, with_initial=index == 0
                    )
                    feeds.append(LotFeed(feeder, lot, start, end, response))
                    report_progress((count + (index + 1) / len(schedule)) / len(self.feeders))
        return feeds + self._trace_pulses()

    def _trace_pulses(self) -> list[LotFeed]:
        paths, feeds = self.flow_paths, []
        upstream = paths.scenario.plant.upstream_of(self.at)
        for event in paths.scenario.events:
            if event and (pulse := event.pulse) and pulse.into in upstream and event.at < paths.scenario.duration:
                at, component = float(event.at), pulse.component
                first = max(int(np.searchsorted(paths.time, at - 1e-7)) - 1, 0)
                carrier = paths.reacting if component in paths.reacting else (component,)
                phase = kind_of(paths.scenario.key_of_pulse(pulse))
                response = propagate(
                    paths, Injection(pulse.into, carrier, first, np.array([pulse.mass]), phase=phase), self.at
                )
                feeds.append(LotFeed(f"pulse into {pulse.into}", component, at, at, response))
        return feeds

    def summed(self, feeds: Sequence[LotFeed]) -> Array:
        """Return the mass from these feeds that passes in each interval of the run."""
        total = np.zeros(len(self.flow_paths.time) - 1)
        for feed in feeds:
            total[feed.response.intervals] += feed.response.passed
        return total

    def of(self, feeder: str) -> list[LotFeed]:
        return [feed for feed in self.feeds if feed.feeder == feeder]

    @cached_property
    def cumulative_mass(self) -> Array:
        """The mass that has passed by each time."""
        return np.append(0.0, np.cumsum(self.summed(self.feeds)))

    def mass_between(self, start: float, end: float) -> float:
        return float(np.diff(np.interp([start, end], self.flow_paths.time, self.cumulative_mass))[0])

    def untraced_share(self) -> float:
        """Return the share of the solver's own flow at the place of tracing that the lots do not account for."""
        solved = interval_integrals(self.flow_paths.time, self.flow_paths.trajectory[f"{self.at}.flow"]).sum()
        return float(1 - self.cumulative_mass[-1] / solved) if solved > 0 else 0.0
