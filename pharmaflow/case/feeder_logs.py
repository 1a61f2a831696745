"""A feeder's logged rate, cleared of what a loss-in-weight scale reads when it is not measuring a flow."""

from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.operating_state import IDLE, mass_weighted_median
from pharmaflow.flowsheet.periods import true_ranges
from pharmaflow.flowsheet.signals import Array

SLIGHTLY_NEGATIVE = 0.1
"""A stopped scale may drift this far below zero, as a fraction of the running rate."""
LONGEST_REFILL = 120.0
SUSTAINED_SAMPLES = 11
FEWEST_FROZEN_SAMPLES, SHORTEST_FREEZE = 10, 30.0


class FeederRates(NamedTuple):
    """What the case says about a feeder, beside its log."""

    stated: float
    """Its own rate or, if that is zero, the largest of the other feeders of its components."""
    idle_below: float | None


def _lengths(time: Array) -> Array:
    """Return how long each sample holds, with no gap in the log counting for more than most steps do."""
    steps = np.diff(time)
    if not len(steps):
        return np.ones(1)
    return np.minimum(np.append(steps, np.median(steps)), np.quantile(steps, 0.9, method="higher"))


def _sustained_peak(rates: Array) -> float:
    """Return the highest rate that is kept up for a good many samples."""
    if len(rates) < SUSTAINED_SAMPLES:
        return 0.0
    whole = len(rates) - len(rates) % SUSTAINED_SAMPLES
    return float(rates[:whole].reshape(-1, SUSTAINED_SAMPLES).min(axis=1).max())


def running_rate(time: Array, rates: Array, feeder: FeederRates) -> float:
    """Return the rate at which the feeder runs. In a log that is nearly all idle, the offset is not taken for it."""
    lengths = _lengths(time)
    logged, expected = mass_weighted_median(rates, lengths), feeder.stated or _sustained_peak(rates)
    if logged > IDLE * expected:
        return logged
    running = rates > IDLE * expected
    return mass_weighted_median(rates[running], lengths[running]) or expected


def failed_readings(time: Array, rates: Array, running: float, idle_below: float) -> Array:
    """Mark the negative samples that are no measurement, as while a hopper is refilled.

    A stopped scale also reads a little below zero, but for longer, or beside other idle samples.
    """
    failed = rates < -max(SLIGHTLY_NEGATIVE * running, idle_below)
    for first, last in zip(*true_ranges(rates < -idle_below), strict=True):
        before, after = max(first - 1, 0), min(last + 1, len(rates) - 1)
        if min(rates[before], rates[after]) > idle_below and time[after] - time[first] <= LONGEST_REFILL:
            failed[first : last + 1] = True
    return failed


def frozen_periods(time: Array, rates: Array) -> Array:
    """Return the periods in which a noisy log repeats one rate for far longer than chance allows."""
    running = rates[1:] > 0
    repeats = (rates[1:] == rates[:-1]) & running
    firsts, lasts = true_ranges(repeats)
    counts = lasts - firsts + 1
    long = (counts >= FEWEST_FROZEN_SAMPLES) & (time[lasts + 1] - time[firsts] >= SHORTEST_FREEZE)
    elsewhere = running.sum() - counts[long].sum()
    if not long.any() or elsewhere < 2 * FEWEST_FROZEN_SAMPLES:
        return np.empty((0, 2))
    chance = (counts[~long].sum() + 1) / (elsewhere + 1)
    frozen = long & (counts * np.log10(chance) + np.log10(len(rates)) < -6)
    return np.column_stack([time[firsts[frozen]], time[lasts[frozen] + 1]])
