"""Every shipped example, exported to Pyomo and solved by Ipopt, beside `run` on the same idealised case.

Each example is cut to the horizon in `HORIZONS`. If an event is its first disturbance, all events are moved forward
so that this one comes after a sixteenth of the horizon. The rest is what a user would write:
`to_pyomo(continuous=True)`, `dae.collocation` with three Radau points, and the `ipopt` executable on the PATH, with its
default options and the export's own first guess. Where there is no executable, `pharmaflow.ipopt` solves.

The default outputs are compared with the `integrate` route at the ends of the elements. An output's response is its
range over the horizon. The error is the largest difference as a share of that response, or of 1 % of the output's
largest value if that is more. An example passes if Ipopt converges, the error is under 1 %, and some output responds
by 1 % of its largest value. Examples that are the same once idealised and cut are solved once.
Words on the command line select examples by name.
"""

import json
import os
import shutil
import signal
import sys
import warnings
from fnmatch import fnmatch

import numpy as np
import pyomo.environ as pyo

import pharmaflow as pf
from pharmaflow.case.files import example_names

TOLERANCE = 0.01
LEAST_RESPONSE = 0.01
TIME_LIMIT = 600
"""Seconds on the clock, for each example."""
HORIZONS = {
    "blend-*-long-delay": (128, 61),
    "blend-*": (160, 17),
    "blender-fit": (118, 30),
    "end-to-end": (1600, 8),
    "flow-synthesis": (1600, 8),
    "optimise-buffer": (14400, 32),
    "optimise-hopper": (480, 6),
    "optimise-level": (14400, 32),
    "optimise-pi": (160, 17),
    "optimise-smith": (160, 17),
    "pilot-plant-*": (14400, 32),
    "press-stop": (480, 6),
    "seeded-batch": (3600, 12),
    "*": (320, 8),
}
"""The horizon in seconds and the number of elements, by the first pattern that fits. The rest are tablet lines."""


def shorten(case, horizon):
    validated = case._validated
    events = validated.table.get("events", [])
    times = [event.at for event in validated.scenario.all_events]
    changes = [float(one.times[0]) for one in validated.scenario.signals.values() if len(one.times)]
    lead = max(min(changes, default=0.0) - horizon / 16, 0.0)
    moved = [
        {**event, "at": f"{max(at - lead, 0.0)} s"}
        for event, at in zip(events, times, strict=True)
        if at - lead < horizon
    ]
    logs = [{**data, "measured": {}} for data in validated.table.get("data", ()) if data.get("inputs")]
    unused = dict.fromkeys(["title", "estimate", "optimise", "study", "campaign", "trace", "live", "correction"])
    return case.set(
        unused | {"run.duration": f"{horizon} s", "run.step": f"{horizon / 1280} s", "events": moved, "data": logs}
    )


def cpu_time():
    return sum(os.times()[:4])


def measure(case, solver, elements):
    run, began = case.run(route="integrate"), cpu_time()
    model = case.to_pyomo(continuous=True)
    changes = set(model.time) - {model.time.last()}
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=elements, ncp=3)
    ending = pyo.SolverFactory(solver).solve(model, timelimit=TIME_LIMIT).solver.termination_condition
    spent = cpu_time() - began
    # At a change of an input, the model has the value from before it and `run` the one from after.
    ends = model.time.get_finite_elements()
    times, errors, responses = [t for t in ends if t not in changes], {}, []
    for tag in set(case._validated.outputs) & set(case.tags):
        series = run[tag].dropna()
        if series.empty:
            continue
        expected = np.interp(times, run[tag].index, run[tag])
        found = np.array([pyo.value(model.tags[tag, t]) for t in times])
        size, response = max(series.abs().max(), 1e-12), np.ptp(series)
        errors[tag] = np.abs(expected - found)[~np.isnan(expected)].max(initial=0.0) / max(response, size / 100)
        responses.append(response / size)
    worst = max(errors, key=errors.get)
    line = f"{len(ends) - 1:8d} {model.nvariables():8d} {spent:6.1f} {ending!s:>8} {max(responses):8.1%}"
    agrees = ending == "optimal" and errors[worst] < TOLERANCE and max(responses) >= LEAST_RESPONSE
    return f"{line} {errors[worst]:8.1e}  {worst}", agrees


class OutOfTimeError(Exception):
    """Not a TimeoutError, which Pyomo would take for a failure to start Ipopt."""


def stop(*_):
    raise OutOfTimeError


def main():
    warnings.filterwarnings("ignore", "The model is idealised")
    signal.signal(signal.SIGALRM, stop)
    solver, failed, solved = "ipopt" if shutil.which("ipopt") else "pharmaflow.ipopt", [], {}
    print(f"Solver: {solver}\n{'example':24} horizon s elements unknowns  CPU s   ending response    error  in")
    for name in example_names():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        horizon, elements = next(value for pattern, value in HORIZONS.items() if fnmatch(name, pattern))
        signal.alarm(TIME_LIMIT)
        try:
            case = shorten(pf.load(name).idealised(), horizon)
            key = json.dumps(case._validated.table, sort_keys=True, default=str)
            if key in solved:
                line, agrees = f"the same as {solved[key]}", solved[key] not in failed
            else:
                solved[key] = name
                line, agrees = measure(case, solver, elements)
        except pf.InputError as error:
            line, agrees = f"refused: {' '.join(str(error).split())}", "no continuous form" in str(error)
        except OutOfTimeError:
            line, agrees = f"not finished in {TIME_LIMIT} s", False
        signal.alarm(0)
        print(f"{name:24} {horizon:9d} {line}", flush=True)
        failed += [] if agrees else [name]
    print(f"In all: {cpu_time():.0f} s of CPU time")
    sys.exit(f"These do not agree with run: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
