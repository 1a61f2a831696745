import pytest
from pytest import approx

from pharmaflow.errors import InputError
from pharmaflow.rtd import Convection, Dispersion, Plug, Tanks, UnequalTanks, parallel, series
from pharmaflow.rtd.shapes import Shape

MINUTE = {"mean": "1 min"}


@pytest.mark.parametrize(
    ("table", "rtd"),
    [
        (MINUTE | {"sd": "10 s", "delay": "20 s"}, Tanks(60, 16, 20)),
        (MINUTE | {"n": 2, "tank_to_delay": 0.5}, Tanks(60, 2, 30)),
        (MINUTE | {"model": "plug"}, Plug(60)),
        (MINUTE | {"model": "stirred-tank", "dead_volume": "25 %"}, Tanks(45)),
        (MINUTE | {"model": "laminar"}, Convection(60, 30)),
        (MINUTE | {"model": "open-dispersion", "bodenstein": 8}, Dispersion(60, 8, open=True)),
        (MINUTE | {"model": "unequal-tanks", "times": ["1 s", "3 s"]}, UnequalTanks((15, 45))),
        (
            {"model": "series", "parts": [MINUTE | {"model": "plug"}, MINUTE | {"n": 3}]},
            series(Plug(60), Tanks(60, 3)),
        ),
        (
            {"model": "parallel", "parts": [MINUTE | {"n": 2, "share": "25 %"}, MINUTE | {"n": 3, "share": "rest"}]},
            parallel([Tanks(60, 2), Tanks(60, 3)], [0.25, 0.75]),
        ),
    ],
)
def test_a_table_describes_its_distribution(table, rtd):
    assert Shape.read(table).distribution() == rtd


@pytest.mark.parametrize("keys", [{"model": "dispersion"}, {"model": "open-dispersion"}, {"tank_to_delay": 0.4}])
def test_a_standard_deviation_is_met_by_any_model_that_takes_one(keys):
    rtd = Shape.read(MINUTE | {"sd": "12 s"} | keys).distribution()
    assert (rtd.mean, rtd.sd) == approx((60, 12))


def test_a_bypass_and_a_recycle_leave_the_hold_up_as_it_was():
    rtd = Shape.read(MINUTE | {"n": 4, "bypass": "10 %", "recycle": "50 %"}).distribution(80)
    assert (rtd.mean, rtd.F(0)) == approx((80, 0.1))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"n": 2}, "mean: is missing"),
        (MINUTE, "n: is missing; give it or sd"),
        (MINUTE | {"n": 2, "sd": "3 s"}, "give n or sd, not both"),
        (MINUTE | {"n": 2, "delay": "80 s"}, "delay: must be less than the mean, 60 s"),
        (MINUTE | {"bodenstein": 2}, 'it goes with model = "dispersion"'),
        (MINUTE | {"model": "dispersoin", "bodenstein": 2}, 'did you mean "dispersion"'),
        (MINUTE | {"model": "dispersion", "sd": "2 min"}, "sd: dispersion cannot give"),
        ({"model": "measured", "times": ["0 s", "1 s"], "values": [1]}, "values: there are 1 values for 2 times"),
        ({"model": "parallel", "parts": [MINUTE | {"n": 1, "share": "60 %"}]}, "add up to 60 %"),
        ({"model": "parallel", "parts": [MINUTE | {"n": 1}]}, "parts.0.share: is missing"),
        ({"model": "series", "parts": [{"n": 1}]}, "parts.0.mean: is missing"),
    ],
)
def test_an_impossible_table_is_refused_by_its_key(table, message):
    with pytest.raises(InputError) as refusal:
        Shape.read(table)
    assert message in str(refusal.value)
