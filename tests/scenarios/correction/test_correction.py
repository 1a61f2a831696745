"""The Kalman filter on logs of one stirred tank, whose potency is 10·api/(api + 90 kg/h)."""

import numpy as np
import pandas as pd
import pytest

import pharmaflow as pf
from pharmaflow.scenarios.correction.kalman import measurement_update, reduce_rank
from tests.live_plants import tank

NIR, ASSAY, TIME = "mixer.fraction.api", "gate.potency", np.arange(0, 241, 2)


def potency(error):
    return 10 * (1 + error) / (10 + error)


def corrected(folder, results, **keys):
    """`results` gives each tag's times, its values in %, and its instrument."""
    data = [
        {"file": pd.DataFrame({"time [s]": time, "x [%]": values}), "measured": {tag: {"tag": "x"}}}
        for tag, (time, values, _) in results.items()
    ]
    correction = {"feeders": ["api"], "measured": {tag: own[2] for tag, own in results.items()}, **keys}
    result = tank(
        folder, changes={"data": data, "correction": correction, "run.duration": "240 s", "run.step": "2 s"}
    ).run()
    return result, result.tables["correction.csv"].set_index("time [s]")


def test_the_square_root_update_equals_the_textbook_one():
    random = np.random.default_rng(0)
    root, h = random.normal(size=(6, 50)), random.normal(size=6)
    covariance = root @ root.T
    gain = covariance @ h / (h @ covariance @ h + 0.3)
    root = reduce_rank(root, np.arange(1.0, 7))
    change, after = measurement_update(root, h @ root, 0.7, 0.3)
    assert root.shape[1] < 50
    assert np.allclose(change, 0.7 * gain)
    assert np.allclose(after @ after.T, covariance - np.outer(gain, h @ covariance))


def test_a_low_feeder_is_found_raises_the_alarm_and_is_rejected_though_the_plain_model_accepts(tmp_path):
    result, table = corrected(tmp_path, {NIR: (TIME, 10 * potency(-0.13), {"sd": "0.1 %"})})
    assert table["api.calibration_error [%]"].iloc[-1] == pytest.approx(-13, abs=0.05)
    assert table.iloc[-1, :2].tolist() == pytest.approx([100, 100 * potency(-0.13)], abs=0.05)
    (diversion,) = result.summary["diversions"]
    assert (diversion["cause"], diversion["end"]) == ("low potency (corrected)", 240)
    assert diversion["start"] < 10
    assert result.warnings[0].startswith("ALARM")
    assert "Estimated calibration errors" in result.save(tmp_path / "out").read_text(encoding="utf-8")


def test_the_correction_stops_at_its_bound_and_says_so(tmp_path):
    result, table = corrected(tmp_path, {NIR: (TIME, 7.0, {"sd": "0.1 %"})}, max_error="5 %")
    assert table["api.calibration_error [%]"].min() == pytest.approx(-5)
    assert table["gate.potency corrected [%]"].iloc[-1] == pytest.approx(100 * potency(-0.05), abs=0.05)
    assert any("max_error" in warning for warning in result.warnings)


def test_a_late_assay_acts_when_it_comes_and_puts_the_blame_on_the_probe(tmp_path):
    nir = TIME, 10.4, {"sd": "0.1 %", "offset_sd": "0.3 %"}
    _, table = corrected(tmp_path, {NIR: nir, ASSAY: ([45], 100.0, {"sd": "0.05 %", "delay": "100 s"})})
    # Before the assay, the 4 % is shared out by the variances: the feeder's is (0.9·5 %)², and the probe's (3 %)².
    assert table["gate.potency corrected [%]"][144] == pytest.approx(100 + 4 * 4.5**2 / (4.5**2 + 9), abs=0.05)
    assert table["gate.potency corrected [%]"][150] == pytest.approx(100, abs=0.15)
    assert table[f"{NIR} offset [%]"][240] == pytest.approx(0.4, abs=0.02)


def test_a_held_reading_and_an_unknown_feeder_are_refused(tmp_path):
    with pytest.raises(pf.InputError, match=r'correction\.feeders: no feeder "ap"; did you mean "api"'):
        corrected(tmp_path, {NIR: (TIME, 10.0, {"sd": "0.1 %"})}, feeders=["ap"])
    with pytest.raises(pf.InputError, match="no correction can move"):
        corrected(tmp_path, {"gate.target": (TIME, 10.0, {"sd": "0.1 %"})})
