"""Dead time as transport along upwind discontinuous Galerkin elements with a Legendre basis.

An element's states are the Legendre coefficients of its content; the first is its mass. With K elements and
speed = K/delay, dc_j/dt = (2j + 1)·((−1)^j·inflow + speed·Σ_k COUPLING[j][k]·c_k) and outflow = speed·Σ c_k.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import factorial

import numpy as np
from numpy.typing import NDArray

from pharmaflow.rtd.base import RTD

MODES = 4
COUPLING = [[1 if k < j and (j - k) % 2 else -1 for k in range(MODES)] for j in range(MODES)]
COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
TOLERANCE = 1e-3
RINGING = 0.5
"""The error at the edge of a bare step, which no number of elements removes."""

_ANGLES = np.geomspace(0.5, 2e5, 1500)


def _pade(above: int, below: int) -> list[float]:
    total = above + below
    terms = [factorial(total - k) * factorial(above) / (factorial(k) * factorial(above - k)) for k in range(above + 1)]
    return [term / factorial(total) for term in reversed(terms)]


@lru_cache(maxsize=len(COUNTS))
def _mismatch(elements: int) -> NDArray[np.float64]:
    """How far the elements' frequency response is from a true delay's. Each is a Padé approximant of it."""
    s = 1j * _ANGLES / elements
    element = np.polyval(_pade(MODES - 1, MODES), -s) / np.polyval(_pade(MODES, MODES - 1), s)
    return np.abs(element**elements - np.exp(-1j * _ANGLES))


@lru_cache(maxsize=4096)
def sized(delay: float, smoothing: Sequence[Sequence[RTD]]) -> tuple[int, float]:
    """The fewest elements that carry a step within TOLERANCE, and a bound on their error.

    `smoothing` lists, for each way in, the distributions that the step passes first.
    """
    frequencies = _ANGLES / (2 * np.pi * delay)
    gains = [
        np.prod([np.ones(len(_ANGLES)), *(abs(r.frequency_response(frequencies)) for r in w)], 0) for w in smoothing
    ]
    gain, width = np.max(gains, axis=0), np.log(_ANGLES[1] / _ANGLES[0])
    for elements in COUNTS:
        bound = float(np.sum(gain * _mismatch(elements)) * width / np.pi)
        if bound <= TOLERANCE:
            break
    return elements, min(bound, RINGING)
