"""The `convolve` route: each unit's exact RTD, from upstream to downstream."""

import weakref
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from pharmaflow import progress
from pharmaflow.errors import InputError, SolverError, quoted
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, distinct
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.convolve.kernel import kernel_of
from pharmaflow.flowsheet.solve.convolve.plan import ConvolutionPlan, Flux, Formula, UnitFormulas
from pharmaflow.flowsheet.solve.convolve.quadrature import RunningIntegral, locate
from pharmaflow.flowsheet.solve.convolve.unit_response import MOST_CELLS, Impulses, UnitResponse, merge_impulses
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, check_inputs, inputs_at
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Balance, Trajectory
from pharmaflow.quantities import show_time

NO_FLOW = 1e-7
ROWS_AT_ONCE = 20_000
TOO_COARSE = 8
LARGEST_SURGE = 2.5
"""Up to this, sampling a unit's outflow misses about as much as it does at any step in a feed."""


def find_obstacle(spec: ModelSpec) -> str | None:
    """Why a scenario cannot be convolved, or None."""
    for name, context in spec.scenario.contexts.items():
        if not context.unit.convolvable:
            return f"{quoted(name)} is a {context.unit.type_name}"
        if context.nominal_rtd and not context.nominal_rtd.fixed_shape:
            return f"the mean of {quoted(name)} changes against its delay, which changes the shape of its RTD"
    system = compile_system(spec)
    return system.cached("plan", lambda: ConvolutionPlan(system)).obstacle


def count_smooth_cells(scenario: Scenario) -> int:
    """Return the number of equal cells on which a formula that changes smoothly is integrated."""
    # A power of two, so that the grid stays put while a fit moves the parameters a little.
    return int(min(2 ** int(np.ceil(np.log2(2 * scenario.duration / scenario.resolution()))), MOST_CELLS // 4))


def _may_surge(spec: ModelSpec) -> list[str]:
    """The units whose pace changes, and which pass on unmixed what they have gathered."""
    system, contexts = compile_system(spec), spec.scenario.contexts
    return [
        name
        for name, formulas in system.cached("plan", lambda: ConvolutionPlan(system)).units.items()
        if not formulas.speed.is_constant
        and (nominal := contexts[name].nominal_rtd)
        and kernel_of(nominal.rtd).has_sharp_front
    ]


@lru_cache(maxsize=1)
def has_surge(spec: ModelSpec) -> bool:
    """Whether a unit releases what it gathered in a burst that is too short for sampled flows to show."""
    if not _may_surge(spec):
        return False
    try:
        return bool(ConvolvedLine(spec).surging_units())
    except (InputError, SolverError):
        return False  # The solve reports it.


class ConvolvedLine:
    """A convolved scenario, which can be asked for any formula at any rising times."""

    def __init__(self, spec: ModelSpec, cells: Mapping[str, float | None] | None = None) -> None:
        """`cells` are those of a line with almost the same numbers, whose grids this one then shares."""
        self._given_cells = cells or {}
        self.spec, self.scenario, self.system = spec, spec.scenario, compile_system(spec)
        self.plan: ConvolutionPlan = self.system.cached("plan", lambda: ConvolutionPlan(self.system))
        self.warnings = check_inputs(self.system, spec)
        self.p = self.system.constants_of(spec)
        self.initial_states = initialise(self.system, spec).states
        self.responses: dict[str, UnitResponse] = {}
        self._changes: dict[tuple[str, ...], Array] = {}
        self._state_locations = {
            index: (name, is_holdup, column)
            for name, formulas in self.plan.units.items()
            for is_holdup, indices in enumerate((formulas.outflows, formulas.holdups))
            for column, index in enumerate(indices)
        }
        with progress.task("Convolving") as done:
            for name, formulas in self.plan.units.items():
                self.responses[name] = self._convolve_unit(name, formulas)
                done(len(self.responses) / len(self.plan.units))

    def _convolve_unit(self, name: str, formulas: UnitFormulas) -> UnitResponse:
        nominal_rtd = self.scenario.contexts[name].nominal_rtd
        assert nominal_rtd is not None
        arriving = [
            pulse for pulse in self.scenario.pulses if pulse.into == name and pulse.at <= self.scenario.duration
        ]
        masses = np.array([[pulse.mass * (pulse.key == key) for key in formulas.keys] for pulse in arriving])
        pulses = Impulses(np.array([pulse.at for pulse in arriving]), masses.reshape(len(arriving), len(formulas.keys)))
        clock, inflow = self.integral(formulas.speed), _ConvolvedFlow(self, formulas.inflow)
        inflow_is_finite = np.isfinite(inflow.total(clock.grid[-1:])).all()
        invalid = ~(clock.means[:, 0] >= 0) | ~inflow_is_finite
        if invalid.any():
            self._check_guards(clock.grid[invalid.argmax() :][:2].mean(keepdims=True))
            at = show_time(clock.grid[invalid.argmax()])
            raise SolverError(f"{self.system.where(name)}: its inflow or its mean is not a valid number, from {at} on")
        return UnitResponse(
            kernel_of(nominal_rtd.rtd),
            clock,
            self.breaks(formulas.speed),
            inflow,
            pulses,
            self.initial_states[formulas.holdups],
            self._given_cells.get(name),
        )

    def cells(self) -> dict[str, float | None]:
        return {name: response.cells for name, response in self.responses.items()}

    def surging_units(self) -> list[str]:
        names = _may_surge(self.spec)
        return [name for name in names if self.responses[name].surge(self.scenario.resolution()) > LARGEST_SURGE]

    def _check_guards(self, t: Array) -> None:
        guards = Outputs(self.system, ()).guards
        formula = Formula(self.system, guards.column)
        if set(self.sources(formula.states)) <= set(self.responses):
            guards.judge(t, self.value(formula, t))

    def sources(self, states: Sequence[int]) -> list[str]:
        return list(dict.fromkeys(self._state_locations[index][0] for index in states))

    def columns(self, states: Sequence[int], t: Array, *, totals: bool = False) -> list[Array]:
        """These states at each time, or the totals of these outflows."""
        locations, tables = [self._state_locations[index] for index in states], {}
        for name, is_holdup in dict.fromkeys(location[:2] for location in locations):
            response = self.responses[name]
            if is_holdup:
                tables[name, is_holdup] = response.holdup(t)
            else:
                tables[name, is_holdup] = response.total(t) if totals else response.rate(t)
        return [tables[name, is_holdup][:, column] for name, is_holdup, column in locations]

    def state_table(self, states: Sequence[int], t: Array, *, totals: bool = False) -> Array:
        return np.reshape(self.columns(states, t, totals=totals) if len(t) else [], (len(states), len(t))).T

    def value(self, formula: Formula, t: Array) -> Array:
        values = np.empty((len(t), formula.evaluate.width), order="F")
        for first in range(0, len(t), ROWS_AT_ONCE):
            chunk, rows = t[first : first + ROWS_AT_ONCE], slice(first, first + ROWS_AT_ONCE)
            inputs = [self.scenario.signals[name].at(chunk) for name in formula.inputs]
            formula.evaluate(self.columns(formula.states, chunk), inputs, self.p, chunk, values[rows])
        return values

    def breaks(self, formula: Formula) -> Array:
        if (inputs := tuple(formula.inputs)) not in self._changes:
            self._changes[inputs] = changes(self.scenario, inputs)
        upstream = [self.responses[name].breaks for name in self.sources(formula.states)]
        return distinct(self._changes[inputs], *upstream) if upstream else self._changes[inputs]

    def grid(self, formula: Formula) -> tuple[Array, bool]:
        """The points between which a formula is smooth, and whether it is not simply constant there."""
        scenario, grid = self.scenario, self.breaks(formula)
        if not (
            formula.depends_on_time
            or formula.states
            or any(scenario.signals[name].slopes is not None for name in formula.inputs)
        ):
            return grid, False
        return distinct(grid, np.linspace(0, scenario.duration, count_smooth_cells(scenario) + 1)), True

    def integral(self, formula: Formula) -> RunningIntegral:
        grid, quadratic = self.grid(formula)
        return RunningIntegral(lambda t: self.value(formula, t), grid, quadratic=quadratic)

    def balances(self) -> dict[str, Balance]:
        names, end = self.system.components, np.array([self.scenario.duration])
        accounts = _ConvolvedFlow(self, self.plan.accounts)
        fed, made, left = (accounts.total(end) + accounts.impulses.total_by(end)).reshape(len(ACCOUNTS), len(names))
        for pulse in self.scenario.pulses:
            if pulse.at <= self.scenario.duration:
                fed[names.index(component_of(pulse.key))] += pulse.mass
        last = self.state_table(range(len(self.initial_states)), end)[0]
        for name, formulas in self.plan.units.items():
            last[formulas.holdups] = self.responses[name].last_holdup()
        times = np.append(0.0, end)
        inputs = inputs_at(self.scenario, self.system.inputs, times)
        before, after = self.plan.held(np.array([self.initial_states, last]), inputs, self.p, times)
        rows = np.column_stack([before, fed, made, left, after]).tolist()
        return {name: Balance(*row) for name, row in zip(names, rows, strict=True)}

    def series(self, times: Array, tags: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
        """Each tag at rising times, and the warnings of the units' guards."""
        system = self.system
        outputs = system.cached(("observer", tags), lambda: Outputs(system, tags))
        if len(times) * outputs.column.numel() > limits.STORED_VALUES:
            raise InputError(f"the results would exceed {limits.STORED_VALUES} numbers, the limit", where="run.step")
        values = self.value(system.cached(("formula", tags), lambda: Formula(system, outputs.column)), times)
        warnings = outputs.judge(times, values)
        return outputs.series(self.scenario, times, values, NO_FLOW), warnings

    def trajectory(self, times: Array, tags: tuple[str, ...]) -> Trajectory:
        # Before the results exist, so that the two peaks of memory do not add.
        balances = self.balances()
        series, guard_warnings = self.series(times, tags)
        warnings = self.warnings + guard_warnings + self._limit_warnings()
        return Trajectory(self.scenario, "convolve", times, series, balances, warnings)

    def _limit_warnings(self) -> list[str]:
        warnings = []
        surging = self.surging_units()
        for name, response in self.responses.items():
            if response.coarseness > TOO_COARSE:
                warnings.append(
                    f"{name}: its residence time distribution is very narrow for so long a run, so changes that last "
                    "only a few of its standard deviations are smoothed. Shorten the run, or use the integrate route."
                )
            if name in surging:
                warnings.append(
                    f"{name}: what it gathers while it stands still or runs slowly leaves in a burst that the convolve "
                    'route cannot show, so masses and counts summed downstream are wrong. Set run.route = "auto".'
                )
            elif len(response.impulses.at):
                warnings.append(
                    f"{name}: a pulse leaves it unmixed, in an instant, so its own flow and fractions miss it, as "
                    "does a diverter or a press with no mixing between. The integrate route shows it."
                )
        return warnings


class _ConvolvedFlow:
    """A flux on a line whose upstream units have been convolved."""

    def __init__(self, line: ConvolvedLine, flux: Flux) -> None:
        # The line holds this flow. A cycle would keep a fit's every solution until the garbage collector came.
        self._line, self._flux = weakref.proxy(line), flux
        self.breaks = line.breaks(flux.rate)
        self._source = line.integral(flux.source)
        self.stepwise = not (flux.terms or self._source.quadratic)
        self._grid = line.grid(flux.coefficients)[0]
        self._coefficients = line.value(flux.coefficients, (self._grid[1:] + self._grid[:-1]) / 2)
        # Where a coefficient changes, an offset keeps the total continuous.
        totals = line.state_table(flux.terms, self._grid[1:-1], totals=True)
        self._offsets = np.zeros((len(self._coefficients), flux.scatter.shape[1]))
        self._offsets[1:] = np.cumsum(-totals * np.diff(self._coefficients, axis=0), axis=0) @ flux.scatter
        groups = [Impulses(np.empty(0), self._offsets[:0])]
        for name in line.sources(flux.rate.states):
            at, masses = line.responses[name].impulses
            if len(at) and not flux.is_linear:
                cause = "a pulse leaves it unmixed, into a unit that is not linear; use the integrate route"
                raise InputError(cause, where=line.system.where(name))
            selection = np.equal.outer(line.plan.units[name].outflows, flux.terms)
            groups.append(
                Impulses(at, (masses @ selection * self._coefficients[locate(self._grid, at)[0]]) @ flux.scatter)
            )
        self.impulses = merge_impulses(*groups)

    def rate(self, t: Array) -> Array:
        return self._line.value(self._flux.rate, t)

    def total(self, t: Array) -> Array:
        total = np.empty((len(t), self._offsets.shape[1]), order="F")
        for first in range(0, len(t), ROWS_AT_ONCE):
            chunk, rows = t[first : first + ROWS_AT_ONCE], slice(first, first + ROWS_AT_ONCE)
            total[rows] = self._source(chunk)
            if self._flux.terms:
                index = locate(self._grid, chunk)[0] if len(self._grid) > 2 else 0
                upstream = self._line.state_table(self._flux.terms, chunk, totals=True) * self._coefficients[index]
                total[rows] += (self._flux.scatter.T @ upstream.T).T + self._offsets[index]
        return total


def convolve(spec: ModelSpec, times: Array, tags: tuple[str, ...]) -> Trajectory:
    return ConvolvedLine(spec).trajectory(times, tags)
