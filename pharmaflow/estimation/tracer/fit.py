"""A tracer test, from its file to a ranked list of models."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pharmaflow.errors import InputError
from pharmaflow.estimation.tracer.curves import Source, TracerCurve, TracerOptions, read_curves
from pharmaflow.estimation.tracer.intervals import Interval, confidence_intervals
from pharmaflow.estimation.tracer.models import select_families
from pharmaflow.estimation.tracer.moments import Moments, sample_moments
from pharmaflow.estimation.tracer.search import ModelFit, ModelSearch
from pharmaflow.historian.export import Export


@dataclass(frozen=True)
class TracerFit:
    options: TracerOptions
    exports: list[Export]
    curves: list[TracerCurve]
    ranking: list[ModelFit]
    """Every candidate, the lowest AICc first."""
    intervals: dict[str, Interval]
    separate: list[ModelFit]
    """The best model, fitted to each replicate alone."""
    other_baseline: ModelFit | None
    """The best model with a drifting baseline if a constant one was asked for, and the other way round."""
    moments: Moments
    with_tail: Moments | None
    reading_warnings: list[str]

    @property
    def best(self) -> ModelFit:
        return self.ranking[0]

    @property
    def found_tracer(self) -> bool:
        """Whether the fit explains more than a search through noise would."""
        search = self.best.search
        gain = sum(response.baseline_sum_of_squares for response in search.responses) / max(
            self.best.sum_of_squares, 1e-300
        )
        return search.samples * math.log(max(gain, 1.0)) > min(25.0, 1.5 * search.samples)


def fit_tracer(source: Source, **given: Any) -> TracerFit:
    """Fit a file or a DataFrame, or a list of them as replicates."""
    options = TracerOptions(**{key: value for key, value in given.items() if value is not None})
    curves, exports, warnings = read_curves(source, options)
    drift = options.baseline == "drift"
    search, candidates = ModelSearch(curves, drift), select_families(options.model)
    if not search.can_fit(candidates[0]):
        needed = search.parameters(candidates[0]) + 2
        cause = f"{search.samples} samples are too few; fitting {candidates[0].name} and a baseline takes {needed}"
        raise InputError(cause, source=exports[0].name)
    ranking = sorted((search.fit(family) for family in candidates if search.can_fit(family)), key=lambda fit: fit.aicc)
    best, other_baseline = ranking[0], ModelSearch(curves, not drift)
    replicates = [ModelSearch([curve], drift) for curve in curves] if len(curves) > 1 else []
    separate = (
        [replicate.fit(best.family) for replicate in replicates]
        if all(replicate.can_fit(best.family) for replicate in replicates)
        else []
    )
    moments = [sample_moments(response, best.rtd) for response in search.responses]
    stopped_early = any(with_tail for _, with_tail in moments)
    return TracerFit(
        options,
        exports,
        curves,
        ranking,
        confidence_intervals(ranking, separate),
        separate,
        _refit(best, other_baseline) if other_baseline.can_fit(best.family) else None,
        _average([plain for plain, _ in moments]),
        _average([with_tail or plain for plain, with_tail in moments]) if stopped_early else None,
        warnings,
    )


def _refit(best: ModelFit, other: ModelSearch) -> ModelFit:
    return min(other.fit(best.family), other.refit(best.family, best.x), key=lambda fit: fit.sum_of_squares)


def _average(moments: list[Moments]) -> Moments:
    return Moments(*np.mean(moments, axis=0).tolist())
