"""A command imports only what its case needs. Its speed is measured in benchmarks/start_up.py."""

import subprocess
import sys

SLOW = ("pint", "asyncua", "scipy.stats", "scipy.optimize", "scipy.signal", "scipy.sparse", "networkx", "openpyxl")
UNUSED = ("pharmaflow.live", "pharmaflow.units.crystallizer", "pharmaflow.control.pid", "pharmaflow.scenarios.study")
RUN = """
import atexit, sys
from pharmaflow.cli.main import main

atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main(["run", "direct-compression", "--out", "out"])
"""


def test_the_demo_imports_no_slow_library_and_no_unused_subsystem(tmp_path):
    done = subprocess.run([sys.executable, "-c", RUN], cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = set(done.stderr.split())
    assert "pharmaflow.units.blender" in imported
    assert not imported & {*SLOW, *UNUSED}
