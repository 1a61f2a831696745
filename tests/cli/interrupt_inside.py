"""Run as a child process: sends itself Ctrl-C while each solver's own code is running, and prints what came of it."""

import os
import signal
import sys
import threading
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.optimize import rosen, rosen_der

import pharmaflow as pf
from pharmaflow.case.vary import Variable
from pharmaflow.estimation.optimiser.ipopt import Derivatives, Evaluation, MinimisationProblem, descend

FAST_LOOP = {"run.route": "integrate", "run.duration": "30 min", "run.step": "1 s"}
WORK = {
    "multistep.py": lambda: pf.load("direct-compression", set=FAST_LOOP).run(),
    "runge_kutta.py": lambda: pf.load("blend-pi", set=FAST_LOOP | {"qc.sample_time": "1 s"}).run(),
    "nlp.py": lambda: pf.load("direct-compression", set={"run.route": "collocate", "run.duration": "10 min"}).run(),
    "optimiser/ipopt.py": lambda: descend_valley(),
    "export/ipopt.py": lambda: solve_exported(),
}


def descend_valley():
    variables = [Variable(f"x{index}", "", -5.0, 5.0, -1.2) for index in range(40)]
    problem = MinimisationProblem(variables, lambda x: Evaluation(rosen(x)), lambda x: Derivatives(rosen_der(x)))
    descend(problem, np.full(40, -1.2))


def solve_exported():
    import pyomo.environ as pyo

    pf.load("direct-compression").to_pyomo()
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(300), initialize=-1.2)
    model.cost = pyo.Objective(expr=sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(299)))
    pyo.SolverFactory("pharmaflow.ipopt").solve(model)


def is_inside(caller):
    """CasADi lets other threads run only while it computes, so its call is then the innermost frame."""
    frame = sys._current_frames()[threading.main_thread().ident]
    names = []
    while frame:
        names.append((Path(frame.f_code.co_filename), frame.f_code.co_name))
        frame = frame.f_back
    if caller == "optimiser/ipopt.py":
        # Here Ipopt spends its time in calls back to Python.
        return any(path.name == "casadi.py" and outer.match(caller) for (path, _), (outer, _) in pairwise(names))
    is_computing = (names[0][0].name, names[0][1]) in (("evaluator.py", "run"), ("casadi.py", "call"))
    return is_computing and any(path.match(caller) for path, _ in names[:4])


def interrupt_when_inside(caller, finished, sent):
    while not finished.wait(0.0005):
        if is_inside(caller):
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)
            return


signal.signal(signal.SIGINT, signal.default_int_handler)
for caller in sys.argv[1:]:
    finished, sent = threading.Event(), []
    threading.Thread(target=interrupt_when_inside, args=(caller, finished, sent), daemon=True).start()
    try:
        WORK[caller]()
        print(caller, "went on" if sent else "was never reached")
    except KeyboardInterrupt:
        print(caller, "stopped")
    finally:
        finished.set()
