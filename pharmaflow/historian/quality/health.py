"""Where a tag says nothing: its gaps, and the stretches in which it does not move."""

from typing import NamedTuple

import numpy as np

from pharmaflow.historian.series import Series, usual_step

GAP_STEPS = 2.5
"""A gap is longer than this many usual steps: at least two samples are missing."""
FLAT_SAMPLES = 10
NEIGHBOURS = 5


class Stretch(NamedTuple):
    start: float
    end: float


def gaps(tag: Series) -> list[Stretch]:
    """Return the periods between good samples that are long for this tag, and for the sampling around them."""
    time = tag.time[tag.good]
    steps = np.diff(time)
    long = np.flatnonzero(steps > GAP_STEPS * (usual_step(steps) or np.inf))
    # A laboratory samples the tail of a test more sparsely than its peak; that is no gap.
    if len(long):
        padded = np.pad(steps, NEIGHBOURS, constant_values=usual_step(steps))
        windows = np.lib.stride_tricks.sliding_window_view(padded, NEIGHBOURS)
        before, after = np.median(windows[long], axis=1), np.median(windows[long + NEIGHBOURS + 1], axis=1)
        long = long[steps[long] > GAP_STEPS * np.maximum(before, after)]
    return list(map(Stretch, time[long].tolist(), time[long + 1].tolist()))


def flat_stretches(tag: Series) -> list[Stretch]:
    """Return the periods in which many good samples in a row are equal."""
    starts, lengths = _constant_stretches(tag)
    time, flat = tag.time[tag.good], lengths >= FLAT_SAMPLES
    return list(map(Stretch, time[starts[flat]].tolist(), time[(starts + lengths - 1)[flat]].tolist()))


def seems_stuck(tag: Series) -> bool:
    """Return whether a tag that usually moves stands still for longer than chance and its resolution explain."""
    lengths = _constant_stretches(tag)[1]
    moving = lengths[lengths < FLAT_SAMPLES]
    if len(moving) < FLAT_SAMPLES or len(moving) == len(lengths):
        return False
    repeats = max(1 - len(moving) / moving.sum(), 0.1)
    return bool(repeats < 0.4 and lengths.sum() * repeats ** (lengths.max() - 1) < 1e-3)


def _constant_stretches(tag: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each run of equal good values. A lot's name is meant to stay, so text has
    none.
    """
    values = np.array([]) if tag.is_text else tag.values[tag.good]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(values))
