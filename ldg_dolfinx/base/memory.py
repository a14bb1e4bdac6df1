"""Refusing a problem that cannot fit, before it is allocated."""

import math
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from .errors import InputError

_BYTES_PER_CELL = 1500
_BYTES_PER_FUNCTION, _BYTES_PER_UNKNOWN = 150, 400
"""For each basis function of a cell in an explicit run. They are fitted to the peaks of runs with
one and two species, such as those of benchmarks/peak_memory.py."""
ADVICE = "Use fewer cells, a lower degree or more nodes."
_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIBRARIES = 0.22e9
"""The bytes that each rank takes before it has a problem."""


def estimate(
    cells: float,
    dimension: int,
    simplices: bool,
    degree: int,
    species: int,
    *,
    explicit: bool = False,
) -> float:
    """The bytes that all ranks need together.

    They are for the condensed system with multigrid, or for a run whose steps are all `explicit`.
    """
    size = math.comb(degree + dimension, dimension) if simplices else (degree + 1) ** dimension
    if explicit:
        return cells * (
            _BYTES_PER_CELL + size * (_BYTES_PER_FUNCTION + species * _BYTES_PER_UNKNOWN)
        )
    neighbours = dimension + 1 if simplices else 2 * dimension
    jacobian = 2 * (neighbours + dimension) * (species * size) ** 2
    operators = (2 * dimension + 2) * (neighbours + 1) * size**2 / 2
    return cells * (_BYTES_PER_CELL + 8 * (jacobian + operators + 70 * species * size))


def available(comm: MPI.Comm) -> float:
    """The bytes that all ranks may take together."""
    limits: dict[tuple[str, int], dict[Path | None, int]] = {}
    node = MPI.Get_processor_name(), psutil.virtual_memory().total
    for where, (group, limit) in comm.allgather((node, _tightest_group())):
        limits.setdefault(where, {})[group] = limit or where[1]
    # Ranks in one control group share its limit, and those on one node its memory.
    return sum(min(sum(groups.values()), installed) for (_, installed), groups in limits.items())


def lack(comm: MPI.Comm, needed: float) -> str:
    """In words, what is `needed` and what is available. Nothing if that is enough."""
    if needed <= (limit := available(comm)):
        return ""
    return f"about {needed / 1e9:.3g} GB of memory, and there are {limit / 1e9:.3g} GB"


def require(comm: MPI.Comm, needed: float) -> None:
    if amounts := lack(comm, needed):
        raise InputError(f"The mesh is too large: the problem needs {amounts}. {ADVICE}")


def _tightest_group() -> tuple[Path | None, int]:
    """Of this process's control groups and those above: a job's, or a container's."""
    found: list[tuple[int, Path]] = []
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            file = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
            own = Path(name.lstrip("/"))
            for group in (_GROUPS / controllers / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):
                    found.append((int((group / file).read_text()), group))
    limit, tightest = min(found, default=(0, None))
    return tightest, limit
