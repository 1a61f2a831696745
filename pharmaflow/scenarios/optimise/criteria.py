"""A criterion is one number about a run. It is given exactly, and in the smooth form that a solver needs.

An extreme has a kink wherever it passes from one peak to another, so it is given as the pieces whose largest it is. A
metric that counts what lies beyond a limit is flat or jumps, so it is given with that limit smoothed.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pharmaflow.case.tables.optimise import Period
from pharmaflow.control.loop import Loop, difference_unit
from pharmaflow.control.performance import time_fraction_above
from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.signals import BEFORE_JUMP, Array, amount_while_positive, every, snap
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.quantities import Quantity, show_time
from pharmaflow.scenarios.diversion.decision import NORMAL_QUANTILES, Decision
from pharmaflow.scenarios.run import STATISTICS, Run
from pharmaflow.units.tablet_press import TabletPress

SEGMENTS = 16
"""Each segment of the run gives one piece of an extreme."""
_METRICS_AS_STATISTICS: dict[type, dict[str, tuple[str, str]]] = {
    Loop: {
        "ise": ("ise", "final"),
        "iae": ("iae", "final"),
        "max_error": ("error", "largest"),
        "max_rate": ("output", "steepest"),
        "output_min": ("output", "min"),
        "output_max": ("output", "max"),
        "output_range": ("output", "range"),
    },
    TabletPress: {"lowest_potency": ("potency", "min"), "highest_potency": ("potency", "max")},
}
EXTREMES = {"max": (1,), "min": (-1,), "range": (1, -1), "largest": (1,), "steepest": (1,)}
"""The signs of a series whose greatest values add up to each statistic; `min` is the negative of that."""


@dataclass(frozen=True)
class Criterion:
    """A metric, a statistic of a tag, or a metric that is such a statistic."""

    name: str
    unit: str
    is_metric: bool = False
    tag: str = ""
    statistic: str = ""
    start: float | None = None
    end: float | None = None
    given: float | None = None
    """For a varied number that is no tag, such as a pulse's mass: the case's own value."""

    @property
    def owner(self) -> str:
        return self.name.partition(".")[0]

    @property
    def period(self) -> str:
        """When it applies, as words to follow its name."""
        ends = (("from", self.start), ("until", self.end))
        return "".join(f" {word} {show_time(at)}" for word, at in ends if at)

    def has_pieces(self, sign: int) -> bool:
        """Return whether `sign` times the criterion is a sum of greatest values."""
        return self.statistic in EXTREMES and sign == (-1 if self.statistic == "min" else 1)

    def series(self, run: Run) -> tuple[Array, Array]:
        time, values = run.series(self.tag)
        if self.statistic == "steepest":
            rows = every(step := run.case.scenario.step, time[-1])
            return rows[1:], np.abs(np.diff(np.interp(rows, time, values))) / step
        if self.start or self.end:
            if max(self.start or 0.0, self.end or 0.0) > time[-1]:
                raise InputError(f"the run ends at {show_time(time[-1])}, too soon for {self.name}{self.period}")
            # What an event does at the very end belongs to the time after the period.
            ends = np.array([self.start or 0.0, snap(self.end - BEFORE_JUMP) if self.end else time[-1]])
            within = np.union1d(time[(time > ends[0]) & (time < ends[1])], ends)
            return within, np.interp(within, time, values)
        return time, np.abs(np.nan_to_num(values)) if self.statistic == "largest" else values

    def value(self, run: Run) -> float:
        """Return the exact value, or NaN if the run does not give it."""
        if self.given is not None:
            chosen = run.case.changes.get(self.name)
            return float(chosen) if isinstance(chosen, Quantity) else self.given
        if self.is_metric:
            return float(run.metrics[self.name].value) if self.name in run.metrics else math.nan
        time, values = self.series(run)
        return math.nan if np.isnan(values).all() else float(STATISTICS[self.statistic](time, values))

    def smoothed(self, run: Run, width: float) -> float | None:
        """Return the mean value if the limits had a normal error, or None if there are no limits.

        `width` is the error's sd, as a fraction of the limits' target.
        """
        return _smoothed_value(self, run, width) if self.is_metric else None

    def parts(self, run: Run, sign: int, width: float) -> list[Array]:
        """Return arrays whose greatest values add up to `sign` times the criterion, smoothed by `width`."""
        if not self.has_pieces(sign):
            smoothed = self.smoothed(run, width) if width else None
            return [np.array([sign * (self.value(run) if smoothed is None else smoothed)])]
        time, values = self.series(run)
        segment_starts = np.linspace(time[0], time[-1], SEGMENTS + 1)[:-1]
        first_rows = np.minimum(np.searchsorted(time, segment_starts), len(time) - 1)
        parts = [np.fmax.reduceat(direction * values, first_rows) for direction in EXTREMES[self.statistic]]
        # A segment in which nothing flows has no value, and so repeats the least of the others.
        return [np.where(np.isnan(part), np.fmin.reduce(part), part) for part in parts]


@lru_cache(maxsize=16)
def _smoothed_diversion_metrics(decision: Decision, width: float) -> dict[str, Metric]:
    return decision.metrics(width)


def _smoothed_value(criterion: Criterion, run: Run, width: float) -> float | None:
    name, trajectory = criterion.owner, run.trajectory
    key, context = criterion.name.removeprefix(f"{name}."), run.case.scenario.contexts[name]
    unit, time = context.unit, trajectory.time
    for decision in run.decisions:
        if decision.name == name and key.endswith(("accepted", "rejected", "escaped")):
            return _smoothed_diversion_metrics(decision, width)[criterion.name].value
    if isinstance(unit, TabletPress) and unit.spec and key == "out_of_spec":
        potency, rate = trajectory[f"{name}.potency"], trajectory[f"{name}.tablet_rate"]
        excess = np.nan_to_num(np.maximum(unit.spec[0] - potency, potency - unit.spec[1]), nan=-1.0)
        return float(np.mean([amount_while_positive(excess + shift, rate, time) for shift in width * NORMAL_QUANTILES]))
    if isinstance(unit, Loop) and key == "outside" and (allowed := unit.allowed(trajectory[f"{name}.setpoint"])):
        measurement = unit.smoothed_measurement(trajectory, context)
        excess = np.maximum(allowed[0] - measurement, measurement - allowed[1])
        # The band of ±10 % that is usual stands in for the target, since a temperature has no natural zero.
        shifts = width * NORMAL_QUANTILES * 5 * (allowed[1] - allowed[0])
        return float(np.mean([time_fraction_above(time, excess + shift) for shift in shifts]))
    return None


def _metric_criterion(name: str, run: Run) -> Criterion:
    owner, _, key = name.partition(".")
    unit = run.case.scenario.plant.units[owner]
    statistics = next((by_key for kind, by_key in _METRICS_AS_STATISTICS.items() if isinstance(unit, kind)), {})
    if key not in statistics or (key == "max_error" and getattr(unit, "smoothing", None)):
        return Criterion(name, run.metrics[name].unit, True)
    tag, statistic = statistics[key]
    return Criterion(name, run.metrics[name].unit, True, f"{owner}.{tag}", statistic)


def resolve_criterion(name: str, run: Run, side: str = "", period: Period | None = None) -> Criterion:
    """Return what a name in `[optimise]` stands for. A bare tag means its extreme on the `side`, "min" or "max"."""
    scenario = run.case.scenario
    start, end = (period.start, period.end) if period else (None, None)
    tags = [*scenario.readings, *scenario.numbers, *scenario.drivers]
    tag, _, statistic = name.rpartition(".")
    if name in run.metrics and not (start or end):
        return _metric_criterion(name, run)
    if name in tags:
        is_fixed = not any(name in varying for varying in (scenario.readings, scenario.inputs, scenario.drivers))
        if not (side or is_fixed):
            raise InputError(f"{quoted(name)} changes over time; add one of .{', .'.join(STATISTICS)}")
        tag, statistic = name, "final" if is_fixed else side
    elif name in run.metrics:
        raise InputError("is a metric of the whole run, so it takes no start or end")
    elif statistic not in STATISTICS or tag not in tags:
        known = [*run.metrics, *tags, *(f"{tag}.{kind}" for tag in scenario.readings for kind in STATISTICS)]
        raise InputError(f"no metric or tag {quoted(name)}{suggest(name, known)}")
    unit = scenario.reading(tag).unit
    unit = difference_unit(unit) if statistic in ("range", "sd") else unit
    return Criterion(name, unit, False, tag, statistic, start, end)
