"""A plant integrated stretch by stretch, with its gates deciding as it goes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.periods import merge_periods, within_periods
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import BEFORE_JUMP, Array, snap
from pharmaflow.flowsheet.solve.integrate.integration import Checkpoint, Integration
from pharmaflow.flowsheet.solve.integrate.route import presence_floor
from pharmaflow.flowsheet.solve.integrate.timetable import Timetable
from pharmaflow.flowsheet.solve.outputs import StretchSeries
from pharmaflow.flowsheet.solve.routes import tags_to_solve
from pharmaflow.flowsheet.trajectory import Crossing, Trajectory
from pharmaflow.quantities import show_time
from pharmaflow.scenarios.clock import DAY
from pharmaflow.scenarios.diversion.decision import Decision, conclude
from pharmaflow.scenarios.diversion.gate_inputs import GateInputs
from pharmaflow.scenarios.diversion.rerouting import acts_on_plant
from pharmaflow.units.diverter import diverters

STRIDE = 200
"""A gate that acts on the plant is tried over this many of the scenario's resolutions at a time."""
MOST_HASTY_SWITCHES = 50
FINEST_STEPPING = 1 / 32


class Rows(NamedTuple):
    """The outputs' values at some times, and the units' crossings on the way."""

    times: Array
    values: Array
    crossings: Sequence[Crossing] = ()

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Rows":
        return cls(state["times"], state["values"], [Crossing(*crossing) for crossing in state["crossings"]])


def join_rows(parts: Sequence[Rows]) -> Rows:
    """Join stretches, each of which starts with the last point of the one before."""
    times = np.concatenate([parts[0].times[:1], *(part.times[1:] for part in parts)])
    values = np.concatenate([parts[0].values[:1], *(part.values[1:] for part in parts)])
    return Rows(times, values, list(dict.fromkeys(crossing for part in parts for crossing in part.crossings)))


class GatedIntegration:
    """`timetable(start, end)` gives the inputs, and `outages(start, end)` the periods in which they are unknown.

    Where a gate's position acts on the plant, each stretch is tried first, and then taken only as far as the gate would
    keep its position. Otherwise the equations have every gate accepting, and the decisions only sort the product.
    """

    def __init__(
        self,
        scenario: Scenario,
        tags: Sequence[str],
        timetable: Callable[[float, float], Timetable],
        outages: Callable[[float, float], Mapping[str, Array]],
        *,
        stepping: bool = False,
    ) -> None:
        self.scenario, self._timetable, self._outages = scenario, timetable, outages
        self.gates = {
            name: GateInputs(scenario, name, "integrate", expects_outages=stepping) for name in diverters(scenario)
        }
        needed = tags_to_solve(scenario, [*tags, *(tag for gate in self.gates.values() for tag in gate.tags)])
        spec = ModelSpec(scenario)
        self.integration = Integration(spec, tuple(sorted({*needed, *scenario.inputs})), stepping=stepping)
        self.is_switched, self._floor = acts_on_plant(scenario), presence_floor(spec)
        # The case's own duration means nothing to a run without end, unless a user's unit gives no other time scale.
        span = DAY if stepping and all(unit.is_built_in() for unit in scenario.plant.units.values()) else None
        self.resolution = max(scenario.resolution(span), FINEST_STEPPING if stepping else 0.0)
        self._horizon = np.inf if stepping else scenario.duration
        self.lookahead = max((gate.lookahead for gate in self.gates.values()), default=0.0)
        self.last: Rows | None = None
        """The last point."""
        self.largest_flows = self._expected_flows()
        self.switches: dict[str, list[float]] = {name: [] for name in self.gates}
        """When each gate's position was changed in the equations, first to reject."""
        self._held_until = dict.fromkeys(self.gates, 0.0)
        self._hasty_switches = 0

    def _expected_flows(self) -> Array:
        """Return a flow that each stream will reach, beside which the ringing ahead of a front is no flow."""
        outputs, operation = self.integration.outputs, self.scenario.operation
        flows = np.zeros(outputs.flow_count)
        # Behind a filter or a dryer, only the gates' running flows are known.
        known = min((inputs.gate.running_flow for inputs in self.gates.values()), default=np.inf)
        for tag, column in outputs.presence_columns.items():
            name, _, key = tag.partition(".")
            if key.startswith(("fraction.", "potency")) and not self.scenario.plant.units[name].has_holdup:
                flows[column - len(outputs.tags)] = min(operation.running_flow(name), known)
        return flows

    @property
    def time(self) -> float:
        return self.integration.checkpoint.time

    def stretch(self, rows: Rows) -> Trajectory:
        series = StretchSeries(self.integration.outputs, self.scenario, rows.values, self._floor * self.largest_flows)
        return Trajectory(self.scenario, "integrate", rows.times, series, {}, crossings=rows.crossings)

    def advance(self, end: float) -> Rows:
        """Go on to a time, and return the rows from the time that had been reached."""
        if not self.is_switched:
            return self._take(end)
        parts = [self._take_until_switch(min(end, float(snap(self.time + STRIDE * self.resolution))))]
        while self.time < end:
            parts.append(self._take_until_switch(min(end, float(snap(self.time + STRIDE * self.resolution)))))
        return join_rows(parts)

    def _take(self, end: float) -> Rows:
        """Integrate with the gates where they are, and show them the stretch."""
        start, integration = self.time, self.integration
        table = self._timetable(start, end)
        for name, switches in self.switches.items() if self.is_switched else ():
            integration.hold(table, f"{name}:rejecting", len(switches) % 2)
        values = integration.advance(table)
        rows = self._continuing(Rows(*integration.with_crossings(table.times, values), integration.crossings))
        self.last = Rows(rows.times[-1:], rows.values[-1:].copy())
        self.largest_flows = np.fmax(self.largest_flows, integration.outputs.flows(rows.values).max(axis=0))
        if self.gates:
            stretch, outages = self.stretch(rows), self._outages(start, end)
            rejected: dict[str, Array] = {}
            for name, inputs in self.gates.items():
                inputs.update(stretch, outages, rejected)
                rejected[name] = self.rejected(name)
        return rows

    def _continuing(self, rows: Rows) -> Rows:
        """Start with the last point as it was. If something was set at that instant, the new values come just after."""
        if self.last is None or (rows.values[0] == self.last.values[0]).all():
            return rows
        just_after = round(float(rows.times[0]) + BEFORE_JUMP, 7)
        if len(rows.times) == 1 or just_after >= rows.times[1]:
            rows.values[0] = self.last.values[0]
            return rows
        times = np.concatenate((self.last.times, [just_after], rows.times[1:]))
        return Rows(times, np.concatenate((self.last.values, rows.values)), rows.crossings)

    def _take_until_switch(self, end: float) -> Rows:
        start, before = self.time, self.state()
        trial_end = min(float(snap(end + self.lookahead)), self._horizon)
        rows = self._take(trial_end)
        due = {name: at for name in self.gates if (at := self._next_switch(name, start)) < end}
        if not due and trial_end == end:
            return rows
        self.restore(before)
        at = min(due.values(), default=end)
        rows = self._take(at)
        for name in (name for name, own in due.items() if own == at):
            self._switch(name, at)
        return rows

    def _next_switch(self, name: str, since: float) -> float:
        """Return the first time from which a gate would not keep its position."""
        periods, since = self.gates[name].gate.rejected(), max(since, self._held_until[name])
        if within_periods(periods, np.array(since)) != len(self.switches[name]) % 2:
            return since
        edges = periods.ravel()
        return float(snap(edges[edges > since].min(initial=np.inf)))

    def _switch(self, name: str, at: float) -> None:
        """Change a gate's position, and keep it until what it foresaw has had time to arrive."""
        unit, switches = self.gates[name].unit, self.switches[name]
        self._hasty_switches = self._hasty_switches + 1 if switches and at <= self._held_until[name] else 0
        if self._hasty_switches > MOST_HASTY_SWITCHES:
            raise InputError(
                "what it diverts comes back to it at once, by a recycle or a controller, so that it switches back and "
                f"forth without end at {show_time(at)}. Give it hysteresis, or send what it rejects out of the plant",
                where=f"{self.scenario.plant.key(name)}.to",
            )
        switches.append(at)
        self._held_until[name] = float(snap(at + self.resolution / 50 + unit.lookahead * (len(switches) % 2)))

    def rejected(self, name: str) -> Array:
        """Return the periods in which a gate has rejected. One that is under way ends at infinity."""
        if not self.is_switched:
            return self.gates[name].gate.rejected()
        switches = self.switches[name]
        return np.array(switches + [np.inf] * (len(switches) % 2)).reshape(-1, 2)

    def periods(self, name: str) -> Array:
        """Return the periods in which a gate has rejected, if the run ends now."""
        if self.is_switched:
            return merge_periods(np.minimum(self.rejected(name), self.time))
        return merge_periods(*self.gates[name].gate.causes(self.time).values())

    def conclude(self, name: str, trajectory: Trajectory, *, ongoing: bool = False) -> Decision:
        """Return a gate's decisions over some of the rows that have been taken."""
        inputs = self.gates[name]
        arrivals = inputs.arrivals(trajectory, inputs.reading(trajectory))
        return conclude(
            inputs, arrivals, trajectory, self.rejected(name) if self.is_switched else None, ongoing=ongoing
        )

    def positions(self) -> dict[str, bool]:
        """Return whether each gate rejects from now on. One that must act ahead of time goes by a forecast."""
        now = self.time
        if not self.lookahead:
            return self._positions_at(now)
        before = self.state()
        try:
            self._take(float(snap(now + self.lookahead)))
            return self._positions_at(now)
        finally:
            self.restore(before)

    def _positions_at(self, t: float) -> dict[str, bool]:
        return {
            name: len(self.switches[name]) % 2 == 1 if t < self._held_until[name] else inputs.gate.is_rejecting(t)
            for name, inputs in self.gates.items()
        }

    def state(self) -> dict[str, Any]:
        return {
            "integration": self.integration.checkpoint._asdict(),
            "last": self.last and self.last._asdict(),
            "largest_flows": self.largest_flows,
            "gates": {name: inputs.state() for name, inputs in self.gates.items()},
            "switches": {name: list(switches) for name, switches in self.switches.items()},
            "held_until": dict(self._held_until),
            "hasty_switches": self._hasty_switches,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.integration.checkpoint = Checkpoint(**state["integration"])
        self.last, self.largest_flows = state["last"] and Rows.from_state(state["last"]), state["largest_flows"]
        for name, inputs in self.gates.items():
            inputs.restore(state["gates"][name])
        self.switches = {name: list(switches) for name, switches in state["switches"].items()}
        self._held_until, self._hasty_switches = dict(state["held_until"]), state["hasty_switches"]
