import pytest
from pytest import approx

from pharmaflow.errors import InputError
from tests.loops import KG_H, VOLUMETRIC, Solved, blend_loop, case

UNITS = blend_loop().table["units"]
RATIO = {"type": "ratio", "measure": "mcc.flow", "manipulate": "api.rate", "ratio": 0.25}
STEP = [(10, {"mcc.rate": "0.4 kg/h"})]


@pytest.mark.parametrize("volumetric", [False, True])
def test_a_ratio_keeps_the_blend_through_a_change_of_throughput(volumetric):
    units, keys = ({"api": VOLUMETRIC}, {"manipulate": "api.drive"}) if volumetric else ({}, {})
    got = Solved(case(UNITS | units, {"rc": RATIO | keys}, STEP, 100))
    assert got["blender.fraction.api"] == approx(0.2, abs=1e-6)
    assert got["api.flow"][-1] == approx(0.1 * KG_H)
    assert not got.warnings


@pytest.mark.parametrize(
    ("units", "keys"), [({}, {"limits": ["0 kg/h", "0.11 kg/h"]}), ({"api": VOLUMETRIC}, {"manipulate": "api.drive"})]
)
def test_a_limit_or_a_plateau_that_breaks_the_ratio_is_a_warning(units, keys):
    got = Solved(case(UNITS | units, {"rc": RATIO | keys}, [(10, {"mcc.rate": "0.6 kg/h"})], 100))
    assert got["api.flow"][-1] == approx(0.11 * KG_H)
    assert "the ratio is not kept, first at 10 s" in got.warnings


def test_feedback_trims_the_ratio_of_a_feeder_that_is_out_of_calibration():
    trim = blend_loop().table["controllers"]["qc"] | {"manipulate": "rc.ratio", "gain": 0.3}
    got = Solved(case(UNITS, {"rc": RATIO, "qc": trim}, STEP, 100, {"api.calibration_error": "10 %"}))
    assert got["rc.ratio"] == approx(15 / 85 / 1.1, rel=1e-5)


def test_a_ratio_of_the_wrong_dimension_is_refused():
    with pytest.raises(InputError, match=r"rc\.ratio: is a mass"):
        case(UNITS, {"rc": RATIO | {"ratio": "1 kg"}})
