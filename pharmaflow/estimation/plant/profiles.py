"""Profile likelihood: how the best fit worsens as one parameter is held away from its estimate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow import progress
from pharmaflow.errors import InputError, SolverError
from pharmaflow.estimation.optimiser.ipopt import Slopes, descend
from pharmaflow.estimation.plant.fit import Fit, objective
from pharmaflow.flowsheet.signals import Array

MOST_STEPS = 12
STRIDE = 0.75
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


def _held(fit: Fit, index: int, start: Array) -> tuple[float, Array] | None:
    """The lowest loss with one parameter held at its value in `start`, and where that is."""
    whole, free = objective(fit.residuals, fit.loss), np.arange(len(start)) != index

    def slopes(x: Array) -> Slopes:
        gradient, _, hessian = whole.slopes(np.insert(x, index, start[index]))
        return Slopes(gradient[free], hessian=None if hessian is None else hessian[np.ix_(free, free)])

    if not free.any():
        try:
            return whole.value(start).objective, start
        except (InputError, SolverError):
            return None
    rest = replace(
        whole,
        variables=[variable for variable, kept in zip(fit.variables, free, strict=True) if kept],
        value=lambda x: whole.value(np.insert(x, index, start[index])),
        slopes=slopes,
        tolerance=2e-3,
    )
    found = descend(rest, start[free])
    return (found.objective, np.insert(found.values, index, start[index])) if found else None


def _side(fit: Fit, index: int, sign: int, stretch: float) -> tuple[list[tuple[float, float]], float | None]:
    """Points (value, deviance) from the estimate outwards, and the end of the interval."""
    variable, reach, covariance = fit.variables[index], fit.uncertainty.reach[index], fit.uncertainty.finite_covariance
    low, high = np.array([(v.low, v.high) for v in fit.variables]).T
    here, root, points = fit.values, 0.0, []
    step = float(np.fmin(STRIDE * fit.std_errors[index], (variable.high - variable.low) / 10))
    ridge = np.nan_to_num(covariance[index] / covariance[index, index], nan=0.0)
    for _ in range(MOST_STEPS):
        target = float(np.clip(here[index] + sign * step, variable.low, variable.high))
        if target == here[index]:
            break
        guess, still = np.clip(here + ridge * (target - here[index]), low, high), here.copy()
        guess[index] = still[index] = target
        if not (found := _held(fit, index, guess) or _held(fit, index, still)):
            step /= 3
            continue
        deviance = 2 * (found[0] - fit.outcomes[0].objective) * stretch
        points.append((target, deviance))
        new = math.sqrt(max(deviance, 0.0))
        if new > reach + 2 * STRIDE:
            step /= 3
            continue
        if new >= reach:
            return points, float(here[index] + (target - here[index]) * (reach - root) / (new - root))
        step *= float(np.clip(STRIDE * max(1.0, reach / 2) / max(new - root, 1e-9), 0.5, 3.0))
        ridge, here, root = (found[1] - here) / (target - here[index]), found[1], new
    # A wall too steep to resolve still closes the interval.
    beyond = [value for value, deviance in points if deviance >= reach**2]
    return points, min(beyond, key=lambda value: sign * value, default=None)


def profile(fit: Fit, index: int) -> Profile:
    spread = fit.uncertainty
    stretch = float(np.nan_to_num((spread.curvature_errors[index] / spread.std_errors[index]) ** 2, nan=1.0))
    (below, low), (above, high) = (_side(fit, index, sign, stretch) for sign in (-1, 1))
    values, deviances = np.array(sorted([*below, (fit.values[index], 0.0), *above])).T
    return Profile(values, deviances, float(spread.reach[index] ** 2), low, high)


def profiles(fit: Fit) -> list[Profile]:
    found = []
    with progress.task("Profiling") as done:
        for index in range(len(fit.values)):
            found.append(profile(fit, index))
            done((index + 1) / len(fit.values))
    return found


def profile_warnings(fit: Fit, found: list[Profile]) -> list[str]:
    warnings = []
    for variable, one, plain in zip(fit.variables, found, fit.intervals, strict=False):
        ends = np.array([variable.low if one.low is None else one.low, variable.high if one.high is None else one.high])
        if one.deviances.min() < -0.1:
            at = variable.show(one.values[np.argmin(one.deviances)])
            warnings.append(f"The profile of {variable.path} found a better fit, at {at}. Fit again from there.")
        elif one.low is None and one.high is None:
            warnings.append(f"The profile of {variable.path} is flat: any value within its bounds fits the data.")
        elif one.low is None or one.high is None:
            side, end = ("lower", ends[0]) if one.low is None else ("upper", ends[1])
            warnings.append(
                f"The profile of {variable.path} is cut off by its {side} bound, {variable.show(end)}: "
                "the data do not close that end of its interval."
            )
        elif np.abs(ends - plain).max() > 0.15 * (plain[1] - plain[0]):
            warnings.append(
                f"The likelihood of {variable.path} is lopsided, so quote its profile's interval, "
                f"{variable.show(ends[0])} to {variable.show(ends[1])}, and not its standard error."
            )
    return warnings
