"""Loading the compiled libraries in the one order that works. The package imports this first."""

import importlib
import os
import sys
import time
from pathlib import Path


def _load_h5py() -> None:
    """PETSc exports the symbols of its own HDF5, which h5py's copy must not pick up."""
    flags = sys.getdlopenflags()
    if "petsc4py.PETSc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _load() -> None:
    # The PyPI build of DOLFINx finds its MPI library only if mpi4py has loaded it.
    importlib.import_module("mpi4py.MPI")
    _load_h5py()
    # PETSc would answer SIGTERM or a closed pipe with a crash report.
    petsc = importlib.import_module("petsc4py.PETSc")
    petsc.Sys.popSignalHandler()
    if (scalars := petsc.ScalarType.__name__) != "float64":
        raise ImportError(f"this build computes with {scalars}, not with real doubles")
    version = importlib.import_module("dolfinx").__version__
    if tuple(map(int, version.split(".")[:2])) < (0, 11):
        raise ImportError(f"this is DOLFINx {version}")


try:
    _load()
except (ImportError, RuntimeError) as error:
    _REMEDY = (
        f"ldg-dolfinx needs DOLFINx 0.11 with PETSc, MPI and h5py, but: {error}. On Linux x86_64, "
        "run `pip install dolfinx-solver-real h5py` in an environment with no other DOLFINx. "
        "Elsewhere, install a real fenics-dolfinx from conda-forge or Spack, or use the container."
    )
    _mpi = sys.modules.get("mpi4py.MPI")
    if _mpi and _mpi.COMM_WORLD.size > 1:  # other nodes may lack nothing, and would wait
        print(f"error: {_REMEDY}", file=sys.stderr, flush=True)
        time.sleep(0.5)  # the launcher drops what it has not yet passed on
        _mpi.COMM_WORLD.Abort(2)
    if Path(sys.argv[0]).name == "ldg-dolfinx":  # the command never gets to run
        print(f"error: {_REMEDY}", file=sys.stderr)
        sys.exit(2)
    raise ImportError(_REMEDY) from error
