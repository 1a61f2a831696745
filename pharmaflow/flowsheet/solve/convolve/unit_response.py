"""One unit's outflow on the `convolve` route, at any time.

In the clock s = ∫dt/mean, a unit of fixed shape is time-invariant. Its inflow per unit of s is split into a level,
steps and impulses, whose responses are exact, and a remainder, which is convolved on a grid in s.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pharmaflow.flowsheet.signals import TICK, Array, distinct, snapped
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel
from pharmaflow.flowsheet.solve.convolve.quadrature import Integral, outer, rows
from pharmaflow.rtd.base import Curve

MOST_EXACT_STEPS = 300
MANY_CELLS, MOST_CELLS = 200_000, 2_000_000
JUST = 10 * TICK


class Impulses(NamedTuple):
    """Masses, a row for each, that arrive at rising times."""

    at: Array
    masses: Array

    def by(self, t: Array) -> Array:
        totals = np.vstack([np.zeros(self.masses.shape[1]), np.cumsum(self.masses, axis=0)])
        return rows(totals, np.searchsorted(self.at, t, side="right"))


def joined(*groups: Impulses) -> Impulses:
    at, masses = np.concatenate([group.at for group in groups]), np.vstack([group.masses for group in groups])
    order = [index for index in np.argsort(at, kind="stable") if masses[index].any()]
    return Impulses(at[order], masses[order])


class Flow(Protocol):
    """Flows, a column for each key, at rising times."""

    breaks: Array
    """The times at which they may jump."""
    impulses: Impulses
    stepwise: bool
    """Whether they are constant between the breaks."""

    def rate(self, t: Array) -> Array: ...

    def total(self, t: Array) -> Array:
        """All that has flowed since the start, impulses aside."""


class Vessel:
    def __init__(
        self, kernel: Kernel, clock: Integral, clock_breaks: Array, inflow: Flow, pulses: Impulses, content: Array
    ) -> None:
        self.kernel, self.clock, self.inflow, self.content = kernel, clock, inflow, content
        self.duration, self.end = float(clock.grid[-1]), float(clock.totals[-1, 0])
        self.arrivals = joined(inflow.impulses, pulses)
        self._stops = self._find_stops()
        lumps = joined(self.arrivals, self._stops)
        self._lumps = Impulses(self._s(lumps.at), lumps.masses)
        edges = distinct(inflow.breaks, clock_breaks)
        few = len(edges) <= MOST_EXACT_STEPS
        self._steps, complete = self._find_steps(edges if few else edges[:1])
        exact = few and complete and inflow.stepwise and not clock.curved and not len(self._stops.at)
        self.coarseness = 0.0
        """The grid's cell over the one that the shape needs."""
        self._active = np.empty(0, dtype=np.intp)
        self._last_total: tuple[Array, Array] | None = None
        if kernel.share and self.end > 0 and not exact:
            self._convolve(edges)

        atoms = kernel.rtd.atoms
        sudden = [
            *(self._later(self._s(edges), age) for age, _ in atoms),
            self._later(self._lumps.at, kernel.rtd.delay),
        ]
        self.breaks = distinct(clock_breaks, *sudden)
        passing = [Impulses(self.arrivals.at[:0], self.arrivals.masses[:0])]
        for age, share in atoms:
            at, masses = (self._later(self._lumps.at, age), self._lumps.masses) if age else self.arrivals
            passing.append(Impulses(at, share * masses[: len(at)]))
        self.impulses = joined(*passing)

    def _s(self, t: Array) -> Array:
        return self.clock(t)[:, 0]

    def _later(self, s: Array, age: float) -> Array:
        """The times, within the run, at which the clock reads s + age."""
        return snapped(self.clock.inverse(s[s + age <= self.end] + age))

    def _find_stops(self) -> Impulses:
        """What gathers while the clock stands still enters at one reading of it. It is dated mid-stop."""
        edges = np.flatnonzero(np.diff(self.clock.means[:, 0] <= 0, prepend=False, append=False))
        first, last = self.clock.grid[edges[::2]], self.clock.grid[edges[1::2]]
        return Impulses((first + last) / 2, self.inflow.total(last) - self.inflow.total(first))

    def _density(self, t: Array) -> Array:
        speed = self.clock.rate(t)
        return np.divide(self.inflow.rate(t), speed, out=np.zeros((len(t), len(self.content))), where=speed > 0)

    def _find_steps(self, at: Array) -> tuple[Impulses, bool]:
        """The steps, and whether none was left out. Any sizes keep the split exact; true ones make the rest smooth."""
        at = at[at < self.duration]
        sides = self._density(np.clip(np.column_stack([at - JUST, at + JUST]).ravel(), 0, self.duration))
        before, after = sides[::2].copy(), sides[1::2]
        before[at == 0] = self.content
        sizes, typical = (
            after - before,
            np.abs(self.inflow.total(np.array([self.duration]))).max() / max(self.end, 1e-300),
        )
        largest = np.abs(sizes).max(axis=1, initial=0.0)
        # Beside a stop, a step can be so large that rounding would swamp the rest.
        chosen = (largest > 1e-7 * typical) & (largest < 1e4 * (typical + np.abs(self.content).max()))
        complete = (chosen | (largest <= 1e-14 * typical)).all() and np.diff(at).min(initial=1.0) > 2 * JUST
        return Impulses(self._s(at[chosen]), sizes[chosen]), bool(complete)

    def _entered(self, s: Array) -> Array:
        """All that has entered by each reading of the clock, lumps aside. Before the start, the level did."""
        t = self.clock.inverse(np.maximum(s, 0.0))
        entered = self.inflow.total(t)
        if len(self._stops.at):
            entered -= self._stops.by(t)
        if len(early := s[s < 0]):
            entered[: len(early)] = outer(early, self.content)
        return entered

    def _convolve(self, edges: Array) -> None:
        cell = self.kernel.cell * float(np.clip(self.end / self.kernel.cell / MANY_CELLS, 1, 3))
        if len(edges) > MOST_EXACT_STEPS and len(self.clock.grid) == 2:
            # On cells that divide a log's period, holding each value is exact.
            period = float(np.median(np.diff(edges))) * self.end / self.duration
            cell = period / 2 ** max(0, int(np.ceil(np.log2(period / cell))))
        self._cell = cell = max(cell, self.end / MOST_CELLS)
        nodes = np.minimum(cell * np.arange(max(1, int(np.ceil(self.end / cell - 1e-6))) + 1), self.end)
        remainder = self._entered(nodes)
        remainder -= outer(nodes, self.content)
        if len(self._steps.at):
            moments = Impulses(self._steps.at, self._steps.masses * self._steps.at[:, None])
            remainder -= nodes[:, None] * self._steps.by(nodes) - moments.by(nodes)
        density = np.diff(remainder, axis=0) / np.diff(nodes)[:, None]
        # Most keys have no remainder but rounding error.
        level = np.abs(self.content) + np.abs(self._steps.masses).sum(axis=0)
        self._active = np.flatnonzero(np.abs(remainder).max(axis=0) > 1e-14 * max(self.end, 1) * level)
        if not len(self._active):
            return
        self.coarseness = cell / self.kernel.cell
        density = density.T[self._active].T
        recent = -int(self.kernel.reach / cell) - 3
        self._inside = -np.diff(self.kernel.remaining(self.end - nodes[recent - 1 :])) @ density[recent:]
        self._nodes, self._passed = (np.zeros((len(nodes), len(self._active)), order="F") for _ in range(2))
        self._nodes[1:], means = self.kernel.gridded(density, cell)
        self._means = np.asfortranarray(means)
        np.cumsum(self._means * cell, axis=0, out=self._passed[1:])

    def _gridded(self, s: Array, total: bool) -> Array:
        """Within a cell, the parabola that has the right ends and the right mean."""
        index = np.minimum((s / self._cell).astype(np.intp), len(self._means) - 1)
        x = (s / self._cell - index)[:, None]
        if total:
            weights = [self._cell * x * w for w in ((1 - x) ** 2, x * (x - 1), x * (3 - 2 * x))]
        else:
            weights = [(1 - x) * (1 - 3 * x), x * (3 * x - 2), 6 * x * (1 - x)]
        value = weights[0] * rows(self._nodes, index)
        value += weights[1] * rows(self._nodes, index + 1)
        value += weights[2] * rows(self._means, index)
        return value + rows(self._passed, index) if total else value

    def _spread(self, s: Array, total: bool) -> Array:
        kernel = self.kernel
        value = outer(s if total else np.ones(len(s)), kernel.share * self.content)
        if len(self._active):
            value.T[self._active] += self._gridded(s, total).T
        for curve, (starts, sizes) in ((Curve(1 + total), self._steps), (Curve(0 + total), self._lumps)):
            if kernel.share and len(starts):
                value += kernel.summed(curve, s, starts, sizes)
        return value

    def rate(self, t: Array) -> Array:
        s, speed = self._s(t), np.maximum(self.clock.rate(t), 0.0)
        outflow = self._spread(s, total=False) * speed
        for age, share in self.kernel.rtd.atoms:
            if age:
                then = self._s(np.minimum(t + TICK, self.duration + TICK)) - age
                density = self._density(self.clock.inverse(np.maximum(then, 0.0)))
                density[then < 0] = self.content
                outflow += share * speed * density
            else:
                outflow += share * self.inflow.rate(t)
        return outflow

    def total(self, t: Array) -> Array:
        # A unit's hold-up and the next one's both ask for it.
        if self._last_total is None or not np.array_equal(self._last_total[0], t):
            self._last_total = t, self._total(t)
        return self._last_total[1]

    def _total(self, t: Array) -> Array:
        s = self._s(t)
        passed = self._spread(s, total=True)
        for age, share in self.kernel.rtd.atoms:
            passed += share * (self._entered(s - age) + age * self.content if age else self.inflow.total(t))
        return passed

    def holdup(self, t: Array) -> Array:
        held = self.inflow.total(t) - self.total(t) + self.content
        return (
            held + self.arrivals.by(t) - self.impulses.by(t) if len(self.arrivals.at) + len(self.impulses.at) else held
        )

    def last_holdup(self) -> Array:
        """The hold-up at the end from the washout of all that entered, so that the mass balance is a real check."""
        kernel, (starts, sizes), (landed, masses) = self.kernel, self._steps, self._lumps
        held = kernel.moment * self.content
        if len(self._active):
            held[self._active] += self._inside
        if kernel.share:
            held = held + kernel.remaining(self.end - starts) @ sizes
            held = held + (kernel.share - kernel.curve(Curve.F, self.end - landed)) @ masses
        for age, share in kernel.rtd.atoms:
            if age:
                window = self._entered(np.array([self.end - age, self.end]))
                held = held + share * (window[1] - window[0] + masses[landed + age > self.end].sum(axis=0))
        return held
