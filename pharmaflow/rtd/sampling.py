"""How often to measure the outlet so that no disturbance passes unseen (Engisch and Muzzio 2016, Eqs. 17 to 20).

The disturbance is a pulse, the hardest kind to see, so the outlet's potency is 1 + A·E(t).
Limits are shares of the target.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pharmaflow.rtd.base import RTD, Array, bisect, require
from pharmaflow.rtd.disturbances import peak_density, tabulate_cumulative


def sampling_interval(rtd: RTD, samples: float) -> float:
    """The time between measurements that puts this many across two standard deviations. Three to five are advised."""
    return 2 * rtd.sd / samples


def tightened_limit(rtd: RTD, limit: float) -> float:
    """The limit that a pulse which just reaches `limit` stays beyond for one unbroken standard deviation (Fig. 20)."""
    peak = peak_density(rtd)
    require(math.isfinite(peak + rtd.sd), "rtd", "needs a finite peak and a finite standard deviation")
    return 1 + (limit - 1) * _level_exceeded_for(rtd, rtd.sd, np.max) / peak


def time_in_view(rtd: RTD, time_out: float, limit: float, alarm: float) -> float:
    """How long a pulse that is beyond `limit` for `time_out` stays beyond `alarm`, without a break.

    Sampling at least this often is certain to see it.
    """
    level = _level_exceeded_for(rtd, time_out, np.sum) * (alarm - 1) / (limit - 1)
    stretches = _stretches_above(rtd, level)
    longest = float(stretches.max(initial=0.0))
    # The tails of a sharp peak run out of digits before they span a long time.
    return max(longest, time_out) if len(stretches) == 1 and abs(alarm - 1) <= abs(limit - 1) else longest


def detection_chance(in_view: float, intervals: ArrayLike) -> Array:
    """The chance that evenly spaced samples see a disturbance that is in view for this long (Eq. 19)."""
    return np.minimum(in_view / np.asarray(intervals, dtype=float), 1.0)


def random_detection_chance(share: float, samples: ArrayLike) -> Array:
    """The chance that random samples of a batch include one from a bad share of it (Eq. 20)."""
    return 1 - (1 - share) ** np.asarray(samples, dtype=float)


@lru_cache(maxsize=16)
def _density(rtd: RTD) -> tuple[Array, Array]:
    times = tabulate_cumulative(rtd)[0]
    times = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
    return times, rtd.E(times)


def _stretches_above(rtd: RTD, level: float) -> Array:
    """The length of each stretch of time in which E exceeds `level`."""
    times, density = _density(rtd)
    excess = np.concatenate([[-level], density - level, [-level]])
    times = np.concatenate([times[:1], times, times[-1:]])
    at = np.flatnonzero((excess[1:] > 0) != (excess[:-1] > 0))
    crossings = times[at] + np.diff(times)[at] * excess[at] / (excess[at] - excess[at + 1])
    return crossings[1::2] - crossings[::2]


def _level_exceeded_for(rtd: RTD, duration: float, combine: Callable[..., float]) -> float:
    def too_brief(log_level: Array) -> bool:
        return bool(combine(_stretches_above(rtd, math.exp(log_level)), initial=0.0) <= duration)

    top = math.log(_density(rtd)[1].max())
    return math.exp(bisect(too_brief, top - 60, top, 40))
