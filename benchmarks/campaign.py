"""A 120 h campaign of six feeders logged at 1 Hz: the whole command against a bare pandas and SciPy script.

Both run as fresh processes, read the same simulated log, and write the same columns at 1 s.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HOURS, LOT_CHANGES, REPEATS = 120, 50, 3
MOST_RATIO, MOST_MEMORY, MOST_REPORT = 3.0, 1e9, 10e6
MOST_GROWTH, MOST_DIFFERENCE = 2.0, 1e-3
RATES = {"api": 15.0, "mcc": 16.0, "dcp": 16.0, "croscarmellose": 1.0, "stearate": 0.5, "fumarate": 1.5}
LATE = ("stearate", "fumarate")
# Hurley's line at 50 kg/h: each unit's mean and delay in seconds, with two tanks.
UNITS = {"blender1": (65.9, 0.0), "blender2": (69.71, 39.7), "frame": (82.86, 46.6)}

LOG = f"""
import sys
import numpy as np, pandas as pd
random, rows = np.random.default_rng(6), {HOURS} * 3600 + 1
rates = {{name: rate * (1 + 0.02 * random.standard_normal(rows)) for name, rate in {RATES}.items()}}
for start in range(9000, rows - 1000, 21600):
    rates["api"][start : start + 120] *= 1.35
# One second's spike, which the report must still show.
rates["api"][222_222] *= 5
stamps = pd.date_range("2026-03-09 06:00", periods=rows, freq="s")
columns = {{f"{{name}} [kg/h]": values.round(4) for name, values in rates.items()}}
pd.DataFrame({{"Time": stamps, **columns}}).to_csv(sys.argv[1], index=False)
"""

BARE = f"""
import sys
import numpy as np, pandas as pd
from scipy.signal import fftconvolve
from scipy.special import gammainc

log = pd.read_csv(sys.argv[1], parse_dates=["Time"], date_format="%Y-%m-%d %H:%M:%S")
feeds = {{name: log[f"{{name}} [kg/h]"].to_numpy() for name in {list(RATES)}}}

def through(flows, mean, delay, held):
    # A logged value holds for its second; a smooth flow is centred on its sample.
    ages = np.arange(1200.0) + (0.0 if held else 0.5)
    kernel = np.diff(gammainc(2, np.maximum(ages - delay, 0) * 2 / (mean - delay)), prepend=0.0)
    return {{name: v[0] + fftconvolve(v - v[0], kernel)[: len(v)] for name, v in flows.items()}}

flows = through({{name: v for name, v in feeds.items() if name not in {LATE}}}, *{UNITS["blender1"]}, True)
flows = through(flows, *{UNITS["blender2"]}, False)
flows |= through({{name: feeds[name] for name in {LATE}}}, *{UNITS["blender2"]}, True)
flows = through(flows, *{UNITS["frame"]}, False)
total = sum(flows.values())
table = {{"time [s]": (log["Time"] - log["Time"][0]).dt.total_seconds(), "api.flow [kg/h]": feeds["api"]}}
table["frame.flow [kg/h]"] = total
table |= {{f"frame.fraction.{{name}} [%]": 100 * v / total for name, v in flows.items()}}
pd.DataFrame(table).to_csv(sys.argv[2], index=False)
"""


def case_text(*, deciding: bool) -> str:
    lines = ['title = "A simulated campaign"']
    for name, rate in RATES.items():
        lines += [f"[units.{name}]", 'type = "feeder"', f'component = "{name}"', f'rate = "{rate} kg/h"']
        lines += [f'to = "{"blender2" if name in LATE else "blender1"}"', *([f'lot = "{name}-0"'] * deciding)]
    for (name, (mean, delay)), to in zip(UNITS.items(), ["blender2", "frame", "gate" * deciding], strict=True):
        lines += [f"[units.{name}]", 'type = "blender"', f'rtd = {{ mean = "{mean} s", n = 2, delay = "{delay} s" }}']
        lines += [f'to = "{to}"'] if to else []
    if deciding:
        lines += ["[units.gate]", 'type = "diverter"', 'component = "api"', 'target = "30 %"', 'rmsep = "1.4 %"']
        lines += ['spec = ["85 %", "115 %"]', 'weight_sd = "2 %"', 'tablet_mass = "400 mg"']
        for change in range(1, LOT_CHANGES + 1):
            name, at = list(RATES)[change % len(RATES)], change * HOURS * 3600 // (LOT_CHANGES + 1)
            lines += ["[[events]]", f'at = "{at} s"', f'set = {{ "{name}.lot" = "{name}-{change}" }}']
    lines += ["[[data]]", 'file = "log.csv"', *(f'inputs."{name}.rate" = {{ tag = "{name}" }}' for name in RATES)]
    lines += ["[outputs]", '"api.flow" = "kg/h"', '"frame.flow" = "kg/h"']
    return "\n".join([*lines, *(f'"frame.fraction.{name}" = "%"' for name in RATES), ""])


class Cost(NamedTuple):
    seconds: float
    memory: float


def cost(*arguments: object) -> Cost:
    """The wall time and peak resident memory of a fresh Python process."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"a process ended with status {process.returncode}")
    return Cost(time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def verdict(met: bool) -> str:
    return "met" if met else "missed"


def check_outputs(folder: Path, name: str) -> None:
    # Imported last, since a child's peak memory starts from its parent's.
    import numpy as np
    import pandas as pd

    ours, bare = pd.read_csv(folder / name / "results.csv"), pd.read_csv(folder / "bare.csv")
    if list(ours) != list(bare) or len(ours) != len(bare):
        raise SystemExit("the two do not write the same columns and rows")
    difference = np.max(np.abs(ours - bare) / bare.mean())
    same = verdict(difference <= MOST_DIFFERENCE)
    print(f"  differs from the script by {difference:.1e} of a column's mean; at most {MOST_DIFFERENCE:g}: {same}")
    page = (folder / name / "report.html").read_text(encoding="utf-8")
    size = len(page.encode())
    print(f"  report {size / 1e6:.1f} MB; under {MOST_REPORT / 1e6:g} MB: {verdict(size < MOST_REPORT)}")
    figures = map(json.loads, re.findall(r'<script type="application/json">(.*?)</script>', page, re.DOTALL))
    drawn = {curve["name"]: np.array(curve["y"]) for figure in figures for curve in figure["data"]}
    kept = [
        tag in drawn and np.allclose([drawn[tag].min(), drawn[tag].max()], [column.min(), column.max()], rtol=1e-4)
        for heading, column in ours.iloc[:, 1:].items()
        if (tag := str(heading).split(" [")[0])
    ]
    print(f"  {sum(kept)} of {len(kept)} plots keep their highest and lowest point: {verdict(all(kept))}")


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        cost("-c", LOG, folder / "log.csv")
        commands: dict[str, tuple[object, ...]] = {"bare": ("-c", BARE, folder / "log.csv", folder / "bare.csv")}
        for name in ("replay", "decide"):
            (folder / f"{name}.toml").write_text(case_text(deciding=name == "decide"), encoding="utf-8")
            commands[name] = ("-m", "pharmaflow", "run", folder / f"{name}.toml", "--out", folder / name)
        rounds = [[cost(*command) for command in commands.values()] for _ in range(REPEATS)]
        bare, replay, decide = (
            Cost(min(c.seconds for c in own), max(c.memory for c in own)) for own in zip(*rounds, strict=True)
        )
        print(f"{HOURS} h of {len(RATES)} feeders at 1 Hz, the best of {REPEATS} fresh processes each")
        print(f"bare pandas and SciPy: {bare.seconds:.1f} s, {bare.memory / 1e6:.0f} MB")
        summary = json.loads((folder / "decide" / "summary.json").read_text(encoding="utf-8"))
        more = f"with {len(summary['diversions'])} diversions and {len(summary['transitions'])} lot changes"
        for name, label, own, base, of, most in (
            ("replay", "pharmaflow run", replay, bare, "the script", MOST_RATIO),
            ("decide", more, decide, replay, "the replay", MOST_GROWTH),
        ):
            ratio = own.seconds / base.seconds
            print(f"{label}: {own.seconds:.1f} s, {ratio:.2f} times {of}; at most {most:g}: {verdict(ratio <= most)}")
            fits = verdict(own.memory <= MOST_MEMORY)
            print(f"  peak memory {own.memory / 1e6:.0f} MB; at most {MOST_MEMORY / 1e6:.0f} MB: {fits}")
            check_outputs(folder, name)


if __name__ == "__main__":
    main()
