import json
import math
from pathlib import Path
from typing import ClassVar

import pytest
import tomlkit
from pyomo.core import Var
from pyomo.dae import DerivativeVar
from pytest import approx

import pharmaflow as pf
from pharmaflow.flowsheet.unit import Unit

ENGISCH = {"mean": "41.6 s", "sd": "12 s"}


@pytest.fixture
def line(tmp_path):
    """6 % API at 30 kg/h into a blender, with any other units and keys."""

    def make(rtd=ENGISCH, to=None, api=None, events=(), **units):
        feeders = {
            "api": {"type": "feeder", "component": "api", "rate": "1.8 kg/h", "to": "blender"} | (api or {}),
            "filler": {"type": "feeder", "component": "filler", "rate": "28.2 kg/h", "to": "blender"},
        }
        feeders["api"] = {key: value for key, value in feeders["api"].items() if value is not None}
        blender = {"type": "blender", "rtd": rtd} | ({"to": to} if to else {})
        table = {"run": {"duration": "20 min", "step": "0.25 s"}, "units": feeders | {"blender": blender} | units}
        (tmp_path / "line.toml").write_text(tomlkit.dumps(table | ({"events": list(events)} if events else {})))
        return pf.load(tmp_path / "line.toml")

    return make


def potency(case, unit="blender"):
    return case.run().table[f"{unit}.fraction.api [%]"] / 6


def test_engischs_blender_takes_a_lump_of_3_63_g(line):
    summary = line().show_rtd(upper="125 %").summary
    assert summary["feeders"]["api"]["largest_lump"] == approx(3.63e-3, abs=5e-6)
    assert summary["units"]["blender"]["holdup"] == approx(41.6 * 30 / 3600)


def test_engischs_sampling_advice_follows_from_the_case(line):
    sampling = line({"mean": "68.8 s", "sd": "22.4 s"}).show_rtd(upper="125 %").summary["sampling"]
    assert (sampling["shortest_interval"], sampling["longest_interval"]) == approx((8.96, 14.93), abs=0.005)
    assert sampling["tightened_limit"] == approx(1.2174, abs=5e-5)
    assert [one["at_tightened_limit"] for one in sampling["detections"]] == approx([24.1, 28.7, 50.3], abs=0.06)


def test_a_stirred_tank_has_the_times_of_an_exponential(line):
    found = line({"mean": "100 s", "n": 1}).show_rtd().summary["feeders"]["api"]
    assert [found[key] for key in ("t10", "t50", "t90")] == approx([-100 * math.log(p) for p in (0.9, 0.5, 0.1)])
    assert found["bypass"] == approx(0.0952, abs=5e-5)
    assert found["longest_upset"] == approx(100 * math.log(2), rel=1e-4)


@pytest.mark.parametrize(("feeder", "limit"), [("api", 1.15), ("filler", 0.85)])
def test_the_largest_lump_takes_a_simulated_product_just_to_its_limit(line, feeder, limit):
    lump = line().show_rtd().summary["feeders"][feeder]["largest_added_lump"]
    pulse = {"at": "10 s", "pulse": {"into": "blender", "component": feeder, "mass": f"{lump} kg"}}
    assert (potency(line(events=[pulse])) - 1).abs().max() == approx(abs(limit - 1), abs=1e-4)


RECYCLE = {
    "rtd": {"mean": "60 s", "n": 3, "delay": "25 s"},
    "to": "split",
    "split": {"type": "splitter", "to": {"press": 0.5, "blender": 0.3, "pipe": 0.2}},
    "pipe": {"type": "blender", "rtd": {"mean": "40 s", "n": 4}, "to": "press"},
    "press": {"type": "feed-frame", "rtd": {"mean": "20 s", "n": 1}},
}


@pytest.mark.parametrize(("feeder", "rate", "limit"), [("api", "1.8 kg/h", 0.85), ("filler", "28.2 kg/h", 1.15)])
def test_the_longest_stoppage_holds_through_a_split_and_a_recycle(line, feeder, rate, limit):
    summary = line(**RECYCLE).show_rtd().summary
    found = summary["feeders"][feeder]
    assert found["mean"] == approx(60 / 0.7 + 40 * 2 / 7 + 20)
    assert found["mean"] * 30 / 3600 == approx(sum(unit["holdup"] for unit in summary["units"].values()))
    stop = [
        {"at": f"{10 + t} s", "set": {f"{feeder}.rate": to}}
        for t, to in [(0, "0 kg/h"), (found["longest_stoppage"], rate)]
    ]
    assert (potency(line(events=stop, **RECYCLE), "press") - 1).abs().max() == approx(abs(limit - 1), abs=5e-4)


def test_a_pre_blend_upsets_the_potency_by_its_share_of_the_component(line):
    blend = {"component": None, "composition": {"api": "50 %", "filler": "rest"}}
    second = {"type": "feeder", "component": "api", "rate": "0.9 kg/h", "to": "blender"}
    feeders = line(api=blend, second=second).show_rtd(upper="125 %").summary["feeders"]
    assert (feeders["second"]["largest_lump"], feeders["api"]["largest_lump"]) == approx((3.63e-3, 7.26e-3), abs=1e-5)


def test_a_feeders_hopper_does_not_smooth_its_rate(line):
    assert line(api={"rtd": {"holdup": "2 kg", "n": 1}}).show_rtd().summary["feeders"]["api"]["mean"] == approx(41.6)


def test_a_screws_pulsation_is_damped_by_the_filterability(line):
    screw = {"sines": [{"amplitude": "10 %", "period": "20 s"}]}
    feeders = line({"mean": "100 s", "n": 1}, api=screw).show_rtd().summary["feeders"]
    assert feeders["api"]["rsd_fed"] == approx(0.1 / math.sqrt(2))
    assert feeders["api"]["rsd_out"] == approx(0.1 / math.sqrt(2 * (1 + (10 * math.pi) ** 2)))
    assert "rsd_fed" not in feeders["filler"]


def test_one_refill_has_the_variance_of_its_square_pulse(line):
    refill = {"refill": {"deviation": "30 %", "duration": "21 s", "at": "100.4 s"}}
    share = 21 / 1200
    expected = 0.3 * math.sqrt(share * (1 - share)) / (1 + 0.3 * share)
    assert line(api=refill).show_rtd().summary["feeders"]["api"]["rsd_fed"] == approx(expected, rel=0.01)


def test_plug_flow_forgives_nothing_and_gives_no_sampling_interval(line, tmp_path):
    result = line({"model": "plug", "mean": "30 s"}).show_rtd()
    assert result.summary["feeders"]["api"]["longest_upset"] == 0
    assert result.summary["sampling"] is None
    assert "unmixed" in result.warnings[0]
    assert result.save(tmp_path / "out").exists()


class Drum(Unit):
    """Well mixed, with an outflow of a fiftieth of its content each second."""

    type_name: ClassVar[str] = "test-drum"
    has_holdup: ClassVar[bool] = True

    def build(self, block, sheet):
        inlet = sheet.inlet()
        block.mass = Var(inlet.keys, sheet.time)
        block.growth = DerivativeVar(block.mass, wrt=sheet.time)

        @block.Constraint(inlet.keys, sheet.time)
        def balance(_, key, t):
            return block.growth[key, t] == inlet.flow[key, t] - block.mass[key, t] / 50

        for key in inlet.keys:
            sheet.start(block.mass[key, sheet.now], guess=50 * inlet.flow[key, sheet.now], scale=0.1)
        sheet.holds(lambda key, t: block.mass[key, t])
        sheet.send(lambda key, t: block.mass[key, t] / 50)


def test_a_vessel_with_no_rtd_counts_as_a_stirred_tank(line):
    result = line(to="drum", drum={"type": "test-drum"}).show_rtd()
    assert result.summary["feeders"]["api"]["sd"] == approx(math.hypot(12, 50))
    assert "one stirred tank" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "blendr"}, 'did you mean "blender"'),
        ({"component": "apj"}, 'did you mean "api"'),
        ({"upper": "15 %"}, "upper: must be above 100 %"),
    ],
)
def test_a_mistaken_option_is_refused(line, options, message):
    with pytest.raises(pf.InputError, match=message):
        line().show_rtd(**options)


def test_a_line_that_is_not_running_is_refused(line):
    with pytest.raises(pf.InputError, match="nothing flows"):
        line().set({"api.rate": "0 kg/h", "filler.rate": "0 kg/h"}).show_rtd()


def test_the_command_gives_hurleys_slow_line_70_s_and_a_report_that_opens(cli, browse):
    slow = ["blender1.speed=180 rpm", "blender2.speed=150 rpm"]
    rates = {path: rate for path, rate in pf.load("direct-compression").parameters.items() if path.endswith(".rate")}
    slow += [f"{path}={15 * rate / sum(rates.values())} kg/h" for path, rate in rates.items()]
    settings = [word for setting in slow for word in ("--set", setting)]
    ran = cli("rtd", "show", "direct-compression", *settings, "--lower", "95 %", "--upper", "105 %", "--out", "out")
    assert ran.status == 0
    assert json.loads(Path("out/summary.json").read_text())["feeders"]["api"]["longest_upset"] == approx(70, abs=0.5)
    assert "Worst potency of api" in browse(Path("out/report.html")).inner_text("main")


def test_a_dryer_keeps_the_solid_and_the_hopper_behind_it_sees_the_dry_flow():
    plant = pf.Flowsheet(components={"water": {"phase": "liquid"}})
    plant.add("wet", pf.Feeder(composition={"api": "40 %", "water": "rest"}, rate="9 kg/h"), to="dryer")
    plant.add("dryer", pf.Dryer(solvents=["water"], residence_time="100 s", drying_time="0.01 s"), to="hopper")
    plant.add("hopper", pf.Hopper(rtd={"holdup": "0.2 kg", "n": 2}), to="blender")
    plant.add("filler", pf.Feeder(component="filler", rate="26.4 kg/h"), to="blender")
    plant.add("blender", pf.Blender(rtd=ENGISCH), to="press")
    plant.add("press", pf.TabletPress(component="api", tablet_mass="100 mg", label_claim="12 mg", spec=[0.99, 1.01]))
    summary = plant.case("10 min", "1 s").show_rtd().summary
    assert summary["feeders"]["wet"]["mean"] == approx(100 + 0.2 / (3.6 / 3600) + 41.6, rel=1e-6)
    assert summary["product"]["upper"] == 1.01
