"""`live` through cuts and kills: `live_outages.py [FAULTS]`, 100 by default, which takes about ten minutes.

`emulate` plays a noisy 1 Hz log with an upset every 200 s through one stirred tank, at five times real time. At random
moments the link is cut or the live process gets SIGKILL, in turn. The server's history holds only its last 100 s, and
every 25th fault lasts longer than that. Each sample of the log must then be in the journal or in a period that the
model took as bad, and the diversions are compared with those of `run` on the log, away from unknown material.
A state is saved every 100 steps, so that kills fall among many.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from pharmaflow.historian.journal.records import open_journal
from pharmaflow.live import (
    follower,
    run,  # noqa: F401 - loaded before forking, so that each restart is quick
)
from pharmaflow.live.opcua import server
from tests.live_plants import (
    Cable,
    diversions,
    free_port,
    is_listening,
    reached,
    records,
    rejected_live,
    tank,
    wait_until,
)

FAULTS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
SPEED, SECONDS, server.HISTORY = 5, 30_000, 100
follower.STEPS_BETWEEN_STATES = 100
random = np.random.default_rng(0)


def start(verb, *arguments, **options):
    process = multiprocessing.get_context("fork").Process(
        target=verb, args=arguments, kwargs={**options, "say": lambda _: None}, daemon=True
    )
    process.start()
    return process


def count_links(out):
    with open_journal(out / "journal.sqlite") as database:
        return database.execute("SELECT count(*) FROM records WHERE kind = 'link'").fetchone()[0]


def disturb(model, cable, out):
    live = start(model.live, out, dashboard=False)
    wait_until(lambda: reached(out) > 0, 300)
    for fault in range(FAULTS):
        print(f"fault {fault + 1}", end="\r", file=sys.stderr, flush=True)
        pause = 30.0 if fault % 25 == 12 else random.uniform(0.1, 1.0)
        links = count_links(out)
        if fault % 2:
            live.kill()
            live.join()
            time.sleep(pause)
            live = start(model.live, out, dashboard=False)
        else:
            cable.cut()
            time.sleep(pause)
            cable.mend()
        wait_until(lambda links=links: count_links(out) > links, 300)
        before = reached(out)
        wait_until(lambda before=before: reached(out) > before, 300)
        time.sleep(random.uniform(0.0, 0.7))
    time.sleep(3)
    live.kill()
    live.join()


def overlapping(periods, others):
    return np.array([any(start <= until and since <= end for since, until in others) for start, end in periods])


with tempfile.TemporaryDirectory() as name:
    folder, port, seconds = Path(name), free_port(), np.arange(SECONDS)
    upsets = np.repeat(random.choice([-2.5, 2.5], SECONDS // 200), 200) * (seconds % 200 >= 170)
    rates = {"api": 10 + upsets + random.normal(0, 0.2, SECONDS), "mcc": 90 - upsets + random.normal(0, 1, SECONDS)}
    log = pd.DataFrame({"time [s]": seconds} | {f"{feeder} [kg/h]": own.round(4) for feeder, own in rates.items()})
    log.to_csv(folder / "log.csv", index=False)
    data = [{"file": "log.csv", "inputs": {f"{feeder}.rate": {"tag": feeder} for feeder in rates}}]
    # The lot is left out, since a constant tag has no samples to lose.
    shared = {"run.duration": None, "data": data, "live.inputs.api.lot": None, "live.measured": None}
    plant, cable, out = tank(folder, port, shared), Cable(port), folder / "out"
    model = tank(folder, cable.port, shared)
    plant.set({"data": None, "run.duration": "1 h"}).simulator(["api.rate", "mcc.rate"]).step("1 s")
    emulator = start(plant.emulate, speed=SPEED)
    wait_until(lambda: is_listening(port), 300)
    disturb(model.set({"live.timeout": "30 s"}), cable, out)
    emulator.kill()

    end, origin = int(reached(out)), records(out, "start")[0][1]["origin"]
    arrived = [sample for _, samples in records(out, "samples") for sample in samples if len(sample) == 3]
    changes = [change for _, step in records(out, "step") for change in step["set"]]
    lost = unflagged = wrong = 0
    for feeder in rates:
        path, true = f"{feeder}.rate", log[f"{feeder} [kg/h]"].to_numpy()[:end]
        is_lost = ~np.isin(seconds[:end], [round(stamp - origin) for name, stamp, _ in arrived if name == path])
        times, values = np.array([(at, given[path]) for at, given in changes if path in given], dtype=float).T
        used = values[np.searchsorted(times, seconds[:end], side="right") - 1]
        lost, unflagged = lost + is_lost.sum(), unflagged + (is_lost & ~np.isnan(used)).sum()
        wrong += (np.abs(used - true) > 1e-9).sum()

    result = model.set({"run.duration": f"{end} s"}).live(out, dashboard=False, say=lambda _: None)
    unknown = [(one["start"], one["end"]) for one in result.summary["diversions"] if "unknown" in one["cause"]]
    print(f"{FAULTS} cuts and kills, {len(records(out, 'link'))} connections, {end} s of plant time")
    print(f"Of {2 * end} samples, {lost} were lost, {unflagged} of them unflagged; {wrong} wrong values were used")
    print(f"{len(unknown)} periods were rejected as unknown, including the start")
    expected = np.array(diversions(plant.run(duration=f"{end} s")))
    expected = expected[~overlapping(expected, unknown)]
    for source, periods in (("the report", diversions(result)), ("the decisions made live", rejected_live(out))):
        found = np.array(periods)[~overlapping(periods, unknown)]
        gap = f"edges within {np.abs(found - expected).max():.3f} s" if len(found) == len(expected) else "DIFFERENT"
        print(f"Other diversions: {len(expected)} by `run` on the log, {len(found)} in {source}; {gap}")
