"""Turning SIGINT and SIGTERM into a request to stop, which all ranks heed together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from mpi4py import MPI

from .errors import Interrupted
from .parallel import largest

_received: ContextVar[list[int] | None] = ContextVar("signals", default=None)


@contextmanager
def deferred() -> Iterator[None]:
    """Keep signals for `pending`. A second SIGINT acts at once."""
    if _received.get() is not None:
        yield
        return
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    active = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if active}
    token = _received.set(received)
    try:
        yield
    finally:
        _received.reset(token)
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def pending(comm: MPI.Comm) -> int:
    """The number of a signal that any rank has deferred, or 0."""
    received = _received.get()
    if received is None or comm.size == 1:
        return max(received or [0])
    return int(largest(comm, max(received, default=0)))


def heed(number: int) -> None:
    if number:
        stop = Interrupted()
        stop.signal = number
        raise stop
