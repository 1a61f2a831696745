"""`to_pyomo()`, used with nothing but Pyomo and Ipopt."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import gammainc
from scipy.stats import gamma

import pharmaflow as pf
from pharmaflow.flowsheet import maximum

TAG = "blender.fraction.api"


@pytest.fixture
def plant():
    plant = pf.Flowsheet()
    plant.add("api", pf.Feeder(component="api", rate="2 kg/h"), to="blender")
    plant.add("filler", pf.Feeder(component="filler", rate="18 kg/h"), to="blender")
    return plant.add("blender", pf.Blender(rtd={"mean": "60 s", "n": 3}))


def discretised(model, elements=12):
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=elements, ncp=3)
    return model


def solved(model, solver="pharmaflow.ipopt"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return np.array(list(model.time)), np.array([pyo.value(model.tags[TAG, t]) for t in model.time])


@pytest.mark.parametrize(
    ("method", "options", "within"),
    [("dae.collocation", {"nfe": 20, "ncp": 3}, 1e-4), ("dae.finite_difference", {"nfe": 200}, 3e-3)],
)
def test_the_discretised_model_gives_the_step_response(plant, method, options, within):
    model = plant.event("50 s", set={"api.rate": "4 kg/h", "filler.rate": "16 kg/h"}).to_pyomo("5 min")
    pyo.TransformationFactory(method).apply_to(model, **options)
    time, fraction = solved(model)
    assert fraction == pytest.approx(0.1 + 0.1 * gammainc(3, np.maximum(time - 50, 0) / 20), abs=within)


def test_every_new_point_starts_at_the_steady_state(plant):
    model = plant.to_pyomo("5 min")
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4, ncp=3)
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    assert len(rows) == sum(not variable.fixed for variable in model.component_data_objects(pyo.Var))
    assert max(abs(pyo.value(row.body - row.upper)) for row in rows) < 1e-12
    assert pyo.value(model.tags["blender.holdup", model.time.at(5)]) == pytest.approx(20 / 60)


def test_a_parameter_can_be_changed_and_a_flow_optimised(plant):
    model = plant.to_pyomo("20 min")
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=10, ncp=3)
    for t in model.time:
        model.parameters["filler"].rate[t] = 24 / 3600
    model.units["api"].send_outlet.deactivate()
    model.rate = pyo.Var(bounds=(0, 20), initialize=2)
    flow = model.units["api"].outlet_flow
    model.steady = pyo.Constraint(model.time, rule=lambda m, t: flow["api:solid", t] == m.rate / 3600)
    model.goal = pyo.Objective(expr=(100 * model.tags[TAG, 1200] - 20) ** 2)
    solved(model)
    assert model.rate.value == pytest.approx(6, rel=1e-4)


def test_a_copy_refuses_to_be_discretised_without_its_equations(plant):
    with pytest.raises(pf.InputError, match="discretise it first"):
        pyo.TransformationFactory("dae.collocation").create_using(plant.to_pyomo("5 min"), nfe=2)


def test_what_a_discretised_model_cannot_hold_is_refused_by_name(plant):
    plant.event("10 s", pulse={"into": "blender", "component": "api", "mass": "1 g"})
    with pytest.raises(pf.InputError, match=r"units\.blender: .*pulses"):
        plant.to_pyomo("5 min")
    with pytest.raises(pf.InputError, match="decisions to reject"):
        pf.load("diversion").to_pyomo()


def test_a_pulse_becomes_a_burst_with_the_same_response(plant):
    plant.event("20 s", pulse={"into": "blender", "component": "api", "mass": "5 g"})
    with pytest.warns(UserWarning, match="Each pulse enters over"):
        model = discretised(plant.to_pyomo("200 s", continuous=True), 16)
    solved(model)
    time = np.array(model.time.get_finite_elements())
    extra = [pyo.value(model.tags["blender.flow", t]) - 20 / 3600 for t in time]
    assert extra == pytest.approx(0.005 * gamma.pdf(time - 20, 3, scale=20), abs=5e-8)


def test_a_sampled_loop_and_a_gate_are_idealised_and_the_model_says_how(plant):
    plant.add("nir", pf.Sensor(measure=TAG, sample_time="4 s", noise={"sd": "1 %"}))
    settings = {"gain": "0.05 kg/h/%", "integral_time": "30 s", "sample_time": "4 s"}
    plant.add("qc", pf.Pid(measure="nir.value", manipulate="api.rate", setpoint="10 %", **settings))
    gate = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["95 %", "105 %"]}
    plant.event("0 s", set={"qc.setpoint": "12 %", "nir.noise.sd": "2 %"})
    case = plant.case("240 s", "1 s").set({"blender.to": "gate", "units.gate": gate})
    with pytest.warns(UserWarning, match="nir is continuous"):
        model = discretised(case.to_pyomo(continuous=True))
    assert [note.split()[0] for note in sorted(model.idealisations)] == ["gate", "nir", "qc"]
    _, fraction = solved(model)
    run = case.idealised().run()
    assert fraction[-1] == pytest.approx(run[TAG].iloc[-1], abs=1e-5) and fraction[-1] > 0.11
    assert run["gate.reject.flow"].max() == 0


@pytest.mark.parametrize("solver", ["pharmaflow.ipopt", "ipopt"])
def test_the_start_and_the_delay_follow_freed_parameters(plant, solver, request):
    if solver == "ipopt":
        request.getfixturevalue("ipopt")
    plant.event("0 s", set={"api.rate": "4 kg/h", "filler.rate": "16 kg/h"})
    case = plant.case("240 s", "1 s").set({"blender.rtd.delay": "10 s"})
    values = {"blender.rtd.mean": 90, "blender.rtd.delay": 18, "api.rate": 1 / 3600, "filler.rate": 19 / 3600}
    model = discretised(case.to_pyomo(free=list(values))).clone()
    assert all(model.free[path].fixed and model.free[path].value == case.parameters[path] for path in values)
    for path, value in values.items():
        model.free[path].fix(value)
    time, fraction = solved(model, solver)
    assert fraction == pytest.approx(0.05 + 0.15 * gamma.cdf(time - 18, 3, scale=24), abs=3e-4)
    assert pyo.value(model.tags["blender.holdup", 0]) == pytest.approx(20 / 3600 * 90)


CHANGED = {
    "a ramp's start and end": (
        {"events": [{"at": "20 s", "ramp": {"api.rate": "4 kg/h"}, "over": "1 min"}]},
        ["api.rate", "events.0.ramp.api.rate"],
    ),
    "a stated content": ({"blender.initial": {"fraction": {"api": "2 %"}}}, ["blender.rtd.mean", "filler.rate"]),
    "an empty start with a hopper": (
        {"run.start": "empty", "api.rtd": {"mean": "30 s", "n": 1}},
        ["api.rate", "api.rtd.mean"],
    ),
    "a loop's steady state": (
        {
            "controllers.qc": {
                "type": "pid",
                "measure": TAG,
                "manipulate": "api.rate",
                "setpoint": "10 %",
                "gain": "0.05 kg/h/%",
                "integral_time": "30 s",
            }
        },
        ["qc.setpoint", "filler.rate"],
    ),
}


@pytest.mark.parametrize("name", CHANGED)
def test_a_freed_parameter_gives_what_the_changed_case_gives(plant, name):
    changes, paths = CHANGED[name]
    case = plant.case("160 s", "1 s").set(changes)
    model, values = discretised(case.to_pyomo(free=paths), 8), {}
    for path, factor in zip(paths, (1.6, 0.7), strict=True):
        model.free[path].fix(factor * model.free[path].value)
        values[path] = f"{model.free[path].value} {'kg/s' if 'rate' in path else 's' if 'mean' in path else ''}"
    pyo.assert_optimal_termination(pyo.SolverFactory("pharmaflow.ipopt").solve(model))
    run = case.set(values).run()
    for tag, t in itertools.product((TAG, "blender.holdup", "api.holdup"), (80, 160)):
        if tag in case.tags:
            assert pyo.value(model.tags[tag, t]) == pytest.approx(run[tag].loc[t], rel=2e-3)


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("blender.rtd.n", "decides the structure"),
        ("events.0.at", "decides the structure"),
        ("blender.rtd.maen", 'did you mean "blender.rtd.mean"'),
    ],
)
def test_what_cannot_be_freed_is_refused_by_name(plant, path, words):
    with pytest.raises(pf.InputError, match=f'"{path}".*{words}'):
        plant.event("50 s", set={"api.rate": "4 kg/h"}).to_pyomo("5 min", free=[path])


def test_a_freed_mean_cannot_fall_below_its_delay(plant):
    model = discretised(
        plant.case("1 min", "1 s").set({"blender.rtd.delay": "20 s"}).to_pyomo(free="blender.rtd.mean"), 2
    )
    model.free["blender.rtd.mean"].fix(15)
    assert pyo.SolverFactory("pharmaflow.ipopt").solve(model).solver.termination_condition == "infeasible"


def test_the_nl_writer_takes_a_law_of_flow_and_speed(plant, tmp_path, ipopt):
    law = {"law": "flow-speed", "a": 400, "b": 3000, "c": 0, "d": 10}
    case = plant.case("1 min", "1 s").set({"blender.rtd.mean": law, "blender.speed": "200 rpm"})
    model = discretised(case.to_pyomo(), 2)
    model.write(str(tmp_path / "line.nl"))
    solved(model, "ipopt")
    assert pyo.value(model.tags["blender.mean_residence_time", 60]) == pytest.approx(400 / 20 + 3000 / 200 + 10)


def test_an_ipopt_executable_sees_a_limit_on_a_named_linear_expression(ipopt):
    model = pyo.ConcreteModel()
    model.mass, model.spilled = pyo.Var(range(2), initialize=1), pyo.Var()
    model.excess = pyo.Expression(expr=2 * model.mass[0] + model.mass[1] - 10)
    model.overflow = pyo.Expression(expr=maximum(0.0, model.excess))
    model.given = pyo.Constraint(range(2), rule=lambda m, index: m.mass[index] == 1)
    model.spilling = pyo.Constraint(expr=model.spilled == model.overflow * model.mass[0])
    pyo.SolverFactory("ipopt").solve(model)
    assert model.spilled.value == pytest.approx(0)


def test_the_embedded_ipopt_maximises_and_gives_pyomos_duals(plant):
    plant.to_pyomo("1 min")
    model = pyo.ConcreteModel()
    model.x, model.dual = pyo.Var(initialize=1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.limit, model.goal = pyo.Constraint(expr=model.x <= 2), pyo.Objective(expr=model.x**2, sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("pharmaflow.ipopt").solve(model))
    assert (model.x.value, model.dual[model.limit]) == pytest.approx((2, 4), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The model is idealised")
@pytest.mark.parametrize("method", ["dae.collocation", "dae.finite_difference"])
def test_rounding_of_a_number_of_crystals_stays_within_ipopts_tolerance(method):
    case = pf.load("pilot-plant-p").set({"run.duration": "10 min", "events": []})
    model = case.to_pyomo(continuous=True)
    pyo.TransformationFactory(method).apply_to(model, nfe=2)
    contents = list(model.units["cr1"].content.values())
    assert max(variable.value for variable in contents) > 1e10
    for variable in (variable for variable in contents if not variable.fixed):
        variable.value *= 1 + 1e-14
    rows = list(model.units["cr1"].accumulation_disc_eq.values())
    assert max(abs(pyo.value(row.body - row.upper)) for row in rows) < 1e-8
    pyo.assert_optimal_termination(pyo.SolverFactory("pharmaflow.ipopt").solve(model.clone()))
