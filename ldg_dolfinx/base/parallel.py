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
_spares: dict[int, MPI.Comm] = {}
_SHARED = "raised_on_ranks"


def comm_of(mesh: Mesh) -> MPI.Comm:
    """A communicator with the mesh's ranks that outlives it.

    Once a communicator has sent Python objects, mpi4py deadlocks if it is freed while an exception
    unwinds, and a mesh frees its own whenever it is dropped.
    """
    for comm in _lasting:
        if comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return comm
    _lasting.append(mesh.comm.Dup())
    return _lasting[-1]


def spare(comm: MPI.Comm) -> MPI.Comm:
    """A second communicator beside one from `comm_of`. It lasts too, and is made only once."""
    if comm.py2f() not in _spares:
        _spares[comm.py2f()] = comm.Dup()
    return _spares[comm.py2f()]


def free_dropped(comm: MPI.Comm) -> None:
    """Free the PETSc objects on `comm` that all ranks have dropped.

    Only all ranks together can free one, so petsc4py merely puts it on a list when its last
    reference goes. There is a list for each communicator: make all objects on that of `comm_of`.
    """
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def total(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array over the ranks, entry by entry."""
    assert_may_communicate()
    reduced = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, reduced, op)
    return reduced


def largest(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """Maximum over the ranks. NaN counts as infinite, since MPI may drop it."""
    return total(comm, np.fmin(values, np.inf), MPI.MAX)


def any_rank(comm: MPI.Comm, holds: object) -> bool:
    assert_may_communicate()
    return bool(holds if comm.size == 1 else total(comm, bool(holds)))


@contextmanager
def collective(comm: MPI.Comm, patience: float = math.inf) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not use `comm`.

    If it uses another communicator, the other ranks may never arrive. A failed rank then gives up
    on them after `patience` seconds.
    """
    assert_may_communicate()
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1:
        failures = np.array([failure is not None], dtype=np.int32)
        request = comm.Iallreduce(MPI.IN_PLACE, failures)
        deadline = time.monotonic() + patience
        while failure is not None and not request.Test():
            if time.monotonic() > deadline:
                raise RuntimeError(f"Rank {comm.rank} failed alone: {failure}") from failure
        request.Wait()
        if failures[0]:
            first = next(e for e in comm.allgather(_portable(failure)) if e is not None)
            failure = failure or first
            mark_shared(failure, comm)
    if failure is not None:
        raise failure


def mark_shared(error: BaseException, comm: MPI.Comm) -> None:
    setattr(error, _SHARED, comm.size)


def sharers(error: BaseException) -> int:
    """How many ranks are known to raise this error."""
    return getattr(error, _SHARED, 1)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its value or its error to all ranks."""
    with collective(comm):
        value = action() if comm.rank == 0 else None
    return comm.bcast(value)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def check_launcher() -> None:
    """Refuse to run as N serial copies, which is what another MPI's mpirun starts."""
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", *["SLURM_STEP_NUM_TASKS"] * _is_slurm_task()):
        launched = os.environ.get(name, "1")
        if launched.isdigit() and int(launched) > 1 and MPI.COMM_WORLD.size == 1:
            raise SetupError(
                f"The launcher started {launched} processes ({name}), but each is alone: it "
                f"belongs to another MPI than {MPI.get_vendor()[0]}. Use the mpirun in "
                f"{sys.prefix}/bin."
            )


def _is_slurm_task() -> bool:
    """An interactive shell has the variables of its step too, and what it starts is no task."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ:
        return False
    with suppress(psutil.Error):
        if (parent := psutil.Process().parent()) and parent.name() == "slurmstepd":
            return True
    return os.environ.get("SLURM_PROCID", "0") != "0"


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The cell matrices are too small to gain from threads, which would fight the ranks."""
    with _thread_pools().limit(limits=1):
        yield


_thread_pools = cache(ThreadpoolController)
