import numpy as np
import pytest

from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError
from pharmaflow.estimation.optimiser.ipopt import Derivatives, Evaluation, MinimisationProblem, descend


def plane(high=5.0):
    return [Variable("x", "", -5.0, high, -1.2), Variable("y", "", -5.0, 5.0, 1.0)]


def valley(variables, valid=lambda _: True):
    """Rosenbrock's, whose lowest point is (1, 1)."""

    def residuals(v):
        if not valid(v):
            raise InputError("not here")
        return np.array([100 * (v[1] - v[0] ** 2), 10 * (1 - v[0])])

    def derivatives(v):
        return Derivatives(np.array([[-200 * v[0], 100], [-10, 0]]).T @ residuals(v))

    return MinimisationProblem(variables, lambda v: Evaluation(residuals(v) @ residuals(v) / 2), derivatives)


def test_the_lowest_point_of_a_curved_valley_is_found_in_silence_past_invalid_points(capfd):
    best = descend(valley(plane(), valid=lambda v: v[1] > -0.2), np.array([-1.2, 1.0]))
    assert best.converged
    assert best.values == pytest.approx([1, 1], abs=2e-3)
    assert capfd.readouterr() == ("", "")


def test_a_bound_that_holds_the_answer_is_reached():
    best = descend(valley(plane(high=0.5)), np.array([-1.2, 1.0]))
    assert best.converged
    assert best.values == pytest.approx([0.5, 0.25], abs=1e-4)


def test_the_nearest_point_of_a_disc_lies_on_its_rim():
    problem = MinimisationProblem(
        plane(),
        lambda v: Evaluation(1e-9 * np.sum((v - [3, 4]) ** 2), np.array([v @ v])),
        lambda v: Derivatives(2e-9 * (v - [3, 4]), 2 * v[None]),
        limits=[(-np.inf, 1.0)],
    )
    best = descend(problem, np.array([0.1, 0.1]))
    assert best.converged
    assert best.values == pytest.approx([0.6, 0.8], abs=1e-4)


def test_constraints_that_cannot_be_met_are_not_called_converged():
    problem = MinimisationProblem(
        plane(), lambda v: Evaluation(v @ v, v[:1]), lambda v: Derivatives(2 * v, np.eye(2)[:1]), limits=[(6.0, np.inf)]
    )
    best = descend(problem, np.array([-1.2, 1.0]))
    assert not best.converged and not best.feasible
    assert best.values[0] == pytest.approx(5, abs=1e-3)


def test_an_interruption_passes_through_the_solver():
    def derivatives(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        descend(MinimisationProblem(plane(), lambda v: Evaluation(v @ v), derivatives), np.ones(2))
