"""Lots through units that have no RTD, against a dye that the new lot carries in the same run."""

from typing import ClassVar

import numpy as np
import pytest
from pyomo.core import Var
from pyomo.dae import DerivativeVar
from scipy.optimize import brentq

from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.flowsheet.unit import NominalRtd, Reading, TransportUnit, Unit
from pharmaflow.rtd.tanks import Tanks
from tests.lines import blender, feeder, line, rates
from tests.scenarios.genealogy.test_lots import change, mass_in, quantiles, transition


class Drum(Unit):
    """Weighs the dye that it receives."""

    outlets = ()
    readings: ClassVar = {"dye": Reading("kg", "So far")}

    def build(self, block, sheet):
        sheet.integral("dye", lambda t: sheet.inlet().component("dye", t), scale=0.1)
        sheet.removes(sheet.inlet().get)


def dyed(unit, duration="1000 s", events=(), units=None, api=None, **more):
    """From 200 s on, the API feeder's lot is B, and half of it is a dye that is the API in all but name."""
    feed = {
        "type": "feeder",
        "composition": {"api": "rest", "dye": "0 %"},
        "rate": "3 kg/h",
        "lot": "A",
        "to": "blender",
    }
    dye = {"at": "200 s", "set": {"api.lot": "B", "api.composition.dye": "50 %"}}
    trace = {"at": "drum", "batches": "50 s", "set_apart": False}
    units = {"api": feed | (api or {}), "blender": {"to": "drum", **unit}, "drum": {"type": Drum}, **(units or {})}
    return line(units, events=[dye, *events], duration=duration, trace=trace, **more).run()


def assert_follows_the_dye(result, within=2e-3):
    """Each batch holds twice as much of lot B as of the dye, to a share of the most that any holds."""
    time, dye = result["drum.dye"].index, result["drum.dye"]
    table, batches = result.tables["genealogy.csv"], result.summary["batches"]
    new = table[table["lot"] == "B"].set_index("portion")["mass [kg]"]
    expected = [2 * np.ptp(np.interp([batch["start"], batch["end"]], time, dye)) for batch in batches]
    assert max(expected) > 0.01
    assert [new.get(batch["name"], 0.0) for batch in batches] == pytest.approx(expected, abs=within * max(expected))
    assert not [warning for warning in result.warnings if "lots" in warning.lower()]


def add_cells(block, sheet, count, balance):
    keys = sheet.inlet().keys
    block.m = Var(keys, range(count), sheet.time)
    block.dm = DerivativeVar(block.m, wrt=sheet.time)

    @block.Constraint(keys, range(count), sheet.time)
    def balances(_, key, cell, t):
        return block.dm[key, cell, t] == balance(key, cell, t)

    for key in keys:
        for cell in range(count):
            sheet.start(block.m[key, cell, sheet.now], guess=20 * sheet.inlet().get(key, sheet.now), empty=0.0)
    sheet.holds(lambda key, t: sum(block.m[key, cell, t] for cell in range(count)))


class Weirs(Unit):
    """Six cells that each spill by the square of their mass, with some mixing back."""

    has_holdup = True

    def build(self, block, sheet):
        def onward(key, cell, t):
            mass = sum(block.m[other, cell, t] for other in sheet.inlet().keys)
            return 0.3 * mass**2 * (block.m[key, cell, t] / maximum(mass, 1e-9))

        def balance(key, cell, t):
            inflow = onward(key, cell - 1, t) if cell else sheet.inlet().get(key, t)
            back = sum(
                block.m[key, other, t] - block.m[key, cell, t] for other in (cell - 1, cell + 1) if 0 <= other < 6
            )
            return inflow - onward(key, cell, t) + 0.01 * back

        add_cells(block, sheet, 6, balance)
        sheet.send(lambda key, t: onward(key, 5, t))


class Carousel(Unit):
    """Every 37 s each pocket moves on, and the last is tipped into a chute."""

    has_holdup = True

    def build(self, block, sheet):
        now, inlet = sheet.now, sheet.inlet()
        add_cells(block, sheet, 4, lambda key, i, t: {0: inlet.get(key, t), 3: -block.m[key, 3, t] / 10}.get(i, 0.0))
        for key in inlet.keys:
            pockets = [block.m[key, cell, now] for cell in range(4)]
            moved = [0.0, pockets[0], pockets[1], pockets[2] + pockets[3]]
            sheet.every(37.0, list(zip(pockets, moved, strict=True)), first=10.3)
        sheet.send(lambda key, t: block.m[key, 3, t] / 10)


class TippingBucket(Unit):
    """When it holds 0.7 kg, it tips nine tenths into a chute."""

    has_holdup = True

    def build(self, block, sheet):
        now, inlet = sheet.now, sheet.inlet()
        add_cells(block, sheet, 2, lambda key, i, t: -block.m[key, 1, t] / 15 if i else inlet.get(key, t))
        bucket, chute = ({key: block.m[key, cell, now] for key in inlet.keys} for cell in (0, 1))
        tipped = [(bucket[key], 0.1 * bucket[key]) for key in bucket]
        sheet.when(sum(bucket.values()) - 0.7, tipped + [(chute[k], chute[k] + 0.9 * bucket[k]) for k in bucket])
        sheet.send(lambda key, t: block.m[key, 1, t] / 15)


class InFractions(Unit):
    """Two full vessels of 0.4 kg, written in mass fractions, which a fifth of the flow bypasses."""

    has_holdup = True

    def build(self, block, sheet):
        inlet = sheet.inlet()
        block.w = Var(inlet.keys, range(2), sheet.time, initialize=0.1)
        block.dw = DerivativeVar(block.w, wrt=sheet.time)

        @block.Constraint(inlet.keys, range(2), sheet.time)
        def balance(_, key, cell, t):
            before = block.w[key, 0, t] if cell else inlet.get(key, t) / maximum(inlet.total(t), 1e-12)
            return 0.4 * block.dw[key, cell, t] == 0.8 * inlet.total(t) * (before - block.w[key, cell, t])

        sheet.holds(lambda key, t: 0.4 * (block.w[key, 0, t] + block.w[key, 1, t]))
        sheet.send(lambda key, t: 0.8 * inlet.total(t) * block.w[key, 1, t] + 0.2 * inlet.get(key, t))


class Deduster(TransportUnit):
    """An RTD, after which more of the filler than of anything else is lost."""

    def nominal_rtd(self, context):
        return NominalRtd(Tanks(80.0, 3.0))

    def build(self, block, sheet):
        passage = sheet.transport(sheet.inlet().keys, sheet.inlet().get)
        lost = {key: 0.5 if key.startswith("filler") else 0.1 for key in mass_keys(sheet.inlet().keys)}
        sheet.send(lambda key, t: (1 - lost[key]) * passage.outflow[key, t])
        sheet.removes(lambda key, t: lost[key] * passage.outflow[key, t])


@pytest.mark.parametrize(
    ("unit", "start"),
    [
        (Weirs, "steady"),
        (Weirs, "empty"),
        (Carousel, "empty"),
        (TippingBucket, "empty"),
        (InFractions, "steady"),
        (Deduster, "steady"),
    ],
)
def test_a_lot_passes_a_users_unit_as_a_dye_in_it_does(unit, start):
    events = [rates(260, api=0, filler=0), rates(330, api=4, filler=40)]
    assert_follows_the_dye(dyed({"type": unit}, events=events, start=start))


@pytest.mark.parametrize(
    "unit",
    [
        {"type": "surge-hopper", "holdup": "1 kg", "outflow": "28 kg/h", "n": 3},
        {"type": "batch-blender", "batch_mass": "1 kg", "blend_time": "40 s", "discharge_time": "20 s"},
        {"type": "segmented-dryer", "cells": 3, "fill_time": "70 s", "residence_time": "99 s", "discharge_time": "9 s"},
    ],
    ids=lambda unit: unit["type"],
)
def test_a_lot_passes_a_hopper_or_a_batch_step_as_a_dye_in_it_does(unit):
    assert_follows_the_dye(dyed(unit, events=[rates(260, api=0, filler=0), rates(330, api=4, filler=40)]))


def test_a_sieve_divides_each_component_of_a_lot_by_its_own_shares():
    own = {"fines": 0.4, "drum": "rest"}
    sieve = {"type": "splitter", "to": {"fines": 0.1, "drum": "rest"}, "by_component": {"api": own, "dye": own}}
    result = dyed(blender({"mean": "60 s", "n": 2}, to="sieve"), units={"sieve": sieve, "fines": {"type": "sink"}})
    assert_follows_the_dye(result)


def test_a_new_lot_enters_with_the_next_refill_and_mixes_with_the_heel():
    """At 18 kg/h, a refill of 2 kg starts each 400 s. The old lot's share of the hopper falls as M^(−in/(in − out))."""
    api = feeder("api", 18, to=None, lot="A", refill={"below": "1 kg", "up_to": "3 kg", "duration": "20 s"})
    trace = {"batches": "100 s", "set_apart": False}
    result = line({"api": api, "filler": None}, events=[change(100)], duration="1200 s", trace=trace).run()
    left = 2.9 ** (-20 / 19)
    assert transition(result)[0] == pytest.approx(400, abs=0.5)
    assert mass_in(result, "batch 7", "A") == pytest.approx(0.5 * left, rel=2e-3)
    assert mass_in(result, "batch 11", "A") == pytest.approx(0.5 * left**2, rel=4e-3)


def test_a_first_in_first_out_hopper_passes_a_lot_change_once_its_hold_up_has_been_drawn():
    hopper = {"type": "surge-hopper", "holdup": "1 kg", "outflow": "18 kg/h", "capacity": "2 kg"}
    events = [change(150), change(450, "C"), {"at": "200 s", "set": {"blender.outflow": "12 kg/h"}}]
    result = line({"blender": hopper}, events=events, duration="1200 s").run()
    # It holds 1.5 kg at 150 s, of which 0.25 kg has left by 200 s, and it is full by 450 s.
    assert transition(result, 0) == pytest.approx((575, 575), abs=0.5)
    assert transition(result, 1) == pytest.approx((1050, 1050), abs=0.5)
    assert not [warning for warning in result.warnings if "lots" in warning.lower()]


def test_cells_of_a_single_component_are_told_apart():
    class Cells(Unit):
        has_holdup = True

        def build(self, block, sheet):
            def onward(key, cell, t):
                mass = sum(block.m[other, cell, t] for other in sheet.inlet().keys)
                return choose(mass > 0, sheet.inlet().total(t) * block.m[key, cell, t] / maximum(mass, 1e-9), 0.0)

            def balance(key, cell, t):
                return (onward(key, cell - 1, t) if cell else sheet.inlet().get(key, t)) - onward(key, cell, t)

            add_cells(block, sheet, 6, balance)
            sheet.send(lambda key, t: onward(key, 5, t))

    result = line({"filler": None, "blender": {"type": Cells}}, events=[change(100)]).run()
    assert transition(result) == pytest.approx(100 + quantiles(120, 6), abs=0.1)


def test_a_hold_up_that_is_no_sum_of_states_is_traced_as_well_mixed_with_a_warning():
    class Lumped(Unit):
        has_holdup = True

        def build(self, block, sheet):
            block.w = Var(sheet.time, initialize=0.1)
            block.dw = DerivativeVar(block.w, wrt=sheet.time)

            @block.Constraint(sheet.time)
            def balance(_, t):
                return 0.5 * block.dw[t] == sheet.inlet().get("api:solid", t) - sheet.inlet().total(t) * block.w[t]

            def fraction(key, t):
                return block.w[t] if key == "api:solid" else 1 - block.w[t]

            sheet.holds(lambda key, t: 0.5 * fraction(key, t))
            sheet.send(lambda key, t: sheet.inlet().total(t) * fraction(key, t))

    result = line({"blender": {"type": Lumped}}, events=[change(100)]).run()
    assert transition(result) == pytest.approx(100 + quantiles(60, 1), abs=0.2)
    assert "through blender as through a well-mixed vessel" in " ".join(result.warnings)


def test_a_pulse_and_a_recycle_through_a_users_unit_are_all_accounted_for():
    class Vessel(Unit):
        has_holdup = True

        def build(self, block, sheet):
            def balance(key, cell, t):
                return (block.m[key, 0, t] / 20 if cell else sheet.inlet().get(key, t)) - block.m[key, cell, t] / 20

            add_cells(block, sheet, 2, balance)
            sheet.takes_pulses(lambda key: [(block.m[key, 1, sheet.now], 1.0)])
            sheet.send(lambda key, t: block.m[key, 1, t] / 20)

    units = {
        "split": {"type": "splitter", "to": {"blender": 0.3, "frame": 0.7}},
        "frame": blender({"mean": "20 s", "n": 2}, to="drum"),
    }
    pulse = {"at": "0 s", "pulse": {"into": "blender", "component": "ink", "mass": "10 g"}}
    result = dyed({"type": Vessel, "to": "split"}, events=[pulse], units=units)
    assert_follows_the_dye(result)
    ink = (result["frame.flow"] * result["frame.fraction.ink"]).loc[:50]
    assert mass_in(result, "batch 1", "ink") == pytest.approx(np.trapezoid(ink, ink.index), rel=5e-3)


def reacting(reactions, feeds, vessel):
    """A vessel of 100 s at 36 L/h, after which only c goes on to the product."""
    masses = {"a": 100, "b": 100, "c": 100, "water": 18} | feeds.pop("molar masses", {})
    components = {
        name: {"density": "1000 kg/m^3", "phase": "liquid", "molar_mass": f"{mass} g/mol"}
        for name, mass in masses.items()
    }
    units = {name: feeder(name, rate, lot=name.upper()) for name, rate in feeds.items()}
    units |= {
        "blender": {"volume": "1 L", "reactions": [*reactions], "temperature": "20 °C", "to": "split", **vessel},
        "split": {"type": "splitter", "to": {"waste": 1, "drum": 0}, "by_component": {"c": {"drum": 1}}},
        "waste": {"type": "sink"},
        "drum": {"type": "sink"},
    }
    tables = {
        "reactions": reactions,
        "components": components,
        "events": [change(100, "A2", "a")],
        "trace": {"at": "drum"},
    }
    return line({"api": None, "filler": None, **units}, duration="1200 s", **tables).run()


@pytest.mark.parametrize("vessel", [{"type": "tank", "outflow": "36 L/h"}, {"type": "reactor", "n": 1}])
def test_a_lot_reaches_the_product_of_two_reactions_after_a_stay_as_each_species(vessel):
    reactions = {"one": {"equation": "a -> b", "rate": "0.04 1/s"}, "two": {"equation": "b -> c", "rate": "0.015 1/s"}}
    result = reacting(reactions, {"a": 3, "water": 33}, vessel)
    stays = np.array([1 / 0.05, 1 / 0.025, 100])
    weights = [np.prod(stay / (stay - stays[stays != stay])) for stay in stays]
    expected = [brentq(lambda t, s=share: 1 - weights @ np.exp(-t / stays) - s, 0, 2000) for share in (0.005, 0.995)]
    assert transition(result) == pytest.approx(100 + np.array(expected), abs=0.3)


def test_the_product_of_two_reactants_holds_their_lots_by_their_molar_masses():
    reactions = {"one": {"equation": "a + 2 b -> c", "rate": "0.01 L^2/mol^2/s"}}
    feeds = {"a": 3, "b": 5, "water": 28, "molar masses": {"b": 75, "c": 250}}
    result = reacting(reactions, feeds, {"type": "tank", "outflow": "36 L/h"})
    batch = result.summary["batches"][0]["mass"]
    assert mass_in(result, "batch 1", "A") + mass_in(result, "batch 1", "A2") == pytest.approx(0.4 * batch, rel=1e-6)
    assert mass_in(result, "batch 1", "B") == pytest.approx(0.6 * batch, rel=1e-6)
    assert not [warning for warning in result.warnings if "lots" in warning.lower()]
