import pytest

from pharmaflow.case.saving import CaseFile
from pharmaflow.case.validation import load
from pharmaflow.case.vary import read_variables, with_values
from pharmaflow.errors import InputError
from pharmaflow.quantities import Quantity

CASE = """# Line 3, as of March
[run]
duration = "10 min"
step = "1 s"

[units.api]
type = "feeder"
component = "api"
rate = "9 kg/h"  # from the batch record
to = "blender"

[units.blender]
type = "blender"
rtd = { mean = "80 s", n = 4 }  # a guess

[units.mill]
type = "feeder"
component = "filler"
rate = "1 kg/h"
to = "frame"

[units.frame]
type = "feed-frame"
rtd.mean = "1 min"  # from the maker
rtd.n = 2

[[events]]
at = "1 min"
set = { "api.rate" = "12 kg/h" }  # the step
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "line.toml").write_text(CASE)
    return load(tmp_path / "line.toml", {})


def test_any_number_of_a_case_can_be_varied(case):
    table = {
        "blender": {"rtd": {"mean": {"min": "0.5 min", "max": "5 min"}, "delay": {"min": "0 s", "max": "40 s"}}},
        "events.0.set.api.rate": {"min": "0 kg/h", "max": "36 kg/h"},
        "events.0.at": {"min": "0 s", "max": "2 min"},
        "blender.initial.holdup": {"min": "0 kg", "max": "1 kg"},
    }
    variables = read_variables(table, case)
    assert [v.first for v in variables] == pytest.approx([80, 20, 12 / 3600, 60, 0.5])
    scenario = with_values(case, variables, [100, 10, 0.005, 30, 0.3]).scenario
    assert scenario.numbers["blender.initial.holdup"] == 0.3
    assert scenario.inputs["api.rate"].at([29.0, 31.0]) == pytest.approx([0.0025, 0.005])


@pytest.mark.parametrize(
    ("path", "low", "high", "words"),
    [
        ("blender.rtd.maen", "1 s", "9 s", 'did you mean "blender.rtd.mean"'),
        ("blender.rtd.mean", 1, "9 s", "min: 1 has no unit"),
        ("blender.rtd.mean", "1 s", "9 kg", "a time is needed"),
        ("blender.rtd.mean", "9 s", "1 s", "must be below max"),
        ("blender.rtd.mean", "-9 s", "-1 s", "no room"),
        ("blender.rtd.sd", "1 s", "9 s", "cannot take one"),
        ("blender.rtd", "1 s", "9 s", "is a table"),
        ("api.component", 1, 2, "not a number"),
        ("blender.initial.holdpu", "0 kg", "1 kg", 'did you mean "holdup"'),
    ],
)
def test_a_variable_that_makes_no_sense_is_refused(case, path, low, high, words):
    with pytest.raises(InputError, match=words):
        read_variables({path: {"min": low, "max": high}}, case)


CHANGES = {
    "api.rate": "10 kg/h",
    "blender.rtd.mean": Quantity(95.5, "s"),
    "blender.rtd.n": None,
    "blender.rtd.sd": "30 s",
    "blender.initial.holdup": Quantity(0.25, "g"),
    "frame.rtd.mean": Quantity(90, "min"),
    "frame.rtd.delay": Quantity(9, "s"),
    "frame.initial.holdup": "1 kg",
    "events.0.set.api.rate": Quantity(0.005, "kg/h"),
}


@pytest.mark.parametrize("text", [CASE, '# Faster\nextends = "line.toml"\n[units.api]\nrate = "8 kg/h"  # why\n'])
def test_a_written_case_has_the_new_values_and_the_old_comments(case, tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    changed = load(tmp_path / "mine.toml", {}).changed(CHANGES)
    (tmp_path / "out").mkdir()
    written = CaseFile(changed, ["Fitted"]).prepare(tmp_path / "out/new.toml").text
    (tmp_path / "out/new.toml").write_text(written)
    again = load(tmp_path / "out/new.toml", {}).scenario
    assert again.numbers == pytest.approx(changed.scenario.numbers)
    assert again.inputs["api.rate"].at([100.0]) == pytest.approx(0.005)
    assert all(line[line.index("#") :] in written for line in text.splitlines() if "#" in line)
