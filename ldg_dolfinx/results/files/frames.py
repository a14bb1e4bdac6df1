"""The densities and fields on a lattice in each cell, as files and pictures hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from ...formulas.instant import Instant
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from ...physics.discretization import Discretization


class XdmfCell(NamedTuple):
    """A kind of cell in XDMF: its name there, and Basix's vertices in XDMF's order."""

    name: str
    vertices: list[int]


XDMF_CELLS = {
    CellType.interval: XdmfCell("Polyline", [0, 1]),
    CellType.triangle: XdmfCell("Triangle", [0, 1, 2]),
    CellType.quadrilateral: XdmfCell("Quadrilateral", [0, 1, 3, 2]),
    CellType.tetrahedron: XdmfCell("Tetrahedron", [0, 1, 2, 3]),
    CellType.hexahedron: XdmfCell("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass
class Frames:
    """The densities and fields of a whole mesh at some times, on a lattice in each cell.

    The lattice divides a cell into *pieces*, which are smaller cells of the same kind.

    names: the species, followed by the fields.
    space_dimension: the number of coordinates. It exceeds the `dimension` on a curve or a surface.
    points: as (point, 3), one cell's lattice after another.
    cells: as (piece, corner), the numbers of the points at the corners of each piece.
    values: from the index of a time to an array (name, point). It is NaN outside a species' region.
    surface: the frames of the problem's surfaces, if it has any.
    """

    species: list[str]
    names: list[str]
    cell: CellType
    space_dimension: int
    points: np.ndarray
    cells: np.ndarray
    times: list[float]
    values: Callable[[int], np.ndarray]
    surface: "Frames | None" = None

    @property
    def dimension(self) -> int:
        return self.lattice.shape[1]

    @property
    def is_manifold(self) -> bool:
        return self.dimension < self.space_dimension

    @cached_property
    def divisions(self) -> int:
        """The number of parts into which the lattice divides each edge of a cell.

        The ratio of points to pieces gives it away, since that falls as the lattice gets finer.
        """
        for divisions in count(1):
            points, pieces = reference.subdivision(self.cell, divisions)
            if len(points) * len(self.cells) <= len(pieces) * len(self.points):
                break
        return divisions

    @cached_property
    def lattice(self) -> np.ndarray:
        """The lattice in the reference cell, as (point, axis)."""
        points, _ = reference.subdivision(self.cell, self.divisions)
        return points

    def nodes(self, places: np.ndarray) -> np.ndarray:
        """The numbers of the points at some places of the lattice, as (cell, place).

        `places` are in the reference cell, as (place, axis).
        """
        nearest = np.abs(places[:, None] - self.lattice).sum(axis=2).argmin(axis=1)
        first_points = np.arange(0, len(self.points), len(self.lattice))
        return first_points[:, None] + nearest

    def edges(self) -> np.ndarray:
        """The numbers of the points along each edge of each cell, as (edge, point)."""
        steps = np.linspace(0, 1, self.divisions + 1)
        ends = basix.geometry(self.cell)[np.array(basix.topology(self.cell)[1])]
        return np.concatenate(
            [self.nodes(start + np.outer(steps, end - start)) for start, end in ends]
        )


class Grid(NamedTuple):
    """The bulk, or all surfaces together, as files and pictures show them.

    species, names: as in `Frames`. They are the first components of the `discretization`.
    """

    discretization: Discretization
    species: Sequence[str]
    names: Sequence[str]


def grid_of_bulk(discretization: Discretization) -> Grid:
    problem = discretization.problem
    return Grid(discretization, problem.model.species, problem.names)


def grid_of_surface(discretization: Discretization) -> Grid:
    assert discretization.surface
    species = discretization.problem.surface_species
    return Grid(discretization.surface.discretization, species, species)


def lattice_points(basis: Basis) -> np.ndarray:
    """The coordinates of the lattice's points, as (owned cell, point, 3)."""
    lattice, _ = reference.output_lattice(basis.cell, basis.degree, inset=0)
    x = np.concatenate([points.x.mT for points in basis.batches(lattice)])
    return np.pad(x, ((0, 0), (0, 0), (0, 3 - basis.space_dimension)))


def lattice_pieces(basis: Basis, cells: range) -> np.ndarray:
    """The numbers of the points at the corners of these cells' pieces, as (cell, piece, corner)."""
    lattice, pieces = reference.output_lattice(basis.cell, basis.degree)
    first_points = len(lattice) * np.array(cells, dtype=np.int64)
    return first_points[:, None, None] + pieces[:, XDMF_CELLS[basis.cell].vertices]


def lattice_values(grid: Grid, instant: Instant, W: np.ndarray) -> np.ndarray:
    """The user's densities and fields on the lattice, as (owned cell, name, point).

    A species is NaN outside its region.
    """
    discretization, basis = grid.discretization, grid.discretization.basis
    lattice, _ = reference.output_lattice(basis.cell, basis.degree)
    table = basis.tabulate(lattice)
    by_batch = [
        discretization.densities(instant, points, W[points.cells] @ table)
        for points in basis.batches(lattice)
    ]
    values = discretization.equations.origins.values_to_user(np.concatenate(by_batch).mT).mT
    values = np.where(discretization.excluded[: basis.owned, :, None], np.nan, values)
    return values[:, : len(grid.names)]


def frames_of(grid: Grid, outputs: Sequence[tuple[Instant, np.ndarray]]) -> Frames:
    """The frames of these instants and their coefficients of w.

    Each rank gets the whole mesh. All call it together, and ask for the same values together.
    """
    basis = grid.discretization.basis
    points = basis.gathered(lattice_points(basis))
    pieces = lattice_pieces(basis, range(len(points)))

    def values(index: int) -> np.ndarray:
        return np.hstack(list(basis.gathered(lattice_values(grid, *outputs[index]))))

    return Frames(
        species=list(grid.species),
        names=list(grid.names),
        cell=basis.cell,
        space_dimension=basis.space_dimension,
        points=points.reshape(-1, 3),
        cells=np.concatenate(pieces),
        times=[instant.time for instant, _ in outputs],
        values=values,
    )
