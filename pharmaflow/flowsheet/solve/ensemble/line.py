"""A line convolved for every run of an ensemble at once, from the formulas of its compiled model."""

import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array, Signal
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.convolve.plan import ConvolutionPlan, Flux, Formula, UnitFormulas
from pharmaflow.flowsheet.solve.convolve.route import LARGEST_SURGE, NO_FLOW, count_smooth_cells
from pharmaflow.flowsheet.solve.ensemble.integrals import Grid, RunningIntegrals, is_constant
from pharmaflow.flowsheet.solve.ensemble.kernels import Arrivals, Kernels
from pharmaflow.flowsheet.solve.ensemble.responses import UnitResponses
from pharmaflow.flowsheet.solve.ensemble.rows import (
    DivergenceError,
    agreed,
    distinct,
    per_run,
    pick,
    require,
    require_room,
    running_sums,
    search,
    shared,
    slices,
    stack,
    take,
)
from pharmaflow.flowsheet.solve.initialisation import initialise_together
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.outputs import Outputs, check_inputs, input_guards
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Balance, Trajectory


class _Signals:
    """One input in every run."""

    def __init__(self, signals: Sequence[Signal]) -> None:
        signals = signals[:1] if all(signal is signals[0] for signal in signals) else signals
        self.has_ramps = bool(agreed([signal.slopes is not None for signal in signals]))
        self.times = stack([signal.times for signal in signals], np.inf)
        self._offsets = stack([signal.pieces[0] for signal in signals])
        self._slopes = stack([signal.pieces[1] for signal in signals]) if self.has_ramps else None  # type: ignore[misc]
        self.first = per_run([signal.first for signal in signals])

    def at(self, runs: slice, t: Array, *, before: bool = False) -> Array:
        if not self.times.size:
            return pick(self.first, runs)
        piece = search(pick(self.times, runs), t, "left" if before else "right")
        offset = take(self._offsets, runs, piece)
        return offset if self._slopes is None else offset + take(self._slopes, runs, piece) * t


class ConvolvedEnsemble:
    """Convolved scenarios of one structure, duration and kind of start."""

    def __init__(self, specs: Sequence[ModelSpec]) -> None:
        self.specs, self.scenarios = specs, [spec.scenario for spec in specs]
        self.system = system = compile_system(specs[0])
        self.plan: ConvolutionPlan = system.cached("plan", lambda: ConvolutionPlan(system))
        self.all, self.duration = slice(0, len(specs)), self.scenarios[0].duration
        constants = np.array([system.constants_of(spec) for spec in specs])
        self.p = [shared(column) for column in constants.T[:, :, None]]
        self.signals = {name: _Signals([one.signals[name] for one in self.scenarios]) for name in system.inputs}
        first_inputs = [signals.first for signals in self.signals.values()]
        states = initialise_together(system, first_inputs, self.p, len(specs), self.scenarios[0].start == "steady")
        require(states is not None)
        self.initial_states: Array = states  # type: ignore[assignment]
        self._state_locations = {
            index: (name, is_holdup, key)
            for name, formulas in self.plan.units.items()
            for is_holdup, indices in enumerate((formulas.outflows, formulas.holdups))
            for key, index in enumerate(indices)
        }
        self.responses: dict[str, UnitResponses] = {}
        for name, formulas in self.plan.units.items():
            self.responses[name] = self._convolve_unit(name, formulas)

    def _pulses_into(self, name: str, keys: Sequence[str]) -> Arrivals:
        arriving = [[p for p in one.pulses if p.into == name and p.at <= self.duration] for one in self.scenarios]
        shape = len(arriving), agreed([len(pulses) for pulses in arriving])
        at = np.reshape([pulse.at for pulses in arriving for pulse in pulses], shape)
        masses = [[pulse.mass * (pulse.key == key) for pulses in arriving for pulse in pulses] for key in keys]
        return Arrivals(at, np.reshape(masses, (len(keys), *shape)))

    def _convolve_unit(self, name: str, formulas: UnitFormulas) -> UnitResponses:
        clock, inflow = self.integrals(formulas.speed), _Flows(self, formulas.inflow)
        require((clock.means[0] >= 0).all(axis=1))
        require(np.isfinite(sum(inflow.total(self.all, np.array([[self.duration]]), range(len(formulas.keys))))))
        rtds = [scenario.contexts[name].nominal_rtd.rtd for scenario in self.scenarios]  # type: ignore[union-attr]
        pulses, holdup = self._pulses_into(name, formulas.keys), self.initial_states[formulas.holdups]
        kernels = Kernels(rtds)
        responses = UnitResponses(kernels, clock, self.breaks(formulas.speed), inflow, pulses, holdup)
        if not clock.is_constant[0]:
            # A burst needs the integrate route, or a warning.
            require(
                [
                    not kernels.of(run).has_sharp_front or responses.surge(run, scenario.resolution()) <= LARGEST_SURGE
                    for run, scenario in enumerate(self.scenarios)
                ]
            )
        return responses

    def is_steady(self, outflow: int) -> bool:
        name, _, key = self._state_locations[outflow]
        return self.responses[name].is_steady[key]

    def states(self, states: Sequence[int], runs: slice, t: Array, *, totals: bool = False) -> list[Array]:
        """Return these states at each time, or the totals of these outflows."""
        locations = [self._state_locations[index] for index in states]
        found: dict[tuple[str, int, int], Array] = {}
        for name, is_holdup in dict.fromkeys(location[:2] for location in locations):
            response = self.responses[name]
            keys = list(dict.fromkeys(location[2] for location in locations if location[:2] == (name, is_holdup)))
            evaluate = response.holdup if is_holdup else response.total if totals else response.rate
            found |= {(name, is_holdup, key): own for key, own in zip(keys, evaluate(runs, t, keys), strict=True)}
        return [found[location] for location in locations]

    def evaluate(
        self, formula: Formula, runs: slice, t: Array, x: Sequence[Array], before: bool = False
    ) -> list[Array]:
        require(formula.evaluate.takes_arrays)
        inputs = [self.signals[name].at(runs, t, before=before) for name in formula.inputs]
        constants = self.p.copy()
        for index in formula.constants:
            constants[index] = pick(constants[index], runs)
        return [np.atleast_2d(value) for value in formula.evaluate.broadcast(x, inputs, constants, t)]

    def value(self, formula: Formula, runs: slice, t: Array) -> list[Array]:
        return self.evaluate(formula, runs, t, self.states(formula.states, runs, t))

    def breaks(self, formula: Formula) -> Array:
        sources = {self._state_locations[index][0] for index in formula.states}
        upstream = [self.responses[name].breaks for name in sources]
        return distinct(self.duration, *(self.signals[name].times for name in formula.inputs), *upstream)

    def grid(self, formula: Formula) -> tuple[Grid, bool]:
        """Return the points between which a formula is smooth, and whether it is not simply constant there."""
        breaks = self.breaks(formula)
        if not (formula.depends_on_time or formula.states or any(self.signals[u].has_ramps for u in formula.inputs)):
            return Grid(breaks), False
        count = agreed([count_smooth_cells(scenario) for scenario in self.scenarios])
        return Grid(distinct(self.duration, breaks, np.linspace(0, self.duration, count + 1)[None])), True

    def integrals(self, formula: Formula) -> RunningIntegrals:
        grid, quadratic = self.grid(formula)
        require_room(len(self.specs), grid.times.shape[1] * (formula.evaluate.width + len(formula.states)))
        return RunningIntegrals(lambda t: self.value(formula, self.all, t), grid, quadratic=quadratic)

    def find_doubtful_inputs(self) -> Array:
        """Return a mask of the runs in which a guard on the inputs may be broken."""
        formula = self.system.cached("input formula", lambda: Formula(self.system, input_guards(self.system).column))
        doubtful = np.full(len(self.specs), any(self.signals[name].has_ramps for name in formula.inputs))
        times = self.breaks(formula)
        for before in (True, False):
            for holding in self.evaluate(formula, self.all, times, [], before):
                doubtful |= (holding == 0).any(axis=1)
        return doubtful

    def balances(self) -> list[dict[str, Balance]]:
        system, names, end = self.system, self.system.components, np.array([[self.duration]])
        totals = _Flows(self, self.plan.accounts).total(self.all, end, range(len(ACCOUNTS) * len(names)))
        held = system.cached("held formula", lambda: Formula(system, system.accounts["held"]))
        last = dict(zip(held.states, self.states(held.states, self.all, end), strict=True))
        for name, formulas in self.plan.units.items():
            last |= zip(formulas.holdups, self.responses[name].last_holdup(), strict=True)
        before = self.evaluate(held, self.all, 0 * end, list(self.initial_states[held.states]))
        after = self.evaluate(held, self.all, end, [last[index] for index in held.states])
        columns = np.broadcast_arrays(np.empty((len(self.specs), 1)), *before, *totals, *after)[1:]
        accounts = np.reshape(columns, (len(Balance._fields), len(names), len(self.specs))).T
        for scenario, account in zip(self.scenarios, accounts, strict=True):
            for pulse in scenario.pulses:
                account[names.index(component_of(pulse.key)), 1] += pulse.mass * (pulse.at <= self.duration)
        require(np.isfinite(accounts).all(axis=(1, 2)))
        return [dict(zip(names, map(Balance._make, account), strict=True)) for account in accounts.tolist()]


class _Flows:
    """A flux in every run, on a line whose upstream units have been convolved."""

    def __init__(self, line: ConvolvedEnsemble, flux: Flux) -> None:
        # The line holds these flows, and a cycle would keep its tables until the garbage collector came.
        self._line, self._flux = weakref.proxy(line), flux
        self.breaks = line.breaks(flux.rate)
        self._source = line.integrals(flux.source)
        self.stepwise = not (flux.terms or self._source.quadratic)
        self._grid = line.grid(flux.coefficients)[0]
        times = self._grid.times
        self._coefficients = line.value(flux.coefficients, line.all, (times[:, 1:] + times[:, :-1]) / 2)
        self._terms_of = [np.flatnonzero(scattered).tolist() for scattered in flux.scatter.T]
        # Most flows are one outflow upstream, as it is, and are not worth a pass to add 0 or to multiply by 1.
        self._has_source = [
            not terms or means.any() for terms, means in zip(self._terms_of, self._source.means, strict=True)
        ]
        self._is_whole = [(coefficient == 1).all() for coefficient in self._coefficients]
        # Where a coefficient changes, an offset keeps the total continuous.
        changing = [term for term, coefficient in enumerate(self._coefficients) if not is_constant(coefficient)]
        totals = line.states([flux.terms[term] for term in changing], line.all, times[:, 1:-1], totals=True)
        self._offsets = {
            term: running_sums(-total * np.diff(self._coefficients[term]))
            for term, total in zip(changing, totals, strict=True)
        }
        self.is_steady = [
            is_level and all(term not in changing and line.is_steady(flux.terms[term]) for term in terms)
            for is_level, terms in zip(self._source.is_constant, self._terms_of, strict=True)
        ]

    def rate(self, runs: slice, t: Array) -> list[Array]:
        return self._line.value(self._flux.rate, runs, t)

    def total(self, runs: slice, t: Array, keys: Sequence[int]) -> list[Array]:
        terms = [term for key in keys for term in self._terms_of[key]]
        outflows = self._line.states([self._flux.terms[term] for term in terms], runs, t, totals=True)
        upstream = dict(zip(terms, outflows, strict=True))
        cell = self._grid.locate(runs, t)[0] if self._offsets else t[:, :0]
        sourced = [key for key in keys if self._has_source[key]]
        totals = dict(zip(sourced, self._source(runs, t, sourced), strict=True))
        for key in keys:
            for term in self._terms_of[key]:
                part, coefficient = upstream[term], self._coefficients[term]
                if term in self._offsets:
                    part = part * take(coefficient, runs, cell) + take(self._offsets[term], runs, cell)
                elif not self._is_whole[term]:
                    part = part * pick(coefficient, runs)[:, :1]
                totals[key] = totals[key] + part if key in totals else part
        return [totals[key] for key in keys]


def _trajectories(
    specs: Sequence[ModelSpec], times: Sequence[Array], tags: tuple[str, ...]
) -> Iterator[tuple[int, Trajectory]]:
    """Solve the ensemble, which may raise a `DivergenceError`, and return an iterator that evaluates its tags."""
    line = ConvolvedEnsemble(specs)
    system, balances, is_doubtful = line.system, line.balances(), line.find_doubtful_inputs()
    outputs = system.cached(("observer", tags), lambda: Outputs(system, tags))
    formula = system.cached(("formula", tags), lambda: Formula(system, outputs.column))
    width, longest = formula.evaluate.width, max(map(len, times))
    require(formula.evaluate.takes_arrays and longest * width <= limits.STORED_VALUES)

    def evaluate() -> Iterator[tuple[int, Trajectory]]:
        for runs in slices(len(specs), longest):
            t = stack(times[runs])
            table = np.empty((runs.stop - runs.start, width, t.shape[1]))
            for column, value in enumerate(line.value(formula, runs, t)):
                table[:, column] = value
            for run, padded in enumerate(table, runs.start):
                scenario, values = line.scenarios[run], padded[:, : len(times[run])].T
                try:
                    warnings = check_inputs(system, specs[run]) if is_doubtful[run] else []
                    warnings += outputs.judge(times[run], values)
                except InputError:
                    continue
                series = outputs.series(scenario, times[run], values, NO_FLOW)
                yield run, Trajectory(scenario, "convolve", times[run], series, balances[run], warnings)

    return evaluate()


def convolve_together(
    specs: Sequence[ModelSpec], times: Sequence[Array], tags: tuple[str, ...]
) -> Iterator[tuple[int, Trajectory]]:
    """Yield the place and the trajectory of each scenario that an ensemble can take, in any order.

    The scenarios have one structure, duration and kind of start. Each has its own rising times.
    """
    # Neighbours are padded to the same number of cells, which follows from the units' means.
    nominal_rtds = ([context.nominal_rtd for context in spec.scenario.contexts.values()] for spec in specs)
    waiting = [np.argsort([sum(nominal.rtd.mean for nominal in own if nominal) for own in nominal_rtds], kind="stable")]
    while waiting:
        places = waiting.pop()
        try:
            solved = _trajectories([specs[place] for place in places], [times[place] for place in places], tags)
        except DivergenceError as divergence:
            waiting += [] if divergence.apart.all() else [places[divergence.apart], places[~divergence.apart]]
        else:
            yield from ((int(places[run]), trajectory) for run, trajectory in solved)
