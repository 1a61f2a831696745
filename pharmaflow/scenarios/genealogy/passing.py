"""What has lately passed the place of tracing, kept until the points after it have settled where its shares cross."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pharmaflow.flowsheet.periods import NEGLIGIBLE_FLOW, NO_PERIODS, SHORTEST_INTERVAL, periods_above
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.scenarios.tracking.stretch import extrapolate

NEIGHBOURS = 3
"""A crossing is placed by a parabola that takes in this many intervals on either side."""


@dataclass(frozen=True)
class Passing:
    """Amounts in each interval between some times, by name. An amount that is not listed is zero."""

    time: Array
    amounts: Mapping[str, Array]

    def total(self, names: Iterable[str]) -> Array:
        return sum((self.amounts[name] for name in names if name in self.amounts), np.zeros(len(self.time) - 1))

    def cumulative(self, amounts: Array, t: Array) -> Array:
        """Return how much has passed by each time."""
        return np.interp(t, self.time, np.append(0.0, amounts.cumsum()))

    def followed_by(self, later: "Passing") -> "Passing":
        names = sorted({*self.amounts, *later.amounts})
        amounts = {name: np.append(self.total([name]), later.total([name])) for name in names}
        return Passing(np.append(self.time, later.time[1:]), amounts)

    def _start_of_last(self, count: int) -> int:
        wide = np.flatnonzero(np.diff(self.time) > SHORTEST_INTERVAL)
        return int(wide[-count]) if len(wide) >= count else 0

    def settled_until(self) -> float:
        return float(self.time[self._start_of_last(NEIGHBOURS)])

    def last_shares(self, groups: Mapping[str, Iterable[str]], least: float) -> dict[str, float]:
        """Return each group's share of them all at the last time, if it has one and they flow at more than `least`."""
        widths, amounts = np.diff(self.time), np.maximum([self.total(names) for names in groups.values()], 0.0)
        last = np.flatnonzero(widths > min(SHORTEST_INTERVAL, widths.max() / 2))[-3:]
        totals = amounts[:, last].sum(axis=0)
        if not (is_flowing := totals > least * widths[last])[-1]:
            return {}
        shares = amounts[:, last[-1]] / totals[-1]
        if is_flowing.sum() == 3:
            at_end = extrapolate(self.time[last], self.time[last + 1], amounts[:, last] / totals, self.time[-1:])[:, 0]
            shares = np.maximum(at_end, 0.0) / np.maximum(at_end, 0.0).sum()
        shares = np.where(shares > NEGLIGIBLE_FLOW, shares, 0.0)
        return {name: share for name, share in zip(groups, (shares / shares.sum()).tolist(), strict=True) if share}

    def tail(self) -> "Passing":
        """Return what has not settled, with its neighbours before it."""
        first = self._start_of_last(2 * NEIGHBOURS)
        amounts = {name: own[first:].copy() for name, own in self.amounts.items() if own[first:].any()}
        return Passing(self.time[first:].copy(), amounts)


class Shares:
    """Amounts as shares of a total, from `since` to `until`. While the total is below the flow `least`, shares hold."""

    def __init__(self, passing: Passing, total: Array, least: float, since: float, until: float) -> None:
        time, widths = passing.time, np.diff(passing.time)
        self._wide = widths > min(SHORTEST_INTERVAL, widths.max() / 2)
        self.total, self.since, self.until = total, since, until
        self._divisor = np.where(total > least * widths, total, np.nan)[self._wide]
        # The first material after a stop has its share from the start of its interval.
        resumes = np.append(False, np.isnan(self._divisor[:-1]))
        middles = time[:-1][self._wide] + np.where(resumes, TICK, widths[self._wide] / 2)
        self._middles = np.concatenate([time[:1], middles, time[-1:]])

    def first_flow(self) -> float | None:
        """Return the first time at which there is a share."""
        flowing = self._middles[1:-1][~np.isnan(self._divisor)]
        return float(flowing[0]) if len(flowing) and flowing[0] < self.until else None

    def spacing_at(self, t: float) -> float:
        place = int(self._middles.searchsorted(t))
        return float(np.diff(self._middles[max(place - 2, 0) : place + 2]).max())

    def periods_above(self, part: Array, start: float, end: float, *, was_above: bool) -> Array:
        """Return the periods from each rise of a share above `start` until its next fall to `end`."""
        share = part[self._wide] / self._divisor
        share = np.concatenate([share[:1], share, share[-1:]])
        if np.isnan(share[0]) or (was_above and end < share[0] <= start):
            share[0] = float(was_above)
        periods = periods_above(self._middles, share - start, start - end)
        periods = periods[(periods[:, 1] > self.since) & (periods[:, 0] < self.until)]
        return np.clip(periods, self.since, self.until) if len(periods) else NO_PERIODS
