"""What a feeder delivers, found by running it alone."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.filtering import Fluctuations, fluctuations

_FEWEST_SAMPLES, _MOST_SAMPLES = 256, 2**20


class FeederRecord(NamedTuple):
    """A feeder's flow over the run, and what the line leaves of its fluctuations."""

    mean: float
    period: float
    spectrum: Fluctuations

    @property
    def rsd_fed(self) -> float:
        return math.sqrt(self.spectrum.before.sum()) / self.mean

    @property
    def rsd_out(self) -> float:
        return math.sqrt(self.spectrum.after.sum()) / self.mean


def _isolate_feeder(scenario: Scenario, feeder: str) -> Scenario:
    """Return a scenario of the feeder with its logs and its own fluctuations, but no events, lumps or controllers."""
    unit = scenario.plant.units[feeder]
    unit = unit.changed(dict.fromkeys({"to", "lumps"} & unit.model_fields_set))
    logs = {path: signal for path, signal in scenario.logs.items() if path.startswith(f"{feeder}.")}
    plant = Plant({feeder: unit}, scenario.plant.components)
    return replace(scenario, plant=plant, events=(), logs=logs, logged_labels={})


def _sampling_period(isolated: Scenario, feeder: str) -> float | None:
    """Return a period that resolves a feeder's quickest change, or None if nothing changes its flow."""
    periods = []
    for name, signal in isolated.signals.items():
        steps = np.diff(signal.times) if len(signal.times) > 1 else np.array([isolated.duration])
        # A log or noise has a period of its own; a refill's edges fall anywhere, and need a finer one.
        regular = name in isolated.logs or (len(steps) > 2 and np.ptp(steps) < 1e-6)
        periods.append(float(np.quantile(steps, 0.25, method="lower") if regular else steps.min() / 64))
    context = isolated.contexts[feeder]
    if (time_scale := context.unit.time_scale(context)) is not None:
        periods.append(time_scale / 4)
    if not periods:
        return None
    return max(min(*periods, isolated.duration / _FEWEST_SAMPLES), isolated.duration / _MOST_SAMPLES)


def record_feeder(scenario: Scenario, feeder: str, rtd: RTD) -> FeederRecord | None:
    """Run a feeder alone and filter its flow through an RTD. Return None if the flow is steady."""
    isolated = _isolate_feeder(scenario, feeder)
    if (period := _sampling_period(isolated, feeder)) is None:
        return None
    # Sample the middle of each period, since the inputs change at its ends.
    times = period * (np.arange(int(isolated.duration / period + 1e-9)) + 0.5)
    flow = solve(isolated, times, [f"{feeder}.flow"])[f"{feeder}.flow"]
    if np.ptp(flow) <= 1e-9 * flow.mean():
        return None
    return FeederRecord(float(flow.mean()), period, fluctuations(rtd, flow, period))
