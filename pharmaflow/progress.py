"""How long work tells a listener where it has got to, without knowing about terminals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the name and the finished share of each task to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def task(name: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. Tasks inside this one stay silent."""
    listener = _listener.get()

    def done(share: float) -> None:
        if listener:
            listener(name, share)

    done(0.0)
    with listening(None):
        yield done
    done(1.0)
