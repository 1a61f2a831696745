import numpy as np
import pytest

import pharmaflow as pf
from tests.lines import blender, both_routes, columns, doubled, line, step_response


def recycling(rtd, back=0.3):
    split = {"type": "splitter", "to": {"out": "rest", "blender": back}}
    return line({"blender": blender(rtd, to="split"), "split": split, "out": {"type": "sink"}}, events=doubled())


def test_a_recycle_starts_steady_and_responds_as_a_sum_of_laps():
    result = recycling({"mean": "60 s", "n": 3, "delay": "25 s"}).run()
    got = columns(result)
    laps = sum(0.7 * 0.3 ** (k - 1) * step_response(got["t"] - 100, 60 * k, 3 * k, 25 * k) for k in range(1, 30))
    assert got["out.fraction.api"] == pytest.approx(10 + 10 * laps, abs=0.01)
    assert got["blender.flow"] == pytest.approx(30 / 0.7)
    assert abs(result.summary["balance_error"]) < 1e-6


def test_a_recycle_round_a_stirred_tank_of_fixed_hold_up_changes_nothing():
    got = columns(recycling({"holdup": "0.5 kg", "n": 1}, back=0.95).run())
    assert got["out.fraction.api"] == pytest.approx(10 + 10 * step_response(got["t"] - 100, 60, 1), abs=1e-4)


def test_a_recycle_cannot_be_convolved():
    with pytest.raises(pf.InputError, match="recycle or feedback"):
        recycling({"mean": "60 s", "n": 3}).run(route="convolve")


@both_routes
def test_a_share_that_changes_sends_the_flow_elsewhere(route):
    units = {
        "blender": blender({"mean": "20 s", "n": 1}, to="split"),
        "split": {"type": "splitter", "to": {"next": 0.75, "waste": 0.25}},
        "next": blender({"mean": "50 s", "n": 2}),
        "waste": {"type": "sink"},
    }
    events = [{"at": "100.5 s", "set": {"split.to.next": 0.5, "split.to.waste": 0.5}}]
    result = line(units, events=events).run(route=route)
    got = columns(result)
    assert got["waste.flow"] == pytest.approx(np.where(got["t"] > 100, 15, 7.5))
    assert got["next.flow"] == pytest.approx(22.5 - 7.5 * step_response(got["t"] - 100.5, 50, 2), abs=1e-5)
    assert abs(result.summary["balance_error"]) < 1e-7


def test_shares_that_stop_summing_to_one_mid_ramp_are_refused():
    units = {
        "blender": {"type": "splitter", "to": {"a": 0.75, "b": 0.25}},
        "a": {"type": "sink"},
        "b": {"type": "sink"},
    }
    events = [
        {"at": "10 s", "ramp": {f"blender.to.{name}": 0.5}, "over": over}
        for name, over in (("a", "9 s"), ("b", "90 s"))
    ]
    with pytest.raises(pf.InputError, match="do not sum to one"):
        line(units, events=events).run()
