"""A density held as polynomial pieces, so that F and the ramp response are its exact integrals."""

from collections.abc import Callable
from typing import Self

import numpy as np

from pharmaflow.rtd.base import Array, Curve

_NODES = np.cos(np.pi * (np.arange(12) + 0.5) / 12)
_POWERS_AT_NODES = np.vander(_NODES, increasing=True)


class Piecewise:
    """`coefficients[k, i]` multiplies uᵏ on piece i, where u runs from −1 to 1. The area is scaled to one."""

    def __init__(self, edges: Array, coefficients: Array) -> None:
        self._edges, self._half_widths = edges, np.diff(edges) / 2
        cumulative, area = self._integrate(coefficients)
        ramp, self._last_ramp = self._integrate(cumulative / area)
        self._curves = (coefficients / area, cumulative / area, ramp)

    @classmethod
    def through(cls, density: Callable[[Array], Array], edges: Array) -> Self:
        """Interpolate a density that is smooth on each piece, at Chebyshev points."""
        ages = (edges[:-1] + edges[1:]) / 2 + np.outer(_NODES, np.diff(edges) / 2)
        return cls(edges, np.linalg.solve(_POWERS_AT_NODES, density(ages.ravel()).reshape(ages.shape)))

    def _integrate(self, coefficients: Array) -> tuple[Array, float]:
        powers = np.arange(1, len(coefficients) + 1)
        antiderivative = coefficients * self._half_widths / powers[:, None]
        at_start = (-1.0) ** powers @ antiderivative
        areas = antiderivative.sum(axis=0) - at_start
        running_area = np.cumsum(areas)
        return np.vstack([running_area - areas - at_start, antiderivative]), float(running_area[-1])

    def at(self, curve: Curve, age: Array) -> Array:
        first, last = self._edges[0], self._edges[-1]
        inside = np.clip(age, first, last)
        piece = np.minimum(np.searchsorted(self._edges, inside, side="right"), len(self._half_widths)) - 1
        u = (inside - self._edges[piece]) / self._half_widths[piece] - 1
        values = np.zeros_like(u)
        for row in self._curves[curve][::-1]:
            values = values * u + row[piece]
        beyond = self._last_ramp + (age - last) if curve is Curve.RAMP else float(curve)
        started = age >= first if curve is Curve.E else age > first
        return np.where(age > last, beyond, np.maximum(values, 0.0) * started)
