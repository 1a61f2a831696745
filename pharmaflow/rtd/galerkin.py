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

_ANGULAR_FREQUENCIES = np.geomspace(0.5, 2e5, 1500)


def _pade(numerator: int, denominator: int) -> list[float]:
    total = numerator + denominator
    terms = [
        factorial(total - k) * factorial(numerator) / (factorial(k) * factorial(numerator - k))
        for k in range(numerator + 1)
    ]
    return [term / factorial(total) for term in reversed(terms)]


@lru_cache(maxsize=len(COUNTS))
def _mismatch(elements: int) -> NDArray[np.float64]:
    """How far the elements' frequency response is from a true delay's. Each is a Padé approximant of it."""
    s = 1j * _ANGULAR_FREQUENCIES / elements
    element = np.polyval(_pade(MODES - 1, MODES), -s) / np.polyval(_pade(MODES, MODES - 1), s)
    return np.abs(element**elements - np.exp(-1j * _ANGULAR_FREQUENCIES))


def _series_gain(rtds: Sequence[RTD], frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    gains = [abs(rtd.frequency_response(frequencies)) for rtd in rtds]
    return np.prod([np.ones(len(frequencies)), *gains], axis=0)


class Sizing(NamedTuple):
    elements: int
    step_error: float
    """A bound, as a share of the step."""
    pulse_error: float
    """A bound, as a share of the response's peak; 0 if no pulse comes."""


@lru_cache(maxsize=4096)
def size_elements(
    delay: float, smoothing: Sequence[Sequence[RTD]], pulsed: RTD | None = None, fewest: int = 1
) -> Sizing:
    """The fewest elements that carry a step, and any pulse, within tolerance.

    `smoothing` lists, for each inlet path, the distributions that a step passes first.
    `pulsed` is the one for a pulse.
    """
    frequencies, width = (
        _ANGULAR_FREQUENCIES / (2 * np.pi * delay),
        np.log(_ANGULAR_FREQUENCIES[1] / _ANGULAR_FREQUENCIES[0]),
    )
    step = np.max([_series_gain(path, frequencies) for path in smoothing], axis=0) * width / np.pi
    pulse = np.zeros(len(frequencies))
    if pulsed:
        # The peak is taken as that of a normal curve with the same sd.
        peak = 0.4 / max(pulsed.sd, 1e-9 * delay)
        pulse = abs(pulsed.frequency_response(frequencies)) * 2 * frequencies * width / peak
    for elements in (count for count in COUNTS if count >= fewest):
        step_error, pulse_error = (float(weights @ _mismatch(elements)) for weights in (step, pulse))
        if step_error <= TOLERANCE and pulse_error <= PULSE_TOLERANCE:
            break
    return Sizing(elements, min(step_error, RINGING), min(pulse_error, 1.0))
