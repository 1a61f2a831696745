"""A simulator's lots: what its steps have set, handed to the lot tracker with each block of points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.flowsheet.periods import NO_PERIODS, merge_periods
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.genealogy.tracker import LotTracker
from pharmaflow.scenarios.simulator.settings import Settings


def has_lots(case: ValidatedCase, scenario: Scenario) -> bool:
    """Return whether a feeder has a lot or may be given one, or the case asks for batches."""
    paths = [*scenario.settings, *scenario.labels]
    is_named = any(getattr(unit, "lot", None) for unit in scenario.plant.units.values())
    return "trace" in case.table or is_named or any(path.endswith(".lot") for path in paths)


class SimulatorLots:
    def __init__(self, case: ValidatedCase, scenario: Scenario) -> None:
        self.tracker, self._scenario = LotTracker(replace(case, scenario=scenario), "integrate"), scenario
        paths = [path for path in scenario.settings if path.endswith(".lot")]
        self._labels: dict[str, list[tuple[float, str]]] = {path: [] for path in paths}
        self._outages = dict.fromkeys(paths, NO_PERIODS)
        """The lots that were set, and the bad samples of them, since the last block."""

    def note(self, settings: Settings, start: float, end: float) -> None:
        """Take what was set for a step."""
        for path, labels in self._labels.items():
            if path in settings.bad_since:
                self._outages[path] = merge_periods(self._outages[path], np.array([[start, end]]))
            elif path in settings.latest and settings.latest[path][0] == start:
                labels.append(settings.latest[path])

    def _update(self, tracker: LotTracker, block: Trajectory, rejected: Mapping[str, Array]) -> None:
        labels, outages = self._scenario.labels, {**self._scenario.outages, **self._outages}
        labels |= {
            path: sorted([*labels.get(path, ()), *own], key=lambda label: label[0])
            for path, own in self._labels.items()
        }
        tracker.update(block, labels, outages, rejected)

    def add(self, block: Trajectory, rejected: Mapping[str, Array]) -> None:
        self._update(self.tracker, block, rejected)
        end = block.time[-1]
        self._labels = {path: [label for label in own if label[0] >= end] for path, own in self._labels.items()}
        self._outages = {path: own[own[:, 1] > end] for path, own in self._outages.items()}

    def up_to_now(self, waiting: Trajectory | None, rejected: Mapping[str, Array]) -> LotTracker:
        """Return a tracker that has also taken the points that are `waiting`. Reading it changes no later result."""
        tracker = self.tracker.copy()
        if waiting:
            self._update(tracker, waiting, rejected)
        return tracker

    def state(self) -> dict[str, Any]:
        labels = {path: list(own) for path, own in self._labels.items()}
        return {"tracker": self.tracker.state(), "labels": labels, "outages": dict(self._outages)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.tracker.restore(state["tracker"])
        self._labels = {path: [(at, lot) for at, lot in own] for path, own in state["labels"].items()}
        self._outages = dict(state["outages"])
