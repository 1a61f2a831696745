"""Two fits to noisy 1 Hz logs, each against a SciPy script that reads the same file and starts from the same guess.

`loop` is four parameters of a closed loop over 30 minutes, and `line` is eight of three units over 24 hours. Give one
of those words to run it alone. Each program runs in a fresh process, in alternation, three times or as often as a
number among the arguments says, and its least CPU time counts. A whole command includes the imports and, for
pharmaflow, the simulation at the estimates and the report. The fit alone is from reading the file to having the errors.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.baselines import blend_loop, fit_cases, three_units

REPEATS = next((int(word) for word in sys.argv[1:] if word.isdigit()), 3)
MOST_LOOP_RATIO, MOST_MEGABYTES = 4, 600
FIT_ALONE = """
import json, time
import pharmaflow.historian.reading, pyarrow.csv
from pharmaflow.case.validation import load
from pharmaflow.estimation.plant.fit import fit_plant
began = time.process_time()
fit_plant(load("case.toml", {}))
print(json.dumps({"time": time.process_time() - began}))
"""


def measure(arguments, folder):
    """The CPU time, the peak memory in MB and the output of a fresh Python process."""
    threads = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen([sys.executable, *arguments], cwd=folder, env=threads, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, output
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output


def compare(title, logs, case, script, si_factors):
    """Print and return the ratios as commands and as fits alone, the memory, and whether the optima agree."""
    programs = {
        "command": ["-m", "pharmaflow", "estimate", "case.toml", "--out", "fit"],
        "script": [script.__file__, "logs.csv"],
        "alone": ["-c", FIT_ALONE],
    }
    with tempfile.TemporaryDirectory() as folder:
        logs.to_csv(Path(folder, "logs.csv"), index=False)
        Path(folder, "case.toml").write_text(case)
        rounds = [{name: measure(arguments, folder) for name, arguments in programs.items()} for _ in range(REPEATS)]
        estimates = json.loads(Path(folder, "fit/summary.json").read_text())["estimates"].values()
    ours, theirs = (min(one[name][0] for one in rounds) for name in ("command", "script"))
    our_fit, their_fit = (min(json.loads(one[name][2])["time"] for one in rounds) for name in ("alone", "script"))
    memory, other = max(one["command"][1] for one in rounds), json.loads(rounds[0]["script"][2])
    values, errors = np.transpose([(one["value"], one["std_error"]) for one in estimates]) / si_factors
    apart, error_ratios = np.abs((values - other["values"]) / errors).max(), errors / other["errors"]
    print(title)
    print(
        f"  whole commands: pharmaflow {ours:.2f} s in {memory:.0f} MB, SciPy {theirs:.2f} s; ratio {ours / theirs:.2f}"
    )
    print(f"  the fit alone: pharmaflow {our_fit:.2f} s, SciPy {their_fit:.2f} s; ratio {our_fit / their_fit:.2f}")
    print(f"  the optima differ by at most {apart:.2f} standard errors")
    print(f"  pharmaflow's standard errors are {error_ratios.min():.2f} to {error_ratios.max():.2f} of SciPy's")
    return ours / theirs, our_fit / their_fit, memory, apart < 0.3


def verdict(met):
    return "met" if met else "missed"


if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if not word.isdigit()] or ["loop", "line"]
    if "loop" in chosen:
        title, factors = "four parameters of a closed loop, 30 min", [1, 1, 1, fit_cases.GAIN_UNIT]
        whole, _, _, agree = compare(title, blend_loop.simulate(0), fit_cases.blend_loop_case(), blend_loop, factors)
        print(f"  target of at most {MOST_LOOP_RATIO} as whole commands: {verdict(agree and whole <= MOST_LOOP_RATIO)}")
    if "line" in chosen:
        logs, case = (
            three_units.simulate(0, 86_400),
            fit_cases.three_unit_case(three_units.UNKNOWNS, three_units.PROBES),
        )
        whole, alone, memory, agree = compare("eight parameters of three units, 24 h", logs, case, three_units, 1)
        print(f"  target of no slower: {verdict(agree and alone <= 1)} by the fit alone, ", end="")
        print(f"{verdict(agree and whole <= 1)} as whole commands")
        print(f"  target of {MOST_MEGABYTES} MB: {verdict(memory <= MOST_MEGABYTES)}")
