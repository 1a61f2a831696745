"""The `integrate` route: SUNDIALS from event to event, with jumps, samples and crossings between."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow import progress
from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import TICK, Array, every
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator, silenced
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS, Dynamics, Shape
from pharmaflow.flowsheet.solve.integrate.stepper import Stepper
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, check_inputs
from pharmaflow.flowsheet.trajectory import Balance, Crossing, Trajectory
from pharmaflow.quantities import show, show_time
from pharmaflow.rtd.galerkin import PULSE_TOLERANCE

TOLERANCE = 1e-8
MOST_CROSSINGS_AN_INTERVAL = 1000
NOTABLE_ERROR = 5e-3


class Direction(NamedTuple):
    """Two scenarios of one structure, at or next to the one solved, and the distance from one to the other."""

    below: ModelSpec
    above: ModelSpec
    width: float


class _Run:
    def __init__(self, spec: ModelSpec, times: Array, directions: Sequence[Direction], tolerance: float) -> None:
        self.spec, self.directions = spec, directions
        self.scenario = scenario = spec.scenario
        self.system = system = compile_system(spec)
        self.warnings = check_inputs(system, spec)
        self.ramps = any(signal.slopes is not None for signal in scenario.signals.values())
        moves = self._slopes(system.constants_of).reshape(len(directions), len(system.constants))
        shape = Shape(self.ramps, len(directions), tuple(np.flatnonzero(moves.any(axis=0)).tolist()))
        self.dynamics = system.cached(("dynamics", shape), lambda: Dynamics(system, shape))
        self.p = np.concatenate([system.constants_of(spec), moves[:, list(shape.moved)].ravel()])

        start = initialise(system, spec)
        totals = np.zeros(self.dynamics.totals.numel())
        drift = self._slopes(lambda other: (start if other is spec else initialise(system, other, start)).states)
        self.x = np.concatenate([start.states, totals, drift.ravel()])
        mass = max(context.flow_scale for context in scenario.contexts.values()) * min(scenario.duration, 1000.0)
        scales = np.concatenate([start.scales, totals + mass, np.tile(start.scales, len(directions))])
        self.stepper = Stepper(self.dynamics, self.p, scales, tolerance)

        self.jumps = self._timed_jumps()
        self.grid = np.unique(np.concatenate([times, changes(scenario, system.inputs), list(self.jumps)]))
        self.controls = self._controls(self.grid)
        self.crossings: list[Crossing] = []

    def _slopes(self, of: Callable[[ModelSpec], Array]) -> Array:
        return np.array([(of(way.above) - of(way.below)) / way.width for way in self.directions])

    def _controls(self, times: Array, *, before: bool = False) -> Array:
        def lines(spec: ModelSpec) -> Array:
            pairs = [spec.scenario.signals[name].line(times, before=before) for name in self.system.inputs]
            columns = [pair[part] for part in range(1 + self.ramps) for pair in pairs]
            return np.array(columns).reshape(len(columns), len(times)).T

        return np.hstack([lines(self.spec), *self._slopes(lines)])

    def _timed_jumps(self) -> dict[float, list[tuple[Evaluator, Array]]]:
        """Pulses come before samples, and units before controllers."""
        jumps: dict[float, list[tuple[Evaluator, Array]]] = defaultdict(list)
        self.first_controls = self._controls(np.zeros(1), before=True)[0]
        impulses, duration = self.scenario.pulses, self.scenario.duration
        growth = self._slopes(lambda other: np.array([impulse.mass for impulse in other.scenario.pulses]))
        for impulse, slopes in zip(impulses, growth.reshape(len(self.directions), len(impulses)).T, strict=True):
            if impulse.at <= duration:
                jumps[impulse.at].append(
                    (self.dynamics.pulses[impulse.into, impulse.key], np.append(impulse.mass, slopes))
                )
        nothing = np.zeros(1 + len(self.directions))
        for name, timing, jump in self.dynamics.clocks:
            period, first = timing.once(self.x, self.first_controls, self.p, 0.0)
            if not period * limits.INPUT_CHANGES > duration:
                cause = f"would be updated more than {limits.INPUT_CHANGES} times, the limit; lengthen its period"
                raise InputError(cause, where=self.system.where(name))
            for at in every(period, duration, first).tolist():
                jumps[at].append((jump, nothing))
        return jumps

    def _settle(self, t: float, controls: Array, located: bool) -> None:
        """Make the assignments of every condition that holds, until none does."""
        amount = np.append(float(located), np.zeros(len(self.directions)))
        for _ in range(100 if self.dynamics.crossings else 0):
            holding = self.dynamics.conditions.once(self.x, controls, self.p, t) > 0
            if not holding.any():
                return
            name, label, jump = self.dynamics.crossings[int(np.argmax(holding))]
            self.x = jump.once(self.x, np.append(controls, amount), self.p, t)
            self.crossings.append(Crossing(t, name, label))
            amount[0] = 0.0
        if self.dynamics.crossings:
            raise self._chatter(t)

    def _chatter(self, t: float) -> SolverError:
        where = self.system.where(self.crossings[-1].unit)
        return SolverError(f"{where}: switches back and forth without end at {show_time(t)}; give it some hysteresis")

    def _arrive(self, index: int) -> None:
        t, controls = float(self.grid[index]), self.controls[index]
        for jump, amount in self.jumps.get(t, ()):
            self.x = jump.once(self.x, np.append(controls, amount), self.p, t)
        self._settle(t, controls, located=False)

    def _quiet(self, states: Array, controls: Array, times: Array) -> int:
        """How many of the rows come before the first at which a condition holds."""
        if not self.dynamics.crossings:
            return len(states)
        holding = (self.dynamics.conditions(states, controls[: len(states)], self.p, times[: len(states)]) > 0).any(
            axis=1
        )
        return int(np.argmax(holding)) if holding.any() else len(states)

    def _cross(self, index: int) -> None:
        """Get through one interval in which a condition came true or the solver failed, by dividing it."""
        t, end = float(self.grid[index]), float(self.grid[index + 1])
        controls = np.tile(self.controls[index], (8, 1))
        until, failures, earlier = end, 0, len(self.crossings)
        while t < end:
            times = np.linspace(t, until, 9)[1:]
            states = self.stepper.advance(self.x, t, times, controls)
            quiet, fine = self._quiet(states, controls, times), until - t <= 8 * max(TICK, 1e-13 * end)
            if quiet:
                self.x, t = states[quiet - 1], float(times[quiet - 1])
            if quiet == len(times):
                until = end
            elif quiet == len(states) and (fine or (failures := failures + 1) > 3 + 6 * bool(self.dynamics.crossings)):
                raise self._failure(t, controls[0])
            elif quiet < len(states) and fine:
                self.x, t, until, failures = states[quiet], float(times[quiet]), end, 0
                self._settle(t, controls[0], located=True)
                if len(self.crossings) - earlier > MOST_CROSSINGS_AN_INTERVAL:
                    raise self._chatter(t)
            else:
                until = float(times[quiet])

    def _failure(self, t: float, controls: Array) -> SolverError:
        self.outputs.judge(np.array([t]), self.evaluate_outputs.once(self.x, controls, self.p, t)[None])
        count = len(self.system.states)
        with np.errstate(over="ignore"):
            rates = np.abs(self.dynamics.rates.once(self.x, controls, self.p, t) / self.stepper.scales)[:count]
        if not count:
            return SolverError(f"the solver failed at {show_time(t)}: a flow is not a number")
        slot = self.system.states[int(np.argmax(np.nan_to_num(rates, nan=np.inf, posinf=np.inf)))]
        trouble = "changes too fast to follow" if np.isfinite(rates).all() else "has a rate that is not a number"
        return SolverError(
            f"{self.system.where(slot.owner)}: the solver failed at {show_time(t)}, where {slot.name} {trouble}; "
            "check this unit's parameters, and the tuning and limits of any controller that acts on it"
        )

    def solve(self, outputs: Outputs) -> Array:
        """The observer's values at each point of the grid."""
        self.outputs, self.evaluate_outputs = outputs, self.dynamics.output_evaluator(outputs)
        grid, last = self.grid, len(self.grid) - 1
        if len(grid) * self.evaluate_outputs.width > limits.STORED_VALUES:
            raise InputError(f"the results would exceed {limits.STORED_VALUES} numbers, the limit", where="run.step")
        values = np.empty((len(grid), self.evaluate_outputs.width), order="F")
        stops = np.append(np.searchsorted(grid, sorted(self.jumps)), last)
        self.first_held = self.dynamics.held.once(self.x, self.first_controls, self.p, 0.0)
        self._arrive(0)
        values[0] = self.evaluate_outputs.once(self.x, self.controls[0], self.p, float(grid[0]))
        index, recorded, waiting, stride = 0, 1, [], self.stepper.longest
        with progress.task("Integrating") as done:
            while index < last:
                stop = min(int(stops[np.searchsorted(stops, index, side="right")]), index + stride)
                times, controls = grid[index + 1 : stop + 1], self.controls[index:stop]
                states = self.stepper.advance(self.x, float(grid[index]), times, controls)
                quiet = self._quiet(states, controls, times)
                # An input that changes at a point of the grid can make a condition true there.
                prompted = self._quiet(states[:quiet], self.controls[index + 1 : stop + 1], times)
                reached = min(quiet, prompted + 1)
                self.x = states[reached - 1] if reached else self.x
                if prompted == quiet < len(times):
                    self._cross(index + reached)
                    reached += 1
                stride = min(self.stepper.longest, 8 * stride) if reached == len(times) else 64
                stride = min(stride, self.stepper.longest)
                index += reached
                self._arrive(index)
                states = states[:reached] if reached <= len(states) else np.vstack([states, self.x])
                states[-1] = self.x
                waiting.append(states)
                if index - recorded >= min(512, self.stepper.longest) or index == last:
                    rows = slice(recorded, index + 1)
                    states = np.vstack(waiting) if len(waiting) > 1 else states
                    values[rows] = self.evaluate_outputs(states, self.controls[rows], self.p, grid[rows])
                    recorded, waiting = index + 1, []
                    done(grid[index] / grid[-1])
        return values

    def balances(self) -> dict[str, Balance]:
        count, names = len(self.system.states), self.system.components
        fed, made, left = self.x[count : count + len(ACCOUNTS) * len(names)].reshape(len(ACCOUNTS), len(names)).copy()
        for impulse in self.scenario.pulses:
            if impulse.at <= self.scenario.duration:
                fed[names.index(impulse.key.rpartition(":")[0])] += impulse.mass
        last = self.dynamics.held.once(self.x, self.controls[-1], self.p, float(self.grid[-1]))
        rows = np.column_stack([self.first_held, fed, made, left, last]).tolist()
        return {name: Balance(*row) for name, row in zip(names, rows, strict=True)}


def integrate(
    spec: ModelSpec,
    times: Array,
    tags: tuple[str, ...],
    directions: Sequence[Direction] = (),
    tolerance: float = TOLERANCE,
) -> Trajectory:
    with silenced():
        run = _Run(spec, times, directions, tolerance)
    outputs = run.system.cached(("observer", tags), lambda: Outputs(run.system, tags))
    values = run.solve(outputs)
    warnings = run.warnings + outputs.judge(run.grid, values)
    errors = {name: network.error for name, network in spec.networks.items() if network.error}
    warnings += [
        f"{name}: the integrate route cannot follow so sharp a residence time distribution exactly. "
        f"Near a sudden change, this unit's outlet may be off by up to {show(error, '%', 2)} of the change; "
        "mixing downstream removes most of it."
        for name, error in errors.items()
        if error > NOTABLE_ERROR
    ]
    warnings += [
        f"{name}: the integrate route rounds off the sharp front of a pulse. Near it, this unit's outlet may be off by "
        f"up to {show(network.pulse_error, '%', 2)} of the pulse's peak; mixing downstream removes most of it."
        for name, network in spec.networks.items()
        if network.pulse_error > PULSE_TOLERANCE and network.error <= NOTABLE_ERROR
    ]
    values = values if len(times) == len(run.grid) else values[np.searchsorted(run.grid, times)]
    # The plug elements ring a little ahead of a front, and a fraction of that flow would mean nothing.
    plugs = [network.error for network in spec.networks.values() if network.layout.elements]
    floor = float(np.clip(max(plugs, default=0.0), 100 * tolerance, NOTABLE_ERROR))
    slopes = values[:, outputs.column.numel() :].reshape(len(times), len(directions), len(tags))
    return Trajectory(
        scenario=spec.scenario,
        route="integrate",
        time=times,
        series=outputs.series(spec.scenario, times, values, floor),
        balances=run.balances(),
        warnings=warnings,
        crossings=run.crossings,
        approximations=errors,
        gradients={tag: slopes[:, :, column] for column, tag in enumerate(tags)} if directions else {},
    )
