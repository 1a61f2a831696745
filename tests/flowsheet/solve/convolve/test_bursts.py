import numpy as np
import pytest

from pharmaflow.scenarios.run import simulate
from tests.lines import blender, described, rates

WITH_THE_FEEDERS = {"law": "flow", "e": 900, "power": 1, "d": 0}
PLUG = {"model": "plug"}


def stopped_belt(rtd, pace=0.0, until=500):
    """The feeders and the belt slow down together at 200 s, while the blender goes on draining on to the belt."""
    units = {
        "blender": blender({"mean": "90 s", "n": 2}, to="belt"),
        "belt": {"type": "conveyor", "rtd": rtd | {"mean": WITH_THE_FEEDERS}},
    }
    events = [rates(200, api=3 * pace, filler=27 * pace), rates(until, api=3, filler=27)]
    return described(units, duration="1800 s", events=events)


@pytest.mark.parametrize(
    ("rtd", "pace", "until"),
    [
        (PLUG, 0, 500),
        (PLUG, 0.01, 500),
        (PLUG, 0, 203),
        (PLUG | {"bypass": "20 %"}, 0, 500),
        ({"n": 0.5}, 0, 500),
        ({"n": 1, "tank_to_delay": 1}, 0, 500),
    ],
)
def test_what_a_stopped_unit_gathers_shows_in_its_outflow(rtd, pace, until):
    trajectory = simulate(stopped_belt(rtd, pace, until)).trajectory
    fed = (1800 - (until - 200) * (1 - pace)) * 30 / 3600
    assert np.trapezoid(trajectory["belt.flow"], trajectory.time) == pytest.approx(fed, abs=0.008)


def test_convolving_a_burst_on_request_gives_a_warning():
    run = simulate(stopped_belt(PLUG).changed({"run.route": "convolve"}))
    assert any("burst" in warning and "run.route" in warning for warning in run.warnings)


def test_a_belt_that_only_halves_its_pace_is_still_convolved():
    assert simulate(stopped_belt(PLUG, pace=0.5)).trajectory.route == "convolve"
