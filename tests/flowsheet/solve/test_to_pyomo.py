"""`to_pyomo()`, used with nothing but Pyomo and a solver that speaks AMPL's protocol."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import gammainc

import pharmaflow as pf

TAG = "blender.fraction.api"


@pytest.fixture
def plant():
    plant = pf.Flowsheet()
    plant.add("api", pf.Feeder(component="api", rate="2 kg/h"), to="blender")
    plant.add("filler", pf.Feeder(component="filler", rate="18 kg/h"), to="blender")
    return plant.add("blender", pf.Blender(rtd={"mean": "60 s", "n": 3}))


def solved(model):
    pounce = shutil.which("pounce", path=Path(sys.executable).parent) or pytest.skip("needs pounce-solver")
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt", executable=pounce).solve(model))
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
