"""Running a coroutine until it ends or is told to stop, from a script, a notebook or the command line alike."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

POLL = 0.1


async def _until_stopped(work: Callable[[], Coroutine[Any, Any, None]], stop: threading.Event) -> None:
    task = asyncio.create_task(work())
    while not (task.done() or stop.is_set()):
        await asyncio.wait([task], timeout=POLL)
    while not task.done():
        task.cancel()
        # asyncua can swallow a cancellation that comes while it closes a connection.
        await asyncio.wait([task], timeout=3.0)
    with suppress(asyncio.CancelledError):
        await task


def run_until_stopped(work: Callable[[], Coroutine[Any, Any, None]], stop: threading.Event | None) -> None:
    """Run the work in a thread of its own, so that Ctrl-C cancels it at an `await`, and never within a step."""
    stop = stop or threading.Event()
    with ThreadPoolExecutor(1, "pharmaflow-live") as pool:
        future = pool.submit(lambda: asyncio.run(_until_stopped(work, stop)))
        try:
            while not future.done():
                wait([future], POLL)
        except KeyboardInterrupt:
            stop.set()
        future.result()
