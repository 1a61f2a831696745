"""Runs on a Dask cluster."""

import itertools
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeAlias

from pharmaflow.errors import InputError, PharmaflowError, SolverError, quoted
from pharmaflow.scenarios.study.runner import run_batch
from pharmaflow.scenarios.study.tasks import Row, Task

SECONDS_TO_CONNECT = 10
SECONDS_PER_BATCH = 0.5
BATCHES_PER_THREAD = 3

DaskClient: TypeAlias = Any
DaskFuture: TypeAlias = Any


def connect(scheduler: str) -> DaskClient:
    from distributed import Client

    try:
        return Client(scheduler, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = f'no Dask scheduler answers at {quoted(scheduler)} ({error}); give one such as "tcp://host:8786"'
        raise InputError(cause, where="--scheduler") from None


def _run_batches(client: DaskClient, pickled_job: bytes, tasks: Iterator[Task], batch_size: int) -> Iterator[Row]:
    from distributed import KilledWorker, wait

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Scattered data would be lost with the worker that held it. A task's result is made again.
        job = client.submit(bytes, pickled_job)
    running: dict[DaskFuture, Sequence[Task]] = {}
    suspects: list[Task] = []

    def submit(batch: Sequence[Task]) -> DaskFuture:
        return client.submit(run_batch, job, batch, pure=False)

    while True:
        capacity = BATCHES_PER_THREAD * max(sum(client.nthreads().values()), 4)
        while len(running) < capacity and (batch := list(itertools.islice(tasks, batch_size))):
            running[submit(batch)] = batch
        if not running:
            break
        with suppress(TimeoutError):
            for future in wait(list(running), timeout=2, return_when="FIRST_COMPLETED").done:
                finished = running.pop(future)
                try:
                    yield from future.result()
                except KilledWorker:
                    suspects += finished
    # Dask blames all that a dying worker held, so each of those tasks gets another chance with the cluster to itself.
    for task in suspects:
        try:
            yield from submit([task]).result()
        except KilledWorker:
            yield from task.lost("each worker that took this run died")


def run_on_cluster(
    client: DaskClient, pickled_job: bytes, tasks: Iterator[Task], seconds_per_task: float
) -> Generator[Row, None, None]:
    """Yield the rows of each task as its batch finishes."""
    try:
        with client.as_current():
            yield from _run_batches(
                client, pickled_job, tasks, max(1, min(int(SECONDS_PER_BATCH / seconds_per_task), 100))
            )
    except PharmaflowError:
        raise
    except (Exception, CancelledError) as error:  # Dask passes on whatever a worker raised.
        if client.status != "running" or isinstance(error, OSError | CancelledError):
            raise SolverError("the scheduler was lost; run the same study again to go on from here") from None
        cause = f"{type(error).__name__}: {error}"
        raise SolverError(f"the cluster failed ({cause}); it needs the same Python and pharmaflow as here") from None
