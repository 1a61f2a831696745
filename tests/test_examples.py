"""The shipped cases, and the wheel that carries them."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import pharmaflow as pf
from pharmaflow.case.files import example_names

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", example_names())
def test_an_example_is_valid_once_copied_out(name, cli):
    assert cli("examples", name).status == 0
    assert pf.load(f"{name}.toml").parameters == pf.load(name).parameters


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    files = [path for path in (ROOT / "pharmaflow").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert {path.relative_to(ROOT).as_posix() for path in files} <= set(zipfile.ZipFile(wheel).namelist())
