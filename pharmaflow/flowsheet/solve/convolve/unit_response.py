"""One unit's outflow on the `convolve` route, at any time.

In the clock s = ∫dt/mean, a unit of fixed shape is time-invariant. Its inflow per unit of s is split into a level,
steps and impulses, whose responses are exact, and a remainder, which is convolved on a grid in s.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pharmaflow.flowsheet.signals import TICK, Array, distinct, snap
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel
from pharmaflow.flowsheet.solve.convolve.quadrature import RunningIntegral, outer, take_rows
from pharmaflow.rtd.base import Curve

MOST_EXACT_STEPS = 300
MANY_CELLS, MOST_CELLS = 200_000, 2_000_000
JUMP_MARGIN = 10 * TICK
NEGLIGIBLE_SHARE = 1e-6


class Impulses(NamedTuple):
    """Masses, a row for each, that arrive at rising times."""

    at: Array
    masses: Array

    def total_by(self, t: Array) -> Array:
        totals = np.vstack([np.zeros(self.masses.shape[1]), np.cumsum(self.masses, axis=0)])
        return take_rows(totals, np.searchsorted(self.at, t, side="right"))


def merge_impulses(*groups: Impulses) -> Impulses:
    at, masses = np.concatenate([group.at for group in groups]), np.vstack([group.masses for group in groups])
    order = [index for index in np.argsort(at, kind="stable") if masses[index].any()]
    return Impulses(at[order], masses[order])


def choose_steps(sizes: Array, typical: float | Array, holdup: float | Array) -> tuple[Array, Array]:
    """Return masks of the steps to answer exactly, and of those that are only rounding error."""
    # Beside a stop, a step can be so large that rounding would swamp the rest.
    return (sizes > 1e-7 * typical) & (sizes < 1e4 * (typical + holdup)), sizes <= 1e-14 * typical


def remainder_cell(widest: float | Array, end: float | Array, period: float | Array | None) -> Array:
    """Return the width in s of the remainder's cells, given the kernel's `widest` and the period of any log."""
    cell = widest * np.clip(end / widest / MANY_CELLS, 1, 3)
    if period is not None:
        # On cells that divide a log's period, holding each value is exact.
        cell = period / 2 ** np.maximum(0, np.ceil(np.log2(period / cell)))
    return np.maximum(cell, end / MOST_CELLS)


def count_cells(cell: float | Array, end: float | Array) -> Array:
    return np.maximum(1, np.ceil(end / cell - 1e-6)).astype(np.intp)


def interpolation_weights(x: Array, cell: float | Array, total: bool) -> tuple[Array, Array, Array]:
    """Return the weights of a cell's start, end and mean in its parabola at `x`, or in the integral up to there."""
    rest = 1 - x
    if total:
        width = cell * x
        both = width * rest
        at_end = -both * x
        return both + at_end, at_end, width - both - 2 * at_end
    bulge = 3 * x * rest
    return rest - bulge, x - bulge, 2 * bulge


def surge_times(duration: float, spacing: float) -> Array:
    return np.linspace(0.0, duration, min(math.ceil(duration / spacing), MOST_CELLS // 4) + 1)


def surge_ratio(s: Array, entered: Array) -> float:
    """Return the most that can leave unmixed between two of `surge_times`, over the most that enters between two."""
    quickest_to_come = np.maximum.accumulate(np.diff(s)[::-1])[::-1]
    together = entered[np.searchsorted(s, s[:-1] + quickest_to_come, side="right") - 1] - entered[:-1]
    return float(together[quickest_to_come > 0].max(initial=0.0) / max(np.diff(entered).max(), 1e-300))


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


class UnitResponse:
    """A unit's outflow and hold-up, as functions of time, for a given inflow."""

    def __init__(
        self,
        kernel: Kernel,
        clock: RunningIntegral,
        clock_breaks: Array,
        inflow: Flow,
        pulses: Impulses,
        initial_holdup: Array,
        cells: float | None = None,
    ) -> None:
        self.cells = cells
        """How many cells of the grid the run spans, if it needs one. By default they suit the kernel."""
        self.kernel, self.clock, self.inflow, self.initial_holdup = kernel, clock, inflow, initial_holdup
        self.duration, self.end = float(clock.grid[-1]), float(clock.totals[-1, 0])
        self.arrivals = merge_impulses(inflow.impulses, pulses)
        self._stops = self._find_stops()
        entering = merge_impulses(self.arrivals, self._stops)
        self._impulses_in_s = Impulses(self._clock_at(entering.at), entering.masses)
        edges = distinct(inflow.breaks, clock_breaks)
        few_edges = len(edges) <= MOST_EXACT_STEPS
        self._steps, complete = self._find_steps(edges if few_edges else edges[:1])
        exact = few_edges and complete and inflow.stepwise and not clock.quadratic and not len(self._stops.at)
        self.coarseness = 0.0
        """The grid's cell over the one that the shape needs."""
        self._remainder_keys = np.empty(0, dtype=np.intp)
        self._last_total: tuple[Array, Array] | None = None
        if kernel.share and self.end > 0 and not exact:
            self._convolve_remainder(edges)

        self.breaks = distinct(clock_breaks, *self._find_outflow_jumps(edges))
        self.impulses = self._find_outflow_impulses()

    def _find_outflow_jumps(self, edges: Array) -> list[Array]:
        """The outflow may jump where an atom passes on a jump of the inflow, and where an impulse breaks through."""
        rtd = self.kernel.rtd
        passed_on = [self._times_after(self._clock_at(edges), age) for age, _ in rtd.atoms]
        return [*passed_on, self._times_after(self._impulses_in_s.at, rtd.delay)]

    def _find_outflow_impulses(self) -> Impulses:
        """Each atom of the RTD passes on its share of every impulse, unmixed."""
        entering = self._impulses_in_s
        leaving = [Impulses(self.arrivals.at[:0], self.arrivals.masses[:0])]
        for age, share in self.kernel.rtd.atoms:
            at, masses = (self._times_after(entering.at, age), entering.masses) if age else self.arrivals
            leaving.append(Impulses(at, share * masses[: len(at)]))
        return merge_impulses(*leaving)

    def _clock_at(self, t: Array) -> Array:
        return self.clock(t)[:, 0]

    def _times_after(self, s: Array, age: float) -> Array:
        """The times, within the run, at which the clock reads s + age."""
        return snap(self.clock.inverse(s[s + age <= self.end] + age))

    def _find_stops(self) -> Impulses:
        """Return what gathers while the clock stands still, as an impulse in the middle of each stop."""
        edges = np.flatnonzero(np.diff(self.clock.means[:, 0] <= 0, prepend=False, append=False))
        first, last = self.clock.grid[edges[::2]], self.clock.grid[edges[1::2]]
        return Impulses((first + last) / 2, self.inflow.total(last) - self.inflow.total(first))

    def surge(self, spacing: float) -> float:
        """The most that can leave unmixed in `spacing` seconds, over the most that enters in as long.

        It is large where the unit is fed while it stands still, or nearly so, and later runs again.
        """
        t = surge_times(self.duration, spacing)
        s, entered = self._clock_at(t), self.inflow.total(t).sum(axis=1)
        if self.impulses.masses.sum() - self.arrivals.masses.sum() > NEGLIGIBLE_SHARE * entered[-1]:
            return math.inf
        return surge_ratio(s, entered)

    def _density(self, t: Array) -> Array:
        """Return the inflow per unit of the clock s."""
        speed = self.clock.rate(t)
        return np.divide(self.inflow.rate(t), speed, out=np.zeros((len(t), len(self.initial_holdup))), where=speed > 0)

    def _find_steps(self, at: Array) -> tuple[Impulses, bool]:
        """The steps, and whether none was left out. Any sizes keep the split exact; true ones make the rest smooth."""
        at = at[at < self.duration]
        sides = self._density(np.clip(np.column_stack([at - JUMP_MARGIN, at + JUMP_MARGIN]).ravel(), 0, self.duration))
        before, after = sides[::2].copy(), sides[1::2]
        before[at == 0] = self.initial_holdup
        sizes = after - before
        typical = np.abs(self.inflow.total(np.array([self.duration]))).max() / max(self.end, 1e-300)
        largest = np.abs(sizes).max(axis=1, initial=0.0)
        chosen, negligible = choose_steps(largest, typical, np.abs(self.initial_holdup).max())
        complete = (chosen | negligible).all() and np.diff(at).min(initial=1.0) > 2 * JUMP_MARGIN
        return Impulses(self._clock_at(at[chosen]), sizes[chosen]), bool(complete)

    def _total_inflow(self, s: Array) -> Array:
        """Return all that has entered by each reading of the clock, impulses aside.

        Before the start, the inflow is taken as steady.
        """
        t = self.clock.inverse(np.maximum(s, 0.0))
        entered = self.inflow.total(t)
        if len(self._stops.at):
            entered -= self._stops.total_by(t)
        if len(early := s[s < 0]):
            entered[: len(early)] = outer(early, self.initial_holdup)
        return entered

    def _convolve_remainder(self, edges: Array) -> None:
        """Convolve, on a grid in s, the part of the inflow that the level and the steps leave over."""
        is_logged = len(edges) > MOST_EXACT_STEPS and len(self.clock.grid) == 2
        period = float(np.median(np.diff(edges))) * self.end / self.duration if is_logged else None
        cell = self.end / self.cells if self.cells else float(remainder_cell(self.kernel.cell, self.end, period))
        self._cell, self.cells = cell, self.end / cell
        nodes = np.minimum(cell * np.arange(int(count_cells(cell, self.end)) + 1), self.end)
        remainder = self._total_inflow(nodes)
        remainder -= outer(nodes, self.initial_holdup)
        if len(self._steps.at):
            moments = Impulses(self._steps.at, self._steps.masses * self._steps.at[:, None])
            remainder -= nodes[:, None] * self._steps.total_by(nodes) - moments.total_by(nodes)
        density = np.diff(remainder, axis=0) / np.diff(nodes)[:, None]
        # Most keys have no remainder but rounding error.
        level = np.abs(self.initial_holdup) + np.abs(self._steps.masses).sum(axis=0)
        self._remainder_keys = np.flatnonzero(np.abs(remainder).max(axis=0) > 1e-14 * max(self.end, 1) * level)
        if not len(self._remainder_keys):
            return
        self.coarseness = cell / self.kernel.cell
        density = density.T[self._remainder_keys].T
        recent = -int(self.kernel.reach / cell) - 3
        self._remainder_holdup = -np.diff(self.kernel.remaining(self.end - nodes[recent - 1 :])) @ density[recent:]
        self._nodes, self._remainder_totals = (
            np.zeros((len(nodes), len(self._remainder_keys)), order="F") for _ in range(2)
        )
        self._nodes[1:], means = self.kernel.convolve_cells(density, cell)
        self._means = np.asfortranarray(means)
        np.cumsum(self._means * cell, axis=0, out=self._remainder_totals[1:])

    def _interpolate_remainder(self, s: Array, total: bool) -> Array:
        """Within a cell, the parabola that has the right ends and the right mean."""
        index = np.minimum((s / self._cell).astype(np.intp), len(self._means) - 1)
        weights = interpolation_weights((s / self._cell - index)[:, None], self._cell, total)
        value = weights[0] * take_rows(self._nodes, index)
        value += weights[1] * take_rows(self._nodes, index + 1)
        value += weights[2] * take_rows(self._means, index)
        return value + take_rows(self._remainder_totals, index) if total else value

    def _continuous_outflow(self, s: Array, total: bool) -> Array:
        kernel = self.kernel
        value = outer(s if total else np.ones(len(s)), kernel.share * self.initial_holdup)
        if len(self._remainder_keys):
            value.T[self._remainder_keys] += self._interpolate_remainder(s, total).T
        step_response, impulse_response = (Curve.RAMP, Curve.F) if total else (Curve.F, Curve.E)
        for curve, (starts, sizes) in ((step_response, self._steps), (impulse_response, self._impulses_in_s)):
            if kernel.share and len(starts):
                value += kernel.superpose(curve, s, starts, sizes)
        return value

    def rate(self, t: Array) -> Array:
        s, speed = self._clock_at(t), np.maximum(self.clock.rate(t), 0.0)
        outflow = self._continuous_outflow(s, total=False) * speed
        for age, share in self.kernel.rtd.atoms:
            if age:
                entry = self._clock_at(np.minimum(t + TICK, self.duration + TICK)) - age
                density = self._density(self.clock.inverse(np.maximum(entry, 0.0)))
                density[entry < 0] = self.initial_holdup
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
        s = self._clock_at(t)
        passed = self._continuous_outflow(s, total=True)
        for age, share in self.kernel.rtd.atoms:
            passed += share * (self._total_inflow(s - age) + age * self.initial_holdup if age else self.inflow.total(t))
        return passed

    def holdup(self, t: Array) -> Array:
        held = self.inflow.total(t) - self.total(t) + self.initial_holdup
        return (
            held + self.arrivals.total_by(t) - self.impulses.total_by(t)
            if len(self.arrivals.at) + len(self.impulses.at)
            else held
        )

    def last_holdup(self) -> Array:
        """The hold-up at the end from the washout of all that entered, so that the mass balance is a real check."""
        kernel, (starts, sizes), (arrived, masses) = self.kernel, self._steps, self._impulses_in_s
        held = kernel.moment * self.initial_holdup
        if len(self._remainder_keys):
            held[self._remainder_keys] += self._remainder_holdup
        if kernel.share:
            held = held + kernel.remaining(self.end - starts) @ sizes
            held = held + (kernel.share - kernel.curve(Curve.F, self.end - arrived)) @ masses
        for age, share in kernel.rtd.atoms:
            if age:
                window = self._total_inflow(np.array([self.end - age, self.end]))
                held = held + share * (window[1] - window[0] + masses[arrived + age > self.end].sum(axis=0))
        return held
