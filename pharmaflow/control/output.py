"""The range within which a controller may set its parameter."""

import math
from collections.abc import Iterator
from typing import Any

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.dimensions import mismatch, parameter_unit
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.parameters import AnyQuantity, Measure
from pharmaflow.quantities import Quantity

Limits = tuple[AnyQuantity, AnyQuantity]
_EDGES = ("lowest", "highest")


def can_drive(scenario: Scenario, path: str) -> bool:
    """False for a mistake that the scenario itself reports."""
    leaf = scenario.plant.leaves.get(path)
    return leaf is not None and isinstance(leaf.kind, Measure) and not leaf.kind.constant


def declaration(scenario: Scenario, path: str) -> Measure:
    kind = changeable(scenario.plant, path, may_be_absent=True).kind
    assert isinstance(kind, Measure)
    return kind


def edges(scenario: Scenario, path: str, limits: Limits | None) -> dict[str, float]:
    """For `derived`: the limits at the start, or else such bounds as the parameter itself has."""
    kind = declaration(scenario, path)
    low = kind.least if kind.above is None else kind.above + 1e-9
    high = kind.most if kind.below is None else math.nextafter(kind.below, -math.inf)
    return {name: float(edge) for name, edge in zip(_EDGES, limits or (low, high), strict=True) if edge is not None}


def limited(sheet: UnitBuilder, limits: Limits | None, value: Any, t: float) -> Any:
    low, high = [edge[t] for edge in limits] if limits else [sheet.derived.get(name) for name in _EDGES]
    value = value if low is None else maximum(value, low)
    return value if high is None else minimum(value, high)


def held_back(wanted: Any, given: Any, size: Any) -> Any:
    """1 where a limit holds the output, otherwise 0."""
    return choose(abs(wanted - given) >= 1e-7 * size, 1.0, 0.0)


def setting_problems(scenario: Scenario, path: str, key: str, value: Quantity | None) -> Iterator[Problem]:
    """Mistakes in a value that the output may take."""
    if wrong := list(mismatch(key, value, parameter_unit(scenario, path), quoted(path))):
        yield from wrong
    elif value is not None and (broken := declaration(scenario, path).broken_bound(value, value.unit)):
        yield Problem(key, f"{quoted(path)} {broken}")


def limit_mistakes(limits: Limits | None) -> Iterator[Problem]:
    if limits and limits[0].dimension == limits[1].dimension and limits[0] >= limits[1]:
        yield Problem("limits", "give the lower limit first, and a higher one second")
