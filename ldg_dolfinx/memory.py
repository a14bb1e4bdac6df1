"""Refusing a problem that cannot fit, before it is allocated."""

import math
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from .errors import InputError

_BYTES_PER_CELL = 1500
LIBRARIES = 0.22e9
"""The bytes that each rank takes before it has a problem."""


def estimate(cells: float, dimension: int, simplices: bool, degree: int, species: int) -> float:
    """The bytes that the condensed system needs on all ranks together, with multigrid."""
    size = math.comb(degree + dimension, dimension) if simplices else (degree + 1) ** dimension
    neighbours = dimension + 1 if simplices else 2 * dimension
    jacobian = 2 * (neighbours + dimension) * (species * size) ** 2
    operators = (2 * dimension + 2) * (neighbours + 1) * size**2 / 2
    return cells * (_BYTES_PER_CELL + 8 * (jacobian + operators + 70 * species * size))


def require(comm: MPI.Comm, needed: float) -> None:
    available = sum(dict(comm.allgather((MPI.Get_processor_name(), _installed()))).values())
    if needed > available:
        raise InputError(
            f"The mesh is too large: the problem needs about {needed / 1e9:.3g} GB of memory, and "
            f"there are {available / 1e9:.3g} GB. Use fewer cells, a lower degree or more nodes."
        )


def _installed() -> int:
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # a container's limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory
