"""The `convolve` route: each unit's exact RTD, from upstream to downstream."""

from collections.abc import Sequence

import numpy as np

from pharmaflow import progress
from pharmaflow.errors import InputError, SolverError, quoted
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array, distinct
from pharmaflow.flowsheet.solve.compile.system import compiled
from pharmaflow.flowsheet.solve.convolve.kernel import kernel_of
from pharmaflow.flowsheet.solve.convolve.plan import Flux, Formula, Plan, Stage
from pharmaflow.flowsheet.solve.convolve.quadrature import Integral, cells
from pharmaflow.flowsheet.solve.convolve.unit_response import MOST_CELLS, Impulses, Vessel, joined
from pharmaflow.flowsheet.solve.initialisation import begin
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, check_inputs, inputs_at
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Balance, Trajectory
from pharmaflow.quantities import show_time

NOTHING_FLOWS = 1e-7
ROWS_AT_ONCE = 20_000
TOO_COARSE = 8


def obstacle(spec: ModelSpec) -> str | None:
    """Why a scenario cannot be convolved, or None."""
    for name, context in spec.scenario.contexts.items():
        if not context.unit.convolvable:
            return f"{quoted(name)} is a {context.unit.type_name}"
        if context.nominal_rtd and not context.nominal_rtd.fixed_shape:
            return f"the mean of {quoted(name)} changes against its delay, which changes the shape of its RTD"
    system = compiled(spec)
    return system.kept("plan", lambda: Plan(system)).obstacle


class Line:
    """A convolved scenario, which can be asked for any formula at any rising times."""

    def __init__(self, spec: ModelSpec) -> None:
        self.scenario, self.system = spec.scenario, compiled(spec)
        self.plan: Plan = self.system.kept("plan", lambda: Plan(self.system))
        self.warnings = check_inputs(self.system, spec)
        self.p = self.system.constants_of(spec)
        self.first = begin(self.system, spec).states
        self.vessels: dict[str, Vessel] = {}
        self._changes: dict[tuple[str, ...], Array] = {}
        self._homes = {
            index: (name, is_holdup, column)
            for name, stage in self.plan.stages.items()
            for is_holdup, places in enumerate((stage.outflows, stage.holdups))
            for column, index in enumerate(places)
        }
        with progress.task("Convolving") as done:
            for name, stage in self.plan.stages.items():
                self.vessels[name] = self._vessel(name, stage)
                done(len(self.vessels) / len(self.plan.stages))

    def _vessel(self, name: str, stage: Stage) -> Vessel:
        nominal_rtd = self.scenario.contexts[name].nominal_rtd
        assert nominal_rtd is not None
        drops = [drop for drop in self.scenario.pulses if drop.into == name and drop.at <= self.scenario.duration]
        masses = np.array([[drop.mass * (drop.key == key) for key in stage.keys] for drop in drops])
        pulses = Impulses(np.array([drop.at for drop in drops]), masses.reshape(len(drops), len(stage.keys)))
        clock, inflow = self.integral(stage.speed), _Flow(self, stage.inflow)
        if (wrong := ~(clock.means[:, 0] >= 0) | ~np.isfinite(inflow.total(clock.grid[-1:])).all()).any():
            self._judge_guards(clock.grid[wrong.argmax() :][:2].mean(keepdims=True))
            at = show_time(clock.grid[wrong.argmax()])
            raise SolverError(f"{self.system.where(name)}: its inflow or its mean is not a valid number, from {at} on")
        return Vessel(
            kernel_of(nominal_rtd.rtd), clock, self.breaks(stage.speed), inflow, pulses, self.first[stage.holdups]
        )

    def _judge_guards(self, t: Array) -> None:
        guards = Outputs(self.system, ()).guards
        formula = Formula(self.system, guards.column)
        if set(self.sources(formula.states)) <= set(self.vessels):
            guards.judge(t, self.value(formula, t))

    def sources(self, states: Sequence[int]) -> list[str]:
        return list(dict.fromkeys(self._homes[index][0] for index in states))

    def columns(self, states: Sequence[int], t: Array, *, totals: bool = False) -> list[Array]:
        """These states at each time, or the totals of these outflows."""
        homes, found = [self._homes[index] for index in states], {}
        for name, is_holdup in dict.fromkeys(home[:2] for home in homes):
            vessel = self.vessels[name]
            found[name, is_holdup] = (vessel.holdup if is_holdup else vessel.total if totals else vessel.rate)(t)
        return [found[name, is_holdup][:, column] for name, is_holdup, column in homes]

    def gathered(self, states: Sequence[int], t: Array, *, totals: bool = False) -> Array:
        return np.reshape(self.columns(states, t, totals=totals) if len(t) else [], (len(states), len(t))).T

    def value(self, formula: Formula, t: Array) -> Array:
        values = np.empty((len(t), formula.evaluate.width), order="F")
        for first in range(0, len(t), ROWS_AT_ONCE):
            some, rows = t[first : first + ROWS_AT_ONCE], slice(first, first + ROWS_AT_ONCE)
            inputs = [self.scenario.signals[name].at(some) for name in formula.inputs]
            formula.evaluate(self.columns(formula.states, some), inputs, self.p, some, values[rows])
        return values

    def breaks(self, formula: Formula) -> Array:
        if (inputs := tuple(formula.inputs)) not in self._changes:
            self._changes[inputs] = changes(self.scenario, inputs)
        upstream = [self.vessels[name].breaks for name in self.sources(formula.states)]
        return distinct(self._changes[inputs], *upstream) if upstream else self._changes[inputs]

    def grid(self, formula: Formula) -> tuple[Array, bool]:
        """The points between which a formula is smooth, and whether it is not simply constant there."""
        scenario, grid = self.scenario, self.breaks(formula)
        if not (formula.timed or formula.states or any(scenario.signals[n].slopes is not None for n in formula.inputs)):
            return grid, False
        # A power of two, so that the grid stays put while a fit moves the parameters a little.
        count = min(2 ** int(np.ceil(np.log2(2 * scenario.duration / scenario.resolution()))), MOST_CELLS // 4)
        return distinct(grid, np.linspace(0, scenario.duration, count + 1)), True

    def integral(self, formula: Formula) -> Integral:
        grid, curved = self.grid(formula)
        return Integral(lambda t: self.value(formula, t), grid, curved=curved)

    def balances(self) -> dict[str, Balance]:
        names, end = self.system.components, np.array([self.scenario.duration])
        accounts = _Flow(self, self.plan.accounts)
        fed, made, left = (accounts.total(end) + accounts.impulses.by(end)).reshape(len(ACCOUNTS), len(names))
        for drop in self.scenario.pulses:
            if drop.at <= self.scenario.duration:
                fed[names.index(component_of(drop.key))] += drop.mass
        last = self.gathered(range(len(self.first)), end)[0]
        for name, stage in self.plan.stages.items():
            last[stage.holdups] = self.vessels[name].last_holdup()
        times = np.append(0.0, end)
        inputs = inputs_at(self.scenario, self.system.inputs, times)
        before, after = self.plan.held(np.array([self.first, last]), inputs, self.p, times)
        rows = np.column_stack([before, fed, made, left, after]).tolist()
        return {name: Balance(*row) for name, row in zip(names, rows, strict=True)}


class _Flow:
    """A flux on a line whose upstream units have been convolved."""

    def __init__(self, line: Line, flux: Flux) -> None:
        self._line, self._flux = line, flux
        self.breaks = line.breaks(flux.whole)
        self._source = line.integral(flux.source)
        self.stepwise = not (flux.terms or self._source.curved)
        self._grid = line.grid(flux.coefficients)[0]
        self._coefficients = line.value(flux.coefficients, (self._grid[1:] + self._grid[:-1]) / 2)
        # Where a coefficient changes, an offset keeps the total continuous.
        so_far = line.gathered(flux.terms, self._grid[1:-1], totals=True)
        self._offsets = np.zeros((len(self._coefficients), flux.scatter.shape[1]))
        self._offsets[1:] = np.cumsum(-so_far * np.diff(self._coefficients, axis=0), axis=0) @ flux.scatter
        groups = [Impulses(np.empty(0), self._offsets[:0])]
        for name in line.sources(flux.whole.states):
            at, masses = line.vessels[name].impulses
            if len(at) and not flux.is_linear:
                cause = "a pulse leaves it unmixed, into a unit that is not linear; use the integrate route"
                raise InputError(cause, where=line.system.where(name))
            picks = np.equal.outer(line.plan.stages[name].outflows, flux.terms)
            groups.append(Impulses(at, (masses @ picks * self._coefficients[cells(self._grid, at)[0]]) @ flux.scatter))
        self.impulses = joined(*groups)

    def rate(self, t: Array) -> Array:
        return self._line.value(self._flux.whole, t)

    def total(self, t: Array) -> Array:
        total = np.empty((len(t), self._offsets.shape[1]), order="F")
        for first in range(0, len(t), ROWS_AT_ONCE):
            some, rows = t[first : first + ROWS_AT_ONCE], slice(first, first + ROWS_AT_ONCE)
            total[rows] = self._source(some)
            if self._flux.terms:
                index = cells(self._grid, some)[0] if len(self._grid) > 2 else 0
                upstream = self._line.gathered(self._flux.terms, some, totals=True) * self._coefficients[index]
                total[rows] += (self._flux.scatter.T @ upstream.T).T + self._offsets[index]
        return total


def convolve(spec: ModelSpec, times: Array, tags: tuple[str, ...]) -> Trajectory:
    line, scenario = Line(spec), spec.scenario
    # Before the results exist, so that the two peaks of memory do not add.
    system, balances = line.system, line.balances()
    observer = system.kept(("observer", tags), lambda: Outputs(system, tags))
    if len(times) * observer.column.numel() > limits.STORED_VALUES:
        raise InputError(f"the results would exceed {limits.STORED_VALUES} numbers, the limit", where="run.step")
    values = line.value(system.kept(("formula", tags), lambda: Formula(system, observer.column)), times)
    warnings = line.warnings + observer.judge(times, values)
    for name, vessel in line.vessels.items():
        if vessel.coarseness > TOO_COARSE:
            warnings.append(
                f"{name}: its residence time distribution is very narrow for so long a run, so changes that last only "
                "a few of its standard deviations are smoothed. Shorten the run, or use the integrate route."
            )
        if len(vessel.impulses.at):
            warnings.append(
                f"{name}: a pulse leaves it unmixed, in an instant, so its own flow and fractions miss it, as does a "
                "diverter or a press with no mixing between. The integrate route shows it."
            )
    series = observer.series(scenario, times, values, NOTHING_FLOWS)
    return Trajectory(scenario, "convolve", times, series, balances, warnings)
