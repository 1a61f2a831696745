"""What reaches a diverter, and the tally of what it accepts, rejects and lets escape."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pharmaflow.flowsheet.periods import coverage, curvature, interpolate, within_periods
from pharmaflow.flowsheet.signals import Array, interval_integrals
from pharmaflow.units.diverter import Diverter

ROUNDING = 1e-9
"""A potency that sits on a limit is inside it, whatever the last digits say."""


class Tally(NamedTuple):
    """The amounts that a gate accepts, rejects and lets escape, in kg or in whatever the flow counts."""

    accepted: float
    rejected: float
    escaped: float


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Potencies are fractions of the target, and NaN where nothing flows."""

    unit: Diverter
    time: Array
    flow: Array
    potency: Array
    """The predicted potency at the gate."""
    seen: Array
    """The potency that the gate acts on: a measurement, or else the prediction."""
    lower: Array
    upper: Array
    forced: Array
    standing: Array
    """Whether a unit before the gate may stand still."""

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

    def expected_tally(self, width: float, always_rejected: Array) -> Tally:
        """Return the tally of a gate with no memory, if both limits were off by a normal error of sd `width`."""
        time, mass = self.time, interval_integrals(self.time, self.flow)
        excesses = (self.lower - self.seen, self.seen - self.upper)
        chance_rejected = sum(_chance_above(_fit_chords(time, excess), width) for excess in excesses)
        accepted = mass * (1 - np.minimum(chance_rejected, 1.0)) * (1 - coverage(always_rejected, time))
        risk = _chance_outside(_fit_chords(time, self.potency), *self.unit.spec, self.unit.sd)
        return Tally(float(accepted.sum()), float((mass - accepted).sum()), float(accepted @ risk))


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
