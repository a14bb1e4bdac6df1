"""The interior faces that this rank owns, with points that both of their cells share."""

import basix
import numpy as np
from dolfinx import fem

from ...formulas.compiling.native import Struct
from . import reference
from .basis import Basis, in_batches
from .points import FacetPoints

_INSET = 1e-10


class Faces:
    """sides: (face, side, 2), a cell and the face's number in it. `cells` is the first of these.

    A cell sees a face in one of a few ways. `views` (face, side) says in which, `shared`
    (view, point, axis) has the points' reference coordinates, and `tables` (view, basis function,
    point) the basis there. `weights` is (face, point).
    """

    def __init__(self, basis: Basis, sides: np.ndarray | None = None, degree: int = 0) -> None:
        """`degree` is that of the quadrature, unless it is the basis's own."""
        degree = degree or basis.quadrature_degree
        self.basis, d, topology = basis, basis.dimension, basis.mesh.topology
        for pair in ((d - 1, d), (d, d - 1), (d, 0)):
            topology.create_connectivity(*pair)
        self.sides = _all_sides(basis) if sides is None else sides
        self.cells = np.ascontiguousarray(self.sides[..., 0])
        self.h = basis.diameters[self.cells].min(axis=1)

        corners = basix.geometry(basis.cell)
        vertices = topology.connectivity(d, 0).array.reshape(-1, len(corners))[self.cells]
        first = np.array(basix.topology(basis.cell)[d - 1])[self.sides[:, 0, 1]]
        shared = np.take_along_axis(vertices[:, 0], first, axis=1)
        second = (shared[:, :, None] == vertices[:, 1, None]).argmax(axis=2)
        lists = np.stack([first, second], axis=1).reshape(-1, first.shape[1])
        # A rank without faces needs a table too.
        lists = np.concatenate([lists, [basix.topology(basis.cell)[d - 1][0]]])
        seen, views = np.unique(lists, axis=0, return_inverse=True)
        self.views = views[:-1].reshape(-1, 2).astype(np.int32)

        self._rule = rule = reference.facet_quadrature(basis.cell, degree)
        self.shared = _corner_weights(basis, degree) @ corners[seen]
        self.tables = np.array([basis.tabulate(points) for points in self.shared])
        self.weights = np.empty((len(self.cells), self.tables.shape[2]))
        for rows in in_batches(*self.weights.shape):
            cells, numbers = self.sides[rows, 0].T
            self.weights[rows] = FacetPoints(basis.mesh, cells, *rule, which=numbers).weights
        self._reference = self.shared + _INSET * (corners.mean(axis=0) - self.shared)
        self.record = Struct(len(self.cells), self.cells, self.views, self.tables, self.weights)
        """For the C code, as terms/faces.h has it."""

    def part(self, chosen: np.ndarray, flipped: np.ndarray) -> "Faces":
        return Faces(self.basis, self.ordered(flipped)[chosen])

    def ordered(self, flipped: np.ndarray) -> np.ndarray:
        """The `sides`, with those of some faces exchanged."""
        return np.where(flipped[:, None, None], self.sides[:, ::-1], self.sides)

    def points(self, side: int, rows: slice = slice(None)) -> FacetPoints:
        """They lie a hair inside that side's cell, so that data which jump show its value."""
        cells, numbers = self.sides[rows, side].T
        given = self._reference, self._rule[1], self.views[rows, side], numbers
        return FacetPoints(self.basis.mesh, cells, *given)


def _all_sides(basis: Basis) -> np.ndarray:
    d, topology = basis.dimension, basis.mesh.topology
    owned = topology.index_map(d - 1).size_local
    inner = np.flatnonzero(np.diff(topology.connectivity(d - 1, d).offsets)[:owned] == 2)
    kind = fem.IntegralType.interior_facet
    return fem.compute_integration_domains(kind, topology, inner.astype(np.int32)).reshape(-1, 2, 2)


def _corner_weights(basis: Basis, degree: int) -> np.ndarray:
    """The quadrature points of a face as combinations of its corners."""
    if basis.dimension == 1:
        return np.ones((1, 1))
    facet = reference.facet_type(basis.cell)
    points, _ = reference.quadrature(facet, degree)
    return basix.create_element(basix.ElementFamily.P, facet, 1).tabulate(0, points)[0, ..., 0]
