"""Loops in which the output reaches the measurement at once, so that each instant has to be solved for."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from tests.loops import KG_H, Solved, blend_loop

FIRST = 0.3 * 15 / 85
STEP = [(10, {"mcc.rate": "0.4 kg/h"})]


@pytest.mark.parametrize("kind", ["pid", "smith"])
def test_a_loop_on_a_blender_of_constant_hold_up_matches_an_independent_simulation(kind):
    def rates(_, states):
        fraction, integral = states
        api = FIRST + 0.1 * (0.15 - fraction + integral / 30)
        return [(api - (api + 0.4) * fraction) / 3600 / 0.004, 0.15 - fraction]

    wanted = solve_ivp(rates, (10, 300), [0.15, 0], t_eval=np.arange(10, 301), rtol=1e-9, atol=1e-12).y[0]
    got = Solved(blend_loop(STEP, 300, {"holdup": "4 g", "n": 1}, type=kind))
    assert got["blender.fraction.api"][10:] == approx(wanted, abs=1e-6)


def test_a_loop_on_two_streams_that_merely_meet_acts_at_once():
    got = Solved(blend_loop(STEP, 20, units={"blender": {"type": "sink"}}, gain="0.1 kg/h/%", integral_time=None))
    # api = FIRST + 10·(0.15 − api/(api + 0.4)), as a quadratic.
    assert got["api.rate"][-1] / KG_H == approx(np.roots([1, 10.4 - FIRST - 1.5, -0.4 * (FIRST + 1.5)]).max())
