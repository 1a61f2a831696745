"""One measured tag: its results as they come, and the running error of their prediction."""

import math
from bisect import bisect_right, insort_right
from collections import deque
from collections.abc import Mapping
from typing import Any

from pharmaflow.case.tables.live import Channel
from pharmaflow.live.samples import Sample

REMEMBERED = 64
"""A result is known as a repeat if its stamp is among so many of the latest."""


class MeasuredTrack:
    """A result is used once the model has reached its stamp, however late it comes."""

    def __init__(self, channel: Channel, origin: float) -> None:
        self.channel, self._origin = channel, origin
        self.waiting: list[Sample] = []
        self._stamps: deque[float] = deque(maxlen=REMEMBERED)
        self.count, self._sum, self._squares = 0, 0.0, 0.0
        self.fault = ""
        """What was wrong with the latest result."""

    def add(self, sample: Sample) -> None:
        insort_right(self.waiting, sample, key=lambda one: one.stamp)

    def _time_of(self, sample: Sample) -> float:
        return round(sample.stamp - self._origin, 5)

    def take(self, until: float) -> list[tuple[float, float]]:
        """Return the time and the value of each new, good result up to a time."""
        count, results = bisect_right(self.waiting, until, key=self._time_of), []
        for sample in self.waiting[:count]:
            self.fault = sample.fault or ("is not a number" if isinstance(sample.value, str) else "")
            if not self.fault and sample.stamp not in self._stamps and self._time_of(sample) >= 0:
                self._stamps.append(sample.stamp)
                results.append((self._time_of(sample), float(sample.value or 0.0)))
        del self.waiting[:count]
        return results

    def score(self, predicted: float, value: float) -> None:
        """Count a result against its prediction in SI, unless the model has none."""
        if not math.isnan(error := predicted - self.channel.to_si(value)):
            self.count, self._sum, self._squares = self.count + 1, self._sum + error, self._squares + error**2

    @property
    def has_results(self) -> bool:
        return bool(self._stamps)

    @property
    def rmsep(self) -> float:
        return math.sqrt(self._squares / self.count) if self.count else math.nan

    @property
    def bias(self) -> float:
        return self._sum / self.count if self.count else math.nan

    def state(self) -> dict[str, Any]:
        sums = [self.count, self._sum, self._squares]
        return {"waiting": list(self.waiting), "stamps": list(self._stamps), "sums": sums, "fault": self.fault}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.waiting, self.fault = [Sample(*sample) for sample in state["waiting"]], state["fault"]
        self._stamps = deque(state["stamps"], maxlen=REMEMBERED)
        self.count, self._sum, self._squares = state["sums"]
