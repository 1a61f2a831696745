"""Seeded property tests: random lines conserve mass, and the routes agree on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.lines import columns, line, rates

LAW = {"law": "flow", "e": 600, "power": 1, "d": 15}


def between(low, high):
    return st.integers(int(10 * low), int(10 * high)).map(lambda tenths: tenths / 10)


@st.composite
def rtds(draw):
    size = draw(
        st.sampled_from(
            [{"mean": f"{draw(between(15, 120))} s"}, {"holdup": f"{draw(between(0.2, 1))} kg"}, {"mean": LAW}]
        )
    )
    n = draw(st.sampled_from([0.4, 1, 1.3, 2, 3.7, 12]))
    return size | {"n": n} | ({"tank_to_delay": draw(between(0.4, 5))} if n >= 2 and draw(st.booleans()) else {})


@st.composite
def lines(draw, recycle=False):
    names = ["blender", *(f"unit{index}" for index in range(draw(st.integers(0, 2))))]
    units = {
        name: {"type": "blender", "rtd": draw(rtds()), "to": to}
        for name, to in zip(names, [*names[1:], "split"], strict=True)
    }
    back = draw(st.sampled_from(names)) if recycle else "waste"
    units["split"] = {"type": "splitter", "to": {"out": "rest", back: draw(between(0.1, 0.6))}}
    units |= {name: {"type": "sink"} for name in {"out", back} - set(names)}
    events = []
    for at in draw(st.lists(between(0, 400), min_size=1, max_size=4, unique=True)):
        rate = draw(between(0, 9))
        pulse = {
            "at": f"{at + 0.05} s",
            "pulse": {"into": draw(st.sampled_from(names)), "component": "api", "mass": "3 g"},
        }
        ramp = {"at": f"{at} s", "ramp": {"filler.rate": f"{10 + 4 * rate} kg/h"}, "over": "70 s"}
        events.append(draw(st.sampled_from([rates(at, api=rate), rates(at, api=0, filler=0), pulse, ramp])))
    return line(units, events=events, start=draw(st.sampled_from(["steady", "empty"])), step="2 s")


@given(lines())
def test_the_routes_agree_and_conserve_mass(case):
    results = [case.run(route=route) for route in ("convolve", "integrate")]
    exact, integrated = map(columns, results)
    assert max(abs(result.summary["balance_error"]) for result in results) < 1e-6
    assert list(exact) == list(integrated)
    for tag in exact:
        if tag.endswith(("flow", "holdup")):
            assert integrated[tag] == pytest.approx(exact[tag], abs=4e-3 * np.max(exact[tag]) + 1e-9), tag


@settings(max_examples=12)
@given(lines(recycle=True))
def test_lines_with_a_recycle_conserve_mass(case):
    assert abs(case.run().summary["balance_error"]) < 1e-6
