"""A tracer's passage through the compartments of a unit, with the flows and the jumps that the run was solved for.

Over a step, a compartment that holds m₀ and then m₁, and gives Q, gives its tracer at the fraction
(1 − w)·φ₀ + w·φ₁. The weight w makes that exact for a CSTR with a steady inflow, and is 0 for a jump.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array, every
from pharmaflow.scenarios.tracking.compartments import Compartments
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.transfers import Moves, sum_by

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


class CompartmentStep:
    """The linear balances of any tracer over one stretch, factorised once.

    The unknowns are, for each step and place, the tracer that is there before the implicit part of the outflow leaves.
    """

    def __init__(self, passage: CompartmentPassage, stretch: Stretch) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        network, points = passage.network, _add_jumps(passage, stretch)
        widths, count = np.diff(points.time), len(network.places)
        values = network.evaluate(points.values, np.empty((len(points.time), 0)), passage.constants, points.time)
        masses = np.zeros((len(points.time), count))
        masses[:, network.held] = np.maximum(values[:, : passage.count], 0.0)
        rates, every_step = np.nan_to_num(values[:, passage.count :]), np.arange(len(widths))
        ways_in = np.arange(network.held.start)
        moves = [
            (every_step, network.flows.moves(widths[:, None] * (rates[1:] + rates[:-1]) / 2)),
            (every_step, Moves(ways_in, passage.fallbacks, np.full((len(widths), len(ways_in)), NO_FLOW))),
            *(
                (np.array(steps), network.jumps[i].transfers.moves(np.array(rows)))
                for i, (steps, rows) in points.jumps.items()
            ),
        ]
        given = np.zeros((len(widths), count))
        for steps, move in moves:
            given[steps] += sum_by(move.donors, move.masses, count)
        first, last = masses[:-1] + NO_MASS, masses[1:] + NO_MASS
        turnover = np.maximum(2 * given / (first + last), 1e-4)
        weight = np.where(widths[:, None] > 0, -1 / np.expm1(-turnover) - 1 / turnover, 0.0)
        early = np.minimum(1 - weight, masses[:-1] / (given + NO_MASS))
        present = last + (1 - early) * given
        # What leaves the unit is counted in its step, and is not kept for the next.
        kept = last / present * (np.arange(count) < network.held.stop)
        kept_before = np.vstack([np.ones(count), kept[:-1]])

        # The first block of unknowns is what the compartments hold at the start.
        index = np.arange((len(widths) + 1) * count).reshape(-1, count)
        entries = [
            (index, index, np.ones(index.shape)),
            (index[1:], index[:-1], (early * given / first - 1) * kept_before),
        ]
        for steps, (donors, receivers, moved) in moves:
            pairs, rows = np.ix_(steps, donors), index[1:][np.ix_(steps, receivers)]
            entries.append((rows, index[1:][pairs], -moved * (1 - early[pairs]) / present[pairs]))
            entries.append((rows, index[:-1][pairs], -moved * early[pairs] / first[pairs] * kept_before[pairs]))
        rows, columns, coefficients = (np.concatenate([entry[part].ravel() for entry in entries]) for part in range(3))
        used = coefficients != 0
        matrix = csc_array((coefficients[used], (rows[used], columns[used])), shape=(index.size, index.size))
        self._solve = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1).solve
        self._kept, self._held, self._interval = kept[-1, network.held], network.held, points.interval
        self._parts = (widths / stretch.widths[points.interval])[:, None, None]
        self._firsts = np.flatnonzero(np.diff(points.interval, prepend=-1))

    def advance(self, held: Array | None, added: Array) -> tuple[Array, Array]:
        """Return what reaches each place, and what the compartments then hold.

        `added` and the first result are indexed by copy, place and interval, and `held` by copy and compartment.
        """
        sources = np.zeros((len(self._interval) + 1, *added.shape[1::-1]))
        sources[1:] = added.T[self._interval] * self._parts
        if held is not None:
            sources[0, self._held] = held.T
        present = self._solve(sources.reshape(-1, len(added))).reshape(sources.shape)[1:]
        return np.add.reduceat(present, self._firsts).T, present[-1, self._held].T * self._kept
