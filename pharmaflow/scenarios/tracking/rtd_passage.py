"""A tracer's passage through a residence time distribution, on the unit's own clock θ = ∫dt/mean.

The distribution has a fixed shape in θ. What a unit holds of a tracer is kept as the masses that are due to leave at
each later θ, which takes no more memory however long the run or a pause lasts. Flows are masses in each interval, with
the intervals on the last axis.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.tank_network import FOLDED
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel, kernel_of
from pharmaflow.rtd.base import Curve
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.units.balances.rtd_unit import RtdUnit

Contents = dict[str, Array]
"""What a part of a unit holds of one tracer, and nothing if it is empty. The arrays are never changed in place."""

MOST_CELLS = 8192
"""A tail that is longer than this many cells goes on in cells that are `COARSER` times as wide."""
COARSER = 64
FEW_CELLS = 8
"""So few are convolved quicker one by one than by a Fourier transform."""
CELLS_IN_A_RUN = 400_000
"""In a long run, cells are widened to this count, though not beyond `run.step`."""
LEAST_HOLDUP = 1e-3
"""An empty hopper is taken to hold this many seconds of its flow."""
QUEUE_BINS = 4096
"""Where a plug hardly moves, what enters it is pooled in this many parts of its length."""


class _Cells:
    """The continuous part of an RTD between two ages, for an inflow that is even within each cell of θ."""

    def __init__(self, kernel: Kernel, width: float, youngest: float, oldest: float) -> None:
        ages, ends = width * np.arange(int(oldest / width) + 3), np.array([youngest, oldest])
        within, (before, until) = np.clip(ages, youngest, oldest), kernel.curve(Curve.F, ends)
        ramp = kernel.curve(Curve.RAMP, within) - before * within + (until - before) * np.maximum(ages - oldest, 0.0)
        weights = np.diff(np.diff(ramp), prepend=0.0) / width
        self.width, self._at_once, self._later = width, weights[0], np.append(0.0, weights[1:])
        """Of what enters in a cell, the share that leaves in the same cell, and that in each cell after it."""
        self._spectra: dict[int, Array] = {}

    def fill(self, inflow: Array) -> Contents:
        """Return the contents after a steady inflow, which is given per unit of θ."""
        mass = inflow[..., None] * self.width
        due = mass * np.cumsum(self._later[::-1])[::-1]
        return {
            "due": np.concatenate([due[..., 1:], 0 * mass], -1),
            "last": np.concatenate([mass, due[..., :1], 0 * mass], -1),
        }

    def plan(self, theta: Array, phase: float) -> tuple["_CellPlan", float]:
        """Place the points among the cells. `phase` is how far into a cell the first lies."""
        place = phase + theta / self.width
        cell = place.astype(np.intp)
        within = place - cell
        edges = np.arange(1.0, cell[-1] + 1)
        before = place.searchsorted(edges) - 1
        along = (edges - place[before]) / (place[before + 1] - place[before])
        return _CellPlan(cell, within, before, along), float(within[-1])

    def _convolve(self, masses: Array) -> Array:
        count, length = masses.shape[-1], len(self._later)
        if count <= FEW_CELLS:
            due = np.zeros((*masses.shape[:-1], count + length))
            for cell in range(count):
                due[..., cell : cell + length] += masses[..., cell, None] * self._later
            return due
        size = _fft_size(count + length)
        if size not in self._spectra:
            self._spectra = {size: np.fft.rfft(self._later, size)}
        return np.fft.irfft(np.fft.rfft(masses, size) * self._spectra[size], size)[..., : count + length]

    def advance(self, plan: "_CellPlan", held: Contents, inflow: Array) -> tuple[Array, Contents]:
        """`due` starts at the present cell. `last` has the inflow and due of the cell before, and this one's inflow."""
        held = held or self.fill(np.zeros(inflow.shape[:-1]))
        last, count = held["last"], len(plan.before)
        entered = np.concatenate([last[..., 2:], inflow], -1).cumsum(-1)
        at_edges = entered.take(plan.before, -1) + plan.along * inflow.take(plan.before, -1)
        at_edges = np.concatenate([0 * last[..., :1], at_edges], -1)
        masses = at_edges[..., 1:] - at_edges[..., :-1]
        due = self._convolve(masses)
        due[..., : len(self._later)] += held["due"]

        leaving = due[..., : count + 1]
        mass_before = np.concatenate([last[..., :1], masses], -1)
        due_before = np.concatenate([last[..., 1:2], leaving[..., :-1]], -1)
        # Within a cell, the outflow keeps the slope that it had from the cell before, as far as it stays positive.
        limit = np.abs(leaving)
        bow = self._at_once * mass_before - np.minimum(np.maximum((leaving - due_before) / 2, -limit), limit)
        gone = (due_before + self._at_once * mass_before).cumsum(-1)
        linear = leaving - self._at_once * at_edges
        cell, within = plan.cell, plan.within
        left = gone.take(cell, -1) + within * (
            linear.take(cell, -1) + self._at_once * entered + (1 - within) * bow.take(cell, -1)
        )
        last = np.concatenate([mass_before[..., -1:], due_before[..., -1:], entered[..., -1:] - at_edges[..., -1:]], -1)
        return left[..., 1:] - left[..., :-1], {"due": due[..., count:].copy(), "last": last}


class _CellPlan(NamedTuple):
    cell: Array
    within: Array
    """The cell in which each point lies, and how far into it."""
    before: Array
    along: Array
    """The interval in which each edge of a cell lies, and how far into it."""


@lru_cache(maxsize=256)
def _fft_size(least: int) -> int:
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (4, 5, 6))


class _Queue:
    """A share of the flow that leaves in the order in which it entered. It holds masses between values of θ.

    Its plan is θ at each point, and the θ at which what enters then will leave.
    """

    def __init__(self, age: float, share: float = 1.0) -> None:
        self._age, self._share = age, share

    def fill(self, inflow: Array) -> Contents:
        return {"edges": np.array([0.0, self._age]), "masses": inflow[..., None] * self._share * self._age}

    def plan(self, theta: Array, phase: float) -> tuple[tuple[Array, Array], float]:
        return (theta, theta + self._age), phase

    def advance(self, plan: tuple[Array, Array], held: Contents, inflow: Array) -> tuple[Array, Contents]:
        if not self._age:
            return self._share * inflow, {}
        theta, due = plan
        held = held or {"edges": np.array([0.0, due[0]]), "masses": np.zeros((*inflow.shape[:-1], 1))}
        edges = np.concatenate([held["edges"], np.maximum(due[1:], held["edges"][-1])])
        masses = np.concatenate([held["masses"], self._share * inflow], -1)
        place = edges.searchsorted(theta, side="right") - 1
        to_go = (edges[place + 1] - theta) / (edges[place + 1] - edges[place])
        left = masses[..., : place[-1] + 1].cumsum(-1).take(place, -1) - to_go * masses.take(place, -1)
        left[..., 0] = 0.0

        edges, masses = edges[place[-1] :] - theta[-1], masses[..., place[-1] :].copy()
        edges[0] = 0.0
        masses[..., 0] *= to_go[-1]
        if len(edges) > 4 * QUEUE_BINS or due[-1] == due[0]:
            crosses = np.diff((edges * (QUEUE_BINS / edges[-1])).astype(np.intp)) > 0
            kept = np.flatnonzero(np.append(True, crosses[1:] | crosses[:-1]))
            edges, masses = np.append(edges[kept], edges[-1]), np.add.reduceat(masses, kept, -1)
        return left[..., 1:] - left[..., :-1], {"edges": edges, "masses": masses}


@lru_cache(maxsize=128)
def _branches(kernel: Kernel, least_width: float) -> list[_Cells | _Queue]:
    """Divide an RTD of mean 1 into parts in parallel."""
    branches: list[_Cells | _Queue] = [_Queue(age, share) for age, share in kernel.rtd.atoms]
    if kernel.share:
        width, youngest = max(kernel.cell / 2, least_width), 0.0
        bulk = float(kernel.rtd.quantile(np.array([0.999]))[0])
        while youngest < kernel.reach:
            oldest = min(max(MOST_CELLS * width, bulk), kernel.reach)
            branches.append(_Cells(kernel, width, youngest, oldest))
            width, youngest = COARSER * width, oldest
    return branches


def _changed(held: Mapping[str, Contents], change: Callable[[Array], Array]) -> dict[str, Contents]:
    return {
        name: {key: own if key == "edges" else change(own) for key, own in part.items()} for name, part in held.items()
    }


class RtdStep(NamedTuple):
    """A unit over one stretch, for any number of tracers."""

    sections: list[list[tuple[str, _Cells | _Queue, Any]]]
    """In series, each with the name, the branch and the plan of its parts in parallel."""
    phases: dict[str, float]
    """Where each branch stands in its cell at the end of the stretch."""

    def advance(self, held: Mapping[str, Contents], inflow: Array) -> tuple[Array, dict[str, Contents]]:
        """Return the outflow, and what each branch then holds."""
        if inflow.shape[1] == 1:
            return self._advance(held, inflow)
        # Most tracers are in only one or two of the plant's components.
        masses = [inflow, *(own for part in held.values() for key, own in part.items() if key != "edges")]
        used = np.flatnonzero(np.any([own.any(axis=(0, 2)) for own in masses], axis=0))

        def widen(own: Array) -> Array:
            whole = np.zeros((*inflow.shape[:2], own.shape[-1]))
            whole[:, used] = own
            return whole

        outflow, after = self._advance(_changed(held, lambda own: own[:, used]), inflow[:, used])
        return widen(outflow), _changed(after, widen)

    def _advance(self, held: Mapping[str, Contents], inflow: Array) -> tuple[Array, dict[str, Contents]]:
        after = {}
        for section in self.sections:
            outflows = []
            for name, branch, plan in section:
                outflow, after[name] = branch.advance(plan, held.get(name, {}), inflow)
                outflows.append(outflow)
            inflow = sum(outflows[1:], outflows[0])
        return inflow, after


class RtdPassage:
    """A unit's RTD as sections in series. Tanks and a dead time of fixed length each have their own clock."""

    def __init__(self, context: UnitContext) -> None:
        nominal, scenario, unit = context.nominal_rtd, context.scenario, context.unit
        assert nominal is not None
        rtd, self._mean_tag = nominal.rtd, f"{context.name}:mean"
        self.tags = [self._mean_tag]
        mean = (unit.running_mean(context) if isinstance(unit, RtdUnit) else None) or rtd.mean
        mean = mean if mean < STOPPED else rtd.mean
        self.washout_time = mean * (1 + min(kernel_of(rtd).reach, 30.0))
        """About how long the running unit takes to lose a tracer."""
        self._delay: str | float | None = None
        if nominal.fixed_shape or not isinstance(rtd, Tanks):
            self._kernels = [(kernel_of(rtd), 1.0)]
        else:
            path, in_plug = f"{context.name}.rtd.delay", rtd.delay / rtd.mean
            self._delay = path if path in scenario.numbers else rtd.delay
            self.tags += [path] if path in scenario.numbers else []
            self._kernels = [(kernel_of(Tanks(1.0, rtd.n)), 1 - in_plug), (kernel_of(Plug(1.0)), in_plug)]
        self.least_width = min(scenario.step, scenario.duration / CELLS_IN_A_RUN) / max(mean, rtd.mean)
        """Of a cell. A run that is resumed keeps it, whatever its duration."""

    def _sections(self) -> list[list[_Cells | _Queue]]:
        return [_branches(kernel, self.least_width) for kernel, _ in self._kernels]

    def fill(self, masses: Array, first: Stretch) -> dict[str, Contents]:
        """Return the contents of each branch for a hold-up that has the ages of a steady state."""
        return {
            f"{row}.{column}": branch.fill(share * masses)
            for row, (section, (_, share)) in enumerate(zip(self._sections(), self._kernels, strict=True))
            for column, branch in enumerate(section)
        }

    def over(self, stretch: Stretch, phases: Mapping[str, float]) -> RtdStep:
        mean, step = stretch[self._mean_tag], RtdStep([], {})
        times = [mean]
        if self._delay is not None:
            delay = np.maximum(stretch[self._delay] if isinstance(self._delay, str) else self._delay, FOLDED)
            times = [mean - delay, delay]
        for row, (section, time) in enumerate(zip(self._sections(), times, strict=True)):
            theta = stretch.running_total((mean < STOPPED) / time)
            step.sections.append([])
            for column, branch in enumerate(section):
                name = f"{row}.{column}"
                plan, step.phases[name] = branch.plan(theta, phases.get(name, 0.0))
                step.sections[-1].append((name, branch, plan))
        return step


class FirstInFirstOut:
    """Plug flow with a varying hold-up, for which θ is the mass that has left."""

    least_width = 0.0

    def __init__(self, context: UnitContext) -> None:
        self.tags = [f"{context.name}.flow", f"{context.name}.holdup"]
        self._least = LEAST_HOLDUP * context.flow_scale
        self.washout_time = 2 * getattr(context.unit, "holdup", 0.0) / context.flow_scale

    def _holdup(self, stretch: Stretch) -> Array:
        return np.maximum(stretch[self.tags[1]], self._least)

    def fill(self, masses: Array, first: Stretch) -> dict[str, Contents]:
        return {"queue": {"edges": np.array([0.0, self._holdup(first)[0]]), "masses": masses[..., None]}}

    def over(self, stretch: Stretch, phases: Mapping[str, float]) -> RtdStep:
        left = stretch.running_total(np.maximum(stretch[self.tags[0]], 0.0))
        return RtdStep([[("queue", _Queue(1.0), (left, np.maximum.accumulate(left + self._holdup(stretch))))]], {})


def amount_in(held: Mapping[str, Contents]) -> float:
    """Return a bound on what a unit holds of a tracer, in which negative masses count too."""
    return sum(float(np.abs(masses).sum()) for part in held.values() for key, masses in part.items() if key != "edges")
