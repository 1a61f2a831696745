import numpy as np
import pytest

from pharmaflow.rounding import to_rounded_list


@pytest.mark.parametrize("digits", [7, 9, 10])
def test_numbers_of_every_size_are_rounded_as_formatting_rounds_them(digits):
    random = np.random.default_rng(0)
    values = np.append(random.normal(size=3000) * 10.0 ** random.integers(-40, 40, 3000), [0, 1, 1e3, 1e-320, 1e308])
    assert to_rounded_list(values, digits) == [float(f"{value:.{digits}g}") for value in values]


def test_what_is_not_finite_becomes_none():
    assert to_rounded_list(np.array([np.nan, 1.5, -np.inf]), 7) == [None, 1.5, None]
