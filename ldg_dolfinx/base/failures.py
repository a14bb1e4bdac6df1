"""Ending all ranks when an error has struck only some."""

import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, TracebackType

from mpi4py import MPI

from .errors import InputError, LdgError, SetupError
from .parallel import mark_shared, sharers

_PATIENCE = 5.0
"""Seconds. Ranks meet so often that those with the same error reach it well within this time."""
_TAG = 31_415
_MONITOR = 4
"""One of the two numbers of `sys.monitoring` that Python sets aside for no kind of tool."""


def struck_all(error: BaseException, comm: MPI.Comm) -> bool:
    """Whether the other ranks fail too. If not, they are waiting for this one: `abort`."""
    if comm.size == 1 or sharers(error) == comm.size:
        return True
    deadline, others = time.monotonic() + _PATIENCE, range(1, comm.size)
    # Single messages, since a collective call could pair with one that the others are in.
    if comm.rank:
        requests = [comm.Isend(b"", 0, _TAG), comm.Irecv(bytearray(), 0, _TAG)]
    else:
        requests = [comm.Irecv(bytearray(), rank, _TAG) for rank in others]
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline + _PATIENCE / 5 * bool(comm.rank):
            return False
        time.sleep(1e-3)
    for rank in () if comm.rank else others:
        comm.Send(b"", rank, _TAG)
    mark_shared(error, comm)
    return True


def abort(message: str, status: int) -> None:
    """End all ranks from this one."""
    if message:
        where = f"rank {MPI.COMM_WORLD.rank}, {MPI.Get_processor_name()}"
        print(f"error: {message} ({where})", file=sys.__stderr__, flush=True)
    sys.stderr.flush()
    time.sleep(0.5)  # the launcher drops what it has not yet passed on
    MPI.COMM_WORLD.Abort(status)


@contextmanager
def ending_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """For work that all ranks share. An error that strikes only some of them ends the job."""
    comm.Barrier()  # or a rank that comes late would be taken for one that has no error
    try:
        yield
    except BaseException as error:
        if not struck_all(error, comm):
            # The others wait for this rank, so there is nothing that a caller could do.
            if not isinstance(error, LdgError):
                traceback.print_exception(error, file=sys.__stderr__)
            abort(str(error), 2 if isinstance(error, InputError | SetupError) else 1)
        raise


def end_all_ranks_if_the_script_fails() -> None:
    """Print a shared error once, and abort on one that the other ranks know nothing of."""
    if MPI.COMM_WORLD.size == 1:
        return
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if MPI.Is_finalized():
            previous(kind, error, trace)
            return
        shared = struck_all(error, MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0 or not shared:
            previous(kind, error, trace)
        if not shared:
            abort("", 1)

    sys.excepthook = hook
    # `sys.exit` passes that hook by, and `atexit` is not told the status.
    monitoring = sys.monitoring
    if monitoring.get_tool(_MONITOR) is None:
        monitoring.use_tool_id(_MONITOR, "ldg-dolfinx")
        monitoring.register_callback(_MONITOR, monitoring.events.PY_UNWIND, _abort_on_lone_exit)
        monitoring.set_events(_MONITOR, monitoring.events.PY_UNWIND)


def _abort_on_lone_exit(code: CodeType, offset: int, error: BaseException) -> None:
    """Python calls it whenever an exception leaves a function, or the script itself."""
    if not isinstance(error, SystemExit) or error.code in (None, 0):
        return
    outermost = sys._getframe(1).f_back is None
    ends_script = outermost and threading.current_thread() is threading.main_thread()
    # After an error that all ranks have caught, one may take its time to save what is left.
    if (
        not ends_script
        or MPI.Is_finalized()
        or struck_all(error.__context__ or error, MPI.COMM_WORLD)
    ):
        return
    if isinstance(error.code, int):
        abort(f"The script has exited with the status {error.code}.", error.code)
    else:
        abort(str(error.code), 1)
