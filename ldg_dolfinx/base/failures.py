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
from .parallel import mark_shared, ranks_that_raise

_PATIENCE = 5.0
"""The seconds for which a failed rank waits for the others to fail too. Ranks meet so often that
those with the same error reach it well within this time."""
_GRACE = 0.2
"""The other ranks wait longer than rank 0, whose answer they need, by this share of that time."""
_POLLING_SECONDS = 1e-3
_FLUSHING_SECONDS = 0.5
"""The pause before an abort, since the launcher drops the output that it has not yet passed on."""
_FAILURE_TAG = 31_415
"""The MPI tag of the empty messages by which ranks tell that they have failed."""
_MONITORING_TOOL = 4
"""One of the two tool numbers of `sys.monitoring` that Python reserves for no kind of tool."""


def has_struck_all_ranks(error: BaseException, comm: MPI.Comm) -> bool:
    """Find out whether all other ranks have failed too, which may take some seconds.

    If they have not, they are waiting for this rank, and the caller must `abort`.

    Each failed rank reports to rank 0, which answers once all have done so. These are single
    messages, since a collective call could pair with one that the other ranks are in.
    """
    if comm.size == 1 or ranks_that_raise(error) == comm.size:
        return True
    other_ranks = range(1, comm.size)
    if comm.rank == 0:
        reports = [comm.Irecv(bytearray(), rank, _FAILURE_TAG) for rank in other_ranks]
        if not _complete_within(reports, _PATIENCE):
            return False
        for rank in other_ranks:
            comm.Send(b"", rank, _FAILURE_TAG)
    else:
        report = comm.Isend(b"", 0, _FAILURE_TAG)
        answer = comm.Irecv(bytearray(), 0, _FAILURE_TAG)
        if not _complete_within([report, answer], (1 + _GRACE) * _PATIENCE):
            return False
    mark_shared(error, comm)
    return True


def _complete_within(requests: list[MPI.Request], seconds: float) -> bool:
    """Wait at most so long for the requests, and return whether all are complete."""
    deadline = time.monotonic() + seconds
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLLING_SECONDS)
    return True


def abort(message: str, status: int) -> None:
    """End all ranks from this one, after printing the message if there is one."""
    if message:
        where = f"rank {MPI.COMM_WORLD.rank}, {MPI.Get_processor_name()}"
        print(f"error: {message} ({where})", file=sys.__stderr__, flush=True)
    sys.stderr.flush()
    time.sleep(_FLUSHING_SECONDS)
    MPI.COMM_WORLD.Abort(status)


@contextmanager
def ending_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """End the job if the block raises an error on only some ranks. All must enter it together."""
    # Without the barrier, a rank that comes late would be taken for one that has no error.
    comm.Barrier()
    try:
        yield
    except BaseException as error:
        if not has_struck_all_ranks(error, comm):
            # The others wait for this rank, so there is nothing that a caller could do.
            if not isinstance(error, LdgError):
                traceback.print_exception(error, file=sys.__stderr__)
            status = 2 if isinstance(error, InputError | SetupError) else 1
            abort(str(error), status)
        raise


def end_all_ranks_if_the_script_fails() -> None:
    """Install hooks for an uncaught error, and for `sys.exit` with a failing status.

    An error that all ranks share is printed once. One that the other ranks know nothing of aborts
    the job.
    """
    if MPI.COMM_WORLD.size == 1:
        return
    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if MPI.Is_finalized():
            previous_hook(kind, error, trace)
            return
        is_shared = has_struck_all_ranks(error, MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0 or not is_shared:
            previous_hook(kind, error, trace)
        if not is_shared:
            abort("", 1)

    sys.excepthook = hook
    # `sys.exit` does not go through that hook, and `atexit` is not told the status.
    monitoring = sys.monitoring
    if monitoring.get_tool(_MONITORING_TOOL) is None:
        unwinding = monitoring.events.PY_UNWIND
        monitoring.use_tool_id(_MONITORING_TOOL, "ldg-dolfinx")
        monitoring.register_callback(_MONITORING_TOOL, unwinding, _abort_on_lone_exit)
        monitoring.set_events(_MONITORING_TOOL, unwinding)


def _abort_on_lone_exit(code: CodeType, offset: int, error: BaseException) -> None:
    """Abort the job if the script exits with a failing status on only some ranks.

    Python calls this whenever an exception leaves a function, or the script itself.
    """
    if not isinstance(error, SystemExit) or error.code in (None, 0):
        return
    is_outermost_frame = sys._getframe(1).f_back is None
    ends_script = is_outermost_frame and threading.current_thread() is threading.main_thread()
    if not ends_script or MPI.Is_finalized():
        return
    # After an error that all ranks have caught, one may take its time to save what is left.
    if has_struck_all_ranks(error.__context__ or error, MPI.COMM_WORLD):
        return
    if isinstance(error.code, int):
        abort(f"The script has exited with the status {error.code}.", error.code)
    else:
        abort(str(error.code), 1)
