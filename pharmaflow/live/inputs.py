"""From one input's samples, in whatever order they come, to the values that the model takes."""

import math
from bisect import bisect_left, insort_right
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.case.feeder_logs import failed_readings
from pharmaflow.case.logs import switch_position
from pharmaflow.case.tables.live import Channel
from pharmaflow.errors import InputError
from pharmaflow.live.samples import Sample, Value
from pharmaflow.parameters import Label, Switch
from pharmaflow.quantities import show_time

LONGEST_TICK = 0.1


class Timeline(NamedTuple):
    """The model's time, counted in ticks of a tenth of a step at most. A sample acts from the nearest tick."""

    origin: float
    """The stamp of 0 s."""
    step: float

    @property
    def ticks_a_step(self) -> int:
        return max(10, math.ceil(self.step / LONGEST_TICK - 1e-9))

    def ticks(self, seconds: float) -> int:
        return round(seconds / self.step * self.ticks_a_step)

    def seconds(self, ticks: int) -> float:
        return round(ticks * self.step / self.ticks_a_step, 7)

    def tick_of(self, sample: Sample) -> int:
        return self.ticks(sample.stamp - self.origin)


class FeederLevels(NamedTuple):
    """A feeder's running rate and its idle threshold, in SI."""

    running: float
    idle_below: float


class InputTrack:
    """One input. `tolerance` is for how long the model may have had a wrong value before its material is unknown."""

    SAVED = ("value", "fault", "last", "good", "negative_since", "doubt", "late", "repeated")

    def __init__(self, channel: Channel, timeline: Timeline, tolerance: float, feeder: FeederLevels | None) -> None:
        self.channel, self._timeline, self._tolerance, self._feeder = channel, timeline, tolerance, feeder
        self.waiting: list[Sample] = []
        self.last = Sample(channel.name, 0.0, None, "no sample yet")
        """The newest sample that has been taken."""
        self.good: Value = None
        """The last good value."""
        self.value: Value = None
        """The value that the model has, which is None while the input is bad."""
        self.fault = self.last.fault
        """What is wrong with the newest sample."""
        self.doubt: tuple[int, str] = (0, "")
        """The tick until which the input is bad whatever its samples are, and why."""
        self.negative_since: tuple[float, float] | None = None
        """When a feeder's scale went below zero, and its reading before that."""
        self.late = self.repeated = 0

    def add(self, sample: Sample) -> None:
        insort_right(self.waiting, sample, key=lambda one: one.stamp)

    def reason(self, tick: int) -> str:
        """Return why the input is bad at a tick, or nothing."""
        max_age = self.channel.max_age
        if self.fault or tick < self.doubt[0]:
            return self.fault or self.doubt[1]
        is_old = max_age and tick - self._timeline.tick_of(self.last) > self._timeline.ticks(max_age)
        return f"no sample for over {show_time(max_age)}" if is_old and max_age else ""

    def take(self, start: int, end: int) -> dict[int, Value]:
        """Return the changes of the input from one tick to just before another."""
        count = bisect_left(self.waiting, end, key=self._timeline.tick_of)
        by_tick: dict[int, list[Sample]] = {start: []}
        for sample in self.waiting[:count]:
            by_tick.setdefault(max(self._timeline.tick_of(sample), start), []).append(sample)
        del self.waiting[:count]
        changes: dict[int, Value] = {}
        for tick, samples in by_tick.items():
            for sample in samples:
                self._take_one(sample, tick)
            value = None if self.reason(tick) else self.good
            if value != self.value or not tick:
                changes[tick] = self.value = value
        return changes

    def refuse(self, cause: str) -> None:
        """Take the input as bad until its next sample, since the model cannot take its value."""
        self.fault, self.value = cause, None

    def _take_one(self, sample: Sample, tick: int) -> None:
        if sample == self.last:
            self.repeated += 1
            return
        lateness = self._timeline.seconds(tick - self._timeline.tick_of(sample)) if tick else 0.0
        self.late += lateness > 0 and not sample.fault
        if sample.stamp < self.last.stamp:
            if self.last.stamp - sample.stamp > self._tolerance and sample[2:] != self.last[2:]:
                self.fault = f"its stamps went back by {show_time(self.last.stamp - sample.stamp)}"
            return
        self.last, self.fault = sample, sample.fault
        if sample.fault:
            return
        try:
            value = self._convert(sample)
        except InputError as error:
            self.fault = str(error)
            return
        if lateness > self._tolerance and value != self.good:
            # What has been decided stands, so an outage that the gate cannot overlook takes the place of the error.
            until = tick + self._timeline.ticks(self._tolerance + self._timeline.step)
            self.doubt = until, f"a sample came {show_time(lateness)} late"
        self.good = value

    def _convert(self, sample: Sample) -> Value:
        """Return a good sample's value as the model takes it, in the node's unit, or refuse it."""
        kind, value = self.channel.kind, sample.value
        if isinstance(kind, Label):
            if not (text := str(value).strip()):
                raise InputError("is empty")
            return text
        if isinstance(kind, Switch):
            return switch_position(kind, value)
        if not isinstance(value, int | float):
            raise InputError("is not a number")
        number = self.channel.to_si(value)
        if self._feeder and self._is_idle(self._feeder, number, sample.stamp):
            return 0.0
        if broken := kind.broken_bound(number, self.channel.unit.text):
            raise InputError(f"is {value:g}, but {broken}")
        return float(value)

    def _is_idle(self, feeder: FeederLevels, rate: float, stamp: float) -> bool:
        if rate >= -feeder.idle_below:
            self.negative_since = None
            return rate <= feeder.idle_below
        before = self.channel.to_si(float(self.good or 0.0))
        since, before = self.negative_since = self.negative_since or (stamp, before)
        # What follows is not known yet. Doubt rejects, so the feeder is taken to run on, as it does after a refill.
        stamps, rates = np.array([since, since, stamp]), np.array([before, rate, feeder.running])
        if failed_readings(stamps, rates, *feeder)[1]:
            raise InputError("is below zero, as during a refill")
        return True

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.SAVED} | {"waiting": list(self.waiting)}

    def restore(self, state: Mapping[str, Any]) -> None:
        for key in self.SAVED:
            setattr(self, key, state[key])
        self.last, self.waiting = Sample(*state["last"]), [Sample(*sample) for sample in state["waiting"]]
