"""A feeder's rate from the logged net weight of its scale.

The difference between two samples is mostly the scale's noise. So the weight is followed by straight lines that miss no
sample by more than that noise (Ramer, Douglas and Peucker), and the rate is their fall. A step or a stop stays sharp,
the mass that was fed is kept, and an upset is lost only if the scale could not have shown it.
"""

from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import merge_periods, within_periods
from pharmaflow.flowsheet.signals import Array

NOISE_WIDTHS = 6.0
"""The lines may miss a sample by this many standard deviations, since their own ends are noisy samples too."""
SETTLING_TIME = 10.0
"""In seconds: a line that lies wholly this near a refill belongs to it, as the scale swings."""
IMPOSSIBLE_RATE = 10.0
"""A fall at this many times the usual rate is not feeding: the hopper was emptied, or the scale dropped out."""
FEW_CORNERS = 0.02


class WeighedRates(NamedTuple):
    rates: Array
    """From each sample to the next, in kg/s. It is NaN where the scale cannot tell."""
    refills: Array
    """The periods in which it cannot."""


def scale_noise(time: Array, weights: Array) -> float:
    """Return the standard deviation of a reading, from how far each lies off the line through its neighbours."""
    steps, changes = np.diff(time), np.diff(weights)
    share = steps[:-1] / (steps[:-1] + steps[1:])
    misses = np.abs(changes[:-1] - share * (changes[:-1] + changes[1:])) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    # A still scale may repeat one value, and a coarse one moves in whole digits.
    moving = misses[(changes[:-1] != 0) | (changes[1:] != 0)]
    scatter = float(np.median(moving)) / 0.6745 if len(moving) else 0.0
    digit = float(np.abs(changes[changes != 0]).min(initial=np.inf))
    is_coarse = np.isfinite(digit) and np.abs(changes / digit - np.round(changes / digit)).max() < 1e-3
    # A weight that falls by the same amount at every sample is exact, and that amount is no digit.
    rounding = digit / np.sqrt(12) if is_coarse and (misses > digit / 10).mean() > FEW_CORNERS else 0.0
    return max(scatter, rounding, 1e-9 * float(np.abs(weights).max()))


def _corners(time: Array, weights: Array, tolerance: float) -> Array:
    """Return the samples between which straight lines miss none by more than the tolerance."""
    is_corner = np.zeros(len(time), dtype=bool)
    is_corner[[0, -1]] = True
    while True:
        corners = np.flatnonzero(is_corner)
        misses = np.abs(weights - np.interp(time, time[corners], weights[corners]))
        worst = np.repeat(np.maximum.reduceat(misses, corners[:-1]), np.diff(corners))
        if not (splits := (misses[:-1] == worst) & (worst > tolerance)).any():
            return corners
        is_corner[:-1] |= splits


def _usual_rate(rates: Array, lengths: Array) -> float:
    """Return the median of the rates over time."""
    order = np.argsort(rates)
    elapsed = np.cumsum(lengths[order])
    return float(rates[order][np.searchsorted(elapsed, elapsed[-1] / 2)]) if len(rates) else 0.0


def rates_from_weights(time: Array, weights: Array) -> WeighedRates:
    """Return the rate at which a net weight in kg falls, from three samples or more."""
    tolerance = NOISE_WIDTHS * scale_noise(time, weights)
    corners = _corners(time, weights, tolerance)
    starts, ends, falls = time[corners[:-1]], time[corners[1:]], -np.diff(weights[corners])
    rates, is_falling = falls / (ends - starts), falls > tolerance
    usual = _usual_rate(rates[is_falling], (ends - starts)[is_falling])
    is_refill = (falls < -tolerance) | (is_falling & (rates > IMPOSSIBLE_RATE * usual))
    settling = max(SETTLING_TIME, 1.5 * float(np.median(np.diff(time))))
    near = merge_periods(np.column_stack([starts - settling, ends + settling])[is_refill])
    edges = near.ravel()
    is_refill |= within_periods(near, starts) & (edges.searchsorted(starts, "right") == edges.searchsorted(ends))
    is_still = (np.abs(falls) <= tolerance) & (rates < usual / IMPOSSIBLE_RATE)
    rates = np.where(is_refill, np.nan, np.where(is_still, 0.0, np.maximum(rates, 0.0)))
    by_sample = np.append(np.repeat(rates, np.diff(corners)), rates[-1])
    return WeighedRates(by_sample, merge_periods(np.column_stack([starts, ends])[is_refill]))
