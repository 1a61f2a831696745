"""A weighted fit of one of Hurley's laws (2022, Eqs. 16 and 17) to mean residence times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.estimation.statistics.covariance import ErrorGroup, Linearisation, contradicts_stated_errors
from pharmaflow.rtd.base import Array
from pharmaflow.units.tables.residence_laws import ResidenceLaw

UNITS = {"a": "s·kg/h", "b": "s·rpm", "c": "s·rpm·kg/h", "d": "s"}


@dataclass(frozen=True, eq=False)
class Means:
    """In the laws' own units: kg/h, rpm and s."""

    flow: Array
    speed: Array | None
    mean: Array
    covariance: Array | None
    """Of the means; None if their errors are unknown."""

    @property
    def error(self) -> Array | None:
        return None if self.covariance is None else np.sqrt(np.diag(self.covariance))


def _round_significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True, eq=False)
class LawFit:
    """The laws are linear in their coefficients, so the fit has one answer and needs no first guess."""

    means: Means
    law: str
    power: float
    weights: str
    """Each squared residual is divided by the mean's "error", by its "variance", or by nothing ("equal")."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("a", "b", "c", "d") if self.law == "flow-speed" else ("e", "d")

    def unit(self, name: str) -> str:
        return UNITS.get(name) or f"s·(kg/h)^{self.power:g}"

    def _table(self, values: Array) -> dict[str, Any]:
        table = {"law": self.law, **dict(zip(self.names, map(float, values), strict=True))}
        return table | ({"power": self.power} if self.law == "flow" else {})

    def terms(self, flow: Array, speed: Array | None) -> Array:
        """What each coefficient multiplies, by the flowsheet's own law: a row for each condition."""
        laws = [ResidenceLaw.read(self._table(values)) for values in np.eye(len(self.names))]
        conditions = zip((flow / 3600).tolist(), (0 * flow if speed is None else speed / 60).tolist(), strict=True)
        return np.array([[law.mean(*condition) for law in laws] for condition in conditions])

    @cached_property
    def design(self) -> Array:
        return self.terms(self.means.flow, self.means.speed)

    @cached_property
    def _root_weights(self) -> Array:
        error, exponent = self.means.error, {"error": 0.5, "variance": 1.0, "equal": 0.0}[self.weights]
        return np.ones(len(self.design)) if error is None else error**-exponent

    @cached_property
    def _linearisation(self) -> Linearisation:
        weights = self._root_weights
        variance = self._stated_covariance * np.outer(weights, weights)
        return Linearisation([ErrorGroup(self.design * weights[:, None], variance)])

    @property
    def _gain(self) -> Array:
        """The coefficients are this matrix times the means."""
        return self._linearisation.gains[0].T * self._root_weights

    @cached_property
    def values(self) -> Array:
        return self._gain @ self.means.mean

    @property
    def fitted(self) -> Array:
        return self.design @ self.values

    @property
    def r2(self) -> float:
        """Unweighted: the share of the means' variance that the law explains."""
        total = np.sum((self.means.mean - self.means.mean.mean()) ** 2)
        return float(1 - np.sum((self.means.mean - self.fitted) ** 2) / total) if total else float("nan")

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean((self.means.mean - self.fitted) ** 2)))

    @property
    def _stated_covariance(self) -> Array:
        return np.eye(len(self.design)) if self.means.covariance is None else self.means.covariance

    @cached_property
    def scatter(self) -> float:
        """The residuals' size, beside what the stated errors would leave; in seconds, if none are stated."""
        residual_maker, variances = (
            np.eye(len(self.design)) - self.design @ self._gain,
            np.diag(self._stated_covariance),
        )
        expected = np.sum(np.diag(residual_maker @ self._stated_covariance @ residual_maker.T) / variances)
        return float(np.sqrt(np.sum((self.means.mean - self.fitted) ** 2 / variances) / expected))

    @cached_property
    def covariance(self) -> Array:
        """The means' errors carried through the fit, whatever its weights, and enlarged to match the residuals."""
        factor = self.scatter if self.means.covariance is None else max(self.scatter, 1.0)
        return factor**2 * self._linearisation.covariance

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def grid(self, points: int = 41) -> tuple[Array, Array | None, Array]:
        """Flows and speeds across the tested ranges, and the law's mean: a row for each speed."""
        flows = np.geomspace(self.means.flow.min(), self.means.flow.max(), points)
        if self.law == "flow" or self.means.speed is None:
            return flows, None, (self.terms(flows, None) @ self.values)[None]
        speeds = np.linspace(self.means.speed.min(), self.means.speed.max(), points)
        terms = self.terms(np.tile(flows, points), np.repeat(speeds, points))
        return flows, speeds, (terms @ self.values).reshape(points, points)

    def as_table(self) -> dict[str, Any]:
        """The law as a case states it, valid over the tested ranges. Terms that nearly cancel keep more digits."""
        for digits in range(4, 16):
            values = np.array([_round_significant(value, digits) for value in self.values])
            if np.allclose(self.design @ values, self.fitted, rtol=5e-4, atol=0):
                break
        table, speed = self._table(values), self.means.speed if self.law == "flow-speed" else None
        for key, tested, unit in (("flow_range", self.means.flow, "kg/h"), ("speed_range", speed, "rpm")):
            if tested is not None:
                table[key] = [f"{end:.10g} {unit}" for end in (tested.min(), tested.max())]
        return table

    def diagnose(self) -> list[str]:
        warnings, freedom, speed = [], len(self.design) - len(self.names), self.means.speed
        if self.means.covariance is not None and contradicts_stated_errors(freedom * self.scatter**2, freedom):
            warnings.append(
                f"The means lie {self.scatter:.2g} times further from the law than their errors allow, so the law is "
                "only an approximation or the errors are too small. The standard errors are enlarged by that factor."
            )
        if (least := self.grid(11)[2].min()) <= 0:
            warnings.append(f"Within the tested ranges the law falls to {least:.3g} s; a run there will be refused.")
        if self.law == "flow" and speed is not None and np.ptp(speed):
            warnings.append('The speeds differ, but the law "flow" ignores them.')
        return warnings


def fit_law(means: Means, law: str | None, power: float, weights: str) -> LawFit:
    """By default, the law is "flow-speed" if there are several speeds."""
    speeds = 0 if means.speed is None else len(np.unique(means.speed))
    fit = LawFit(means, law or ("flow-speed" if speeds > 1 else "flow"), float(power), weights)
    if fit.law == "flow-speed" and speeds < 2:
        raise InputError('the law "flow-speed" needs at least two speeds; with one or none, fit the law "flow"')
    if len(np.unique(means.flow)) < 2:
        raise InputError("a law needs at least two flows, and every mean is at the same one")
    if len(means.mean) <= (count := len(fit.names)):
        cause = f"the law {quoted(fit.law)} has {count} coefficients, so it needs at least {count + 1} means"
        raise InputError(f"{cause}; there are {len(means.mean)}")
    if np.linalg.matrix_rank(fit.design / np.abs(fit.design).max(axis=0), tol=1e-8) < count:
        raise InputError(
            "these conditions cannot separate the flow from the speed; test two speeds at each of two flows"
        )
    return fit
