"""1,000 runs of the direct compression example at random blender speeds, against loops over SciPy's solve_ivp.

Each loop restarts at each event, gives potency at each second, and uses the quickest of RK45, DOP853, LSODA and BDF.
An argument changes the number of runs.
"""

import sys
import tempfile
import time
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

import pharmaflow as pf

TARGET = 20
RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
COMPARED = 10
STUDY = {
    "samples": RUNS,
    "uncertain": {
        "blender1.speed": {"min": "180 rpm", "max": "450 rpm"},
        "blender2.speed": {"min": "150 rpm", "max": "300 rpm"},
    },
    "report": {"press.potency.min": "%", "press.potency.max": "%", "press.potency.sd": "%"},
}
TIMES = np.arange(3601.0)
# From each instant on, the API and MCC feeders' rates in kg/h. The last change is the refill.
FEEDS = {0: (15, 16), 300: (17.25, 13.75), 900: (15, 16), 1500: (12.75, 18.25), 2100: (15, 16), 2880: (19.5, 16)}
FEEDS |= {2920: (15, 16)}
STARTS = np.array(list(FEEDS), dtype=float)
POWDERS = np.array([[*rates, 16, 1, 0, 0] for rates in FEEDS.values()])
LUBRICANTS = np.array([0, 0, 0, 0, 0.5, 1.5])
TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}
AGREEMENT = 0.01
"""In % of the label claim. A loop that is further off is shown, but is not what the target is held to."""


def unit_time_constants(speed1, speed2, flow=50.0):
    """Each unit's tank time and delay (Hurley 2022, Table 5)."""
    means = [
        465 / flow + 3540 / speed1 + 3.49e5 / (flow * speed1) + 23.2,
        -270 / flow + 1.48e4 / speed2 + 4.12e5 / (flow * speed2) - 34.6,
        5.19e4 / flow**2 + 62.1,
    ]
    return [(r * mean / (1 + 2 * r), mean / (1 + 2 * r)) for mean, r in zip(means, (2.03e4, 0.378, 0.389), strict=True)]


def powder_rates(t):
    return POWDERS[max(np.searchsorted(STARTS, t, side="right") - 1, 0)]


def potency_statistics(outflow):
    potency = 100 * outflow[0] / outflow.sum(axis=0) / 0.3
    mean = np.trapezoid(potency, TIMES) / TIMES[-1]
    return potency.min(), potency.max(), np.sqrt(np.trapezoid((potency - mean) ** 2, TIMES) / TIMES[-1])


def solve_as_one_system(speed1, speed2, order, elements):
    """The whole line as one ODE: tanks, and each delay as Galerkin elements. An element of order 1 is a tank."""
    count = 6 + 2 * order * elements
    rates, fed, lubricated = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    modes = np.arange(order)
    within = (2 * modes + 1)[:, None] * (2 * ((modes[:, None] > modes) & ((modes[:, None] + modes) % 2 == 1)) - 1)
    upstream, at, picks = np.zeros(count), 0, np.eye(count)
    for unit, (tank, delay) in enumerate(unit_time_constants(speed1, speed2)):
        for second in (False, True):
            rates[at] += upstream / tank
            rates[at, at] -= 1 / tank
            if unit < 2 and not second:
                (lubricated if unit else fed)[at] = 1 / tank
            upstream, at = picks[at], at + 1
        # The first blender's delay is 2 ms.
        for _ in range(elements if unit else 0):
            element = slice(at, at + order)
            rates[element] += np.outer((2 * modes + 1) * (-1.0) ** modes, upstream) * elements / delay
            rates[element, element] += within * elements / delay
            upstream, at = picks[element].sum(axis=0), at + order
    state = -np.linalg.solve(rates, np.outer(fed, POWDERS[0]) + np.outer(lubricated, LUBRICANTS))
    rates = csr_array(rates) if count > 100 else rates
    outflow = np.empty((6, len(TIMES)))
    for start, end in pairwise([*STARTS, TIMES[-1]]):
        source = np.outer(fed, powder_rates(start)) + np.outer(lubricated, LUBRICANTS)

        def derivatives(_, y, source=source):
            return (rates @ y.reshape(count, 6) + source).ravel()

        rows = slice(int(start), int(end) + 1)
        solution = solve_ivp(derivatives, (start, end), state.ravel(), "RK45", TIMES[rows], **TOLERANCES).y
        solution = solution.reshape(count, 6, -1)
        state, outflow[:, rows] = solution[..., -1], np.tensordot(upstream, solution, 1)
    return potency_statistics(outflow)


def solve_unit_by_unit(speed1, speed2):
    """Written for this line alone: each unit's two tanks, fed from the stored outflow of the one before, delayed."""
    inflow, level, starts = powder_rates, POWDERS[0], STARTS
    for unit, (tank, delay) in enumerate(unit_time_constants(speed1, speed2)):
        added = LUBRICANTS * (unit == 1)
        level = level + added
        state, pieces = np.tile(level, 2), []
        for start, end in pairwise([*starts, TIMES[-1]]):

            def derivatives(t, y, inflow=inflow, added=added, tank=tank, last=end - 1e-9):
                return np.concatenate([inflow(min(t, last)) + added - y[:6], y[:6] - y[6:]]) / tank

            solution = solve_ivp(derivatives, (start, end), state, "LSODA", dense_output=True, **TOLERANCES)
            state = solution.y[:, -1]
            pieces.append(solution.sol)

        def inflow(t, pieces=pieces, starts=starts, delay=delay):
            then = max(t - delay, 0.0)
            return pieces[np.searchsorted(starts, then, side="right") - 1](then)[6:]

        then = np.maximum(TIMES - delay, 0)
        parts, starts = np.split(then, np.searchsorted(then, starts[1:])), np.append(0, starts[1:] + delay)
    return potency_statistics(np.hstack([piece(part)[6:] for piece, part in zip(pieces, parts, strict=True)]))


LOOPS = {
    "each delay as 60 small tanks": partial(solve_as_one_system, order=1, elements=60),
    "each delay as two Galerkin elements": partial(solve_as_one_system, order=4, elements=2),
    "unit by unit, with exact delays": solve_unit_by_unit,
}

if __name__ == "__main__":
    case = pf.load("direct-compression", set={"study": STUDY})
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        table = case.study(out=folder).table.to_numpy()
        ours = (time.process_time() - began) / RUNS
    print(f"{RUNS:,} runs of one hour on one core, compiling and saving included: {ours * 1e3:.1f} ms a run")
    ratios = []
    for name, loop in LOOPS.items():
        began = time.process_time()
        theirs = [loop(*speeds) for speeds in table[:COMPARED, 1:3]]
        seconds, difference = (time.process_time() - began) / COMPARED, np.abs(theirs - table[:COMPARED, 3:6]).max()
        ratios += [seconds / ours] if difference < AGREEMENT else []
        print(f"solve_ivp, {name}: {seconds * 1e3:.0f} ms a run, {seconds / ours:.1f} times as long")
        print(f"  largest difference in potency: {difference:.1e} % of the label claim")
    least = min(ratios, default=0.0)
    print(f"{least:.1f} times faster than the quickest loop; target {TARGET}: {'met' if least >= TARGET else 'missed'}")
