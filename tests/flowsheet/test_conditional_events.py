import pytest

import pharmaflow as pf
from tests.tablet_lines import BLENDER, DOUBLED, at, solved, tablet_line

HOPPER = {"unit": {"type": "surge-hopper", "holdup": "3 kg", "n": 1, "outflow": "15 kg/h"}}


def when(side, level, outflow, **more):
    return {"when": {"tag": "unit.holdup", side: level}, "ramp" if more else "set": {"unit.outflow": outflow}, **more}


def test_an_event_fires_at_each_crossing():
    result = solved(tablet_line(HOPPER, [when("above", "4 kg", "60 kg/h"), when("below", "2 kg", "15 kg/h")]))
    assert at(result, "unit.holdup", 240, 480, 960, 1080) == pytest.approx([4, 2, 4, 3], abs=1e-6)
    assert (result.metrics["events.0.count"], result.metrics["events.1.count"]) == (2, 2)


def test_the_last_event_to_fire_decides_whether_it_has_a_time_or_a_condition():
    events = [when("above", "4 kg", "45 kg/h", over="100 s"), {"at": "500 s", "set": {"unit.outflow": "15 kg/h"}}]
    result = solved(tablet_line(HOPPER, events, "600 s"))
    assert 3600 * at(result, "unit.flow", 200, 290, 499, 500) == pytest.approx([15, 30, 45, 15], abs=1e-4)


def test_a_tag_that_starts_beyond_its_threshold_has_not_crossed_it():
    result = solved(tablet_line(HOPPER, [when("above", "2 kg", "60 kg/h")], "100 s"))
    assert result.metrics["events.0.count"] == 0
    assert any("is no crossing" in warning for warning in result.warnings)


def test_a_fraction_crosses_nothing_while_nothing_flows():
    events = [{"when": {"tag": "unit.fraction.api", "below": "5 %"}, "set": DOUBLED}]
    assert solved(tablet_line({"unit": BLENDER}, events, "500 s")).metrics["events.0.count"] == 0


def test_events_that_undo_each_other_without_end_are_a_clear_failure():
    case = tablet_line(HOPPER, [when("above", "4 kg", "60 kg/h"), when("below", "4 kg", "15 kg/h")])
    with pytest.raises(pf.SolverError, match=r"events\.0, events\.1: switches back and forth without end at 240"):
        case.run()


def test_a_level_switch_on_a_tank_starts_it_at_its_volume_and_can_be_saved(tmp_path):
    plant = pf.Flowsheet(components={"water": {"density": "1000 kg/m^3"}})
    plant.add("feed", pf.Feeder(component="water", phase="liquid", rate="36 kg/h"), to="tank")
    plant.add("tank", pf.Tank(volume="1 L", outflow="18 L/h"))
    plant.event(when={"tag": "tank.volume", "above": "2 L"}, set={"tank.outflow": "36 L/h"})
    result = solved(pf.load(plant.case("400 s", "1 s").save(tmp_path / "switch.toml")))
    assert at(result, "tank.volume", 0, 100, 400) == pytest.approx([1e-3, 1.5e-3, 2e-3])


def test_a_study_varies_a_threshold():
    study = {"grid": {"events.0.when.above": ["3.5 kg", "4.5 kg"]}, "report": {"unit.holdup.max": "kg"}}
    table = tablet_line(HOPPER, [when("above", "4 kg", "30 kg/h")], "600 s", study=study).study().table
    assert table.filter(like="holdup.max").iloc[:, 0].tolist() == pytest.approx([3.5, 4.5], abs=1e-6)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (when("above", "4 L", "1 kg/h"), r"events\.0\.when\.above: is a volume"),
        ({"when": {"tag": "unit.holdpu", "above": "4 kg"}, "set": DOUBLED}, r"events\.0\.when\.tag: no tag"),
        ({"when": {"tag": "unit.holdup"}, "set": DOUBLED}, "give either above or below"),
        ({"when": {"tag": "unit.holdup", "above": "4 kg"}, "set": {"api.lot": "B"}}, "only an event with a time"),
        (when("above", "4 kg", "1 kg"), r'events\.0\.set\."unit\.outflow"'),
    ],
)
def test_a_condition_that_makes_no_sense_is_refused_by_name(event, message):
    with pytest.raises(pf.InputError, match=message):
        tablet_line(HOPPER, [event])
