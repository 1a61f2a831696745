"""The masses that move between the places of a unit: as its equations attribute them, or else by balance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.aliases import Symbolic
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.scenarios.tracking.attribution import Attribution, Terms
from pharmaflow.scenarios.tracking.unit_equations import column

UNLIKELY = 1e-6
"""The first weight of a donor that a term does not name, beside 1 for one that it does."""
MOST_UNLIKELY = 64
ROUNDING = 1e-10
MOST_SWEEPS = 200


class Place(NamedTuple):
    """Somewhere that one key of a unit's material comes from, stays in or goes to."""

    kind: str
    name: str
    key: str


ARRIVING, FED, FROM_RTD, HELD = "arriving", "fed", "from rtd", "held"
LEAVING, TO_RTD, REMOVED = "leaving", "to rtd", "removed"


class Moves(NamedTuple):
    """Masses that move from one place to another, with a row for each step and a column for each pair of places."""

    donors: Array
    receivers: Array
    masses: Array


class Transfers:
    """What a unit's flows, or one of its jumps, move. The last of the `places` takes what no other does.

    `terms` is what each place gains, `changes` its net gain, which for an inlet is less than nothing.
    """

    def __init__(
        self, places: Sequence[Place], attribution: Attribution, terms: dict[int, Terms], changes: list[Symbolic]
    ) -> None:
        self._count, self._components = len(places), [component_of(place.key) for place in places]
        taken = [(j, i, flow) for i, own in terms.items() for j, flow in own.taken.items() if j != i]
        self.donors, self.receivers = (np.array([move[side] for move in taken], dtype=np.intp) for side in (0, 1))
        rest = [(i, term) for i, own in terms.items() for term in own.rest]
        self.column = column([*(flow for _, _, flow in taken), *(term.flow for _, term in rest), *changes])
        """What `moves` needs the values of."""

        # A gain is a term that names no donor, or whatever else a place's balance needs.
        gains = [(i, term.reactants - {i} or attribution.nodes_in(term.flow)) for i, term in rest]
        gains += [(i, attribution.nodes_in(changes[i]) if i in terms else frozenset()) for i in range(len(places))]
        self._gainers = np.array([i for i, _ in gains], dtype=np.intp)
        alike: dict[str, list[int]] = {}
        for j, place in enumerate(places):
            if place.kind in (ARRIVING, FED, FROM_RTD, HELD):
                alike.setdefault(component_of(place.key), []).append(j)
        pairs = []
        for row, (i, named) in enumerate(gains):
            same = alike.get(component_of(places[i].key), []) if i in terms else []
            possible = same if len(same) <= MOST_UNLIKELY or places[i].kind != HELD else [i]
            likely = (named - {i}) | {j for j in same if places[j].kind == FED}
            pairs += [(row, j, 1.0 if j in likely else UNLIKELY) for j in sorted({*possible, *likely})]
        self._rows, self._sources, self._weights = (np.array([pair[part] for pair in pairs]) for part in range(3))
        self._rows, self._sources = self._rows.astype(np.intp), self._sources.astype(np.intp)

    def links(self, *, reacts: bool) -> Iterator[tuple[int, int, float]]:
        """Yield every pair of places between which material may move, with a weight for how likely that is."""
        yield from ((j, i, 1.0) for j, i in zip(self.donors.tolist(), self.receivers.tolist(), strict=True))
        for row, j, weight in zip(self._rows.tolist(), self._sources.tolist(), self._weights.tolist(), strict=True):
            i, is_term = int(self._gainers[row]), row < len(self._gainers) - self._count
            if self._components[i] == self._components[j] or (reacts and is_term):
                yield j, i, UNLIKELY * weight

    def moves(self, values: Array) -> Moves:
        """Return what moves in each step, from the integrals of `column` over it."""
        count, taken_count = self._count, len(self.donors)
        values = values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0.0, neginf=0.0)
        taken, rest = np.maximum(values[:, :taken_count], 0.0), np.maximum(values[:, taken_count:-count], 0.0)
        given = sum_by(self.donors, taken, count)
        received = sum_by(self.receivers, taken, count) + sum_by(self._gainers[:-count], rest, count)
        shortfall = values[:, -count:] + given - received
        shortfall[np.abs(shortfall) <= ROUNDING * (given + received)] = 0.0
        gains, losses = np.hstack([rest, np.maximum(shortfall, 0.0)]), np.maximum(-shortfall, 0.0)

        pairs = np.flatnonzero((gains.sum(axis=0)[self._rows] > 0) & (losses.sum(axis=0)[self._sources] > 0))
        rows, sources = self._rows[pairs], self._sources[pairs]
        matched = _match(rows, sources, self._weights[pairs], gains, losses)
        unmatched = np.maximum(losses - sum_by(sources, matched, count), 0.0)
        losers = np.flatnonzero(unmatched.any(axis=0))
        elsewhere = sources != self._gainers[rows]
        return Moves(
            np.concatenate([self.donors, sources[elsewhere], losers]),
            np.concatenate([self.receivers, self._gainers[rows][elsewhere], np.full(len(losers), count - 1)]),
            np.hstack([taken, matched[:, elsewhere], unmatched[:, losers]]),
        )


def sum_by(groups: Array, columns: Array, count: int) -> Array:
    """Add up the columns that belong to each of so many groups."""
    sums = np.zeros((count, *columns.shape[:-1]))
    for group, values in zip(groups.tolist(), np.moveaxis(columns, -1, 0), strict=True):
        sums[group] += values
    return np.moveaxis(sums, 0, -1)


def _match(rows: Array, sources: Array, weights: Array, gains: Array, losses: Array) -> Array:
    """Share out the losses among the gains by iterative proportional fitting. No place gives more than it loses."""

    def factors(groups: Array, targets: Array) -> Array:
        sums = sum_by(groups, matched, targets.shape[1])[:, groups]
        return np.divide(targets[:, groups], sums, out=np.zeros(sums.shape), where=sums > 1e-200)

    matched = weights * losses[:, sources]
    for _ in range(MOST_SWEEPS if len(rows) else 0):
        before = matched
        matched = matched * factors(sources, losses)
        matched *= factors(rows, gains)
        if (np.abs(matched - before).sum(axis=1) <= 1e-7 * matched.sum(axis=1)).all():
            break
    return matched * np.minimum(factors(sources, losses), 1.0)
