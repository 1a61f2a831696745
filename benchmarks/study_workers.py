"""A long study of the direct compression example on one process and on two workers, starting them included.

An argument changes the number of runs.
"""

import os
import sys
import tempfile
import time

import pharmaflow as pf

TARGET = 1.7
RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 15_000
STUDY = {
    "samples": RUNS,
    "uncertain": {
        "blender1.speed": {"min": "180 rpm", "max": "450 rpm"},
        "api.refill.deviation": {"sd": "5 %"},
    },
    "report": {"press.potency.max": "%", "press.out_of_spec": ""},
}


def timed(case, workers):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        table = case.study(out=folder, workers=workers).table
        return time.perf_counter() - began, table


if __name__ == "__main__":
    case = pf.load("direct-compression", set={"study": STUDY})
    case.run()
    (slow, alone), (fast, shared) = timed(case, 1), timed(case, 2)
    same = alone.equals(shared)
    print(f"{RUNS:,} runs on {os.cpu_count()} cores: one process {slow:.1f} s, two workers {fast:.1f} s")
    print(f"the results are {'identical' if same else 'different'}")
    print(f"{slow / fast:.2f} times as fast; target {TARGET}: {'met' if same and slow / fast >= TARGET else 'missed'}")
