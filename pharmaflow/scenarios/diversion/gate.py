"""A diverter's decisions and their tally, as pure functions of arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pharmaflow.flowsheet.signals import Array, masses
from pharmaflow.scenarios.periods import above, amounts, bends, covered, inside, merged, stretches, values_at
from pharmaflow.units.diverter import Diverter

LOW, HIGH, NO_READING = "low potency", "high potency", "no reading"
ROUNDING = 1e-9
"""A potency that sits on a limit is inside it, whatever the last digits say."""
DRIP = 1e-3
"""A stop in which less than this many seconds of full flow passes rejects nothing."""
SHIFTS = ndtri((np.arange(24) + 0.5) / 24)


class Tally(NamedTuple):
    """In kg, or in whatever the flow counts."""

    accepted: float
    rejected: float
    escaped: float


@dataclass(frozen=True, eq=False)
class Gate:
    """A diverter and what reaches it. Potencies are shares of the target, and NaN where nothing flows."""

    unit: Diverter
    time: Array
    flow: Array
    potency: Array
    """The prediction at the gate."""
    seen: Array
    """The potency that it acts on."""
    lower: Array | float
    upper: Array | float
    full_flow: float
    halted: Array
    """Whether material stands still on its way from the measurement."""
    imposed: Mapping[str, Array] = field(default_factory=dict)
    """Periods that are rejected whatever the potency, by their cause."""

    def causes(self) -> dict[str, Array]:
        """The periods of rejection for each cause. They may overlap."""
        stops = self._stops()
        found = {LOW: self.lower - self.seen, HIGH: self.seen - self.upper}
        found = {cause: above(self.time, excess - ROUNDING, self.unit.hysteresis) for cause, excess in found.items()}
        firsts, lasts = stretches(np.isnan(self.seen) & ~np.isnan(self.potency))
        found[NO_READING] = np.column_stack([self.time[firsts], self.time[np.minimum(lasts + 1, len(self.time) - 1)]])
        found = {cause: delayed(self.time, self.halted, periods, self.unit.delay) for cause, periods in found.items()}
        found = {cause: self._widened(periods) for cause, periods in found.items()}
        decided = merged(*found.values(), *self.imposed.values())
        for cause, periods in stops.items():
            beside = inside(decided, periods[:, 0] - DRIP) | inside(decided, periods[:, 1] + DRIP)
            found[cause] = periods[beside | (amounts(self.time, self.flow, periods) > DRIP * self.full_flow)]
        return {cause: kept for cause, periods in {**found, **self.imposed}.items() if len(kept := merged(periods))}

    def _widened(self, periods: Array) -> Array:
        before, after = self.unit.margin_before, self.unit.margin_after
        if not (len(periods) and (before or after)):
            return periods
        starts, ends = moved(self.time, np.isnan(self.potency), periods, np.array([-before, after])).T
        return np.column_stack([np.minimum(starts, periods[:, 0]), ends if after else periods[:, 1]])

    def _stops(self) -> dict[str, Array]:
        time, unit = self.time, self.unit
        firsts, lasts = stretches(np.isnan(self.potency))
        stops = np.column_stack([time[firsts], time[lasts]])
        if unit.min_flow:
            stops = merged(stops, above(time, unit.min_flow * (1 - ROUNDING) - self.flow))
        first = stops[:, 0] <= time[0]
        last = ~first & (stops[:, 1] >= time[-1])
        stops = np.clip(stops + np.array([-unit.before_stop, unit.after_start]), time[0], time[-1])
        return {"start-up": stops[first], "pause": stops[~first & ~last], "shutdown": stops[last]}

    def periods(self) -> Array:
        return merged(*self.causes().values())

    def tally(self, periods: Array) -> Tally:
        """What is accepted, rejected and expected to escape, if these periods are rejected."""
        edges = np.setdiff1d(periods, self.time)
        places = np.searchsorted(self.time, edges)
        time = np.insert(self.time, places, edges)
        flow = np.insert(self.flow, places, np.interp(edges, self.time, self.flow))
        potency = np.insert(self.potency, places, values_at(self.time, self.potency, edges))
        mass, rejected = masses(time, flow), inside(periods, time[:-1])
        risk = _chance_outside(_chords(time, potency), *self.unit.spec, self.unit.sd)
        return Tally(float(mass[~rejected].sum()), float(mass[rejected].sum()), float((mass * risk)[~rejected].sum()))

    def smoothed(self, width: float) -> Tally:
        """The expected tally if both limits were off by a normal error of sd `width`, a share of the target.

        It changes smoothly with the limits and the potency, and tends to the exact tally as `width` tends to zero.
        """
        unit = self.unit
        if not width:
            return self.tally(self.periods())
        if unit.hysteresis or unit.margin_before or unit.margin_after or unit.delay:
            shifted = (replace(self, lower=self.lower + by, upper=self.upper - by) for by in width * SHIFTS)
            return Tally(*np.mean([gate.tally(gate.periods()) for gate in shifted], axis=0).tolist())
        time, mass = self.time, masses(self.time, self.flow)
        doubt = sum(_chance_above(_chords(time, e), width) for e in (self.lower - self.seen, self.seen - self.upper))
        anyway = covered(replace(self, lower=-np.inf, upper=np.inf).periods(), time)
        accepted = mass * (1 - np.minimum(doubt, 1.0)) * (1 - anyway)
        risk = _chance_outside(_chords(time, self.potency), *unit.spec, unit.sd)
        return Tally(float(accepted.sum()), float((mass - accepted).sum()), float(accepted @ risk))


def moved(time: Array, idle: Array, instants: Array, by: Array | float) -> Array:
    """Instants shifted on a clock that stands still between idle points."""
    clock = np.append(0.0, np.cumsum(np.diff(time) * ~(idle[1:] & idle[:-1])))
    return np.interp(np.interp(instants, time, clock) + by, clock, time)


def delayed(time: Array, halted: Array, periods: Array, delay: float) -> Array:
    """When what passed a probe in these periods reaches the gate. What was measured at the start had been so before."""
    if not (delay and len(periods)):
        return periods
    later = moved(time, halted, periods, delay)
    # The probe may see moving material up to one delay before the gate does. Such a period starts as early as it could.
    firsts, lasts = stretches(halted)
    resumed = np.append(time[lasts], np.inf)[halt := np.searchsorted(time[lasts], periods[:, 0])]
    doubtful = (np.append(time[firsts], np.inf)[halt] < periods[:, 0]) & (periods[:, 1] > resumed - delay)
    later[doubtful, 0] = periods[doubtful, 0] + delay
    return np.where(periods <= time[0], periods, np.minimum(later, time[-1]))


def _chords(time: Array, values: Array) -> Array:
    """The two ends of the straight line that best stands for a curve on each interval."""
    with np.errstate(all="ignore"):
        widths = np.diff(time)
        second = np.diff(np.diff(values) / widths) / (widths[1:] + widths[:-1])
    curved = np.flatnonzero(np.abs(second) * widths[1:] ** 2 > 1e-6)
    ends = np.array([values[:-1], values[1:]])
    ends[:, curved] -= bends(time, values, curved) * widths[curved] ** 2 / 6
    return np.where(np.isnan(ends), ends[::-1], ends)


def _chance_above(ends: Array, sd: float) -> Array:
    """The mean of Φ(x/sd) while x runs straight between two ends, which is exact however small `sd` is."""
    z = np.nan_to_num(ends / max(sd, 1e-13), nan=-40.0)
    chance = ndtr(z.mean(axis=0))
    steep = np.abs(z[1] - z[0]) > 1e-3
    z = z[:, steep]
    area = z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    chance[steep] = (area[1] - area[0]) / (z[1] - z[0])
    return chance


def _chance_outside(ends: Array, low: float, high: float, sd: float) -> Array:
    return _chance_above(low - ROUNDING - ends, sd) + _chance_above(ends - high - ROUNDING, sd)
