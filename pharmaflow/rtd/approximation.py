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
from pharmaflow.rtd.recycling import RecyclePasses
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.rtd.unequal_tanks import UnequalTanks

MOST_TANKS = 60
# Each number of tanks is kept if it reaches the error beside it. The last is for a late, sharp peak behind a bypass.
_TOLERANCE_BY_COUNT = {6: 2e-4, 12: 3e-4, 20: 5e-4, 32: 1e-3, 44: 1e-3, MOST_TANKS: 5e-3, 2 * MOST_TANKS: 0.0}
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
    if (exact := _exact_network(rtd)) and len(exact.rates) <= MOST_TANKS:
        return exact
    # The little that leaves very early is given up for a longer dead time, which lets few tanks draw a sharp peak.
    targets = [_StepResponseFit(rtd, rtd.delay)]
    if (later := float(rtd.quantile(_TAIL))) - rtd.delay > 0.1 * (rtd.mean - rtd.delay):
        targets.append(_StepResponseFit(rtd, later))
    networks: list[Approximation] = []
    for count, tolerance in _TOLERANCE_BY_COUNT.items():
        tried = [
            (target.fit_feeds(times, 1), target, times)
            for target in targets
            for times in target.candidate_chains(count)
        ]
        _, target, times = min(tried, key=lambda trial: trial[0].error)
        networks += [*(network for network, _, _ in tried), target.fit_feeds(times, 12)]
        if close := [network for network in networks if network.error <= tolerance]:
            return min(close, key=lambda network: max(network.rates))
    least = min(network.error for network in networks)
    return min(
        (network for network in networks if network.error <= 1.25 * least), key=lambda network: len(network.rates)
    )


def _chain(times: Array, feeds: Array, delay: float) -> Approximation:
    """`feeds[k]` is the share that passes the last k tanks, whose times are `times[:k]`, counted from the outlet."""
    count = int(np.flatnonzero(feeds)[-1])
    routes = tuple((tank, tank + 1, 1.0) for tank in range(count - 1))
    rates, inlet = 1 / times[:count][::-1], feeds[1 : count + 1][::-1]
    return Approximation(delay, tuple(rates.tolist()), tuple(inlet.tolist()), routes, float(feeds[0]), 0.0)


def _exact_network(rtd: RTD) -> Approximation | None:
    if isinstance(rtd, Plug):
        return Approximation(rtd.mean, (), (), (), 1.0, 0.0)
    if isinstance(rtd, Tanks) and float(rtd.n).is_integer() and rtd.n <= MOST_TANKS:
        return _chain(np.full(int(rtd.n), rtd.tank_time), np.eye(int(rtd.n) + 1)[-1], rtd.delay)
    if isinstance(rtd, UnequalTanks):
        return _chain(np.array(rtd.times), np.eye(len(rtd.times) + 1)[-1], rtd.delay)
    if isinstance(rtd, Series):
        parts = [network for part in rtd.parts if (network := _exact_network(part))]
        return _in_series(parts) if len(parts) == len(rtd.parts) else None
    if isinstance(rtd, Parallel):
        paths = [(network, share) for part, share in rtd.paths if (network := _exact_network(part))]
        if len(paths) == len(rtd.paths) and all(network.delay == rtd.delay for network, _ in paths):
            inlet = tuple(share * feed for network, share in paths for feed in network.inlet)
            direct = sum(share * network.direct for network, share in paths)
            return replace(_concatenate([network for network, _ in paths]), inlet=inlet, direct=direct)
    if isinstance(rtd, RecyclePasses) and (loop := _exact_network(rtd.loop)) and not loop.delay:
        inlet = tuple(rtd.share * feed / (1 - rtd.share * loop.direct) for feed in loop.inlet)
        return _route_outflow(replace(loop, inlet=inlet, direct=1 - sum(inlet)), range(len(inlet)), inlet)
    return None


def _concatenate(networks: list[Approximation]) -> Approximation:
    rates: tuple[float, ...] = ()
    routes: list[tuple[int, int, float]] = []
    for network in networks:
        routes += [(origin + len(rates), target + len(rates), share) for origin, target, share in network.routes]
        rates += network.rates
    return replace(networks[0], rates=rates, routes=tuple(routes))


def _route_outflow(network: Approximation, tanks: range, onward: tuple[float, ...]) -> Approximation:
    """Send what would leave from `tanks` on to each tank, in the shares `onward`."""
    shares = {(origin, target): share for origin, target, share in network.routes}
    for origin in tanks:
        leaving = 1 - sum(share for source, _, share in network.routes if source == origin)
        for target, share in enumerate(onward):
            if leaving * share > 1e-15:
                shares[origin, target] = shares.get((origin, target), 0.0) + leaving * share
    return replace(network, routes=tuple((origin, target, share) for (origin, target), share in shares.items()))


def _in_series(networks: list[Approximation]) -> Approximation:
    whole = networks[0]
    for part in networks[1:]:
        before = len(whole.rates)
        both = _route_outflow(_concatenate([whole, part]), range(before), (0.0,) * before + part.inlet)
        inlet = whole.inlet + tuple(whole.direct * feed for feed in part.inlet)
        whole = replace(both, delay=whole.delay + part.delay, inlet=inlet, direct=whole.direct * part.direct)
    return whole


class _StepResponseFit:
    """A distribution's step response after a chosen dead time, at ages whose spacing doubles in stages."""

    def __init__(self, rtd: RTD, delay: float) -> None:
        self.delay, self.mean = delay, rtd.mean - delay
        self.quickest = _QUICKEST * self.mean
        *self.quantiles, self.end = np.maximum(rtd.quantile([0.5, 0.9, 0.995, 1 - _TAIL]) - delay, self.quickest * 10)
        self.end = max(self.end, 2 * self.mean)
        self.stages = int(np.log2(2 * self.end / self.quickest / _STEPS)) + 1
        steps = self.quickest * 2.0 ** np.repeat([0, *range(self.stages)], _STEPS)
        self.ages = np.cumsum(steps)
        self.target = rtd.F(delay + self.ages)
        self.early_loss = float(rtd.F(delay)) if delay > rtd.delay else 0.0
        self.jumps = [(time - delay, float(rtd.F(time)), share) for time, share in rtd.atoms if time > delay]

    def candidate_chains(self, count: int) -> Iterator[Array]:
        """Tank times: a few quick ones for a steep start, equal ones across the body, and slow ones for the tail."""
        for body in self.quantiles:
            for head, tail in ((0, 1), (0, count // 4), (count // 6, count // 6), (count // 2, count // 6)):
                equal = body / (count - head - tail)
                quick = np.geomspace(max(self.quickest, equal / 2.5**head), max(equal, self.quickest), head + 1)[:-1]
                slow = np.geomspace(equal, max(equal, self.end / 3), tail + 1)[1:]
                yield np.concatenate([quick, np.full(count - head - tail, equal), slow])

    def step_responses(self, times: Array) -> Array:
        """The step response of the first k tanks of a chain, in column k."""
        from scipy.linalg import expm

        rates = np.append(0.0, 1 / times)
        transition = expm((np.diag(rates[1:], -1) - np.diag(rates)) * self.quickest)
        state, rows = np.eye(len(rates))[0], []
        for stage in range(self.stages + 1):
            transition = transition @ transition if stage > 1 else transition
            for _ in range(_STEPS):
                rows.append(state := transition @ state)
        return np.array(rows)

    def fit_feeds(self, times: Array, rounds: int) -> Approximation:
        """The best feeds for a chain. Further rounds weight the worst ages more, as in Lawson's minimax method."""
        from scipy.optimize import nnls

        basis, means = self.step_responses(times), np.cumsum(np.append(0.0, times))
        moment_constraints = 1e3 * np.array([np.ones_like(means), means / self.mean])
        weights = np.ones_like(self.target)
        for _ in range(rounds):
            rows = np.vstack([basis * weights[:, None], moment_constraints])
            feeds = nnls(rows, np.append(self.target * weights, [1e3, 1e3]), maxiter=100 * len(means))[0]
            residuals = np.abs(basis @ feeds - self.target)
            weights = weights * np.sqrt(residuals / residuals.max() + 1e-3)
            weights /= weights.max()
        feeds = feeds / feeds.sum()
        if abs((stretch := self.mean / (feeds @ means)) - 1) > 1e-6:
            basis = self.step_responses(times * stretch)
        response = basis @ feeds
        errors = [self.early_loss, np.abs(response - self.target).max()]
        for age, after, share in self.jumps:
            errors.append(abs(np.interp(age, self.ages, response) - after + share / 2) + share / 2)
        return replace(_chain(times * stretch, feeds, self.delay), error=float(max(errors)))
