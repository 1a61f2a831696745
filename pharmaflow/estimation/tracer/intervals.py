"""Confidence intervals of a tracer fit, from its linearisation."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation
from pharmaflow.estimation.statistics.covariance import ErrorGroup, Linearisation, interval, t_quantile
from pharmaflow.estimation.tracer.search import ModelFit
from pharmaflow.rtd.base import RTD, Array

# Keeps a coordinate that the data say nothing about finite: its interval then spans many decades.
_PRIOR_SD = 10.0


class Interval(NamedTuple):
    value: float
    std_error: float
    low: float
    high: float


def _flatten_numbers(table: object, prefix: str = "") -> dict[str, float]:
    """Return the numbers of an `rtd` table by their dotted paths."""
    if isinstance(table, float):
        return {prefix[:-1]: table}
    if isinstance(table, list):
        table = dict(enumerate(table))
    numbers: dict[str, float] = {}
    if isinstance(table, dict):
        for key, item in table.items():
            numbers |= _flatten_numbers(item, f"{prefix}{key}.")
    return numbers


def confidence_intervals(ranking: Sequence[ModelFit], separate: Sequence[ModelFit] = ()) -> dict[str, Interval]:
    """Return the best fit's mean, sd and parameters, with intervals at least as wide as the replicates imply."""
    fit = ranking[0]

    def figures_at(x: Array, span: float = fit.search.span) -> dict[str, float]:
        rtd, table = fit.family.at(x, span)
        return {"mean": rtd.mean, "sd": rtd.sd} | _flatten_numbers(table)

    values = figures_at(fit.x)
    with np.errstate(invalid="ignore"):
        gradients = _one_sided_jacobian(lambda x: np.array([figures_at(x).get(name, 0.0) for name in values]), fit)
        covariance, freedom = _covariance(fit)
        errors = np.sqrt(np.sum(gradients @ covariance * gradients, axis=1))
    intervals = {}
    for (name, value), error in zip(values.items(), errors.tolist(), strict=True):
        if name in ("mean", "sd") and math.isfinite(value):
            error = math.hypot(error, _between_model_sd(ranking, name))
        half_width = error * float(t_quantile(freedom))
        if len(separate) > 1 and math.isfinite(value):
            replicates = [figures_at(replicate.x, replicate.search.span).get(name, 0.0) for replicate in separate]
            if (replicate_error := _standard_error(replicates)) > error:
                error = replicate_error
                half_width = max(half_width, error * float(t_quantile(len(replicates) - 1)))
        intervals[name] = _build_interval(name, value, error, half_width)
    return intervals


def _standard_error(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values)) if np.isfinite(values).all() else math.inf


def _build_interval(name: str, value: float, error: float, half_width: float) -> Interval:
    """A delay or a share may be 0, so its interval is clipped. Any other is symmetric in the logarithm."""
    logarithmic = math.isfinite(value) and not name.endswith(("delay", "share"))
    highest = 1.0 if name.endswith("share") else math.inf
    return Interval(value, error, *interval(value, half_width, 0.0, highest, logarithmic=logarithmic))


def _between_model_sd(ranking: Sequence[ModelFit], moment: str) -> float:
    """How far the other models' values lie from the best one's, each counted by its Akaike weight."""
    weights = np.exp([(ranking[0].aicc - fit.aicc) / 2 for fit in ranking])
    values = np.array([getattr(fit.rtd, moment) for fit in ranking])
    counted = np.isfinite(values) & (weights > 0.01)
    return math.sqrt(np.average((values[counted] - values[0]) ** 2, weights=weights[counted]))


def _one_sided_jacobian(function: Callable[[Array], Array], fit: ModelFit) -> Array:
    """The derivative by each coordinate, on whichever side is gentler: on the other a sample may cross a jump."""
    low, high = fit.family.bounds
    value, columns = function(fit.x), []
    for index, unit in enumerate(np.eye(len(fit.x))):
        sides = [
            (function(fit.x + step * unit) - value) / step
            for step in (1e-7, -1e-7)
            if low[index] <= fit.x[index] + step <= high[index]
        ]
        columns.append(min(sides, key=lambda slope: np.nansum(slope**2)))
    return np.transpose(columns)


def _covariance(fit: ModelFit) -> tuple[Array, float]:
    """That of the fit's coordinates, with its degrees of freedom."""
    search, freedom = fit.search, fit.search.samples - fit.parameters
    sd = math.sqrt(max(fit.sum_of_squares / freedom, 1e-18))
    jacobian = _one_sided_jacobian(lambda x: search.residuals(x, fit.family, search.responses), fit)
    samples = ErrorGroup(jacobian / sd, freedom=freedom, autocorrelation=Autocorrelation.of(fit.residuals))
    groups = [samples, ErrorGroup(np.eye(len(fit.x)) / _PRIOR_SD)]
    if gap := _gap_at_jump(fit.rtd, fit):
        # Where E jumps, the samples tell only between which two of them it does so.
        delay_slopes = _one_sided_jacobian(lambda x: np.array([fit.family.at(x, search.span).rtd.delay]), fit)
        groups.append(ErrorGroup(delay_slopes * 2 / gap))
    return Linearisation(groups).covariance, samples.effective_freedom


def _gap_at_jump(rtd: RTD, fit: ModelFit) -> float:
    curves = fit.search.curves
    if not rtd.delay or not curves[0].pulse or curves[0].inlet:
        return 0.0
    times = np.unique(np.concatenate([[0.0], *(curve.time for curve in curves)]))
    after = min(int(np.searchsorted(times, rtd.delay)), len(times) - 1)
    gap = float(times[after] - times[after - 1])
    return gap if rtd.E(rtd.delay + 1e-3 * gap) > 0.5 * rtd.E(times).max() else 0.0
