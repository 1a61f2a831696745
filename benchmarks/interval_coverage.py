"""How often the 95 % intervals of `estimate` cover the truth, over 200 seeded data sets.

Each has its own feeder logs and NIR noise, simulated from the closed form. With `drifting` as the argument, half of the
noise's variance is a slow drift.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pharmaflow.case.validation import load
from pharmaflow.estimation.plant.fit import fit_plant

sys.path.insert(0, str(Path(__file__).parents[1]))
from tools.make_blender_logs import NIR_SD, TRUTH, feeder_logs, outlet_percent

SETS, DURATION, TARGET = 200, 2400, (0.92, 0.98)
DRIFT = 0.9
"""The drift's correlation between neighbouring samples."""


def one_fit(seed: int, folder: Path, drifting: bool):
    generator = np.random.default_rng(seed)
    logs, time = feeder_logs(generator, DURATION), np.arange(4.0, DURATION, 4)
    noise = generator.normal(0, NIR_SD, len(time))
    if drifting:
        drift = lfilter([np.sqrt(1 - DRIFT**2)], [1, -DRIFT], generator.normal(0, NIR_SD, 2 * len(time)))
        noise = (noise + drift[len(time) :]) / np.sqrt(2)
    nir = pd.DataFrame({"time [s]": time, "nir [%]": outlet_percent(logs, time, **TRUTH) + noise})
    logs.merge(nir, how="left").to_csv(folder / "logs.csv", index=False)
    data = {
        "file": str(folder / "logs.csv"),
        "inputs": {f"{name}.rate": {"tag": name} for name in ("api", "filler")},
        "measured": {"blender.fraction.api": {"tag": "nir"}},
    }
    return fit_plant(load("blender-fit", {"data": [data], "estimate.starts": 1}))


if __name__ == "__main__":
    drifting, truth = sys.argv[1:] == ["drifting"], np.array(list(TRUTH.values()))
    covered, plainly, converged = [], [], 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(SETS):
            found = one_fit(seed, Path(folder), drifting)
            covered.append((found.intervals[:, 0] <= truth) & (truth <= found.intervals[:, 1]))
            plainly.append(np.abs(found.values - truth) <= 1.96 * found.uncertainty.plain_errors)
            converged += found.converged
    shares = np.mean(covered, axis=0)
    print(f"{SETS} data sets with {'drifting' if drifting else 'independent'} noise; {converged} fits converged")
    for name, share, plain in zip(TRUTH, shares, np.mean(plainly, axis=0), strict=True):
        print(f"{name}: covered {100 * share:.1f} % of the time ({100 * plain:.1f} % by the plain errors)")
    met = converged == SETS and all(TARGET[0] <= share <= TARGET[1] for share in shares)
    print(f"target {100 * TARGET[0]:.0f} to {100 * TARGET[1]:.0f} % for each: {'met' if met else 'missed'}")
