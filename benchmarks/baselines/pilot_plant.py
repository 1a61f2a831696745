"""The example `pilot-plant-p`, written by hand for SciPy's solve_ivp. It imports nothing from pharmaflow.

It is written to be quick: plain floats for the vessels, arrays for the reactor, scaled states, and one call of the
integrator between each pair of events. Branches that this scenario never takes (dry, overflow) are left out.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import root

Array = NDArray[np.float64]
Events = Sequence[tuple[float, Mapping[str, float]]]

HOUR, DENSITY, ZONES = 3600.0, 900.0, 8
CUBE_MASS = DENSITY * math.pi / 6
CP_A, CP_S1, CP_S2 = 1500.0, 1900.0, 2200.0
ANTISOLVENT, WASH, AMBIENT, COLD = 1.71e-4, 0.2 / HOUR, 293.15, 278.15
EVENTS: Events = (
    (26.7 * HOUR, {"setpoint": 0.262}),
    (30.0 * HOUR, {"blocked": 1.0}),
    (30.15 * HOUR, {"blocked": 0.0}),
    (30.25 * HOUR, {"blocked": 1.0}),
    (30.4 * HOUR, {"blocked": 0.0}),
    (72.0 * HOUR, {"feed_rate": 7.5e-4}),
    (76.0 * HOUR, {"feed_rate": 5.0e-4}),
)

# A crystalliser's states: dissolved A, solid A, S1, S2, five moments, temperature, and its controller's integral.
_MOMENTS = [1e10, 2e5, 8.0, 4e-4, 3e-8]
_CRYSTALLISER = [0.1, 0.6, 9.0, 3.0, *_MOMENTS, 100.0, 10.0]
# D1's: dissolved A, solid A, S1, S2, five moments, and mass times temperature. Then the reactor's, a row for each of
# dissolved A, solid A, S1, S2, B and the impurity.
SCALES = np.array([*_CRYSTALLISER, *_CRYSTALLISER, 1e-3, 0.6, 2.0, 0.02, *_MOMENTS, 800.0, *[1e-3] * (6 * ZONES)])
CR1, CR2, D1, REACTOR = slice(0, 11), slice(11, 22), slice(22, 32), slice(32, None)


def _crystalliser(own: list[float], fed: list[float], heat: float, outflow: float) -> tuple[list[float], list[float]]:
    """The rates of change, and what leaves. `heat` is what the feeds bring, beyond the vessel's temperature."""
    liquid, solid, s1, s2, m0, m1, m2, m3, _, temperature, integral = own
    volume = (liquid + solid + s1 + s2) / DENSITY
    solubility = 0.0115 * math.exp(0.06 * (temperature - COLD) - 5.14 * s2 / (s1 + s2))
    excess = liquid / (s1 + s2) / solubility - 1
    over = max(excess, 0.0)
    growth = 0.5e-6 / 60 * over
    births = 1e7 * over**3 * volume + 3e11 * over**2 * solid / DENSITY
    dissolving = 3 * 0.5e-6 / 60 * max(-excess, 0.0) * m2 / m3
    made = 3 * CUBE_MASS * growth * m2 - dissolving * solid
    grown = (births, growth * m0, 2 * growth * m1, 3 * growth * m2, 4 * growth * m3)
    sources = [-made, made, 0.0, 0.0, *(g - dissolving * m for g, m in zip(grown, own[4:9], strict=True))]
    leaving = [outflow / volume * amount for amount in own[:9]]
    demand = COLD + 3 * (COLD - temperature) + integral
    jacket = min(max(demand, 253.15), 313.15)
    warming = (heat + 1e5 * made + 20 * (jacket - temperature)) / ((liquid + solid) * CP_A + s1 * CP_S1 + s2 * CP_S2)
    rates = [a + b - c for a, b, c in zip(fed, sources, leaving, strict=True)]
    return [*rates, warming, (3 * (COLD - temperature) + jacket - demand) / 900], leaving


def _rates(_: float, scaled: Array, inputs: Mapping[str, float]) -> Array:
    states = scaled * SCALES
    cr1, cr2, d1 = states[CR1].tolist(), states[CR2].tolist(), states[D1].tolist()
    a, s1 = inputs["feed_rate"] * inputs["feed_fraction"], inputs["feed_rate"] * (1 - inputs["feed_fraction"])
    pump = max(8.3e-4 * (sum(cr1[:4]) / DENSITY - 10.5e-3), 0.0)
    first, slurry = _crystalliser(cr1, [a, 0, s1, 0, 0, 0, 0, 0, 0], (a * CP_A + s1 * CP_S1) * (313.15 - cr1[9]), pump)

    heat = ((slurry[0] + slurry[1]) * CP_A + slurry[2] * CP_S1) * (cr1[9] - cr2[9])
    slurry[3] += ANTISOLVENT
    pump = max(8.3e-4 * (sum(cr2[:4]) / DENSITY - 11.5e-3), 0.0) * (1 - inputs["blocked"])
    second, slurry = _crystalliser(cr2, slurry, heat + ANTISOLVENT * CP_S2 * (AMBIENT - cr2[9]), pump)

    mother = slurry[0] + slurry[2] + slurry[3]
    liquor = min(slurry[1] * inputs["cake_moisture"] / (1 - inputs["cake_moisture"]), mother)
    washed = min(0.9 * liquor, WASH)
    kept, mass = (liquor - washed) / max(mother, 1e-15), sum(d1[:4])
    added = washed + max(0.0225 * ((d1[0] + d1[1]) / mass - inputs["setpoint"]), 0.0)
    warmth = cr2[9] * (slurry[1] + liquor - washed) + AMBIENT * added
    fed = [kept * slurry[0], slurry[1], kept * slurry[2] + added, kept * slurry[3], *slurry[4:], warmth]
    pump = max(1.7e-3 * (mass / DENSITY - 3e-3), 0.0)
    leaving = [pump * DENSITY / mass * amount for amount in d1]

    zones = states[REACTOR].reshape(6, ZONES)
    passing = ZONES * pump / 1e-4 * zones
    tube = -passing
    tube[:, 1:] += passing[:, :-1]
    tube[:4, 0] += leaving[:4]
    converted, spoilt = 0.4 / 60 * zones[:2], 0.002 / 60 * zones[4]
    tube[:2] -= converted
    tube[4] += converted[0] + converted[1] - spoilt
    tube[5] += spoilt
    third = [one - other for one, other in zip(fed, leaving, strict=True)]
    return np.concatenate([first + second + third, tube.ravel()]) / SCALES


def _steady(inputs: Mapping[str, float]) -> Array:
    """Newton's method from a guess near the example's answer, or else from further and further along a run."""
    cr1 = [0.118, 0.626, 9.31, 0.0, 4.5e10, 7.7e5, 26.0, 1.33e-3, 9e-8, COLD, -1.8]
    cr2 = [0.031, 0.585, 7.70, 2.84, 3.7e10, 6.7e5, 24.0, 1.24e-3, 8.5e-8, COLD, -0.3]
    d1 = [5e-5, 0.68, 2.1, 5e-3, 4.3e10, 7.8e5, 28.0, 1.44e-3, 1e-7, 804.0]
    guess = np.concatenate([cr1, cr2, d1, np.repeat([0, 1e-3, 8.5e-3, 2e-5, 1.7e-3, 2e-5], ZONES)]) / SCALES

    def residual(scaled: Array) -> Array:
        return HOUR * _rates(0.0, scaled, inputs)

    for _ in range(20):
        found = root(residual, guess, tol=1e-11)
        if np.abs(found.fun).max() < 1e-8 and found.x[1] > 0:
            return found.x
        guess = solve_ivp(_rates, (0, 50 * HOUR), guess, "LSODA", args=(inputs,), rtol=1e-4, atol=1e-6).y[:, -1]
    raise RuntimeError("no steady state")


def _with_liquid_fraction(own: Array, liquid_fraction: float) -> None:
    whole, solid = own[:4].sum(), own[1]
    own[[0, 2, 3]] *= liquid_fraction * whole / (whole - solid)
    own[[1, 4, 5, 6, 7, 8]] *= (1 - liquid_fraction) * whole / solid


def pilot_plant(
    feed_rate: float = 5.0e-4,
    feed_fraction: float = 0.074,
    cake_moisture: float = 0.21,
    cr1_liquid_fraction: float | None = None,
    cr2_liquid_fraction: float | None = None,
    *,
    times: ArrayLike,
    events: Events = EVENTS,
    method: str = "LSODA",
    tolerance: float = 1e-8,
) -> dict[str, Array]:
    """Tags in SI at increasing times, from a steady start at 0 s. The first five arguments are Lakerveld's Table 2.

    An event is a time and new values for any of "feed_rate", "setpoint" and "blocked".
    """
    times = np.asarray(times, dtype=float)
    inputs = {"feed_rate": feed_rate, "feed_fraction": feed_fraction, "cake_moisture": cake_moisture}
    inputs |= {"setpoint": 0.24, "blocked": 0.0}
    states = _steady(inputs) * SCALES
    for place, fraction in ((CR1, cr1_liquid_fraction), (CR2, cr2_liquid_fraction)):
        if fraction is not None:
            _with_liquid_fraction(states[place], fraction)
    scaled, start = states / SCALES, 0.0
    columns, setpoint, blocked = np.empty((len(SCALES), len(times))), np.empty(len(times)), np.empty(len(times))
    for end, changes in (*(event for event in events if event[0] < times[-1]), (times[-1], {})):
        inside = (times >= start) & (times <= end)
        wanted = np.union1d(times[inside], [end])
        options = {"t_eval": wanted, "args": (inputs,), "rtol": tolerance, "atol": tolerance / 10}
        solved = solve_ivp(_rates, (start, end), scaled, method, **options).y
        columns[:, inside] = solved[:, : inside.sum()]
        setpoint[inside], blocked[inside] = inputs["setpoint"], inputs["blocked"]
        scaled, start, inputs = solved[:, -1], end, inputs | dict(changes)
    return _tags(columns * SCALES[:, None], setpoint, blocked)


def _tags(states: Array, setpoint: Array, blocked: Array) -> dict[str, Array]:
    cr2, d1, outlet = states[CR2], states[D1], states[REACTOR].reshape(6, ZONES, -1)[:, -1]
    tags = {
        f"{name}.volume": states[own][:4].sum(0) / DENSITY for name, own in (("cr1", CR1), ("cr2", CR2), ("d1", D1))
    }
    for name, gain, level in (("cr1", 8.3e-4, 10.5e-3), ("cr2", 8.3e-4, 11.5e-3), ("d1", 1.7e-3, 3e-3)):
        tags[f"{name}.outflow"] = tags[f"{name}.outflow_setting"] = np.maximum(
            gain * (tags[f"{name}.volume"] - level), 0
        )
    fraction, reacting = d1[:2].sum(0) / d1[:4].sum(0), outlet[[0, 1, 4, 5]].sum(0)
    return tags | {
        "cr2.outflow": tags["cr2.outflow_setting"] * (1 - blocked),
        "cr2.temperature": cr2[9],
        "cr2.yield": cr2[1] / cr2[:2].sum(0),
        "cr2.size_43": cr2[8] / cr2[7],
        "d1.fraction.a": fraction,
        "solvent.flow": np.maximum(0.0225 * (fraction - setpoint), 0),
        "r2.conversion": outlet[4:].sum(0) / reacting,
        "r2.impurity_level": outlet[5] / reacting,
    }
