"""The ways in which a feeder departs from its rate (Engisch and Muzzio 2016, Fig. 10)."""

import zlib
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.signals import Array, Signal, every, snap, ticks_before
from pharmaflow.parameters import Fraction, Instant, Measure, Parameters, Period, Seed
from pharmaflow.quantities import Quantity

Deviation = Annotated[Quantity, Measure("%", least=-1)]


DRAWS_AT_ONCE = 2**16


def periodic_times(key: str, period: float, duration: float, first: float = 0.0, since: float = 0.0) -> Array:
    """The times at which something periodic happens in a run, from the last one up to `since` on.

    Too many are an error at `key`.
    """
    if period * limits.INPUT_CHANGES < duration - since:
        raise InputError(f"gives more than {limits.INPUT_CHANGES} changes in the run, the limit", where=key)
    return every(period, duration, first, since - period)


def white_noise(key: str, seed: float, name: str, period: float, since: float, duration: float) -> Signal:
    """Standard normal deviates, each held for a period. A time has the same one in every window and length of run.

    Two units with one seed draw different numbers.
    """
    times = periodic_times(key, period, duration, since=since)
    generator = np.random.default_rng([int(seed), zlib.crc32(name.encode())])
    skipped = ticks_before(since - period, period)
    for first in range(0, skipped, DRAWS_AT_ONCE):
        generator.standard_normal(min(DRAWS_AT_ONCE, skipped - first))
    return Signal(0.0, times, generator.standard_normal(len(times)))


class Noise(Parameters):
    """Random fluctuation: a normal deviate, drawn anew each period."""

    sd: Fraction
    """The standard deviation, as a share of the rate."""
    period: Period = Quantity(1.0, "s")
    """How long each value lasts."""
    seed: Seed = Quantity(0.0)
    """The same seed and unit name give the same noise."""

    def signal(self, name: str, since: float, duration: float) -> Signal:
        return white_noise("noise.period", self.seed, name, self.period, since, duration)


class Sine(Parameters):
    """A periodic fluctuation, such as a screw's pulsation."""

    amplitude: Fraction
    """As a share of the rate."""
    period: Period
    """The time of one cycle."""


class Refill(Parameters):
    """While its hopper is refilled, a feeder runs volumetrically and misses its rate."""

    deviation: Deviation = Quantity(0.0, "%")
    """The error during a refill, as a share of the rate."""
    duration: Period
    """How long a refill lasts."""
    every: Period | None = None
    """The time from one refill's start to the next. Without it, there is one refill."""
    at: Instant | None = None
    """When the first starts; by default, after `every`."""
    below: Annotated[Quantity, Measure("kg", above=0)] | None = None
    """In place of `at` and `every`: a refill starts when the net weight falls to this heel."""
    up_to: Annotated[Quantity, Measure("kg", above=0)] | None = None
    """With `below`: the net weight at the start. Each refill adds `up_to` less `below`, evenly over its duration."""

    @property
    def by_weight(self) -> bool:
        return self.below is not None

    def check_parameters(self) -> Iterator[Problem]:
        if (self.below is None) != (self.up_to is None):
            yield Problem("below" if self.below is None else "up_to", "is missing; below and up_to go together")
        elif self.below is None or self.up_to is None:
            if self.at is None and self.every is None:
                yield Problem("at", "is missing; give at, every or both, or else below and up_to")
        elif self.at is not None or self.every is not None:
            yield Problem("below", "a refill goes by weight or by time; remove at and every, or below and up_to")
        elif self.up_to <= self.below:
            yield Problem("up_to", "must be more than `below`")
        if self.every is not None and self.every <= self.duration:
            yield Problem("every", "must be longer than the refill's duration")

    def starts(self, duration: float, since: float = 0.0) -> Array:
        """The times at which a refill by time starts. Those of a refill by weight are among a run's crossings."""
        if self.by_weight:
            return np.empty(0)
        first = float(self.every or 0 if self.at is None else self.at)
        return (
            periodic_times("refill.every", self.every, duration, first, since)
            if self.every
            else snap(np.array([first]))
        )

    def signal(self, since: float, duration: float) -> Signal:
        starts = self.starts(duration, since)
        return Signal.steps(0.0, np.column_stack([starts, starts + self.duration]).ravel(), [1, 0] * len(starts))


class Lump(Parameters):
    """A beard or a deposit in the downspout that breaks off, and falls into the next unit."""

    at: Instant
    """When it falls."""
    mass: Annotated[Quantity, Measure("g", least=0, constant=True)]
    """Its mass, which comes on top of the rate."""
