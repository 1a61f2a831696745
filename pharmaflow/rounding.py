"""Rounding to significant digits, for numbers that are written as text."""

import numpy as np
from numpy.typing import NDArray

LARGEST_EXACT_POWER = 22


def round_significant(values: NDArray[np.float64], digits: int) -> NDArray[np.float64]:
    """Return the numbers that print in at most so many digits. It is many times quicker than formatting each."""
    with np.errstate(all="ignore"):
        power = digits - 1 - np.floor(np.log10(np.abs(values)))
        shift = 10.0 ** np.abs(power)
        rounded = np.where(power >= 0, np.round(values * shift) / shift, np.round(values / shift) * shift)
    rounded = np.where(np.isfinite(power), rounded, values)
    # Beyond the exact powers of ten, the arithmetic would leave a long tail of digits.
    extreme = np.isfinite(power) & (np.abs(power) > LARGEST_EXACT_POWER)
    rounded[extreme] = [float(f"{value:.{digits}g}") for value in values[extreme].tolist()]
    return rounded


def to_rounded_list(values: NDArray[np.floating], digits: int) -> list[float | None]:
    """Return a row of numbers as JSON can hold them: rounded, with None for each that is not finite."""
    listed: list[float | None] = round_significant(values.astype(float), digits).tolist()
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        listed[index] = None
    return listed
