"""Refusing a problem that cannot fit, before it is allocated."""

import math
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from .errors import InputError

ADVICE = "Use fewer cells, a lower degree or more nodes."
BYTES_PER_RANK = 0.22e9
"""The bytes that each rank takes before it has a problem."""

_BYTES_PER_CELL = 1500
"""What a cell takes in any run, whatever its degree."""
_BYTES_PER_FUNCTION = 150
_BYTES_PER_UNKNOWN = 400
"""What each basis function of a cell, and each unknown, add in an explicit run. They are fitted to
the peaks of runs with one and two species, such as those of benchmarks/peak_memory.py."""
_DOUBLES_PER_UNKNOWN = 70
"""What each unknown adds in an implicit run, besides the matrices."""
_BYTES_PER_DOUBLE = 8

_MEMBERSHIPS = Path("/proc/self/cgroup")
"""The file in which Linux lists this process's control groups."""
_GROUPS = Path("/sys/fs/cgroup")
"""The folder that has the groups' limits."""


def estimate(
    cells: float,
    dimension: int,
    simplices: bool,
    degree: int,
    species: int,
    *,
    explicit: bool = False,
) -> float:
    """Estimate the bytes that all ranks need together.

    They are for the condensed system with multigrid, or for a run whose steps are all `explicit`.
    """
    functions = math.comb(degree + dimension, dimension) if simplices else (degree + 1) ** dimension
    unknowns = species * functions
    if explicit:
        per_cell = _BYTES_PER_CELL + functions * _BYTES_PER_FUNCTION + unknowns * _BYTES_PER_UNKNOWN
        return cells * per_cell
    neighbours = dimension + 1 if simplices else 2 * dimension
    jacobian = 2 * (neighbours + dimension) * unknowns**2
    operators = (2 * dimension + 2) * (neighbours + 1) * functions**2 / 2
    doubles = jacobian + operators + _DOUBLES_PER_UNKNOWN * unknowns
    return cells * (_BYTES_PER_CELL + _BYTES_PER_DOUBLE * doubles)


def available(comm: MPI.Comm) -> float:
    """The bytes that all ranks may take together. All ranks must call it together."""
    this_node = MPI.Get_processor_name(), psutil.virtual_memory().total
    limits_by_node: dict[tuple[str, int], dict[Path | None, int]] = {}
    for node, (group, limit) in comm.allgather((this_node, _tightest_group())):
        _, installed = node
        limits_by_node.setdefault(node, {})[group] = limit or installed
    # Ranks in one control group share its limit, and those on one node share its memory.
    return sum(
        min(sum(limits.values()), installed) for (_, installed), limits in limits_by_node.items()
    )


def describe_shortage(comm: MPI.Comm, needed: float) -> str:
    """Say how much memory is `needed` and how much there is, or return "" if there is enough.

    `needed` is in bytes. All ranks must call it together.
    """
    limit = available(comm)
    if needed <= limit:
        return ""
    return f"about {needed / 1e9:.3g} GB of memory, and there are {limit / 1e9:.3g} GB"


def require(comm: MPI.Comm, needed: float) -> None:
    """Raise unless so many bytes are available. All ranks must call it together."""
    amounts = describe_shortage(comm, needed)
    if amounts:
        raise InputError(f"The mesh is too large: the problem needs {amounts}. {ADVICE}")


def _tightest_group() -> tuple[Path | None, int]:
    """The control group that limits this process's memory most, and its limit in bytes.

    It may be a job's or a container's, and may lie above the process's own group. The result is
    (None, 0) if no group has a limit.
    """
    limits: list[tuple[int, Path]] = []
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 1 of the control groups names the controllers, and version 2 does not.
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            innermost = Path(name.lstrip("/"))
            for level in (innermost, *innermost.parents):
                group = _GROUPS / controllers / level
                with suppress(OSError, ValueError):
                    limits.append((int((group / file).read_text()), group))
    limit, tightest = min(limits, default=(0, None))
    return tightest, limit
