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
from .observers.resolution import LEFT_OUT
from .result import Result

FORMAT = 1
NAME = "summary.json"


def as_json(scales: Scales, level: float, space: Space, result: Result, message: str | None) -> str:
    """`level` is the default ε over the mobility."""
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
        "fields": [field.name for field in result.problem.fields],
        "penalty": np.full(len(mobility), space.penalty or mobility, float).tolist(),
        "regularization": space.regularization or (level * mobility).tolist(),
        "resolution": result.resolution,
        "resolution_note": LEFT_OUT,
        "warnings": result.warnings,
        "statistics": result.statistics,
        "versions": _versions(),
    }
    if result.status == "finished" and result.problem.exact is not None:
        summary["errors"] = {
            kind: {name: error if np.isfinite(error) else None for name, error in errors.items()}
            for kind, errors in result.errors.items()
        }
    return _text(summary)


def amend(path: Path, entries: dict[str, Any]) -> None:
    """On one rank."""
    with files.writing(path):
        summary = json.loads(path.read_text(encoding="utf-8"))
    files.write_text(path, _text(summary | entries))


def _text(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, ensure_ascii=False) + "\n"


def _versions() -> dict[str, str]:
    return {
        "ldg-dolfinx": metadata.version("ldg-dolfinx"),
        "dolfinx": dolfinx.__version__,
        "basix": basix.__version__,
        "ufl": ufl.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join([MPI.get_vendor()[0], ".".join(map(str, MPI.get_vendor()[1]))]),
        "numpy": np.__version__,
    }
