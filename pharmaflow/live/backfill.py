"""What a server's history adds after a cut, and what it still leaves unknown."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pharmaflow.case.log_gaps import longest_usual_step
from pharmaflow.historian.series import Series
from pharmaflow.live.samples import Sample

MISSING = "missing from the server's history"
LONG_STEP = 1.5
"""A step longer than this many of a tag's usual steps has lost a sample."""
INSTANT = 1e-5


def _agree(one: Sample, other: Sample) -> bool:
    return bool(one.fault) == bool(other.fault) and bool(one.fault or one.value == other.value)


def _stored_step(known: Sequence[Sample], history: Sequence[Sample]) -> float | None:
    """Return the usual step with which the history holds a tag; None if that has no rhythm, as when it is constant."""
    stores_repeats = any(_agree(*pair) for pair in pairwise(history))
    kept = known if stores_repeats else [new for old, new in pairwise(known) if not _agree(old, new)]
    stamps = np.unique([sample.stamp for sample in (*kept, *history)])
    return longest_usual_step(Series("", None, stamps, np.zeros(len(stamps)), np.ones(len(stamps), bool)), None)


def fill_gap(known: Sequence[Sample], history: Sequence[Sample], current: Sample, *, restarted: bool) -> list[Sample]:
    """Return an input's samples between the last known and the current one, with a bad one where any may be lost.

    `known` are the latest that were received, and `history` is what the server holds, from the last one that is no
    later than those. Both are in order of time. A server that has `restarted` recorded nothing while it was down.
    """
    last = known[-1]
    between = [sample for sample in history if last.stamp < sample.stamp < current.stamp]
    pairs = list(pairwise([last, *between, current]))
    if step := _stored_step(known, history):
        starts = [old.stamp + step for old, new in pairs if new.stamp - old.stamp > LONG_STEP * step]
    else:
        earlier = [sample for sample in history if sample.stamp <= last.stamp]
        reaches_back = bool(earlier) and _agree(earlier[-1], last)
        reaches_now = bool(history) and _agree(history[-1], current)
        if restarted or not history:
            doubtful = pairs
        else:
            doubtful = ([] if reaches_back else pairs[:1]) + ([] if reaches_now else pairs[-1:])
        starts = sorted({old.stamp + INSTANT for old, _ in doubtful})
    lost = [Sample(last.name, start, None, MISSING) for start in starts]
    return sorted([*between, *lost], key=lambda sample: sample.stamp)
