"""Stirred tanks of different sizes in series, after a delay."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from pharmaflow.rtd.base import RTD, Array, Curve, Spectrum, require
from pharmaflow.rtd.piecewise import Piecewise

MOST_TANKS = 40


@dataclass(frozen=True)
class UnequalTanks(RTD):
    """The transfer function is exp(−s·delay) / Π(1 + sτᵢ). `times` are the τᵢ; any of them may be equal."""

    times: tuple[float, ...]
    delay: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        require(0 < len(self.times) <= MOST_TANKS, "times", f"give from 1 to {MOST_TANKS} tanks")
        require(all(0 < time < math.inf for time in self.times), "times", "each tank's time must be above 0")
        require(0 <= self.delay < math.inf, "delay", "must be a finite number, 0 or more")

    @property
    def mean(self) -> float:
        return self.delay + sum(self.times)

    @property
    def variance(self) -> float:
        return sum(time**2 for time in self.times)

    def scaled(self, factor: float) -> "UnequalTanks":
        return UnequalTanks(tuple(time * factor for time in self.times), self.delay * factor)

    def _curve(self, curve: Curve, age: Array) -> Array:
        return self._table.at(curve, age)

    @cached_property
    def _table(self) -> Piecewise:
        edges = np.geomspace(min(self.times) / 2, 40 * max(self.times) + 2 * sum(self.times), 64)
        return Piecewise.through(self._density, np.concatenate([[0.0], edges]))

    def _density(self, age: Array) -> Array:
        # The textbook sum of exponentials divides by differences of the times, and fails when two are close.
        rates = np.sort(1 / np.array(self.times))
        if len(rates) == 2:
            return rates.prod() * age * np.exp(-rates[0] * age) * exprel((rates[0] - rates[1]) * age)
        halvings = max(0, math.ceil(math.log2(8 * rates[-1] * age.max())))
        step = (np.diag(rates[:-1], 1) - np.diag(rates)) * (age / 2**halvings)[:, None, None]
        # exp(At) − I is what gets squared, so that a slow tank's decay is not lost to rounding beside a fast one's.
        change = np.zeros_like(step)
        for order in range(14, 0, -1):
            change = (step + step @ change) / order
        for _ in range(halvings):
            change = 2 * change + change @ change
        return rates[-1] * (change[:, 0, -1] + (len(rates) == 1))

    def _transfer(self, s: Spectrum) -> Spectrum:
        return np.exp(-s * self.delay - sum(np.log1p(s * time) for time in self.times))
