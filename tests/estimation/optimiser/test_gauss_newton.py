from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError
from pharmaflow.estimation.optimiser.gauss_newton import Derivatives, Objective, descend
from pharmaflow.estimation.optimiser.multistart import minimise


def least_squares(residuals, jacobian, variables):
    return Objective(
        value=lambda v: residuals(v) @ residuals(v) / 2,
        derivatives=lambda v: Derivatives(jacobian(v).T @ residuals(v), jacobian(v).T @ jacobian(v)),
        low=np.array([variable.low for variable in variables]),
        high=np.array([variable.high for variable in variables]),
        scales=lambda v: np.array([variable.scale_at(x) for variable, x in zip(variables, v, strict=True)]),
    )


def search_valley(y=1.0, high=5.0, valid=lambda _: True, starts=1, iterations=100):
    """Rosenbrock's, whose lowest point is (1, 1)."""

    def residuals(v):
        if not valid(v):
            raise InputError("not here")
        return np.array([100 * (v[1] - v[0] ** 2), 10 * (1 - v[0])])

    variables = [Variable("x", "", -5.0, high, -1.2), Variable("y", "", -5.0, 5.0, y)]
    objective = least_squares(residuals, lambda v: np.array([[-200 * v[0], 100], [-10, 0]]), variables)
    return minimise(replace(objective, iterations=iterations), variables, starts)[0]


def test_the_lowest_point_of_a_curved_valley_is_found():
    best = search_valley()
    assert best.converged
    assert best.values == pytest.approx([1, 1], abs=3e-3)


def test_a_bound_that_holds_the_answer_is_reached_exactly():
    best = search_valley(high=0.5)
    assert best.converged and best.values[0] == 0.5
    assert best.values[1] == pytest.approx(0.25, abs=1e-4)


def test_invalid_points_are_avoided_even_at_the_first_guess():
    best = search_valley(y=-3, valid=lambda v: v[1] > -0.2, starts=2)
    assert best.converged
    assert best.values == pytest.approx([1, 1], abs=3e-3)


def test_a_search_that_invalid_points_wall_in_is_not_called_converged():
    best = search_valley(valid=lambda v: v[0] < 0.3)
    assert not best.converged and "not here" in best.reason


def test_a_search_that_is_cut_short_keeps_its_best_point():
    best = search_valley(iterations=2)
    assert not best.converged and "2 iterations" in best.reason
    assert best.objective < (44**2 + 22**2) / 2


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_fit_within_bounds_agrees_with_scipy(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(9, 6)) @ generator.normal(size=(6, 6)), 5 * generator.normal(size=9)
    variables = [Variable(f"x{index}", "", 0.0, 1.0) for index in range(6)]
    best = descend(least_squares(lambda v: matrix @ v - target, lambda _: matrix, variables), generator.random(6))
    assert best.objective == pytest.approx(lsq_linear(matrix, target, (0, 1), method="bvls").cost, abs=2e-4)


@pytest.mark.parametrize("first", [0.0, 1e3, None])
def test_a_power_law_is_found_between_zero_and_a_vast_bound(first):
    x = np.linspace(0.05, 0.3, 20)
    variables = [Variable("rate", "", 0.0, 1e15, first), Variable("order", "", 0.5, 6.0, 1.5)]
    objective = least_squares(
        lambda v: (v[0] * x ** v[1] - 4e8 * x**3) / 1e4,
        lambda v: np.column_stack([x ** v[1], v[0] * x ** v[1] * np.log(x)]) / 1e4,
        variables,
    )
    (best,) = minimise(objective, variables)
    assert best.converged
    assert best.values == pytest.approx([4e8, 3], rel=1e-3)


def test_further_starts_escape_a_local_minimum():
    variables = [Variable("x", "", -2.0, 2.0, 1.1)]
    objective = least_squares(
        lambda v: np.array([30 * (v[0] ** 2 - 1), v[0] + 1]), lambda v: np.array([[60 * v[0]], [1]]), variables
    )
    assert minimise(objective, variables)[0].values[0] > 0
    assert minimise(objective, variables, starts=4)[0].values[0] == pytest.approx(-1, abs=1e-3)


def test_a_ceiling_that_the_first_guess_never_reaches_is_still_found():
    ramp, variables = np.linspace(0, 4, 41), [Variable("ceiling", "", 1.0, 20.0, 10.0)]
    objective = least_squares(
        lambda v: 10 * (np.minimum(ramp, v[0]) - np.minimum(ramp, 3.0)), lambda v: 10.0 * (ramp > v)[:, None], variables
    )
    assert minimise(objective, variables)[0].values == pytest.approx([3.0], abs=1e-3)
