"""The range within which a controller may set its parameter."""

import math
from collections.abc import Iterator

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.dimensions import mismatch, parameter_unit
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.parameters import AnyQuantity, Measure
from pharmaflow.quantities import Quantity

Limits = tuple[AnyQuantity, AnyQuantity]
_LIMIT_NAMES = ("lowest", "highest")


def can_drive(scenario: Scenario, path: str) -> bool:
    """Whether `path` is a number that can change in a run. If it is not, the scenario itself reports the problem."""
    leaf = scenario.plant.leaves.get(path)
    return leaf is not None and isinstance(leaf.kind, Measure) and not leaf.kind.constant


def _find_measure(scenario: Scenario, path: str) -> Measure:
    measure = changeable(scenario.plant, path, may_be_absent=True).kind
    assert isinstance(measure, Measure)
    return measure


def limit_constants(scenario: Scenario, path: str, limits: Limits | None) -> dict[str, float]:
    """For `derived`: the limits at the start, or else such bounds as the parameter itself has."""
    measure = _find_measure(scenario, path)
    low = measure.least if measure.above is None else measure.above + 1e-9
    high = measure.most if measure.below is None else math.nextafter(measure.below, -math.inf)
    return {
        name: float(limit) for name, limit in zip(_LIMIT_NAMES, limits or (low, high), strict=True) if limit is not None
    }


def apply_limits(sheet: UnitBuilder, limits: Limits | None, value: Expr, t: float) -> Expr:
    low, high = [limit[t] for limit in limits] if limits else [sheet.derived.get(name) for name in _LIMIT_NAMES]
    value = value if low is None else maximum(value, low)
    return value if high is None else minimum(value, high)


def saturation_flag(demand: Expr, output: Expr, scale: Expr) -> Expr:
    """1 where a limit holds the output, otherwise 0."""
    return choose(abs(demand - output) >= 1e-7 * scale, 1.0, 0.0)


def check_setting(scenario: Scenario, path: str, key: str, value: Quantity | None) -> Iterator[Problem]:
    """Check the unit and the bounds of a value that the output may take."""
    if problems := list(mismatch(key, value, parameter_unit(scenario, path), quoted(path))):
        yield from problems
    elif value is not None and (broken := _find_measure(scenario, path).broken_bound(value, value.unit)):
        yield Problem(key, f"{quoted(path)} {broken}")


def check_limit_order(limits: Limits | None) -> Iterator[Problem]:
    if limits and limits[0].dimension == limits[1].dimension and limits[0] >= limits[1]:
        yield Problem("limits", "give the lower limit first, and a higher one second")
