"""Dead time as transport along upwind discontinuous Galerkin elements with a Legendre basis.

An element's states are the Legendre coefficients of its content; the first is its mass. With K elements and
speed = K/delay, dc_j/dt = (2j + 1)·((−1)^j·inflow + speed·Σ_k COUPLING[j][k]·c_k) and outflow = speed·Σ c_k.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pharmaflow.rtd.base import RTD

MODES = 4
COUPLING = [[1 if k < j and (j - k) % 2 else -1 for k in range(MODES)] for j in range(MODES)]
COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
TOLERANCE = 1e-3
PULSE_TOLERANCE = 2e-2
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


class Sizing(NamedTuple):
    elements: int
    step_error: float
    """A bound, as a share of the step."""
    pulse_error: float
    """A bound, as a share of the response's peak; 0 if no pulse comes."""


@lru_cache(maxsize=4096)
def sized(delay: float, smoothing: Sequence[Sequence[RTD]], pulsed: RTD | None = None, fewest: int = 1) -> Sizing:
    """The fewest elements that carry a step, and any pulse, within tolerance.

    `smoothing` lists, for each way in, the distributions that a step passes first, and `pulsed` the one for a pulse.
    """
    frequencies, width = _ANGLES / (2 * np.pi * delay), np.log(_ANGLES[1] / _ANGLES[0])
    ways = [[np.ones(len(_ANGLES)), *(abs(rtd.frequency_response(frequencies)) for rtd in way)] for way in smoothing]
    step, pulse = np.max([np.prod(way, axis=0) for way in ways], axis=0) * width / np.pi, np.zeros(len(_ANGLES))
    if pulsed:
        # The peak is taken as that of a normal curve with the same sd.
        peak = 0.4 / max(pulsed.sd, 1e-9 * delay)
        pulse = abs(pulsed.frequency_response(frequencies)) * 2 * frequencies * width / peak
    for elements in (count for count in COUNTS if count >= fewest):
        step_error, pulse_error = (float(weights @ _mismatch(elements)) for weights in (step, pulse))
        if step_error <= TOLERANCE and pulse_error <= PULSE_TOLERANCE:
            break
    return Sizing(elements, min(step_error, RINGING), min(pulse_error, 1.0))
