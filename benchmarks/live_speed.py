"""The pace and the memory of `live` on Hurley's line: `live_speed.py [pace | week [DAYS [STEP_SECONDS]]]`.

The case is `live-line`, with all six feeders' rates changing at every step.
`pace` follows `emulate` over OPC UA at 100 times real time, and divides the plant's seconds by the CPU seconds of the
live process, from 300 s to 1,800 s. `week` hands samples straight to the follower, with its journal and with a lot
change every 8 h and an upset every 4 h, and reads the resident memory after each day. By default it does one day.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))

import pharmaflow as pf
from pharmaflow.live.follower import Follower
from pharmaflow.live.journal import open_for_writing
from pharmaflow.live.model import prepare_model
from pharmaflow.live.samples import Sample
from tests.live_plants import free_port, is_listening, reached, url, wait_until

RATES = {"api": 15, "mcc": 16, "dcp": 16, "croscarmellose": 1, "stearate": 0.5, "fumarate": 1.5}
DAY, ORIGIN = 86400, 1.8e9
random = np.random.default_rng(0)


def pace(folder, label, changes):
    noisy = {f"{name} [kg/h]": rate * random.normal(1, 0.01, 20_000) for name, rate in RATES.items()}
    pd.DataFrame({"time [s]": np.arange(20_000), **noisy}).to_csv(folder / "log.csv", index=False)
    data = [{"file": str(folder / "log.csv"), "inputs": {f"{name}.rate": {"tag": name} for name in RATES}}]
    shared = {"live.url": url(port := free_port()), "live.timeout": "60 s", "events": [], "run.duration": "5 h"}
    case, out, quiet = pf.load("live-line", set=shared | changes), folder / label, {"say": lambda _: None}
    fork = multiprocessing.get_context("fork").Process
    emulator = fork(target=case.set({"data": data}).emulate, kwargs={"speed": 100, **quiet}, daemon=True)
    live = fork(target=case.live, args=[out], kwargs={"dashboard": False, **quiet}, daemon=True)
    emulator.start()
    wait_until(lambda: is_listening(port), 300)
    live.start()
    marks = []
    for mark in (300, 1800):
        while (now := reached(out)) < mark and live.is_alive():
            time.sleep(0.2)
        marks.append((now, sum(psutil.Process(live.pid).cpu_times()[:2]), time.monotonic()))
    live.kill()
    emulator.kill()
    seconds, cpu, wall = np.diff(marks, axis=0)[0]
    print(f"{label}: {seconds / cpu:.0f} times real time on one core; {seconds / wall:.0f} by the clock", flush=True)


def week(folder, days=1, step=1):
    changes = {"run.duration": f"{days} d", "run.step": f"{step} s", "correction": None}
    model, began = prepare_model(pf.load("live-line", set=changes)._validated), time.process_time()

    def samples(second):
        rates = RATES | ({"api": 19} if second % 14400 > 14200 else {})
        values = {f"{name}.rate": round(rate * random.normal(1, 0.01), 4) for name, rate in rates.items()}
        values["blender2.fraction.api"] = round(random.normal(30, 0.3), 3)
        values |= {} if second % 28800 else {"blender1.speed": 315.0, "api.lot": f"API-{second // 28800}"}
        return [Sample(name, ORIGIN + second, value) for name, value in values.items()]

    with open_for_writing(folder) as journal:
        follower = Follower.join(model, journal, ORIGIN, samples(0))
        for second in range(0, days * DAY, step):
            follower.receive(samples(second))
            follower.step()
            if not second % (100 * step):
                journal.commit()
            if not (second + step) % DAY:
                memory, size = (
                    psutil.Process().memory_info().rss / 1e6,
                    sum(f.stat().st_size for f in folder.iterdir()) / 1e6,
                )
                cpu = time.process_time() - began
                print(
                    f"day {second // DAY + 1}: {memory:.1f} MB resident, journal {size:.0f} MB, {cpu:.0f} CPU s",
                    flush=True,
                )


with tempfile.TemporaryDirectory() as name:
    if sys.argv[1:2] != ["week"]:
        pace(Path(name), "plain", {"correction": None})
        pace(Path(name), "corrected", {})
    if sys.argv[1:2] != ["pace"]:
        week(Path(name), *map(int, sys.argv[2:]))
