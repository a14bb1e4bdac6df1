"""Keeping ranks in step: shared errors, reductions, freeing, the launcher and BLAS threads."""

import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from mpi4py import MPI

import numpy as np
import psutil
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .errors import SetupError
from .last_result import assert_may_communicate

_lasting: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]
"""The communicators that `comm_of` hands out. They are never freed."""
_spares: dict[int, MPI.Comm] = {}
"""The results of `spare`, by the Fortran handle of its argument."""
_RANKS_ATTRIBUTE = "raised_on_ranks"
"""The attribute in which an error notes on how many ranks it is raised."""


def comm_of(mesh: Mesh) -> MPI.Comm:
    """A communicator with the mesh's ranks that outlives it. All of them must call it together.

    Once a communicator has sent Python objects, mpi4py deadlocks if it is freed while an exception
    unwinds, and a mesh frees its own whenever it is dropped.
    """
    for comm in _lasting:
        if comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return comm
    _lasting.append(mesh.comm.Dup())
    return _lasting[-1]


def spare_comm(comm: MPI.Comm) -> MPI.Comm:
    """A duplicate of a communicator from `comm_of`. It lasts too, and is made only once.

    All ranks must call it together.
    """
    handle = comm.py2f()
    if handle not in _spares:
        _spares[handle] = comm.Dup()
    return _spares[handle]


def free_dropped(comm: MPI.Comm) -> None:
    """Free the PETSc objects on `comm` that all ranks have dropped.

    Only all ranks together can free one, so petsc4py merely puts it on a list when its last
    reference goes. There is a list for each communicator: make all objects on that of `comm_of`.
    """
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def total(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array over the ranks, entry by entry. All ranks must call it together."""
    assert_may_communicate()
    reduced = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, reduced, op)
    return reduced


def largest(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The maximum over the ranks, entry by entry. All ranks must call it together.

    NaN counts as infinite, since MPI may drop it.
    """
    return total(comm, np.fmin(values, np.inf), MPI.MAX)


def any_rank(comm: MPI.Comm, holds: object) -> bool:
    """Whether a condition holds on any rank. All ranks must call it together."""
    assert_may_communicate()
    return bool(holds if comm.size == 1 else total(comm, bool(holds)))


@contextmanager
def collective(comm: MPI.Comm, patience: float = math.inf) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not use `comm`.

    All ranks must enter it together. If the block uses another communicator, the other ranks may
    never reach its end. A failed rank then gives up on them after `patience` seconds.
    """
    assert_may_communicate()
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1 and _has_any_failed(comm, failure, patience):
        failures = comm.allgather(_picklable(failure))
        first = next(error for error in failures if error is not None)
        failure = failure or first
        mark_shared(failure, comm)
    if failure is not None:
        raise failure


def _has_any_failed(comm: MPI.Comm, failure: Exception | None, patience: float) -> bool:
    """Whether any rank has a failure. One that has waits only `patience` seconds for the rest."""
    count = np.array([failure is not None], dtype=np.int32)
    request = comm.Iallreduce(MPI.IN_PLACE, count)
    deadline = time.monotonic() + patience
    while failure is not None and not request.Test():
        if time.monotonic() > deadline:
            raise RuntimeError(f"Rank {comm.rank} failed alone: {failure}") from failure
    request.Wait()
    return bool(count[0])


def _picklable(error: Exception | None) -> Exception | None:
    """A copy of the error that can be sent to other ranks, or else a stand-in with its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def mark_shared(error: BaseException, comm: MPI.Comm) -> None:
    """Note in the error that all ranks of `comm` raise it."""
    setattr(error, _RANKS_ATTRIBUTE, comm.size)


def ranks_that_raise(error: BaseException) -> int:
    """The number of ranks that are known to raise this error."""
    return getattr(error, _RANKS_ATTRIBUTE, 1)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its value or its error to all ranks, which all call this."""
    with collective(comm):
        value = action() if comm.rank == 0 else None
    return comm.bcast(value)


def check_launcher() -> None:
    """Refuse to run as N serial copies, which is what another MPI's mpirun starts."""
    size_variables = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    if _is_slurm_task():
        size_variables.append("SLURM_STEP_NUM_TASKS")
    for name in size_variables:
        launched = os.environ.get(name, "1")
        if launched.isdigit() and int(launched) > 1 and MPI.COMM_WORLD.size == 1:
            raise SetupError(
                f"The launcher started {launched} processes ({name}), but each is alone: it "
                f"belongs to another MPI than {MPI.get_vendor()[0]}. Use the mpirun in "
                f"{sys.prefix}/bin."
            )


def _is_slurm_task() -> bool:
    """Whether Slurm has started this process as one of a step's tasks.

    The step's variables do not tell: an interactive shell has them too, and passes them on.
    """
    if "SLURM_STEP_NUM_TASKS" not in os.environ:
        return False
    with suppress(psutil.Error):
        parent = psutil.Process().parent()
        if parent and parent.name() == "slurmstepd":
            return True
    return os.environ.get("SLURM_PROCID", "0") != "0"


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    The cell matrices are too small to gain from threads, which would compete with the ranks.
    """
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
