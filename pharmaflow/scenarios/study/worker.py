"""A local worker process: it takes a job and then orders from its input, and gives rows on its output."""

import gc
import os
import pickle
import signal
import sys

from pharmaflow.errors import SolverError


def serve() -> None:
    # An interruption reaches the whole process group, and the study itself stops its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    orders, rows = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # What a plugin or a solver prints must not get among the rows.
    os.dup2(2, 1)
    gc.set_threshold(100_000)
    from pharmaflow.scenarios.study.runner import runner_of

    def give(answer: object) -> None:
        pickle.dump(answer, rows)
        rows.flush()

    try:
        packed = pickle.load(orders)
        try:
            runner = runner_of(packed)
        except Exception as error:
            own = isinstance(error, SolverError)
            give(str(error) if own else f"a worker could not load the case: {type(error).__name__}: {error}")
            return
        give("")
        while True:
            give(runner(pickle.load(orders)))
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
