"""Gates in runs that logs drive: real analysers, and material that a bad log makes unknown."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from tests.lines import both_routes, line, step_response
from tests.scenarios.diversion.test_diversion import FLOW, HELD, PAUSES, causes, gate, periods, plant


def logged(tmp_path, values, path="api.rate", unit="kg/h", **more):
    stamps = pd.date_range("2026-03-13 08:00", periods=601, freq="s")
    table = pd.DataFrame({"Time": stamps, f"FT [{unit}]": values}).dropna()
    table.to_csv(tmp_path / "log.csv", index=False)
    data = [{"file": str(tmp_path / "log.csv"), "inputs": {path: {"tag": "FT"}}}]
    return line(plant({"mean": "60 s", "n": 3, "delay": "15 s"}, **more), data=data)


def spoilt(fault, start=100, end=130, good=3.0):
    return [fault if start <= second < end else good for second in range(601)]


@pytest.mark.parametrize("fault", ["Bad", None])
def test_material_fed_while_a_log_is_bad_or_missing_is_unknown(tmp_path, fault):
    def excess(t):
        return step_response(t - 100, 60, 3, 15) - step_response(t - 130, 60, 3, 15) - 0.005

    start, end = brentq(excess, 100, 160), brentq(excess, 160, 600)
    case = logged(tmp_path, spoilt(fault))
    result = case.run()
    assert periods(result) == pytest.approx(np.array([[start, end]]), abs=0.1)
    assert causes(result) == ["unknown (api.rate)"]
    assert result.summary["diversions"][0]["end_clock"] == f"2026-03-13 08:04:{round(end - 240):02}"
    kept = case.set({"gate.unknown": "accept"}).run().metrics
    assert (kept["gate.rejected"], kept["gate.unknown"]) == pytest.approx((0, FLOW * (end - start)), rel=2e-3)


def test_resampling_does_not_hide_a_bad_stretch(tmp_path):
    case = logged(tmp_path, spoilt("Bad"))
    assert periods(case.set({"data.0.resample": "60 s"}).run()) == pytest.approx(periods(case.run()), abs=0.5)


def test_a_short_gap_in_a_log_is_bridged(tmp_path):
    assert logged(tmp_path, spoilt("Bad"), max_gap="30 s").run().metrics["gate.rejected"] == 0


def test_a_gate_acts_on_a_logged_analyser_and_rejects_while_that_is_bad(tmp_path):
    values = spoilt("Bad", good=10.0)
    values[300:320] = [8.0] * 20
    result = logged(tmp_path, values, "gate.reading", "%", reading="10 %", delay="4 s").run()
    assert periods(result) == pytest.approx(np.array([[104, 134], [304, 324]]), abs=1e-4)


def test_a_measurement_upstream_reaches_the_gate_only_while_material_moves(tmp_path):
    values = [8.0 if 80 <= second < 90 else 10.0 for second in range(601)]
    case = logged(tmp_path, values, "gate.reading", "%", delay="30 s")
    result = case.set({"blender.rtd": HELD, "events": PAUSES[:2]}).run()
    assert periods(result) == pytest.approx(np.array([[170, 180]]), abs=1e-4)


@pytest.mark.parametrize("missing", [3, 8])
def test_an_outage_is_unknown_in_a_log_that_drops_some_rows(tmp_path, missing):
    whole = spoilt(None, 101, 200)
    patchy = [None if second % missing == 2 else value for second, value in enumerate(whole)]
    assert periods(logged(tmp_path, patchy).run()) == pytest.approx(periods(logged(tmp_path, whole).run()), abs=1.5)


def test_a_long_silence_in_a_log_of_changes_is_only_a_warning(tmp_path):
    stamps = {*np.cumsum([0, *[1, 1, 2, 9] * 6]).tolist(), 599, 600}
    result = logged(tmp_path, [3 + second / 1e4 if second in stamps else None for second in range(601)]).run()
    assert result.metrics["gate.unknown"] == 0
    assert "taken as logged on change" in " ".join(result.warnings)


@pytest.mark.parametrize("restart", [300, 400])
def test_a_line_that_stands_still_while_its_log_is_bad_may_have_run(tmp_path, restart):
    values = [30.0] * 150 + [0.0] * 50 + ["Bad"] * 100 + [0.0] * (restart - 300) + [30.0] * (601 - restart)
    blend = {"type": "feeder", "composition": {"api": "10 %", "filler": "rest"}, "rate": "30 kg/h", "to": "blender"}
    rtd = {"holdup": "0.5 kg", "n": 2, "tank_to_delay": 0.4}
    result = logged(tmp_path, values).set({"units.api": blend, "filler.rate": "0 kg/h", "blender.rtd": rtd}).run()
    ((start, end),) = periods(result)
    assert start <= 200 and end > restart + 60


def test_a_bad_log_of_the_gates_own_sensor_makes_material_unknown(tmp_path):
    sensor = {"nir": {"type": "sensor", "measure": "blender.fraction.api", "bias": "0 %"}}
    result = logged(tmp_path, spoilt("Bad", good=0.0), "nir.bias", "%", units=sensor, measure="nir").run()
    assert periods(result) == pytest.approx(np.array([[100, 130]]), abs=1e-4)


@both_routes
def test_a_second_gate_leaves_the_first_as_it_is_alone(tmp_path, route):
    alone = logged(tmp_path, spoilt("Bad")).run(route=route).metrics
    both = logged(tmp_path, spoilt("Bad"), to="second", units={"second": gate()}).run(route=route).metrics
    assert both["gate.rejected"] == pytest.approx(alone["gate.rejected"], rel=1e-6)
    assert both["second.accepted"] + both["second.rejected"] == pytest.approx(alone["gate.accepted"], rel=1e-4)
    assert both["second.rejected"] < 0.02 * both["gate.rejected"]


def test_what_a_probe_sees_after_a_restart_is_rejected_though_the_gate_is_still_dry(tmp_path):
    values = [8.0 if 165 <= second < 185 else 10.0 for second in range(601)]
    case = logged(tmp_path, values, "gate.reading", "%", delay="30 s")
    result = case.set({"blender.rtd": {"model": "plug", "mean": "30 s"}, "events": PAUSES[:2]}).run()
    assert periods(result) == pytest.approx(np.array([[195, 215]]), abs=1e-4)


HEARTBEAT = [*range(100), *range(100, 601, 60)]


@pytest.mark.parametrize(
    ("stamps", "on_change", "unknown"),
    [
        (HEARTBEAT, None, False),
        (HEARTBEAT, False, True),
        ([0, 60], None, False),
        ([0, 10, 20, 30, 40, 570, 580, 590, 600], None, True),
        ([0, 10, 20, 30, 40, 570, 580, 590, 600], True, False),
    ],
)
def test_a_silence_is_an_outage_unless_the_tag_is_logged_on_change(tmp_path, stamps, on_change, unknown):
    case = logged(tmp_path, [3 + second / 1e4 if second in stamps else None for second in range(601)])
    column = {"tag": "FT"} | ({} if on_change is None else {"on_change": on_change})
    result = case.set({"data.0.inputs": {"api.rate": column}, "run.duration": "600 s"}).run()
    assert (result.metrics["gate.unknown"] > 1) == unknown
    assert ("on_change" in " ".join(result.warnings)) == (len(stamps) > 2 and on_change is None)
