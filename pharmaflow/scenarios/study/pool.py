"""Worker processes on this machine. They are reached through pipes, so no port is opened.

`concurrent.futures` gives up its whole pool when one worker dies, and runs the user's script again in each worker.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any

from pharmaflow.errors import SolverError
from pharmaflow.scenarios.study.runner import Order, Row

MOST_DEATHS = 3
QUICK_SECONDS = 0.1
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

    def _send(self, question: object) -> None:
        pickle.dump(question, self._process.stdin)
        self._process.stdin.flush()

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
                self._send(self._packed)
                if fault := pickle.load(self._process.stdout):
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

    def rows(self, take: Callable[[], Order | None]) -> Iterator[Row]:
        """While runs are quick, the next order waits in the pipe, so that the worker is never idle."""
        waiting: deque[Order] = deque()
        sent, deaths, ahead = 0, 0, 1
        while True:
            while len(waiting) < ahead and (order := take()) is not None:
                waiting.append(order)
            if not waiting:
                return
            if self._process is None:
                self._start()
            began = time.perf_counter()
            try:
                for order in list(waiting)[sent:]:
                    self._send(order)
                row, sent = pickle.load(self._process.stdout), len(waiting) - 1
            except _DEATH:
                self.bury()
                sent, deaths, ahead = 0, deaths + 1, 1
                if deaths < MOST_DEATHS:
                    continue
                row = Row(waiting[0].run, DIED)
            waiting.popleft()
            deaths, ahead = 0, 2 if time.perf_counter() - began < QUICK_SECONDS else 1
            yield row


def on_workers(packed: bytes, orders: Iterator[Order], count: int) -> Generator[Row, None, None]:
    """A row for each order, as it is finished."""
    finished: queue.SimpleQueue[Row | Exception | None] = queue.SimpleQueue()
    taking = threading.Lock()

    def take() -> Order | None:
        with taking:
            return next(orders, None)

    def tend(worker: _Worker) -> None:
        try:
            for row in worker.rows(take):
                finished.put(row)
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
