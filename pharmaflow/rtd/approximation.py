"""Any distribution as a network of stirred tanks and a dead time, which an integrator can carry.

Where tanks give the distribution exactly, they are used. Otherwise one chain of graded tanks is fed at several points:
every feed-forward network of tanks can be written in that form, and the feeds follow from non-negative least squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pharmaflow.rtd.base import RTD, Array
from pharmaflow.rtd.in_parallel import Parallel
from pharmaflow.rtd.in_series import Series
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.recycling import Laps
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.rtd.unequal_tanks import UnequalTanks

MOST_TANKS = 60
# Each number of tanks is kept if it reaches the error beside it. The last is for a late, sharp peak behind a bypass.
_ENOUGH = {6: 2e-4, 12: 3e-4, 20: 5e-4, 32: 1e-3, 44: 1e-3, MOST_TANKS: 5e-3, 2 * MOST_TANKS: 0.0}
_STEPS = 48
# As a share of the mean. A quicker tank would only make the equations stiff.
_QUICKEST = 1e-4
_TAIL = 1e-4


@dataclass(frozen=True)
class Approximation:
    """Tanks that conserve mass and have the distribution's mean, followed by a dead time that all the flow passes."""

    delay: float
    rates: tuple[float, ...]
    """Each tank's outflow over its hold-up, in 1/s."""
    inlet: tuple[float, ...]
    """The share of the inflow that enters each tank."""
    routes: tuple[tuple[int, int, float], ...]
    """(From tank, to tank, share of its outflow). What is not routed leaves."""
    direct: float
    """The share of the inflow that enters no tank."""
    error: float
    """The worst error of the response to a unit step, leaving out the first ten-thousandth of the mean."""


@lru_cache(maxsize=256)
def approximate(rtd: RTD) -> Approximation:
    """The smallest network found that follows `rtd` closely, or else the best of those tried."""
    if rtd.variance == 0:
        return Approximation(rtd.mean, (), (), (), 1.0, 0.0)
    if (exact := _exact(rtd)) and len(exact.rates) <= MOST_TANKS:
        return exact
    # The little that leaves very early is given up for a longer dead time, which lets few tanks draw a sharp peak.
    targets = [_Target(rtd, rtd.delay)]
    if (later := float(rtd.quantile(_TAIL))) - rtd.delay > 0.1 * (rtd.mean - rtd.delay):
        targets.append(_Target(rtd, later))
    found: list[Approximation] = []
    for count, enough in _ENOUGH.items():
        tried = [(target.fed(times, 1), target, times) for target in targets for times in target.chains(count)]
        _, target, times = min(tried, key=lambda trial: trial[0].error)
        found += [*(network for network, _, _ in tried), target.fed(times, 12)]
        if close := [network for network in found if network.error <= enough]:
            return min(close, key=lambda network: max(network.rates))
    least = min(network.error for network in found)
    return min((network for network in found if network.error <= 1.25 * least), key=lambda network: len(network.rates))


def _chain(times: Array, feeds: Array, delay: float) -> Approximation:
    """`feeds[k]` is the share that passes the last k tanks, whose times are `times[:k]`, counted from the outlet."""
    count = int(np.flatnonzero(feeds)[-1])
    routes = tuple((tank, tank + 1, 1.0) for tank in range(count - 1))
    rates, inlet = 1 / times[:count][::-1], feeds[1 : count + 1][::-1]
    return Approximation(delay, tuple(rates.tolist()), tuple(inlet.tolist()), routes, float(feeds[0]), 0.0)


def _exact(rtd: RTD) -> Approximation | None:
    if isinstance(rtd, Plug):
        return Approximation(rtd.mean, (), (), (), 1.0, 0.0)
    if isinstance(rtd, Tanks) and float(rtd.n).is_integer() and rtd.n <= MOST_TANKS:
        return _chain(np.full(int(rtd.n), rtd.tank_time), np.eye(int(rtd.n) + 1)[-1], rtd.delay)
    if isinstance(rtd, UnequalTanks):
        return _chain(np.array(rtd.times), np.eye(len(rtd.times) + 1)[-1], rtd.delay)
    if isinstance(rtd, Series):
        parts = [network for part in rtd.parts if (network := _exact(part))]
        return _in_series(parts) if len(parts) == len(rtd.parts) else None
    if isinstance(rtd, Parallel):
        paths = [(network, share) for part, share in rtd.paths if (network := _exact(part))]
        if len(paths) == len(rtd.paths) and all(network.delay == rtd.delay for network, _ in paths):
            inlet = tuple(share * feed for network, share in paths for feed in network.inlet)
            direct = sum(share * network.direct for network, share in paths)
            return replace(_side_by_side([network for network, _ in paths]), inlet=inlet, direct=direct)
    if isinstance(rtd, Laps) and (loop := _exact(rtd.loop)) and not loop.delay:
        inlet = tuple(rtd.share * feed / (1 - rtd.share * loop.direct) for feed in loop.inlet)
        return _joined(replace(loop, inlet=inlet, direct=1 - sum(inlet)), range(len(inlet)), inlet)
    return None


def _side_by_side(networks: list[Approximation]) -> Approximation:
    rates: tuple[float, ...] = ()
    routes: list[tuple[int, int, float]] = []
    for network in networks:
        routes += [(a + len(rates), b + len(rates), share) for a, b, share in network.routes]
        rates += network.rates
    return replace(networks[0], rates=rates, routes=tuple(routes))


def _joined(network: Approximation, tanks: range, onward: tuple[float, ...]) -> Approximation:
    """Send what would leave from `tanks` on to each tank, in the shares `onward`."""
    shares = {(a, b): share for a, b, share in network.routes}
    for a in tanks:
        leaving = 1 - sum(share for source, _, share in network.routes if source == a)
        for b, share in enumerate(onward):
            if leaving * share > 1e-15:
                shares[a, b] = shares.get((a, b), 0.0) + leaving * share
    return replace(network, routes=tuple((a, b, share) for (a, b), share in shares.items()))


def _in_series(networks: list[Approximation]) -> Approximation:
    whole = networks[0]
    for part in networks[1:]:
        before = len(whole.rates)
        both = _joined(_side_by_side([whole, part]), range(before), (0.0,) * before + part.inlet)
        inlet = whole.inlet + tuple(whole.direct * feed for feed in part.inlet)
        whole = replace(both, delay=whole.delay + part.delay, inlet=inlet, direct=whole.direct * part.direct)
    return whole


class _Target:
    """A distribution's step response after a chosen dead time, at ages whose spacing doubles in stages."""

    def __init__(self, rtd: RTD, delay: float) -> None:
        self.delay, self.mean = delay, rtd.mean - delay
        self.quickest = _QUICKEST * self.mean
        *self.bodies, self.end = np.maximum(rtd.quantile([0.5, 0.9, 0.995, 1 - _TAIL]) - delay, self.quickest * 10)
        self.end = max(self.end, 2 * self.mean)
        self.stages = int(np.log2(2 * self.end / self.quickest / _STEPS)) + 1
        steps = self.quickest * 2.0 ** np.repeat([0, *range(self.stages)], _STEPS)
        self.ages = np.cumsum(steps)
        self.wanted = rtd.F(delay + self.ages)
        self.given_up = float(rtd.F(delay)) if delay > rtd.delay else 0.0
        self.jumps = [(time - delay, float(rtd.F(time)), share) for time, share in rtd.atoms if time > delay]

    def chains(self, count: int) -> Iterator[Array]:
        """Tank times: a few quick ones for a steep start, equal ones across the body, and slow ones for the tail."""
        for body in self.bodies:
            for head, tail in ((0, 1), (0, count // 4), (count // 6, count // 6), (count // 2, count // 6)):
                equal = body / (count - head - tail)
                quick = np.geomspace(max(self.quickest, equal / 2.5**head), max(equal, self.quickest), head + 1)[:-1]
                slow = np.geomspace(equal, max(equal, self.end / 3), tail + 1)[1:]
                yield np.concatenate([quick, np.full(count - head - tail, equal), slow])

    def responses(self, times: Array) -> Array:
        """The step response of the first k tanks of a chain, in column k."""
        from scipy.linalg import expm

        rates = np.append(0.0, 1 / times)
        advance = expm((np.diag(rates[1:], -1) - np.diag(rates)) * self.quickest)
        state, rows = np.eye(len(rates))[0], []
        for stage in range(self.stages + 1):
            advance = advance @ advance if stage > 1 else advance
            for _ in range(_STEPS):
                rows.append(state := advance @ state)
        return np.array(rows)

    def fed(self, times: Array, rounds: int) -> Approximation:
        """The best feeds for a chain. Further rounds weight the worst ages more, as in Lawson's minimax method."""
        from scipy.optimize import nnls

        basis, means = self.responses(times), np.cumsum(np.append(0.0, times))
        kept = 1e3 * np.array([np.ones_like(means), means / self.mean])
        weights = np.ones_like(self.wanted)
        for _ in range(rounds):
            rows = np.vstack([basis * weights[:, None], kept])
            feeds = nnls(rows, np.append(self.wanted * weights, [1e3, 1e3]), maxiter=100 * len(means))[0]
            misses = np.abs(basis @ feeds - self.wanted)
            weights = weights * np.sqrt(misses / misses.max() + 1e-3)
            weights /= weights.max()
        feeds = feeds / feeds.sum()
        if abs((stretch := self.mean / (feeds @ means)) - 1) > 1e-6:
            basis = self.responses(times * stretch)
        response = basis @ feeds
        errors = [self.given_up, np.abs(response - self.wanted).max()]
        for age, after, share in self.jumps:
            errors.append(abs(np.interp(age, self.ages, response) - after + share / 2) + share / 2)
        return replace(_chain(times * stretch, feeds, self.delay), error=float(max(errors)))
