"""Interior faces, with quadrature points that both of their cells share."""

import basix
import numpy as np
from dolfinx import fem

from ...formulas.compiling.native import Struct
from . import reference
from .basis import Basis, in_batches
from .points import FacetPoints

_INSET = 1e-10
"""The share of their way to the cell's centre by which the `points` of a side are moved."""


class Faces:
    """Some interior faces, by default those that this rank owns.

    A cell sees a face in one of a few ways, which depend on the facet and on the order of its
    corners. Each such way is a *view*, and the basis is tabulated once for each.

    sides: a cell and the face's number among its facets, as (face, side, 2).
    cells: the first of those two, as (face, side).
    h: by face, the smaller of the diameters of its cells.
    views: as (face, side).
    reference_points: the quadrature's points in the reference cell, as (view, point, axis).
    tables: the basis at those points, as (view, basis function, point).
    weights: those of the quadrature, as (face, point).
    record: the C struct `Faces` of physics/assembly/faces.h.
    """

    def __init__(self, basis: Basis, sides: np.ndarray | None = None, degree: int = 0) -> None:
        """`degree` is that of the quadrature, or 0 for the basis's own."""
        degree = degree or basis.quadrature_degree
        self.basis = basis
        dimension = basis.dimension
        topology = basis.mesh.topology
        topology.create_connectivity(dimension - 1, dimension)
        topology.create_connectivity(dimension, dimension - 1)
        topology.create_connectivity(dimension, 0)
        self.sides = _sides_of_owned_faces(basis) if sides is None else sides
        self.cells = np.ascontiguousarray(self.sides[..., 0])
        self.h = basis.diameters[self.cells].min(axis=1)

        corners = basix.geometry(basis.cell)
        corners_of_views, self.views = _views(basis, self.sides)
        self.reference_points = _corner_weights(basis, degree) @ corners[corners_of_views]
        to_centre = corners.mean(axis=0) - self.reference_points
        self._inset_points = self.reference_points + _INSET * to_centre
        self.tables = np.array([basis.tabulate(points) for points in self.reference_points])

        points, self._reference_weights = reference.facet_quadrature(basis.cell, degree)
        self.weights = np.empty((len(self.cells), self.tables.shape[2]))
        for rows in in_batches(*self.weights.shape):
            cells, numbers = self.sides[rows, 0].T
            batch = FacetPoints(basis.mesh, cells, points, self._reference_weights, which=numbers)
            self.weights[rows] = batch.weights
        self.record = Struct(
            len(self.cells),
            self.cells,
            self.views,
            self.tables,
            self.weights,
        )

    def part(self, chosen: np.ndarray, flipped: np.ndarray) -> "Faces":
        """Return the `chosen` faces, with the two sides exchanged where `flipped` holds."""
        return Faces(self.basis, self.ordered(flipped)[chosen])

    def ordered(self, flipped: np.ndarray) -> np.ndarray:
        """Return the `sides`, exchanged on the faces where `flipped` holds."""
        return np.where(flipped[:, None, None], self.sides[:, ::-1], self.sides)

    def points(self, side: int, rows: slice = slice(None)) -> FacetPoints:
        """Return the quadrature's points on some faces, as the cells on one side see them.

        They lie a hair inside those cells, so that data which jump show that side's value.
        """
        cells, numbers = self.sides[rows, side].T
        return FacetPoints(
            self.basis.mesh,
            cells,
            reference=self._inset_points,
            weights=self._reference_weights,
            which=self.views[rows, side],
            facets=numbers,
        )


def _sides_of_owned_faces(basis: Basis) -> np.ndarray:
    """Return `Faces.sides` for the interior faces that this rank owns."""
    dimension = basis.dimension
    topology = basis.mesh.topology
    owned = topology.index_map(dimension - 1).size_local
    cell_counts = np.diff(topology.connectivity(dimension - 1, dimension).offsets)[:owned]
    faces = np.flatnonzero(cell_counts == 2).astype(np.int32)
    kind = fem.IntegralType.interior_facet
    return fem.compute_integration_domains(kind, topology, faces).reshape(-1, 2, 2)


def _views(basis: Basis, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the ways in which cells see these faces.

    Return the cell's corners that make up the face as (view, corner of the face), and each side's
    view as (face, side). The corners of a face are in the order in which its first cell has them.
    """
    corners_of_facets = np.array(basix.topology(basis.cell)[basis.dimension - 1])
    corner_count = len(basix.geometry(basis.cell))
    connectivity = basis.mesh.topology.connectivity(basis.dimension, 0)
    vertices = connectivity.array.reshape(-1, corner_count)[sides[..., 0]]
    in_first_cell = corners_of_facets[sides[:, 0, 1]]
    face_vertices = np.take_along_axis(vertices[:, 0], in_first_cell, axis=1)
    in_second_cell = (face_vertices[:, :, None] == vertices[:, 1, None]).argmax(axis=2)
    by_side = np.stack([in_first_cell, in_second_cell], axis=1).reshape(-1, in_first_cell.shape[1])
    # One more is appended, since a rank without faces needs a table too.
    by_side = np.concatenate([by_side, corners_of_facets[:1]])
    corners_of_views, views = np.unique(by_side, axis=0, return_inverse=True)
    return corners_of_views, views[:-1].reshape(-1, 2).astype(np.int32)


def _corner_weights(basis: Basis, degree: int) -> np.ndarray:
    """Write a face's quadrature points as combinations of its corners, as (point, corner)."""
    if basis.dimension == 1:
        return np.ones((1, 1))
    facet = reference.facet_type(basis.cell)
    points, _ = reference.quadrature(facet, degree)
    return reference.corner_weights(facet, points)
