"""The pilot plant against bare balances with a fixed yield, and against the same equations written by hand."""

from functools import cache

import numpy as np
import pytest

from benchmarks.baselines.pilot_plant import pilot_plant
from pharmaflow.case.validation import load
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from pharmaflow.quantities import Quantity
from tests.vessels import HOUR, LITRE, Solved

LAWS = ("p", "pi-alc", "oalc")
# D1's outflow over 24 to 48 h (range, and steepest change over a minute), and the volumes of Cr2 and D1 in litres.
BARE_BALANCES = {
    "p": (1.27e-7, 1.8e-10, (12.4, 13.1), (3.03, 3.13)),
    "pi-alc": (6.2e-8, 3.6e-11, (12.2, 13.1), (2.91, 3.23)),
    "oalc": (2.3e-8, 1.1e-11, (10.4, 14.4), (2.17, 4.08)),
}


@cache
def example(law):
    return Solved(load(f"pilot-plant-{law}", {}, ()))


def second_day(run):
    return run["d1.outflow"][(run.t >= 24) & (run.t <= 48)]


@pytest.mark.parametrize("law", LAWS)
def test_each_law_passes_on_the_upsets_as_bare_balances_do(law):
    run, (spread, steepest, cr2, d1) = example(law), BARE_BALANCES[law]
    assert np.ptp(second_day(run)) / spread == pytest.approx(1, abs=0.05)
    assert np.abs(np.diff(second_day(run))).max() / 60 / steepest == pytest.approx(1, abs=0.05)
    for name, ends in (("cr2", cr2), ("d1", d1)):
        assert [run.metric(f"{name}.volume.{end}") / LITRE for end in ("min", "max")] == pytest.approx(ends, abs=0.1)
    assert run["cr2.outflow"][run.t > 71].max() / run.at(0, "cr2.outflow") == pytest.approx(1.4, abs=0.05)
    assert "outside its range" not in run.warnings


def test_proportional_control_rests_at_the_papers_levels():
    run = example("p")
    levels = [run.at(70, f"{name}.volume") / LITRE for name in ("cr1", "cr2", "d1")]
    assert levels == pytest.approx([11.17, 12.40, 3.086], rel=1e-3)
    assert (run.at(70, "d1.fraction.a"), run.at(70, "cr2.yield")) == pytest.approx((0.266, 0.95), rel=2e-3)
    assert [run.at(70, f"{name}.temperature") for name in ("cr1", "cr2")] == pytest.approx([278.15] * 2)


def test_a_gentler_flow_makes_less_impurity_and_less_off_specification_material():
    for metric in ("r2.impurity_level.max", "r2.off_spec"):
        assert example("oalc").metric(metric) < min(example(law).metric(metric) for law in ("p", "pi-alc"))


def test_a_narrower_range_gives_more_variation():
    narrow = {"lc2.range": ["11.9 L", "12.9 L"], "lc3.range": ["2.83 L", "3.33 L"], "run.duration": "48 h"}
    assert np.ptp(second_day(Solved(load("pilot-plant-oalc", narrow, ())))) > np.ptp(second_day(example("oalc")))


PATHS = ("feed.rate", "feed.composition.a", "w1.cake_moisture", *(f"cr{i}.initial.liquid_fraction" for i in (1, 2)))
TABLE_2 = np.array([4.9e-4, 0.1, 0.3, 0.88, 0.96])


def with_table_2(values):
    changes = {path: Quantity(v, "kg/s" if path == "feed.rate" else "") for path, v in zip(PATHS, values, strict=True)}
    return load("pilot-plant-p", changes, ()).scenario


def test_the_whole_plant_and_its_gradients_agree_with_equations_written_by_hand():
    times = np.arange(0, 40 * HOUR, 1700.0)
    expected = pilot_plant(*TABLE_2, times=times, tolerance=1e-9)
    found = solve_with_gradients(with_table_2, TABLE_2, TABLE_2, times, list(expected))
    for tag, values in expected.items():
        assert np.abs(found[tag] - values).max() < 1e-4 * values.max(), tag
    for index, step in enumerate(np.diag(1e-4 * TABLE_2)):
        above, below = (pilot_plant(*TABLE_2 + way * step, times=times, tolerance=1e-9) for way in (1, -1))
        for tag in ("d1.volume", "d1.fraction.a"):
            slope = (above[tag] - below[tag]) / (2 * step[index])
            assert np.abs(found.gradients[tag][:, index] - slope).max() < 0.01 * np.abs(slope).max(), (tag, index)


def test_an_empty_plant_starts_up_to_the_same_steady_state():
    empty = solve(load("pilot-plant-p", {"run.start": "empty"}, ()).scenario, [70 * HOUR])
    for tag in ("cr2.volume", "d1.volume", "d1.fraction.a", "cr2.yield", "r2.conversion"):
        assert empty[tag][0] == pytest.approx(example("p").at(70, tag), rel=1e-3)
