"""A diverter's rules: from what reaches it, stretch by stretch, to the periods in which it rejects.

`run`, the simulator and `live` all decide by this class. It keeps only the instants at which something changed, so
what it decides does not depend on how the run is divided.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pharmaflow.flowsheet.operating_state import IDLE
from pharmaflow.flowsheet.periods import (
    NO_PERIODS,
    integrate_over,
    intersect_periods,
    merge_periods,
    shift_in_running_time,
    within_periods,
)
from pharmaflow.flowsheet.signals import Array, snap
from pharmaflow.scenarios.diversion.arrivals import ROUNDING, Arrivals
from pharmaflow.scenarios.diversion.thresholds import Threshold, Thresholds
from pharmaflow.units.diverter import Diverter

LOW, HIGH, NO_READING, FORCED = "low potency", "high potency", "no reading", "forced"
NEGLIGIBLE_TIME = 1e-3
"""A stop in which less than this many seconds of the running flow passes rejects nothing."""
MOST_UNJUDGED_TIME = 1.0
"""A stop is rejected, whatever the keys, if this many seconds of the running flow pass too thinly to be judged."""


class Gate:
    def __init__(self, unit: Diverter, running_flow: float) -> None:
        self.unit, self.running_flow = unit, running_flow
        self._idle_flow = min(IDLE * running_flow, unit.min_flow or np.inf)
        self._stop_flow = unit.min_flow * (1 - ROUNDING) if unit.min_flow else self._idle_flow
        limits = [Threshold(cause, unit.hysteresis) for cause in (LOW, HIGH)]
        switches = [Threshold(name, is_switch=True) for name in (NO_READING, FORCED, "standing")]
        self._thresholds = Thresholds([*limits, Threshold("idle"), Threshold("stopped"), *switches])
        self.time = 0.0
        self._stop_masses: Array = np.empty((0, 2))
        """For each stop, the mass that passed in it, and the part of that whose potency was not known."""
        self._unknown: dict[str, Array] = {}
        self._bad_readings: dict[str, Array] = {}
        self._imposed: dict[str, Array] = {}
        self._charges = NO_PERIODS
        self._rejected: Array | None = None

    def update(self, arrivals: Arrivals) -> None:
        """Take the next stretch, which starts at the time reached."""
        time, flow, seen = arrivals.time, arrivals.flow, arrivals.seen
        unjudged, idle = np.isnan(arrivals.potency), self._idle_flow - flow
        no_reading = np.isnan(seen) & ~(unjudged & (idle >= 0))
        curves = (arrivals.lower - seen - ROUNDING, seen - arrivals.upper - ROUNDING, idle, self._stop_flow - flow)
        table = np.array((time, *curves, no_reading, arrivals.forced, arrivals.standing))
        if not self.running_flow:
            # With no running flow to go by, the line is idle only while nothing flows at all.
            table[3:5] += np.where(unjudged, np.finfo(float).tiny, 0.0)
        changed = self._thresholds.update(table)
        if changed or (self._thresholds.is_above("stopped") and flow.any()):
            self._weigh_stops(time, flow, unjudged)
            self._rejected = None
        self.time = float(time[-1])

    def _weigh_stops(self, time: Array, flow: Array, unjudged: Array) -> None:
        stops = self._thresholds.periods("stopped")
        masses = np.vstack([self._stop_masses, np.zeros((len(stops) - len(self._stop_masses), 2))])
        current = stops[:, 1] > time[0]
        periods = np.clip(stops[current], time[0], time[-1])
        for column, rate in enumerate((flow, flow * unjudged) if len(time) > 1 else ()):
            masses[current, column] += integrate_over(time, rate, periods)
        self._stop_masses = masses

    def add_unknown(self, periods: Mapping[str, Array]) -> None:
        """Take periods in which unknown material arrives, by the input at fault."""
        for path, own in periods.items():
            self._unknown[path] = merge_periods(self._unknown.get(path, NO_PERIODS), own)
            self._rejected = None

    def add_bad_readings(self, periods: Mapping[str, Array]) -> None:
        """Take periods in which the measurement cannot be trusted, by the input at fault."""
        for path, own in periods.items():
            self._bad_readings[path] = merge_periods(self._bad_readings.get(path, NO_PERIODS), own)
            self._rejected = None

    def impose(self, periods: Mapping[str, Array]) -> None:
        """Take all the periods that another prediction rejects, by cause."""
        self._imposed, self._rejected = dict(periods), None

    def add_charges(self, periods: Array) -> None:
        """Take the periods in which charges pass that are rejected whole or not at all. One may be given again."""
        if len(periods):
            self._charges, self._rejected = np.unique(np.vstack([self._charges, snap(periods)]), axis=0), None

    def with_same_unknown(self, unit: Diverter | None = None) -> "Gate":
        """Return a gate that has seen nothing yet, but knows which material is unknown."""
        gate = Gate(unit or self.unit, self.running_flow)
        gate.add_unknown(self._unknown)
        gate.add_bad_readings(self._bad_readings)
        gate.add_charges(self._charges)
        gate.impose(self._imposed)
        return gate

    # The decisions

    @property
    def idle_periods(self) -> Array:
        return self._thresholds.periods("idle")

    @property
    def halts(self) -> Array:
        """The periods in which nothing arrives because a unit stands still, and not because the line is filling."""
        idle = self.idle_periods
        return intersect_periods(idle[idle[:, 0] > 0], self._thresholds.periods("standing"))

    def unknown(self, end: float | None = None) -> dict[str, Array]:
        """Return the periods in which the material is unknown, by the input at fault. `end` is as for `causes`."""

        def open_ended(periods: Array) -> Array:
            return np.where(periods >= self.time, np.inf, periods)

        found = {path: open_ended(periods) for path, periods in self._unknown.items()}
        for path, periods in self._bad_readings.items():
            found[path] = merge_periods(found.get(path, NO_PERIODS), self._delay(open_ended(periods)))
        return _within_run(found, end)

    def causes(self, end: float | None = None) -> dict[str, Array]:
        """Return the periods of rejection for each cause. They may overlap.

        With no `end`, the run goes on: a period may lie ahead, and one that is under way ends at infinity.
        """
        periods = self._thresholds.periods
        causes = {cause: self._add_margins(self._delay(periods(cause))) for cause in (LOW, HIGH, NO_READING)}
        imposed = {FORCED: periods(FORCED), **self._imposed}
        if self.unit.unknown == "reject":
            imposed |= {f"unknown ({path})": own for path, own in self.unknown().items()}
        stops = self._stops(merge_periods(*causes.values(), *imposed.values()), end)
        found = {**causes, **stops, **imposed}
        return _within_run({cause: self._whole_charges(own) for cause, own in found.items()}, end)

    def _whole_charges(self, periods: Array) -> Array:
        """For a gate that judges whole charges, return those that the periods take any part of."""
        if not (self.unit.whole_charges and len(periods := merge_periods(periods))):
            return periods
        starts, ends = self._charges.T
        # The last period to start before a charge has ended is the only one that need be looked at.
        last = periods[:, 0].searchsorted(ends - NEGLIGIBLE_TIME) - 1
        return merge_periods(self._charges[(last >= 0) & (periods[last, 1] > starts + NEGLIGIBLE_TIME)])

    def start_of_charge(self, t: float) -> float:
        """Return when the charge that is passing at this time began to, or the time itself if there is none."""
        starts, ends = self._charges.T
        return float(starts[ends > t].min(initial=t))

    def rejected(self) -> Array:
        """Return the periods of rejection that are known so far, while the run goes on."""
        if self._rejected is None:
            self._rejected = merge_periods(*self.causes().values())
        return self._rejected

    def is_rejecting(self, t: float) -> bool:
        return bool(self.rejected().ravel().searchsorted(t, side="right") % 2)

    def _delay(self, periods: Array) -> Array:
        """Return when the material that passed the probe in these periods reaches the gate.

        It waits while the line is halted. Whatever was measured at the start is taken to have been so before it.
        """
        delay = self.unit.fixed_delay
        if not (delay and len(periods)):
            return periods
        halts = self.halts
        later = shift_in_running_time(halts, periods, delay)
        # The probe may see moving material up to one delay before the gate does. That period starts early.
        halt = np.searchsorted(halts[:, 1], periods[:, 0])
        began, resumed = np.vstack([halts, [np.inf, np.inf]])[halt].T
        during_halt = (began < periods[:, 0]) & (periods[:, 1] > resumed - delay)
        later[during_halt, 0] = periods[during_halt, 0] + delay
        return np.where(periods <= 0, periods, later)

    def _add_margins(self, periods: Array) -> Array:
        before, after = self.unit.margin_before, self.unit.margin_after
        if not (len(periods) and (before or after)):
            return periods
        starts, ends = shift_in_running_time(self.idle_periods, periods, np.array([-before, after])).T
        return np.column_stack([np.minimum(starts, periods[:, 0]), ends if after else periods[:, 1]])

    def _stops(self, rejected: Array, end: float | None) -> dict[str, Array]:
        """Return the periods that are rejected about a start-up, a pause or a shutdown."""
        unit, stops = self.unit, self._thresholds.periods("stopped")
        at_start, under_way = stops[:, 0] <= 0, np.isinf(stops[:, 1])
        mass, unjudged = self._stop_masses.T
        kept = unjudged > MOST_UNJUDGED_TIME * self.running_flow
        if unit.min_flow or unit.after_start or unit.before_stop:
            kept |= (mass > NEGLIGIBLE_TIME * self.running_flow) | (under_way & (end is None))
            kept |= (bool(unit.before_stop) & ~at_start) | (bool(unit.after_start) & ~under_way)
        stops = stops + np.array([-unit.before_stop, unit.after_start])
        # A stop beside a diversion belongs to it, unless what passes meanwhile is known to be good.
        touches = within_periods(rejected, stops + np.array([-NEGLIGIBLE_TIME, NEGLIGIBLE_TIME])).any(axis=1)
        kept |= touches & (mass - unjudged <= NEGLIGIBLE_TIME * self.running_flow)
        at_end = under_way & ~at_start & (end is not None)
        kinds = {"start-up": at_start, "pause": ~at_start & ~at_end, "shutdown": at_end}
        return {cause: stops[kept & is_kind] for cause, is_kind in kinds.items()}

    def state(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "thresholds": self._thresholds.state(),
            "stop_masses": self._stop_masses,
            "charges": self._charges,
            "unknown": dict(self._unknown),
            "bad_readings": dict(self._bad_readings),
            "imposed": self._imposed,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._thresholds.restore(state["thresholds"])
        self.time, self._stop_masses, self._rejected = state["time"], state["stop_masses"], None
        self._charges = state["charges"]
        self._unknown, self._bad_readings = dict(state["unknown"]), dict(state["bad_readings"])
        self._imposed = state["imposed"]


def _within_run(causes: Mapping[str, Array], end: float | None) -> dict[str, Array]:
    clipped = {cause: merge_periods(np.clip(periods, 0.0, end)) for cause, periods in causes.items()}
    return {cause: periods for cause, periods in clipped.items() if len(periods)}
