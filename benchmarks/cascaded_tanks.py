"""A flowsheet fitted to one record of the cascaded tanks benchmark, and run freely over the other.

The data is by Schoukens and colleagues, and is not part of this project: give the path of its CSV file, with the
columns uEst, uVal, yEst and yVal.
"""

import sys
from pathlib import Path

import pharmaflow as pf

if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("cascaded tanks: skipped; give the path of the benchmark's CSV file as the argument")
        sys.exit()
    file = str(Path(sys.argv[1]).resolve())
    files = dict.fromkeys(("data.0.file", "estimate.experiments.second-record.data.0.file"), file)
    result = pf.load(Path(__file__).with_name("cascaded-tanks.toml"), set=files).estimate()
    (fitted,), (tested,) = result.summary["fitted"], result.summary["validation"]
    print(*result.findings, sep="\n")
    print(f"free-run RMS: {fitted['rmsep']:.3f} V on the estimation record, {tested['rmsep']:.3f} V on the other")
    print(f"target at most {tested['max_rmsep']:.2f} V: {'met' if result.succeeded else 'missed'}")
