"""Ctrl-C, made to stop a verb even where a library swallows it or never looks for it.

A verb that has work to do after Ctrl-C installs a SIGINT handler of its own, and is then left alone.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130
GRACE_SECONDS = 3.0
"""How long a verb has to stop by itself before the process is ended."""
_interrupted = threading.Event()


def raise_if_interrupted() -> None:
    """Raise the interruption again, in case it was taken for a failed step."""
    if _interrupted.is_set():
        raise KeyboardInterrupt


@contextmanager
def stopping_on_interrupt() -> Iterator[None]:
    """Turn whatever comes of Ctrl-C into KeyboardInterrupt, and end the process if nothing does."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    arrivals, announce = os.pipe()
    stopped = threading.Event()

    def on_interrupt(*_: object) -> None:
        _interrupted.set()
        os.write(announce, bytes([signal.SIGINT]))
        raise KeyboardInterrupt

    def watch() -> None:
        with open(arrivals, "rb", buffering=0) as signals:
            while number := signals.read(1):
                is_handled_here = _interrupted.is_set() or signal.getsignal(signal.SIGINT) is on_interrupt
                is_ours = number[0] == signal.SIGINT and is_handled_here
                if is_ours and not stopped.wait(GRACE_SECONDS):
                    os.write(2, b"Interrupted.\n")
                    os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, on_interrupt)
    earlier = None
    if os.name == "posix":
        # Python runs a handler only between its own instructions, but writes to this pipe at once.
        os.set_blocking(announce, False)
        earlier = signal.set_wakeup_fd(announce)
    try:
        yield
    except Exception:
        raise_if_interrupted()
        raise
    finally:
        stopped.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if earlier is not None:
            signal.set_wakeup_fd(earlier)
        os.close(announce)
        _interrupted.clear()


@contextmanager
def stopping_in_order() -> Iterator[threading.Event]:
    """Give an event that Ctrl-C or a request to terminate sets. A second one has its usual effect."""
    stop, numbers = threading.Event(), (signal.SIGINT, signal.SIGTERM)
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.getsignal(number) for number in numbers if is_main}

    def on_signal(number: int, _: object) -> None:
        if stop.is_set():
            signal.signal(number, earlier[signal.Signals(number)])
            signal.raise_signal(number)
        stop.set()

    for number in earlier:
        signal.signal(number, on_signal)
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
