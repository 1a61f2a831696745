"""Every shipped example, exported to Pyomo and solved by Ipopt, beside `run` on the same idealised case.

Each example is cut to a horizon that takes in its first disturbance, and exported with `continuous=True`.
`dae.collocation` discretises it on 16 elements, and one more for each change of an input, with three Radau points.
Pyomo's NL writer writes it, and the `ipopt` executable on the PATH solves it with its default options. Where there is
none, `pharmaflow.ipopt` does. So that the solver has work to
do, every variable starts from its value at 0 s, and not from the simulation that the export supplies. The error is the
largest difference from the `integrate` route in any default output, at the ends of the elements, as a share of that
output's largest value. An example that is off by 1 % is solved again on 64 elements.
Words on the command line select examples by name.
"""

import os
import shutil
import sys
import warnings

import numpy as np
import pyomo.environ as pyo
from pyomo.dae.flatten import flatten_dae_components

import pharmaflow as pf
from pharmaflow.case.files import example_names

ELEMENTS = (16, 64)
TOLERANCE = 0.01


def shorten(case):
    """Cut a case off five minutes, or a twentieth of its run, after the first change of an input."""
    validated = case._validated
    scenario = validated.scenario
    first = min((signal.times[0] for signal in scenario.signals.values() if len(signal.times)), default=0.0)
    horizon = round(min(first + max(300, scenario.duration / 20), scenario.duration))
    logs = [{**data, "measured": {}} for data in validated.table.get("data", ()) if data.get("inputs")]
    changes = dict.fromkeys(["estimate", "optimise", "study", "campaign", "trace"])
    return case.set(changes | {"run.duration": f"{horizon} s", "run.step": f"{horizon / 2000} s", "data": logs})


def start_flat(model):
    for over_time in flatten_dae_components(model, model.time, pyo.Var)[1]:
        for variable in over_time.values():
            if not variable.fixed:
                variable.set_value(over_time[0].value, skip_validation=True)


def measure(name, solver, elements):
    case = shorten(pf.load(name).idealised())
    run, began = case.run(route="integrate"), sum(os.times()[:4])
    model = case.to_pyomo(continuous=True)
    changes, horizon = set(model.time), model.time.last()
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=elements + len(changes) - 2, ncp=3)
    start_flat(model)
    ending = pyo.SolverFactory(solver).solve(model).solver.termination_condition
    # At a change of an input, the model has the value from before it and `run` the one from after.
    times, errors = [t for t in model.time.get_finite_elements() if t not in changes], {}
    for tag in set(case._validated.outputs) & set(case.tags):
        expected, found = np.interp(times, run[tag].index, run[tag]), [pyo.value(model.tags[tag, t]) for t in times]
        errors[tag] = np.fmax.reduce(np.abs(expected - found), initial=0.0) / np.fmax(run[tag].abs().max(), 1e-9)
    worst = max(errors, key=errors.get)
    line = f"{horizon:8.0f} {model.nvariables():9d} {sum(os.times()[:4]) - began:7.1f} {ending!s:>10}"
    return f"{line} {errors[worst]:8.1e}  {worst}", ending == "optimal" and errors[worst] < TOLERANCE


def main():
    warnings.filterwarnings("ignore", "The model is idealised")
    solver, failed = "ipopt" if shutil.which("ipopt") else "pharmaflow.ipopt", []
    print(f"Solver: {solver}\n{'example':24} horizon s  unknowns   CPU s     ending    error  in")
    for name in example_names():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        try:
            for elements in ELEMENTS:
                line, agrees = measure(name, solver, elements)
                if agrees:
                    break
        except pf.InputError as error:
            line, agrees = f"refused: {str(error).splitlines()[0]}", "no continuous form" in str(error)
        print(f"{name:24} {line}", flush=True)
        failed += [] if agrees else [name]
    sys.exit(f"These do not agree with run: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
