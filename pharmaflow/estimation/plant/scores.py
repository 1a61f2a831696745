"""How well a prediction matches the measurements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pharmaflow.case.measurements import Measurement
from pharmaflow.case.validation import ValidatedCase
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
        limit = self.measurement.max_rmsep
        return None if limit is None else self.rmsep <= limit

    def show(self, value: float) -> str:
        return show(value, self.measurement.unit, 3, difference=True)

    def finding(self, term: str = "RMSEP") -> str:
        measurement, count = self.measurement, len(self.errors)
        if not count:
            sentence = f"{measurement.name}: no sample can be scored"
        else:
            samples = "one sample" if count == 1 else f"{count} samples"
            sentence = (
                f"{measurement.name}: {term} {self.show(self.rmsep)} and bias {self.show(self.bias)} over {samples}"
            )
        if measurement.max_rmsep is None:
            return f"{sentence}."
        return (
            f"{sentence}; the criterion of {self.show(measurement.max_rmsep)} is {'met' if self.passed else 'NOT met'}."
        )

    def warnings(self) -> Iterator[str]:
        measurement = self.measurement
        yield from measurement.warnings
        if len(unscored := measurement.time[~np.isfinite(self.predicted)]):
            yield (
                f"{len(unscored)} of the {len(measurement.time)} samples of {quoted(measurement.series.name)}, "
                f"from {show_time(unscored[0])} to {show_time(unscored[-1])}, are left out: "
                f"the model has no {measurement.tag} then, as where nothing flows."
            )


@dataclass(frozen=True)
class Scores:
    each: Sequence[Score]
    review: Review
    """With metrics under their whole names."""

    @property
    def passed(self) -> bool:
        return all(score.passed is not False for score in self.each)


def tag_metrics(scores: Sequence[Score]) -> dict[str, Metric]:
    """Each tag's RMSEP and bias, over all the instruments that measure it."""
    metrics: dict[str, Metric] = {}
    for tag, unit in {score.measurement.tag: score.measurement.unit for score in scores}.items():
        errors = np.concatenate([score.errors for score in scores if score.measurement.tag == tag])
        metrics |= {f"{tag}.rmsep": Metric(_rms(errors), unit), f"{tag}.bias": Metric(_mean(errors), unit)}
    return metrics


def score(case: ValidatedCase, trajectory: Trajectory) -> Scores:
    """`trajectory.time` rises. Between its points the prediction is interpolated, so it should hold the probes."""
    scores = [
        Score(
            measurement,
            measurement.predicted(np.interp(measurement.probes, trajectory.time, trajectory[measurement.tag])),
        )
        for measurement in case.measurements
    ]
    warnings = tuple(dict.fromkeys(warning for tag_score in scores for warning in tag_score.warnings()))
    return Scores(scores, Review(tag_metrics(scores), tuple(tag_score.finding() for tag_score in scores), warnings))
