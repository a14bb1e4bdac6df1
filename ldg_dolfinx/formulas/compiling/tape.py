"""Recording the calls that Python makes to the package's C routines, so that C can repeat them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .native import Struct, calls

_recording = ContextVar("recording", default=False)


def is_recording() -> bool:
    """Whether calls are being recorded.

    If so, do not reuse an earlier result, since the calls that made it would not be on the tape.
    """
    return _recording.get()


class Tape:
    """A list of calls of C routines with their arguments, which `replay` of tape.h repeats.

    A replay passes the same arrays again, whatever they then hold. It skips all that NumPy did
    between the calls, so recorded code must leave to C whatever depends on those contents.
    """

    def __init__(self) -> None:
        self._calls: list[tuple[np.ndarray, object]] = []
        """Each is a `Call` of tape.h, with the arguments that it must keep alive."""

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Add the block's calls to the tape. They are made as well as recorded."""
        recorded: list[tuple[bytearray, tuple]] = []
        calls().record_into(recorded)
        _recording.set(True)
        try:
            yield
        finally:
            calls().record_into(None)
            _recording.set(False)
        for call, arguments in recorded:
            self._calls.append((np.frombuffer(call, np.int64), arguments))

    def call_back(self, function: Callable[[], object]) -> None:
        """Add a call of any Python object. What it raises is raised once the replay is over."""
        self._calls.append((Struct(calls().entry_to_python(), id(function)), function))

    def extend(self, other: "Tape") -> None:
        """Add the calls of another tape."""
        self._calls += other._calls

    def record(self) -> Struct:
        """The `Tape` of tape.h, which keeps this one alive."""
        record = Struct(len(self._calls), Struct(*[call for call, _ in self._calls]))
        record.owner = self
        return record
