"""One stage of Hurley's procedure (2022, §2.3.1): a unit's mean at each condition and its one R, from all its tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.estimation.optimiser.gauss_newton import Minimum, descend, sum_of_squares
from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation
from pharmaflow.estimation.statistics.covariance import ErrorGroup, Linearisation
from pharmaflow.estimation.tracer.response import ResponseModel
from pharmaflow.rtd.base import RTD, Array
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.tanks import Tanks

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


class Noise(NamedTuple):
    """What one test's residuals say about its errors."""

    sd: float
    autocorrelation: Autocorrelation | None

    @property
    def effective_sd(self) -> float:
        """That of independent errors which would tell as little. It weighs the test against the others."""
        return self.sd * (self.autocorrelation.correlation_time**0.5 if self.autocorrelation else 1.0)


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

    def noise(self, values: Mapping[ParameterKey, float]) -> Noise:
        residuals = self.residuals(values)
        sd = np.sqrt(max(float(residuals @ residuals), 1e-16) / max(len(residuals) - 3, 1))
        return Noise(float(sd), Autocorrelation.of([residuals]))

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
) -> Minimum:
    keys, first = list(guess), np.array(list(guess.values()))

    def at(x: Array) -> dict[ParameterKey, float]:
        return {**earlier, **dict(zip(keys, x.tolist(), strict=True))}

    objective = sum_of_squares(
        lambda x: np.concatenate([test.residuals(at(x)) / sd for test, sd in zip(tests, sds, strict=True)]),
        (np.append(first[:-1] / 1000, 0.0), np.append(first[:-1] * 1000, MOST_DELAY_SHARE)),
        lambda x: np.append(x[:-1], 1.0),
        floor=1e-8,
        jacobian=lambda x: np.vstack([test.jacobian(at(x), keys) / sd for test, sd in zip(tests, sds, strict=True)]),
    )
    if not (minimum := descend(objective, first)):
        raise SolverError(f"{tests[0].where}: the model has no value at the first guess")
    return minimum


def fit_stage(unit: str, tests: Sequence[MeasuredTest], known: Estimates) -> tuple[Estimates, Array, bool]:
    """Fit one unit, given the estimates for the units before it.

    Return the estimates so far, the covariance of this unit's from its own tests alone, and whether the fit converged.
    """
    estimates, sds = _first_guess(unit, tests, known.values), np.ones(len(tests))
    for _ in range(2):
        solution = _solve_least_squares(tests, known.values, estimates, sds)
        estimates = dict(zip(estimates, solution.values.tolist(), strict=True))
        values = known.values | estimates
        noises = [test.noise(values) for test in tests]
        sds = np.array([noise.effective_sd for noise in noises])
    jacobians = [test.jacobian(values, list(values)) / sd for test, sd in zip(tests, sds, strict=True)]
    by_earlier, by_own = zip(*(np.hsplit(jacobian, [len(known.values)]) for jacobian in jacobians), strict=True)
    groups = [
        ErrorGroup(rows, (noise.sd / noise.effective_sd) ** 2, autocorrelation=noise.autocorrelation)
        for rows, noise in zip(by_own, noises, strict=True)
    ]
    # A vague prior gives a mean that its tests cannot see a vast error.
    prior = ErrorGroup(np.diag(1e-3 / np.append(list(estimates.values())[:-1], 1.0)))
    linearisation = Linearisation([*groups, prior])
    own_covariance = linearisation.covariance
    # An error in an earlier unit moves this unit's best fit by `sensitivity` times as much.
    sensitivity = -np.vstack(linearisation.gains[:-1]).T @ np.vstack(by_earlier)
    cross_covariance = sensitivity @ known.covariance
    covariance = np.block(
        [[known.covariance, cross_covariance.T], [cross_covariance, own_covariance + cross_covariance @ sensitivity.T]]
    )
    return Estimates(values, covariance), own_covariance, solution.converged
