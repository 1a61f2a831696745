import numpy as np
import pytest

from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError
from pharmaflow.estimation.optimiser.ipopt import Derivatives, Evaluation, MinimisationProblem
from pharmaflow.estimation.optimiser.multistart import minimise


def plane(x=-1.2, y=1.0, high=5.0):
    return [Variable("x", "", -5.0, high, x), Variable("y", "", -5.0, 5.0, y)]


def valley(variables, gauss_newton, valid=lambda _: True, **more):
    """Rosenbrock's, whose lowest point is (1, 1)."""

    def residuals(v):
        if not valid(v):
            raise InputError("not here")
        return np.array([100 * (v[1] - v[0] ** 2), 10 * (1 - v[0])])

    def derivatives(v):
        jacobian = np.array([[-200 * v[0], 100], [-10, 0]])
        return Derivatives(jacobian.T @ residuals(v), hessian=jacobian.T @ jacobian if gauss_newton else None)

    return MinimisationProblem(
        variables, lambda v: Evaluation(residuals(v) @ residuals(v) / 2), derivatives, gauss_newton=gauss_newton, **more
    )


@pytest.mark.parametrize("gauss_newton", [True, False])
def test_the_lowest_point_of_a_curved_valley_is_found_in_silence(gauss_newton, capfd):
    (best,) = minimise(valley(plane(), gauss_newton))
    assert best.converged
    assert best.values == pytest.approx([1, 1], abs=2e-3)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("gauss_newton", [True, False])
def test_a_bound_that_holds_the_answer_is_reached(gauss_newton):
    (best,) = minimise(valley(plane(high=0.5), gauss_newton))
    assert best.converged
    assert best.values == pytest.approx([0.5, 0.25], abs=1e-4)


@pytest.mark.parametrize("gauss_newton", [True, False])
def test_invalid_points_are_avoided_even_at_the_first_guess(gauss_newton, capfd):
    best = minimise(valley(plane(-1.2, -3), gauss_newton, valid=lambda v: v[1] > -0.2), starts=2)[0]
    assert best.converged
    assert best.values == pytest.approx([1, 1], abs=2e-3)
    assert capfd.readouterr() == ("", "")


def test_the_nearest_point_of_a_disc_lies_on_its_rim():
    problem = MinimisationProblem(
        plane(0.1, 0.1),
        lambda v: Evaluation(1e-9 * np.sum((v - [3, 4]) ** 2), np.array([v @ v])),
        lambda v: Derivatives(2e-9 * (v - [3, 4]), 2 * v[None]),
        limits=[(-np.inf, 1.0)],
    )
    (best,) = minimise(problem)
    assert best.converged
    assert best.values == pytest.approx([0.6, 0.8], abs=1e-4)


def test_constraints_that_cannot_be_met_are_not_called_converged():
    problem = MinimisationProblem(
        plane(), lambda v: Evaluation(v @ v, v[:1]), lambda v: Derivatives(2 * v, np.eye(2)[:1]), limits=[(6.0, np.inf)]
    )
    (best,) = minimise(problem)
    assert not best.converged and not best.feasible
    assert best.values[0] == pytest.approx(5, abs=1e-3)


def test_further_starts_escape_a_local_minimum():
    problem = MinimisationProblem(
        [Variable("x", "", -2.0, 2.0, 1.1)],
        lambda v: Evaluation((v[0] ** 2 - 1) ** 2 + 0.3 * v[0] + 1),
        lambda v: Derivatives(4 * v * (v**2 - 1) + 0.3),
    )
    assert minimise(problem, starts=4)[0].values[0] == pytest.approx(min(np.roots([4, 0, -4, 0.3])), abs=1e-4)


def test_a_search_that_is_cut_short_keeps_its_best_point():
    problem = valley(plane(), True, iterations=2)
    (best,) = minimise(problem)
    assert not best.converged and "2 iterations" in best.reason
    assert best.objective < problem.value(np.array([-1.2, 1])).objective


def test_an_interruption_passes_through_the_solver():
    def derivatives(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimise(MinimisationProblem(plane(), lambda v: Evaluation(v @ v), derivatives))


def test_a_ceiling_that_the_first_guess_never_reaches_is_still_found():
    ramp = np.linspace(0, 4, 41)

    def residuals(v):
        return 10 * (np.minimum(ramp, v[0]) - np.minimum(ramp, 3.0))

    def derivatives(v):
        column = 10.0 * (ramp > v[0])
        return Derivatives(np.array([column @ residuals(v)]), hessian=np.array([[column @ column]]))

    ceiling = [Variable("ceiling", "", 1.0, 20.0, 10.0)]
    (best,) = minimise(
        MinimisationProblem(
            ceiling, lambda v: Evaluation(residuals(v) @ residuals(v) / 2), derivatives, gauss_newton=True
        )
    )
    assert best.values == pytest.approx([3.0], abs=1e-3)
