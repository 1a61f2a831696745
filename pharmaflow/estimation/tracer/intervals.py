"""Confidence intervals of a tracer fit, from its linearisation."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from pharmaflow.estimation.tracer.search import Fit
from pharmaflow.rtd.base import RTD, Array

CONFIDENCE = 0.95
# Keeps a coordinate that the data say nothing about finite: its interval then spans many decades.
_VAGUE = 10.0


class Interval(NamedTuple):
    value: float
    std_error: float
    low: float
    high: float


def numbers(table: Any, prefix: str = "") -> dict[str, float]:
    """The numbers of an `rtd` table by their dotted paths."""
    if isinstance(table, float):
        return {prefix[:-1]: table}
    items = table.items() if isinstance(table, dict) else enumerate(table) if isinstance(table, list) else ()
    return {path: number for key, item in items for path, number in numbers(item, f"{prefix}{key}.").items()}


def correlation(fit: Fit) -> float:
    """The correlation of each residual with the next, or 0 if chance could explain it."""
    paired = sum(residuals[1:] @ residuals[:-1] for residuals in fit.residuals) / max(fit.squares, 1e-300)
    return float(paired) if paired > 2 / math.sqrt(fit.search.samples) else 0.0


def intervals(ranking: Sequence[Fit], separate: Sequence[Fit] = ()) -> dict[str, Interval]:
    """The best fit's mean, sd and parameters. An interval is at least as wide as the `separate` replicates imply."""
    fit = ranking[0]

    def reported(x: Array, span: float = fit.search.span) -> dict[str, float]:
        rtd, table = fit.family.at(x, span)
        return {"mean": rtd.mean, "sd": rtd.sd} | numbers(table)

    values = reported(fit.x)
    # Residuals that run together carry less information: as AR(1) noise, (1 − ρ)/(1 + ρ) of it.
    rho = correlation(fit)
    share = max((1 - rho) / (1 + rho), 1 / fit.search.samples)
    spare = fit.search.samples - fit.parameters
    with np.errstate(invalid="ignore"):
        gradients = _slopes(lambda x: np.array([reported(x).get(name, 0.0) for name in values]), fit)
        errors = np.sqrt(np.sum(gradients @ _covariance(fit, fit.squares / spare / share) * gradients, axis=1))
    found = {}
    for (name, value), error in zip(values.items(), errors.tolist(), strict=True):
        if name in ("mean", "sd") and math.isfinite(value):
            error = math.hypot(error, _disagreement(ranking, name))
        reach = error * _t(max(spare * share, min(spare, 3)))
        if len(separate) > 1 and math.isfinite(value):
            alone = [reported(one.x, one.search.span).get(name, 0.0) for one in separate]
            scatter = float(np.std(alone, ddof=1)) / math.sqrt(len(alone)) if np.isfinite(alone).all() else math.inf
            if scatter > error:
                error, reach = scatter, max(reach, scatter * _t(len(alone) - 1))
        if name.endswith(("delay", "share")) or not math.isfinite(value):
            most = 1.0 if name.endswith("share") else math.inf
            found[name] = Interval(value, error, max(value - reach, 0.0), min(value + reach, most))
        else:
            factor = math.exp(reach / value) if reach < 50 * value else math.inf
            found[name] = Interval(value, error, value / factor, value * factor)
    return found


def _disagreement(ranking: Sequence[Fit], moment: str) -> float:
    """How far the other models' values lie from the best one's, each counted by its Akaike weight."""
    weights = np.exp([(ranking[0].aicc - fit.aicc) / 2 for fit in ranking])
    values = np.array([getattr(fit.rtd, moment) for fit in ranking])
    counted = np.isfinite(values) & (weights > 0.01)
    return math.sqrt(np.average((values[counted] - values[0]) ** 2, weights=weights[counted]))


def _t(freedom: float) -> float:
    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2))


def _slopes(function: Callable[[Array], Array], fit: Fit) -> Array:
    """The derivative by each coordinate, on whichever side is gentler: on the other a sample may cross a jump."""
    low, high = fit.family.bounds
    here, columns = function(fit.x), []
    for index, unit in enumerate(np.eye(len(fit.x))):
        sides = [
            (function(fit.x + step * unit) - here) / step
            for step in (1e-7, -1e-7)
            if low[index] <= fit.x[index] + step <= high[index]
        ]
        columns.append(min(sides, key=lambda slope: np.nansum(slope**2)))
    return np.transpose(columns)


def _covariance(fit: Fit, variance: float) -> Array:
    search = fit.search
    jacobian = _slopes(lambda x: search.residuals(x, fit.family, search.responses), fit)
    rows = [jacobian / math.sqrt(max(variance, 1e-18)), np.eye(len(fit.x)) / _VAGUE]
    if gap := _gap_at_jump(fit.rtd, fit):
        # Where E jumps, the samples tell only between which two of them it does so.
        rows.append(_slopes(lambda x: np.array([fit.family.at(x, search.span).rtd.delay]), fit) * 2 / gap)
    inverse = np.linalg.pinv(np.vstack(rows), rcond=1e-14)
    return inverse @ inverse.T


def _gap_at_jump(rtd: RTD, fit: Fit) -> float:
    curves = fit.search.curves
    if not rtd.delay or not curves[0].pulse or curves[0].inlet:
        return 0.0
    times = np.unique(np.concatenate([[0.0], *(curve.time for curve in curves)]))
    after = min(int(np.searchsorted(times, rtd.delay)), len(times) - 1)
    gap = float(times[after] - times[after - 1])
    return gap if rtd.E(rtd.delay + 1e-3 * gap) > 0.5 * rtd.E(times).max() else 0.0
