"""The candidate models of a tracer fit, in coordinates where every point within the bounds is a valid model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
    """A starting point for a fit, as the moments and the delay of a distribution."""

    mean: float
    sd: float
    delay: float

    @property
    def n(self) -> float:
        return ((self.mean - self.delay) / self.sd) ** 2


class Distribution(NamedTuple):
    """A model at one point of its coordinates."""

    rtd: RTD
    table: dict[str, Any]
    """The keys of a case's `rtd` table, in SI."""


@dataclass(frozen=True)
class ModelFamily:
    """Coordinates: the log of the mean without the delay, logs for the shape, and then the delay if there is one.

    Times are in units of `span`, the length of the test.
    """

    model: str
    description: str
    build: Callable[..., Distribution]
    shape_bounds: Sequence[tuple[float, float]] = ()
    initial_shapes: Callable[[float], list[tuple[float, ...]]] = lambda n: [()]
    """Starting shapes that are about as wide as n tanks."""
    delayed: bool = False

    @property
    def name(self) -> str:
        return self.description + (" with a delay" if self.delayed and self.model != "convection" else "")

    @property
    def bounds(self) -> Array:
        delay = [(_SHORTEST if self.model == "convection" else 0.0, 1.0)] * self.delayed
        return np.vstack([np.log([(_SHORTEST, _LONGEST), *self.shape_bounds]), np.reshape(delay, (-1, 2))]).T

    def at(self, x: Array, span: float) -> Distribution:
        shape = np.exp(x[1 : 1 + len(self.shape_bounds)]).tolist()
        delay = float(x[-1]) * span if self.delayed else 0.0
        rtd, keys = self.build(math.exp(x[0]) * span + delay, delay, *shape)
        model = {} if self.model == "tanks" else {"model": self.model}
        return Distribution(rtd, model | keys | ({"delay": delay} if self.delayed and "parts" not in keys else {}))

    def starts(self, guess: Guess, span: float) -> list[Array]:
        if self.model == "laminar" and guess.delay:
            guess = Guess(2 * guess.delay, guess.sd, 0.0)
        elif not self.delayed:
            guess = guess._replace(delay=0.0)
        spread, delay = (guess.mean - guess.delay) / span, [guess.delay / span] * self.delayed
        low, high = self.bounds
        return [np.clip([*np.log([spread, *shape]), *delay], low, high) for shape in self.initial_shapes(guess.n)]


def _tanks(mean: float, delay: float, n: float) -> Distribution:
    return Distribution(Tanks(mean, n, delay), {"mean": mean, "n": n})


def _stirred_tank(mean: float, delay: float) -> Distribution:
    return Distribution(Tanks(mean, 1.0, delay), {"mean": mean})


def _unequal_tanks(mean: float, delay: float, ratio: float) -> Distribution:
    times = [(mean - delay) / (1 + ratio), (mean - delay) * ratio / (1 + ratio)]
    return Distribution(UnequalTanks(tuple(times), delay), {"times": times})


def _closed_dispersion(mean: float, delay: float, bodenstein: float) -> Distribution:
    return Distribution(Dispersion(mean, bodenstein, delay), {"mean": mean, "bodenstein": bodenstein})


def _open_dispersion(mean: float, delay: float, bodenstein: float) -> Distribution:
    return Distribution(Dispersion(mean, bodenstein, delay, open=True), {"mean": mean, "bodenstein": bodenstein})


def _laminar(mean: float, delay: float) -> Distribution:
    return Distribution(Convection.laminar(mean), {"mean": mean})


def _convection(mean: float, delay: float) -> Distribution:
    return Distribution(Convection(mean, delay), {"mean": mean})


def _two_paths(mean: float, delay: float, odds: float, ratio: float, quick_n: float, slow_n: float) -> Distribution:
    share = float(expit(math.log(odds)))
    slow = (mean - delay) / (share * ratio + 1 - share)
    paths = [Tanks(delay + ratio * slow, quick_n, delay), Tanks(delay + slow, slow_n, delay)]
    parts: list[dict[str, Any]] = [
        {"share": given, "mean": path.mean, "n": path.n} | ({"delay": delay} if delay else {})
        for path, given in zip(paths, (share, "rest"), strict=True)
    ]
    return Distribution(parallel(paths, [share, 1 - share]), {"parts": parts})


def _two_path_shapes(n: float) -> list[tuple[float, ...]]:
    return [
        (odds, ratio, factor * n, factor * n) for odds in (0.3, 1, 4) for ratio in (0.25, 0.5) for factor in (1.5, 8)
    ]


_N_BOUNDS, _BODENSTEIN_BOUNDS = (0.05, 1e5), (1e-2, 2e5)
_UNDELAYED = [
    ModelFamily("tanks", "tanks in series", _tanks, [_N_BOUNDS], lambda n: [(n,)]),
    ModelFamily("stirred-tank", "one stirred tank", _stirred_tank),
    ModelFamily("unequal-tanks", "two unequal tanks", _unequal_tanks, [(1e-4, 1.0)], lambda n: [(0.02,), (0.3,)]),
    ModelFamily(
        "dispersion",
        "dispersion in a closed vessel",
        _closed_dispersion,
        [_BODENSTEIN_BOUNDS],
        lambda n: [(bodenstein_from_n(max(n, 1.05)),)],
    ),
    ModelFamily(
        "open-dispersion",
        "dispersion in an open vessel",
        _open_dispersion,
        [_BODENSTEIN_BOUNDS],
        lambda n: [(bodenstein_from_n(max(n, 0.6), open=True),)],
    ),
    ModelFamily(
        "parallel",
        "two paths of tanks",
        _two_paths,
        [(0.01, 100.0), (1e-3, 1.0), _N_BOUNDS, _N_BOUNDS],
        _two_path_shapes,
    ),
]
FAMILIES = (
    *(replace(family, delayed=delayed) for family in _UNDELAYED for delayed in (False, True)),
    ModelFamily("laminar", "laminar flow", _laminar),
    ModelFamily("convection", "generalised convection", _convection, delayed=True),
)


def select_families(model: str) -> list[ModelFamily]:
    """Return the families that the option `model` asks for.

    Two paths are fitted only on request: a second path takes up any flaw of the baseline, and the mean with it.
    """
    return [family for family in FAMILIES if family.model == model or (model == "best" and family.model != "parallel")]
