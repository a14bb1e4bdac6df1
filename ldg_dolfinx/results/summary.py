"""summary.json: how a run ended, and what it ran on."""

import json
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..mesh.domain import as_domain
from ..physics.scales.scales import Scales
from ..physics.space import Space
from .files import files
from .observers.resolution import ESTIMATE_CAVEAT
from .result import Result

FORMAT = 1
NAME = "summary.json"


def as_json(
    scales: Scales,
    relative_regularization: float,
    space: Space,
    result: Result,
    message: str | None,
) -> str:
    """The text of summary.json. All ranks call it together.

    relative_regularization: the default ε, divided by the mobility.
    message: why the run has failed or was interrupted.
    """
    mobility = scales.mobility[: result.problem.model.size]
    summary: dict[str, Any] = {
        "format": FORMAT,
        # While the run goes on, the file says what holds if the run is killed.
        "status": "interrupted" if result.status == "running" else result.status,
        "message": message,
        "time": result.time,
        "steady": result.steady,
        "stopped": result.stopped,
        "steps": result.statistics["steps"],
        "unknowns": result.unknowns,
        "degree": space.degree,
        "ranks": as_domain(result.problem.domain).comm.size,
        "seconds": result.seconds,
        "species": result.problem.model.species,
        "fields": list(result.problem.names[result.problem.model.size :]),
        "penalty": np.full(len(mobility), space.penalty or mobility, float).tolist(),
        "regularization": space.regularization or (relative_regularization * mobility).tolist(),
        "resolution": result.resolution,
        "resolution_note": ESTIMATE_CAVEAT,
        "warnings": result.warnings,
        "statistics": result.statistics,
        "versions": _versions(),
    }
    if result.problem.surfaces:
        summary["surface_species"] = result.problem.surface_species
    if result.status == "finished" and result.problem.exact is not None:
        # JSON has no NaN and no infinity.
        summary["errors"] = {
            kind: {name: error if np.isfinite(error) else None for name, error in errors.items()}
            for kind, errors in result.errors.items()
        }
    return _text(summary)


def amend(path: Path, entries: dict[str, Any]) -> None:
    """Add these entries to a summary on disk, or replace them. Call it on one rank."""
    with files.writing(path):
        summary = json.loads(path.read_text(encoding="utf-8"))
    files.write_text(path, _text(summary | entries))


def _text(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, ensure_ascii=False) + "\n"


def _versions() -> dict[str, str]:
    mpi_vendor, mpi_version = MPI.get_vendor()
    return {
        "ldg-dolfinx": metadata.version("ldg-dolfinx"),
        "dolfinx": dolfinx.__version__,
        "basix": basix.__version__,
        "ufl": ufl.__version__,
        "petsc": _dotted(PETSc.Sys.getVersion()),
        "mpi": f"{mpi_vendor} {_dotted(mpi_version)}",
        "numpy": np.__version__,
    }


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
