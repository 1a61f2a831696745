"""One unit's outflow in every run of an ensemble.

The method and its cells are those of convolve/unit_response.py, which explains them. Here a key that stays at its
steady level costs nothing, and only the keys that are asked for are worked out.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from pharmaflow.flowsheet.signals import TICK, Array, snap
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel
from pharmaflow.flowsheet.solve.convolve.route import TOO_COARSE
from pharmaflow.flowsheet.solve.convolve.unit_response import (
    JUMP_MARGIN,
    MOST_EXACT_STEPS,
    choose_steps,
    remainder_cell,
    surge_ratio,
    surge_times,
)
from pharmaflow.flowsheet.solve.ensemble.integrals import Grid, RunningIntegrals
from pharmaflow.flowsheet.solve.ensemble.kernels import Arrivals, Kernels
from pharmaflow.flowsheet.solve.ensemble.remainders import Remainders
from pharmaflow.flowsheet.solve.ensemble.rows import (
    agreed,
    distinct,
    pick,
    require,
    shared,
)
from pharmaflow.rtd.base import Curve


class Flows(Protocol):
    """A flow for each key, at rising times."""

    breaks: Array
    stepwise: bool
    is_steady: list[bool]

    def rate(self, runs: slice, t: Array) -> list[Array]: ...

    def total(self, runs: slice, t: Array, keys: Sequence[int]) -> list[Array]: ...


def _merge(*groups: Arrivals) -> Arrivals:
    """Put impulses in order of time, and drop those of no mass."""
    at, masses = np.hstack([group.at for group in groups]), np.concatenate([group.sizes for group in groups], axis=2)
    kept = [index for index in range(at.shape[1]) if agreed(masses[..., index].any(axis=0))]
    order = np.argsort(at[:, kept], axis=1, kind="stable")
    return Arrivals(np.take_along_axis(at[:, kept], order, 1), np.take_along_axis(masses[..., kept], order[None], 2))


class UnitResponses:
    """A unit's outflow and hold-up, as functions of time. `initial_holdup` has a column of runs for each key."""

    def __init__(
        self,
        kernels: Kernels,
        clock: RunningIntegrals,
        clock_breaks: Array,
        inflow: Flows,
        pulses: Arrivals,
        initial_holdup: Array,
    ) -> None:
        self.kernels, self.clock, self.inflow, self.initial_holdup = kernels, clock, inflow, initial_holdup
        self.keys, self._count = range(len(initial_holdup)), initial_holdup.shape[1]
        self._all = slice(0, self._count)
        self.duration, self.end = float(clock.grid.times[0, -1]), self._every_row(clock.totals[0][:, -1:])
        self._pulses, self._stops = _merge(pulses), self._find_stops()
        entering = _merge(self._pulses, self._stops)
        # An impulse that leaves unmixed needs a warning, and units downstream to take it.
        require(not (entering and kernels.atoms))
        require(self.end > 0)
        self._impulses = Arrivals(self._clock_at(self._all, entering.at), entering.sizes)
        edges = Grid(distinct(self.duration, inflow.breaks, clock_breaks))
        few_edges = agreed(edges.cells < MOST_EXACT_STEPS)
        self._steps, complete = self._find_steps(edges.times[:, : -1 if few_edges else 1])
        self.is_steady = self._find_steady_keys()
        self._varying = [key for key in self.keys if not self.is_steady[key]]
        self._remainders: Remainders | None = None
        may_be_exact = few_edges and inflow.stepwise and not clock.quadratic and not self._stops
        if kernels.is_continuous and self._varying and not (may_be_exact and agreed(complete)):
            self._convolve_remainder(edges, has_many_edges=not few_edges)
        clock_edges = self._clock_at(self._all, edges.times)
        jumps = [clock_edges if age is None else clock_edges + age for age, _ in kernels.atoms]
        jumps += [self._impulses.at + kernels.delay] if self._impulses else []
        self.breaks = distinct(self.duration, clock_breaks, *map(self._time_at, jumps)) if jumps else clock_breaks

    def _every_row(self, table: Array) -> Array:
        return np.broadcast_to(table, (self._count, table.shape[1]))

    def _clock_at(self, runs: slice, t: Array) -> Array:
        return self.clock(runs, t)[0]

    def _time_at(self, s: Array) -> Array:
        return np.where(s <= self.end, snap(self.clock.inverse(self._all, s)), self.duration)

    def _total_inflows(self, t: Array) -> Array:
        return np.array([self._every_row(total) for total in self.inflow.total(self._all, t, self.keys)])

    def _find_stops(self) -> Arrivals:
        grid = self.clock.grid
        is_stopped = self._every_row((self.clock.means[0] <= 0) & (grid.widths > 0))
        switches = np.diff(is_stopped, prepend=False, append=False)
        if not agreed(switches.sum(axis=1)):
            return Arrivals(np.empty((self._count, 0)), np.empty((len(self.keys), self._count, 0)))
        edges = self._every_row(grid.times)[switches].reshape(self._count, -1)
        first, last = edges[:, ::2], edges[:, 1::2]
        return Arrivals((first + last) / 2, self._total_inflows(last) - self._total_inflows(first))

    def surge(self, run: int, spacing: float) -> float:
        own, t = slice(run, run + 1), surge_times(self.duration, spacing)[None]
        return surge_ratio(self._clock_at(own, t)[0], np.sum(self.inflow.total(own, t, self.keys), axis=0)[0])

    def _density(self, runs: slice, t: Array) -> list[Array]:
        speed = self.clock.rate(runs, t)
        divisor = np.where(speed > 0, speed, np.inf)
        return [rate / divisor for rate in self.inflow.rate(runs, t)]

    def _find_steps(self, at: Array) -> tuple[Arrivals, Array]:
        """Return the steps, and for each run whether none was left out."""
        at = self._every_row(at)
        is_edge = at < self.duration
        times = np.clip(np.stack([at - JUMP_MARGIN * is_edge, at + JUMP_MARGIN], axis=2), 0, self.duration)
        times = times.reshape(self._count, -1)
        sides = np.array([np.broadcast_to(side, times.shape) for side in self._density(self._all, times)])
        sides[..., :1] = self.initial_holdup
        sizes = (sides[..., 1::2] - sides[..., ::2]) * is_edge
        typical = np.abs(self._total_inflows(np.array([[self.duration]]))).max(axis=0) / self.end
        chosen, negligible = choose_steps(np.abs(sizes).max(axis=0), typical, np.abs(self.initial_holdup).max(axis=0))
        are_apart = (np.diff(at) > 2 * JUMP_MARGIN) | ~is_edge[:, 1:]
        kept = chosen.any(axis=0)
        steps = Arrivals(self._clock_at(self._all, at[:, kept]), (sizes * chosen)[..., kept])
        return steps, np.asarray(np.hstack([chosen | negligible, are_apart]).all(axis=1))

    def _find_steady_keys(self) -> list[bool]:
        """A key is steady if it goes on entering at the rate that the unit's first hold-up is in balance with."""
        densities = self._density(self._all, np.zeros((1, 1)))
        return [
            self.inflow.is_steady[key]
            and (self.clock.is_constant[0] or not holdup.any())
            and not (self._impulses.sizes[key].any() or self._stops)
            and bool((np.abs(densities[key] - holdup) <= 1e-14 * np.abs(holdup)).all())
            for key, holdup in enumerate(self.initial_holdup)
        ]

    def _total_inflow(self, runs: slice, s: Array, keys: Sequence[int]) -> list[Array]:
        is_early = s[:, 0].min() < 0
        t = self.clock.inverse(runs, np.maximum(s, 0.0) if is_early else s)
        entered = self.inflow.total(runs, t, keys)
        if self._stops:
            entered = [total - held for total, held in zip(entered, self._stops.total_by(runs, t, keys), strict=True)]
        if is_early:
            pairs = zip(keys, entered, strict=True)
            entered = [np.where(s < 0, s * self.initial_holdup[key, runs], total) for key, total in pairs]
        return entered

    def _convolve_remainder(self, edges: Grid, *, has_many_edges: bool) -> None:
        period = None
        if has_many_edges and agreed(self.clock.grid.cells == 1):
            periods = [np.median(widths[widths > 0]) for widths in edges.widths]
            period = np.array(periods)[:, None] * self.end / self.duration
        cell = shared(remainder_cell(self.kernels.cell, self.end, period))
        require(cell / self.kernels.cell <= TOO_COARSE)
        self._remainders = Remainders(self.kernels, cell, self.end, len(self._varying), self._total_remainder)

    def _total_remainder(self, runs: slice, s: Array) -> Iterator[Array]:
        """Yield, for each varying key, the total inflow that the level and the steps leave over."""
        keys, steps = self._varying, self._steps
        totals = zip(self._total_inflow(runs, s, keys), self.initial_holdup[keys, runs], strict=True)
        if not steps:
            return (entered - s * level for entered, level in totals)
        moments = Arrivals(steps.at, steps.sizes * steps.at).total_by(runs, s, keys)
        stepped = zip(totals, steps.total_by(runs, s, keys), moments, strict=True)
        return (entered - s * level - (s * risen - moment) for (entered, level), risen, moment in stepped)

    def _continuous_outflow(self, runs: slice, s: Array, keys: Sequence[int], total: bool) -> list[Array]:
        levels = pick(self.kernels.share, runs) * self.initial_holdup[:, runs]
        values = {key: levels[key] * s if total else levels[key] for key in keys}
        varying = [key for key in keys if not self.is_steady[key]]
        if varying and self.kernels.is_continuous:
            places = [self._varying.index(key) for key in varying]
            parts = [self._remainders.outflow(runs, s, places, total=total)] if self._remainders else []
            step_response, impulse_response = (Curve.RAMP, Curve.F) if total else (Curve.F, Curve.E)
            for curve, arrivals in ((step_response, self._steps), (impulse_response, self._impulses)):
                parts += [self.kernels.superpose(runs, curve, s, arrivals, varying)] if arrivals else []
            for part in parts:
                values |= {key: np.add(own, values[key], out=own) for key, own in zip(varying, part, strict=True)}
        return [values[key] for key in keys]

    def rate(self, runs: slice, t: Array, keys: Sequence[int]) -> list[Array]:
        speed = np.maximum(self.clock.rate(runs, t), 0.0)
        outflows = self._continuous_outflow(runs, self._clock_at(runs, t), keys, total=False)
        outflows = [outflow * speed for outflow in outflows]
        for age, share in self.kernels.atoms:
            if age is None:
                passing = self.inflow.rate(runs, t)
            else:
                entry = self._clock_at(runs, np.minimum(t + TICK, self.duration + TICK)) - pick(age, runs)
                densities = self._density(runs, self.clock.inverse(runs, np.maximum(entry, 0.0)))
                pairs = zip(self.initial_holdup[:, runs], densities, strict=True)
                passing = [speed * np.where(entry < 0, first, density) for first, density in pairs]
            outflows = [own + pick(share, runs) * passing[key] for key, own in zip(keys, outflows, strict=True)]
        return outflows

    def total(self, runs: slice, t: Array, keys: Sequence[int]) -> list[Array]:
        s = self._clock_at(runs, t)
        passed = self._continuous_outflow(runs, s, keys, total=True)
        for age, share in self.kernels.atoms:
            if age is None:
                passing = self.inflow.total(runs, t, keys)
            else:
                pairs = zip(keys, self._total_inflow(runs, s - pick(age, runs), keys), strict=True)
                passing = [entered + pick(age, runs) * self.initial_holdup[key, runs] for key, entered in pairs]
            passed = [own + pick(share, runs) * other for own, other in zip(passed, passing, strict=True)]
        return passed

    def holdup(self, runs: slice, t: Array, keys: Sequence[int]) -> list[Array]:
        totals = zip(keys, self.inflow.total(runs, t, keys), self.total(runs, t, keys), strict=True)
        held = [entered - left + self.initial_holdup[key, runs] for key, entered, left in totals]
        if self._pulses:
            held = [own + added for own, added in zip(held, self._pulses.total_by(runs, t, keys), strict=True)]
        return held

    def last_holdup(self) -> Array:
        """The hold-up at the end from the washout of all that entered, so that the mass balance is a real check."""
        kernels, runs = self.kernels, self._all
        held = kernels.moment * self.initial_holdup
        if self._remainders:
            held[self._varying] += self._remainders.last_holdup
        if kernels.is_continuous and (steps := self._steps):
            held += np.vecdot(steps.sizes, kernels.evaluate(runs, Kernel.remaining, self.end - steps.at))[..., None]
        if impulses := self._impulses:
            left = kernels.evaluate(runs, lambda kernel, age: kernel.curve(Curve.F, age), self.end - impulses.at)
            held += np.vecdot(impulses.sizes, kernels.share - left)[..., None]
        for age, share in kernels.atoms:
            if age is not None:
                window = np.hstack([self.end - age, self.end])
                held += share * np.diff(self._total_inflow(runs, window, self.keys))
        return held
