"""Tables of the errors on ever finer meshes, and of the orders that they show."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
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
    """The errors on a sequence of meshes. Each array has one entry for each mesh.

    h: the largest diameter of a cell.
    errors: under "l2_S" and "gradient_S", the error of the species S and of its gradient.
    """

    h: np.ndarray
    unknowns: np.ndarray
    errors: dict[str, np.ndarray]

    @property
    def rates(self) -> dict[str, np.ndarray]:
        """The orders observed between successive meshes."""
        with np.errstate(all="ignore"):
            return {
                name: np.diff(np.log(errors)) / np.diff(np.log(self.h))
                for name, errors in self.errors.items()
            }

    def __str__(self) -> str:
        rows = [
            [f"{entry:.4g}" if isinstance(entry, float) else str(entry) for entry in row]
            for row in self._rows()
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write convergence.csv and convergence.png. Call it on one rank."""
        path = Path(directory) / "convergence.csv"
        columns, *rows = self._rows()
        write_csv(path, columns, rows)
        # It is imported last, so that a fault here costs no table.
        from ...results.plots.figures import figure, literal

        with figure(path.with_suffix(".png")) as (axes,):
            for name, errors in self.errors.items():
                label = f"{literal(name)}: rate {self.rates[name][-1]:.2f}"
                axes.loglog(self.h, errors, "o-" if name.startswith("l2") else "s--", label=label)
            axes.set(xlabel="h", ylabel="error")
            axes.set_xticks(self.h, [f"{h:.3g}" for h in self.h])
            axes.set_xticks([], minor=True)
            axes.legend()

    def _rows(self) -> list[list]:
        """The titles of the columns, and then a row for each mesh."""
        columns: dict[str, list] = {"h": self.h.tolist(), "unknowns": self.unknowns.tolist()}
        for name, errors in self.errors.items():
            columns[name] = errors.tolist()
            columns[f"rate_{name}"] = ["", *self.rates[name].tolist()]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def convergence_table(results: Iterable[Result]) -> ConvergenceTable:
    """Tabulate solutions on ever finer meshes.

    Without an exact solution, each is compared with the next, so the finest has
    no row, and there are no errors of the gradient.
    """
    results = list(results)
    if results and results[0].problem.exact is not None:
        rows = [_exact_errors(result) for result in results]
    else:
        rows = [_distances(coarse, fine) for coarse, fine in pairwise(results)]
    if len(rows) < 2:
        raise InputError("A rate needs two meshes, or three without an exact solution.")
    tabulated = results[: len(rows)]
    return ConvergenceTable(
        h=np.array([_largest_diameter(result) for result in tabulated]),
        unknowns=np.array([result.unknowns for result in tabulated]),
        errors={name: np.array([row[name] for row in rows]) for name in rows[0]},
    )


def _largest_diameter(result: Result) -> float:
    mesh = as_domain(result.problem.domain).mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return float(largest(comm_of(mesh), mesh.h(mesh.topology.dim, cells).max(initial=0)))


def _exact_errors(result: Result) -> dict[str, float]:
    """A result's errors against the exact solution, by the titles of their columns."""
    return {
        f"{norm}_{species}": error
        for norm, by_species in result.errors.items()
        for species, error in by_species.items()
    }


def _distances(coarse: Result, fine: Result) -> dict[str, float]:
    """The distances in L² between two results, by quadrature on the coarse mesh or its surfaces."""
    problem, discretization = coarse.problem, coarse._discretization
    dimension = discretization.basis.space_dimension

    def norms(basis: Basis) -> np.ndarray:
        x, weights = _quadrature(basis)
        x = x[:, :dimension]
        differences = coarse.sample(x, fields=True) - fine.sample(x, fields=True)
        return np.sqrt(weights @ differences**2)

    distances = norms(discretization.basis)
    if discretization.surface:
        skin, first = discretization.surface.placement.skin, len(problem.names)
        distances[first:] = norms(skin.basis)[first:] / np.sqrt(skin.breadth)
    return {f"l2_{name}": norm for name, norm in zip(problem.all_names, distances, strict=True)}


def _quadrature(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of a fine rule on all ranks' cells."""
    batches = list(basis.batches(*reference.quadrature(basis.cell, 2 * basis.degree + 4)))

    def of_all_ranks(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(basis.comm.allgather(np.concatenate(arrays)))

    x = of_all_ranks([points.x.mT.reshape(-1, basis.space_dimension) for points in batches])
    return x, of_all_ranks([points.weights.ravel() for points in batches])
