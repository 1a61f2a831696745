"""The finite elements of collocation: short where the states change quickly, and long where they rest."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.signals import Array, Signal
from pharmaflow.flowsheet.solve.collocate.pilot import ADVICE, Pilot

COARSEST = 0.05
"""The largest misfit of a state, as a share of its swing, that is still worth solving."""


def lagrange(nodes: Array, at: Array) -> Array:
    """The weight of each node in the polynomial through them: a row for each of `at`, on the interval 0 to 1."""
    given, wanted = (legendre.legvander(2 * points - 1, len(nodes) - 1) for points in (nodes, at))
    return wanted @ np.linalg.inv(given)


def _gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Array
    order: int
    """The Radau points in each element."""

    @cached_property
    def nodes(self) -> Array:
        """Where the points lie in an element, from 0 to 1."""
        return (legendre.legroots([0] * (self.order - 1) + [-1, 1]) + 1) / 2

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def points(self) -> Array:
        """A row of times for each element."""
        return self.edges[:-1, None] + self.lengths[:, None] * self.nodes

    @cached_property
    def weights(self) -> Array:
        """Of each of `points`, in an integral over the run."""
        nodes, weights = _gauss(self.order)
        return self.lengths[:, None] * (weights @ lagrange(self.nodes, nodes))

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The element that starts at or before each time, and the share of it that has passed."""
        element = np.minimum(np.searchsorted(self.edges, times, side="right"), len(self.lengths)) - 1
        return element, (times - self.edges[element]) / self.lengths[element]

    def sampled(self, signal: Signal) -> Array:
        """An input at `points`.

        Where it changes inside an element, it is replaced by the nearest polynomial, which has the same integral and
        first moments: no mass is lost, and only detail too quick for the element is.
        """
        offset, slope = signal.line(self.edges[:-1])
        values = offset[:, None] + slope[:, None] * self.points
        inside = np.setdiff1d(signal.times[(signal.times > 0) & (signal.times < self.edges[-1])], self.edges)
        if len(inside):
            cuts, (nodes, weights) = np.union1d(inside, self.edges), _gauss(self.order)
            times = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
            amounts = signal.at(times) * np.outer(np.diff(cuts), weights).ravel()
            (element, share), moments = self.locate(times), np.zeros_like(values)
            np.add.at(moments, element, amounts[:, None] * lagrange(self.nodes, share))
            broken = self.locate(inside)[0]
            values[broken] = (moments / self.weights)[broken]
        return values


def _edges(pilot: Pilot, breaks: Array, order: int, tolerance: float, most: int) -> Array | None:
    """Each element is as long as a polynomial can follow every state. None if that takes more than `most`."""
    time, states = pilot.time, pilot.course

    def fits(first: int, last: int) -> bool:
        if last - first <= order + 1:
            return True
        share = (time[first:last] - time[first]) / (time[last] - time[first])
        basis, own = np.linalg.qr(legendre.legvander(2 * share - 1, order))[0], states[first:last]
        return bool(np.abs(own - basis @ (basis.T @ own)).max(initial=0.0) <= tolerance)

    edges = [0]
    for since, end in pairwise(np.searchsorted(time, breaks).tolist()):
        while (first := edges[-1]) < end:
            good, bad = min(first + order + 2, end), end + 1
            if not fits(first, good):
                # Quicker than the pilot's grid shows. Straight after a break, one short element absorbs that.
                good = first + (1 if first == since else min(3, end - first))
                bad = good + 1
            while bad - good > 1:
                trial = min(2 * good - first, end) if bad > end else (good + bad) // 2
                good, bad = (trial, bad) if fits(first, trial) else (good, trial)
            edges.append(good)
            if len(edges) > most + 1:
                return None
    return time[edges]


def mesh_for(pilot: Pilot, tolerance: float, unknowns: int) -> tuple[Mesh, bool]:
    """The mesh that follows the states within `tolerance`, or else the best of that many unknowns; and which it is."""
    states = max(len(pilot.system.states), 4)
    points, resolution = unknowns // states - len(pilot.jumps), pilot.scenario.resolution()
    for logs in (True, False):
        breaks, allowed = pilot.breaks(logs=logs), tolerance
        order = 3 if np.diff(breaks).mean() < 4 * resolution else 5
        while len(breaks) * order <= points and allowed <= COARSEST:
            if (edges := _edges(pilot, breaks, order, allowed, points // order)) is not None:
                return Mesh(edges, order), allowed == tolerance
            allowed *= 2
    raise InputError(
        f'"collocate" would need more than {unknowns:,} unknowns for this case ({states} states, and {len(breaks)} '
        f"instants at which an element must end), which would take many minutes; {ADVICE}",
        where="run.route",
    )
