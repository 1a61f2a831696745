"""How much faster than real time the two tablet-line examples run.

Each example is lengthened to 8 h, or to the hours given as an argument, and run once from Python. The time is the
process's CPU time, and includes reading the case and building the model, but not importing pharmaflow or drawing the
report. The wet granulation line includes the tracing of its lots into every charge.
"""

import sys
import time

import pharmaflow as pf

HOURS = float(sys.argv[1]) if len(sys.argv) > 1 else 8.0

load = pf.load
for example in ("press-stop", "wet-granulation"):
    began = time.process_time()
    result = load(example).set({"run.duration": f"{HOURS} h"}).run()
    error, seconds = result.summary["balance_error"], time.process_time() - began
    print(f"{example}: {seconds:.1f} s, {3600 * HOURS / seconds:,.0f} times real time, mass balance off by {error:.0e}")
