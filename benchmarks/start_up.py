"""Whole commands, in CPU time, against a bare import of the libraries that they need and against another checkout.

Each command is run in a new process, once to fill a bytecode cache and then REPEATS times, and the least time counts.
An argument names another checkout, such as that of the last release, whose commands take turns with these.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

REPEATS = int(os.environ.get("REPEATS", "3"))
CHECKOUTS = [Path(__file__).resolve().parents[1], *(Path(argument).resolve() for argument in sys.argv[1:2])]
LIBRARIES = "import typer, pydantic.main, pandas, scipy.special, pyomo.core, pyomo.dae, pyomo.network, casadi, jinja2"
COMMANDS = ["check direct-compression", "run direct-compression", "run end-to-end", "study design-space"]


def cpu_seconds(arguments, checkout, cache):
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONPYCACHEPREFIX": cache, "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def least_seconds(arguments, checkouts, cache):
    rounds = [[cpu_seconds(arguments, checkout, cache) for checkout in checkouts] for _ in range(1 + REPEATS)]
    return [min(times) for times in zip(*rounds, strict=True)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        (libraries,) = least_seconds(["-c", LIBRARIES], CHECKOUTS[:1], cache)
        print(f"importing the libraries: {libraries:.2f} s")
        for command in COMMANDS:
            ours, *other = least_seconds(["-m", "pharmaflow", *command.split()], CHECKOUTS, cache)
            against = f"; {other[0]:.2f} s in the other checkout, a ratio of {ours / other[0]:.2f}" if other else ""
            print(f"{command}: {ours:.2f} s, {ours / libraries:.2f} times the import{against}", flush=True)
