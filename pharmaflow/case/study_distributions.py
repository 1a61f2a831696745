"""How an uncertain value of a study is distributed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from pharmaflow.case.study_variables import Link, Variable
from pharmaflow.errors import InputError, Problem, collecting
from pharmaflow.flowsheet.signals import Array
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, quantity, scale

Shape = Literal["normal", "lognormal", "uniform", "loguniform", "triangular"]
_KEYS = {
    **dict.fromkeys(["normal", "lognormal"], ("mean", "sd", "rsd", "min", "max")),
    **dict.fromkeys(["uniform", "loguniform"], ("min", "max")),
    "triangular": ("min", "max", "mode"),
}
LEAST_KEPT = 1e-6


@dataclass(frozen=True)
class Distribution:
    """In SI. `centre` is the mean, or a triangle's peak. A normal or lognormal one is cut off at `low` and `high`."""

    shape: Shape
    centre: float = math.nan
    sd: float = math.nan
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False

    def _normal(self) -> tuple[float, float, float, float]:
        """The underlying normal's mean and sd, and its probabilities below `low` and below `high`."""
        from scipy.special import ndtr

        mean, sd, low, high = self.centre, self.sd, self.low, self.high
        if self.shape == "lognormal":
            sd = math.sqrt(math.log1p((sd / mean) ** 2))
            mean = math.log(mean) - sd**2 / 2
            low, high = (math.log(end) if end > 0 else -math.inf for end in (low, high))
        return mean, sd, float(ndtr((low - mean) / sd)), float(ndtr((high - mean) / sd))

    def kept(self) -> float:
        """The share of the uncut distribution that lies between `low` and `high`."""
        return float(np.diff(self._normal()[2:])[0]) if self.shape.endswith("normal") else 1.0

    def quantile(self, share: Array) -> Array:
        from scipy.special import ndtri

        low, high = self.low, self.high
        if self.shape == "uniform":
            # Rounding would otherwise give each end half the weight of the other whole numbers.
            low, high = low - self.whole / 2, high + self.whole / 2
            values = low + share * (high - low)
        elif self.shape == "loguniform":
            values = low * (high / low) ** share
        elif self.shape == "triangular":
            rising = low + np.sqrt(share * (high - low) * (self.centre - low))
            falling = high - np.sqrt((1 - share) * (high - low) * (high - self.centre))
            values = np.where(share * (high - low) < self.centre - low, rising, falling)
        else:
            mean, sd, below, within = self._normal()
            values = mean + sd * ndtri(below + share * (within - below))
            values = np.exp(values) if self.shape == "lognormal" else values
        return np.clip(np.round(values) if self.whole else values, self.low, self.high)


class Uncertain(Link):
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
        bell = self.sd is not None or self.rsd is not None or self.mean is not None
        return self.distribution or ("normal" if bell else "uniform" if self.mode is None else "triangular")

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

    def resolved(self, variable: Variable) -> Distribution:
        """The distribution in SI, with the case's own value where none is given."""
        problems: list[Problem] = []
        read: dict[str, float] = {}
        for key, given in self.numbers.items():
            with collecting(problems, key):
                read[key] = float(quantity(given, variable.unit, difference=variable.difference or key == "sd"))
        if problems:
            raise InputError(problems)
        shape, low, high = self.shape, read.get("min", -math.inf), read.get("max", math.inf)
        if low >= high:
            raise InputError("must be above min", where="max")
        if shape.endswith("uniform"):
            if shape == "loguniform" and low <= 0:
                raise InputError("must be above zero for a loguniform distribution", where="min")
            return Distribution(shape, low=low, high=high, whole=variable.whole)
        key = "mode" if shape == "triangular" else "mean"
        if (centre := read.get(key, variable.own)) is None:
            raise InputError("is missing, and the case has no one value to take in its place", where=key)
        if shape == "triangular":
            if not low <= centre <= high:
                raise InputError(f"{variable.show(centre)} is not between min and max", where=key)
            return Distribution(shape, centre, low=low, high=high, whole=variable.whole)
        if self.rsd and scale(variable.unit or "").offset and not variable.difference:
            raise InputError("a share of a temperature is ambiguous; give sd", where="rsd")
        if shape == "lognormal" and centre <= 0:
            raise InputError("must be above zero for a lognormal distribution", where=key)
        if (sd := abs(centre) * self.rsd if self.rsd else read["sd"]) <= 0:
            raise InputError(
                "a mean of zero needs sd in place of rsd" if self.rsd else "must be above zero", where="sd"
            )
        made = Distribution(shape, centre, sd, low, high, variable.whole)
        if made.kept() < LEAST_KEPT:
            raise InputError(f"min and max leave almost nothing of a distribution about {variable.show(centre)}")
        return made
