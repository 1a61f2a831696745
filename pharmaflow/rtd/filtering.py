"""Which of a feeder's fluctuations get through (Toson 2019, §4.4; Engisch and Muzzio 2016, Figs. 11 to 14)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.rtd.base import RTD, Array, bisect, require, require_positive


class Fluctuations(NamedTuple):
    """The variance that each frequency carries, before and after a unit. Each array sums to the whole variance."""

    frequency: Array
    before: Array
    after: Array


def filterability(rtd: RTD, frequency: ArrayLike) -> Array:
    """The share of a sine wave's amplitude that gets through. Its square is the share of the variance."""
    return np.abs(rtd.frequency_response(frequency))


def cutoff(rtd: RTD, share: float) -> float:
    """The frequency above which less than `share` of the amplitude gets through; infinite if there is none."""
    if sum(weight for _, weight in rtd.atoms) >= share:
        return math.inf
    frequencies = np.geomspace(1e-4, 1e5, 2000) / (rtd.mean - rtd.delay)
    passing = np.flatnonzero(filterability(rtd, frequencies) >= share)
    last = passing[-1] if len(passing) else 0
    if last == len(frequencies) - 1:
        return math.inf
    return float(bisect(lambda f: filterability(rtd, f) < share, frequencies[last], frequencies[last + 1], 20))


def fluctuations(rtd: RTD, values: ArrayLike, period: float) -> Fluctuations:
    """The spectrum of a record sampled every `period` seconds, and what the distribution leaves of it."""
    record = np.asarray(values, dtype=float)
    require_positive(period, "period")
    require(record.ndim == 1 and len(record) >= 4, "values", "a spectrum needs at least four samples")
    require(bool(np.isfinite(record).all()), "values", "every sample must be a finite number")
    before = 2 * np.abs(np.fft.rfft(record)[1:] / len(record)) ** 2
    if len(record) % 2 == 0:
        before[-1] /= 2
    frequency = np.arange(1, len(before) + 1) / (len(record) * period)
    return Fluctuations(frequency, before, before * filterability(rtd, frequency) ** 2)
