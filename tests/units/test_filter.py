import pytest

from pharmaflow.errors import InputError
from tests.vessels import HOUR, event, liquid, plant, solved


def filtering(wash=3, **keys):
    """2 kg/h of solid in 10 kg/h of mother liquor, a tenth of which is dissolved impurity."""
    return {
        "water": liquid({"water": 0.9, "salt": 0.1}, 10, to="filter", temperature="5 °C"),
        "solid": {"type": "feeder", "component": "a", "rate": "2 kg/h", "temperature": "5 °C", "to": "filter"},
        "wash": None if wash is None else liquid("ethanol", wash, to="filter.wash", temperature="25 °C"),
        "filter": {"type": "filter", "cake_moisture": "20 %", "wash_efficiency": "90 %", **keys},
    }


def cake(run, *names):
    return [run.at(0, "filter.flow") * run.at(0, f"filter.fraction.{name}") * HOUR for name in names]


def test_the_wash_displaces_mother_liquor_and_the_filtrate_takes_the_rest():
    run = solved(filtering(solids_loss="4 %"), hours=1)
    assert cake(run, "a", "salt", "ethanol") == pytest.approx([1.92, 0.48 * 0.1 * 0.1, 0.48 * 0.9])
    assert run.at(0, "filter.filtrate.flow") * HOUR == pytest.approx(15 - 2.4)
    assert run.at(0, "filter.temperature") == pytest.approx(278.15 + 20 * 0.432 / 2.4)
    assert not run.warnings


def test_too_little_wash_displaces_only_its_own_mass():
    run = solved(filtering(wash=0.2), hours=1)
    assert cake(run, "ethanol", "salt") == pytest.approx([0.2, 0.03])
    assert "too little wash" in run.warnings


def test_a_slurry_drier_than_the_cake_loses_no_liquor():
    run = solved(filtering(cake_moisture="90 %", wash_efficiency=0), hours=1)
    assert cake(run, "water") == pytest.approx([9])
    assert "drier than cake_moisture" in run.warnings


def test_with_no_slurry_all_the_wash_goes_to_the_filtrate():
    run = solved(filtering(), events=[event(0.5, water__rate="0 kg/h", solid__rate="0 kg/h")], hours=1)
    assert (run.at(1, "filter.flow"), run.at(1, "filter.filtrate.flow")) == pytest.approx((0, 3 / HOUR))


def test_a_wash_efficiency_with_no_wash_is_refused():
    with pytest.raises(InputError, match=r'no wash is connected.*"filter.wash"'):
        plant(filtering(wash=None))
