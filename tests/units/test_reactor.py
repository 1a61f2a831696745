import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gammainc

from pharmaflow.errors import InputError
from tests.vessels import event, liquid, plant, solved


def reacting(**keys):
    """Half an hour in the tube."""
    reactor = {"type": "reactor", "volume": "0.5 L", "n": 10, "reactant": "a", "product": "b", "rate_constant": "6 1/h"}
    reactor |= {"impurity": "c", "impurity_rate_constant": "0.2 1/h", **keys}
    return {"water": liquid({"a": 0.1, "water": 0.9}, 1, to="tube"), "tube": reactor}


def left(constant, hours, n=10):
    return (1 + constant * hours / n) ** -n


@pytest.mark.parametrize("rate", [0.5, 2])
def test_conversion_and_impurity_follow_the_residence_time(rate):
    run = solved(reacting(), events=[event(1, water__rate=f"{rate} kg/h")], hours=8)
    for at, hours in ((0, 0.5), (8, 0.5 / rate)):
        product = 6 / 5.8 * (left(0.2, hours) - left(6, hours))
        assert run.at(at, "tube.conversion") == pytest.approx(1 - left(6, hours))
        assert run.at(at, "tube.impurity_level") == pytest.approx(1 - left(6, hours) - product, rel=1e-5)
    assert run["tube.holdup"] == pytest.approx(0.5)


def test_off_specification_mass_is_what_leaves_once_a_limit_is_passed():
    units = reacting(min_conversion="85 %")
    run = solved(units, events=[event(1, water__rate="2 kg/h")], hours=3, step="10 s")

    def unconverted(t):
        # What was in zone i at the step, and what has entered since.
        passed = 40 * t
        old = sum(1.3**-i * passed ** (10 - i) / np.prod(np.arange(1.0, 11 - i)) for i in range(1, 11))
        return old * np.exp(-46 * t) + left(6, 0.25) * gammainc(10, 46 * t)

    since = brentq(lambda t: unconverted(t) - 0.15, 0, 1)
    assert run.metric("tube.off_spec") == pytest.approx(2 * (2 - since), rel=1e-4)


def test_a_stopped_tube_reacts_as_a_batch():
    run = solved(reacting(), events=[event(1, water__rate="0 kg/h"), event(1.5, water__rate="1 kg/h")], hours=2)
    assert run.at(1.5, "tube.conversion") == pytest.approx(1 - left(6, 0.5) * np.exp(-3))


def test_a_reactant_that_never_arrives_is_refused():
    with pytest.raises(InputError, match='reactant: "x" does not reach'):
        plant(reacting(reactant="x"))
