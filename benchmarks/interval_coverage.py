"""How often the 95 % intervals of `estimate` cover the truth, over 200 seeded data sets for each of several plants.

Each data set has its own logs and noise, simulated without pharmaflow. Name the plants to run, and give a number for
fewer data sets. By default the first three run.

    unit          one blender
    line          three units that only one probe sees, so that the estimates are strongly correlated
    loop          a blender under PI control, which takes about five minutes
    drifting      `unit`, with half of the noise's variance a slow drift
    noisy-inputs  the mill of `line`, with an instrument's noise in the API's log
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
from benchmarks.baselines import blend_loop, fit_cases, three_units
from tools.make_blender_logs import NIR_SD, TRUTH, feeder_logs, outlet_percent

SETS, TARGET = 200, (0.92, 0.98)
DRIFT = 0.9
"""The drift's correlation between neighbouring samples."""


def saved(folder, logs, case):
    logs.to_csv(folder / "logs.csv", index=False)
    (folder / "case.toml").write_text(case)
    return load(folder / "case.toml", {})


def unit(seed, folder, drifting=False):
    """Each plant gives a case, and the true values of its unknowns."""
    generator, duration = np.random.default_rng(seed), 2400
    logs, time = feeder_logs(generator, duration), np.arange(4.0, duration, 4)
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
    return load("blender-fit", {"data": [data], "estimate.starts": 1}), list(TRUTH.values())


def part_of_line(seed, folder, fitted, duration, **noise):
    unknowns, probes = {key: given for key, given in three_units.UNKNOWNS.items() if key[0] in fitted}, fitted[-1:]
    logs = three_units.simulate(seed, duration, probes, **noise)
    truth = [three_units.TRUTH[name][three_units.KEYS.index(key)] for name, key in unknowns]
    return saved(folder, logs, fit_cases.three_unit_case(unknowns, probes)), truth


def loop(seed, folder):
    truth = np.array(list(blend_loop.TRUTH.values())) * [1, 1, 1, fit_cases.GAIN_UNIT]
    # A first guess that is a tenth off, or 15 standard errors of the mean, saves the first half of the iterations.
    guess = {"blender.rtd.mean": "79 s", "blender.rtd.n": 2.25, "blender.rtd.delay": "20 s", "qc.gain": "0.135 kg/h/%"}
    return saved(folder, blend_loop.simulate(seed), fit_cases.blend_loop_case()).changed(guess), truth


PLANTS = {
    "unit": unit,
    "line": lambda seed, folder: part_of_line(seed, folder, ["blender", "frame"], 7200, nir_sd=0.01),
    "loop": loop,
    "drifting": lambda seed, folder: unit(seed, folder, drifting=True),
    "noisy-inputs": lambda seed, folder: part_of_line(seed, folder, ["mill"], 3600, log_noise=0.2),
}


def measure(name, sets):
    covered, plainly, converged, warned = [], [], 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(sets):
            case, truth = PLANTS[name](seed, Path(folder))
            found = fit_plant(case)
            covered.append((found.intervals[:, 0] <= truth) & (truth <= found.intervals[:, 1]))
            plainly.append(np.abs(found.values - truth) <= 1.96 * found.uncertainty.plain_errors)
            converged += found.converged
            warned += found.input_noise is not None
    shares = np.mean(covered, axis=0)
    print(f"{name}: of {sets} fits, {converged} converged and {warned} warned of noise in the inputs")
    for path, share, plain in zip(found.paths, shares, np.mean(plainly, axis=0), strict=True):
        print(f"  {path}: covered {100 * share:.1f} % of the time ({100 * plain:.1f} % by the plain errors)")
    met = converged == sets and all(TARGET[0] <= share <= TARGET[1] for share in shares)
    print(
        f"  target {100 * TARGET[0]:.0f} to {100 * TARGET[1]:.0f} % for each: {'met' if met else 'missed'}", flush=True
    )


if __name__ == "__main__":
    sets = next((int(word) for word in sys.argv[1:] if word.isdigit()), SETS)
    for plant in [word for word in sys.argv[1:] if not word.isdigit()] or ["unit", "line", "loop"]:
        measure(plant, sets)
