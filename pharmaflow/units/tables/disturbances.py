"""The ways in which a feeder departs from its rate (Engisch and Muzzio 2016, Fig. 10)."""

import zlib
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.signals import Array, Signal, every, snap
from pharmaflow.parameters import Fraction, Instant, Measure, Parameters, Period, Seed
from pharmaflow.quantities import Quantity

Deviation = Annotated[Quantity, Measure("%", least=-1)]


def periodic_times(key: str, period: float, duration: float, first: float = 0.0) -> Array:
    """The times at which something periodic happens in a run. Too many are an error at `key`."""
    if period * limits.INPUT_CHANGES < duration:
        raise InputError(f"gives more than {limits.INPUT_CHANGES} changes in the run, the limit", where=key)
    return every(period, duration, first)


def random_generator(seed: float, name: str) -> np.random.Generator:
    """A unit's own generator. Two units with one seed draw different numbers, whatever the run's length."""
    return np.random.default_rng([int(seed), zlib.crc32(name.encode())])


class Noise(Parameters):
    """Random fluctuation: a normal deviate, drawn anew each period."""

    sd: Fraction
    """The standard deviation, as a share of the rate."""
    period: Period = Quantity(1.0, "s")
    """How long each value lasts."""
    seed: Seed = Quantity(0.0)
    """The same seed and unit name give the same noise."""

    def signal(self, name: str, duration: float) -> Signal:
        times = periodic_times("noise.period", self.period, duration)
        return Signal(0.0, times, random_generator(self.seed, name).standard_normal(len(times)))


class Sine(Parameters):
    """A periodic fluctuation, such as a screw's pulsation."""

    amplitude: Fraction
    """As a share of the rate."""
    period: Period
    """The time of one cycle."""


class Refill(Parameters):
    """While its hopper is refilled, a feeder runs volumetrically and misses its rate."""

    deviation: Deviation
    """The error during a refill, as a share of the rate."""
    duration: Period
    """How long a refill lasts."""
    every: Period | None = None
    """The time from one refill's start to the next. Without it, there is one refill."""
    at: Instant | None = None
    """When the first starts; by default, after `every`."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.at is None and self.every is None:
            yield Problem("at", "is missing; give at, every or both")
        if self.every is not None and self.every <= self.duration:
            yield Problem("every", "must be longer than the refill's duration")

    def starts(self, duration: float) -> Array:
        first = float(self.every or 0 if self.at is None else self.at)
        return periodic_times("refill.every", self.every, duration, first) if self.every else snap(np.array([first]))

    def signal(self, duration: float) -> Signal:
        starts = self.starts(duration)
        return Signal.steps(0.0, np.column_stack([starts, starts + self.duration]).ravel(), [1, 0] * len(starts))


class Lump(Parameters):
    """A beard or a deposit in the downspout that breaks off, and falls into the next unit."""

    at: Instant
    """When it falls."""
    mass: Annotated[Quantity, Measure("g", least=0, constant=True)]
    """Its mass, which comes on top of the rate."""
