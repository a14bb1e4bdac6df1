"""The densities and fields on a lattice in each cell, as files and pictures hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
from basix import CellType

from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from ...physics.discretization import Discretization
from ...physics.interfaces.state import State

TOPOLOGIES = {
    CellType.interval: ("Polyline", [0, 1]),
    CellType.triangle: ("Triangle", [0, 1, 2]),
    CellType.quadrilateral: ("Quadrilateral", [0, 1, 3, 2]),
    CellType.tetrahedron: ("Tetrahedron", [0, 1, 2, 3]),
    CellType.hexahedron: ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
"""XDMF's name of each cell, and its order of Basix's vertices."""


@dataclass
class Frames:
    """`points` (point, 3) has one cell's lattice after another, and `cells` their pieces.

    values: from the index of a time to an array (name, point). It is NaN outside a species' region.
    """

    species: list[str]
    names: list[str]
    cell: CellType
    points: np.ndarray
    cells: np.ndarray
    times: list[float]
    values: Callable[[int], np.ndarray]

    @property
    def dimension(self) -> int:
        return self.lattice.shape[1]

    @cached_property
    def divisions(self) -> int:
        """Of each edge of a cell. The finer the lattice, the fewer points a piece has to itself."""
        for parts in count(1):
            points, pieces = reference.subdivision(self.cell, parts)
            if len(points) * len(self.cells) <= len(pieces) * len(self.points):
                break
        return parts

    @cached_property
    def lattice(self) -> np.ndarray:
        """In the reference cell."""
        return reference.subdivision(self.cell, self.divisions)[0]

    def nodes(self, places: np.ndarray) -> np.ndarray:
        """The points at these `places` of the lattice, as (cell, place)."""
        nearest = np.abs(places[:, None] - self.lattice).sum(axis=2).argmin(axis=1)
        return np.arange(0, len(self.points), len(self.lattice))[:, None] + nearest


def lattice_points(basis: Basis) -> np.ndarray:
    """As (owned cell, point, 3)."""
    exact, _ = reference.output_lattice(basis.cell, basis.degree, inset=0)
    x = np.concatenate([points.x.mT for points in basis.batches(exact)])
    return np.pad(x, ((0, 0), (0, 0), (0, 3 - basis.dimension)))


def lattice_pieces(basis: Basis, cells: range) -> np.ndarray:
    """As (cell, piece, corner), for the cells of these numbers."""
    lattice, pieces = reference.output_lattice(basis.cell, basis.degree)
    firsts = len(lattice) * np.array(cells, dtype=np.int64)
    return firsts[:, None, None] + pieces[:, TOPOLOGIES[basis.cell][1]]


def lattice_values(own: Discretization, state: State) -> np.ndarray:
    """As (owned cell, name, point)."""
    basis = own.basis
    lattice, _ = reference.output_lattice(basis.cell, basis.degree)
    table = basis.tabulate(lattice)
    values = [
        own.densities(state.instant, p, state.W[p.cells] @ table) for p in basis.batches(lattice)
    ]
    shown = own.equations.origins.values_to_user(np.concatenate(values).mT).mT
    return np.where(own.excluded[: basis.owned, :, None], np.nan, shown)


def frames_of(own: Discretization, state: State) -> Frames:
    """That state alone, on all ranks."""
    basis, problem = own.basis, own.problem
    points = basis.gathered(lattice_points(basis))
    pieces, values = (
        lattice_pieces(basis, range(len(points))),
        basis.gathered(lattice_values(own, state)),
    )
    return Frames(
        *(list(problem.model.species), list(problem.names), basis.cell, points.reshape(-1, 3)),
        *(np.concatenate(pieces), [state.time], lambda _: np.hstack(list(values))),
    )
