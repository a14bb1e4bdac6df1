"""Ending all ranks when an error has struck only some."""

import sys
import time
from functools import cache
from types import TracebackType

from mpi4py import MPI

from .parallel import mark_shared, sharers

_PATIENCE = 5.0
"""Seconds. Ranks meet so often that those with the same error reach it well within this time."""
_TAG = 31_415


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


@cache
def end_all_ranks_on_uncaught_errors() -> None:
    """Print a shared error once, and abort on one that the other ranks know nothing of."""
    world, previous = MPI.COMM_WORLD, sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        shared = struck_all(error, world)
        if world.rank == 0 or not shared:
            previous(kind, error, trace)
        if not shared:
            abort("", 1)

    if world.size > 1:
        sys.excepthook = hook
