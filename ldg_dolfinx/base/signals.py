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
"""The numbers of the signals that have come within `deferred`, or None outside it."""


@contextmanager
def deferred() -> Iterator[None]:
    """Within the block, only note SIGINT and SIGTERM, so that `pending` can report them.

    A second SIGINT acts at once. A block within another one changes nothing.
    """
    if _received.get() is not None:
        yield
        return
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    previous_handlers = {}
    # Python lets only the main thread set handlers.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous_handlers[number] = signal.signal(number, note)
    token = _received.set(received)
    try:
        yield
    finally:
        _received.reset(token)
        for number, handler in previous_handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


def pending(comm: MPI.Comm) -> int:
    """The number of a signal that any rank has deferred, or 0. All ranks must call it together."""
    received = _received.get()
    if received is None or comm.size == 1:
        return max(received or [0])
    return int(largest(comm, max(received, default=0)))


def raise_if_signalled(number: int) -> None:
    """Raise `Interrupted` for the signal with this number, unless the number is 0."""
    if number:
        stop = Interrupted()
        stop.signal = number
        raise stop
