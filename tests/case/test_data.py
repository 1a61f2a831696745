import numpy as np
import pytest

from pharmaflow.api import Case
from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from pharmaflow.errors import InputError
from tests.blender_logs import TAG, TIME, case, measured, noise, response
from tests.lines import blender, columns, feeder

RIGHT = {"mean": "72 s", "n": 2.5, "delay": "18 s"}
FEEDER = """Time,WIC [kg/h]
2026-03-02 08:00:10,6
2026-03-02 08:00:20,Bad Input
2026-03-02 08:00:30,9
2026-03-02 08:01:00,9
"""
SCALE = """Time;WT [g/min];Dead
02.03.2026 08:00:00;100,0;I/O Timeout
02.03.2026 08:00:25;103,0;I/O Timeout
02.03.2026 08:00:45;146,0;I/O Timeout
"""


@pytest.fixture
def replay(tmp_path):
    (tmp_path / "feeder.csv").write_text(FEEDER)
    (tmp_path / "scale.csv").write_text(SCALE)

    def made(run=None, logged=None, **column):
        data = [
            {"file": "feeder.csv", "inputs": {"api": {"rate": {"tag": "WIC", **(logged or {})}}}},
            {"file": "scale.csv", "date_order": "dmy", "measured": {"api.flow": {"tag": "WT", **column}}},
        ]
        table = {"run": {"step": "5 s", **(run or {})}, "units": {"api": feeder("api", 1, None)}, "data": data}
        return Case(validate_case(table | {"outputs": {"api.flow": "kg/h"}}, Origin("line.toml", tmp_path), {}))

    return made


def test_two_files_share_a_clock_and_an_input_holds_its_last_good_value(replay):
    result = replay().run()
    assert columns(result)["api.flow"] == pytest.approx([6] * 6 + [9] * 7)
    assert result.metrics["api.flow.rmsep"] == pytest.approx(np.sqrt((0 + 3**2 + 4**2) / 3) / 60_000)
    assert result.metrics["api.flow.bias"] == pytest.approx((0 - 3 + 4) / 3 / 60_000)
    assert any("first good sample at 10 s" in warning for warning in result.warnings)


@pytest.mark.parametrize(("criterion", "met"), [("3 g/min", True), ("2.8 g/min", False)])
def test_a_run_succeeds_only_if_it_meets_its_criterion(replay, criterion, met):
    assert replay(max_rmsep=criterion).run().succeeded == met


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"tag": "WT1"}, 'no tag "WT1"; did you mean "WT"'),
        ({"unit": "kg/h"}, """"kg/h" conflicts with the file's "g/min" for "WT\""""),
        ({"logged": {"unit": "g/h"}}, "conflicts with the file's"),
        ({"tag": "Dead", "unit": "kg/h"}, '"Dead" has no good samples'),
        ({"run": {"duration": "30 s"}}, '"WT" has 1 of its 3 samples outside the run'),
        ({"run": {"duration": "5 s"}}, '"WIC" starts at 10 s, outside the run'),
        ({"sd": 0.3}, "sd: 0.3 has no unit"),
        ({"max_rmsep": "3 s"}, "max_rmsep: .* a mass flow is needed"),
    ],
)
def test_data_that_cannot_be_used_is_refused_by_name(replay, given, words):
    with pytest.raises(InputError, match=words):
        replay(**given)


@pytest.mark.parametrize(("by", "within"), [("mean", 1e-4), ("median", 5e-4)])
def test_a_resampled_block_is_compared_with_the_same_block_of_the_model(tmp_path, by, within):
    """The model's value at the middle of each block would be off by 1.5e-3 for the means."""
    at = np.arange(0.0, 900)
    data = measured(tmp_path, response(at=at), at, table={"resample": "75 s", "resample_by": by})
    assert Case(case(tmp_path, data, rtd=RIGHT)).run().metrics[f"{TAG}.rmsep"] < within


def test_a_lone_sample_in_a_block_is_compared_at_its_own_time(tmp_path):
    at = np.array([100.0, 290, 470, 899])
    data = measured(tmp_path, response(at=at), at, table={"resample": "150 s"})
    assert Case(case(tmp_path, data, rtd=RIGHT)).run().metrics[f"{TAG}.rmsep"] < 1e-6


def test_a_measurement_that_starts_late_is_scored_and_reported(tmp_path):
    result = Case(case(tmp_path, measured(tmp_path, (response() + noise())[100:], TIME[100:]), rtd=RIGHT)).run()
    assert result.metrics[f"{TAG}.rmsep"] == pytest.approx(np.sqrt(np.mean(noise()[100:] ** 2)) / 100, rel=1e-3)
    assert any('"nir" starts late, at 300 s' in warning for warning in result.warnings)


def test_samples_with_no_prediction_are_counted_and_cannot_meet_a_criterion(tmp_path):
    data = measured(tmp_path, [20.0, 20.0], [3.0, 9.0], max_rmsep="1 %")
    result = Case(case(tmp_path, data, units={"blender": blender(RIGHT)}).changed({"run.start": "empty"})).run()
    assert not result.succeeded
    assert any('2 of the 2 samples of "nir"' in warning for warning in result.warnings)


def test_a_hole_in_a_regular_log_is_reported(tmp_path):
    at = np.delete(np.arange(100.0), slice(30, 70))
    data = measured(tmp_path, 2 + noise(count=60), at, unit="rpm")
    data = {"file": data["file"], "inputs": {"blender.speed": {"tag": "nir"}}}
    assert any("from 29 s to 70 s" in warning for warning in case(tmp_path, data).warnings)
