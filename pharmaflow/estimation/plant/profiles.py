"""Profile likelihood: how the best fit worsens as one parameter is held away from its estimate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow import progress
from pharmaflow.errors import InputError, SolverError
from pharmaflow.estimation.optimiser.gauss_newton import Derivatives, descend
from pharmaflow.estimation.plant.fit import PlantFit, build_objective
from pharmaflow.flowsheet.signals import Array

MOST_STEPS = 12
TARGET_RISE = 0.75
"""The rise in the root of the deviance that each step aims for."""


@dataclass(frozen=True, eq=False)
class Profile:
    values: Array
    deviances: Array
    """Twice the fall in log-likelihood, on the scale of the standard errors that the fit reports."""
    threshold: float
    low: float | None
    high: float | None
    """Where the deviance reaches the threshold; None if it does not within the bounds."""


def _minimise_with_fixed(fit: PlantFit, index: int, start: Array) -> tuple[float, Array] | None:
    """The lowest loss with one parameter held at its value in `start`, and where that is."""
    full, free = build_objective(fit.residuals, fit.loss), np.arange(len(start)) != index

    def whole(x: Array) -> Array:
        return np.insert(x, index, start[index])

    def derivatives(x: Array) -> Derivatives:
        gradient, hessian = full.derivatives(whole(x))
        return Derivatives(gradient[free], hessian[np.ix_(free, free)])

    if not free.any():
        try:
            return full.value(start), start
        except (InputError, SolverError):
            return None
    reduced = replace(
        full,
        value=lambda x: full.value(whole(x)),
        derivatives=derivatives,
        low=full.low[free],
        high=full.high[free],
        scales=lambda x: full.scales(whole(x))[free],
        logarithmic=np.asarray(full.logarithmic)[free],
        tolerance=2e-3,
    )
    result = descend(reduced, start[free])
    return (result.objective, whole(result.values)) if result else None


def _trace_side(
    fit: PlantFit, index: int, sign: int, deviance_scale: float
) -> tuple[list[tuple[float, float]], float | None]:
    """Points (value, deviance) from the estimate outwards, and the end of the interval."""
    variable, covariance = fit.variables[index], fit.uncertainty.finite_covariance
    t_quantile = fit.uncertainty.t_quantile[index]
    low, high = np.array([(v.low, v.high) for v in fit.variables]).T
    current, root, points = fit.values, 0.0, []
    step = float(np.fmin(TARGET_RISE * fit.std_errors[index], (variable.high - variable.low) / 10))
    # The ridge is how far the other parameters move for each unit that this one does.
    ridge = np.nan_to_num(covariance[index] / covariance[index, index], nan=0.0)
    for _ in range(MOST_STEPS):
        target = float(np.clip(current[index] + sign * step, variable.low, variable.high))
        if target == current[index]:
            break
        guess, unmoved = np.clip(current + ridge * (target - current[index]), low, high), current.copy()
        guess[index] = unmoved[index] = target
        if not (minimum := _minimise_with_fixed(fit, index, guess) or _minimise_with_fixed(fit, index, unmoved)):
            step /= 3
            continue
        deviance = 2 * (minimum[0] - fit.outcomes[0].objective) * deviance_scale
        points.append((target, deviance))
        next_root = math.sqrt(max(deviance, 0.0))
        if next_root > t_quantile + 2 * TARGET_RISE:
            step /= 3
            continue
        if next_root >= t_quantile:
            return points, float(current[index] + (target - current[index]) * (t_quantile - root) / (next_root - root))
        step *= float(np.clip(TARGET_RISE * max(1.0, t_quantile / 2) / max(next_root - root, 1e-9), 0.5, 3.0))
        ridge, current, root = (minimum[1] - current) / (target - current[index]), minimum[1], next_root
    # A wall too steep to resolve still closes the interval.
    beyond = [value for value, deviance in points if deviance >= t_quantile**2]
    return points, min(beyond, key=lambda value: sign * value, default=None)


def trace_profile(fit: PlantFit, index: int) -> Profile:
    uncertainty = fit.uncertainty
    deviance_scale = float(
        np.nan_to_num((uncertainty.curvature_errors[index] / uncertainty.std_errors[index]) ** 2, nan=1.0)
    )
    (below, low), (above, high) = (_trace_side(fit, index, sign, deviance_scale) for sign in (-1, 1))
    values, deviances = np.array(sorted([*below, (fit.values[index], 0.0), *above])).T
    return Profile(values, deviances, float(uncertainty.t_quantile[index] ** 2), low, high)


def trace_profiles(fit: PlantFit) -> list[Profile]:
    traced = []
    with progress.task("Profiling") as done:
        for index in range(len(fit.values)):
            traced.append(trace_profile(fit, index))
            done((index + 1) / len(fit.values))
    return traced


def profile_warnings(fit: PlantFit, traced: list[Profile]) -> list[str]:
    warnings = []
    for variable, curve, wald_interval in zip(fit.variables, traced, fit.intervals, strict=False):
        ends = np.array(
            [variable.low if curve.low is None else curve.low, variable.high if curve.high is None else curve.high]
        )
        if curve.deviances.min() < -0.1:
            at = variable.show(curve.values[np.argmin(curve.deviances)])
            warnings.append(f"The profile of {variable.path} found a better fit, at {at}. Fit again from there.")
        elif curve.low is None and curve.high is None:
            warnings.append(f"The profile of {variable.path} is flat: any value within its bounds fits the data.")
        elif curve.low is None or curve.high is None:
            side, end = ("lower", ends[0]) if curve.low is None else ("upper", ends[1])
            warnings.append(
                f"The profile of {variable.path} is cut off by its {side} bound, {variable.show(end)}: "
                "the data do not close that end of its interval."
            )
        elif np.abs(ends - wald_interval).max() > 0.15 * (wald_interval[1] - wald_interval[0]):
            warnings.append(
                f"The likelihood of {variable.path} is lopsided, so quote its profile's interval, "
                f"{variable.show(ends[0])} to {variable.show(ends[1])}, and not its standard error."
            )
    return warnings
