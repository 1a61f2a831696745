"""Data files that scenarios and grids name, found from the folder of the case that names them."""

import pytest

import pharmaflow as pf

LINE = """
run = { duration = "1 min", step = "10 s" }
units.api = { type = "feeder", component = "api", rate = "1 kg/h", to = "blender" }
units.filler = { type = "feeder", component = "filler", rate = "20 kg/h", to = "blender" }
units.blender = { type = "blender", rtd = { mean = "10 s", n = 2 } }
data = [{ file = "mon.csv", inputs."api.rate" = { tag = "feed" } }]
"""


@pytest.fixture
def child(tmp_path):
    """A case that extends one in another folder. Each folder has its own files of the same names."""
    for folder, rates in {"line": (3, 4), "work": (7, 9)}.items():
        (tmp_path / folder).mkdir()
        for day, rate in zip(("mon", "tue"), rates, strict=True):
            (tmp_path / folder / f"{day}.csv").write_text(f"t [s],feed [kg/h]\n0,{rate}\n60,{rate}\n")

    def made(text):
        (tmp_path / "line/base.toml").write_text(LINE + text)
        (tmp_path / "work/child.toml").write_text('extends = "../line/base.toml"')
        return pf.load(tmp_path / "work/child.toml")

    return made


@pytest.mark.parametrize(
    "design",
    [
        'scenarios = { mon = {}, tue = { "data.0.file" = "tue.csv" } }',
        'grid."data.0.file" = ["mon.csv", "tue.csv"]',
        'grid."data.0.file".values = ["mon.csv", "tue.csv"]',
        'grid.day = { set = ["data.0.file"], values = ["mon.csv", "tue.csv"] }',
    ],
)
def test_a_study_reads_the_files_beside_the_case_that_it_extends(child, tmp_path, design):
    case = child(f'[study]\nreport."api.flow.max" = "kg/h"\n{design}')
    assert case.study(out=tmp_path / "out").table["api.flow.max [kg/h]"].tolist() == pytest.approx([3, 4])


def test_an_optimised_case_finds_its_scenarios_files_and_hashes_them(child, tmp_path):
    result = child("""
    [optimise]
    minimise = "filler.rate"
    vary."filler.rate" = { min = "5 kg/h", max = "80 kg/h" }
    subject_to."blender.fraction.api" = { max = "20 %" }
    scenarios = { mon = {}, tue.set."data.0.file" = "tue.csv" }
    """).optimise()
    result.save(tmp_path / "out")
    assert pf.load(tmp_path / "out/optimised.toml").parameters["filler.rate"] * 3600 == pytest.approx(16, rel=1e-3)
    assert "tue.csv" in result.summary["inputs"]
