"""Whether each feeder is running, idle or unknown: the one rule that the start, gates, lots and controllers share.

A feeder's running rate is the median of its rate, weighted by the mass that it delivers. It is idle below a hundredth
of that, and unknown during an outage of its log. A stream is idle below a hundredth of its flow at the running rates.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.periods import intersect_periods, merge_periods, true_ranges
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.signals import Array, Signal
from pharmaflow.flowsheet.unit import MaterialSource

if TYPE_CHECKING:
    from pharmaflow.flowsheet.scenario import Scenario
    from pharmaflow.flowsheet.trajectory import Trajectory

IDLE = 0.01
"""The fraction of the running rate below which a feeder or a stream is idle."""
UNKNOWN_START = "start"
"""The key of the outage before 0 s, in a run that joins a line whose content is not known."""
BEFORE_THE_START = np.array([[-1000 * limits.DURATION, 0.0]])


def stated_rates(plant: Plant) -> dict[str, float]:
    """Return the running rates of a live run, which cannot look ahead, and so goes by those that the case states."""
    return {name: rate for name, rate in plant.feeds.items() if rate}


def mass_weighted_median(rates: Array, lengths: Array) -> float:
    """Return the rate below which half of all the mass is delivered. Neither stops nor brief spikes move it."""
    order = np.argsort(rates)
    mass = np.cumsum(np.maximum(rates[order], 0.0) * lengths[order])
    return float(rates[order][np.searchsorted(mass, mass[-1] / 2)]) if len(mass) and mass[-1] > 0 else 0.0


@lru_cache(maxsize=32)
def running_level(signal: Signal, duration: float) -> float:
    """Return the level at which a rate or a speed runs. One that is zero throughout takes its largest later value."""
    edges = np.clip(np.concatenate([[0.0], signal.times, [duration]]), 0.0, duration)
    level = mass_weighted_median(signal.at((edges[1:] + edges[:-1]) / 2), np.diff(edges))
    return level or float(signal.values.max(initial=0.0))


def standby_partners(plant: Plant, feeder: str) -> list[str]:
    """Return the other feeders of the same components, whose rate a feeder that never runs is judged by."""
    units = {name: unit for name, unit in plant.units.items() if isinstance(unit, MaterialSource)}
    return [name for name, unit in units.items() if name != feeder and unit.components() == units[feeder].components()]


class OperatingState:
    """What counts as running in a scenario."""

    def __init__(self, scenario: "Scenario") -> None:
        self._scenario = scenario
        self._feeders = {name: unit for name, unit in scenario.plant.units.items() if isinstance(unit, MaterialSource)}

    @cached_property
    def _rate_signals(self) -> dict[str, Signal]:
        contexts = self._scenario.contexts
        return {name: rate for name, unit in self._feeders.items() if (rate := unit.rate_signal(contexts[name]))}

    @cached_property
    def running_rates(self) -> Mapping[str, float]:
        """Each feeder's rate while it runs."""
        scenario = self._scenario
        changing = {name: running_level(rate, scenario.duration) for name, rate in self._rate_signals.items()}
        return {**scenario.plant.feeds, **changing, **scenario.running_rates}

    @cached_property
    def idle_below(self) -> Mapping[str, float]:
        """For each feeder, the rate at or below which it is idle."""
        rates, thresholds = self.running_rates, {}
        for name, unit in self._feeders.items():
            partners = () if rates[name] else standby_partners(self._scenario.plant, name)
            usual = rates[name] or max((rates[partner] for partner in partners), default=0.0)
            thresholds[name] = IDLE * usual if unit.idle_below is None else float(unit.idle_below)
        return thresholds

    def _plant_at(self, rates: Mapping[str, float]) -> Plant:
        plant = self._scenario.plant
        return plant if rates == plant.feeds else replace(plant, steady_flows={}, driven_feeds=rates)

    @cached_property
    def running_plant(self) -> Plant:
        """The plant with every feeder at its running rate. Its `flows` are the running flows.

        Of the feeders of one component that are idle at the start while another runs, none adds to the flows.
        """
        plant, rates = self._scenario.plant, dict(self.running_rates)
        for name in self._rate_signals:
            if plant.feeds[name] <= self.idle_below[name]:
                duty = [other for other in standby_partners(plant, name) if plant.feeds[other] > self.idle_below[other]]
                rates[name] = 0.0 if duty else rates[name]
        return self._plant_at(rates)

    @cached_property
    def fastest_plant(self) -> Plant:
        """The plant with every feeder at the highest rate that an event gives it, or else at its running rate."""
        rates = dict(self.running_rates)
        for name, rate in self._rate_signals.items():
            if not any(path.startswith(f"{name}.") for path in self._scenario.logs):
                rates[name] = float(rate.values.max(initial=rate.first))
        return self._plant_at(rates)

    def running_flow(self, name: str) -> float:
        """Return the nominal mass flow through a unit while the line runs."""
        return self.running_rates[name] if name in self._feeders else self.running_plant.flows[name]

    def is_idle(self, feeder: str, flow: Array) -> Array:
        return flow <= self.idle_below[feeder]

    def periods(self, feeder: str, trajectory: "Trajectory") -> dict[str, Array]:
        """Return the periods in which a feeder was running, idle and unknown. Together they cover the trajectory."""
        time, scenario = trajectory.time, self._scenario
        outages = (
            own for path, own in scenario.outages.items() if path.startswith(f"{feeder}.") and path in scenario.inputs
        )
        unknown = merge_periods(np.clip(merge_periods(*outages), time[0], time[-1]))
        firsts, lasts = true_ranges(self.is_idle(feeder, trajectory[f"{feeder}.flow"]))
        idle = merge_periods(np.column_stack([time[firsts], time[np.minimum(lasts + 1, len(time) - 1)]]))

        def apart_from(periods: Array) -> Array:
            return merge_periods(np.concatenate([time[:1], periods.ravel(), time[-1:]]).reshape(-1, 2))

        running = apart_from(merge_periods(idle, unknown))
        return {"running": running, "idle": intersect_periods(idle, apart_from(unknown)), "unknown": unknown}
