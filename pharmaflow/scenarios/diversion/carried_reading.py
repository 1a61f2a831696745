"""A probe's readings, carried to a gate with the material that they were taken of."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pharmaflow.flowsheet.periods import NEGLIGIBLE_FLOW, SHORTEST_INTERVAL
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import component_of
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.origins import initial_holdups
from pharmaflow.scenarios.tracking.stretch import Stretch, extrapolate
from pharmaflow.scenarios.tracking.tracker import Addition, Tracker
from pharmaflow.units.diverter import Diverter

TRACER = "reading"


class CarriedReading:
    """What the probe reads beyond the prediction is a tracer, which is added to the prediction at the gate.

    Side feeds between the two therefore count as predicted. The tracer has three copies: that excess of the active
    ingredient, the material that was not read, and all that passed the probe.
    """

    def __init__(self, scenario: Scenario, route: Route, gate: str, probe: str) -> None:
        unit = scenario.plant.units[gate]
        assert isinstance(unit, Diverter)
        self._unit, self._gate, self._probe = unit, gate, probe
        self._paths = paths = FlowPaths(scenario, route, gate)
        self._tracker = Tracker(paths, probe)
        self._flow_tags, self._fraction = paths.flow_tags(probe), f"{probe}.fraction.{unit.component}"
        self.tags = [*paths.tags, *self._flow_tags, self._fraction, *(f"{gate}.{key}" for key in ("flow", "potency"))]
        self._is_active = np.zeros((paths.channel_count, 1))
        self._is_active[[channel for key, channel in paths.channel.items() if component_of(key) == unit.component]] = 1
        self._least_flow = NEGLIGIBLE_FLOW * scenario.contexts[gate].flow_scale
        self._recent = np.empty((4, 0))
        """The start and end of the last few intervals with a flow, and the excess and the unread fraction in each."""

    def update(self, stretch: Trajectory, reading: Array, rejected: Mapping[str, Array]) -> Array:
        """Return the potency at each point at the gate, from that read at the probe. NaN is no reading."""
        if self._probe == self._gate:
            return reading
        target = stretch[f"{self._gate}.target"]
        excess = reading * target - stretch[self._fraction]
        values, first = [], 0
        if not self._recent.size:
            self._start(stretch, np.nan_to_num(excess[0]), np.isnan(reading[0]))
        known = self._recent.shape[1]
        for part in self._paths.stretches(stretch):
            points = slice(first, first + len(part.time))
            values.append(self._advance(part, np.nan_to_num(excess[points]), np.isnan(reading[points]), rejected))
            first = points.stop - 1
        table = np.concatenate([self._recent, *values], axis=1)
        self._recent = table[:, -known:].copy()
        at_gate, unread = extrapolate(table[0], table[1], table[2:], stretch.time)
        return np.where(unread > self._unit.unknown_share, np.nan, stretch[f"{self._gate}.potency"] + at_gate / target)

    def _start(self, stretch: Trajectory, excess: float, is_unread: bool) -> None:
        """Give the first reading to all that lies between the probe and the gate."""
        paths = self._paths
        first = Stretch(stretch, 0, 0, {})
        flows = paths.flows(first, self._flow_tags)[:, :1]
        in_channels = self._shares_of_active(flows) * (flows.sum() + 1e-30) / (flows + 1e-30)
        copies = np.array([excess * in_channels[:, 0], np.full(len(flows), float(is_unread)), np.ones(len(flows))])
        self._tracker.fill(TRACER, initial_holdups(paths, first, self._probe)[self._probe], first, copies)
        from_probe = min(flows.sum() / max(stretch[f"{self._gate}.flow"][0], 1e-300), 1.0)
        ends = first.start - np.arange(2.0, -1.0, -1.0)
        self._recent = np.array([ends - 1, ends, np.full(3, excess * from_probe), np.full(3, float(is_unread))])

    def _shares_of_active(self, flows: Array) -> Array:
        """Return how the active ingredient is divided among the channels."""
        active = (flows + 1e-30) * self._is_active
        return active / active.sum(axis=0)

    def _advance(self, stretch: Stretch, excess: Array, is_unread: Array, rejected: Mapping[str, Array]) -> Array:
        flows = self._paths.flows(stretch, self._flow_tags)
        rates = np.array([self._shares_of_active(flows) * (flows.sum(axis=0) * excess), flows * is_unread, flows])
        addition = Addition(joining={self._probe: stretch.integrate(rates)})
        passed = self._tracker.advance(stretch, rejected, {TRACER: addition})[TRACER].at.sum(axis=1)
        total = np.maximum(np.maximum(stretch.integrate(stretch[f"{self._gate}.flow"]), passed[2]), 1e-300)
        table = np.array([stretch.time[:-1], stretch.time[1:], passed[0] / total, passed[1] / total])
        # The first trace of the probe's material counts, so that a reading is there by the time that the flow does.
        is_flowing = np.maximum(total, 1000 * passed[2]) > self._least_flow * stretch.widths
        return table[:, is_flowing & (stretch.widths > SHORTEST_INTERVAL)]

    def state(self) -> dict[str, Any]:
        return {"recent": self._recent.copy(), "tracker": self._tracker.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._recent = np.array(state["recent"])
        self._tracker.restore(state["tracker"])
