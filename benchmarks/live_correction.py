"""The error of the corrected prediction on Hurley's line, on simulated logs.

The plant's API feeder delivers 8 % less than it reports, and each of its mean residence times is 10 % longer or
shorter than the model's. The feeders' rates have 1 % of noise at 1 Hz. NIR reads the blend every 5 s with an sd of 1 %
of label claim, and tablets are assayed every 10 min with an sd of 0.5 % and a delay of 15 min. The error is the root
mean square against the plant's true potency at the gate, over an hour but for its first 10 min. One run adds the ±15 %
steps of Hurley's validation, and one a probe that reads 4 % high on a feeder that is right. The probe is taken as
free of offset, except in the last two runs.
"""

import numpy as np
import pandas as pd

import pharmaflow as pf

RATES = {"api": 15, "mcc": 16, "dcp": 16, "croscarmellose": 1, "stearate": 0.5, "fumarate": 1.5}
MEANS = {"blender1": "abcd", "blender2": "abcd", "frame": "ed"}
SECONDS, SETTLED = 3600, 600
model = pf.load(
    "live-line", set={"events": [], "run.duration": f"{SECONDS} s", "live": None, "gate.margin_before": None}
)


def trial(label, stretch, feeder_error=-0.08, steps=0.0, probe_error=0.0, offset_sd=None):
    random, time = np.random.default_rng(0), np.arange(SECONDS + 1)
    extra = 15 * steps * np.select([time < 900, time < 1500, time < 2100, time < 2700], [0, 1, 0, -1], 0)
    rates = RATES | {"api": 15 + extra, "mcc": 16 - extra}
    noisy = {f"{name} [kg/h]": rate * random.normal(1, 0.01, len(time)) for name, rate in rates.items()}
    log = {"file": pd.DataFrame({"time [s]": time, **noisy}), "inputs": {f"{n}.rate": {"tag": n} for n in RATES}}
    paths = [f"{unit}.rtd.mean.{key}" for unit, keys in MEANS.items() for key in keys]
    changes = {path: stretch * model.parameters[path] for path in paths}
    plant = model.set({**changes, "api.calibration_error": feeder_error, "data": [log], "correction": None}).run()
    data = [log]
    for tag, period, sd, gain in (("blender2.fraction.api", 5, 0.3, 1 + probe_error), ("press.potency", 600, 0.5, 1)):
        true = 100 * gain * plant[tag].to_numpy()[period::period]
        frame = pd.DataFrame({"time [s]": time[period::period], "result [%]": true + random.normal(0, sd, len(true))})
        data.append({"file": frame, "measured": {tag: {"tag": "result"}}})
    offset = {"correction.measured.blender2.fraction.api.offset_sd": offset_sd}
    result = model.set({"data": data, **offset}).run()
    table, true = result.tables["correction.csv"], 100 * plant["gate.potency"].to_numpy()
    plain, corrected = (table[f"gate.potency{kind} [%]"].to_numpy() - true for kind in ("", " corrected"))
    errors = [np.sqrt(np.mean(error**2)) for error in (plain[SETTLED:], corrected[SETTLED:], corrected[-SETTLED:])]
    alarms = len(result.summary["correction"]["alarms"])
    print(
        "{}: plain {:.2f} %, corrected {:.2f} %, last 10 min {:.2f} %".format(label, *errors),
        f"{alarms} alarms",
        flush=True,
    )


trial("RTDs 10 % longer", 1.1)
trial("RTDs 10 % longer, with steps", 1.1, steps=0.15)
trial("RTDs 10 % shorter", 0.9)
trial("probe 4 % high", 1.1, feeder_error=0.0, probe_error=0.04, offset_sd="1 %")
trial("RTDs 10 % longer, probe in doubt", 1.1, offset_sd="0.3 %")
