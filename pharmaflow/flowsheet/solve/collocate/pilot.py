"""A first pass by `integrate`, which places the elements of collocation, starts Ipopt and measures the error."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import TICK, Array, every, snap
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.integrate.route import integrate
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, inputs_at
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show, show_time

MANY_CHANGES = 100
"""An input that changes more often is a log or noise."""
LEAST_FLOW = 5e-3
"""Below this fraction of a stream's largest flow, its fractions would be mostly discretisation error."""
NOTABLE_ERROR = 1e-3
"""An error of this fraction of a tag's range gets a warning."""
ADVICE = 'use the route "integrate", which solves the same equations, or shorten the run'


class Jump(NamedTuple):
    """An instant at which a pulse or a sample changes a unit's states."""

    at: float
    unit: str
    cause: str | int
    """The key of a pulse, or the index of a clock among its unit's."""
    pulse: int | None = None
    """Its index among the scenario's pulses."""


class Deviation(NamedTuple):
    """The largest difference between the collocated run and the pilot."""

    relative_error: float
    """The difference as a fraction of the tag's range."""
    tag: str
    at: float

    def warnings(self) -> list[str]:
        warning = (
            f"The elements of collocation could not be made fine enough: {self.tag} differs from the integrate route "
            f"by up to {show(self.relative_error, '%', 2)} of its range, at {show_time(self.at)}, "
            "and no other result by more."
        )
        return [warning] if self.relative_error > NOTABLE_ERROR else []


class Pilot:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.scenario, self.system = spec, spec.scenario, compile_system(spec)
        self.constants = self.system.constants_of(spec)
        self.start = initialise(self.system, spec)

    @cached_property
    def jumps(self) -> list[Jump]:
        """The jumps in the order of `integrate`: pulses come before samples, and units before controllers."""
        system, scenario = self.system, self.scenario
        jumps = [Jump(pulse.at, pulse.into, pulse.key, index) for index, pulse in enumerate(scenario.pulses)]
        inputs = inputs_at(scenario, system.inputs, np.zeros(1), before=True)[0]
        for name, builder in system.builders.items():
            for index, (*timing, _) in enumerate(builder.declared.clocks):
                evaluate = Evaluator(system.function(system.express(name, timing)))
                period, first = evaluate.once(self.start.states, inputs, self.constants, 0.0)
                if not period * 100_000 > scenario.duration:
                    raise InputError(f'is sampled too often for "collocate"; {ADVICE}', where=system.where(name))
                jumps += [Jump(at, name, index) for at in every(period, scenario.duration, first).tolist()]
        return sorted((jump for jump in jumps if jump.at <= scenario.duration), key=lambda jump: jump.at)

    def breakpoints(self, *, logs: bool) -> Array:
        """Return the times at which elements must end. Without `logs`, a log or noise gives only large changes."""
        jumps = np.array([jump.at for jump in self.jumps])
        times = [changes(self.scenario, self.system.inputs if logs else ()), jumps]
        for signal in () if logs else self.scenario.signals.values():
            steps = np.abs(np.diff(signal.values, prepend=signal.first))
            if len(steps) <= MANY_CHANGES:
                times.append(signal.times)
            elif len(large := signal.times[steps > np.ptp(signal.values) / 4]) <= MANY_CHANGES:
                times.append(large)
        return np.unique(np.clip(np.concatenate(times), 0.0, self.scenario.duration))

    @cached_property
    def time(self) -> Array:
        """The pilot's times, which are closest together just after each breakpoint, where the states change fastest."""
        duration, finest = self.scenario.duration, self.scenario.resolution()
        widest, breakpoints = max(finest, duration / 4000), self.breakpoints(logs=False)
        first_step, ages = finest / (500 if len(breakpoints) <= MANY_CHANGES else 4), [0.0]
        while (age := ages[-1]) < duration:
            early_step = min(first_step + age / 4, finest / 2)
            ages.append(age + min(widest, max(early_step, age / 100)))
        spans = zip(breakpoints, np.searchsorted(ages, np.diff(breakpoints)), strict=False)
        after_breakpoints = [start + np.array(ages[:count]) for start, count in spans]
        before_jumps = [jump.at - 10 * TICK for jump in self.jumps]
        times = np.concatenate([*after_breakpoints, before_jumps, self.breakpoints(logs=True)])
        return np.unique(snap(np.clip(times, 0.0, duration)))

    @cached_property
    def _state_tags(self) -> tuple[str, ...]:
        """The states, as tags that `integrate` can be asked for."""
        return tuple(slot.tag for slot in self.system.states)

    @cached_property
    def trajectory(self) -> Trajectory:
        trajectory = integrate(self.spec, self.time, self._state_tags, tolerance=1e-7)
        for at, unit, label in trajectory.crossings:
            what = f" ({quoted(label)})" if label else ""
            cause = f'switches{what} at {show_time(at)}, and "collocate" cannot locate a crossing; use "integrate"'
            raise InputError(cause, where=self.system.where(unit))
        return trajectory

    @cached_property
    def states(self) -> Array:
        """The states, with a row for each time."""
        series = self.trajectory.series
        return np.array([series[name] for name in self._state_tags]).reshape(-1, len(self.time)).T

    @cached_property
    def scales(self) -> Array:
        return np.maximum(self.start.scales, np.abs(self.states).max(axis=0))

    @cached_property
    def scaled_profiles(self) -> Array:
        """What the elements must follow, each as a fraction of its range: the states, and the flows between units.

        The tanks or the plug that hold one component are measured by their largest, since a tiny one matters only
        through its flow.
        """
        system, flow_tags = self.system, [tag for tag in self.system.assembly.tags if ":out." in tag]
        state_ranges = np.maximum(np.ptp(self.states, axis=0), 1e-2 * self.scales)
        groups = [(id(slot.component), slot.place[:1]) for slot in self.system.states]
        largest: dict[Hashable, float] = {}
        for group, state_range in zip(groups, state_ranges, strict=True):
            largest[group] = max(largest.get(group, 0.0), state_range)
        # An input's own changes are no reason for more elements, so the flows are those with the inputs held still.
        flows = system.cached(
            "flows", lambda: Evaluator(system.function(ca.vertcat(ca.SX(0, 1), *map(system.tag, flow_tags))))
        )
        median_inputs = np.median(inputs_at(self.scenario, system.inputs, self.time), axis=0)
        flow_values = np.nan_to_num(
            flows(self.states, np.tile(median_inputs, (len(self.time), 1)), self.constants, self.time)
        )
        flow_ranges = np.maximum(np.ptp(flow_values, axis=0), 1e-2 * np.abs(flow_values).max(axis=0) + 1e-14)
        return np.hstack([self.states / [largest[group] for group in groups], flow_values / flow_ranges])

    def evaluate_tags(
        self, tags: tuple[str, ...], parts: Sequence[Array], states_at: Callable[[Array], Array]
    ) -> dict[str, Array]:
        """Return the tags at any states. The times come in parts, so that all their states are never held at once."""
        system, scenario = self.system, self.scenario
        outputs = system.cached(("observer", tags), lambda: Outputs(system, tags))
        evaluate = system.cached(("observe", tags), lambda: Evaluator(system.function(outputs.column)))
        values = [evaluate(states_at(t), inputs_at(scenario, system.inputs, t), self.constants, t) for t in parts]
        return outputs.series(scenario, np.concatenate(parts), np.vstack(values), LEAST_FLOW)

    def worst_deviation(self, tags: tuple[str, ...], states: Array) -> Deviation:
        """Return the largest difference that other states at `time` make to a tag."""
        worst = Deviation(0.0, "", 0.0)
        other = self.evaluate_tags(tags, [self.time], lambda _: states)
        for tag, values in self.evaluate_tags(tags, [self.time], lambda _: self.states).items():
            if len(finite := values[np.isfinite(values)]) and (size := np.abs(finite).max()) > 1e-14:
                errors = np.nan_to_num(np.abs(other[tag] - values)) / max(np.ptp(finite), size / 100)
                worst = max(worst, Deviation(float(errors.max()), tag, float(self.time[errors.argmax()])))
        return worst
