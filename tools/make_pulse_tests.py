"""Simulates the data of the example `pulse-campaign` by numerical convolution, with no use of pharmaflow.

The truth is the laws and ratios of Hurley et al. 2022, Table 5. The doses, the noise and the sampling are illustrative.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve

FOLDER = Path(__file__).parents[1] / "pharmaflow/case/examples/data"
RATIOS = {"blender1": 2.03e4, "blender2": 0.378, "frame": 0.389}
SPEEDS = {"blender1": (180, 315, 450), "blender2": (150, 210, 300)}
SAMPLING = {15: (6, 1800), 25: (4, 1000), 50: (3, 600), 90: (2, 440)}
"""For each flow in kg/h: the NIR's period and the test's length, in seconds. Every eighth instant has an assay."""
NIR_SD, ASSAY_SD, PEAK = 1.0, 0.5, 35.0
"""In percent of the target."""


def true_mean(unit: str, flow: float, speed: float) -> float:
    if unit == "frame":
        return 5.19e4 / flow**2 + 62.1
    a, b, c, d = (465, 3540, 3.49e5, 23.2) if unit == "blender1" else (-270, 1.48e4, 4.12e5, -34.6)
    return a / flow + b / speed + c / (flow * speed) + d


def response(time: np.ndarray, flow: float, speeds: dict[str, float]) -> np.ndarray:
    """Through these units in series (Eqs. 7, 11 and 14), with a peak of 1."""
    grid, density, delay = np.arange(0.0, time[-1], 0.05), np.ones(1), 0.0
    for unit, speed in speeds.items():
        tank = true_mean(unit, flow, speed) / (2 + 1 / RATIOS[unit])
        density, delay = fftconvolve(density, grid * np.exp(-grid / tank))[: len(grid)], delay + tank / RATIOS[unit]
    return np.interp(time - delay, grid, density / density.max(), left=0.0)


def tests_at(flow: int, generator: np.random.Generator) -> pd.DataFrame:
    period, length = SAMPLING[flow]
    time = np.arange(-8 * period, length + 1, period)

    def measured(speeds: dict[str, float], sd: float) -> np.ndarray:
        return (100 + PEAK * response(time, flow, speeds) + generator.normal(0, sd, len(time))).round(1)

    table = {"time [s]": time}
    table |= {f"B2 {speed} [%]": measured({"blender2": speed}, NIR_SD) for speed in SPEEDS["blender2"]}
    table |= {f"B1 {speed} [%]": measured({"blender1": speed, "blender2": 210}, NIR_SD) for speed in SPEEDS["blender1"]}
    assays = measured({"blender1": 315, "blender2": 210, "frame": 0}, ASSAY_SD)
    return pd.DataFrame(table | {"tablets [%]": np.where(np.arange(len(time)) % 8, np.nan, assays)})


def main(folder: Path = FOLDER, seed: int = 2022) -> None:
    generator = np.random.default_rng(seed)
    for flow in SAMPLING:
        tests_at(flow, generator).to_csv(folder / f"pulses-{flow}-simulated.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
