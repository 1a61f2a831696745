"""Runs on a Dask cluster."""

import itertools
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from pharmaflow.errors import InputError, PharmaflowError, SolverError, quoted
from pharmaflow.scenarios.study.runner import Order, Row, run_batch

SECONDS_TO_CONNECT = 10
SECONDS_A_BATCH = 0.5
BATCHES_A_THREAD = 3


def connect(scheduler: str) -> Any:
    from distributed import Client

    try:
        return Client(scheduler, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = f'no Dask scheduler answers at {quoted(scheduler)} ({error}); give one such as "tcp://host:8786"'
        raise InputError(cause, where="--scheduler") from None


def _results(client: Any, packed: bytes, orders: Iterator[Order], size: int) -> Iterator[Row]:
    from distributed import KilledWorker, wait

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Scattered data would be lost with the worker that held it. A task's result is made again.
        job = client.submit(bytes, packed)
    running: dict[Any, Sequence[Order]] = {}
    suspects: list[Order] = []

    def submit(batch: Sequence[Order]) -> Any:
        return client.submit(run_batch, job, batch, pure=False)

    while True:
        room = BATCHES_A_THREAD * max(sum(client.nthreads().values()), 4)
        while len(running) < room and (batch := list(itertools.islice(orders, size))):
            running[submit(batch)] = batch
        if not running:
            break
        with suppress(TimeoutError):
            for future in wait(list(running), timeout=2, return_when="FIRST_COMPLETED").done:
                held = running.pop(future)
                try:
                    yield from future.result()
                except KilledWorker:
                    suspects += held
    # Dask blames all that a dying worker held, so each of those runs gets another chance with the cluster to itself.
    for order in suspects:
        try:
            yield from submit([order]).result()
        except KilledWorker:
            yield Row(order.run, "each worker that took this run died")


def on_cluster(client: Any, packed: bytes, orders: Iterator[Order], seconds: float) -> Generator[Row, None, None]:
    """A row for each order, as its batch is finished. `seconds` is about what one run takes."""
    try:
        with client.as_current():
            yield from _results(client, packed, orders, max(1, min(int(SECONDS_A_BATCH / seconds), 100)))
    except PharmaflowError:
        raise
    except (Exception, CancelledError) as error:  # Dask passes on whatever a worker raised.
        if client.status != "running" or isinstance(error, OSError | CancelledError):
            raise SolverError("the scheduler was lost; run the same study again to go on from here") from None
        cause = f"{type(error).__name__}: {error}"
        raise SolverError(f"the cluster failed ({cause}); it needs the same Python and pharmaflow as here") from None
