"""A repeat solve of one hour of Hurley's line with step inputs: the integrate route against plain collocation.

Plain collocation is `to_pyomo()`, then `dae.collocation` on equal elements with its usual three Radau points, then
Ipopt. Neither side is charged for building its model. Each is given the coarsest setting that keeps the tablets' API
fraction within TOLERANCE of the exact answer, which the convolve route gives, and both give as many results.
"""

import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo

import pharmaflow as pf
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.solve.collocate.equations import CollocationEquations
from pharmaflow.flowsheet.solve.collocate.mesh import Mesh
from pharmaflow.flowsheet.solve.collocate.nlp import EmbeddedIpopt, NonlinearProgram, make_block
from pharmaflow.flowsheet.solve.collocate.pilot import Pilot
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.routes import solve

TARGET, TAG, TOLERANCE = 100, "press.fraction.api", 1e-5
SECONDS = np.arange(3601.0)
# The six feeders are lumped into three, which keeps the Pyomo model to a size that builds in a minute.
CASE = pf.load(
    "direct-compression",
    set=dict.fromkeys(["units.dcp", "units.croscarmellose", "units.fumarate", "api.refill"])
    | {"mcc.rate": "33 kg/h", "stearate.rate": "2 kg/h"}
    | {
        "events": [
            {"at": f"{minute} min", "set": {"api.rate": f"{api} kg/h", "mcc.rate": f"{48 - api} kg/h"}}
            for minute, api in ((5, 17.25), (15, 15), (25, 12.75), (35, 15))
        ]
    },
)
SCENARIO = CASE._validated.scenario


def worst_error(times, values):
    return np.abs(values - solve(SCENARIO, times, [TAG], "convolve")[TAG]).max()


def time_best_of(work, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        found = work()
        seconds.append(time.process_time() - began)
    return min(seconds), found


def time_route(route, times=SECONDS, tolerance=1e-8, repeats=5):
    seconds, found = time_best_of(lambda: solve(SCENARIO, times, [TAG], route, tolerance), repeats)
    return seconds, worst_error(times, found[TAG])


def fewest_elements():
    """Found with the collocate route's equations on the same mesh, which are far quicker to build."""
    pilot = Pilot(ModelSpec(SCENARIO))
    for count in range(48, 600, 12):
        equations = CollocationEquations(pilot, mesh := Mesh(np.linspace(0, 3600, count + 1), 3))
        unknowns, times = equations.solve()[0], mesh.points.ravel().clip(max=3600)
        found = pilot.evaluate_tags((TAG,), [times], lambda t: equations.states_at(unknowns, t))  # noqa: B023
        if worst_error(times, found[TAG]) <= TOLERANCE:
            return count
    raise SystemExit("no mesh is accurate enough")


def time_plain_collocation(count):
    began, model = time.process_time(), CASE.to_pyomo()
    # Pyomo halves the longest element until it has enough, and notes the elements only then: one edge is left to it.
    for edge in np.linspace(0, 3600, count + 1).round(6)[2:].tolist():
        if edge not in model.time:
            model.time.add(edge)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=count, ncp=3)
    free = [variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed]
    symbols = ca.SX.sym("x", len(free))
    translate = Translator(dict(zip(map(id, free), ca.vertsplit(symbols), strict=True)))
    rows = translate.column(row.body - row.upper for row in model.component_data_objects(pyo.Constraint, active=True))
    whole, unbounded = make_block(symbols, ca.SX(0, 1), rows, np.arange(len(free)), []), np.full(len(free), np.inf)
    # Ipopt has the collocate route's options, without which MUMPS is many times slower.
    solver = EmbeddedIpopt(
        NonlinearProgram(np.array([variable.value for variable in free]), -unbounded, unbounded, [whole], None, 600.0)
    )
    building = time.process_time() - began
    seconds, solution = time_best_of(solver.solve, 2)
    tags = ca.Function("tags", [symbols], [translate.column(model.tags[TAG, t] for t in model.time)])
    return seconds, worst_error(list(model.time), tags(solution.unknowns).full().ravel()), building, len(free), solution


if __name__ == "__main__":
    times = np.linspace(0, 3600, 3 * (count := fewest_elements()) + 1)
    tolerance = next(
        candidate
        for candidate in 10.0 ** -np.arange(3, 10)
        if time_route("integrate", times, candidate, 1)[1] <= TOLERANCE
    )
    fast, fast_error = time_route("integrate", times, tolerance)
    usual, usual_error = time_route("integrate")
    route, route_error = time_route("collocate", repeats=2)
    slow, slow_error, building, unknowns, found = time_plain_collocation(count)
    print(f"One hour of Hurley's line, four steps. CPU time of a repeat solve, and the worst error of {TAG}:")
    print(f"  integrate, at {len(times)} times, tolerance {tolerance:g}: {fast * 1e3:.0f} ms, {fast_error:.1e}")
    print(f"  integrate, every second, at its usual tolerance: {usual * 1e3:.0f} ms, {usual_error:.1e}")
    print(f"  plain collocation, {count} elements and {unknowns:,} unknowns: {slow:.1f} s, {slow_error:.1e}")
    print(f"    ({found.iterations} iterations of Ipopt; building the model took {building:.0f} s more)")
    print(f"  the collocate route, with its own mesh: {route:.1f} s, {route_error:.1e}")
    met = slow / fast >= TARGET and found.solved and max(fast_error, slow_error) <= 1.01 * TOLERANCE
    print(f"{slow / fast:.0f} times faster at equal accuracy ({slow / usual:.0f} for every second)", end="; ")
    print(f"target {TARGET}: {'met' if met else 'missed'}")
