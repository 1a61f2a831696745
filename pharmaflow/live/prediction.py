"""The plain model and, if the case asks for it, the corrected one, stepped together."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pharmaflow.case.tables.correction import CorrectionSetup
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.flowsheet.periods import within_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.correction.corrector import Corrector
from pharmaflow.scenarios.simulator.simulator import Simulator

FORESEEN = "foreseen"
"""The cause of a rejection that starts `margin_before` ahead of a crossing."""


class Prediction:
    """A gate accepts only what both models accept."""

    def __init__(self, case: ValidatedCase, inputs: Iterable[str], correction: CorrectionSetup | None) -> None:
        self.plain = Simulator(case, inputs, trends=False, unknown_start=True)
        self.corrector = Corrector(case, correction, self.plain.inputs) if correction else None
        self._outages: dict[str, Array] = {}
        self._imposed_for: dict[str, Array] = {}

    def step(self, seconds: float, values: Mapping[str, Any]) -> None:
        """Step the plain model, which is left as it was if it refuses the values."""
        start = self.plain.time
        self.plain.step(seconds, values)
        self._outages |= self.plain.outages(start, self.plain.time)

    def step_corrected(self, seconds: float, values: Mapping[str, Any]) -> None:
        if self.corrector:
            self.corrector.step(seconds, values)

    def correct(self, results: Iterable[tuple[str, float, float]]) -> None:
        """End a step, with the results that came in it."""
        outages, self._outages = self._outages, {}
        if self.corrector:
            self.corrector.filter(results, outages)
            for name, gate in self.plain.gates.items():
                # A gate makes its periods anew only when something has changed.
                if (periods := self.corrector.simulator.gates[name].rejected()) is not self._imposed_for.get(name):
                    gate.impose(self.corrector.rejections(name))
                    self._imposed_for[name] = periods

    def causes(self, gate: str) -> list[str]:
        """Return why a gate rejects now. There is no cause while it accepts."""
        own, now = self.plain.gates[gate], self.plain.time
        if own.is_rejecting(now):
            return [cause for cause, periods in own.causes().items() if within_periods(periods, np.array(now))]
        # A forecast costs as much as a step, so it is made only when it can change the decision.
        simulators = [self.plain, *([self.corrector.simulator] if self.corrector else [])]
        return [FORESEEN] if any(simulator.value(f"{gate}.rejecting") for simulator in simulators) else []

    def state(self) -> dict[str, Any]:
        return {"plain": self.plain.state(), "corrected": self.corrector and self.corrector.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.plain.restore(state["plain"])
        if self.corrector:
            self.corrector.restore(state["corrected"])
