"""Refinement studies."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from ...base.errors import InputError
from ...base.parallel import comm_of, largest
from ...mesh.domain import as_domain
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from ...results.files.csv_files import write_csv
from ...results.result import Result


@dataclass(frozen=True)
class ConvergenceTable:
    """`errors` maps "l2_S" and "gradient_S" to the error of S on each mesh."""

    h: np.ndarray
    unknowns: np.ndarray
    errors: dict[str, np.ndarray]

    @property
    def rates(self) -> dict[str, np.ndarray]:
        """The orders observed between successive meshes."""
        with np.errstate(all="ignore"):
            return {k: np.diff(np.log(e)) / np.diff(np.log(self.h)) for k, e in self.errors.items()}

    def __str__(self) -> str:
        rows = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in r] for r in self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write convergence.csv and convergence.png. Call it on one rank."""
        path = Path(directory) / "convergence.csv"
        columns, *rows = self._rows()
        write_csv(path, columns, rows)
        from ...results.plots.figures import (  # last, so that a fault here costs no table
            figure,
            literal,
        )

        with figure(path.with_suffix(".png")) as (axes,):
            for name, errors in self.errors.items():
                label = f"{literal(name)}: rate {self.rates[name][-1]:.2f}"
                axes.loglog(self.h, errors, "o-" if name.startswith("l2") else "s--", label=label)
            axes.set(xlabel="h", ylabel="error")
            axes.set_xticks(self.h, [f"{h:.3g}" for h in self.h])
            axes.set_xticks([], minor=True)
            axes.legend()

    def _rows(self) -> list[list]:
        columns: dict[str, list] = {"h": self.h.tolist(), "unknowns": self.unknowns.tolist()}
        for name, errors in self.errors.items():
            columns |= {name: errors.tolist(), f"rate_{name}": ["", *self.rates[name].tolist()]}
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def convergence_table(results: Iterable[Result]) -> ConvergenceTable:
    """Tabulate solutions on ever finer meshes.

    Without an exact solution, each is compared with the next, so the finest has
    no row, and there are no errors of the gradient.
    """
    results = list(results)
    if results and results[0].problem.exact is not None:
        rows = [{f"{k}_{s}": e for k, v in r.errors.items() for s, e in v.items()} for r in results]
    else:
        rows = list(map(_difference, results, results[1:]))
    if len(rows) < 2:
        raise InputError("A rate needs two meshes, or three without an exact solution.")
    return ConvergenceTable(
        h=np.array([_diameter(result) for result in results[: len(rows)]]),
        unknowns=np.array([result.unknowns for result in results[: len(rows)]]),
        errors={name: np.array([row[name] for row in rows]) for name in rows[0]},
    )


def _diameter(result: Result) -> float:
    mesh = as_domain(result.problem.domain).mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return float(largest(comm_of(mesh), mesh.h(mesh.topology.dim, cells).max(initial=0)))


def _difference(coarse: Result, fine: Result) -> dict[str, float]:
    mesh = as_domain(coarse.problem.domain).mesh
    degree = coarse.w.function_space.ufl_element().degree
    basis = Basis(mesh, degree)
    batches = list(basis.batches(*reference.quadrature(basis.cell, 2 * degree + 4)))

    def everywhere(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(basis.comm.allgather(np.concatenate(arrays)))

    x = everywhere([points.x.mT.reshape(-1, basis.dimension) for points in batches])
    weights = everywhere([points.weights.ravel() for points in batches])
    norms = np.sqrt(weights @ (coarse.sample(x, fields=True) - fine.sample(x, fields=True)) ** 2)
    return {f"l2_{name}": norm for name, norm in zip(coarse.problem.names, norms, strict=True)}
