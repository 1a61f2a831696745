"""Worker processes on this machine. They are reached through pipes, so no port is opened.

`concurrent.futures` gives up its whole pool when one worker dies, and runs the user's script again in each worker.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any

from pharmaflow.errors import SolverError
from pharmaflow.scenarios.study.runner import Order, Row

MOST_DEATHS = 3
DIED = f"the worker died {MOST_DEATHS} times in this run"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_SERVE = "from pharmaflow.scenarios.study.worker import serve; serve()"
_DEATH = (EOFError, OSError, pickle.UnpicklingError)


class _Worker:
    """One process, which is replaced when it dies."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._process: Any = None
        self._lock, self._stopped = threading.Lock(), False

    def _ask(self, question: object) -> Any:
        pickle.dump(question, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def _start(self) -> None:
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        for _ in range(MOST_DEATHS):
            with self._lock:
                if self._stopped:
                    break
                # With -P, a file in the working folder cannot take the place of a library.
                command = [sys.executable, "-P", "-c", _SERVE]
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
                )
            try:
                if fault := self._ask(self._packed):
                    raise SolverError(fault)
                return
            except _DEATH:
                self.bury()
        raise SolverError("a worker process could not start; run the study with one worker")

    def bury(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            with suppress(OSError), process:
                pass

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if process := self._process:
                process.kill()

    def __call__(self, order: Order) -> Row:
        for _ in range(MOST_DEATHS):
            if self._process is None:
                self._start()
            try:
                return self._ask(order)
            except _DEATH:
                self.bury()
        return Row(order.run, DIED)


def on_workers(packed: bytes, orders: Iterator[Order], count: int) -> Generator[Row, None, None]:
    """A row for each order, as it is finished."""
    finished: queue.SimpleQueue[Row | Exception | None] = queue.SimpleQueue()
    taking = threading.Lock()

    def tend(worker: _Worker) -> None:
        try:
            while True:
                with taking:
                    order = next(orders, None)
                if order is None:
                    break
                finished.put(worker(order))
        except Exception as error:
            finished.put(error)
        finally:
            worker.bury()
            finished.put(None)

    workers = [_Worker(packed) for _ in range(count)]
    threads = [threading.Thread(target=tend, args=(worker,), daemon=True) for worker in workers]
    for thread in threads:
        thread.start()
    try:
        while count:
            # Windows cannot interrupt a wait that has no end.
            with suppress(queue.Empty):
                arrived = finished.get(timeout=0.5)
                if isinstance(arrived, Exception):
                    raise arrived
                if arrived is None:
                    count -= 1
                else:
                    yield arrived
    finally:
        for worker in workers:
            worker.stop()
        for thread in threads:
            thread.join()
