"""The candidate models of a tracer fit, in coordinates where every point within the bounds is a valid model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pharmaflow.rtd.base import RTD, Array
from pharmaflow.rtd.convection import Convection
from pharmaflow.rtd.conversions import bodenstein_from_n
from pharmaflow.rtd.dispersion import Dispersion
from pharmaflow.rtd.in_parallel import parallel
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.rtd.unequal_tanks import UnequalTanks

_LONGEST = 100.0
_SHORTEST = 1e-6


class Guess(NamedTuple):
    """A distribution in outline."""

    mean: float
    sd: float
    delay: float

    @property
    def n(self) -> float:
        return ((self.mean - self.delay) / self.sd) ** 2


class Made(NamedTuple):
    rtd: RTD
    table: dict[str, Any]
    """The keys of a case's `rtd` table, in SI."""


@dataclass(frozen=True)
class Family:
    """Coordinates: the log of the mean without the delay, logs for the shape, and then the delay if there is one.

    Times are in units of `span`, the length of the test.
    """

    model: str
    words: str
    make: Callable[..., Made]
    shape_bounds: Sequence[tuple[float, float]] = ()
    shapes_like: Callable[[float], list[tuple[float, ...]]] = lambda n: [()]
    """Starting shapes that are about as wide as n tanks."""
    delayed: bool = False

    @property
    def name(self) -> str:
        return self.words + (" with a delay" if self.delayed and self.model != "convection" else "")

    @property
    def bounds(self) -> Array:
        delay = [(_SHORTEST if self.model == "convection" else 0.0, 1.0)] * self.delayed
        return np.vstack([np.log([(_SHORTEST, _LONGEST), *self.shape_bounds]), np.reshape(delay, (-1, 2))]).T

    def at(self, x: Array, span: float) -> Made:
        shape = np.exp(x[1 : 1 + len(self.shape_bounds)]).tolist()
        delay = float(x[-1]) * span if self.delayed else 0.0
        rtd, keys = self.make(math.exp(x[0]) * span + delay, delay, *shape)
        model = {} if self.model == "tanks" else {"model": self.model}
        return Made(rtd, model | keys | ({"delay": delay} if self.delayed and "parts" not in keys else {}))

    def starts(self, guess: Guess, span: float) -> list[Array]:
        if self.model == "laminar" and guess.delay:
            guess = Guess(2 * guess.delay, guess.sd, 0.0)
        elif not self.delayed:
            guess = guess._replace(delay=0.0)
        spread, delay = (guess.mean - guess.delay) / span, [guess.delay / span] * self.delayed
        low, high = self.bounds
        return [np.clip([*np.log([spread, *shape]), *delay], low, high) for shape in self.shapes_like(guess.n)]


def _tanks(mean: float, delay: float, n: float) -> Made:
    return Made(Tanks(mean, n, delay), {"mean": mean, "n": n})


def _stirred_tank(mean: float, delay: float) -> Made:
    return Made(Tanks(mean, 1.0, delay), {"mean": mean})


def _unequal_tanks(mean: float, delay: float, ratio: float) -> Made:
    times = [(mean - delay) / (1 + ratio), (mean - delay) * ratio / (1 + ratio)]
    return Made(UnequalTanks(tuple(times), delay), {"times": times})


def _closed(mean: float, delay: float, bodenstein: float) -> Made:
    return Made(Dispersion(mean, bodenstein, delay), {"mean": mean, "bodenstein": bodenstein})


def _open(mean: float, delay: float, bodenstein: float) -> Made:
    return Made(Dispersion(mean, bodenstein, delay, open=True), {"mean": mean, "bodenstein": bodenstein})


def _laminar(mean: float, delay: float) -> Made:
    return Made(Convection.laminar(mean), {"mean": mean})


def _convection(mean: float, delay: float) -> Made:
    return Made(Convection(mean, delay), {"mean": mean})


def _two_paths(mean: float, delay: float, odds: float, ratio: float, quick_n: float, slow_n: float) -> Made:
    share = float(expit(math.log(odds)))
    slow = (mean - delay) / (share * ratio + 1 - share)
    paths = [Tanks(delay + ratio * slow, quick_n, delay), Tanks(delay + slow, slow_n, delay)]
    parts: list[dict[str, Any]] = [
        {"share": given, "mean": path.mean, "n": path.n} | ({"delay": delay} if delay else {})
        for path, given in zip(paths, (share, "rest"), strict=True)
    ]
    return Made(parallel(paths, [share, 1 - share]), {"parts": parts})


def _two_paths_like(n: float) -> list[tuple[float, ...]]:
    return [(odds, ratio, more * n, more * n) for odds in (0.3, 1, 4) for ratio in (0.25, 0.5) for more in (1.5, 8)]


_N, _BO = (0.05, 1e5), (1e-2, 2e5)
_KINDS: list[tuple[Any, ...]] = [
    ("tanks", "tanks in series", _tanks, [_N], lambda n: [(n,)]),
    ("stirred-tank", "one stirred tank", _stirred_tank),
    ("unequal-tanks", "two unequal tanks", _unequal_tanks, [(1e-4, 1.0)], lambda n: [(0.02,), (0.3,)]),
    ("dispersion", "dispersion in a closed vessel", _closed, [_BO], lambda n: [(bodenstein_from_n(max(n, 1.05)),)]),
    (
        "open-dispersion",
        "dispersion in an open vessel",
        _open,
        [_BO],
        lambda n: [(bodenstein_from_n(max(n, 0.6), open=True),)],
    ),
    ("parallel", "two paths of tanks", _two_paths, [(0.01, 100.0), (1e-3, 1.0), _N, _N], _two_paths_like),
]
FAMILIES = (
    *(Family(*kind, delayed=delayed) for kind in _KINDS for delayed in (False, True)),  # type: ignore[misc]
    Family("laminar", "laminar flow", _laminar),
    Family("convection", "generalised convection", _convection, delayed=True),
)


def families(model: str) -> list[Family]:
    """Two paths are fitted only on request: a second path takes up any flaw of the baseline, and the mean with it."""
    return [family for family in FAMILIES if family.model == model or (model == "best" and family.model != "parallel")]
