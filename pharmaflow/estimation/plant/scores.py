"""How well a prediction matches the measurements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.measurements import Measurement
from pharmaflow.errors import quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Review
from pharmaflow.quantities import show, show_time


def _rms(errors: Array) -> float:
    return math.sqrt(np.mean(errors**2)) if len(errors) else math.nan


def _mean(errors: Array) -> float:
    return float(np.mean(errors)) if len(errors) else math.nan


@dataclass(frozen=True, eq=False)
class Score:
    """One measured tag beside its prediction, which is NaN where the model has no value."""

    measurement: Measurement
    predicted: Array

    @cached_property
    def errors(self) -> Array:
        """Prediction less measurement, wherever there is a prediction."""
        return (self.predicted - self.measurement.values)[np.isfinite(self.predicted)]

    @property
    def rmsep(self) -> float:
        return _rms(self.errors)

    @property
    def bias(self) -> float:
        return _mean(self.errors)

    @property
    def passed(self) -> bool | None:
        """None without a criterion."""
        most = self.measurement.max_rmsep
        return None if most is None else self.rmsep <= most

    def show(self, value: float) -> str:
        return show(value, self.measurement.unit, 3, difference=True)

    def finding(self, term: str = "RMSEP") -> str:
        m, count = self.measurement, len(self.errors)
        if not count:
            words = f"{m.name}: no sample can be scored"
        else:
            samples = "one sample" if count == 1 else f"{count} samples"
            words = f"{m.name}: {term} {self.show(self.rmsep)} and bias {self.show(self.bias)} over {samples}"
        if m.max_rmsep is None:
            return f"{words}."
        return f"{words}; the criterion of {self.show(m.max_rmsep)} is {'met' if self.passed else 'NOT met'}."

    def warnings(self) -> Iterator[str]:
        m = self.measurement
        yield from m.warnings
        if len(lost := m.time[~np.isfinite(self.predicted)]):
            yield (
                f"{len(lost)} of the {len(m.time)} samples of {quoted(m.series.name)}, from {show_time(lost[0])} to "
                f"{show_time(lost[-1])}, are left out: the model has no {m.tag} then, as where nothing flows."
            )


@dataclass(frozen=True)
class Scores:
    each: Sequence[Score]
    review: Review
    """With metrics under their whole names."""

    @property
    def passed(self) -> bool:
        return all(one.passed is not False for one in self.each)


def tag_metrics(scores: Sequence[Score]) -> dict[str, Metric]:
    """Each tag's RMSEP and bias, over all the instruments that measure it."""
    metrics: dict[str, Metric] = {}
    for tag, unit in {one.measurement.tag: one.measurement.unit for one in scores}.items():
        errors = np.concatenate([one.errors for one in scores if one.measurement.tag == tag])
        metrics |= {f"{tag}.rmsep": Metric(_rms(errors), unit), f"{tag}.bias": Metric(_mean(errors), unit)}
    return metrics


def score(case: ValidatedCase, trajectory: Trajectory) -> Scores:
    """`trajectory.time` rises. Between its points the prediction is interpolated, so it should hold the probes."""
    each = [Score(m, m.predicted(np.interp(m.probes, trajectory.time, trajectory[m.tag]))) for m in case.measurements]
    warnings = tuple(dict.fromkeys(warning for one in each for warning in one.warnings()))
    return Scores(each, Review(tag_metrics(each), tuple(one.finding() for one in each), warnings))
