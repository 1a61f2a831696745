"""A tracer's passage through the compartments of a unit, with the flows and the jumps that the run was solved for.

Over a step, a compartment that holds m₀ and then m₁, and gives Q, gives its tracer at the fraction
(1 − w)·φ₀ + w·φ₁. The weight w makes that exact for a CSTR with a steady inflow, and is 0 for a jump.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array, every
from pharmaflow.scenarios.tracking.compartments import Compartments
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.transfers import Moves

NO_MASS, NO_FLOW = 1e-40, 1e-25
"""These keep a tracer in an empty compartment, and take it on from an inlet through which nothing seems to flow."""
_NO_INPUTS = np.empty(0)


class CompartmentPassage:
    """A unit's compartments with the numbers of one scenario. `start` gives each of their tags at the start."""

    def __init__(
        self, name: str, network: Compartments, numbers: Mapping[str, float], start: Mapping[str, float]
    ) -> None:
        self.name, self.network, self.tags = name, network, network.tags
        self.constants = np.array([numbers[key] for key in network.constants])
        first = np.array([start[tag] for tag in network.tags]), _NO_INPUTS, self.constants, 0.0
        self.clocks = network.timing.once(*first).reshape(-1, 2).tolist()
        self.count = network.held.stop - network.held.start
        self.start_moves = network.flows.moves(network.evaluate.once(*first)[None, self.count :])
        self._landings = network.landing.once(*first)
        self.fallbacks = np.array(
            [network.first_place_for(network.places[node].key, node) for node in range(network.held.start)],
            dtype=np.intp,
        )
        """Where each way in leads if nothing flows."""

    def masses(self, stretch: Stretch) -> Array:
        """Return what each compartment holds at the first point."""
        values = np.array([stretch[tag][0] for tag in self.tags])
        masses = self.network.evaluate.once(values, _NO_INPUTS, self.constants, stretch.start)[: self.count]
        return np.maximum(masses, 0.0)

    def landing(self, keys: Sequence[str]) -> Array:
        """Return for each of the unit's keys the share of what is dropped in that lands in each place."""
        network = self.network
        shares = np.zeros((len(keys), len(network.places)))
        shares[:, network.held] = np.nan_to_num(self._landings).reshape(len(keys), self.count)
        for key, row in zip(keys, shares, strict=True):
            if not row.any():
                ways_in = [node for node in range(network.held.start) if network.places[node].key == key]
                row[self.fallbacks[ways_in[0]] if ways_in else network.first_place_for(key, -1)] = 1.0
        return shares

    def jumps_in(self, stretch: Stretch) -> list[tuple[float, int | str]]:
        """Return the time of each jump, with the number of its clock or the label of its `when`, in order."""
        jumps: list[tuple[float, int | str]] = [
            (at, index)
            for index, (period, first) in enumerate(self.clocks)
            for at in every(period, stretch.end, first, stretch.start).tolist()
            if stretch.start < at <= stretch.end
        ]
        jumps += [(crossing.at, crossing.label) for crossing in stretch.crossings if crossing.unit == self.name]
        return sorted(jumps, key=lambda jump: jump[0])


class _Points(NamedTuple):
    """A stretch's points, with two more for each jump."""

    time: Array
    values: Array
    interval: Array
    """The interval of the stretch in which each step lies."""
    jumps: dict[int, tuple[list[int], list[Array]]]
    """For each of the unit's jumps: the steps that it makes, and the values of its column."""


def _add_jumps(passage: CompartmentPassage, stretch: Stretch) -> _Points:
    """The states just before a jump are found from the point before it, along their rates of change there."""
    network, time, states = passage.network, stretch.time, passage.network.state_count
    values = np.array([stretch[tag] for tag in passage.tags]).reshape(len(passage.tags), len(time)).T
    places, times, rows = list[int](), list[float](), list[Array]()
    jumps: dict[int, tuple[list[int], list[Array]]] = {}
    for at, cause in passage.jumps_in(stretch):
        place = int(time.searchsorted(at))
        since, row = (times[-1], rows[-1]) if places and places[-1] == place else (time[place - 1], values[place - 1])
        before = row.copy()
        before[:states] += (at - since) * network.drift.once(row, _NO_INPUTS, passage.constants, since)[:states]
        if isinstance(cause, str):
            conditions = network.drift.once(before, _NO_INPUTS, passage.constants, at)[states:]
            cause = len(passage.clocks) + int(np.where(np.array(network.labels) == cause, conditions, -np.inf).argmax())
        result = network.jumps[cause].evaluate.once(before, _NO_INPUTS, passage.constants, at)
        steps, columns = jumps.setdefault(cause, ([], []))
        steps.append(place + len(rows))
        columns.append(result[states:])
        places += [place, place]
        times += [at, at]
        rows += [before, np.concatenate([result[:states], before[states:]])]
    if not places:
        return _Points(time, values, np.arange(len(time) - 1), {})
    interval = np.insert(np.arange(len(time)), places, np.array(places) - 1)[:-1]
    return _Points(np.insert(time, places, times), np.insert(values, places, rows, axis=0), interval, jumps)


class _Balance(NamedTuple):
    """A compartment holds the tracer l at the start of a step, and u before the late part of its outflow leaves:

    u = stays·l + received,   mean fraction given = early·l + late·u,   l of the next step = kept·u
    """

    stays: Array
    early: Array
    late: Array
    kept: Array


@lru_cache(maxsize=64)
def _in_order(count: int, pairs: Collection[tuple[int, int]]) -> list[list[int]]:
    """Return the places from upstream to downstream, with those that exchange material in one group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(pairs)), np.array(list(pairs), dtype=np.int32).reshape(-1, 2).T), (count, count))
    labels = connected_components(links, connection="strong")[1].tolist()
    groups, before = dict[int, list[int]](), {label: list[int]() for label in labels}
    for node, label in enumerate(labels):
        groups.setdefault(label, []).append(node)
    for donor, receiver in pairs:
        before[labels[receiver]] += [labels[donor]] * (labels[donor] != labels[receiver])
    return [groups[label] for label in TopologicalSorter(before).static_order()]


class CompartmentStep:
    """The linear balances of any tracer over one stretch. A place is set up when a tracer first reaches it."""

    def __init__(self, passage: CompartmentPassage, stretch: Stretch) -> None:
        network, points = passage.network, _add_jumps(passage, stretch)
        self._widths, self._held = np.diff(points.time), network.held
        values = network.evaluate(points.values, np.empty((len(points.time), 0)), passage.constants, points.time)
        self._masses, rates = values[:, : passage.count], values[:, passage.count :]
        flowing = network.flows.moves(self._widths[:, None] * (rates[1:] + rates[:-1]) / 2)
        moves: list[tuple[slice | list[int], Moves]] = [(slice(None), flowing)]
        moves += [
            (steps, network.jumps[i].transfers.moves(np.array(rows))) for i, (steps, rows) in points.jumps.items()
        ]
        self._given: list[dict[int, Array]] = [{} for _ in network.places]
        """The mass that each place gives in each step, by receiver."""
        for donor, receiver in enumerate(passage.fallbacks.tolist()):
            self._given[donor][receiver] = np.full(len(self._widths), NO_FLOW)
        for steps, move in moves:
            for donor, receiver, masses in zip(
                move.donors.tolist(), move.receivers.tolist(), move.masses.T, strict=True
            ):
                if masses.any():
                    self._given[donor].setdefault(receiver, np.zeros(len(self._widths)))[steps] += masses
        pairs = tuple((donor, receiver) for donor, own in enumerate(self._given) for receiver in own)
        self._groups = _in_order(len(network.places), pairs)
        self._balances: dict[int, _Balance] = {}
        self._factorised: dict[int, Callable[[Array], Array]] = {}
        self._interval = points.interval if points.jumps else None
        self._parts = self._widths / stretch.widths[points.interval]

    def _balance(self, node: int) -> _Balance:
        if node not in self._balances:
            masses = np.fmax(self._masses[:, node - self._held.start], 0.0)
            given, first, last = sum(self._given[node].values(), 0 * self._widths), masses[:-1], masses[1:] + NO_MASS
            turnover = np.maximum(2 * given / (first + last), 1e-4)
            weight = np.where(self._widths > 0, -1 / np.expm1(-turnover) - 1 / turnover, 0.0)
            at_first = np.minimum(1 - weight, first / (given + NO_MASS))
            early, present = at_first / (first + NO_MASS), last + (1 - at_first) * given
            self._balances[node] = _Balance(1 - early * given, early, (1 - at_first) / present, last / present)
        return self._balances[node]

    def _factorise(self, group: list[int]) -> Callable[[Array], Array]:
        """Return the solver for the u of a group's places, which are ordered by step and then by place."""
        if len(group) == 1:
            from scipy.linalg.lapack import dtbtrs

            stays, _, _, kept = self._balance(group[0])
            bands = np.asfortranarray([np.ones(len(kept)), np.append(-stays[1:] * kept[:-1], 0.0)])
            return lambda sources: dtbtrs(bands, sources, uplo="L", diag="U")[0]
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        size = len(self._widths) * len(group)
        index = {node: np.arange(place, size, len(group)) for place, node in enumerate(group)}
        entries = []
        for node, own in index.items():
            stays, early, late, kept = self._balance(node)
            entries += [(own, own, np.ones(len(own))), (own[1:], own[:-1], -stays[1:] * kept[:-1])]
            for receiver in index.keys() & self._given[node].keys():
                moved, rows = self._given[node][receiver], index[receiver]
                entries += [(rows, own, -moved * late), (rows[1:], own[:-1], -(moved * early)[1:] * kept[:-1])]
        rows, columns, coefficients = (np.concatenate(part) for part in zip(*entries, strict=True))
        used = coefficients != 0
        matrix = csc_array((coefficients[used], (rows[used], columns[used])), shape=(size, size))
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1).solve

    def _mix(self, group: list[int], received: Array, held: Array) -> Iterator[tuple[int, Array]]:
        """Yield each compartment with the mean fraction of tracer in what it gives. `held` moves on to the end."""
        if group[0] not in self._factorised:
            self._factorised[group[0]] = self._factorise(group)
        sources = received[:, group]
        for place, node in enumerate(group):
            balance, first = self._balance(node), held[:, node - self._held.start]
            sources[:, place, 0] += balance.stays[0] * first
            for other in (other for other in self._given[node] if other in group):
                sources[:, group.index(other), 0] += self._given[node][other][0] * balance.early[0] * first
        present = self._factorised[group[0]](sources.T.reshape(-1, len(held))).reshape(sources.shape[::-1]).T
        for place, node in enumerate(group):
            balance, row = self._balance(node), node - self._held.start
            amounts = np.concatenate([held[:, row, None], balance.kept * present[:, place]], axis=1)
            held[:, row] = amounts[:, -1]
            yield node, balance.early * amounts[:, :-1] + balance.late * present[:, place]

    def advance(self, held: Array | None, added: Array) -> tuple[Array, Array]:
        """Return what reaches each way out, and what the compartments then hold.

        `added` and the first result are indexed by copy, place and interval, and `held` by copy and compartment.
        """
        received = added.copy() if self._interval is None else added[..., self._interval] * self._parts
        first = self._held.start
        held = np.zeros((len(added), self._held.stop - first)) if held is None else held.copy()
        for group in self._groups:
            if group[0] >= self._held.stop:
                continue
            if group[0] < first:
                inflow = received[:, group[0]]
                fractions = [(group[0], inflow / sum(self._given[group[0]].values()))] if inflow.any() else []
            else:
                is_reached = any(received[:, node].any() or held[:, node - first].any() for node in group)
                fractions = list(self._mix(group, received, held)) if is_reached else []
            for donor, fraction in fractions:
                for receiver, moved in self._given[donor].items():
                    received[:, receiver] += moved * fraction
        if self._interval is None:
            return received, held
        return np.add.reduceat(received, np.flatnonzero(np.diff(self._interval, prepend=-1)), axis=-1), held
