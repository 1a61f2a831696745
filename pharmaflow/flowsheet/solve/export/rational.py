"""Finding, from samples, the ratio of two polynomials that a function is."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pharmaflow.flowsheet.signals import Array

MOST_DEGREE = 4
TOLERANCES = (1e-11, 1e-7)
"""An exact form is looked for first. The second allows for a function that was itself found by iteration."""

Powers = tuple[int, ...]


def _term(powers: Powers, point: Iterable[Any]) -> Any:
    return math.prod(x if power == 1 else x**power for x, power in zip(point, powers, strict=True) if power)


def _list_powers(degrees: Sequence[int]) -> list[Powers]:
    return list(itertools.product(*(range(degree + 1) for degree in degrees)))


@dataclass(frozen=True)
class Rational:
    """The coefficient of each term above and below the line, by the term's power of each variable."""

    numerator: dict[Powers, float]
    denominator: dict[Powers, float]

    def __call__(self, point: Sequence[Any] | Array) -> Any:
        """`point` may hold numbers, arrays or Pyomo expressions."""
        above, below = (
            sum(coefficient * _term(powers, point) for powers, coefficient in terms.items())
            for terms in (self.numerator, self.denominator)
        )
        return above / below


def count_terms(degrees: Sequence[tuple[int, int]]) -> int:
    return sum(math.prod(pair[side] + 1 for pair in degrees) for side in (0, 1))


def fit_rational(points: Array, values: Array, degrees: Sequence[tuple[int, int]]) -> Rational:
    """Fit P/Q to a value at each row of `points`. `degrees` are those of P and of Q in each variable.

    P − value·Q = 0 is linear in the coefficients, which are therefore the null vector of a matrix.
    """
    size = np.abs(values).max() or 1.0
    above, below = (_list_powers([pair[side] for pair in degrees]) for side in (0, 1))
    columns = [_term(powers, list(points.T)) * np.ones(len(values)) for powers in above]
    columns += [-_term(powers, list(points.T)) * values / size for powers in below]
    null = np.linalg.svd(np.column_stack(columns), full_matrices=False)[2][-1]
    null = np.where(np.abs(null) > 1e-14, null, 0.0) / (null[len(above)] or 1.0)
    return Rational(
        {powers: float(size * c) for powers, c in zip(above, null, strict=False) if c},
        {powers: float(c) for powers, c in zip(below, null[len(above) :], strict=True) if c},
    )


def find_degrees(x: Array, values: Array) -> tuple[int, int] | None:
    """Return the lowest degrees of P and Q that give a function of one variable, or None if none do."""
    degrees = range(MOST_DEGREE + 1)
    pairs = sorted(itertools.product(degrees, degrees), key=lambda pair: (sum(pair), pair[1]))
    for tolerance, pair in itertools.product(TOLERANCES, pairs):
        # Three samples more than there are coefficients test the fit.
        if count_terms([pair]) + 3 <= len(x):
            with np.errstate(all="ignore"):
                error = np.abs(fit_rational(x[:, None], values, [pair])([x]) - values).max()
            if error <= tolerance * np.abs(values).max():
                return pair
    return None
