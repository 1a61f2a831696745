"""The example `seeded-batch` with pharmaflow's finite-volume scheme, written directly in NumPy for `solve_ivp`."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ndtr

CRYSTAL_DENSITY, SOLVENT_DENSITY, MASS_FACTOR = 1300.0, 900.0, 1300.0 * np.pi / 6
SOLVENT, DISSOLVED, SEEDS = 8.24, 1.76, 0.02
CELSIUS, LOG_SOLUBILITY = np.arange(10.0, 51, 10), np.log([0.073, 0.100, 0.136, 0.183, 0.244])
VOLUME = SOLVENT / SOLVENT_DENSITY + (DISSOLVED + SEEDS) / CRYSTAL_DENSITY
RAMP, LARGEST = 3 * 3600.0, 480e-6


def seeded_batch(growth_constant, times, classes, method, tolerance):
    """The supersaturation, the yield, d10, d50 and d90 at each time."""
    edges = np.linspace(0, LARGEST, classes + 1)
    width, masses = edges[1], MASS_FACTOR * ((edges[1:] + edges[:-1]) / 2) ** 3
    spread = np.log(1.3)
    seeds = np.diff([0, *ndtr(np.log(edges[1:-1] / 90e-6) / spread + 3 * spread), 1])
    seeds *= SEEDS / (masses @ seeds)
    flux, weight = np.zeros(classes + 1), np.zeros(classes)
    floor = 1e-7 * (DISSOLVED + SOLVENT) / (MASS_FACTOR * LARGEST**3)

    def supersaturation(t, solid):
        saturation = np.exp(np.interp(45 - 30 * np.minimum(t / RAMP, 1), CELSIUS, LOG_SOLUBILITY))
        return (DISSOLVED + SEEDS - solid) / SOLVENT / saturation - 1

    def rates(t, counts):
        solid = masses @ counts
        excess = supersaturation(t, solid)
        steps = counts[1:] - counts[:-1]
        a, b = steps[:-1], steps[1:]
        sizes = np.abs(steps)
        unevenness = (np.abs(a - b) + floor) / (sizes[:-1] + sizes[1:] + floor)
        limiter = (1 - unevenness * unevenness * unevenness) / 6
        if excess > 0:
            weight[1:-1] = limiter * (a + 2 * b)
            flux[0] = 6e11 * excess**3 * solid / CRYSTAL_DENSITY
            flux[1:-1] = growth_constant * excess**1.2 / width * (counts + weight)[:-1]
        else:
            weight[1:-1] = limiter * (2 * a + b)
            flux[:-1] = growth_constant * excess / width * (counts - weight)
        return flux[:-1] - flux[1:]

    counts, parts = seeds, []
    for start, end in ((0, RAMP), (RAMP, times[-1])):
        wanted = times[(times >= start) & (times <= end)]
        options = {"rtol": tolerance, "atol": tolerance * seeds.max()}
        found = solve_ivp(rates, (start, end), counts, method, wanted, **options).y
        counts = found[:, -1]
        parts.append(found[:, bool(parts) :])
    undersize = np.vstack([np.zeros(len(times)), np.cumsum(masses[:, None] * np.maximum(np.hstack(parts), 0), axis=0)])
    solid = masses @ np.hstack(parts)
    sizes = np.array([np.interp([0.1, 0.5, 0.9], column / column[-1], edges) for column in undersize.T])
    return {
        "batch.supersaturation": supersaturation(times, solid),
        "batch.yield": solid / (DISSOLVED + SEEDS),
        **{f"batch.d{percent}": sizes[:, index] for index, percent in enumerate((10, 50, 90))},
    }
