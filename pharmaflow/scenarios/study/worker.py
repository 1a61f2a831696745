"""A local worker process: it takes a job and then tasks from its input, and gives rows on its output."""

import gc
import os
import pickle
import signal
import sys

from pharmaflow.errors import SolverError


def serve() -> None:
    # An interruption reaches the whole process group, and the study itself stops its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tasks, rows = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # What a plugin or a solver prints must not get among the rows.
    os.dup2(2, 1)
    gc.set_threshold(100_000)
    from pharmaflow.scenarios.study.runner import load_runner

    def reply(answer: object) -> None:
        pickle.dump(answer, rows)
        rows.flush()

    try:
        pickled_job = pickle.load(tasks)
        try:
            runner = load_runner(pickled_job)
        except Exception as error:
            is_explained = isinstance(error, SolverError)
            reply(str(error) if is_explained else f"a worker could not load the case: {type(error).__name__}: {error}")
            return
        reply("")
        while True:
            reply(runner(pickle.load(tasks)))
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
