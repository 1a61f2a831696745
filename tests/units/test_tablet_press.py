import math

import pytest

from tests.lines import both_routes, columns, doubled, line, step_response

PRESS = {"type": "tablet-press", "component": "api", "tablet_mass": "250 mg", "label_claim": "25 mg"}


@both_routes
@pytest.mark.parametrize("step", ["1 s", "5 min"])
def test_tablets_and_their_potency_follow_from_the_tablet_mass(route, step):
    press = PRESS | {"rtd": {"mean": "60 s", "n": 1}, "spec": ["85 %", "150 %"]}
    result = line({"blender": press}, events=doubled(), step=step).run(route=route)
    got = columns(result)
    assert got["blender.tablet_rate"] == pytest.approx(120_000)
    assert got["blender.potency"] == pytest.approx(100 + 100 * step_response(got["t"] - 100, 60, 1), abs=1e-4)
    assert result.metrics["blender.tablets"] == pytest.approx(20_000)
    assert result.metrics["blender.out_of_spec"] == pytest.approx((500 - 60 * math.log(2)) * 120_000 / 3600, abs=0.5)


def test_heavier_tablets_are_fewer_and_stronger():
    got = columns(line({"blender": PRESS}, events=[{"at": "9 s", "set": {"blender.tablet_mass": "300 mg"}}]).run())
    assert (got["blender.potency"][-1], got["blender.tablet_rate"][-1]) == pytest.approx((120, 100_000))
