"""One stage of Hurley's procedure (2022, §2.3.1): a unit's mean at each condition and its one R, from all its tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pharmaflow.estimation.tracer.response import ResponseModel
from pharmaflow.rtd.base import RTD, Array
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.tanks import Tanks

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

MOST_DELAY_SHARE = 0.995
DIFFERENCE_STEP = 1e-4
DELAY_SHARE = None
"""In a key, in place of a condition: the share of the unit's mean that is delay, which R fixes."""


class Condition(NamedTuple):
    """In kg/h and rpm."""

    flow: float
    speed: float | None

    def __str__(self) -> str:
        return f"{self.flow:g} kg/h" + ("" if self.speed is None else f" and {self.speed:g} rpm")


ParameterKey = tuple[str, Condition | None]
"""An unknown: a unit's mean at a condition, or its delay's share."""


@dataclass(frozen=True, eq=False)
class MeasuredTest:
    """One tracer test as read from its file, with the units that its tracer passed."""

    where: str
    response: ResponseModel
    conditions: Mapping[str, Condition]
    """The operating conditions of each fitted unit that the tracer passed."""
    tanks: Mapping[str, float]
    given: Sequence[RTD]
    """The distributions of the other units that it passed."""

    @property
    def keys(self) -> list[ParameterKey]:
        return [(unit, key) for unit, condition in self.conditions.items() for key in (condition, DELAY_SHARE)]

    def rtd(self, values: Mapping[ParameterKey, float]) -> RTD:
        means = {unit: values[unit, condition] for unit, condition in self.conditions.items()}
        return series(
            *self.given, *(Tanks(m, self.tanks[unit], m * values[unit, DELAY_SHARE]) for unit, m in means.items())
        )

    def residuals(self, values: Mapping[ParameterKey, float]) -> Array:
        return self.response.residuals(self.rtd(values))

    def jacobian(self, values: Mapping[ParameterKey, float], keys: Sequence[ParameterKey]) -> Array:
        jacobian = np.zeros((len(self.response.time), len(keys)))
        for key in (key for key in self.keys if key in keys):
            step = DIFFERENCE_STEP if key[1] is DELAY_SHARE else DIFFERENCE_STEP * values[key]
            low, high = max(values[key] - step, 0.0), values[key] + step
            change = self.residuals({**values, key: high}) - self.residuals({**values, key: low})
            jacobian[:, keys.index(key)] = change / (high - low)
        return jacobian

    def noise(self, values: Mapping[ParameterKey, float]) -> tuple[float, float]:
        """The residuals' sd, and the factor by which their autocorrelation enlarges its effect."""
        residuals = self.residuals(values)
        sum_of_squares, count = max(float(residuals @ residuals), 1e-16), len(residuals)
        rho = min(float(residuals[1:] @ residuals[:-1]) / sum_of_squares, 1 - 2 / count)
        factor = np.sqrt((1 + rho) / (1 - rho)) if rho > 3 / np.sqrt(count) else 1.0
        return float(np.sqrt(sum_of_squares / max(count - 3, 1))), float(factor)

    def r2(self, values: Mapping[ParameterKey, float]) -> float:
        return float(1 - np.sum(self.residuals(values) ** 2) / self.response.baseline_sum_of_squares)


class Estimates(NamedTuple):
    """All that has been fitted so far. The covariance is in the order of `values`."""

    values: dict[ParameterKey, float]
    covariance: Array

    def among(self, keys: Sequence[ParameterKey]) -> Array:
        indices = [list(self.values).index(key) for key in keys]
        return self.covariance[np.ix_(indices, indices)]


def _first_guess(
    unit: str, tests: Sequence[MeasuredTest], earlier: Mapping[ParameterKey, float]
) -> dict[ParameterKey, float]:
    """The best of a coarse scan, since a mean far from the truth predicts nothing where the tracer is."""

    def scan(share: float, condition: Condition) -> tuple[float, float]:
        replicates = [test for test in tests if test.conditions[unit] == condition]
        means = max(test.response.time[-1] for test in replicates) * np.geomspace(0.004, 1.0, 28)
        trials = ({**earlier, (unit, DELAY_SHARE): share, (unit, condition): mean} for mean in means)
        misfits = [sum(1 - test.r2(values) for test in replicates) for values in trials]
        return min(misfits), float(means[np.argmin(misfits)])

    conditions = sorted({test.conditions[unit] for test in tests})
    scans = {share: [scan(share, condition) for condition in conditions] for share in (0.15, 0.6)}
    share = min(scans, key=lambda tried: sum(misfit for misfit, _ in scans[tried]))
    guess: dict[ParameterKey, float] = {
        (unit, condition): mean for condition, (_, mean) in zip(conditions, scans[share], strict=True)
    }
    return guess | {(unit, DELAY_SHARE): share}


def _solve_least_squares(
    tests: Sequence[MeasuredTest], earlier: Mapping[ParameterKey, float], guess: dict[ParameterKey, float], sds: Array
) -> "OptimizeResult":
    from scipy.optimize import least_squares

    keys, first = list(guess), np.array(list(guess.values()))

    def at(x: Array) -> dict[ParameterKey, float]:
        return {**earlier, **dict(zip(keys, x.tolist(), strict=True))}

    return least_squares(
        lambda x: np.concatenate([test.residuals(at(x)) / sd for test, sd in zip(tests, sds, strict=True)]),
        first,
        lambda x: np.vstack([test.jacobian(at(x), keys) / sd for test, sd in zip(tests, sds, strict=True)]),
        bounds=(np.append(first[:-1] / 1000, 0.0), np.append(first[:-1] * 1000, MOST_DELAY_SHARE)),
        x_scale=np.append(first[:-1], 1.0),
        ftol=1e-7,
        max_nfev=60,
    )


def fit_stage(unit: str, tests: Sequence[MeasuredTest], known: Estimates) -> tuple[Estimates, Array, bool]:
    """Fit one unit, given the estimates for the units before it.

    Return the estimates so far, the covariance of this unit's from its own tests alone, and whether the fit converged.
    """
    estimates, sds = _first_guess(unit, tests, known.values), np.ones(len(tests))
    for _ in range(2):
        solution = _solve_least_squares(tests, known.values, estimates, sds)
        estimates = dict(zip(estimates, solution.x.tolist(), strict=True))
        values = known.values | estimates
        sds = np.array([np.prod(test.noise(values)) for test in tests])
    jacobian = np.vstack([test.jacobian(values, list(values)) / sd for test, sd in zip(tests, sds, strict=True)])
    by_earlier, by_own = np.hsplit(jacobian, [len(known.values)])
    # The small ridge on the diagonal gives a mean that its tests cannot see a vast error, where an inverse would fail.
    sizes = np.append(list(estimates.values())[:-1], 1.0)
    own_covariance = np.linalg.inv(by_own.T @ by_own + np.diag(1e-6 / sizes**2))
    # An error in an earlier unit moves this unit's best fit by `sensitivity` times as much.
    sensitivity = -own_covariance @ by_own.T @ by_earlier
    cross_covariance = sensitivity @ known.covariance
    covariance = np.block(
        [[known.covariance, cross_covariance.T], [cross_covariance, own_covariance + cross_covariance @ sensitivity.T]]
    )
    return Estimates(values, covariance), own_covariance, bool(solution.success)
