"""Simulates the data of the example `pilot-plant-fit`, with the SciPy model in benchmarks/baselines."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))
from benchmarks.baselines.pilot_plant import EVENTS, HOUR, pilot_plant  # noqa: E402

FILE = ROOT / "pharmaflow/case/examples/data/pilot-plant-medians-simulated.csv"
TRUTH = (5.0e-4, 0.074, 0.21, 0.97, 0.96)
"""Lakerveld 2013, Table 2."""
DAY = [(at - 24 * HOUR, changes) for at, changes in EVENTS if at < 48 * HOUR]
"""The paper's 24 h to 48 h, counted from 0."""
BLOCK = 30
# Each tag's column, its unit, that unit in SI, and an illustrative sd of one reading.
INSTRUMENTS = {
    "cr1.volume": ("LT1", "L", 1e-3, 0.1),
    "cr2.volume": ("LT2", "L", 1e-3, 0.1),
    "d1.volume": ("LT3", "L", 1e-3, 0.03),
    "cr1.outflow_setting": ("Cr1 pump", "L/h", 1e-3 / HOUR, 0.3),
    "cr2.outflow_setting": ("Cr2 pump", "L/h", 1e-3 / HOUR, 0.3),
    "d1.outflow_setting": ("D1 pump", "L/h", 1e-3 / HOUR, 0.1),
    "d1.fraction.a": ("D1 concentration", "%", 1e-2, 0.3),
    "solvent.flow": ("Solvent pump", "kg/h", 1 / HOUR, 0.05),
}


def main() -> None:
    generator, time = np.random.default_rng(2013), np.arange(5.0, 24 * HOUR, 10)
    tags = pilot_plant(*TRUTH, times=time, events=DAY)
    columns = {"time [s]": time.reshape(-1, BLOCK).mean(axis=1)}
    for tag, (name, unit, size, sd) in INSTRUMENTS.items():
        readings = tags[tag] / size + generator.normal(0, sd, len(time))
        columns[f"{name} [{unit}]"] = np.median(readings.reshape(-1, BLOCK), axis=1).round(4)
    pd.DataFrame(columns).to_csv(FILE, index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
