"""A diverter's decisions and their tally, as pure functions of arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pharmaflow.flowsheet.periods import (
    coverage,
    curvature,
    integrate_over,
    interpolate,
    merge_periods,
    periods_above,
    true_ranges,
    within_periods,
)
from pharmaflow.flowsheet.signals import Array, interval_integrals
from pharmaflow.units.diverter import Diverter

LOW, HIGH, NO_READING = "low potency", "high potency", "no reading"
ROUNDING = 1e-9
"""A potency that sits on a limit is inside it, whatever the last digits say."""
NEGLIGIBLE_TIME = 1e-3
"""A stop in which less than this many seconds of full flow passes rejects nothing."""
NORMAL_QUANTILES = ndtri((np.arange(24) + 0.5) / 24)
"""Equally likely values of a standard normal error, over which a tally is averaged to smooth it."""


class Tally(NamedTuple):
    """The amounts that a gate accepts, rejects and lets escape, in kg or in whatever the flow counts."""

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
    """The predicted potency at the gate."""
    seen: Array
    """The potency that the gate acts on: a measurement, or else the prediction."""
    lower: Array | float
    upper: Array | float
    full_flow: float
    halted: Array
    """Whether material stands still on its way from the measurement."""
    imposed: Mapping[str, Array] = field(default_factory=dict)
    """Periods that are rejected whatever the potency, by their cause."""

    def causes(self) -> dict[str, Array]:
        """Return the periods of rejection for each cause. They may overlap."""
        causes = {
            cause: self._add_margins(delay_periods(self.time, self.halted, periods, self.unit.delay))
            for cause, periods in self._alarms().items()
        }
        rejected = merge_periods(*causes.values(), *self.imposed.values())
        for cause, periods in self._stops().items():
            starts, ends = periods.T
            adjoins = within_periods(rejected, starts - NEGLIGIBLE_TIME) | within_periods(
                rejected, ends + NEGLIGIBLE_TIME
            )
            has_flow = integrate_over(self.time, self.flow, periods) > NEGLIGIBLE_TIME * self.full_flow
            causes[cause] = periods[adjoins | has_flow]
        causes = {cause: merge_periods(periods) for cause, periods in {**causes, **self.imposed}.items()}
        return {cause: periods for cause, periods in causes.items() if len(periods)}

    def _alarms(self) -> dict[str, Array]:
        """Return the periods in which the potency that the gate acts on is too low, too high or missing."""
        time, hysteresis = self.time, self.unit.hysteresis
        firsts, lasts = true_ranges(np.isnan(self.seen) & ~np.isnan(self.potency))
        return {
            LOW: periods_above(time, self.lower - self.seen - ROUNDING, hysteresis),
            HIGH: periods_above(time, self.seen - self.upper - ROUNDING, hysteresis),
            NO_READING: np.column_stack([time[firsts], time[np.minimum(lasts + 1, len(time) - 1)]]),
        }

    def _add_margins(self, periods: Array) -> Array:
        before, after = self.unit.margin_before, self.unit.margin_after
        if not (len(periods) and (before or after)):
            return periods
        starts, ends = shift_in_running_time(self.time, np.isnan(self.potency), periods, np.array([-before, after])).T
        return np.column_stack([np.minimum(starts, periods[:, 0]), ends if after else periods[:, 1]])

    def _stops(self) -> dict[str, Array]:
        """Return the periods that are rejected about a start-up, a pause or a shutdown."""
        time, unit = self.time, self.unit
        firsts, lasts = true_ranges(np.isnan(self.potency))
        stops = np.column_stack([time[firsts], time[lasts]])
        if unit.min_flow:
            stops = merge_periods(stops, periods_above(time, unit.min_flow * (1 - ROUNDING) - self.flow))
        at_start = stops[:, 0] <= time[0]
        at_end = ~at_start & (stops[:, 1] >= time[-1])
        stops = np.clip(stops + np.array([-unit.before_stop, unit.after_start]), time[0], time[-1])
        return {"start-up": stops[at_start], "pause": stops[~at_start & ~at_end], "shutdown": stops[at_end]}

    def periods(self) -> Array:
        return merge_periods(*self.causes().values())

    def tally(self, periods: Array) -> Tally:
        """Return what is accepted, rejected and expected to escape, if these periods are rejected."""
        edges = np.setdiff1d(periods, self.time)
        places = np.searchsorted(self.time, edges)
        time = np.insert(self.time, places, edges)
        flow = np.insert(self.flow, places, np.interp(edges, self.time, self.flow))
        potency = np.insert(self.potency, places, interpolate(self.time, self.potency, edges))
        mass, rejected = interval_integrals(time, flow), within_periods(periods, time[:-1])
        risk = _chance_outside(_fit_chords(time, potency), *self.unit.spec, self.unit.sd)
        return Tally(float(mass[~rejected].sum()), float(mass[rejected].sum()), float((mass * risk)[~rejected].sum()))

    def smoothed(self, width: float) -> Tally:
        """Return the expected tally if both limits were off by a normal error of sd `width`, a share of the target.

        It changes smoothly with the limits and the potency, and tends to the exact tally as `width` tends to zero.
        """
        unit = self.unit
        if not width:
            return self.tally(self.periods())
        if unit.hysteresis or unit.margin_before or unit.margin_after or unit.delay:
            shifted = (
                replace(self, lower=self.lower + shift, upper=self.upper - shift) for shift in width * NORMAL_QUANTILES
            )
            return Tally(*np.mean([gate.tally(gate.periods()) for gate in shifted], axis=0).tolist())
        time, mass = self.time, interval_integrals(self.time, self.flow)
        excesses = (self.lower - self.seen, self.seen - self.upper)
        chance_rejected = sum(_chance_above(_fit_chords(time, excess), width) for excess in excesses)
        always_rejected = coverage(replace(self, lower=-np.inf, upper=np.inf).periods(), time)
        accepted = mass * (1 - np.minimum(chance_rejected, 1.0)) * (1 - always_rejected)
        risk = _chance_outside(_fit_chords(time, self.potency), *unit.spec, unit.sd)
        return Tally(float(accepted.sum()), float((mass - accepted).sum()), float(accepted @ risk))


def shift_in_running_time(time: Array, idle: Array, instants: Array, shift: Array | float) -> Array:
    """Shift instants on a clock that stands still between idle points."""
    clock = np.append(0.0, np.cumsum(np.diff(time) * ~(idle[1:] & idle[:-1])))
    return np.interp(np.interp(instants, time, clock) + shift, clock, time)


def delay_periods(time: Array, halted: Array, periods: Array, delay: float) -> Array:
    """Return when the material that passed a probe in these periods reaches the gate.

    Whatever was measured at the start is taken to have been so before it.
    """
    if not (delay and len(periods)):
        return periods
    later = shift_in_running_time(time, halted, periods, delay)
    # The probe may see moving material up to one delay before the gate does. Such a period starts as early as it could.
    firsts, lasts = true_ranges(halted)
    halt = np.searchsorted(time[lasts], periods[:, 0])
    resumed = np.append(time[lasts], np.inf)[halt]
    during_halt = (np.append(time[firsts], np.inf)[halt] < periods[:, 0]) & (periods[:, 1] > resumed - delay)
    later[during_halt, 0] = periods[during_halt, 0] + delay
    return np.where(periods <= time[0], periods, np.minimum(later, time[-1]))


def _fit_chords(time: Array, values: Array) -> Array:
    """Return the two ends of the straight line that best stands for a curve on each interval."""
    with np.errstate(all="ignore"):
        widths = np.diff(time)
        second_difference = np.diff(np.diff(values) / widths) / (widths[1:] + widths[:-1])
    curved = np.flatnonzero(np.abs(second_difference) * widths[1:] ** 2 > 1e-6)
    ends = np.array([values[:-1], values[1:]])
    ends[:, curved] -= curvature(time, values, curved) * widths[curved] ** 2 / 6
    return np.where(np.isnan(ends), ends[::-1], ends)


def _chance_above(ends: Array, sd: float) -> Array:
    """Return the mean of Φ(x/sd) while x runs straight between two ends, which is exact however small `sd` is."""
    z = np.nan_to_num(ends / max(sd, 1e-13), nan=-40.0)
    chance = ndtr(z.mean(axis=0))
    steep = np.abs(z[1] - z[0]) > 1e-3
    z = z[:, steep]
    area = z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    chance[steep] = (area[1] - area[0]) / (z[1] - z[0])
    return chance


def _chance_outside(ends: Array, low: float, high: float, sd: float) -> Array:
    return _chance_above(low - ROUNDING - ends, sd) + _chance_above(ends - high - ROUNDING, sd)
