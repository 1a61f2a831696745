"""The search behind every fit: Gauss–Newton steps within bounds, damped to a trust region (Levenberg–Marquardt).

SciPy's `least_squares` needs a sum of squares. A likelihood with several unknown variances or a robust loss is not one,
and only a likelihood tells a search when its next step has become a small fraction of a standard error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.signals import Array

TOLERANCE = 5e-4
"""A fall in the negative log-likelihood that does not matter. It amounts to about a thirtieth of a standard error."""
NOISE = 20
"""A fall of this many tolerances can be lost in the solver's own error."""
STALL_ITERATIONS = 8
FIRST_RADIUS, LARGEST_RADIUS, SMALLEST_RADIUS = 0.5, 4.0, 1e-7
RIDGE = 1e-9
"""Keeps noise in the gradient from promising anything along a direction that has no effect."""
WIDE_RANGE = 1000
"""A positive value that may grow by this factor moves by factors, and not by amounts."""
DIFFERENCE_STEP = 1e-7


class Derivatives(NamedTuple):
    gradient: Array
    hessian: Array
    """The Gauss–Newton approximation, which is Fisher's information."""


@dataclass(frozen=True)
class Objective:
    """A negative log-likelihood. Either function may raise InputError or SolverError at a point to be avoided."""

    value: Callable[[Array], float]
    derivatives: Callable[[Array], Derivatives]
    low: Array
    high: Array
    scales: Callable[[Array], Array]
    """For each parameter, a change that would matter near these values."""
    logarithmic: NDArray[np.bool_] | bool = False
    tolerance: float = TOLERANCE
    iterations: int = 100
    anticipate: Callable[[Array], None] | None = None
    """Is told of each point whose derivatives will probably be wanted, before it is asked for the value there."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best point of one descent."""

    values: Array
    objective: float
    converged: bool
    reason: str
    """Why it did not converge, to follow "because"."""
    iterations: int


def _bounded_step(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """The lowest point of a convex quadratic in a box that holds the origin, by an active set."""
    step, free = np.zeros(len(gradient)), ~(((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)))
    sizes = np.sqrt(np.diag(hessian))
    unit_hessian = hessian / np.outer(sizes, sizes)
    for _ in range(4 * len(gradient)):
        change = np.zeros(len(gradient))
        pull = -(gradient + hessian @ step) / sizes
        change[free] = np.linalg.solve(unit_hessian[free][:, free], pull[free]) / sizes[free]
        limit = np.where(change > 0, high, low)
        room = np.divide(limit - step, change, out=np.full(len(step), np.inf), where=change != 0)
        if room[first := int(room.argmin())] < 1:
            step += room[first] * change
            step[first], free[first] = limit[first], False
            continue
        step += change
        inwards = np.where(free, 0.0, (gradient + hessian @ step) / sizes * np.where(step >= high, 1, -1))
        if inwards.max() <= 1e-9:
            break
        free[inwards.argmax()] = True
    return step


class _QuadraticModel:
    """The objective near a point, in each parameter's change over its scale, or the logarithm of its ratio."""

    def __init__(self, objective: Objective, origin: Array, derivatives: Derivatives) -> None:
        self.origin, self.bounds = origin, (objective.low, objective.high)
        # A logarithm cannot reach a bound of zero, so it serves only while the data tell the value from zero.
        is_wide = (objective.low >= 0) & (objective.high >= WIDE_RANGE * origin)
        self.logarithmic = objective.logarithmic | (is_wide & (origin**2 * np.diag(derivatives.hessian) > 4))
        self.scales = np.where(self.logarithmic, origin, objective.scales(origin))
        self.gradient = derivatives.gradient * self.scales
        hessian = derivatives.hessian * np.outer(self.scales, self.scales)
        self.hessian = hessian + np.diag(RIDGE * (np.diag(hessian) + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            self.low, self.high = (
                np.where(self.logarithmic, np.log(bound / origin), (bound - origin) / self.scales)
                for bound in self.bounds
            )
        self.newton_step = _bounded_step(self.gradient, self.hessian, self.low, self.high)

    def promise(self, step: Array) -> float:
        return float(-self.gradient @ step - step @ self.hessian @ step / 2)

    def step_within(self, radius: float) -> Array:
        """The least damped step that is no longer than the radius."""
        if np.linalg.norm(self.newton_step) <= radius:
            return self.newton_step
        curvatures, directions = np.linalg.eigh(self.hessian)
        pull = self.gradient * ~(((self.low >= 0) & (self.gradient > 0)) | ((self.high <= 0) & (self.gradient < 0)))
        dampings = np.linalg.norm(pull) / radius * np.geomspace(1e-12, 1, 200)
        lengths = np.linalg.norm(directions.T @ pull / (np.abs(curvatures) + dampings[:, None]), axis=1)
        damping = dampings[min(int(np.sum(lengths > radius)), len(dampings) - 1)]
        while True:
            step = _bounded_step(self.gradient, self.hessian + damping * np.eye(len(pull)), self.low, self.high)
            if np.linalg.norm(step) <= 1.5 * radius:
                return step
            damping *= 3

    def point(self, step: Array) -> Array:
        moved = np.where(
            self.logarithmic, self.origin * np.exp(step * self.logarithmic), self.origin + step * self.scales
        )
        return np.where(step <= self.low, self.bounds[0], np.where(step >= self.high, self.bounds[1], moved))


class _Descent:
    def __init__(self, objective: Objective, start: Array) -> None:
        self.objective, self.last_error, self.radius = objective, "", FIRST_RADIUS
        self.best, self.lowest = start, math.inf
        self.try_point(start, promising=True)

    def try_point(self, point: Array, *, promising: bool = False) -> float:
        """Move to a point if it is lower, and return by how much it is. An invalid point is infinitely high."""
        try:
            if promising and self.objective.anticipate:
                self.objective.anticipate(point)
            value = self.objective.value(point)
        except (InputError, SolverError) as error:
            self.last_error, value = str(error).splitlines()[0], math.inf
        if not math.isfinite(value):
            return -math.inf
        if (fall := self.lowest - value) > 0:
            self.best, self.lowest = point, value
        return fall

    def _model(self) -> _QuadraticModel | None:
        try:
            derivatives = self.objective.derivatives(self.best)
        except (InputError, SolverError) as error:
            self.last_error = str(error).splitlines()[0]
            return None
        is_finite = all(np.isfinite(part).all() for part in derivatives)
        return _QuadraticModel(self.objective, self.best, derivatives) if is_finite else None

    def _advance(self, model: _QuadraticModel) -> bool:
        """Shrink the trust region until a step gains, and return whether one did."""
        is_first = True
        while self.radius > SMALLEST_RADIUS:
            step = model.step_within(self.radius)
            fall, is_first = self.try_point(model.point(step), promising=is_first), False
            promise, length = model.promise(step), np.linalg.norm(step)
            if fall < promise / 4:
                self.radius = min(self.radius, float(length)) / 3
            elif fall > 0.6 * promise:
                self.radius = min(max(self.radius, 2.5 * float(length)), LARGEST_RADIUS)
            if fall > 0:
                return True
            if promise <= NOISE * self.objective.tolerance:
                break
        return False

    def _probe(self, model: _QuadraticModel) -> tuple[bool, bool]:
        """Try small steps, as a kink or a jump needs. Return whether all were valid, and whether any gained notably."""
        before, axes = self.lowest, np.eye(len(self.best))
        steps = [length * axis for axis in (*axes, *-axes) for length in (1e-2, 1e-3)]
        steps += [length * model.step_within(FIRST_RADIUS) for length in (1.0, 0.3, 0.1, 0.01)]
        falls = [self.try_point(model.point(step)) for step in steps]
        return bool(np.isfinite(falls).all()), before - self.lowest > NOISE * self.objective.tolerance

    def run(self, report: Callable[[int], None]) -> Minimum:
        tolerance, history = self.objective.tolerance, [self.lowest]
        reason = f"it reached the limit of {self.objective.iterations} iterations"
        while model := self._model():
            promise = model.promise(model.newton_step)
            if promise <= tolerance:
                if ((model.newton_step <= model.low) | (model.newton_step >= model.high)).any():
                    self.try_point(model.point(model.newton_step))
                return self._result("", history)
            if len(history) > self.objective.iterations:
                return self._result(reason, history)
            advanced = self._advance(model)
            history.append(self.lowest)
            report(len(history) - 1)
            is_creeping = (
                len(history) > STALL_ITERATIONS and history[-STALL_ITERATIONS] - self.lowest <= NOISE * tolerance
            )
            if is_creeping or not advanced:
                if promise <= 5 * NOISE * tolerance:
                    return self._result("", history)
                all_valid, gained = self._probe(model)
                if all_valid and not gained:
                    return self._result("", history)
                if not gained:
                    break
                self.radius = FIRST_RADIUS / 10
        cause = self.last_error or "its derivatives are not numbers"
        return self._result(f"it was stopped by values at which the case cannot be solved ({cause})", history)

    def _result(self, reason: str, history: list[float]) -> Minimum:
        return Minimum(self.best, self.lowest, not reason, reason, len(history) - 1)


def descend(objective: Objective, start: Array, report: Callable[[int], None] = lambda _: None) -> Minimum | None:
    """The best point found from `start`; None if the start is invalid. `report` is told the count of iterations."""
    descent = _Descent(objective, np.clip(start, objective.low, objective.high))
    return descent.run(report) if math.isfinite(descent.lowest) else None


def sum_of_squares(
    residuals: Callable[[Array], Array],
    bounds: tuple[Array, Array],
    scales: Callable[[Array], Array],
    floor: float,
    jacobian: Callable[[Array], Array] | None = None,
) -> Objective:
    """The likelihood of residuals that share one unknown sd, which is at least `floor`.

    Without a `jacobian`, forward differences stand in, which suits residuals that come from closed forms.
    """
    low, high = bounds

    @lru_cache(maxsize=2)
    def remembered(point: bytes) -> Array:
        return residuals(np.frombuffer(point))

    def differences(x: Array) -> Array:
        sizes, centre = DIFFERENCE_STEP * scales(x), remembered(x.tobytes())
        steps = np.where(x + sizes <= high, sizes, -sizes)
        return np.transpose([residuals(x + move) - centre for move in np.diag(steps)]) / steps

    def value(x: Array) -> float:
        misfits = remembered(x.tobytes())
        return len(misfits) / 2 * math.log(misfits @ misfits / len(misfits) + floor**2)

    def derivatives(x: Array) -> Derivatives:
        misfits, slopes = remembered(x.tobytes()), (jacobian or differences)(x)
        variance = misfits @ misfits / len(misfits) + floor**2
        return Derivatives(slopes.T @ misfits / variance, slopes.T @ slopes / variance)

    return Objective(value, derivatives, low, high, scales)
