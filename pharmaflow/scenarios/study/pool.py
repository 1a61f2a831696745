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
from pharmaflow.scenarios.study.tasks import Row, RunRequest, Task

MOST_DEATHS = 3
QUICK_SECONDS = 0.1
DIED = f"the worker died {MOST_DEATHS} times in this run"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_SERVE = "from pharmaflow.scenarios.study.worker import serve; serve()"
_PIPE_ERRORS = (EOFError, OSError, pickle.UnpicklingError)


class _Worker:
    """One process, which is replaced when it dies."""

    def __init__(self, pickled_job: bytes) -> None:
        self._pickled_job = pickled_job
        self._process: Any = None
        self._lock, self._stopped = threading.Lock(), False

    def _send(self, message: object) -> None:
        pickle.dump(message, self._process.stdin)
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
                self._send(self._pickled_job)
                if fault := pickle.load(self._process.stdout):
                    raise SolverError(fault)
                return
            except _PIPE_ERRORS:
                self.discard_process()
        raise SolverError("a worker process could not start; run the study with one worker")

    def discard_process(self) -> None:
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

    def solve(self, next_task: Callable[[], Task | None]) -> Iterator[Row]:
        """Yield the rows of each task. While single runs are quick, the next waits in the pipe."""
        waiting: deque[Task] = deque()
        sent, deaths, queue_depth = 0, 0, 1
        while True:
            while len(waiting) < queue_depth and (task := next_task()) is not None:
                waiting.append(task)
            if not waiting:
                return
            if self._process is None:
                self._start()
            began = time.perf_counter()
            try:
                for task in list(waiting)[sent:]:
                    self._send(task)
                rows, sent = pickle.load(self._process.stdout), len(waiting) - 1
            except _PIPE_ERRORS:
                self.discard_process()
                sent, deaths, queue_depth = 0, deaths + 1, 1
                if deaths < MOST_DEATHS:
                    continue
                rows = waiting[0].lost(DIED)
            # An ensemble and its rows could each fill a pipe, and then both processes would wait to write.
            is_small = isinstance(waiting.popleft(), RunRequest)
            deaths, queue_depth = 0, 2 if is_small and time.perf_counter() - began < QUICK_SECONDS else 1
            yield from rows


def run_on_workers(pickled_job: bytes, tasks: Iterator[Task], count: int) -> Generator[Row, None, None]:
    """Yield the rows of each task as it finishes, from `count` worker processes."""
    finished: queue.SimpleQueue[Row | Exception | None] = queue.SimpleQueue()
    task_lock = threading.Lock()

    def next_task() -> Task | None:
        with task_lock:
            return next(tasks, None)

    def supervise(worker: _Worker) -> None:
        try:
            for row in worker.solve(next_task):
                finished.put(row)
        except Exception as error:
            finished.put(error)
        finally:
            worker.discard_process()
            finished.put(None)

    workers = [_Worker(pickled_job) for _ in range(count)]
    threads = [threading.Thread(target=supervise, args=(worker,), daemon=True) for worker in workers]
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
