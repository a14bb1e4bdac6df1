"""Sets of points in cells or on facets, with the geometry there."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...base.errors import InputError
from . import reference

_ROUND_OFF = 8 * np.finfo(float).eps
"""Of the coordinates of the nodes of a cell that is affine."""


class Changing(fem.Function):
    """One that gets new values during a run, so that nobody may keep them."""


class Points:
    """The same number of points in each of `cells`.

    `reference` holds one set of reference coordinates, or several, of which each cell uses the one
    numbered in `which`. Arrays have the shape (cells, *value shape, points).
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: np.ndarray,
        reference: np.ndarray,
        weights: np.ndarray | None = None,
        which: np.ndarray | None = None,
    ) -> None:
        self.mesh = mesh
        self.cells = cells
        self._reference = reference if reference.ndim == 3 else reference[None]
        self._reference_weights = weights
        self._which = which
        self._values: dict[fem.Function, np.ndarray] = {}

    def tabulate(self, element: basix.finite_element.FiniteElement, order: int = 0) -> np.ndarray:
        """Basis functions, as (derivatives, cells or 1, functions, points)."""
        sets, points, dimension = self._reference.shape
        table = element.tabulate(order, self._reference.reshape(-1, dimension))[..., 0]
        table = table.reshape(len(table), sets, points, element.dim).mT
        return np.ascontiguousarray(table if self._which is None else table[:, self._which])

    def moments(
        self, element: basix.finite_element.FiniteElement, weighted: np.ndarray
    ) -> np.ndarray:
        """∫ v φ as (cell, row, function), from v times the weights as (cell, row, point)."""
        table = self.tabulate(element)[0].mT
        return np.tensordot(weighted, table[0], 1) if self._which is None else weighted @ table

    @property
    def places(self) -> np.ndarray:
        """The reference coordinates, as (cells or 1, points, axis)."""
        return self._reference if self._which is None else self._reference[self._which]

    def first(self, repeats: int) -> "Points":
        """The first point of the first cell, this many times."""
        return Points(self.mesh, np.full(repeats, self.cells[0]), self._reference[0, :1])

    def values_of(self, function: fem.Function) -> np.ndarray:
        if function not in self._values or isinstance(function, Changing):
            self._values[function] = self.evaluate(function)
        return self._values[function]

    def evaluate(self, function: fem.Function) -> np.ndarray:
        space = function.function_space
        element = space.ufl_element()
        if space.mesh is not self.mesh or element.family_name != "P":
            raise InputError(
                f"The Function '{function.name}' must be in a Lagrange or DG space on the "
                "problem's mesh. Interpolate it first."
            )
        values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[self.cells]]
        table = self.tabulate(element.basix_element)[0]
        return (values.mT @ table).reshape(len(self.cells), *function.ufl_shape, table.shape[-1])

    @cached_property
    def x(self) -> np.ndarray:
        return self.positions()

    def positions(self) -> np.ndarray:
        nodes, table = self._nodes(), self.tabulate(self._element)[0]
        return np.tensordot(nodes, table[0], 1) if self._which is None else nodes @ table

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature weights on the physical cells."""
        assert self._reference_weights is not None
        return self._reference_weights * np.abs(_determinant(self.distinct_jacobians()))

    @property
    def normal(self) -> np.ndarray:
        raise InputError("The facet normal can only be used in a boundary flux.")

    def jacobian(self) -> np.ndarray:
        """∂xᵢ/∂Xⱼ, as (cells, points, i, j)."""
        jacobians = self.distinct_jacobians()
        shape = len(self.cells), self._reference.shape[1], *jacobians.shape[2:]
        return np.broadcast_to(jacobians, shape)

    def distinct_jacobians(self) -> np.ndarray:
        """As `jacobian`, but with only one point if all the cells are affine."""
        nodes = self._nodes()
        if (frames := self._frames(nodes)) is not None:
            return frames[:, None]
        return (nodes @ self.tabulate(self._element, 1)[1:]).transpose(1, 3, 2, 0)

    @property
    def _element(self) -> basix.finite_element.FiniteElement:
        return self.mesh.ufl_domain().ufl_coordinate_element().basix_element

    def _nodes(self) -> np.ndarray:
        """As (cell, axis, node). The first is the image of the reference cell's origin."""
        geometry = self.mesh.geometry
        return geometry.x.take(geometry.dofmaps[0][self.cells], axis=0)[..., : geometry.dim].mT

    def _frames(self, nodes: np.ndarray) -> np.ndarray | None:
        """The Jacobians (cell, i, j), or None unless all the cells are affine."""
        places, edges = self._element.points, nodes - nodes[..., :1]
        frames = edges[..., reference.axis_corners(self.mesh.basix_cell())]
        misfit = np.abs(np.tensordot(frames, places.T, 1) - edges)
        sizes = np.abs(nodes[..., :1]) + np.abs(frames).sum(axis=2, keepdims=True)
        return frames if (misfit <= _ROUND_OFF * sizes).all() else None


class FacetPoints(Points):
    """Quadrature points on boundary facets. `facets` has each one's number in its cell."""

    def __init__(
        self,
        mesh: Mesh,
        cells: np.ndarray,
        reference: np.ndarray,
        weights: np.ndarray,
        which: np.ndarray,
        facets: np.ndarray | None = None,
    ) -> None:
        super().__init__(mesh, cells, reference, weights, which)
        self._facets = which if facets is None else facets

    @cached_property
    def weights(self) -> np.ndarray:
        return self._reference_weights * np.linalg.norm(self._area, axis=1)

    @property
    def normal(self) -> np.ndarray:
        normals = self._area / np.linalg.norm(self._area, axis=1, keepdims=True)
        return np.broadcast_to(normals, (*normals.shape[:2], self._reference.shape[1])).copy()

    @cached_property
    def _area(self) -> np.ndarray:
        """The outward normal times the area per unit reference area: Nanson's formula.

        It has only one point if all the cells are affine.
        """
        areas = reference.facet_areas(self.mesh.basix_cell())
        jacobian = self.distinct_jacobians()
        cofactors = np.linalg.inv(jacobian) * np.abs(_determinant(jacobian))[..., None, None]
        return np.einsum("cqji,cj->ciq", cofactors, areas[self._facets])


def require(holds: np.ndarray, points: Points, message: str, advice: str = "") -> None:
    """Raise `message` with a place where `holds`, of shape (cells, …, points), is false."""
    if not holds.all():
        cell, *_, point = np.argwhere(~holds)[0]
        place = ", ".join(f"{x:.6g}" for x in points.x[cell, :, point])
        raise InputError(f"{message} at x = ({place}). {advice}".strip())


def _determinant(J: np.ndarray) -> np.ndarray:
    """Far faster than LAPACK on matrices this small."""
    match J.shape[-1]:
        case 1:
            return J[..., 0, 0]
        case 2:
            return J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    return (J[..., 0] * np.cross(J[..., 1], J[..., 2])).sum(axis=-1)
