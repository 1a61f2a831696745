"""The tutorial notebook, executed cell by cell in the IPython shell that a notebook's kernel runs."""

import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from IPython.core.interactiveshell import InteractiveShell
from scipy.stats import gamma
from traitlets.config import Config

NOTEBOOK = Path(__file__).parents[2] / "docs" / "tutorial.ipynb"


def test_the_notebook_finds_the_true_blender_and_its_design_space(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # The shell installs a __main__ of its own, which is put back afterwards.
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    nbformat.validate(notebook := nbformat.read(NOTEBOOK, as_version=4))
    shell = InteractiveShell(config=Config(HistoryManager={"enabled": False}))
    shown = []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            (done := shell.run_cell(cell.source)).raise_error()
            shown.append(shell.display_formatter.format(done.result, include=["text/html"])[0].get("text/html", ""))
    assert sum('class="pharmaflow' in html for html in shown) == 5
    mean = shell.user_ns["fit"].case.parameters["blender.rtd.mean"]
    assert mean == pytest.approx(70, abs=1)
    age = np.linspace(0, 400, 4001)
    extra = 0.3 * (gamma.cdf(age, 3, scale=mean / 3) - gamma.cdf(age - 40, 3, scale=mean / 3)).max()
    assert shell.user_ns["highest"].loc[30, 40] == pytest.approx(100 * (1 + extra) / (1 + 0.1 * extra), abs=0.01)
    assert Path("blending/design-space/report.html").exists()
