import os
from types import SimpleNamespace

import pytest

import pharmaflow as pf

PLUGIN = '''
import os
from pathlib import Path
from typing import Annotated

from pharmaflow.flowsheet import Measure, Quantity, Unit
from pharmaflow.flowsheet.unit import Metric, Review


class Witness(Unit):
    """Notes which process solved each run. A worker dies on the runs that the test names."""

    type_name = "witness"
    mark: Annotated[Quantity, Measure("")]

    def build(self, block, sheet):
        sheet.send(sheet.inlet().get)

    def review(self, trajectory, site):
        notes = Path(os.environ["WITNESS_NOTES"])
        with (notes / "solved").open("a") as solved:
            solved.write(f"{os.getpid()} {self.mark:g}\\n")
        print("a plugin may print")
        if str(os.getpid()) != os.environ["WITNESS_PARENT"]:
            if (notes / f"die-once-{self.mark:g}").exists():
                (notes / f"die-once-{self.mark:g}").unlink()
                os.kill(os.getpid(), 9)
            if (notes / f"die-always-{self.mark:g}").exists():
                os.kill(os.getpid(), 9)
        return Review({"product": Metric(1 * self.mark * trajectory[f"{site.name}.flow"][-1], "kg/h")})
'''
CASE = """
run = { duration = "10 min", step = "10 s" }
units.api = { type = "feeder", component = "api", rate = "1 kg/h", to = "blender" }
units.blender = { type = "blender", rtd = { mean = "10 s", n = 2 }, to = "probe" }
units.probe = { type = "witness", mark = 0 }
data = [{ file = "log.csv", inputs."api.rate" = { tag = "feed" } }]

[study]
grid."probe.mark" = { min = 0, max = 9, count = 10 }
uncertain."blender.rtd.mean" = { sd = "1 s" }
samples = 2
report = { "probe.product" = "kg/h", "blender.holdup.max" = "kg" }
"""


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """A study of 20 runs that needs a plugin and a data file. Its `probe.product` is 4 kg/h times `probe.mark`."""
    (tmp_path / "witness.py").write_text(PLUGIN)
    (tmp_path / "line.toml").write_text(CASE)
    (tmp_path / "log.csv").write_text("time [s],feed [kg/h]\n0,2\n60,4\n600,4\n")
    monkeypatch.setenv("WITNESS_NOTES", str(tmp_path))
    monkeypatch.setenv("WITNESS_PARENT", str(os.getpid()))

    def solved():
        """The process and the mark of each run since the last call."""
        lines = (tmp_path / "solved").read_text().splitlines()
        (tmp_path / "solved").unlink()
        return [tuple(map(int, line.split())) for line in lines]

    def load(**changes):
        return pf.load(tmp_path / "line.toml", plugins=[tmp_path / "witness.py"], set=changes)

    return SimpleNamespace(folder=tmp_path, out=tmp_path / "out", load=load, solved=solved)
