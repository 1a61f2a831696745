"""Reaction networks in tanks and tubes. A litre weighs a kilogram, unless a test says otherwise."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from pharmaflow.errors import InputError
from tests.vessels import HOUR, LITRE, event, liquid, plant, solved, tank

MOLAR_MASSES = {"a": 100, "b": 50, "c": 150, "d": 250, "e": 100, "water": 18}
ROOM, R = 293.15, 8.314462618


def components(*names, **densities):
    usual = {"heat_capacity": "4 kJ/kg/K", "phase": "liquid"}
    return {
        name: usual | {"molar_mass": f"{MOLAR_MASSES[name]} g/mol", "density": f"{densities.get(name, 1000)} kg/m^3"}
        for name in (*names, "water")
    }


def batch(reactions, fraction, *names, make=solved, keys=None, **more):
    """One litre, in which 10 % of a is 1 mol/L."""
    initial = {"holdup": "1 kg", "fraction": fraction | {"water": "rest"}}
    units = {"water": None, "tank": tank(reactions=list(reactions), initial=initial) | (keys or {})}
    return make(units, components=components(*names), reactions=reactions, **{"hours": 2} | more)


def tube(reactions, *names, densities=None, feed=None, keys=None, **more):
    """An hour in the tube."""
    reactor = {"type": "reactor", "volume": "1 L", "n": 5, "reactions": list(reactions), **(keys or {})}
    units = {"water": liquid({"a": 0.1, "water": "rest"}, 1, to="tube") | (feed or {}), "tube": reactor}
    return solved(units, components=components(*names, **densities or {}), reactions=reactions, **{"hours": 1} | more)


def isomerisation(**keys):
    return {"main": {"equation": "a -> e", "rate": "1 1/h", **keys}}


def test_a_second_order_batch_follows_its_closed_form():
    run = batch({"main": {"equation": "a + b -> c", "rate": "1 L/mol/h"}}, {"a": 0.1, "b": 0.1}, *"abc")
    left = 1 / (2 * np.exp(run.t) - 1)
    assert run["tank.concentration.a"] * LITRE == pytest.approx(left, rel=1e-5)
    assert run["tank.conversion"] == pytest.approx(1 - left, abs=1e-6)
    assert run["tank.conversion.b"] == pytest.approx((1 - left) / 2, abs=1e-6)
    assert not run.warnings


def test_yields_count_the_moles_of_the_key_reactant_and_sum_to_its_conversion():
    reactions = {
        "main": {"equation": "a + b -> c", "rate": "3 L/mol/h"},
        "side": {"equation": "a + c -> d", "rate": "1 L/mol/h"},
    }
    run = batch(reactions, {"a": 0.1, "b": 0.04}, *"abcd")
    assert run["tank.yield.d"] == pytest.approx(2 * run["tank.concentration.d"] * LITRE, abs=1e-7)
    assert run["tank.yield.c"] + run["tank.yield.d"] == pytest.approx(run["tank.conversion"], abs=1e-7)
    assert run["tank.selectivity.c"][1:] + run["tank.selectivity.d"][1:] == pytest.approx(1)


@pytest.mark.parametrize(
    ("order", "rate", "exact"),
    [(0, "1 mol/L/h", lambda t: 1 - t), (0.5, "2 (mol/L)^0.5/h", lambda t: np.maximum(1 - t, 0) ** 2)],
)
def test_a_reactant_that_runs_out_stops_at_zero(order, rate, exact):
    run = batch(isomerisation(rate=rate, orders={"a": order}), {"a": 0.1}, *"ae")
    assert run["tank.concentration.a"] * LITRE == pytest.approx(np.maximum(exact(run.t), 0), abs=1e-6)
    assert run["tank.fraction.a"].min() >= 0


@pytest.mark.parametrize("keys", [{"equilibrium_constant": 4}, {"reverse": {"rate": "0.25 1/h"}}])
def test_a_reversible_reaction_relaxes_to_its_equilibrium(keys):
    run = batch(isomerisation(equation="a <=> e", **keys), {"a": 0.1}, *"ae")
    assert run["tank.conversion"] == pytest.approx(0.8 * (1 - np.exp(-1.25 * run.t)), abs=1e-6)


def test_an_equilibrium_follows_van_t_hoff():
    keys = {"equilibrium_constant": "5 L/mol", "heat": "-30 kJ/mol", "at": "20 °C"}
    reactions = {"main": {"equation": "a + b <=> c", "rate": "100 L/mol/h", **keys}}
    run = batch(reactions, {"a": 0.1, "b": 0.05}, *"abc", keys={"temperature": "60 °C"})
    a, b, c = (run.at(2, f"tank.concentration.{name}") * LITRE for name in "abc")
    assert c / (a * b) == pytest.approx(5 * math.exp(30e3 / R * (1 / 333.15 - 1 / ROOM)), rel=1e-6)


def test_a_catalyst_sets_the_rate_and_is_not_consumed():
    run = batch(isomerisation(rate="3 L/mol/h", orders={"b": 1}), {"a": 0.1, "b": 0.01}, *"abe")
    assert run["tank.conversion"] == pytest.approx(1 - np.exp(-0.6 * run.t), abs=1e-6)


def test_an_adiabatic_batch_warms_in_step_with_its_conversion():
    initial = {"holdup": "1 kg", "fraction": {"a": 0.1, "water": 0.9}, "temperature": "30 °C"}
    reactions = isomerisation(heat="-80 kJ/mol", activation_energy="50 kJ/mol", at="30 °C")
    run = batch(reactions, {}, *"ae", keys={"initial": initial})
    assert run["tank.temperature"] == pytest.approx(303.15 + 20 * run["tank.conversion"], abs=1e-4)
    assert run.at(0, "tank.heat_release") == pytest.approx(80e3 / HOUR)


def test_a_jacketed_semi_batch_follows_an_independent_integration():
    keys = {"rate": "5 L/mol/h", "heat": "-100 kJ/mol", "activation_energy": "50 kJ/mol", "at": "20 °C"}
    jacket = {"temperature": "10 °C", "conductance": "3 W/K"}
    initial = {"volume": "1 L", "fraction": {"a": 0.1, "water": 0.9}, "temperature": "25 °C"}
    units = {
        "water": liquid("b", 0.04, temperature="40 °C"),
        "tank": tank(reactions=["main"], jacket=jacket, initial=initial),
    }
    run = solved(units, components=components(*"abc"), reactions={"main": {"equation": "a + b -> c", **keys}}, hours=2)

    def rates(hours, state):
        a, b, temperature = state
        litres = 1 + 0.04 * hours
        rate = 5 * math.exp(-50e3 / R * (1 / temperature - 1 / ROOM)) * a * b / litres
        heat = 100e3 * rate + 160 * (313.15 - temperature) + 3 * HOUR * (283.15 - temperature)
        return -rate, 0.8 - rate, heat / (4000 * litres)

    a, _, temperature = solve_ivp(rates, (0, 2), [1, 0, 298.15], t_eval=run.t, rtol=1e-10, atol=1e-12).y
    assert run["tank.conversion"] == pytest.approx(1 - a, abs=1e-5)
    assert run["tank.temperature"] == pytest.approx(temperature, abs=1e-3)


def test_a_stirred_reactor_starts_steady_and_an_event_changes_its_rate_constant():
    units = {
        "water": liquid({"a": 0.1, "water": 0.9}, 1),
        "tank": tank(reactions=["main"], volume="1 L", outflow="1 L/h"),
    }
    events = [event(1, reactions__main__rate="3 1/h")]
    run = solved(units, components=components(*"ae"), reactions=isomerisation(), events=events, hours=3)
    assert run["tank.conversion"] == pytest.approx(0.75 - 0.25 * np.exp(-4 * np.maximum(run.t - 1, 0)), abs=1e-6)


def test_a_declared_first_order_reaction_gives_what_the_reactors_own_keys_give():
    step = {"events": [event(0.2, water__rate="2 kg/h")]}
    own_keys = {"reactions": [], "reactant": "a", "product": "e", "rate_constant": "1 1/h"}
    declared, short = tube(isomerisation(), *"ae", **step), tube({}, *"ae", keys=own_keys, **step)
    assert declared.at(0, "tube.conversion") == pytest.approx(1 - 1.2**-5)
    assert declared["tube.conversion"] == pytest.approx(short["tube.conversion"], abs=1e-6)


def test_a_tube_stays_full_when_its_reaction_swells_the_liquid():
    run = tube(isomerisation(), *"ae", densities={"e": 500})

    def balance(left, entering):
        # Each mole that has reacted adds 0.1 L to the hour's flow.
        return entering - left - 0.2 * left / (1 + 0.1 * (1 - left))

    left = 1.0
    for _ in range(5):
        left = brentq(balance, 0, 1, args=(left,))
    assert run["tube.conversion"] == pytest.approx(1 - left, rel=1e-6)


def test_each_zone_of_a_jacketed_tube_closes_its_energy_balance():
    keys = {"jacket": {"temperature": "10 °C", "conductance": "2 W/K"}}
    reactions = isomerisation(heat="-200 kJ/mol", activation_energy="40 kJ/mol", at="20 °C")
    run = tube(reactions, *"ae", feed={"temperature": "30 °C"}, keys=keys)

    def left_at(temperature, entering):
        return entering / (1 + 0.2 * math.exp(-40e3 / R * (1 / temperature - 1 / ROOM)))

    def surplus(temperature, entering, before):
        released = 200e3 * (entering - left_at(temperature, entering))
        return 4000 * (before - temperature) + released + 0.4 * HOUR * (283.15 - temperature)

    left, temperatures = 1.0, [303.15]
    for _ in range(5):
        temperatures.append(brentq(surplus, 270, 400, args=(left, temperatures[-1])))
        left = left_at(temperatures[-1], left)
    assert run["tube.conversion"] == pytest.approx(1 - left, rel=1e-6)
    assert run["tube.temperature"] == pytest.approx(temperatures[-1])
    assert run["tube.hot_spot"] == pytest.approx(max(temperatures[1:]))


def test_a_tube_that_starts_empty_and_then_stops_reaches_the_steady_state_and_reacts_on():
    reactions = {"main": {"equation": "2 b -> e", "rate": "1 L/mol/h", "heat": "-20 kJ/mol"}}
    keys = {"densities": {"e": 1200}, "feed": {"composition": {"b": 0.05, "water": "rest"}}}
    steady = tube(reactions, *"be", **keys)
    run = tube(reactions, *"be", **keys, start="empty", hours=12, events=[event(10, water__rate="0 kg/h")])
    assert run.at(10, "tube.conversion") == pytest.approx(steady.at(0, "tube.conversion"), rel=1e-5)
    first, last = (run.at(hours, "tube.concentration.b") * LITRE for hours in (10, 12))
    assert 1 / last - 1 / first == pytest.approx(4, rel=0.01)


def test_rounded_molar_masses_lose_no_mass():
    rounded = components(*"ae")
    rounded["e"]["molar_mass"] = "100.05 g/mol"
    units = {"water": None, "tank": tank(reactions=["main"], initial={"holdup": "1 kg", "fraction": {"a": 1}})}
    assert solved(units, components=rounded, reactions=isomerisation())["tank.holdup"] == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equation": "a -> b"}, r"main\.equation: the masses .* 100 g/mol on the left and 50 g/mol"),
        ({"equation": "a = e"}, "needs one arrow"),
        ({"equation": "a -> "}, "each side needs components"),
        ({"equation": "a -> 2b"}, "put a space after a coefficient"),
        ({"equation": "a -> ee"}, r'"ee" is not in \[components\]'),
        ({"rate": "1 L/mol/h"}, r'main\.rate: .* order 1 needs a unit such as "1/min"'),
        ({"orders": {"a": 1.5}}, r'order 1.5 needs a unit such as "\(L/mol\)\^0.5/min"'),
        ({"activation_energy": "40 kJ/mol"}, r"main\.at: is missing"),
        ({"activation_energy": "40 kJ/mol", "at": "20 °C"}, r"tank\.temperature: is missing"),
        ({"equation": "a <=> e"}, "equilibrium_constant: is missing"),
        ({"equilibrium_constant": 2}, "belongs to a reversible reaction"),
        ({"equation": "a <=> 2 b", "equilibrium_constant": 2}, 'needs a unit such as "mol/L"'),
        ({"equation": "2 b -> e", "rate": "1 L/mol/h"}, '"main" needs "b", which is not fed'),
    ],
)
def test_a_reaction_with_a_mistake_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=words):
        batch(isomerisation(**keys), {"a": 0.1}, *"abe", make=plant)


def test_a_missing_molar_mass_or_reaction_is_refused_by_name():
    units = {"water": liquid("a", 1), "tank": tank(reactions=["mian"], volume="1 L", outflow="1 L/h")}
    with pytest.raises(InputError, match='needs the molar mass of "a"'):
        plant(units, components=components("e"), reactions=isomerisation())
    with pytest.raises(InputError, match='no reaction "mian"; did you mean "main"'):
        plant(units, components=components(*"ae"), reactions=isomerisation())


def test_a_reaction_that_no_unit_lists_is_a_warning():
    run = batch(isomerisation(), {"a": 0.1}, *"ae", keys={"reactions": []})
    assert '"main" takes place nowhere' in run.warnings
