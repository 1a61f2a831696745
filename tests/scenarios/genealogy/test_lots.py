import json

import numpy as np
import pandas as pd
import pytest
from pyomo.core import Var
from pyomo.dae import DerivativeVar
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gammaincinv

import pharmaflow as pf
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.unit import Unit
from tests.lines import blender, both_routes, feeder, line, rates, step_response

FLOW = 30 / 3600
BOUNDS = np.array([0.005, 0.995])
TANKS = {"mean": "60 s", "n": 4}
WATER = {name: {"density": "1000 kg/m^3", "phase": "liquid"} for name in ("api", "filler")}


def quantiles(mean, n, shares=BOUNDS):
    return gammaincinv(n, shares) * mean / n


def change(at, lot="B", name="api"):
    return {"at": f"{at} s", "set": {f"{name}.lot": lot}}


def lots(units=None, events=(), at=100, **more):
    units = {"api": feeder("api", 3, lot="A"), "blender": blender(TANKS), **(units or {})}
    return line(units, events=[change(at), *events], **more)


def transition(result, index=0):
    found = result.summary["transitions"][index]
    return found["start"], found["end"]


def by_lot(result):
    return result.tables["genealogy.csv"].groupby(["feeder", "lot"])["mass [kg]"].sum().to_dict()


def mass_in(result, portion, lot):
    return result.tables["genealogy.csv"].set_index(["portion", "lot"])["mass [kg]"].sort_index()[portion, lot].sum()


@both_routes
@pytest.mark.parametrize("step", ["1 s", "200 s"])
def test_engischs_blender_takes_from_24_7_to_140_seconds_to_change_lots(route, step):
    result = lots({"blender": blender({"mean": "68.8 s", "sd": "22.4 s"})}, step=step).run(route=route)
    start, end = quantiles(68.8, (68.8 / 22.4) ** 2)
    assert (start, end) == pytest.approx((24.7, 140.0), abs=0.05)
    assert transition(result) == pytest.approx((100 + start, 100 + end), abs=0.02)
    assert result.summary["transitions"][0]["mass"] == pytest.approx(FLOW * (end - start), rel=3e-4)


def test_a_lot_passes_the_feeders_hopper_too():
    result = lots({"api": feeder("api", 3, lot="A", rtd={"holdup": "25 g", "n": 2})}).run()
    assert transition(result) == pytest.approx(100 + quantiles(90, 6), abs=0.02)


def test_a_transition_keeps_its_mass_through_a_pause_and_a_change_of_throughput():
    events = [rates(130, api=0, filler=0), rates(200, api=6, filler=54)]
    result = lots({"blender": blender({"holdup": "0.5 kg", "n": 4})}, events).run()
    start, end = quantiles(60, 4)
    assert transition(result) == pytest.approx((100 + start, 200 + (end - 30) / 2), abs=0.03)
    assert result.summary["transitions"][0]["mass"] == pytest.approx(FLOW * (end - start), rel=5e-4)


def test_a_fixed_delay_beside_a_changing_mean_is_followed():
    events = [{"at": "10 s", "set": {"blender.rtd.mean": "50 s"}}]
    result = lots({"blender": blender({**TANKS, "delay": "20 s"})}, events, at=300).run()
    assert transition(result) == pytest.approx(320 + quantiles(30, 4), abs=0.03)


def test_plug_flow_moves_a_lot_change_without_spreading_it():
    result = lots({"blender": blender({"model": "plug", "mean": "45 s"})}).run()
    assert transition(result) == pytest.approx((145, 145), abs=0.3)


def test_a_stirred_tank_with_a_recycle_is_a_larger_stirred_tank():
    units = {
        "blender": blender({"mean": "15 s", "n": 1}, to="split"),
        "split": {"type": "splitter", "to": {"blender": 0.7, "drum": 0.3}},
        "drum": {"type": "sink"},
    }
    result = lots(units).run()
    assert transition(result) == pytest.approx(100 + quantiles(50, 1), abs=0.15)
    assert by_lot(result)["api", "A"] == pytest.approx(100 * FLOW / 10, rel=1e-6)


def test_a_lot_washes_into_a_filling_tank_as_a_power_of_its_volume():
    tank = {
        "type": "tank",
        "volume": "0.25 L",
        "capacity": "10 L",
        "outflow": "24 L/h",
        "initial": {"volume": "0.25 L"},
    }
    result = lots({"blender": tank}, components=WATER, at=0, duration="1200 s").run()
    # The old lot's share is (V/V0)^(−in/(in − out)).
    assert transition(result) == pytest.approx(150 * ((1 - BOUNDS) ** -0.2 - 1), abs=0.1)
    assert not any("account for" in warning for warning in result.warnings)


def test_two_feeders_of_one_component_share_the_first_hold_up_by_their_rates():
    result = lots({"filler": feeder("api", 9, lot="Z")}).run()
    # The feeder whose lot changes brings a quarter of the component.
    assert transition(result) == pytest.approx(100 + quantiles(60, 4, np.array([0.02, 0.98])), abs=0.02)
    assert mass_in(result, "inside at the start", "Z") == pytest.approx(-9 / 60)


def test_a_pre_blend_is_one_lot():
    mix = {
        "type": "feeder",
        "composition": {"api": 0.2, "filler": "rest"},
        "rate": "3 kg/h",
        "lot": "A",
        "to": "blender",
    }
    result = lots({"api": mix}).run()
    assert mass_in(result, "inside at the start", "A") == pytest.approx(-3 / 60)
    assert transition(result) == pytest.approx(100 + quantiles(60, 4), abs=0.02)


@pytest.mark.parametrize("start", ["steady", "empty"])
def test_each_lots_rows_sum_to_what_was_fed_of_it(start):
    units = {
        "api": feeder("api", 3, lot="A", lumps=[{"at": "350 s", "mass": "5 g"}]),
        "blender": blender(TANKS, to="split"),
        "split": {"type": "splitter", "to": {"gate": 0.8, "purge": 0.2}},
        "purge": {"type": "sink"},
        "gate": {"type": "diverter", "component": "api", "target": "10 %", "spec": ["95 %", "105 %"]},
    }
    pulse = {"at": "20 s", "pulse": {"into": "blender", "component": "dye", "mass": "1 g"}}
    result = lots(units, [change(400, "A"), rates(500, api=3.3), pulse], start=start).run()
    fed = {("api", "A"): (200 * 3 + 100 * 3.3) / 3600, ("api", "B"): 0.255, ("filler", "(no lot)"): 4.5}
    assert by_lot(result) == pytest.approx(fed | {("pulse into blender", "dye"): 1e-3}, rel=1e-6)
    portions = result.tables["batches.csv"]
    rejected = portions["mass [kg]"][portions["portion"].str.startswith("rejected")].sum()
    assert rejected == pytest.approx(result.metrics["gate.rejected"], rel=1e-3)
    assert mass_in(result, "left elsewhere", "dye") == pytest.approx(2e-4)


def test_a_batch_by_time_holds_the_integral_of_the_step_response():
    result = lots(trace={"batches": "150 s", "set_apart": False}).run()
    assert [batch["mass"] for batch in result.summary["batches"]] == pytest.approx([150 * FLOW] * 4)
    expected = FLOW / 10 * quad(step_response, 50, 200, args=(60, 4))[0]
    assert mass_in(result, "batch 2", "B") == pytest.approx(expected, rel=1e-4)


def test_a_batch_by_mass_does_not_count_what_is_set_apart():
    result = lots(trace={"batches": "1.5 kg"}).run()
    apart = np.ptp(quantiles(60, 4))
    assert [batch["end"] for batch in result.summary["batches"]] == pytest.approx(
        [180 + apart, 360 + apart, 600], abs=0.02
    )
    assert result.summary["batches"][0]["mass"] == pytest.approx(1.5)


def test_overlapping_transitions_are_set_apart_as_one_and_only_for_the_feeders_named():
    case, (start, end) = lots(events=[change(150, "Y", "filler")]), quantiles(60, 4)
    for keys, last in (({}, 150), ({"trace.feeders": ["api"]}, 100)):
        table = case.set(keys).run().tables["batches.csv"]
        assert table["portion"].tolist() == ["batch 1", "transition 1", "batch 2"]
        assert table["start [s]"].tolist() == pytest.approx([0, 100 + start, last + end], abs=0.02)


def test_a_transition_that_the_run_cuts_short_has_no_end():
    result = lots(events=[change(599, "C")], at=550).run()
    assert transition(result) == (pytest.approx(550 + quantiles(60, 4)[0], abs=0.02), None)
    assert transition(result, 1) == (None, None)


def test_a_lot_is_found_where_its_share_exceeds_the_one_given():
    (period,) = lots(events=[change(400, "C")], duration="900 s").trace(lot="B", share="10 %").summary["periods"]
    expected = np.array([100, 400]) + quantiles(60, 4, [0.1, 0.9])
    assert (period["start"], period["end"]) == pytest.approx(expected, abs=0.02)


def test_a_period_of_feeding_is_found_in_the_product_whatever_the_hopper():
    def excess(t):
        return step_response(t - 200.3, 60, 4) - step_response(t - 210, 60, 4) - 0.01

    case = lots({"api": feeder("api", 3, lot="A", rtd={"holdup": "1 kg", "n": 2})})
    (period,) = case.trace(fed_from="200.3 s", fed_until="210 s", feeder="api", share="1 %").summary["periods"]
    assert (period["start"], period["end"]) == pytest.approx(
        (brentq(excess, 200, 250), brentq(excess, 250, 600)), abs=0.05
    )


def test_product_was_fed_one_residence_time_earlier():
    api, _ = lots(at=1900, duration="2400 s").trace(made_at="1950 s").summary["sources"]
    times = 1950 - quantiles(60, 4, [0.995, 0.5, 0.005])
    assert (api["earliest"], api["median"], api["latest"]) == pytest.approx(times, abs=0.1)
    assert api["lots"]["B"] == pytest.approx(step_response(50, 60, 4), abs=5e-3)
    assert api["share"] == pytest.approx(0.1, rel=1e-4)


def test_early_product_was_partly_fed_before_the_run():
    api, _ = lots().trace(made_at="30 s").summary["sources"]
    assert (api["earliest"], api["median"]) == (None, None)
    assert api["latest"] == pytest.approx(30 - quantiles(60, 4)[0], abs=0.1)


@pytest.fixture
def logged(tmp_path):
    stamps = pd.date_range("2026-03-13 23:55", periods=601, freq="s")
    table = pd.DataFrame({"Time": stamps, "FT [kg/h]": 3.0, "Lot": ["0071"] * 100 + ["=<b>72"] * 501})
    table.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "line.toml").write_text(
        'units.api = { type = "feeder", component = "api", rate = "3 kg/h", to = "blender" }\n'
        'units.blender = { type = "blender", rtd = { mean = "60 s", n = 4 } }\n'
        '[[data]]\nfile = "log.csv"\ninputs."api.rate" = { tag = "FT" }\ninputs."api.lot" = { tag = "Lot" }\n'
    )
    return tmp_path / "line.toml"


def test_logged_lots_are_traced_in_clock_time(cli, logged, browse):
    done = cli("trace", logged, "--lot", "0071", "--out", "out")
    # 100 s and then 164.7 s after 23:55.
    assert done.status == 0 and "from 2026-03-13 23:55:00 to 23:59:25" in done.out
    assert json.loads((logged.parent / "out/summary.json").read_text())["transitions"][0]["new"] == "=<b>72"
    assert "'=<b>72" in (logged.parent / "out/genealogy.csv").read_text()
    assert "=<b>72" in browse(logged.parent / "out/report.html").inner_text("body")
    for asked in ("00:02", "2026-03-14 00:02:00", "7 min"):
        (source,) = pf.load(logged).trace(made_at=asked).summary["sources"]
        assert source["median"] == pytest.approx(420 - quantiles(60, 4, 0.5), abs=0.1)


def test_the_cases_own_lot_holds_until_the_first_logged_one(logged):
    log = logged.with_name("log.csv")
    log.write_text(log.read_text().replace("0071", ""))
    logged.write_text(logged.read_text().replace('to = "blender"', 'lot = "A", to = "blender"'))
    (change,) = pf.load(logged).run().summary["transitions"]
    assert (change["old"], change["new"]) == ("A", "=<b>72")
    assert change["start"] == pytest.approx(100 + quantiles(60, 4, 0.005), abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lot": "0017"}, 'did you mean "0071"'),
        ({"lot": "0071", "feeder": "apo"}, 'did you mean "api"'),
        ({"made_at": "2026-03-15 00:00"}, "outside the run, from 2026-03-13 23:55:00"),
        ({"made_at": "13/03/2026 23:56"}, "year first"),
        ({"fed_from": "5 min", "fed_until": "4 min"}, "must be later"),
        ({"lot": "0071", "made_at": "1 min"}, "one thing at a time"),
        ({"at": "blendr"}, 'trace.at: .*did you mean "blender"'),
    ],
)
def test_a_question_that_has_no_answer_is_refused(logged, options, message):
    with pytest.raises(InputError, match=message):
        pf.load(logged).trace(**options)


def test_a_batch_is_a_lot_a_time_or_a_mass():
    with pytest.raises(InputError, match=r"trace\.batches: expected"):
        lots().set({"trace.batches": "3 L"})


def test_batches_upstream_of_a_gate_are_said_to_include_its_rejects():
    gate = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["95 %", "105 %"]}
    result = lots(
        {"blender": blender(TANKS, to="gate"), "gate": gate}, [rates(300, api=4)], trace={"at": "blender"}
    ).run()
    assert any("include what gate rejects later" in warning for warning in result.warnings)


def test_a_users_vessel_that_loses_one_component_is_traced_by_component():
    class Still(Unit):
        has_holdup = True

        def build(self, block, sheet):
            inlet, times = sheet.inlet(), {"api:solid": 50.0, "filler:solid": 10.0}
            block.mass = Var(inlet.keys, sheet.time)
            block.growth = DerivativeVar(block.mass, wrt=sheet.time)

            @block.Constraint(inlet.keys, sheet.time)
            def balance(_, key, t):
                return block.growth[key, t] == inlet.get(key, t) - block.mass[key, t] / times[key]

            sheet.holds(lambda key, t: block.mass[key, t])
            sheet.send(lambda key, t: block.mass[key, t] / 50)
            sheet.removes(lambda key, t: block.mass[key, t] * (1 / times[key] - 1 / 50))

    result = lots({"blender": {"type": Still}}, [change(200, "Y", "filler")]).run()
    assert transition(result, 0) == pytest.approx(100 + quantiles(50, 1), abs=0.1)
    assert transition(result, 1) == pytest.approx(200 + quantiles(10, 1), abs=0.1)
    assert mass_in(result, "left elsewhere", "Y") == pytest.approx(0.8 * 27 / 3600 * 390, rel=1e-4)


def test_a_changeover_to_a_standby_feeder_and_back_is_two_lot_changes():
    units = {"api": feeder("api", 3, lot="A"), "spare": feeder("api", 0, lot="B"), "blender": blender(TANKS)}
    events = [rates(100, api=0, spare=3), rates(400, api=3, spare=0)]
    result = line(units, events=events, duration="800 s", trace={"at": "blender"}).run()
    assert [(one["feeder"], one["old"], one["new"]) for one in result.summary["transitions"]] == [
        ("spare", "A", "B"),
        ("api", "B", "A"),
    ]
    assert transition(result) == pytest.approx(100 + quantiles(60, 4), abs=0.1)
    assert transition(result, 1) == pytest.approx(400 + quantiles(60, 4), abs=0.1)


def test_two_feeders_of_one_component_each_bring_half_of_it_and_each_change_the_mix():
    result = lots({"twin": feeder("api", 3, lot="A")}, [change(300, name="twin")]).run()
    for index, at in enumerate((100, 300)):
        assert transition(result, index) == pytest.approx(at + quantiles(60, 4, np.array([0.01, 0.99])), abs=0.1)
    assert len(result.summary["batches"]) == 3
    assert mass_in(result, "batch 2", "B") == pytest.approx(mass_in(result, "batch 2", "A"), rel=0.01)


def standby(events, rate=0, lot="B", rtd=TANKS, **more):
    units = {"api": feeder("api", 3, lot="A"), "spare": feeder("api", rate, lot=lot), "blender": blender(rtd)}
    return line(units, events=events, **more).run()


def test_a_changeover_to_a_lot_that_the_standby_was_given_while_idle_is_one_lot_change():
    result = standby([change(50, "C", "spare"), rates(100, api=0, spare=3)])
    assert [(one["old"], one["new"]) for one in result.summary["transitions"]] == [("A", "C")]
    assert [batch["end"] for batch in result.summary["batches"]] == pytest.approx(
        [100 + quantiles(60, 4)[0], 600], 1e-3
    )


def test_a_changeover_in_which_both_feeders_run_for_a_while_is_one_lot_change():
    (found,) = standby([rates(100, spare=3), rates(130, api=0)]).summary["transitions"]
    assert found["start"] < 100 + quantiles(60, 4)[0] and found["end"] > 130 + quantiles(60, 4)[1]


def test_no_batch_ends_where_the_lots_in_the_product_stay_the_same():
    same_lot = standby([rates(100, api=0, spare=3)], lot="A", trace={})
    staggered = [rates(100, api=0), rates(101, spare=0, filler=0), rates(200, api=3, filler=27), rates(201, spare=3)]
    for result in (same_lot, standby(staggered, rate=3, rtd={"holdup": "0.5 kg", "n": 4})):
        assert (len(result.summary["batches"]), result.summary["transitions"]) == (1, [])


def test_a_batch_ends_when_a_splitter_lets_another_lot_in():
    units = {
        "api": feeder("api", 3, lot="A"),
        "other": feeder("api", 3, lot="B", to="valve"),
        "valve": {"type": "splitter", "to": {"blender": 0, "waste": "rest"}},
        "waste": {"type": "sink"},
        "blender": blender(TANKS),
    }
    result = line(units, events=[{"at": "100 s", "set": {"valve.to.blender": 1}}], trace={"at": "blender"}).run()
    ends = [batch["end"] for batch in result.summary["batches"]]
    assert ends == pytest.approx([100 + quantiles(60, 4, 0.005 / 0.995), 600], abs=0.02)


def test_an_old_lot_that_comes_back_by_a_recycle_prolongs_the_transition():
    units = {
        "blender": blender({"model": "plug", "mean": "10 s"}, to="split"),
        "split": {"type": "splitter", "to": {"belt": 0.1, "drum": 0.9}},
        "belt": blender({"model": "plug", "mean": "90 s"}, to="blender"),
        "drum": {"type": "sink"},
    }
    # The old lot's share is a tenth for one round, a hundredth for the next, and then below the bound.
    assert transition(lots(units).run()) == pytest.approx((110, 310), abs=0.3)


def test_a_batch_by_input_is_made_from_that_mass_of_a_feeders_material_wherever_it_went():
    units = {
        "blender": blender(TANKS, to="split"),
        "split": {"type": "splitter", "to": {"drum": 0.8, "purge": 0.2}},
        "drum": {"type": "sink"},
        "purge": {"type": "sink"},
    }
    case = lots(units, trace={"batches": {"input": "0.125 kg", "of": "api"}})
    # The first two share the transition between them, which lasts to 265 s.
    ends = [100 + quantiles(60, 4)[0], 300, 450, 600]
    assert [batch["end"] for batch in case.run().summary["batches"]] == pytest.approx(ends, abs=0.02)
    with pytest.raises(InputError, match=r'trace\.batches\.of: no feeder "apo"'):
        case.set({"trace.batches": {"input": "1 kg", "of": ["apo"]}}).run()


def test_a_vessels_first_charge_that_no_feeder_brings_is_listed_by_itself():
    tank = {"type": "tank", "volume": "1 L", "outflow": "3 L/h", "initial": {"fraction": {"filler": "100 %"}}}
    result = lots({"filler": None, "blender": tank}, components=WATER).run()
    table = result.tables["genealogy.csv"].set_index(["portion", "feeder"])["mass [kg]"].sort_index()
    assert table["inside at the end", "initial charge"].sum() == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_a_lot_that_changed_while_its_log_was_bad_is_either_lot(tmp_path):
    names = ["A"] * 15 + ["Bad Input"] * 25 + ["B"] * 21
    (tmp_path / "log.csv").write_text("t (s),LOT\n" + "".join(f"{10 * row},{lot}\n" for row, lot in enumerate(names)))
    data = [{"file": str(tmp_path / "log.csv"), "inputs": {"api.lot": {"tag": "LOT"}}}]
    result = line({"blender": blender(TANKS)}, data=data).run()
    assert transition(result) == pytest.approx(np.array([140, 400]) + quantiles(60, 4), abs=0.02)
    assert by_lot(result)["api", "A or B"] == pytest.approx(260 * FLOW / 10)
    assert "may be of either lot" in " ".join(result.warnings)


def test_a_solvent_that_dries_off_leaves_only_its_youngest_part_in_the_product():
    dryer = {"type": "dryer", "solvents": ["api"], "residence_time": "120 s", "n": 3, "drying_time": "40 s"}
    result = lots({"api": feeder("api", 3, lot="A", phase="liquid"), "blender": dryer}).run()
    # Each zone loses solvent at 1/40 s onward and 1/40 s to the vapour, so an eighth passes, with a mean of 60 s.
    assert transition(result) == pytest.approx(100 + quantiles(60, 3), abs=0.2)
    table = result.tables["genealogy.csv"]
    old = table[(table["lot"] == "A") & table["portion"].str.match("batch|transition")]
    assert old["mass [kg]"].sum() == pytest.approx(3 / 3600 / 8 * 160, rel=1e-3)
    assert not result.warnings
