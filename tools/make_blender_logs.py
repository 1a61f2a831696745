"""Simulates the data of the example `blender-fit` from the closed form, with no use of pharmaflow."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import gammainc

FOLDER = Path(__file__).parents[1] / "pharmaflow/case/examples/data"
TRUTH = {"mean": 72.0, "n": 2.5, "delay": 18.0}
NIR_SD, ASSAY_SD = 0.15, 0.05
"""In percentage points."""
LOG_PERIOD = 4.0


def feeder_logs(generator: np.random.Generator, duration: float) -> pd.DataFrame:
    """API and filler in kg/h: the API's setpoint moves every two minutes, and both scatter a little."""
    time = np.arange(0.0, duration + 1, LOG_PERIOD)
    setpoints = np.append(6.0, generator.choice([4.5, 5.25, 6.0, 6.75, 7.5], int(duration // 120)))
    api = setpoints[(time // 120).astype(int)] + generator.normal(0, 0.03, len(time))
    filler = 24.0 + generator.normal(0, 0.08, len(time))
    return pd.DataFrame({"time [s]": time, "api [kg/h]": api.round(3), "filler [kg/h]": filler.round(3)})


def outlet_percent(logs: pd.DataFrame, at: np.ndarray, mean: float, n: float, delay: float) -> np.ndarray:
    """The API leaving a delay and n tanks, from a steady start: each logged step adds its own response."""
    time, api, filler = logs.to_numpy().T
    passed = gammainc(n, np.maximum(at[:, None] - time[1:] - delay, 0) * n / (mean - delay))
    api_out, filler_out = (rate[0] + passed @ np.diff(rate) for rate in (api, filler))
    return 100 * api_out / (api_out + filler_out)


def main() -> None:
    generator, start = np.random.default_rng(5), pd.Timestamp("2026-03-02 08:00:00")
    logs = feeder_logs(generator, 2400)

    def save(name: str, seconds: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        table = pd.DataFrame({"Timestamp": start + pd.to_timedelta(seconds, "s"), **columns})
        table.to_csv(FOLDER / f"blender-{name}-simulated.csv", index=False, lineterminator="\n")

    time, api, filler = logs.to_numpy().T
    save("feeders", time, {"WIC101.PV [kg/h]": api, "WIC102.PV [kg/h]": filler})

    time = np.arange(91.0, 2400, 6)
    time = time[(time < 700) | (time > 820)]
    nir = (outlet_percent(logs, time, **TRUTH) + generator.normal(0, NIR_SD, len(time))).round(3).astype(object)
    nir[generator.random(len(time)) < 0.03] = "Bad Input"
    save("nir", time, {"AT201.PV [%]": nir})

    time = np.arange(200.0, 2400, 180)
    assays = outlet_percent(logs, time, **TRUTH) + generator.normal(0, ASSAY_SD, len(time))
    save("assays", time, {"HPLC [%]": assays.round(2)})


if __name__ == "__main__":
    main()
