"""One stage of Hurley's procedure (2022, §2.3.1): a unit's mean at each condition and its one R, from all its tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.estimation.tracer.response import Response
from pharmaflow.rtd.base import RTD, Array
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.tanks import Tanks

MOST_DELAY = 0.995
STEP = 1e-4
RATIO = None
"""In a key, in place of a condition: the share of the unit's mean that is delay, which R fixes."""


class Condition(NamedTuple):
    """In kg/h and rpm."""

    flow: float
    speed: float | None

    def __str__(self) -> str:
        return f"{self.flow:g} kg/h" + ("" if self.speed is None else f" and {self.speed:g} rpm")


Key = tuple[str, Condition | None]
"""An unknown: a unit's mean at a condition, or its delay's share."""


@dataclass(frozen=True, eq=False)
class Test:
    where: str
    response: Response
    conditions: Mapping[str, Condition]
    """Of each fitted unit that the tracer passed."""
    tanks: Mapping[str, float]
    given: Sequence[RTD]
    """The distributions of the other units that it passed."""

    @property
    def keys(self) -> list[Key]:
        return [(unit, own) for unit, condition in self.conditions.items() for own in (condition, RATIO)]

    def rtd(self, values: Mapping[Key, float]) -> RTD:
        means = {unit: values[unit, condition] for unit, condition in self.conditions.items()}
        return series(*self.given, *(Tanks(m, self.tanks[unit], m * values[unit, RATIO]) for unit, m in means.items()))

    def residuals(self, values: Mapping[Key, float]) -> Array:
        return self.response.residuals(self.rtd(values))

    def slopes(self, values: Mapping[Key, float], keys: Sequence[Key]) -> Array:
        slopes = np.zeros((len(self.response.time), len(keys)))
        for key in (key for key in self.keys if key in keys):
            step = STEP if key[1] is RATIO else STEP * values[key]
            low, high = max(values[key] - step, 0.0), values[key] + step
            change = self.residuals({**values, key: high}) - self.residuals({**values, key: low})
            slopes[:, keys.index(key)] = change / (high - low)
        return slopes

    def noise(self, values: Mapping[Key, float]) -> tuple[float, float]:
        """The residuals' sd, and the factor by which their autocorrelation enlarges its effect."""
        residuals = self.residuals(values)
        squares, count = max(float(residuals @ residuals), 1e-16), len(residuals)
        lagged = min(float(residuals[1:] @ residuals[:-1]) / squares, 1 - 2 / count)
        factor = np.sqrt((1 + lagged) / (1 - lagged)) if lagged > 3 / np.sqrt(count) else 1.0
        return float(np.sqrt(squares / max(count - 3, 1))), float(factor)

    def r2(self, values: Mapping[Key, float]) -> float:
        return float(1 - np.sum(self.residuals(values) ** 2) / self.response.baseline_squares)


class Known(NamedTuple):
    """All that has been fitted so far. The covariance is in the order of `values`."""

    values: dict[Key, float]
    covariance: Array

    def among(self, keys: Sequence[Key]) -> Array:
        places = [list(self.values).index(key) for key in keys]
        return self.covariance[np.ix_(places, places)]


def _first_guess(unit: str, tests: Sequence[Test], earlier: Mapping[Key, float]) -> dict[Key, float]:
    """The best of a coarse scan, since a mean far from the truth predicts nothing where the tracer is."""

    def scanned(share: float, condition: Condition) -> tuple[float, float]:
        own = [test for test in tests if test.conditions[unit] == condition]
        means = max(test.response.time[-1] for test in own) * np.geomspace(0.004, 1.0, 28)
        trials = ({**earlier, (unit, RATIO): share, (unit, condition): mean} for mean in means)
        misfits = [sum(1 - test.r2(values) for test in own) for values in trials]
        return min(misfits), float(means[np.argmin(misfits)])

    conditions = sorted({test.conditions[unit] for test in tests})
    scans = {share: [scanned(share, condition) for condition in conditions] for share in (0.15, 0.6)}
    share = min(scans, key=lambda own: sum(misfit for misfit, _ in scans[own]))
    guess: dict[Key, float] = {
        (unit, condition): mean for condition, (_, mean) in zip(conditions, scans[share], strict=True)
    }
    return guess | {(unit, RATIO): share}


def _searched(tests: Sequence[Test], earlier: Mapping[Key, float], guess: dict[Key, float], sds: Array) -> Any:
    from scipy.optimize import least_squares

    keys, first = list(guess), np.array(list(guess.values()))

    def at(x: Array) -> dict[Key, float]:
        return {**earlier, **dict(zip(keys, x.tolist(), strict=True))}

    return least_squares(
        lambda x: np.concatenate([test.residuals(at(x)) / sd for test, sd in zip(tests, sds, strict=True)]),
        first,
        lambda x: np.vstack([test.slopes(at(x), keys) / sd for test, sd in zip(tests, sds, strict=True)]),
        bounds=(np.append(first[:-1] / 1000, 0.0), np.append(first[:-1] * 1000, MOST_DELAY)),
        x_scale=np.append(first[:-1], 1.0),
        ftol=1e-7,
        max_nfev=60,
    )


def fit_stage(unit: str, tests: Sequence[Test], known: Known) -> tuple[Known, Array, bool]:
    """What is known once the unit is fitted; the covariance of its unknowns from its own tests; and convergence."""
    found, sds = _first_guess(unit, tests, known.values), np.ones(len(tests))
    for _ in range(2):
        search = _searched(tests, known.values, found, sds)
        found = dict(zip(found, search.x.tolist(), strict=True))
        values = known.values | found
        sds = np.array([np.prod(test.noise(values)) for test in tests])
    slopes = np.vstack([test.slopes(values, list(values)) / sd for test, sd in zip(tests, sds, strict=True)])
    before, own = np.hsplit(slopes, [len(known.values)])
    # The speck on the diagonal gives a mean that its tests cannot see a vast error, where an inverse would fail.
    sizes = np.append(list(found.values())[:-1], 1.0)
    alone = np.linalg.inv(own.T @ own + np.diag(1e-6 / sizes**2))
    # An error in an earlier unit moves this unit's best fit by `carried` times as much.
    carried = -alone @ own.T @ before
    shared = carried @ known.covariance
    covariance = np.block([[known.covariance, shared.T], [shared, alone + shared @ carried.T]])
    return Known(values, covariance), alone, bool(search.success)
