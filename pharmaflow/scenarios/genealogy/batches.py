"""The product cut into batches, transition material and rejects as it passes, with the mass of each parcel in each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.case.tables.trace import BY_LOT, InputBatches, TraceTable
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.periods import merge_periods, within_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.scenarios.genealogy.passing import Passing

MOST_BATCHES = 5000
NEGLIGIBLE_SHARE = 1e-7
"""A remainder below this share of the product does not start another batch."""
NO_PRODUCT = 1e-12
BATCH, TRANSITION, REJECTED = "batch", "transition", "rejected"
MASS, TABLETS, INPUT = "mass", "tablets", "input"
"""Beside each parcel's mass, what passes has these amounts. INPUT is the raw material that batches are counted by."""


class Portion(NamedTuple):
    """A batch, the material of a transition, or that of a diversion."""

    name: str
    kind: str
    periods: Array
    """A batch is interrupted by what is set apart or rejected."""
    mass: float
    tablets: float | None

    @property
    def start(self) -> float:
        return float(self.periods[0, 0])

    @property
    def end(self) -> float:
        return float(self.periods[-1, 1])


class _Account(NamedTuple):
    """A portion so far."""

    kind: str
    number: int
    periods: list[list[float]]
    amounts: Mapping[str, float]

    def extended(self, start: float, end: float, amounts: Mapping[str, float]) -> "_Account":
        goes_on = bool(self.periods) and self.periods[-1][1] == start
        periods = [*self.periods[:-1], [self.periods[-1][0], end]] if goes_on else [*self.periods, [start, end]]
        added = {name: self.amounts.get(name, 0.0) + amount for name, amount in amounts.items() if amount}
        return self._replace(periods=periods, amounts={**self.amounts, **added})


class Batches:
    """`most` limits the number of batches."""

    def __init__(self, spec: TraceTable, most: float) -> None:
        self._spec, self._most = spec, most
        self._accounts: dict[str, _Account] = {}
        self._counts = dict.fromkeys((BATCH, TRANSITION, REJECTED), 0)
        """How many ends of batches, and how many periods of each other kind, there have been."""
        self._ends = dict.fromkeys((TRANSITION, REJECTED), -1.0)
        self._progress = 0.0
        """The mass that has counted towards batches by mass."""

    def _boundaries(
        self, passing: Passing, span: tuple[float, float], changes: Sequence[float], excluded: Array
    ) -> Array:
        """Return the times at which one batch ends and the next begins."""
        rule = self._spec.batches
        if rule == BY_LOT:
            # Where transition material stays in the batches, the new batch takes all that holds the new lot.
            return np.sort(changes)
        is_input = isinstance(rule, InputBatches)
        size = rule.mass if is_input else rule
        if not is_input and rule.dimension == scale("s").dimension:
            time = progress = np.array(span)
        else:
            time = np.union1d(np.clip(passing.time, *span), excluded)
            masses = np.diff(passing.cumulative(passing.total([INPUT if is_input else MASS]), time))
            counted = np.maximum(masses if is_input else masses * ~within_periods(excluded, time[:-1]), 0.0)
            progress = self._progress + np.append(0.0, counted.cumsum())
            self._progress = float(progress[-1])
        done, count = self._counts[BATCH], progress[-1] / size
        if count * (1 - NEGLIGIBLE_SHARE) > min(self._most, done + MOST_BATCHES):
            raise InputError(f"gives more than {MOST_BATCHES:,} batches, the limit", where="trace.batches")
        return np.interp(size * np.arange(done + 1, int(count) + 1), progress, time)

    def add(
        self, passing: Passing, span: tuple[float, float], changes: Sequence[float], mixed: Array, rejected: Array
    ) -> None:
        """Divide what passes in a span of time. `changes` are the starts of transitions, and `mixed` their periods."""
        set_apart = mixed if self._spec.set_apart else mixed[:0]
        boundaries = self._boundaries(passing, span, changes, merge_periods(set_apart, rejected))
        edges = np.unique(np.concatenate([span, boundaries, set_apart.ravel(), rejected.ravel()]))
        starts = edges[:-1]
        numbers = {BATCH: self._counts[BATCH] + boundaries.searchsorted(starts, side="right")}
        self._counts[BATCH] += len(boundaries)
        kinds = np.full(len(starts), BATCH, dtype=object)
        for kind, periods in ((TRANSITION, set_apart), (REJECTED, rejected)):
            if len(periods):
                earlier = self._counts[kind] - int(periods[0, 0] == self._ends[kind])
                numbers[kind] = earlier + periods[:, 0].searchsorted(starts, side="right")
                self._counts[kind], self._ends[kind] = earlier + len(periods), float(periods[-1, 1])
                kinds[within_periods(periods, starts)] = kind
        pieces = {name: np.diff(passing.cumulative(own, edges)).tolist() for name, own in passing.amounts.items()}
        for piece, kind in enumerate(kinds):
            number = int(numbers[kind][piece])
            account = self._accounts.get(f"{kind} {number}") or _Account(kind, number, [], {})
            amounts = {name: own[piece] for name, own in pieces.items()}
            self._accounts[f"{kind} {number}"] = account.extended(float(edges[piece]), float(edges[piece + 1]), amounts)

    def portions(self, *, has_tablets: bool) -> list[tuple[Portion, Mapping[str, float]]]:
        """Return each portion with its amounts. A batch that holds nothing is left out, and takes no number."""
        accounts = list(self._accounts.values())
        total = sum(account.amounts.get(MASS, 0.0) for account in accounts)
        accounts = [one for one in accounts if one.kind != BATCH or one.amounts.get(MASS, 0.0) > NO_PRODUCT * total]
        batches = [account for account in accounts if account.kind == BATCH]
        if self._spec.batches != BY_LOT and len(batches) > 1 and batches[-1].amounts[MASS] < NEGLIGIBLE_SHARE * total:
            whole, remainder = batches[-2:]
            for index, (start, end) in enumerate(remainder.periods):
                whole = whole.extended(start, end, {} if index else remainder.amounts)
            accounts = [whole if one is batches[-2] else one for one in accounts if one is not remainder]
        portions, count = [], 0
        for account in accounts:
            count += account.kind == BATCH
            name, amounts = f"{account.kind} {count if account.kind == BATCH else account.number}", account.amounts
            tablets = amounts.get(TABLETS, 0.0) if has_tablets else None
            portions.append(
                (Portion(name, account.kind, np.array(account.periods), amounts.get(MASS, 0.0), tablets), amounts)
            )
        return portions

    def state(self) -> dict[str, Any]:
        accounts = list(self._accounts.values())
        return {
            "accounts": accounts,
            "counts": dict(self._counts),
            "ends": dict(self._ends),
            "progress": self._progress,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        accounts = (_Account(*account) for account in state["accounts"])
        self._accounts = {f"{account.kind} {account.number}": account for account in accounts}
        self._counts, self._ends, self._progress = dict(state["counts"]), dict(state["ends"]), state["progress"]
