"""When a log cannot say what its input was: its samples are bad, or they are missing."""

from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.flowsheet.periods import merge_periods, true_ranges
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import show_time

if TYPE_CHECKING:
    from pharmaflow.historian.series import Series

LONG_GAP = 10
"""In sampling periods."""
MISSED_SAMPLES = 5
"""A log has an outage where it is silent for longer than this many of its usual steps."""
FEW_STEPS, MANY_STEPS = 5, 30
EVEN_FRACTION = 0.75
HEARTBEATS = 5
"""A longest step must recur this often to be a historian's heartbeat."""


def _has_heartbeat(raw: "Series", period: float, long_step: float) -> bool:
    """A historian repeats a value that has not changed, so its heartbeats end on the old value or follow each other.

    Outages that happen to be equally long do neither.
    """
    steps = np.diff(raw.time)
    longest = steps > steps.max() - period
    if longest.sum() < HEARTBEATS or steps.max() <= MISSED_SAMPLES * long_step:
        return False
    repeats = raw.values[1:] == raw.values[:-1]
    beside_another = np.append(longest[1:], False) | np.append(False, longest[:-1])
    # A log that repeats its value at every sample is not written on change.
    return bool((repeats | beside_another)[longest].mean() > 0.5 and repeats[~longest].mean() < 0.5)


def longest_usual_step(raw: "Series", on_change: bool | None) -> float | None:
    """Return the longest usual step of a periodic log, or None for a log that is written on change.

    Stamps may jitter, be rounded or come in twins, and rows may be dropped.
    """
    if on_change or not (period := raw.period):
        return None
    steps = np.diff(raw.time)
    steps = steps[steps > period / 10]
    long_step = float(np.quantile(steps, 0.9, method="lower"))
    if on_change is None and len(steps) < FEW_STEPS:
        return None
    if on_change is None and _has_heartbeat(raw, period, long_step):
        return float(steps.max())
    if len(steps) >= MANY_STEPS and long_step <= 2.5 * period:
        return long_step
    return period if on_change is False or np.mean(np.abs(steps - period) < period / 2) >= EVEN_FRACTION else None


def gap_warnings(
    name: str, path: str, time: Array, period: float | None, on_change: bool | None, usual_step: float | None
) -> list[str]:
    steps = np.diff(time)
    if on_change or not period or not len(steps):
        return []
    longest = int(np.argmax(steps))
    if steps[longest] <= LONG_GAP * period:
        return []
    since, until = show_time(time[longest]), show_time(time[longest + 1])
    gap = f"The longest gap in {name} is from {since} to {until}; {path} holds its last good value through it."
    if not usual_step or usual_step > LONG_GAP * period:
        return [f"{gap} The tag is taken as logged on change; on_change = true or false settles that."]
    if on_change is None:
        return [f"{gap} It is taken as an outage; on_change = true would say that the value had not changed."]
    return [gap]


def number_outages(raw: "Series", usual_step: float | None, is_zero: Array, duration: float) -> Array:
    """Return the periods in which a logged number is flagged bad, has not begun, or misses its samples.

    `is_zero` marks the samples at which it stands at zero. A logger may fall silent from one of these to the next.
    """
    time, ends = raw.time, np.append(raw.time[1:], max(duration, raw.time[-1]))
    firsts, lasts = true_ranges(~raw.good)
    outages = [np.column_stack([time[firsts], ends[lasts]]), np.array([[0.0, time[0]]])]
    if raw.period and usual_step:
        silent = (ends - time > MISSED_SAMPLES * usual_step) & ~(is_zero & np.append(is_zero[1:], True))
        outages.append(np.column_stack([time[silent] + raw.period, ends[silent]]))
    return merge_periods(np.clip(merge_periods(*outages), 0.0, duration))


def label_outages(raw: "Series", usual_step: float | None) -> Array:
    """Return the periods in which a text changed at a time that bad or missing samples hide."""
    good = np.flatnonzero(raw.good)
    changes = np.flatnonzero(raw.values[good[1:]] != raw.values[good[:-1]])
    before, after = good[changes], good[changes + 1]
    periods = np.column_stack([raw.time[before], raw.time[after]])
    missing = np.diff(periods)[:, 0] > MISSED_SAMPLES * (usual_step or np.inf)
    return np.maximum(periods[(after - before > 1) | missing], 0.0)
