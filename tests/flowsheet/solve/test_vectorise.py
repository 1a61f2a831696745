import casadi as ca
import numpy as np
import pytest

from pharmaflow.flowsheet.solve.compile.vectorise import vectorised

UNARY = (ca.fabs, ca.sin, ca.tanh, lambda a: -a, lambda a: a * a, lambda a: 2 * a, ca.cumsum, lambda a: a[::-1])
BINARY = (
    ca.plus,
    ca.minus,
    ca.times,
    ca.fmax,
    ca.le,
    lambda a, b: a / (1 + b * b),
    lambda a, b: ca.if_else(a < b, a, 3),
)


@pytest.mark.parametrize("seed", range(12))
def test_a_vectorised_function_gives_the_same_numbers(seed):
    random = np.random.default_rng(seed)
    x, unused, p = ca.SX.sym("x", 30), ca.SX(0, 1), ca.SX.sym("p", 2)
    made = [x, ca.repmat(p, 15), ca.SX(random.normal(size=30)), ca.vertcat(0, x[1:] - x[:-1])]
    for _ in range(25):
        a, b = (made[index] for index in random.integers(len(made), size=2))
        made += [random.choice(UNARY)(a), random.choice(BINARY)(a, ca.sum1(b) if random.random() < 0.2 else b)]
    function = ca.Function("f", [x, unused, p], [ca.densify(ca.vertcat(*made[-12:], x[3], p, 0, 7))])
    given = random.normal(size=30), [], random.normal(size=2)
    assert vectorised(function)(*given).full() == pytest.approx(function(*given).full(), rel=1e-13, abs=1e-13)


def test_the_instructions_do_not_grow_with_the_number_of_classes():
    def instructions(classes):
        x = ca.SX.sym("x", classes)
        flux = ca.exp(x[0]) * ca.fabs(x[1:] - x[:-1])
        return vectorised(ca.Function("f", [x], [flux[1:] - flux[:-1]])).n_instructions()

    assert instructions(200) == instructions(20) < 20
