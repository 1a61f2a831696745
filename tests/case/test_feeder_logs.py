"""Logs as a plant writes them: idle scales, refills, odd first samples, outages and frozen tags."""

import numpy as np
import pandas as pd
import pytest

from pharmaflow.errors import InputError
from tests.lines import blender, feeder, line, rates
from tests.scenarios.diversion.test_diversion import FLOW, HELD, falls, periods, plant, rises

TIME = np.arange(0, 1201, 2)
LAW = {"mean": {"law": "flow", "e": 5.19e4, "power": 2, "d": 62.1}, "n": 1}


@pytest.fixture
def replay(tmp_path):
    def replay(api, filler, rtd=HELD, units=None, column=None, **keys):
        table = pd.DataFrame({"t [s]": TIME, "API [kg/h]": api, "FIL [kg/h]": filler}).dropna()
        table.to_csv(tmp_path / "log.csv", index=False)
        inputs = {"api.rate": {"tag": "API", **(column or {})}, "filler.rate": {"tag": "FIL"}}
        data = [{"file": str(tmp_path / "log.csv"), "inputs": inputs}]
        return line(plant(rtd, units, **keys), duration="1200 s", data=data)

    return replay


def between(start, end, inside, outside):
    return np.where((start <= TIME) & (end > TIME), inside, outside)


def noisy(rate):
    return rate * (1 + 0.01 * np.random.default_rng(int(rate)).standard_normal(len(TIME)))


def test_a_log_that_begins_idle_begins_empty(replay):
    result = replay(between(0, 300, 0.004, 3), between(0, 300, 0.02, 27), LAW).run()
    mean = 5.19e4 / 900 + 62.1
    assert result["blender.holdup"][0] == 0
    assert result.metrics["gate.accepted"] == pytest.approx(FLOW * (900 - mean * (1 - np.exp(-900 / mean))), rel=1e-4)
    assert "api.idle_below" in " ".join(result.warnings)


def test_a_start_at_which_the_law_holds_an_impossible_mass_is_refused(replay):
    with pytest.raises(InputError, match=r"units\.blender\.rtd\.mean: .* hold 24 kg, against 0\.998 kg .* idle_below"):
        replay(between(0, 300, 0.06, 3), between(0, 300, 0.54, 27), LAW)


@pytest.mark.parametrize(
    ("keys", "flow"), [({}, 0.0), ({"idle_below": "0.001 kg/h"}, 0.01), ({"rate": "0.01 kg/h"}, 0.01)]
)
def test_a_feeder_that_reads_next_to_nothing_throughout_is_idle_unless_that_is_its_rate(replay, keys, flow):
    result = replay(0.01, 27, units={"api": feeder("api", 3) | keys}).run()
    assert result["api.flow"].to_numpy() == pytest.approx(flow / 3600)


def test_a_hopper_that_starts_idle_has_its_mean_at_the_running_rate(replay):
    units = {"api": feeder("api", 3, rtd={"mean": "10 min", "n": 2})}
    result = replay(between(0, 300, 0.004, 3), between(0, 300, 0.02, 27), units=units).run()
    assert result["api.holdup"].to_numpy() == pytest.approx(0.5)


@pytest.mark.parametrize("reading", [-8.0, -0.2])
def test_a_negative_reading_during_a_refill_is_a_bad_sample(replay, reading):
    result = replay(between(300, 306, reading, 3), 27).run()
    assert result["api.flow"].to_numpy() == pytest.approx(3 / 3600) and not len(periods(result))
    assert replay(between(300, 330, reading, 3), 27).run().metrics["gate.unknown"] > 30 * FLOW


def test_a_stopped_scale_that_drifts_below_zero_is_idle(replay):
    result = replay(between(300, 700, -0.1, 3), between(300, 700, 0, 27)).run()
    assert result["api.flow"][500] == 0 and result.metrics["gate.unknown"] == 0


@pytest.mark.parametrize(("column", "fraction"), [({}, 0.1), ({"trust_first": True}, 2 / 29)])
def test_one_odd_first_sample_does_not_set_the_start(replay, column, fraction):
    result = replay(between(0, 1, 2, 3), 27, column=column).run()
    assert result["blender.fraction.api"][0] == pytest.approx(fraction)
    assert ("trust_first" in " ".join(result.warnings)) == (not column)


@pytest.mark.parametrize(("filler", "holdup"), [(27, 0.5), (between(0, 1, 0.01, 27), 0)])
def test_a_first_sample_of_zero_is_odd_in_one_feeder_and_an_idle_line_in_all(replay, filler, holdup):
    result = replay(between(0, 1, 0, 3), filler).run()
    assert result["blender.holdup"][0] == pytest.approx(holdup) and not len(periods(result))


def test_a_log_that_starts_on_a_ramp_starts_from_its_first_sample(replay):
    assert replay(np.minimum(2 + TIME / 40, 3), 27).run()["blender.fraction.api"][0] == pytest.approx(2 / 29)


def test_outages_of_equal_length_are_each_unknown(replay):
    missing = np.where((TIME % 200 > 100) & (TIME % 200 < 130), np.nan, 1)
    assert (
        replay(noisy(3) * missing, noisy(27), {"holdup": "0.1 kg", "n": 4}).run().metrics["gate.unknown"]
        > 6 * 28 * FLOW
    )


@pytest.mark.parametrize(("restart", "unknown"), [(500, True), (700, False)])
def test_a_silence_at_zero_is_an_outage_only_if_the_feeder_is_running_when_it_ends(replay, restart, unknown):
    missing = between(400, 600, np.nan, 1)
    result = replay(between(300, restart, 0, 3) * missing, between(300, restart, 0, 27)).run()
    assert (result.metrics["gate.unknown"] > 0) == unknown


@pytest.mark.parametrize(
    ("api", "warned"), [(between(400, 600, 3.001, noisy(3)), True), (noisy(3).round(1), False), (3, False)]
)
def test_a_noisy_rate_that_freezes_while_the_others_vary_is_a_warning(replay, api, warned):
    assert any("frozen" in warning for warning in replay(api, noisy(27)).run().warnings) == warned


@pytest.mark.parametrize(("rtd", "warned"), [({"mean": "60 s", "n": 2}, True), (HELD, False)])
def test_a_fixed_mean_that_drains_a_stopped_line_is_a_warning(replay, rtd, warned):
    result = replay(between(300, 500, 0.002, 3), between(300, 500, 0.01, 27), rtd).run()
    assert any("give rtd.holdup" in warning for warning in result.warnings) == warned


def test_a_line_that_is_primed_slowly_is_followed_as_closely_as_its_running_flow_needs():
    units = {"api": feeder("api", 0.03), "filler": feeder("filler", 0.27)}
    events = [rates(1, api=3, filler=27), rates(40_100, api=3.9, filler=26.1), rates(40_200, api=3, filler=27)]
    result = line(plant({"holdup": f"{40 * FLOW} kg", "n": 1}, units), events=events, duration="1 d", step="1 h").run()
    assert periods(result) - 40_000 == pytest.approx(np.array([[rises(1.1), falls(1.1)]]), abs=0.02)


def test_a_controller_holds_its_output_while_the_line_idles(replay, tmp_path):
    pd.DataFrame({"t [s]": TIME, "FIL [kg/h]": between(300, 700, 0.05, 27)}).to_csv(
        tmp_path / "filler.csv", index=False
    )
    units = {"api": feeder("api", 3, "late"), "blender": blender(HELD, to="late"), "late": blender(HELD)}
    loop = {"type": "pid", "measure": "blender.fraction.filler", "manipulate": "api.rate", "setpoint": "99 %"}
    loop |= {"gain": "-0.01 kg/h/%", "integral_time": "100 s"}
    data = [{"file": str(tmp_path / "filler.csv"), "inputs": {"filler.rate": {"tag": "FIL"}}}]
    rate = line(units, duration="1200 s", start="empty", data=data, controllers={"loop": loop}).run()["api.rate"]
    assert rate[310] == rate[690] and rate[290] > rate[100]
