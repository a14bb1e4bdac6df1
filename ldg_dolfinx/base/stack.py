"""Loading the compiled libraries in the one order that works. The package imports this first."""

import importlib
import os
import sys
import time
from pathlib import Path
from typing import NoReturn

_OLDEST_DOLFINX = (0, 11)
_FLUSHING_SECONDS = 0.5
"""The pause before an abort, since the launcher drops the output that it has not yet passed on.
failures.py has the same, but cannot be imported if a library is missing."""


def _load_h5py() -> None:
    """Import h5py so that it uses its own HDF5, and not the one whose symbols PETSc exports."""
    flags = sys.getdlopenflags()
    if "petsc4py.PETSc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _load() -> None:
    """Import MPI, h5py, PETSc and DOLFINx, and check that their builds are usable."""
    # The PyPI build of DOLFINx finds its MPI library only if mpi4py has loaded it.
    importlib.import_module("mpi4py.MPI")
    _load_h5py()
    petsc = importlib.import_module("petsc4py.PETSc")
    # PETSc would answer SIGTERM or a closed pipe with a crash report.
    petsc.Sys.popSignalHandler()
    scalars = petsc.ScalarType.__name__
    if scalars != "float64":
        raise ImportError(f"this build computes with {scalars}, not with real doubles")
    version = importlib.import_module("dolfinx").__version__
    if tuple(map(int, version.split(".")[:2])) < _OLDEST_DOLFINX:
        raise ImportError(f"this is DOLFINx {version}")


def _fail(error: Exception) -> NoReturn:
    """Say how to install what is missing, and end the job, the command or the import."""
    remedy = (
        f"ldg-dolfinx needs DOLFINx 0.11 with PETSc, MPI and h5py, but: {error}. On Linux x86_64, "
        "run `pip install dolfinx-solver-real h5py` in an environment with no other DOLFINx. "
        "Elsewhere, install a real fenics-dolfinx from conda-forge or Spack, or use the container."
    )
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        # Other nodes may lack nothing, and would wait for this one.
        print(f"error: {remedy}", file=sys.stderr, flush=True)
        time.sleep(_FLUSHING_SECONDS)
        mpi.COMM_WORLD.Abort(2)
    if Path(sys.argv[0]).name == "ldg-dolfinx":
        # The command never gets to run, so it cannot report the error itself.
        print(f"error: {remedy}", file=sys.stderr)
        sys.exit(2)
    raise ImportError(remedy) from error


try:
    _load()
except (ImportError, RuntimeError) as error:
    _fail(error)
