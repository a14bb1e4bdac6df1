"""What each cell sees across its own facets, for loops that visit cells and not faces."""

import basix
import numpy as np
from basix import CellType

from . import reference
from .basis import Basis
from .faces import Faces
from .points import FacetPoints


def is_box(cell: CellType) -> bool:
    return cell in (CellType.quadrilateral, CellType.hexahedron)


class Neighbours:
    """Of all of this rank's cells, ghosts included. A cell without one is its own neighbour.

    A cell's facets are in Basix's order on a simplex. On a box they are the lower and the upper
    one of each axis in turn. Their points in a quadrature of this `degree` are its *rim*.

    cells: (cell, facet), the neighbour.
    matching: (cell, facet, point), the same point's number on the neighbour's rim, in the
        smallest type that holds it.
    rim: (facet, point, axis), the reference coordinates.
    """

    def __init__(self, basis: Basis, degree: int) -> None:
        self._basis, self.degree, d = basis, degree, basis.dimension
        points, self._weights = reference.facet_quadrature(basis.cell, degree)
        self._numbers = np.arange(len(points))  # Basix's, for each facet
        if is_box(basis.cell):
            normals = basix.cell.facet_outward_normals(basis.cell)
            self._numbers = np.argsort(2 * np.abs(normals).argmax(axis=1) + (normals.sum(1) > 0))
        self.rim = points[self._numbers]
        self._position = np.argsort(self._numbers)

        faces = Faces(basis, _all_sides(basis), degree)
        facets, count = self.facets_of(faces), self.rim.shape[1]
        distances = np.linalg.norm(faces.shared[:, :, None] - self.rim.reshape(-1, d), axis=-1)
        assert distances.min(axis=-1).max() < 1e-8, "the facets' quadrature must be symmetric"
        numbers = np.arange(distances.shape[-1], dtype=np.min_scalar_type(distances.shape[-1]))
        on_rim = numbers[distances.argmin(axis=-1)][faces.views]

        own = np.arange(basis.local, dtype=np.int32)
        self.cells = own[:, None].repeat(len(self.rim), axis=1)
        self.cells[faces.cells, facets] = faces.cells[:, ::-1]
        matching = np.tile(numbers, (basis.local, 1))
        matching[faces.cells[..., None], on_rim] = on_rim[:, ::-1]
        self.matching = matching.reshape(basis.local, len(self.rim), count)

    def facets_of(self, faces: Faces) -> np.ndarray:
        """Each face's number among the facets of its two cells, as (face, side)."""
        return self._position[faces.sides[..., 1]]

    def on_boundary(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each of the mesh's boundary `facets`, and its number in that cell."""
        cells, numbers = self._basis.facet_cells(facets)
        return cells, self._position[numbers]

    def by_facet(self, faces: Faces, values: np.ndarray) -> np.ndarray:
        """From values (face, side, …) on the faces that each rank owns to (owned cell, facet, …).

        They are 0 on the boundary.
        """
        spread = np.zeros((*self.cells.shape, *values.shape[2:]))
        spread[faces.cells, self.facets_of(faces)] = values
        return self._basis.sum_ghosts(spread)

    def points(self, cells: np.ndarray, facet: int) -> FacetPoints:
        """The rim's points on one facet of these cells."""
        which, numbers = np.full(len(cells), facet), np.full(len(cells), self._numbers[facet])
        return FacetPoints(self._basis.mesh, cells, self.rim, self._weights, which, numbers)

    def means_of_basis(self) -> np.ndarray:
        """Of each basis function on each of the reference cell's facets."""
        tables = np.array([self._basis.tabulate(points) for points in self.rim])
        return tables @ self._weights / self._weights.sum()

    def reference_normals(self) -> np.ndarray:
        """The reference cell's outward normal times the weights, as (axis, facet, point)."""
        areas = reference.facet_areas(self._basis.cell)[self._numbers]
        return areas.T[:, :, None] * self._weights


def _all_sides(basis: Basis) -> np.ndarray:
    """As `Faces.sides`, for every face that has both of its cells on this rank."""
    d, topology = basis.dimension, basis.mesh.topology
    cells, facets = topology.connectivity(d - 1, d), topology.connectivity(d, d - 1)
    inner = np.flatnonzero(np.diff(cells.offsets) == 2)
    pairs = cells.array[cells.offsets[inner, None] + [0, 1]]
    own = facets.array.reshape(basis.local, len(basix.topology(basis.cell)[d - 1]))[pairs]
    return np.stack([pairs, (own == inner[:, None, None]).argmax(axis=2)], axis=2).astype(np.int32)
