import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

import ldg_dolfinx  # noqa: F401  (loads the stack in its order)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


def pytest_collection_modifyitems(items):
    """Under mpirun, keep the tests that ask for this many ranks."""
    size = MPI.COMM_WORLD.size
    if size > 1:
        marks = [item.get_closest_marker("parallel") for item in items]
        items[:] = [i for i, m in zip(items, marks, strict=True) if m and size <= (*m.args, 2)[0]]
