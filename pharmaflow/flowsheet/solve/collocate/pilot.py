"""A first pass by `integrate`, which places the elements of collocation, starts Ipopt and measures the error."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import TICK, Array, every, snapped
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import compiled
from pharmaflow.flowsheet.solve.initialisation import begin
from pharmaflow.flowsheet.solve.integrate.route import integrate
from pharmaflow.flowsheet.solve.outputs import Outputs, changes, inputs_at
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show, show_time

MANY_CHANGES = 100
"""An input that changes more often is a log or noise."""
LEAST_FLOW = 5e-3
"""Below this share of a stream's largest flow, its fractions would be mostly discretisation error."""
NOTABLE_ERROR = 1e-3
"""As a share of a tag's range."""
ADVICE = 'use the route "integrate", which solves the same equations, or shorten the run'


class Jump(NamedTuple):
    at: float
    unit: str
    cause: str | int
    """The key of a pulse, or the place of a clock among its unit's."""
    pulse: int | None = None
    """Its place among the scenario's pulses."""


class Misfit(NamedTuple):
    share: float
    """Of the tag's range."""
    tag: str
    at: float

    def warnings(self) -> list[str]:
        warning = (
            f"The elements of collocation could not be made fine enough: {self.tag} differs from the integrate route "
            f"by up to {show(self.share, '%', 2)} of its range, at {show_time(self.at)}, and no other result by more."
        )
        return [warning] if self.share > NOTABLE_ERROR else []


class Pilot:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.scenario, self.system = spec, spec.scenario, compiled(spec)
        self.constants = self.system.constants_of(spec)
        self.start = begin(self.system, spec)

    @cached_property
    def jumps(self) -> list[Jump]:
        """In the order of `integrate`: pulses come before samples, and units before controllers."""
        system, scenario = self.system, self.scenario
        found = [Jump(drop.at, drop.into, drop.key, index) for index, drop in enumerate(scenario.pulses)]
        inputs = inputs_at(scenario, system.inputs, np.zeros(1), before=True)[0]
        for name, sheet in system.builders.items():
            for index, (*timing, _) in enumerate(sheet.declared.clocks):
                evaluate = Evaluator(system.function(system.express(name, timing)))
                period, first = evaluate.once(self.start.states, inputs, self.constants, 0.0)
                if not period * 100_000 > scenario.duration:
                    raise InputError(f'is sampled too often for "collocate"; {ADVICE}', where=system.where(name))
                found += [Jump(at, name, index) for at in every(period, scenario.duration, first).tolist()]
        return sorted((jump for jump in found if jump.at <= scenario.duration), key=lambda jump: jump.at)

    def breaks(self, *, logs: bool) -> Array:
        """Where elements must end. Without `logs`, only the few large changes of a log or of noise count."""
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
        """Closest together just after each break, where the states change fastest."""
        duration, finest = self.scenario.duration, self.scenario.resolution()
        widest, breaks = max(finest, duration / 4000), self.breaks(logs=False)
        first, ages = finest / (500 if len(breaks) <= MANY_CHANGES else 4), [0.0]
        while ages[-1] < duration:
            ages.append(ages[-1] + min(widest, max(min(first + ages[-1] / 4, finest / 2), ages[-1] / 100)))
        spans = zip(breaks, np.searchsorted(ages, np.diff(breaks)), strict=False)
        times = [since + np.array(ages[:count]) for since, count in spans]
        before = [jump.at - 10 * TICK for jump in self.jumps]
        return np.unique(snapped(np.clip(np.concatenate([*times, before, self.breaks(logs=True)]), 0.0, duration)))

    @cached_property
    def _names(self) -> tuple[str, ...]:
        """The states, as tags that `integrate` can be asked for."""
        names = tuple(f":state{index}" for index in range(len(self.system.states)))
        for index, name in enumerate(names):
            self.system.kept(("tag", name), lambda index=index: self.system.x[index])  # type: ignore[misc]
        return names

    @cached_property
    def trajectory(self) -> Trajectory:
        found = integrate(self.spec, self.time, self._names, tolerance=1e-7)
        for at, unit, label in found.crossings:
            what = f" ({quoted(label)})" if label else ""
            cause = f'switches{what} at {show_time(at)}, and "collocate" cannot locate a crossing; use "integrate"'
            raise InputError(cause, where=self.system.where(unit))
        return found

    @cached_property
    def states(self) -> Array:
        """A row for each time."""
        series = self.trajectory.series
        return np.array([series[name] for name in self._names]).reshape(-1, len(self.time)).T

    @cached_property
    def scales(self) -> Array:
        return np.maximum(self.start.scales, np.abs(self.states).max(axis=0))

    @cached_property
    def course(self) -> Array:
        """What the elements must follow, each as a share of how far it moves: the states, and the flows between units.

        The tanks or the plug that hold one component are measured by their largest, since a tiny one matters only
        through its flow.
        """
        system, flowing = self.system, [tag for tag in self.system.assembly.tags if ":out." in tag]
        own = np.maximum(np.ptp(self.states, axis=0), 1e-2 * self.scales)
        groups = [(id(slot.component), slot.place[:1]) for slot in self.system.states]
        largest: dict[Any, float] = {}
        for group, swing in zip(groups, own, strict=True):
            largest[group] = max(largest.get(group, 0.0), swing)
        # An input's own changes are no reason for more elements, so the flows are those with the inputs held still.
        flows = system.kept(
            "flows", lambda: Evaluator(system.function(ca.vertcat(ca.SX(0, 1), *map(system.tag, flowing))))
        )
        usual = np.median(inputs_at(self.scenario, system.inputs, self.time), axis=0)
        moving = np.nan_to_num(flows(self.states, np.tile(usual, (len(self.time), 1)), self.constants, self.time))
        swings = np.maximum(np.ptp(moving, axis=0), 1e-2 * np.abs(moving).max(axis=0) + 1e-14)
        return np.hstack([self.states / [largest[group] for group in groups], moving / swings])

    def observed(
        self, tags: tuple[str, ...], parts: Sequence[Array], states_at: Callable[[Array], Array]
    ) -> dict[str, Array]:
        """The tags at any states. The times come in parts, so that all their states are never held at once."""
        system, scenario = self.system, self.scenario
        observer = system.kept(("observer", tags), lambda: Outputs(system, tags))
        evaluate = system.kept(("observe", tags), lambda: Evaluator(system.function(observer.column)))
        values = [evaluate(states_at(t), inputs_at(scenario, system.inputs, t), self.constants, t) for t in parts]
        return observer.series(scenario, np.concatenate(parts), np.vstack(values), LEAST_FLOW)

    def misfit(self, tags: tuple[str, ...], states: Array) -> Misfit:
        """The worst difference that other states at `time` make to a tag."""
        worst = Misfit(0.0, "", 0.0)
        found = self.observed(tags, [self.time], lambda _: states)
        for tag, values in self.observed(tags, [self.time], lambda _: self.states).items():
            if len(there := values[np.isfinite(values)]) and (size := np.abs(there).max()) > 1e-14:
                shares = np.nan_to_num(np.abs(found[tag] - values)) / max(np.ptp(there), size / 100)
                worst = max(worst, Misfit(float(shares.max()), tag, float(self.time[shares.argmax()])))
        return worst
