"""How much solute a liquid can hold: an exponential in the temperature, a polynomial or a table."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Literal

from pyomo.core import exp, inequality, log

from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum, minimum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.parameters import Measure, Number, Parameters, Temperature
from pharmaflow.quantities import PLAIN, Quantity, scale

LEAST_SOLUBILITY = 1e-9
"""In SI. A polynomial is not followed below this."""

Concentration = Annotated[Quantity, Measure(None, above=0)]
FixedTemperature = Annotated[Quantity, Measure("°C", above=0, constant=True)]


class Polynomial(Parameters):
    """solubility = c₀ + c₁·T + c₂·T² + …, as handbooks print it."""

    coefficients: tuple[Number, ...]
    """Plain numbers, from the constant term up."""
    unit: str
    """The unit of the sum, such as "g/kg" or "g/L"."""
    temperature_unit: Literal["K", "°C"]
    """The unit in which T enters."""

    def value(self, temperature: Expr, t: float) -> Expr:
        """Inside `build`: the solubility in SI."""
        reading = scale(self.temperature_unit).from_si(temperature)
        total = 0.0
        for coefficient in reversed(self.coefficients):
            total = total * reading + coefficient[t]
        return scale(self.unit).factor * total


class SolubilityTable(Parameters):
    """Measured solubilities. Their logarithm is linear between two temperatures, and goes on so beyond the ends."""

    temperatures: tuple[FixedTemperature, ...]
    """Two or more, in rising order. Leaving their range is a warning."""
    values: tuple[Concentration, ...]
    """The solubility at each."""

    def value(self, temperature: Expr, t: float) -> Expr:
        """Inside `build`: the solubility in SI."""
        points = [(at[t], log(value[t])) for at, value in zip(self.temperatures, self.values, strict=True)]
        logarithm = points[0][1]
        for index, ((low, first), (high, second)) in enumerate(pairwise(points)):
            progress = (temperature - low) / (high - low)
            progress = maximum(progress, 0.0) if index else progress
            progress = minimum(progress, 1.0) if index < len(points) - 2 else progress
            logarithm += progress * (second - first)
        return exp(logarithm)

    def check_parameters(self) -> Iterator[Problem]:
        if len(self.temperatures) < 2 or any(low >= high for low, high in pairwise(self.temperatures)):
            yield Problem("temperatures", "give two or more, each above the one before")
        elif len(self.values) != len(self.temperatures):
            yield Problem("values", f"needs {len(self.temperatures)} solubilities, one for each of the temperatures")


class Solubility(Parameters):
    """The solubility, for each kg (as "g/kg") or each litre (as "g/L") of all the other liquids.

    saturation = value·exp(temperature_coefficient·(T − at))·exp(−antisolvent_coefficient·x)

    x is the antisolvent's share of those liquids, by mass. A `polynomial` or a `table` can replace the first factor.
    """

    value: Concentration | None = None
    """The solubility at the temperature `at`, with no antisolvent."""
    at: Temperature = Quantity(293.15, "°C")
    """The temperature at which `value` and the rates of the kinetics are stated."""
    temperature_coefficient: Annotated[Quantity, Measure("1/K", least=-1, most=1)] = Quantity(0.0, "1/K")
    """The slope of its logarithm: 0.069 1/K doubles it every 10 K."""
    polynomial: Polynomial | None = None
    """In place of `value`, a polynomial in the temperature."""
    table: SolubilityTable | None = None
    """In place of `value`, measured solubilities."""
    antisolvent: str | None = None
    """The liquid that lowers it."""
    antisolvent_coefficient: Number | None = None
    """The natural logarithm of how many times less the pure antisolvent dissolves."""

    def saturation(self, temperature: Expr, antisolvent_fraction: Expr, t: float) -> Expr:
        """Inside `build`: the solubility in SI, on the basis on which it is given."""
        if self.polynomial:
            pure = maximum(self.polynomial.value(temperature, t), LEAST_SOLUBILITY)
        elif self.table:
            pure = self.table.value(temperature, t)
        else:
            pure = self.value[t] * exp(self.temperature_coefficient[t] * (temperature - self.at[t]))  # type: ignore[index]
        if self.antisolvent_coefficient is None:
            return pure
        return pure * exp(-self.antisolvent_coefficient[t] * antisolvent_fraction)

    def warn_outside_range(self, sheet: UnitBuilder, temperature: Rule) -> None:
        """Inside `build`: warn where the curve is used beyond what it can describe."""
        if polynomial := self.polynomial:
            message = "the polynomial gives no solubility above zero at its temperature"
            sheet.require(lambda t: polynomial.value(temperature(t), t) > 0, "solubility.polynomial", message)
        if self.table:
            low, high = self.table.temperatures[0], self.table.temperatures[-1]
            sheet.warn_unless(
                lambda t: inequality(low[t] - 0.01, temperature(t), high[t] + 0.01),
                "its temperature is outside solubility.table, which is extrapolated",
            )

    def _units(self) -> dict[str, str]:
        """The unit of each solubility that is given, by its key."""
        if self.polynomial:
            return {"polynomial.unit": self.polynomial.unit}
        if self.table:
            return {f"table.values.{index}": value.unit for index, value in enumerate(self.table.values)}
        return {} if self.value is None else {"value": self.value.unit}

    @property
    def is_by_volume(self) -> bool:
        return any(scale(unit).dimension != PLAIN for unit in self._units().values())

    def check_parameters(self) -> Iterator[Problem]:
        given = [key for key in ("value", "polynomial", "table") if getattr(self, key) is not None]
        if not given:
            yield Problem("value", "is missing; give it, or a polynomial or a table")
        elif len(given) > 1:
            yield Problem(given[1], f"give {given[0]} or {given[1]}, not both")
        elif self.value is None and self.temperature_coefficient:
            yield Problem("temperature_coefficient", f"belongs to `value`; the {given[0]} gives the whole curve")
        if self.polynomial and not self.polynomial.coefficients:
            yield Problem("polynomial.coefficients", "is empty")
        problems: list[Problem] = []
        dimensions = set()
        for key, unit in self._units().items():
            with collect_problems(problems, key):
                dimensions.add(dimension := scale(unit).dimension)
                if dimension not in (PLAIN, scale("kg/m^3").dimension):
                    raise InputError(f'{quoted(unit)} is not a solubility; use a unit such as "g/kg" or "g/L"')
        yield from problems
        if len(dimensions) > 1 and not problems:
            yield Problem("table.values", "give all of them by mass or all by volume")
        if (self.antisolvent is None) != (self.antisolvent_coefficient is None):
            absent = "antisolvent" if self.antisolvent is None else "antisolvent_coefficient"
            yield Problem(absent, "is missing; give antisolvent and antisolvent_coefficient together")
