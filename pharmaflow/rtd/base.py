"""What every residence time distribution gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pharmaflow.errors import InputError

Array = NDArray[np.float64]
Spectrum = NDArray[np.complex128]
Atoms = tuple[tuple[float, float], ...]
"""The point masses of a distribution, each as (time, share)."""
NumberOrArray: TypeAlias = Any
"""A number if the argument is a number, and otherwise an array of the argument's shape."""


class Curve(IntEnum):
    """How many times the density has been integrated."""

    E = 0
    F = 1
    RAMP = 2


class RTD(ABC):
    """An immutable distribution of residence times, in seconds: a continuous part, and atoms that leave at one instant.

    Each method takes a number or an array, and returns the same shape. A model supplies `mean`, `variance`, `delay`
    (before which nothing leaves), and its continuous part against the age, which is the time since `delay`.
    """

    if TYPE_CHECKING:

        @property
        def mean(self) -> float: ...
        @property
        def variance(self) -> float: ...
        @property
        def delay(self) -> float: ...

    @property
    def sd(self) -> float:
        return math.sqrt(self.variance)

    @property
    def atoms(self) -> Atoms:
        """The (time, share) of each part that leaves all at once: plug flow, or a bypass."""
        return ()

    @abstractmethod
    def scaled(self, factor: float) -> "RTD":
        """The same shape, with every time multiplied by `factor`."""

    @abstractmethod
    def _curve(self, curve: Curve, age: Array) -> Array:
        """The continuous part at finite ages of 0 or more."""

    @abstractmethod
    def _transfer(self, s: Spectrum) -> Spectrum:
        """The Laplace transform on the imaginary axis, with atoms and delay."""

    def continuous(self, curve: Curve, t: ArrayLike) -> Array:
        """A curve without the atoms."""
        age = np.asarray(t, dtype=float) - self.delay
        if age.ndim == 1 and age.size and age.min() >= 0 and age.max() < np.inf:
            return self._curve(curve, age)
        values = np.where(np.isnan(age), np.nan, 0.0)
        infinite = age == np.inf
        values[infinite] = (0.0, 1.0 - sum(share for _, share in self.atoms), np.inf)[curve]
        started = (age >= 0) & ~infinite
        values[started] = self._curve(curve, age[started])
        return values

    def E(self, t: ArrayLike) -> NumberOrArray:
        """The density of the continuous part, in 1/s."""
        return self.continuous(Curve.E, t)[()]

    def F(self, t: ArrayLike) -> NumberOrArray:
        """The share that has left by `t`, inclusive: the response to a unit step."""
        share = self.continuous(Curve.F, t)
        if self.atoms:
            share = share + self._cumulative_atoms(t)[0]
        return np.clip(share, 0.0, 1.0)[()]

    def washout(self, t: ArrayLike) -> NumberOrArray:
        """The share still inside at `t`."""
        return 1.0 - self.F(t)

    def ramp(self, t: ArrayLike) -> NumberOrArray:
        """The integral of F from 0 to `t`: the response to a unit ramp."""
        area = self.continuous(Curve.RAMP, t)
        if self.atoms:
            share, moment = self._cumulative_atoms(t)
            area = area + share * np.maximum(t, 0.0) - moment
        return area[()]

    def _cumulative_atoms(self, t: ArrayLike) -> tuple[Array, Array]:
        times, shares = np.array([(-1.0, 0.0), *self.atoms]).T
        count = np.searchsorted(times[1:], t, side="right")
        return np.cumsum(shares)[count], np.cumsum(shares * times)[count]

    def quantile(self, p: ArrayLike) -> NumberOrArray:
        """The earliest time by which a share `p` has left."""
        shares = np.asarray(p, dtype=float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise InputError("a share of the material must be from 0 to 1")
        return self._quantile(shares)[()]

    def _quantile(self, p: Array) -> Array:
        span = np.full(p.shape, self.mean - self.delay)
        for _ in range(64):
            short = self.F(self.delay + span) < np.minimum(p, 1 - 1e-13)
            if not short.any():
                break
            span = np.where(short, 2 * span, span)
        low = np.full(p.shape, self.delay)
        time = bisect(lambda t: self.F(t) >= np.minimum(p, 1 - 1e-13), low, low + span)
        return np.where(self.F(low) >= p, low, time)

    def frequency_response(self, f: ArrayLike) -> NumberOrArray:
        """The complex gain at `f` Hz. Its modulus is the share of a fluctuation's amplitude that gets through."""
        s = 2j * np.pi * np.asarray(f, dtype=float)
        return self._transfer(s.ravel().astype(np.complex128)).reshape(s.shape)[()]


def bisect(reached: Callable[[Array], ArrayLike], low: ArrayLike, high: ArrayLike, steps: int = 60) -> Array:
    """The least value between `low` and `high` at which a condition, false and then true, holds."""
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    for _ in range(steps):
        middle = (low + high) / 2
        past = reached(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high


def require(holds: bool, where: str, cause: str) -> None:
    if not holds:
        raise InputError(cause, where=where)


def require_positive(value: float, where: str) -> None:
    require(0 < value < math.inf, where, "must be a finite number above 0")


def require_delay(delay: float, mean: float) -> None:
    require_positive(mean, "mean")
    require(0 <= delay < mean, "delay", "must be from 0 to less than the mean, which includes it")


def merge_atoms(atoms: list[tuple[float, float]]) -> Atoms:
    """Atoms in order of time, with those that coincide to rounding as one."""
    kept: list[tuple[float, float]] = []
    for time, share in sorted(atoms):
        if kept and time - kept[-1][0] <= 1e-12 * time:
            kept[-1] = (kept[-1][0], kept[-1][1] + share)
        elif share > 1e-16:
            kept.append((time, share))
    return tuple(kept)
