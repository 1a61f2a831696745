"""The finite elements of collocation: short where the states change quickly, and long where they rest."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.signals import Array, Signal
from pharmaflow.flowsheet.solve.collocate.pilot import ADVICE, Pilot

COARSEST_TOLERANCE = 0.05
"""The largest error in a state, as a fraction of its range, that is still worth solving."""


def lagrange_weights(nodes: Array, at: Array) -> Array:
    """Return the weight of each node in the polynomial through them, with a row for each of `at` in [0, 1]."""
    at_nodes, at_points = (legendre.legvander(2 * points - 1, len(nodes) - 1) for points in (nodes, at))
    return at_points @ np.linalg.inv(at_nodes)


def _gauss_legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Array
    order: int
    """The number of Radau points in each element."""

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
        """The quadrature weight of each of `points` in an integral over the run."""
        nodes, weights = _gauss_legendre(self.order)
        return self.lengths[:, None] * (weights @ lagrange_weights(self.nodes, nodes))

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Return the element that starts at or before each time, and the fraction of it that has passed."""
        element = np.minimum(np.searchsorted(self.edges, times, side="right"), len(self.lengths)) - 1
        return element, (times - self.edges[element]) / self.lengths[element]

    def sample(self, signal: Signal) -> Array:
        """Return an input at `points`.

        Where it changes inside an element, it is replaced by the nearest polynomial, which has the same integral and
        first moments: no mass is lost, and only detail too quick for the element is.
        """
        offset, slope = signal.line(self.edges[:-1])
        values = offset[:, None] + slope[:, None] * self.points
        inside = np.setdiff1d(signal.times[(signal.times > 0) & (signal.times < self.edges[-1])], self.edges)
        if len(inside):
            cuts, (nodes, weights) = np.union1d(inside, self.edges), _gauss_legendre(self.order)
            times = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
            amounts = signal.at(times) * np.outer(np.diff(cuts), weights).ravel()
            (element, fraction), moments = self.locate(times), np.zeros_like(values)
            np.add.at(moments, element, amounts[:, None] * lagrange_weights(self.nodes, fraction))
            cut_elements = self.locate(inside)[0]
            values[cut_elements] = (moments / self.weights)[cut_elements]
        return values


def _place_edges(pilot: Pilot, breakpoints: Array, order: int, tolerance: float, most: int) -> Array | None:
    """Make each element as long as a polynomial can follow every state. Return None if that takes over `most`."""
    time, states = pilot.time, pilot.scaled_profiles

    def fits(first: int, last: int) -> bool:
        if last - first <= order + 1:
            return True
        fraction = (time[first:last] - time[first]) / (time[last] - time[first])
        basis, window = np.linalg.qr(legendre.legvander(2 * fraction - 1, order))[0], states[first:last]
        return bool(np.abs(window - basis @ (basis.T @ window)).max(initial=0.0) <= tolerance)

    edges = [0]
    for breakpoint_row, end in pairwise(np.searchsorted(time, breakpoints).tolist()):
        while (first := edges[-1]) < end:
            longest_fit, shortest_misfit = min(first + order + 2, end), end + 1
            if not fits(first, longest_fit):
                # The states change faster than the pilot shows. After a breakpoint, a short element absorbs that.
                longest_fit = first + (1 if first == breakpoint_row else min(3, end - first))
                shortest_misfit = longest_fit + 1
            while shortest_misfit - longest_fit > 1:
                trial = (
                    min(2 * longest_fit - first, end) if shortest_misfit > end else (longest_fit + shortest_misfit) // 2
                )
                longest_fit, shortest_misfit = (trial, shortest_misfit) if fits(first, trial) else (longest_fit, trial)
            edges.append(longest_fit)
            if len(edges) > most + 1:
                return None
    return time[edges]


def build_mesh(pilot: Pilot, tolerance: float, unknowns: int) -> tuple[Mesh, bool]:
    """Return a mesh, and whether it follows the states within `tolerance`.

    If that would take more than the given number of unknowns, it is the finest mesh that they allow.
    """
    states = max(len(pilot.system.states), 4)
    points, resolution = unknowns // states - len(pilot.jumps), pilot.scenario.resolution()
    for logs in (True, False):
        breakpoints, allowed = pilot.breakpoints(logs=logs), tolerance
        order = 3 if np.diff(breakpoints).mean() < 4 * resolution else 5
        while len(breakpoints) * order <= points and allowed <= COARSEST_TOLERANCE:
            if (edges := _place_edges(pilot, breakpoints, order, allowed, points // order)) is not None:
                return Mesh(edges, order), allowed == tolerance
            allowed *= 2
    raise InputError(
        f'"collocate" would need more than {unknowns:,} unknowns for this case ({states} states, and '
        f"{len(breakpoints)} instants at which an element must end), which would take many minutes; {ADVICE}",
        where="run.route",
    )
