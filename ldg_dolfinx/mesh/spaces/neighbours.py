"""What each cell sees across its own facets, for loops that visit cells and not faces."""

import basix
import numpy as np
from basix import CellType

from . import reference
from .basis import Basis
from .faces import Faces
from .points import FacetPoints

_SAME_POINT = 1e-8
"""Two points of the reference cell are the same if they are closer than this."""


def is_box(cell: CellType) -> bool:
    """Return whether it is a quadrilateral or a hexahedron. An interval counts as a simplex."""
    return cell in (CellType.quadrilateral, CellType.hexahedron)


class Neighbours:
    """The neighbour beyond each facet of this rank's cells, ghosts included.

    Where there is none, a cell is its own neighbour. On a simplex, the facets are in Basix's order.
    On a box they are the lower and the upper one of each axis in turn. The points that a quadrature
    of this `degree` has on all of them are the cell's *rim*, and are numbered facet by facet.

    cells: the neighbour, as (cell, facet).
    matching: as (cell, facet, point), the same point's number on the neighbour's rim, in the
        smallest type that holds it.
    rim: the reference coordinates, as (facet, point, axis).
    """

    def __init__(self, basis: Basis, degree: int) -> None:
        self._basis = basis
        self.degree = degree
        points, self._weights = reference.facet_quadrature(basis.cell, degree)
        self._basix_numbers = _facet_order(basis.cell)
        self._positions = np.argsort(self._basix_numbers)
        self.rim = points[self._basix_numbers]

        faces = Faces(basis, _sides_of_local_faces(basis), degree)
        local_cells = np.arange(basis.local, dtype=np.int32)
        self.cells = local_cells[:, None].repeat(len(self.rim), axis=1)
        self.cells[faces.cells, self._facets_of(faces)] = faces.cells[:, ::-1]
        self.matching = self._matching_points(faces)

    def on_boundary(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each of the mesh's boundary `facets`, and its number in that cell."""
        cells, basix_numbers = self._basis.facet_cells(facets)
        return cells, self._positions[basix_numbers]

    def by_facet(self, faces: Faces, values: np.ndarray) -> np.ndarray:
        """Turn values (face, side, …) on the faces that each rank owns into (owned cell, facet, …).

        They are 0 on the boundary. All ranks must call it together.
        """
        on_facets = np.zeros((*self.cells.shape, *values.shape[2:]))
        on_facets[faces.cells, self._facets_of(faces)] = values
        return self._basis.sum_ghosts(on_facets)

    def points(self, cells: np.ndarray, facet: int) -> FacetPoints:
        """Return the rim's points on one facet of these cells."""
        return FacetPoints(
            self._basis.mesh,
            cells,
            reference=self.rim,
            weights=self._weights,
            which=np.full(len(cells), facet),
            facets=np.full(len(cells), self._basix_numbers[facet]),
        )

    def means_of_basis(self) -> np.ndarray:
        """Return the basis functions' means on the reference facets, as (facet, basis function)."""
        tables = np.array([self._basis.tabulate(points) for points in self.rim])
        return tables @ self._weights / self._weights.sum()

    def reference_normals(self) -> np.ndarray:
        """Return the reference cell's outward normal times the weights, as (axis, facet, point)."""
        areas = reference.facet_areas(self._basis.cell)[self._basix_numbers]
        return areas.T[:, :, None] * self._weights

    def _facets_of(self, faces: Faces) -> np.ndarray:
        """Return each face's number among the facets of its two cells, as (face, side)."""
        return self._positions[faces.sides[..., 1]]

    def _matching_points(self, faces: Faces) -> np.ndarray:
        """Compute `matching`. A point on the boundary matches itself."""
        facet_count, point_count, dimension = self.rim.shape
        rim = self.rim.reshape(-1, dimension)
        distances = np.linalg.norm(faces.reference_points[:, :, None] - rim, axis=-1)
        assert distances.min(axis=-1).max() < _SAME_POINT, (
            "the facets' quadrature must be symmetric"
        )
        numbers = np.arange(len(rim), dtype=np.min_scalar_type(len(rim)))
        # The number of each face's points on the rims of its two cells, as (face, side, point).
        on_rim = numbers[distances.argmin(axis=-1)][faces.views]
        matching = np.tile(numbers, (self._basis.local, 1))
        matching[faces.cells[..., None], on_rim] = on_rim[:, ::-1]
        return matching.reshape(self._basis.local, facet_count, point_count)


def _facet_order(cell: CellType) -> np.ndarray:
    """Return Basix's numbers of the facets, in the order that `Neighbours` has them."""
    if not is_box(cell):
        return np.arange(len(basix.topology(cell)[-2]))
    normals = basix.cell.facet_outward_normals(cell)
    axes = np.abs(normals).argmax(axis=1)
    is_upper = normals.sum(axis=1) > 0
    return np.argsort(2 * axes + is_upper)


def _sides_of_local_faces(basis: Basis) -> np.ndarray:
    """Return `Faces.sides` for every face that has both of its cells on this rank, owned or not."""
    dimension = basis.dimension
    cells_of_face = basis.mesh.topology.connectivity(dimension - 1, dimension)
    faces_of_cell = basis.mesh.topology.connectivity(dimension, dimension - 1)
    faces = np.flatnonzero(np.diff(cells_of_face.offsets) == 2)
    cells = cells_of_face.array[cells_of_face.offsets[faces, None] + [0, 1]]
    facet_count = len(basix.topology(basis.cell)[dimension - 1])
    facets = faces_of_cell.array.reshape(basis.local, facet_count)[cells]
    numbers = (facets == faces[:, None, None]).argmax(axis=2)
    return np.stack([cells, numbers], axis=2).astype(np.int32)
