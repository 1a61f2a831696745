"""Units of measure for blocks that work on any tag, whose dimensions show only in the plant as a whole."""

from collections.abc import Iterator

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.quantities import PLAIN, Quantity, scale


def difference_unit(unit: str) -> str:
    """The unit of a difference between two values, which for a temperature has no offset."""
    return "K" if scale(unit).offset else unit


def grouped(unit: str) -> str:
    """A unit that is safe to divide by or raise to a power."""
    text = "%" if scale(unit).dimension == PLAIN else difference_unit(unit)
    return text if text.isalpha() or text == "%" else f"({text})"


def parameter_unit(scenario: Scenario, path: str) -> str:
    value, kind = scenario.plant.leaves[path]
    return getattr(value, "unit", "") or getattr(kind, "unit", "") or ""


def mismatch(key: str, given: Quantity | None, unit: str, what: str) -> Iterator[Problem]:
    """A problem if a value of any dimension is not of the one that its place needs."""
    if given is not None and given.dimension != scale(unit).dimension:
        has = f"is {given.dimension}" if given.unit else "has no unit"
        yield Problem(key, f"{has}, but {what} needs a unit such as {quoted(unit or '%')}")
