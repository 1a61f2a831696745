"""A 50 × 50 funnel plot of a three-unit line, against the same plot made with rtdpy."""

import time

import numpy as np
import rtdpy

from pharmaflow.rtd import Tanks, funnel, series

TARGET = 50
# Hurley 2022, Table 5, at 50 kg/h: each unit's mean and its ratio of tank time to delay.
UNITS = [(65.90, 2.03e4), (69.71, 0.378), (82.86, 0.389)]
DELAYS = [(mean, mean / (1 + 2 * ratio)) for mean, ratio in UNITS]
SIZES, DURATIONS = np.linspace(-0.5, 0.5, 50), np.linspace(4, 200, 50)
# A step of 0.1 s resolves the delays, and 800 s holds the response to the longest upset.
STEP, END = 0.1, 800


def ours() -> np.ndarray:
    return funnel(series(*(Tanks(mean, 2, delay) for mean, delay in DELAYS)), SIZES, DURATIONS)


def theirs() -> np.ndarray:
    tanks = [rtdpy.Ncstr(n=2, tau=mean - delay, dt=STEP, time_end=END) for mean, delay in DELAYS]
    plug = rtdpy.Pfr(tau=sum(delay for _, delay in DELAYS), dt=STEP, time_end=END)
    return 1 + rtdpy.Elist([*tanks, plug]).funnelplot(DURATIONS, SIZES)[2]


def timed(plot, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        potency = plot()
        seconds.append(time.perf_counter() - began)
    return min(seconds), potency


if __name__ == "__main__":
    (fast, mine), (slow, other) = timed(ours, 3), timed(theirs, 3)
    difference = np.abs(mine - other).max()
    print(f"50 × 50 funnel plot, distributions included: pharmaflow {fast * 1e3:.1f} ms, rtdpy {slow * 1e3:.0f} ms")
    print(f"largest difference in potency: {100 * difference:.3f} % of target")
    met = slow / fast >= TARGET and difference < 2e-3
    print(f"{slow / fast:.0f} times faster; target {TARGET}: {'met' if met else 'missed'}")
