"""An integration that can go on from where it stands: from event to event, with jumps and crossings between."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.events import EVENT_BLOCK
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import BEFORE_JUMP, TICK, Array, every, snap
from pharmaflow.flowsheet.solve.compile.evaluator import silenced
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.integrate.dynamics import ACCOUNTS, Dynamics, Shape
from pharmaflow.flowsheet.solve.integrate.multistep import Multistep
from pharmaflow.flowsheet.solve.integrate.runge_kutta import MOST_OUTPUTS, SEGMENTS_A_CALL, RungeKutta
from pharmaflow.flowsheet.solve.integrate.timetable import PulseJump, Timetable
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, check_inputs
from pharmaflow.flowsheet.trajectory import Balance, Crossing
from pharmaflow.quantities import show_time

TOLERANCE = 1e-8
MOST_CROSSINGS_AN_INTERVAL = 1000
MOST_NEWTON_STEPS = 8
POINTS_A_CYCLE, MOST_CYCLE_POINTS = 6, 400_000
FEWEST_SEGMENTS = 16
"""So many short segments in a row repay building the explicit integrator."""
LONGEST_RESPITE = 4096


class Direction(NamedTuple):
    """Two scenarios of one structure, at or next to the one solved, and the distance from one to the other."""

    below: ModelSpec
    above: ModelSpec
    width: float


class Checkpoint(NamedTuple):
    """All that an integration needs to go on."""

    time: float
    states: Array
    """Before the jumps at `time`, which are made again if an input is set at that instant."""
    stiff_calls: int = 0
    """For how many more calls the explicit method is left out, since it last failed."""
    respite: int = 8
    """For how many it is left out if it fails again."""


class Integration:
    """`stepping` is for timetables of a few rows each, which a caller advances through one after another."""

    def __init__(
        self,
        spec: ModelSpec,
        tags: tuple[str, ...],
        directions: Sequence[Direction] = (),
        tolerance: float = TOLERANCE,
        *,
        stepping: bool = False,
    ) -> None:
        self.spec, self.directions, self.stepping = spec, directions, stepping
        scenario = spec.scenario
        with silenced():
            self.system = system = compile_system(spec)
            self.warnings = check_inputs(system, spec)
            start = initialise(system, spec)
            drift = self._slopes(lambda other: (start if other is spec else initialise(system, other, start)).states)
        self.ramps = any(signal.slopes is not None for signal in scenario.signals.values())
        moves = self._slopes(system.constants_of).reshape(len(directions), len(system.constants))
        shape = Shape(self.ramps, len(directions), tuple(np.flatnonzero(moves.any(axis=0)).tolist()))
        self.dynamics = system.cached(("dynamics", shape), lambda: Dynamics(system, shape))
        self.p = np.concatenate([system.constants_of(spec), moves[:, list(shape.moved)].ravel()])
        self._columns = {name: column for column, name in enumerate(system.inputs)}
        self.outputs = self.outputs_for(tags)
        self._evaluate = self.dynamics.output_evaluator(self.outputs)

        totals = np.zeros(self.dynamics.totals.numel())
        self.x = np.concatenate([start.states, totals, drift.ravel()])
        """The states after the jumps at the time reached."""
        self.checkpoint = Checkpoint(0.0, self.x)
        mass = max(context.flow_scale for context in scenario.contexts.values()) * min(scenario.duration, 1000.0)
        self.scales = np.concatenate([start.scales, totals + mass, np.tile(start.scales, len(directions))])
        self._multistep = Multistep(self.dynamics, self.p, self.scales, tolerance)
        self._runge_kutta = RungeKutta(self.dynamics, self.p, self.scales, tolerance)

        first_controls = self._controls(scenario, np.zeros(1), before=True)[0]
        self._clocks = [clock.timing.once(self.x, first_controls, self.p, 0.0) for clock in self.dynamics.clocks]
        self._first_held = self.dynamics.held.once(self.x, first_controls, self.p, 0.0)
        self.controls = first_controls
        """Those in force at the time reached."""
        self.crossings: list[Crossing] = []
        """Those of the last `advance`."""
        self._sides: list[tuple[float, Array]] = []

    def outputs_for(self, tags: tuple[str, ...]) -> Outputs:
        key = ("outputs", tags, self.stepping)
        return self.system.cached(key, lambda: Outputs(self.system, tags, input_guards=self.stepping))

    def _slopes(self, of: Callable[[ModelSpec], Array]) -> Array:
        return np.array(
            [(of(direction.above) - of(direction.below)) / direction.width for direction in self.directions]
        )

    def _controls(self, scenario: Scenario, times: Array, *, before: bool = False) -> Array:
        def lines(scenario: Scenario) -> Array:
            pairs = [scenario.signals[name].line(times, before=before) for name in self.system.inputs]
            columns = [pair[part] for part in range(1 + self.ramps) for pair in pairs]
            return np.array(columns).reshape(len(columns), len(times)).T

        return np.hstack([lines(scenario), *self._slopes(lambda spec: lines(spec.scenario))])

    def timetable(self, scenario: Scenario, times: Array) -> Timetable:
        """For the scenario that is integrated, or another window of it, with a row at each of `times` too."""
        since, duration, impulses = scenario.since, scenario.duration, scenario.pulses
        pulses: dict[float, list[PulseJump]] = defaultdict(list)
        growth = self._slopes(lambda other: np.array([impulse.mass for impulse in other.scenario.pulses]))
        for impulse, slopes in zip(impulses, growth.reshape(len(self.directions), len(impulses)).T, strict=True):
            if since <= impulse.at <= duration:
                jump = self.dynamics.pulses[impulse.into, impulse.key]
                pulses[impulse.at].append((jump, np.append(impulse.mass, slopes)))
        ticks = []
        for clock, (period, first) in zip(self.dynamics.clocks, self._clocks, strict=True):
            if not period * limits.INPUT_CHANGES > duration - since:
                cause = f"would be updated more than {limits.INPUT_CHANGES} times, the limit; lengthen its period"
                raise InputError(cause, where=self.system.where(clock.unit))
            ticks.append(every(period, duration, first, since))
        sudden = [changes(scenario, self.system.inputs), list(pulses), self.cycle_points(scenario), *ticks]
        grid = np.unique(np.concatenate([times, *sudden]))
        updates = np.zeros((len(grid), len(ticks)), dtype=bool)
        for column, due in enumerate(ticks):
            updates[np.searchsorted(grid, due), column] = True
        return Timetable(grid, self._controls(scenario, grid), updates, dict(pulses))

    def cycle_points(self, scenario: Scenario) -> Array:
        """Times that follow the flows of units that work by a timer: both sides of each update, and a few between."""
        since, duration, points = scenario.since, scenario.duration, [np.empty(0)]
        for clock, (period, first) in zip(self.dynamics.clocks, self._clocks, strict=True):
            if getattr(scenario.plant.units.get(clock.unit), "outlets", ()):
                parts = int(np.clip(MOST_CYCLE_POINTS * period / max(duration - since, period), 1, POINTS_A_CYCLE))
                ticks = every(period, duration, first, since)
                points += [ticks, snap(ticks - BEFORE_JUMP), every(period / parts, duration, first, since)]
        times = np.concatenate(points)
        return times[times >= since]

    def hold(self, table: Timetable, name: str, offset: Array | float, slope: Array | float = 0.0) -> None:
        """Give one input another value throughout a timetable, which has no sensitivities."""
        column = self._columns[name]
        table.controls[:, column] = offset
        if self.ramps:
            table.controls[:, column + len(self.system.inputs)] = slope

    def advance(self, table: Timetable, done: Callable[[float], None] | None = None) -> Array:
        """Go through a timetable that starts at the checkpoint, and give the outputs' values at each of its rows.

        The checkpoint moves only if that succeeds. `done` is told each time that is reached.
        """
        times, last = table.times, len(table.times) - 1
        if len(times) * self._evaluate.width > limits.STORED_VALUES:
            raise InputError(f"the results would exceed {limits.STORED_VALUES} numbers, the limit", where="run.step")
        values = np.empty((len(times), self._evaluate.width), order="F")
        _, self.x, self._stiff_calls, self._respite = self.checkpoint
        self.crossings, self._sides, self._stride = [], [], self._multistep.longest
        before = self.x
        self._arrive(table, 0)
        row, recorded, waiting = 0, 0, [self.x[None]]
        while True:
            if row - recorded >= min(2048, self._multistep.longest) or row == last:
                rows, states = slice(recorded, row + 1), np.concatenate(waiting) if len(waiting) > 1 else waiting[0]
                values[rows] = self._evaluate(states, table.controls[rows], self.p, times[rows])
                recorded, waiting = row + 1, []
                if done:
                    done(times[row])
            if row == last:
                break
            states, is_updated = self._cover(table, row)
            row, before = row + len(states), self.x
            if is_updated and not self.dynamics.crossings and table.times[row] not in table.pulses:
                self.x = states[-1].copy()
            else:
                self._arrive(table, row)
                states[-1] = self.x
            waiting.append(states)
        self.checkpoint = Checkpoint(float(times[-1]), before, self._stiff_calls, self._respite)
        self.controls = table.controls[-1]
        return values

    def with_crossings(self, times: Array, values: Array) -> tuple[Array, Array]:
        """Some rows of the last `advance`, with one at each of its crossings and one just before, since flows jump."""
        if not (sides := [side for side in self._sides if side[0] > times[0]]):
            return times, values
        more_times, more_values = zip(*sides, strict=True)
        merged, first = np.unique(np.concatenate([times, more_times]), return_index=True)
        return merged, np.vstack([values, *more_values])[first]

    def _cover(self, table: Timetable, row: int) -> tuple[Array, bool]:
        """The states at one or more of the following rows, and whether the last has had its timed updates.

        `x` is left at the last of them, before its jumps.
        """
        before, after = self._explicitly(table, row) or self._implicitly(table, row)
        asked = self._asked
        times, following = table.times[row + 1 :], table.controls[row + 1 :]
        quiet = self._quiet(before, table.controls[row:], times)
        # An input or a sample that changes at a row can make a condition true there.
        prompted = self._quiet(after[:quiet], following, times)
        reached = min(quiet, prompted + 1)
        self._stride = min(self._multistep.longest, 8 * self._stride if reached == asked else 64)
        if prompted == quiet < asked:
            self.x = after[reached - 1] if reached else self.x
            self._locate(table, row + reached)
            return np.vstack([after[:reached], self.x]), False
        self.x = before[reached - 1].copy()
        return after[:reached], after is not before

    def _explicitly(self, table: Timetable, row: int) -> tuple[Array, Array] | None:
        """By Runge–Kutta, where many short segments follow and the plant is not known to be stiff."""
        restarts = table.restart_rows
        if len(restarts) <= FEWEST_SEGMENTS and not self.stepping:
            return None
        most = SEGMENTS_A_CALL[0] if self._stride > 64 and self._respite == 8 else FEWEST_SEGMENTS
        following = int(restarts.searchsorted(row, side="right"))
        edges = np.concatenate(([row], restarts[following : following + most]))
        if len(long := (edges[1:] - edges[:-1] > MOST_OUTPUTS).nonzero()[0]):
            edges = edges[: long[0] + 1]
        if len(edges) < 2 or (len(edges) <= FEWEST_SEGMENTS and not self.stepping):
            return None
        if self._stiff_calls:
            self._stiff_calls -= 1
            return None
        if pulse := next((place for place in table.pulse_rows if place > row), None):
            edges = edges[edges <= pulse]
        if found := self._runge_kutta.advance(self.x, table, edges):
            self._asked, self._respite = len(found[0]), 8
        else:
            self._stiff_calls, self._respite = self._respite, min(4 * self._respite, LONGEST_RESPITE)
        return found

    def _implicitly(self, table: Timetable, row: int) -> tuple[Array, Array]:
        """By the multistep method, up to the next jump. There are fewer rows than were asked for if it failed."""
        stop = min(int(table.jump_rows[table.jump_rows.searchsorted(row, side="right")]), row + self._stride)
        restarts = table.restart_rows
        ahead = int(restarts.searchsorted(row, side="right")) + FEWEST_SEGMENTS
        if ahead < len(restarts):
            # Come back soon to see whether the explicit method suits what follows.
            stop = min(stop, int(restarts[ahead - 1]))
        if self.dynamics.crossings:
            # Whatever is integrated beyond a crossing is wasted, so stop where one is expected.
            due = table.times[row] + self._time_to_crossing(self.x, table.controls[row], float(table.times[row]))
            stop = min(stop, max(int(table.times.searchsorted(due)), row + 1))
        times = table.times[row + 1 : stop + 1]
        states = self._multistep.advance(self.x, float(table.times[row]), times, table.controls[row:stop])
        self._asked = len(times)
        return states, states

    def _arrive(self, table: Timetable, row: int) -> None:
        """Make the jumps at a row. Pulses come before samples, and units before controllers."""
        t, controls = float(table.times[row]), table.controls[row]
        for jump, amount in table.pulses.get(t, ()):
            self.x = jump.once(self.x, np.append(controls, amount), self.p, t)
        if (due := table.updates[row]).any():
            self.x = self.dynamics.update.once(self.x, np.concatenate((controls, due)), self.p, t)
        if self.dynamics.crossings:
            self._switch(t, controls, located=False)

    def _switch(self, t: float, controls: Array, *, located: bool) -> None:
        """Make the assignments of every condition that holds, until none does.

        With `located`, the states brought that about, so the instant moves with the parameters.
        """
        dynamics, count = self.dynamics, len(self.dynamics.crossings)
        holding = crossed = dynamics.conditions.once(self.x, controls, self.p, t) > 0
        if not holding.any():
            return
        self._keep_side(float(snap(t - BEFORE_JUMP)), controls)
        slopes = dynamics.condition_slopes.once(self.x, controls, self.p, t).reshape(-1, count).copy()
        lateness = np.zeros(len(self.directions))
        for _ in range(100 + count):
            first = int(np.argmax(holding))
            # A condition that another's assignments made true shares that one's instant.
            if located and crossed[first] and slopes[0, first]:
                lateness = -slopes[1:, first] / slopes[0, first]
            name, label, jump = dynamics.crossings[first]
            self.x = jump.once(self.x, np.concatenate((controls, [0.0], lateness)), self.p, t)
            self.crossings.append(Crossing(t, name, label))
            if not (holding := dynamics.conditions.once(self.x, controls, self.p, t) > 0).any():
                self._keep_side(t, controls)
                return
        raise self._chatter(t)

    def _keep_side(self, t: float, controls: Array) -> None:
        """Keep the outputs at one side of a crossing."""
        if self._sides and t == self._sides[-1][0]:
            self._sides.pop()
        if not self._sides or t > self._sides[-1][0]:
            self._sides.append((t, self._evaluate.once(self.x, controls, self.p, t).copy()))

    def _chatter(self, t: float) -> SolverError:
        where = self.system.where(self.crossings[-1].unit)
        if where == EVENT_BLOCK:
            where = ", ".join(sorted({label.split()[0] for _, unit, label in self.crossings[-8:] if unit == where}))
        return SolverError(f"{where}: switches back and forth without end at {show_time(t)}; give it some hysteresis")

    def _time_to_crossing(self, x: Array, controls: Array, t: float) -> float:
        """By Newton's method, for the first condition to come true. It is negative if one has done so."""
        values = self.dynamics.conditions.once(x, controls, self.p, t)
        rates = self.dynamics.condition_slopes.once(x, controls, self.p, t)[: len(values)]
        with np.errstate(over="ignore"):
            return float((-values[rates > 0] / rates[rates > 0]).min(initial=np.inf))

    def _approach_crossing(self, t: float, until: float, controls: Array) -> tuple[float, bool]:
        """Go towards a crossing before `until` by Newton's method. Give the time reached, and whether that is it."""
        aim = t + self._time_to_crossing(self.x, controls[0], t)
        for _ in range(MOST_NEWTON_STEPS):
            if not aim < until:
                break
            aim = min(float(snap(max(aim + TICK / 2.1, t + TICK))), until)
            times = np.array([aim])
            if not (aim > t and len(states := self._multistep.advance(self.x, t, times, controls[:1]))):
                break
            step, is_quiet = self._time_to_crossing(states[0], controls[0], aim), self._quiet(states, controls, times)
            if is_quiet or -max(TICK, 1e-13 * aim) <= step / 2 <= 0:
                self.x, t = states[0], aim
                if not is_quiet:
                    return t, True
            elif step > 0:
                break
            # After an overshoot, fall as far short, so that the last step is a small one.
            aim += step if is_quiet else 2 * step
        return t, False

    def _quiet(self, states: Array, controls: Array, times: Array) -> int:
        """How many of the rows come before the first at which a condition holds."""
        if not self.dynamics.crossings:
            return len(states)
        conditions = self.dynamics.conditions(states, controls[: len(states)], self.p, times[: len(states)])
        holding = (conditions > 0).any(axis=1)
        return int(np.argmax(holding)) if holding.any() else len(states)

    def _locate(self, table: Timetable, row: int) -> None:
        """Get through one interval in which a condition came true or the solver failed, by dividing it."""
        t, end = float(table.times[row]), float(table.times[row + 1])
        controls = np.tile(table.controls[row], (8, 1))
        until, failures, earlier = end, 0, len(self.crossings)
        while t < end:
            is_there = False
            if until == end and self.dynamics.crossings:
                t, is_there = self._approach_crossing(t, end, controls)
            if not is_there and t < end:
                times = np.linspace(t, until, 9)[1:]
                states = self._multistep.advance(self.x, t, times, controls)
                quiet, fine = self._quiet(states, controls, times), until - t <= 8 * max(TICK, 1e-13 * end)
                if quiet:
                    self.x, t = states[quiet - 1], float(times[quiet - 1])
                failures += quiet == len(states) < len(times)
                if quiet == len(times):
                    until = end
                elif quiet == len(states) and (fine or failures > 3 + 6 * bool(self.dynamics.crossings)):
                    raise self._failure(t, controls[0])
                elif is_there := quiet < len(states) and fine:
                    self.x, t = states[quiet], float(times[quiet])
                else:
                    until = float(times[quiet])
            if is_there:
                until, failures = end, 0
                self._switch(t, controls[0], located=True)
                if len(self.crossings) - earlier > MOST_CROSSINGS_AN_INTERVAL:
                    raise self._chatter(t)

    def _failure(self, t: float, controls: Array) -> SolverError:
        self.outputs.judge(np.array([t]), self._evaluate.once(self.x, controls, self.p, t)[None])
        count = len(self.system.states)
        with np.errstate(over="ignore"):
            rates = np.abs(self.dynamics.rates.once(self.x, controls, self.p, t) / self.scales)[:count]
        if not count:
            return SolverError(f"the solver failed at {show_time(t)}: a flow is not a number")
        slot = self.system.states[int(np.argmax(np.nan_to_num(rates, nan=np.inf, posinf=np.inf)))]
        trouble = "changes too fast to follow" if np.isfinite(rates).all() else "has a rate that is not a number"
        return SolverError(
            f"{self.system.where(slot.owner)}: the solver failed at {show_time(t)}, where {slot.name} {trouble}; "
            "check this unit's parameters, and the tuning and limits of any controller that acts on it"
        )

    def balances(self) -> dict[str, Balance]:
        """Each component's account from 0 s to the time reached."""
        count, names, time = len(self.system.states), self.system.components, self.checkpoint.time
        fed, made, left = self.x[count : count + len(ACCOUNTS) * len(names)].reshape(len(ACCOUNTS), len(names)).copy()
        for impulse in self.spec.scenario.pulses:
            if impulse.at <= time:
                fed[names.index(impulse.key.rpartition(":")[0])] += impulse.mass
        last = self.dynamics.held.once(self.x, self.controls, self.p, time)
        rows = np.column_stack([self._first_held, fed, made, left, last]).tolist()
        return {name: Balance(*row) for name, row in zip(names, rows, strict=True)}
