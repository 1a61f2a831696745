"""A case stepped through time without end. It holds the model's states, the gates, the tracers and the totals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pharmaflow.case.validation import ValidatedCase, log_outages
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.operating_state import BEFORE_THE_START, UNKNOWN_START
from pharmaflow.flowsheet.signals import Array, every
from pharmaflow.flowsheet.solve.integrate.route import approximation_warnings
from pharmaflow.flowsheet.solve.integrate.timetable import Timetable
from pharmaflow.flowsheet.solve.routes import tags_to_solve
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.quantities import show, show_time
from pharmaflow.scenarios.diversion.decision import Decision, Diversion
from pharmaflow.scenarios.diversion.gate import Gate
from pharmaflow.scenarios.diversion.gated_integration import GatedIntegration, Rows, join_rows
from pharmaflow.scenarios.diversion.rerouting import outlet_tags, switch_outlets
from pharmaflow.scenarios.diversion.review import describe_totals
from pharmaflow.scenarios.genealogy.genealogy import Genealogy
from pharmaflow.scenarios.genealogy.tracker import LotTracker
from pharmaflow.scenarios.simulation import Simulation, run_case
from pharmaflow.scenarios.simulator.lots import SimulatorLots, has_lots
from pharmaflow.scenarios.simulator.settings import Settings, check_paths
from pharmaflow.scenarios.simulator.totals import Totals
from pharmaflow.scenarios.time_grid import window_grid

WINDOW = 3600.0
"""The case's own inputs, noise and sample times are laid out for this many seconds at a time."""
NEVER = 1000 * limits.DURATION


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A part of a simulator's run: a forecast, or the totals of a run whose trends were not kept."""

    case: ValidatedCase
    start: float
    end: float
    metrics: Mapping[str, Metric]
    diversions: Sequence[Diversion]
    findings: Sequence[str]
    warnings: Sequence[str]
    trajectory: Trajectory
    rows: Array
    """The indices of the output times in the trajectory."""
    decisions: Sequence[Decision] = ()
    is_forecast: bool = False
    genealogy: Genealogy | None = None


class Simulator:
    """`trends` keeps what was set, from which `outcome` gives the whole run. Without it, memory does not grow.

    With `unknown_start`, all that the plant holds at 0 s is unknown material.
    """

    def __init__(
        self, case: ValidatedCase, inputs: Iterable[str] = (), *, trends: bool = True, unknown_start: bool = False
    ) -> None:
        self.case, self.trends, self.unknown_start = case, trends, unknown_start
        self.inputs = check_paths(case.scenario, inputs)
        self._case_outages = log_outages(case.logs, NEVER)
        if unknown_start:
            self._case_outages[UNKNOWN_START] = BEFORE_THE_START
        self.scenario = scenario = replace(
            case.scenario,
            settings=dict.fromkeys(self.inputs, ()),
            running_rates=case.scenario.operation.running_rates,
            outages=self._case_outages,
        )
        if problems := list(scenario.check()):
            raise InputError(problems)
        self._settings = Settings(scenario, keep_history=trends)
        self._window: Timetable | None = None
        self._output_times: Array = np.empty(0)
        self._lots = SimulatorLots(case, scenario) if has_lots(case, scenario) else None
        lot_tags = self._lots.tracker.tags if self._lots else []
        self.plant = GatedIntegration(
            scenario, [*tags_to_solve(scenario, None), *lot_tags], self._timetable, self.outages, stepping=True
        )
        self._totals = Totals(self.plant, lot_tags)
        self._outlet_tags = {} if self.plant.is_switched else outlet_tags(scenario)
        self._guard_warnings: dict[str, str] = {}
        self._judge(self.plant.advance(0.0))
        self._now: Trajectory | None = None
        self._positions: dict[str, bool] | None = None

    @property
    def time(self) -> float:
        return self.plant.time

    @property
    def gates(self) -> dict[str, Gate]:
        return {name: inputs.gate for name, inputs in self.plant.gates.items()}

    # The inputs

    def _timetable(self, start: float, end: float) -> Timetable:
        window = self._window
        if window is None or not window.times[0] <= start <= end <= window.times[-1]:
            until = max(end, self._output_times[-1] if len(self._output_times) else start + WINDOW)
            ahead = replace(self.scenario, since=start, duration=min(until, end + WINDOW))
            times = self._output_times[(self._output_times >= start) & (self._output_times <= ahead.duration)]
            grid = window_grid(ahead, self.plant.resolution)
            window = self._window = self.plant.integration.timetable(ahead, np.union1d(grid, times))
        table = window.between(start, end)
        self._settings.fill(self.plant.integration, table)
        return table

    def outages(self, start: float, end: float) -> dict[str, Array]:
        """Return the periods that reach into a stretch, in which an input is unknown."""
        found = self._settings.outages(end)
        for path, periods in self._case_outages.items():
            if len(own := periods[(periods[:, 1] >= start) & (periods[:, 0] < end)]):
                found[path] = own
        return found

    # Stepping

    def step(self, seconds: float, values: Mapping[str, Any]) -> None:
        """Set values, and then advance. If that fails or is interrupted, the simulator is as it was."""
        start, end = self.time, self._time_after(seconds)
        read = self._settings.read(values, start)
        is_long = seconds > WINDOW
        before = self.state() if is_long else {"plant": self.plant.state(), "settings": self._settings.checkpoint()}
        self._now = self._positions = None
        try:
            self._settings.apply(read, start)
            while True:
                rows = self.plant.advance(min(end, round(self.time + WINDOW, 7)))
                self._judge(rows)
                if self.time >= end:
                    break
                self._record(rows)
        except BaseException:
            if is_long:
                self.restore(before)
            else:
                self.plant.restore(before["plant"])
                self._settings.roll_back(before["settings"])
            raise
        self._record(rows)

    def _time_after(self, seconds: float) -> float:
        if not limits.SHORTEST_STEP <= seconds <= limits.DURATION:
            least, most = show_time(limits.SHORTEST_STEP), show_time(limits.DURATION)
            raise InputError(f"must be from {least} to {most}, but is {show(seconds, 's')}", where="duration")
        return round(self.time + seconds, 7)

    def _judge(self, rows: Rows) -> None:
        """Refuse what breaks a unit's requirement, and keep the first of each of its warnings."""
        outputs = self.plant.integration.outputs
        holding = outputs.guard_columns(rows.values)
        if holding.all():
            return
        for row in np.unique(holding.argmin(axis=0)):
            for warning in outputs.judge(rows.times[[row]], rows.values[[row]]):
                message, _, at = warning.rpartition(", at ")
                self._guard_warnings.setdefault(message, f"{message}, first at {at}")

    def _record(self, rows: Rows) -> None:
        block = self._totals.add(rows)
        if self._lots:
            self._lots.note(self._settings, float(rows.times[0]), self.time)
            if block:
                self._lots.add(block, {name: self.plant.rejected(name) for name in self.plant.gates})

    # Reading

    def value(self, tag: str) -> float:
        """Return a result or a parameter now, in SI. It is NaN where a composition has no flow to give it meaning."""
        if not isinstance(tag, str):
            raise InputError(f'expected a tag in quotes, such as "blender.flow", not {quoted(tag)}')
        name, _, key = tag.partition(".")
        if key == "rejecting" and name in self.plant.gates:
            return float(self._position(name))
        if outlet := self._outlet_tags.get(tag):
            return (
                self.value(outlet.inlet_tag) if self._position(outlet.gate) == outlet.rejects else outlet.closed_value
            )
        if self._now is None:
            assert self.plant.last is not None
            self._now = self.plant.stretch(self.plant.last)
        if ":" in tag:
            self.scenario.reading(tag)
        return float(self._now[tag][-1])

    def _position(self, gate: str) -> bool:
        if self._positions is None:
            self._positions = self.plant.positions()
        return self._positions[gate]

    def _traced(self) -> LotTracker | None:
        periods = {name: self.plant.periods(name) for name in self.plant.gates}
        return self._lots.up_to_now(self._totals.waiting(), periods) if self._lots else None

    def lots(self) -> dict[str, dict[str, float]]:
        """Return each lot's fraction of each feeder's material in the product now, if lots are traced."""
        return tracker.composition() if (tracker := self._traced()) else {}

    def warnings(self) -> list[str]:
        idle_below, units = self.scenario.operation.idle_below, self.scenario.plant.units
        offsets = [
            f"{path} is not zero but below {show(idle_below[name], 'kg/h', 3)}, first at {show_time(at)}, so the "
            f"feeder is taken as idle, delivering nothing; {name}.idle_below settles that."
            for path, at in self._settings.idle_offsets.items()
            if getattr(units[name := path.partition(".")[0]], "idle_below", None) is None
        ]
        unrated = [
            f"{name} has no rate in the case to go by, so only exactly zero is idle; {name}.idle_below settles that."
            for name, rate in idle_below.items()
            if f"{name}.rate" in self.inputs and not rate and getattr(units[name], "idle_below", None) is None
        ]
        return [*self._guard_warnings.values(), *offsets, *unrated]

    def forecast(self, seconds: float) -> Excerpt:
        """Return what would follow if nothing more were set. The case's own events and logs still act."""
        start, end, before, window = self.time, self._time_after(seconds), self.plant.state(), self._window
        if seconds / self.scenario.step > limits.OUTPUT_POINTS:
            raise InputError(f"gives more than {limits.OUTPUT_POINTS:,} output points, the limit", where="duration")
        times = np.unique(np.append(np.minimum(every(self.scenario.step, end, start), end), end))
        self._window, self._output_times = None, times
        try:
            parts = []
            while self.time < end:
                parts.append(self.plant.advance(min(end, round(self.time + WINDOW, 7))))
            rows = join_rows(parts)
            warnings = self.plant.integration.outputs.judge(rows.times, rows.values)
            trajectory = self.plant.stretch(rows)
            decisions = [self.plant.conclude(name, trajectory, ongoing=True) for name in self.plant.gates]
        finally:
            self.plant.restore(before)
            self._window, self._output_times = window, np.empty(0)
        trajectory = replace(trajectory, series=dict(trajectory.series))
        trajectory = trajectory if self.plant.is_switched else switch_outlets(trajectory, decisions)
        totals = {decision.name: (decision.metrics(), decision.diversions()) for decision in decisions}
        excerpt = self._excerpt(start, totals, warnings, trajectory, np.searchsorted(rows.times, times))
        return replace(excerpt, decisions=decisions, is_forecast=True)

    def outcome(self) -> Simulation | Excerpt:
        """Return the run from 0 s: as `run` gives it or, if trends were not kept, its totals and its last point."""
        if not self.time:
            raise InputError("the simulator is still at 0 s, so there is no result yet; call step first")
        if self.trends:
            simulation = run_case(self._case_as_run())
            simulation.run.warnings.extend(self.warnings()[len(self._guard_warnings) :])
            return simulation
        assert self.plant.last is not None
        now = self.plant.stretch(self.plant.last)
        now = replace(now, series={tag: np.array([self.value(tag)]) for tag in now.series if ":" not in tag})
        totals = {name: self._totals.of_gate(name) for name in self.plant.gates}
        warnings = [*self.case.warnings, *self.warnings(), *self._totals.warnings()]
        excerpt = self._excerpt(0.0, totals, warnings, now, np.zeros(1, dtype=int))
        genealogy = tracker.genealogy() if (tracker := self._traced()) else None
        has_batches = genealogy is not None and (genealogy.transitions or "trace" in self.case.table)
        return replace(excerpt, genealogy=genealogy if has_batches else None)

    def _case_as_run(self) -> ValidatedCase:
        """Return the case with all that was set as its inputs, up to now."""
        now, case = self.time, self.case
        if now / self.scenario.step > limits.OUTPUT_POINTS:
            raise InputError(f"gives more than {limits.OUTPUT_POINTS:,} output points, the limit", where="run.step")
        outages = {**log_outages(case.logs, now), **self._settings.all_outages(now)}
        outages |= {UNKNOWN_START: self._case_outages[UNKNOWN_START]} if self.unknown_start else {}
        history = {path: list(own) for path, own in self._settings.history.items()}
        scenario = replace(self.scenario, duration=now, settings=history, outages=outages)
        return replace(case, scenario=scenario, route="integrate", measurements=case.records.measurements(scenario, []))

    def _excerpt(
        self,
        start: float,
        totals: Mapping[str, tuple[dict[str, Metric], list[Diversion]]],
        warnings: Sequence[str],
        trajectory: Trajectory,
        rows: Array,
    ) -> Excerpt:
        metrics = {key: metric for own, _ in totals.values() for key, metric in own.items()}
        diversions = sorted((one for _, own in totals.values() for one in own), key=lambda one: one.start)
        reviews = [
            describe_totals(name, inputs.unit, totals[name][0], len(totals[name][1]), inputs.gate.unknown())
            for name, inputs in self.plant.gates.items()
        ]
        warnings = [
            *warnings,
            *approximation_warnings(self.plant.integration.spec),
            *(warning for review in reviews for warning in review.warnings),
        ]
        findings = [finding for review in reviews for finding in review.findings]
        end = float(trajectory.time[-1])
        return Excerpt(self.case, start, end, metrics, diversions, findings, warnings, trajectory, rows)

    # Saving

    def state(self) -> dict[str, Any]:
        """Return all that decides what follows, as tables, lists, text, numbers and arrays."""
        return {
            "plant": self.plant.state(),
            "settings": self._settings.state(),
            "totals": self._totals.state(),
            "lots": self._lots and self._lots.state(),
            "warnings": dict(self._guard_warnings),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.plant.restore(state["plant"])
        self._settings.restore(state["settings"])
        self._totals.restore(state["totals"])
        if self._lots:
            self._lots.restore(state["lots"])
        self._guard_warnings, self._now, self._positions = dict(state["warnings"]), None, None
