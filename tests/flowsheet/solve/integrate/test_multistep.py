from collections import Counter
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from pharmaflow.flowsheet.solve.integrate.multistep import Multistep


def tank():
    """dx/dt = (w − x)/20, beside a state that counts the seconds."""
    x, w = ca.SX.sym("x", 2), ca.SX.sym("w")
    system = SimpleNamespace(t=ca.SX.sym("t"))
    rhs = ca.vertcat((w - x[0]) / 20, 1)
    return SimpleNamespace(
        x=x, w=w, p=ca.SX(0, 1), rhs=rhs, system=system, integrators={}, uses=Counter(), limited_states=0
    )


@pytest.mark.parametrize("extra", [5, 100])
def test_uneven_times_and_changing_controls_cost_no_accuracy(extra):
    stepper, random = Multistep(tank(), np.empty(0), np.ones(2), 1e-8), np.random.default_rng(extra)
    for _ in range(10):
        between = random.uniform(0, 300, extra)
        times = np.unique(np.concatenate([np.arange(1.0, 301), between, between + 1e-6]))
        controls = random.uniform(0, 2, 4)[np.searchsorted(np.sort(between[:3]), times)]
        expected = [1.0]
        for length, level in zip(np.diff(times, prepend=0), controls, strict=True):
            expected.append(level + (expected[-1] - level) * np.exp(-length / 20))
        states = stepper.advance(np.array([1.0, 0.0]), 0.0, times, controls[:, None])
        assert states[:, 1] == pytest.approx(times, abs=1e-8)
        assert states[:, 0] == pytest.approx(expected[1:], abs=2e-6)


def test_a_result_does_not_depend_on_how_often_it_has_been_asked_for():
    stepper, times = Multistep(tank(), np.empty(0), np.ones(2), 1e-8), np.arange(1.0, 101)
    first, *_, last = (stepper.advance(np.ones(2), 0.0, times, (times > 30)[:, None] * 2.0) for _ in range(8))
    assert np.array_equal(first, last)
