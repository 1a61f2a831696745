"""How an uncertain value of a study is distributed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from pharmaflow.case.study_variables import Variable, VariableTable
from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.flowsheet.signals import Array
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, quantity, scale

Shape = Literal["normal", "lognormal", "uniform", "loguniform", "triangular"]
_KEYS = {
    **dict.fromkeys(["normal", "lognormal"], ("mean", "sd", "rsd", "min", "max")),
    **dict.fromkeys(["uniform", "loguniform"], ("min", "max")),
    "triangular": ("min", "max", "mode"),
}
LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Distribution:
    """A distribution in SI.

    `centre` is the mean, or a triangle's peak. A normal or lognormal distribution is truncated at `low` and `high`.
    """

    shape: Shape
    centre: float = math.nan
    sd: float = math.nan
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False

    def _underlying_normal(self) -> tuple[float, float, float, float]:
        """Return the underlying normal's mean and sd, and its probabilities below `low` and below `high`."""
        from scipy.special import ndtr

        mean, sd, low, high = self.centre, self.sd, self.low, self.high
        if self.shape == "lognormal":
            sd = math.sqrt(math.log1p((sd / mean) ** 2))
            mean = math.log(mean) - sd**2 / 2
            low, high = (math.log(end) if end > 0 else -math.inf for end in (low, high))
        return mean, sd, float(ndtr((low - mean) / sd)), float(ndtr((high - mean) / sd))

    def probability_within_bounds(self) -> float:
        """Return the probability that the untruncated distribution has between `low` and `high`."""
        return float(np.diff(self._underlying_normal()[2:])[0]) if self.shape.endswith("normal") else 1.0

    def quantile(self, probability: Array) -> Array:
        from scipy.special import ndtri

        low, high = self.low, self.high
        if self.shape == "uniform":
            # Rounding would otherwise give each end half the weight of the other whole numbers.
            low, high = low - self.whole / 2, high + self.whole / 2
            values = low + probability * (high - low)
        elif self.shape == "loguniform":
            values = low * (high / low) ** probability
        elif self.shape == "triangular":
            rising = low + np.sqrt(probability * (high - low) * (self.centre - low))
            falling = high - np.sqrt((1 - probability) * (high - low) * (high - self.centre))
            values = np.where(probability * (high - low) < self.centre - low, rising, falling)
        else:
            mean, sd, below_low, below_high = self._underlying_normal()
            values = mean + sd * ndtri(below_low + probability * (below_high - below_low))
            values = np.exp(values) if self.shape == "lognormal" else values
        return np.clip(np.round(values) if self.whole else values, self.low, self.high)


class Uncertain(VariableTable):
    """The distribution of one value. With `sd` or `rsd` it is normal, and with only `min` and `max` uniform."""

    distribution: Shape | None = None
    """Its shape."""
    mean: Any = None
    """The mean of a normal or lognormal distribution; by default, the case's own value."""
    sd: Any = None
    """The standard deviation."""
    rsd: Annotated[Quantity, Measure("%", above=0)] | None = None
    """In place of `sd`: the standard deviation as a share of the mean."""
    min: Any = None
    """The lowest value. A normal or lognormal distribution is cut off here."""
    max: Any = None
    """The highest value."""
    mode: Any = None
    """The peak of a triangular distribution; by default, the case's own value."""

    @property
    def shape(self) -> Shape:
        if self.distribution:
            return self.distribution
        if self.sd is not None or self.rsd is not None or self.mean is not None:
            return "normal"
        return "uniform" if self.mode is None else "triangular"

    @property
    def numbers(self) -> dict[str, Any]:
        """The keys that are values of the variable."""
        return {key: value for key in ("mean", "min", "max", "mode", "sd") if (value := getattr(self, key)) is not None}

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        for key in [*self.numbers, *(["rsd"] if self.rsd else [])]:
            if key not in _KEYS[self.shape]:
                yield Problem(key, f"a {self.shape} distribution takes {', '.join(_KEYS[self.shape])}")
        if not self.shape.endswith("normal"):
            if self.min is None or self.max is None:
                yield Problem("", "needs min and max" + ("" if self.distribution else ", or sd, or rsd"))
        elif (self.sd is None) == (self.rsd is None):
            yield Problem("sd", "give sd or rsd" + (", not both" if self.rsd else ""))

    def _numbers_in_si(self, variable: Variable) -> dict[str, float]:
        problems: list[Problem] = []
        numbers: dict[str, float] = {}
        for key, given in self.numbers.items():
            with collect_problems(problems, key):
                numbers[key] = float(quantity(given, variable.unit, difference=variable.difference or key == "sd"))
        if problems:
            raise InputError(problems)
        return numbers

    def resolve(self, variable: Variable) -> Distribution:
        """Return the distribution in SI, centred on the case's own value where no centre is given."""
        numbers = self._numbers_in_si(variable)
        shape, low, high = self.shape, numbers.get("min", -math.inf), numbers.get("max", math.inf)
        if low >= high:
            raise InputError("must be above min", where="max")
        if shape.endswith("uniform"):
            if shape == "loguniform" and low <= 0:
                raise InputError("must be above zero for a loguniform distribution", where="min")
            return Distribution(shape, low=low, high=high, whole=variable.whole)
        key = "mode" if shape == "triangular" else "mean"
        if (centre := numbers.get(key, variable.nominal)) is None:
            raise InputError("is missing, and the case has no one value to take in its place", where=key)
        if shape == "triangular":
            if not low <= centre <= high:
                raise InputError(f"{variable.show(centre)} is not between min and max", where=key)
            return Distribution(shape, centre, low=low, high=high, whole=variable.whole)
        sd = abs(centre) * self.rsd if self.rsd else numbers["sd"]
        normal = Distribution(shape, centre, sd, low, high, variable.whole)
        self._check_normal(normal, variable)
        return normal

    def _check_normal(self, normal: Distribution, variable: Variable) -> None:
        """Refuse a normal or lognormal distribution that is ambiguous or cannot be sampled."""
        if self.rsd and scale(variable.unit or "").offset and not variable.difference:
            raise InputError("a share of a temperature is ambiguous; give sd", where="rsd")
        if normal.shape == "lognormal" and normal.centre <= 0:
            raise InputError("must be above zero for a lognormal distribution", where="mean")
        if normal.sd <= 0:
            cause = "a mean of zero needs sd in place of rsd" if self.rsd else "must be above zero"
            raise InputError(cause, where="sd")
        if normal.probability_within_bounds() < LEAST_PROBABILITY:
            raise InputError(f"min and max leave almost nothing of a distribution about {variable.show(normal.centre)}")
