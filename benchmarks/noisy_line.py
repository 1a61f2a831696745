"""Hurley's line on noisy 1 Hz logs, with a sampled NIR loop closed: `run` as a whole command, and the simulator.

The baseline is a plain NumPy loop that reads the same simulated log and writes the same columns. It has the same laws,
tanks and PI law, takes one exact step a second, and moves each dead time by interpolation in its own clock.
All times are CPU times. Arguments: the hours (8), and the folder of another checkout to compare with.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

RATES = {"mcc": 16.0, "dcp": 16.0, "croscarmellose": 1.0, "stearate": 0.5, "fumarate": 1.5}
CASE = """
extends = "diversion"
events = []
run = {{ duration = "{hours} h", step = "1 s" }}
units.nir = {{ type = "sensor", measure = "blender2.fraction.api", sample_time = "1 s" }}

[controllers.loop]
type = "pid"
measure = "nir.value"
manipulate = "api.rate"
setpoint = "30 %"
gain = "0.2 kg/h/%"
integral_time = "120 s"
sample_time = "1 s"
"""
DATA = '[[data]]\nfile = "log.csv"\n' + "".join(f'inputs."{name}.rate" = {{ tag = "{name}" }}\n' for name in RATES)

PLAIN = """
import math, sys
import numpy as np, pandas as pd

log = pd.read_csv("log.csv").to_numpy()[:, 1:]

class Unit:
    # Two tanks and then a dead time, in the clock s = ∫dt/mean. The dead time keeps the mass that has entered it.
    def __init__(self, law, tank_to_delay, flows, total):
        self.law, self.dead = law, 1 / (1 + 2 * tank_to_delay)
        mean = law(total)
        self.first = self.second = flows * mean * (1 - self.dead) / 2
        self.clock, self.entered = np.zeros(len(log) + 2), np.zeros((len(log) + 2, len(flows)))
        self.clock[0], self.entered[0] = -1.0, -flows * mean
        self.row, self.back, self.left = 1, 0, -flows * mean * self.dead

    def step(self, flows, total):
        ds = 1 / self.law(total)
        k = 2 * ds / (1 - self.dead)
        decay, steady = math.exp(-k), flows / k
        one, two = self.first - steady, self.second - steady
        first, second = steady + one * decay, steady + (two + k * one) * decay
        row = self.row = self.row + 1
        self.clock[row] = self.clock[row - 1] + ds
        self.entered[row] = self.entered[row - 1] + flows + self.first + self.second - first - second
        self.first, self.second, then = first, second, self.clock[row] - self.dead
        while self.back + 1 < row and self.clock[self.back + 1] < then:
            self.back += 1
        low, high = self.back, self.back + 1
        part = (then - self.clock[low]) / (self.clock[high] - self.clock[low])
        left = self.entered[low] + part * (self.entered[high] - self.entered[low])
        leaving, self.left = left - self.left, left
        return leaving

api = log[0].sum() * 0.3 / 0.7
early, late = np.array([1, 1, 1, 1, 0, 0]), np.array([0, 0, 0, 0, 1, 1])
feed = np.append(api, log[0])
units = [
    Unit(lambda m: 465 / m + 3540 / 315 + 3.49e5 / (m * 315) + 23.2, 2.03e4, feed * early, feed.sum()),
    Unit(lambda m: -270 / m + 1.48e4 / 210 + 4.12e5 / (m * 210) - 34.6, 0.378, feed, feed.sum()),
    Unit(lambda m: 5.19e4 / m**2 + 62.1, 0.389, feed, feed.sum()),
]
integral, measured, rows = api, 30.0, []
for rates in log:
    integral += 0.2 / 120 * (30 - measured)
    feed = np.append(integral + 0.2 * (30 - measured), rates)
    total = feed.sum()
    mixed = units[0].step(feed * early, total)
    blend = units[1].step(mixed + feed * late, total)
    product = units[2].step(blend, total)
    measured, flow = 100 * blend[0] / blend.sum(), product.sum()
    fraction = 100 * product[0] / flow
    accepted = 95.005 <= fraction / 0.3 <= 104.995
    potency, first = fraction / 0.3, 100 * mixed[0] / mixed.sum()
    rows.append((potency, flow * accepted, flow * (not accepted), potency, first, measured, fraction))
columns = ["gate.potency [%]", "accept", "reject", "press.potency", "blender1", "blender2", "press"]
pd.DataFrame(rows, columns=columns).to_csv("plain.csv", float_format="%.8g")
"""

TIGHT = """
import numpy as np, pharmaflow as pf
from pharmaflow.flowsheet.solve.routes import solve

scenario = pf.load("line.toml", set={"run.duration": "1800 s"})._validated.scenario
np.save("tight.npy", 100 * solve(scenario, np.arange(1801.0), ["gate.potency"], tolerance=1e-12)["gate.potency"])
"""


def command(folder, *arguments, checkout=None):
    """Return the CPU seconds of a fresh process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | ({"PYTHONPATH": checkout} if checkout else {})
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def error(folder, file, *, centred=False):
    """Return the largest error in potency over the first half hour, in % of the target."""
    tight, potency = np.load(folder / "tight.npy"), pd.read_csv(folder / file)["gate.potency [%]"].to_numpy()[:1801]
    return np.abs(potency[:-1] - (tight[1:] + tight[:-1]) / 2).max() if centred else np.abs(potency - tight).max()


def step(folder, log):
    """Set five rates each second, read the gate, and change the lot of API every half hour."""
    import pharmaflow as pf

    paths = [f"{name}.rate" for name in RATES]
    case = pf.load(folder / "stepped.toml", set={"api.lot": "lot 0"})
    simulator, rows = case.simulator(inputs=[*paths, "api.lot"], trends=False), (log / 3600).tolist()
    simulator.step(1.0)
    began, rejecting = time.process_time(), 0
    for second, row in enumerate(rows):
        simulator.step(1.0, {**dict(zip(paths, row, strict=True)), "api.lot": f"lot {second // 1800}"})
        rejecting += simulator["gate.rejecting"]
    summary = simulator.result().summary
    return len(rows) / (time.process_time() - began), rejecting, len(summary.get("batches", ()))


def main(hours, other):
    folder, rows = Path(tempfile.mkdtemp()), round(hours * 3600) + 1
    log = (np.array([*RATES.values()]) * (1 + 0.02 * np.random.default_rng(1).standard_normal((rows, 5)))).round(4)
    for start in range(600, rows - 600, 7200):
        log[start : start + 60, 0] *= 0.3
    table = pd.DataFrame(log, columns=[f"{name} [kg/h]" for name in RATES])
    table.to_csv(folder / "log.csv", index_label="time [s]")
    (folder / "stepped.toml").write_text(CASE.format(hours=hours), encoding="utf-8")
    (folder / "line.toml").write_text(CASE.format(hours=hours) + DATA, encoding="utf-8")
    command(folder, "-c", TIGHT)

    run = ("-m", "pharmaflow", "run", "line.toml", "--out")
    ours, plain = min(command(folder, *run, "ours") for _ in range(2)), command(folder, "-c", PLAIN)
    print(f"{hours:g} h as a whole command, and the largest error in potency")
    print(f"  pharmaflow          {ours:5.1f} s         {error(folder, 'ours/results.csv'):.0e} % of target")
    print(f"  a plain NumPy loop  {plain:5.1f} s {plain / ours:5.2f} × {error(folder, 'plain.csv', centred=True):.0e}")
    if other:
        theirs = command(folder, *run, "other", checkout=other)
        print(f"  the other checkout  {theirs:5.1f} s {theirs / ours:5.2f} × {error(folder, 'other/results.csv'):.0e}")
    speed, rejecting, batches = step(folder, log)
    print(f"Stepping each second: {speed:,.0f} times real time, with {rejecting:.0f} s rejected and {batches} batches")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 8.0, sys.argv[2] if len(sys.argv) > 2 else None)
