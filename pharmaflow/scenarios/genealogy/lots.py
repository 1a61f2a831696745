"""Each raw-material lot followed to the product."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pharmaflow import progress
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, masses
from pharmaflow.flowsheet.streams import component_of, kind_of
from pharmaflow.scenarios.periods import covered
from pharmaflow.scenarios.tracking.flow_paths import Ways
from pharmaflow.scenarios.tracking.phases import first_contents
from pharmaflow.scenarios.tracking.propagation import Dose, Fate, follow, together

UNNAMED = "(no lot)"


class Parcel(NamedTuple):
    """One lot, for one period of feeding. A pulse is a parcel too."""

    feeder: str
    lot: str
    start: float
    end: float
    fate: Fate


def lots_of(scenario: Scenario, feeder: str) -> list[tuple[float, str]]:
    """The time from which each lot is fed."""
    lots = [(0.0, getattr(scenario.plant.units[feeder], "lot", None) or UNNAMED)]
    for at, lot in scenario.labels.get(f"{feeder}.lot", ()):
        if lot != lots[-1][1] and at < scenario.duration:
            lots.append((max(at, 0.0), lot))
    return lots


def changes_lots(scenario: Scenario) -> bool:
    return any(len(lots_of(scenario, name)) > 1 for name in scenario.contexts)


def fed_between(
    ways: Ways,
    feeder: str,
    period: tuple[float, float],
    at: str,
    *,
    loaded: bool = False,
    with_start: bool = False,
    until: int | None = None,
) -> Fate:
    """The fate of what a feeder delivers in a period or, if `loaded`, of what enters the top of its hopper.

    `with_start` adds what the plant holds of that feeder's material at 0 s.
    """
    start, end = period
    time, context, makeup = ways.time, ways.scenario.contexts[feeder], ways.makeup
    first = min(int(np.searchsorted(time, start, side="right")) - 1, len(time) - 2)
    points = slice(first, max(int(np.searchsorted(time, end)), first + 1) + 1)
    during = covered(np.array([[start, end]]), time[points])
    into = (context.unit.destinations()[context.unit.outlets[0]] or "").partition(".")[0]
    lumps = [lump for lump in context.impulses if start <= lump[0] < end and feeder != at]
    carriers, fates = ways.carriers(feeder), []
    for group in [[carrier] for carrier in carriers] if makeup.selective else [carriers]:
        carrier, contents = sum(group, ()), dict.fromkeys(ways.scenario.contexts, np.zeros(makeup.rows))
        for one in group if with_start else ():
            for name, mass in first_contents(ways, feeder, one).items():
                contents[name] = contents[name] + mass * (loaded or name != feeder)
        own = [(when, into, mass, kind_of(key)) for when, key, mass in lumps if component_of(key) in carrier]
        fed = during * ways.outgoing(feeder, carrier, points).sum(axis=0)
        fates.append(follow(ways, Dose(feeder, carrier, first, fed, not loaded, own, contents), at, until))
    return together(fates)


@dataclass(frozen=True, eq=False)
class Lots:
    """All the material that passes the main outlet of the unit `at`, by where it came from."""

    ways: Ways
    at: str

    @cached_property
    def feeders(self) -> list[str]:
        upstream = self.ways.scenario.plant.upstream_of(self.at)
        return [
            name for name in self.ways.scenario.plant.units if name in upstream and name in self.ways.makeup.sources
        ]

    @cached_property
    def parcels(self) -> list[Parcel]:
        ways, scenario, found = self.ways, self.ways.scenario, []
        with progress.task("Tracing lots") as done:
            for count, feeder in enumerate(self.feeders):
                lots = lots_of(scenario, feeder)
                for index, (start, lot) in enumerate(lots):
                    end = lots[index + 1][0] if index + 1 < len(lots) else scenario.duration
                    fate = fed_between(ways, feeder, (start, end), self.at, loaded=True, with_start=index == 0)
                    found.append(Parcel(feeder, lot, start, end, fate))
                    done((count + (index + 1) / len(lots)) / len(self.feeders))
        return found + self._pulses()

    def _pulses(self) -> list[Parcel]:
        ways, found = self.ways, []
        upstream = ways.scenario.plant.upstream_of(self.at)
        for event in ways.scenario.events:
            if event and (pulse := event.pulse) and pulse.into in upstream and event.at < ways.scenario.duration:
                at, component = float(event.at), pulse.component
                first = max(int(np.searchsorted(ways.time, at - 1e-7)) - 1, 0)
                carrier = ways.reacting if component in ways.reacting else (component,)
                phase = kind_of(ways.scenario.key_of_pulse(pulse))
                fate = follow(ways, Dose(pulse.into, carrier, first, np.array([pulse.mass]), phase=phase), self.at)
                found.append(Parcel(f"pulse into {pulse.into}", component, at, at, fate))
        return found

    def summed(self, parcels: Sequence[Parcel]) -> Array:
        """The mass of these parcels that passes in each interval of the run."""
        total = np.zeros(len(self.ways.time) - 1)
        for parcel in parcels:
            total[parcel.fate.cells] += parcel.fate.passed
        return total

    def of(self, feeder: str) -> list[Parcel]:
        return [parcel for parcel in self.parcels if parcel.feeder == feeder]

    @cached_property
    def so_far(self) -> Array:
        """All that has passed, by each time."""
        return np.append(0.0, np.cumsum(self.summed(self.parcels)))

    def mass_between(self, start: float, end: float) -> float:
        return float(np.diff(np.interp([start, end], self.ways.time, self.so_far))[0])

    def untraced(self) -> float:
        """The share of the solver's own flow at the place that the lots do not account for."""
        solved = masses(self.ways.time, self.ways.trajectory[f"{self.at}.flow"]).sum()
        return float(1 - self.so_far[-1] / solved) if solved > 0 else 0.0
