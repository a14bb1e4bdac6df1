"""Recording the calls that Python makes to the package's C routines, so that C can repeat them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .native import Struct, calls

_recording = ContextVar("recording", default=False)


def is_recording() -> bool:
    """Whether calls go onto a tape. A result that was kept from earlier calls would not."""
    return _recording.get()


class Tape:
    """A replay passes the same arrays again, whatever they then hold. It skips all that NumPy did
    between the calls, so recorded code must leave to C whatever depends on those contents."""

    def __init__(self) -> None:
        self._calls: list[tuple[np.ndarray, object]] = []
        """Each one as tape.h has it, with the arguments that it must keep alive."""

    @contextmanager
    def recording(self) -> Iterator[None]:
        """The calls are made as well as recorded."""
        found: list[tuple[bytearray, tuple]] = []
        calls().record_into(found)
        _recording.set(True)
        try:
            yield
        finally:
            calls().record_into(None)
            _recording.set(False)
        self._calls += [(np.frombuffer(call, np.int64), arguments) for call, arguments in found]

    def call_back(self, function: Callable[[], object]) -> None:
        """Add a call of any Python object. What it raises is raised once the replay is over."""
        self._calls.append((Struct(calls().entry_to_python(), id(function)), function))

    def extend(self, other: "Tape") -> None:
        self._calls += other._calls

    def record(self) -> Struct:
        """For the C code."""
        record = Struct(len(self._calls), Struct(*[call for call, _ in self._calls]))
        record.owner = self
        return record
