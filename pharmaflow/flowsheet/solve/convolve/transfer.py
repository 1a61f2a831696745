"""A line whose means and splits are constant, as one product of transfer functions.

Such a line is linear and time-invariant: the spectrum of a unit's outflow is that of its inflow times the transfer
function of its RTD, which has a closed form. The result is therefore a smooth function of every parameter, with no
ripple from a grid that moves, and all of a fit's derivatives share one Fourier transform of the inputs.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array, Signal, distinct
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.convolve.plan import ConvolutionPlan, Formula
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, check_inputs
from pharmaflow.rtd.base import RTD, Spectrum

ALIASING = 1e-3
"""The most that the line may let through at the highest frequency of the grid."""
CELLS_PER_SPREAD = 30
TAIL = 1e-9
MOST_CELLS = 600_000
LOOK_AHEAD = 64
"""A response that is cut off at a frequency begins a few cells before its cause."""
LEAST_FLOW = 0.01
"""Below this share of a stream's largest flow, the error of the grid would show in its fractions."""
KEPT_SPECTRA = 8
Source = tuple[str, int]
"""A unit, and the place among its keys of one that enters it from outside the other units."""
Gains = dict[Source, Spectrum]


@dataclass(frozen=True)
class BlockGrid:
    """Cells of equal width, transformed in blocks that overlap (the overlap-save method)."""

    cell: float
    count: int
    history: int
    """How many earlier cells each block repeats."""
    size: int

    @property
    def stride(self) -> int:
        return self.size - self.history - LOOK_AHEAD

    @property
    def blocks(self) -> int:
        return self.count // self.stride + 1

    @cached_property
    def frequencies(self) -> Array:
        return np.fft.rfftfreq(self.size, self.cell)

    def transform(self, means: Array) -> Spectrum:
        """From a row of cell means for each key, which are zero before the start and held after the end."""
        padded = np.zeros((len(means), self.blocks * self.stride + self.history + LOOK_AHEAD))
        padded[:, self.history :] = means[:, -1:]
        padded[:, self.history : self.history + self.count] = means
        spectra = np.fft.rfft(sliding_window_view(padded, self.size, axis=1)[:, :: self.stride])
        cycles = self.frequencies * self.cell
        return spectra * (np.sinc(cycles) * np.exp(-1j * np.pi * cycles))

    def invert(self, spectrum: Spectrum, halvings: int) -> Array:
        """The values at the edges of the cells, or after each halving at every other one of those."""
        for _ in range(halvings):
            half = spectrum.shape[1] // 2
            spectrum = spectrum[:, : half + 1] + spectrum[:, : half - 1 : -1].conj()
        blocks = np.fft.irfft(spectrum)[:, self.history >> halvings : -(LOOK_AHEAD >> halvings)]
        return blocks.ravel()[: (self.count >> halvings) + 1] / 2**halvings


@lru_cache(maxsize=32)
def _transfer_function(rtd: RTD, grid: BlockGrid) -> Spectrum:
    return np.asarray(rtd.frequency_response(grid.frequencies))


@lru_cache(maxsize=32)
def _reach(rtd: RTD) -> float:
    return float(rtd.quantile(1 - TAIL))


def _identity(signal: Signal) -> Hashable:
    """A log is the same object in every variant of a case, but the signals of events are made anew."""
    if len(signal.times) > 1000:
        return signal
    return signal.first, *(part.tobytes() for part in (signal.times, signal.values, signal.slopes) if part is not None)


class _Unit(NamedTuple):
    """One unit's numbers. Its flows are taken as deviations from `level`, the flow that its first hold-up implies."""

    rtd: RTD
    holdup: Array
    level: Array
    first_source: Array
    coefficients: Array
    initial_step: Array
    """By how much its first inflow exceeds `level`."""


class LinearLine:
    """The part of a line that some tags depend on."""

    def __init__(self, spec: ModelSpec, tags: tuple[str, ...]) -> None:
        self.spec, self.scenario, self.system = spec, spec.scenario, (system := compile_system(spec))
        self.plan: ConvolutionPlan = system.cached("plan", lambda: ConvolutionPlan(system))
        self.outputs = system.cached(("observer", tags), lambda: Outputs(system, tags))
        self.formula = system.cached(("formula", tags), lambda: Formula(system, self.outputs.column))
        self.p = system.constants_of(spec)
        needed = self._owners(self.formula.states)
        for name in reversed(self.plan.units):
            needed |= self._owners(self.plan.units[name].inflow.rate.states) if name in needed else set()
        self.formulas = {name: formulas for name, formulas in self.plan.units.items() if name in needed}

    def _owners(self, states: Sequence[int]) -> set[str]:
        return {self.system.states[index].owner for index in states}

    @property
    def is_time_invariant(self) -> bool:
        return all(
            unit.speed.is_constant
            and unit.inflow.is_linear
            and unit.inflow.coefficients.is_constant
            and self._evaluate(unit.speed, np.zeros(1))[0, 0] > 0
            for unit in self.formulas.values()
        )

    def _evaluate(self, formula: Formula, t: Array, states: Sequence[Array] = (), *, before: bool = False) -> Array:
        values = np.empty((len(t), formula.evaluate.width), order="F")
        inputs = [self.scenario.signals[name].at(t, before=before) for name in formula.inputs]
        formula.evaluate(states or [np.zeros(len(t))] * len(formula.states), inputs, self.p, t, values)
        return values

    @cached_property
    def units(self) -> dict[str, _Unit]:
        initial_states, start = initialise(self.system, self.spec).states, np.zeros(1)
        units, levels = {}, np.zeros(len(initial_states))
        for name, formulas in self.formulas.items():
            nominal, flux = self.scenario.contexts[name].nominal_rtd, formulas.inflow
            assert nominal is not None
            speed, holdup = float(self._evaluate(formulas.speed, start)[0, 0]), initial_states[formulas.holdups]
            levels[formulas.outflows] = level = holdup * speed
            source, coefficients = (self._evaluate(f, start, before=True)[0] for f in (flux.source, flux.coefficients))
            step = source + (coefficients * levels[flux.terms]) @ flux.scatter - level
            step[np.abs(step) <= 1e-13 * np.abs(level)] = 0.0
            # Rounded, so that a unit which a parameter leaves alone keeps its transfer function.
            stretch = round(1 / (speed * nominal.rtd.mean), 14)
            units[name] = _Unit(nominal.rtd.scaled(stretch), holdup, level, source, coefficients, step)
        return units

    def _largest_gain(self, frequencies: Array) -> Array:
        """For each state that the tags use, the most that reaches it of a fluctuation from anywhere."""
        gains: dict[int, Array] = {}
        for name, formulas in self.formulas.items():
            unit, source = self.units[name], formulas.inflow.source
            is_disturbed = source.inputs or source.depends_on_time or unit.initial_step.any()
            upstream = [gains[index] for index in formulas.inflow.terms]
            arriving = 1.0 if is_disturbed or not upstream else np.max(upstream, axis=0)
            if self._pulses(name):
                # The spectrum of a step falls with the frequency, and that of a pulse does not.
                arriving = np.maximum(2 * frequencies * unit.rtd.mean, 1.0)
            gains |= dict.fromkeys(formulas.outflows, arriving * np.abs(unit.rtd.frequency_response(frequencies)))
            held = np.minimum(1 / (2 * np.pi * frequencies * unit.rtd.mean), 1.0)
            gains |= dict.fromkeys(formulas.holdups, arriving * held)
        return np.array([gains[index] for index in self.formula.states])

    def choose_grid(self) -> BlockGrid | None:
        """The widest cells that resolve the tags, or None if no grid of a sensible size does."""
        if not (self.formulas and self.is_time_invariant):
            return None
        # Powers of two times the step, so that the edges meet a log's samples.
        cells = self.scenario.step * np.exp2(np.arange(8, -16, -1))
        is_smooth = self._largest_gain(0.5 / cells).max(axis=0) <= ALIASING
        is_fine = self._largest_gain(1 / (2 * np.pi * CELLS_PER_SPREAD * cells)).max(axis=0) <= math.exp(-0.5)
        suitable = cells[is_smooth & is_fine & (cells <= self.scenario.duration / 100)]
        if not len(suitable):
            return None
        cell, reach = float(suitable[0]), sum(_reach(unit.rtd) for unit in self.units.values())
        count, history = math.ceil(self.scenario.duration / cell) + 2, 2 ** math.ceil(math.log2(reach / cell + 64))
        if count + history > MOST_CELLS:
            return None
        return BlockGrid(cell, count, history, history * (2 if count + LOOK_AHEAD < history else 4))

    def _pulses(self, name: str) -> list[tuple[float, str, float]]:
        pulses, duration = self.scenario.pulses, self.scenario.duration
        return [(pulse.at, pulse.key, pulse.mass) for pulse in pulses if pulse.into == name and pulse.at <= duration]

    def _source_means(self, name: str, grid: BlockGrid) -> Array:
        """What enters a unit from outside the other units, as deviations: a row for each key."""
        formulas, unit = self.formulas[name], self.units[name]
        edges = grid.cell * np.arange(grid.count + 1)
        knots = distinct(edges, changes(self.scenario, formulas.inflow.source.inputs))
        rates = self._evaluate(formulas.inflow.source, (knots[1:] + knots[:-1]) / 2) - unit.first_source
        means = np.add.reduceat(rates.T * np.diff(knots), np.searchsorted(knots, edges[:-1]), axis=1) / grid.cell
        return means + unit.initial_step[:, None]

    def _source_spectra(self, name: str, grid: BlockGrid) -> dict[Source, Spectrum]:
        """Those of a unit's sources that ever deviate."""
        formulas, unit, pulses = self.formulas[name], self.units[name], self._pulses(name)
        source = formulas.inflow.source
        if source.is_constant and not (pulses or unit.initial_step.any()):
            return {}
        kept: dict[Hashable, dict[Source, Spectrum]] = self.system.cached(("source spectra", name), dict)
        signals = [_identity(self.scenario.signals[path]) for path in source.inputs]
        key = (grid, self.p[source.constants].tobytes(), unit.initial_step.tobytes(), *signals, *pulses)
        if (found := kept.pop(key, None)) is None:
            spectra = grid.transform(self._source_means(name, grid))
            starts = grid.cell * (grid.stride * np.arange(grid.blocks) - grid.history)
            for at, pulsed_key, mass in pulses:
                inside = (starts <= at) & (at < starts + grid.size * grid.cell)
                delays = np.exp(-2j * np.pi * np.outer(at - starts[inside], grid.frequencies))
                spectra[formulas.keys.index(pulsed_key), inside] += mass / grid.cell * delays
            found = {(name, column): own for column, own in enumerate(spectra) if own.any()}
        kept[key] = found
        if len(kept) > KEPT_SPECTRA:
            del kept[next(iter(kept))]
        return found

    def _responses(self, grid: BlockGrid) -> tuple[dict[Source, Spectrum], dict[int, tuple[float, Gains]]]:
        """The sources' spectra, and for each state its first value and its gain from each source."""
        spectra: dict[Source, Spectrum] = {}
        responses: dict[int, tuple[float, Gains]] = {}
        for name, formulas in self.formulas.items():
            unit, flux = self.units[name], formulas.inflow
            spectra |= self._source_spectra(name, grid)
            inflows: list[Gains] = [{} for _ in formulas.keys]
            for source in (source for source in spectra if source[0] == name):
                inflows[source[1]][source] = np.ones(1, dtype=complex)
            for term, coefficient, row in zip(flux.terms, unit.coefficients, flux.scatter, strict=True):
                inflow = inflows[row.argmax()]
                for source, gain in responses[term][1].items():
                    inflow[source] = inflow.get(source, 0.0) + coefficient * gain
            transfer = _transfer_function(unit.rtd, grid)
            for column, (inflow, holdup) in enumerate(zip(inflows, formulas.holdups, strict=True)):
                responses[formulas.outflows[column]] = unit.level[column], {s: g * transfer for s, g in inflow.items()}
                if holdup in self.formula.states:
                    washout = np.append(unit.rtd.mean, (1 - transfer[1:]) / (2j * np.pi * grid.frequencies[1:]))
                    responses[holdup] = unit.holdup[column], {s: g * washout for s, g in inflow.items()}
        return spectra, responses

    def series(self, sampler: "Sampler") -> dict[str, Array] | None:
        """Each tag at the sampler's times, or None if a stream nearly stops."""
        check_inputs(self.system, self.spec)
        spectra, responses = self._responses(sampler.grid)
        states = [
            responses[index][0] + sampler.deviation(index, [(spectra[s], g) for s, g in responses[index][1].items()])
            for index in self.formula.states
        ]
        values = self._evaluate(self.formula, sampler.times, states)
        series = self.outputs.series(self.scenario, sampler.times, values, LEAST_FLOW)
        if not all(np.isfinite(column).all() for column in series.values()):
            return None
        self.outputs.judge(sampler.times, values)
        return series


class Sampler:
    """Takes spectra on a grid to values at any times, by cubic interpolation if those are not edges of its cells."""

    def __init__(self, grid: BlockGrid, times: Array) -> None:
        self.grid, self.times, position = grid, times, times / grid.cell
        self._nearest, self._halvings = np.rint(position).astype(np.intp), 0
        self._weights: list[Array] = []
        self._first: dict[int, tuple[Sequence[tuple[Spectrum, Spectrum]], Array]] = {}
        if np.abs(position - self._nearest).max() > 1e-6:
            self._nearest = np.clip(position.astype(np.intp), 1, grid.count - 2)
            x = position - self._nearest
            before, after, last = x + 1, x - 1, x - 2
            self._weights = [-x * after * last / 6, before * after * last / 2, -before * x * last / 2]
            self._weights.append(before * x * after / 6)
        else:
            common = int(np.bitwise_or.reduce(self._nearest)) | LOOK_AHEAD
            self._halvings = (common & -common).bit_length() - 1
            self._nearest >>= self._halvings

    def deviation(self, state: int, terms: Sequence[tuple[Spectrum, Spectrum]]) -> Array:
        """The sum of each spectrum times its gain. A state that a later line leaves alone is not worked out again."""
        if not terms:
            return np.zeros(len(self.times))
        earlier, values = self._first.get(state, ((), self.times))
        if len(earlier) == len(terms) and all(
            one[0] is other[0] and np.array_equal(one[1], other[1]) for one, other in zip(earlier, terms, strict=True)
        ):
            return values
        at_edges = self.grid.invert(reduce(np.add, (spectrum * gain for spectrum, gain in terms)), self._halvings)
        values = at_edges[self._nearest]
        if self._weights:
            values = np.sum([w * at_edges[self._nearest + shift] for shift, w in enumerate(self._weights, -1)], axis=0)
        self._first.setdefault(state, (terms, values))
        return values
