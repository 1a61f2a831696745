"""Units that users write: plain Pyomo, the hooks for discrete behaviour, and what is refused."""

import math
from typing import Annotated

import numpy as np
import pyomo.core as pyo
import pytest
from pyomo.core.base.units_container import units
from pyomo.dae import DerivativeVar

import pharmaflow as pf
from pharmaflow.flowsheet import Controller, Measure, Quantity, Reading, Unit, maximum
from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from tests.lines import blender, columns, described, doubled, feeder, line, step_response

Time = Annotated[Quantity, Measure("s", above=0)]
Mass = Annotated[Quantity, Measure("kg", least=0)]


class Pot(Unit):
    """A stirred tank, with a factor before its derivative."""

    has_holdup = True
    tau: Time

    def build(self, block, sheet):
        inlet, outlet = sheet.inlet(), sheet.outlet()
        block.change = DerivativeVar(outlet.flow, wrt=sheet.time)

        @block.Constraint(inlet.keys, sheet.time)
        def balance(_, key, t):
            return self.tau[t] * block.change[key, t] == inlet.flow[key, t] - outlet.flow[key, t]

        sheet.holds(lambda key, t: self.tau[t] * outlet.flow[key, t])


class Bin(Unit):
    """Gathers all that arrives, and is emptied into the books whenever it is full."""

    outlets = ()
    has_holdup = True
    readings = {"level": Reading("kg", "", True), "emptied": Reading("", "", True)}  # noqa: RUF012
    full: Mass

    def build(self, block, sheet):
        now, inlet = sheet.now, sheet.inlet()
        block.level = pyo.Var(sheet.time)
        block.rise = DerivativeVar(block.level, wrt=sheet.time)
        block.filling = pyo.Constraint(sheet.time, rule=lambda _, t: block.rise[t] == inlet.total(t))
        count = sheet.held("count")
        sheet.start(block.level[now], steady=block.level[now], scale=self.full[now])
        sheet.when(block.level[now] - self.full[now], [(block.level[now], 0.0), (count[now], count[now] + 1)], "full")
        sheet.holds(lambda key, t: 0.0)
        sheet.removes(inlet.get)
        sheet.report("level", lambda t: block.level[t])
        sheet.report("emptied", lambda t: count[t])


class Sampler(Controller):
    readings = {"value": Reading("%", "", True)}  # noqa: RUF012
    period: Time

    def build(self, block, sheet):
        value, seen = sheet.held("last"), sheet.read("blender.fraction.api")
        sheet.every(self.period[sheet.now], [(value[sheet.now], seen[sheet.now])])
        sheet.report("value", lambda t: value[t])


def passing(extra):
    """A unit that passes its inlet on, and to whose block `extra` adds something."""

    class Odd(Unit):
        def build(self, block, sheet):
            sheet.send(sheet.inlet().get)
            extra(block, sheet)

    return line({"blender": {"type": Odd}})


def test_a_factor_before_a_derivative_is_kept():
    result = line({"blender": {"type": Pot, "tau": "40 s"}}, events=doubled()).run()
    got = columns(result)
    assert got["blender.fraction.api"] == pytest.approx(10 + 10 * step_response(got["t"] - 100, 40, 1), abs=1e-5)
    assert got["blender.holdup"] == pytest.approx(30 / 3600 * 40)
    assert abs(result.summary["balance_error"]) < 1e-7


def test_a_crossing_is_located_between_output_points():
    got = columns(line({"blender": {"type": Bin, "full": "0.31 kg"}}, step="100 s").run())
    fed = 30 / 3600 * got["t"]
    assert got["blender.level"] == pytest.approx(fed % 0.31, abs=1e-6)
    assert list(got["blender.emptied"]) == list(fed // 0.31)


def test_gradients_follow_a_crossing_as_it_moves():
    case = described({"blender": {"type": Bin, "full": "0.31 kg"}})

    def make(values):
        return case.changed(
            {"blender.full": Quantity(values[0], "kg"), "api.rate": Quantity(values[1], "kg/h")}
        ).scenario

    solved = solve_with_gradients(make, [0.31, 3 / 3600], [0.3, 1e-3], [20, 100], ["blender.level"])
    # level = flow·t − count·full
    assert solved.gradients["blender.level"] == pytest.approx(np.array([[0, 20], [-2, 100]]), abs=1e-4)


def test_a_sampled_value_is_held_between_samples():
    sampler = {"nir": {"type": Sampler, "period": "7.5 s"}}
    got = columns(line({"blender": blender({"mean": "60 s", "n": 2})}, controllers=sampler, events=doubled()).run())
    assert got["nir.value"] == pytest.approx(10 + 10 * step_response(got["t"] // 7.5 * 7.5 - 100, 60, 2), abs=1e-4)


def test_an_event_that_changes_the_period_of_a_timer_is_refused():
    sampler, slower = {"nir": {"type": Sampler, "period": "7.5 s"}}, [{"at": "20 s", "set": {"nir.period": "15 s"}}]
    with pytest.raises(pf.InputError, match=r'controllers\.nir: "nir\.period" times the updates of sheet\.every'):
        line({"blender": blender({"mean": "60 s", "n": 2})}, controllers=sampler, events=slower).run()


def test_the_mass_keys_of_a_stream_leave_out_its_temperature():
    class Scale(Unit):
        readings = {"weighed": Reading("kg/h", "")}  # noqa: RUF012

        def build(self, block, sheet):
            inlet = sheet.inlet()
            sheet.send(inlet.get)
            sheet.report("weighed", lambda t: sum(inlet.get(key, t) for key in inlet.mass_keys))

    result = line({"blender": {"type": Scale}}).set({"api.temperature": "40 °C"}).run()
    assert result["blender.weighed"].to_numpy() == pytest.approx(30 / 3600)


def test_gradients_follow_the_instants_of_sampling_as_they_move():
    class Watch(Controller):
        readings = {"value": Reading("s", "")}  # noqa: RUF012
        gap: Time

        def build(self, block, sheet):
            last = sheet.held("last")
            sheet.every(self.gap[sheet.now], [(last[sheet.now], sheet.elapsed[sheet.now])])
            sheet.report("value", lambda t: last[t])

    case = described({"blender": {"type": "sink"}}, controllers={"watch": {"type": Watch, "gap": "7 s"}})
    solved = solve_with_gradients(
        lambda values: case.changed({"watch.gap": Quantity(values[0], "s")}).scenario, [7], [7], [24], ["watch.value"]
    )
    assert solved.gradients["watch.value"] == pytest.approx(3)


@pytest.mark.parametrize("route", ["convolve", "integrate"])
def test_an_implicit_equation_is_solved(route):
    class Root(Unit):
        readings = {"root": Reading("", "", True)}  # noqa: RUF012

        def build(self, block, sheet):
            sheet.send(sheet.inlet().get)
            block.z = pyo.Var(sheet.time, initialize=1.0)
            block.cubic = pyo.Constraint(
                sheet.time, rule=lambda b, t: b.z[t] ** 3 + b.z[t] == 20 * sheet.inlet().fraction("api", t)
            )
            sheet.report("root", lambda t: block.z[t])

    got = columns(
        line({"blender": {"type": Root}}, events=[{"at": "9 s", "set": {"api.rate": "27 kg/h"}}]).run(route=route)
    )
    assert got["blender.root"][[0, -1]] == pytest.approx([1, 2])


def test_a_switch_inside_an_algebraic_loop_is_not_taken_for_linear():
    def extra(block, sheet):
        block.z = pyo.Var(sheet.time, initialize=5.0)
        block.loop = pyo.Constraint(sheet.time, rule=lambda b, t: b.z[t] == maximum(0.5 * b.z[t], 1.0) + 2)
        sheet.require(lambda t: abs(block.z[t] - 4) <= 1e-9, "", "z is not 4")

    assert passing(extra).run().warnings == []


def variable(block, sheet):
    block.z = pyo.Var(sheet.time)
    return block.z


def equation(block, sheet, rule):
    block.rule = pyo.Constraint(sheet.time, rule=lambda _, t: rule(t))


def second_derivative(block, sheet):
    block.bend = DerivativeVar(variable(block, sheet), wrt=(sheet.time, sheet.time))


def with_z(rule):
    return lambda block, sheet: (variable(block, sheet), equation(block, sheet, lambda t: rule(block.z, t)))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (variable, "short of equations to determine z"),
        (lambda b, s: equation(b, s, lambda t: s.outlet().total(t) == 1), "too many equations"),
        (with_z(lambda z, t: z[t] >= 0), "inequality Constraint rule"),
        (with_z(lambda z, t: z[t] == math.sin(t)), "sheet.elapsed"),
        (with_z(lambda z, t: z[t] == z[0.0] + 1 if t else pyo.Constraint.Skip), "another instant"),
        (with_z(lambda z, t: z[t] == 2 * units.kg), "PyomoUnit"),
        (second_derivative, "DerivativeVar bend"),
        (lambda b, s: b.add_component("aim", pyo.Objective(expr=1)), "Objective"),
        (lambda b, s: b.add_component("on", pyo.Var(s.time, within=pyo.Binary)), "integer Var on"),
        (lambda b, s: b.add_component("free", pyo.Var()), "Var free is not indexed by time"),
        (lambda b, s: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(extra, words):
    with pytest.raises(pf.InputError, match=rf"line.toml: units.blender: .*{words}"):
        passing(extra).check()


def test_an_external_function_is_refused_by_name():
    def extra(block, sheet):
        block.outside = pyo.ExternalFunction(lambda x: x)

    with pytest.raises(pf.InputError, match="ExternalFunction"):
        passing(extra).check()


def test_a_solver_failure_names_the_time_and_the_unit_and_prints_nothing(capfd):
    def runaway(block, sheet):
        z = variable(block, sheet)
        block.rise = DerivativeVar(z, wrt=sheet.time)
        equation(block, sheet, lambda t: block.rise[t] == z[t] ** 2 / 123.4)
        z[0].fix(1.0)

    with pytest.raises(pf.SolverError, match=r"units.blender: the solver failed at 123\.\d+ s"):
        passing(runaway).run()
    assert capfd.readouterr() == ("", "")


def test_a_unit_that_loses_mass_shows_in_the_balance():
    class Leak(Unit):
        def build(self, block, sheet):
            sheet.send(lambda key, t: 0.9 * sheet.inlet().flow[key, t])

    for route in ("convolve", "integrate"):
        result = line({"blender": {"type": Leak}, "filler": feeder("filler", 27, to=None)}).run(route=route)
        assert result.summary["balance_error"] == pytest.approx(0.1)
        assert "does not close" in result.warnings[0]


def _fixed_at_first(unit, block, sheet):
    block.x = pyo.Var(sheet.time)
    block.x[0].fix(unit.tau[0])


@pytest.mark.parametrize(
    "mistake",
    [
        lambda unit, block, sheet: pyo.value(unit.tau[0]),
        lambda unit, block, sheet: unit.tau[sheet.now].value,
        lambda unit, block, sheet: pyo.value(sheet.inlet().total(sheet.now)),
        lambda unit, block, sheet: sheet.report("y", lambda t: math.exp(unit.tau[t])),
        lambda unit, block, sheet: sheet.warn_unless(lambda t: pyo.value(2 * unit.tau[t]) <= unit.tau[t], "long"),
        _fixed_at_first,
    ],
)
def test_a_number_cannot_be_frozen_into_a_model_that_later_runs_reuse(mistake):
    class Frozen(Unit):
        tau: Time

        def build(self, block, sheet):
            sheet.send(sheet.inlet().get)
            mistake(self, block, sheet)

    with pytest.raises(pf.InputError, match=r"units\.blender: .*takes the number out.*test_own_units\.py, line"):
        line({"blender": {"type": Frozen, "tau": "5 s"}}).run()
