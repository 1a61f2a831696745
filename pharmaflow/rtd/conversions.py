"""The number of tanks, the standard deviation and the Bodenstein number that give the same variance."""

import math

from pharmaflow.rtd.base import require, require_delay, require_positive

LEAST_BODENSTEIN, MOST_BODENSTEIN = 1e-4, 1e6


def n_from_sd(mean: float, sd: float, delay: float = 0.0) -> float:
    """n = (mean − delay)²/sd² (Toson 2019, Eq. 17)."""
    require_delay(delay, mean)
    require_positive(sd, "sd")
    return ((mean - delay) / sd) ** 2


def sd_from_n(mean: float, n: float, delay: float = 0.0) -> float:
    require_delay(delay, mean)
    require_positive(n, "n")
    return (mean - delay) / math.sqrt(n)


def n_from_bodenstein(bodenstein: float, *, open: bool = False) -> float:
    """The tanks with the same mean and variance. Toson's Eq. 18, n = Bo/2 + 1, approximates this."""
    require_positive(bodenstein, "bodenstein")
    if open:
        return (bodenstein + 2) ** 2 / (2 * bodenstein + 8)
    if bodenstein < 1e-3:
        return 1 / (1 - bodenstein / 3 + bodenstein**2 / 12 - bodenstein**3 / 60)
    return bodenstein**2 / (2 * (bodenstein + math.expm1(-bodenstein)))


def bodenstein_from_n(n: float, *, open: bool = False) -> float:
    least, vessel = (0.5, "an open") if open else (1.0, "a closed")
    require(least < n < math.inf, "n", f"dispersion in {vessel} vessel cannot be as wide as {least:g} tank or fewer")
    low, high = 0.0, 2 * n
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (low, middle) if n_from_bodenstein(middle, open=open) > n else (middle, high)
    return high
