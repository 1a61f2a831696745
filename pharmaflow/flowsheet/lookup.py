"""Piecewise-linear look-up tables, for numbers and Pyomo expressions alike."""

from collections.abc import Sequence
from itertools import pairwise

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import clipped
from pharmaflow.flowsheet.model.builder import UnitBuilder

Points = Sequence[tuple[Expr, Expr]]


def along(points: Points, x: Expr) -> Expr:
    """The straight lines between points, level beyond the ends. It takes numbers and Pyomo expressions alike."""
    rises = ((y1 - y0) * clipped((x - x0) / (x1 - x0), 0.0, 1.0) for (x0, y0), (x1, y1) in pairwise(points))
    return points[0][1] + sum(rises)


def as_constants(name: str, points: Points) -> dict[str, float]:
    """Points for a unit's `derived`, which `from_constants` gives back inside `build`."""
    return {
        f"{name} {axis}{i}": float(v) for i, point in enumerate(points) for axis, v in zip("xy", point, strict=True)
    }


def from_constants(name: str, sheet: UnitBuilder) -> Points:
    values = [value for key, value in sheet.derived.items() if key.startswith(f"{name} ")]
    return list(zip(values[::2], values[1::2], strict=True))
