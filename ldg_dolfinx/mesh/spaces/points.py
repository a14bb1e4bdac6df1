"""Sets of points in cells or on facets, with the geometry there."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...base.errors import InputError
from .reference import axis_corners, facet_areas

_ROUND_OFF = 8 * np.finfo(float).eps
"""A cell is affine if an affine map gives its nodes to within this share of their coordinates."""


class ChangingFunction(fem.Function):
    """A function that gets new values during a run, so that nobody may keep its old ones."""


class Points:
    """The same number of points in each of the `cells`.

    Values at the points have the shape (cell, *value shape, point).

    reference: the reference coordinates. They are (point, axis) if all cells have the same, or else
        (set, point, axis).
    weights: those of a quadrature on the reference cell, as (point) or as (cell, point).
    which: by cell, the set that it uses, if there are several.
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
        """Evaluate an element's basis and its reference derivatives up to this `order`.

        The result is (derivative, cell or 1, basis function, point), with the values first.
        """
        sets, points, dimension = self._reference.shape
        table = element.tabulate(order, self._reference.reshape(-1, dimension))[..., 0]
        table = table.reshape(len(table), sets, points, element.dim).mT
        return np.ascontiguousarray(table if self._which is None else table[:, self._which])

    def moments(
        self, element: basix.finite_element.FiniteElement, weighted: np.ndarray
    ) -> np.ndarray:
        """Return ∫ v φ as (cell, row, basis function), from v · weights as (cell, row, point)."""
        table = self.tabulate(element)[0].mT
        return np.tensordot(weighted, table[0], 1) if self._which is None else weighted @ table

    @property
    def places(self) -> np.ndarray:
        """The reference coordinates, as (cell or 1, point, axis)."""
        return self._reference if self._which is None else self._reference[self._which]

    def first(self, repeats: int) -> "Points":
        """Return the first point of the first cell, as if it were `repeats` cells of one point."""
        return Points(self.mesh, np.full(repeats, self.cells[0]), self._reference[0, :1])

    def values_of(self, function: fem.Function) -> np.ndarray:
        """Return what `evaluate` does, and keep that unless it is a `ChangingFunction`."""
        if function not in self._values or isinstance(function, ChangingFunction):
            self._values[function] = self.evaluate(function)
        return self._values[function]

    def evaluate(self, function: fem.Function) -> np.ndarray:
        """Compute the values of a function on the same mesh, as (cell, *value shape, point)."""
        space = function.function_space
        element = space.ufl_element()
        if space.mesh is not self.mesh or element.family_name != "P":
            raise InputError(
                f"The Function '{function.name}' must be in a Lagrange or DG space on the "
                "problem's mesh. Interpolate it first."
            )
        coefficients = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[self.cells]]
        table = self.tabulate(element.basix_element)[0]
        values = coefficients.mT @ table
        return values.reshape(len(self.cells), *function.ufl_shape, table.shape[-1])

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates in the mesh, as (cell, axis, point)."""
        return self.positions()

    def positions(self) -> np.ndarray:
        """Compute `x` without keeping it."""
        nodes = self._nodes()
        table = self.tabulate(self._geometry_element)[0]
        return np.tensordot(nodes, table[0], 1) if self._which is None else nodes @ table

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature's weights in the mesh, as (cell, point)."""
        assert self._reference_weights is not None
        return self._reference_weights * np.abs(_determinant(self.distinct_jacobians()))

    @property
    def normal(self) -> np.ndarray:
        """Only `FacetPoints` have one, so this raises."""
        raise InputError("The facet normal can only be used in a boundary flux.")

    def jacobian(self) -> np.ndarray:
        """Return ∂xᵢ/∂Xⱼ for the reference coordinates X, as (cell, point, i, j), read-only."""
        jacobians = self.distinct_jacobians()
        shape = len(self.cells), self._reference.shape[1], *jacobians.shape[2:]
        return np.broadcast_to(jacobians, shape)

    def distinct_jacobians(self) -> np.ndarray:
        """Return the `jacobian`, but at only one point if all the cells are affine."""
        nodes = self._nodes()
        affine_jacobians = self._affine_jacobians(nodes)
        if affine_jacobians is not None:
            return affine_jacobians[:, None]
        derivatives = self.tabulate(self._geometry_element, order=1)[1:]
        return (nodes @ derivatives).transpose(1, 3, 2, 0)

    @property
    def _geometry_element(self) -> basix.finite_element.FiniteElement:
        return self.mesh.ufl_domain().ufl_coordinate_element().basix_element

    def _nodes(self) -> np.ndarray:
        """Return the geometry's nodes as (cell, axis, node), the reference origin's image first."""
        geometry = self.mesh.geometry
        return geometry.x.take(geometry.dofmaps[0][self.cells], axis=0)[..., : geometry.dim].mT

    def _affine_jacobians(self, nodes: np.ndarray) -> np.ndarray | None:
        """Return the Jacobians as (cell, i, j) if all the cells are affine, or else None."""
        origins = nodes[..., :1]
        from_origin = nodes - origins
        jacobians = from_origin[..., axis_corners(self.mesh.basix_cell())]
        if_affine = np.tensordot(jacobians, self._geometry_element.points.T, 1)
        magnitudes = np.abs(origins) + np.abs(jacobians).sum(axis=2, keepdims=True)
        are_affine = (np.abs(if_affine - from_origin) <= _ROUND_OFF * magnitudes).all()
        return jacobians if are_affine else None


class FacetPoints(Points):
    """Quadrature points on one facet of each of the `cells`.

    weights: those on the reference facet.
    facets: by cell, Basix's number of that facet. By default it is the number of the cell's set.
    """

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
        """The quadrature's weights on the mesh's facets, as (cell, point)."""
        return self._reference_weights * np.linalg.norm(self._area_vectors, axis=1)

    @property
    def normal(self) -> np.ndarray:
        """The unit normal that points out of the cell, as (cell, axis, point).

        On a curve or a surface, it is tangent to that.
        """
        normals = self._area_vectors / np.linalg.norm(self._area_vectors, axis=1, keepdims=True)
        return np.broadcast_to(normals, (*normals.shape[:2], self._reference.shape[1])).copy()

    @cached_property
    def _area_vectors(self) -> np.ndarray:
        """The outward normal times the area per unit of reference area, by Nanson's formula.

        It is (cell, axis, point), with only one point if all the cells are affine.
        """
        reference_areas = facet_areas(self.mesh.basix_cell())
        jacobian = self.distinct_jacobians()
        cofactors = inverse(jacobian) * np.abs(_determinant(jacobian))[..., None, None]
        return np.einsum("cqji,cj->ciq", cofactors, reference_areas[self._facets])


def require(holds: np.ndarray, points: Points, message: str, advice: str = "") -> None:
    """Raise an InputError on this rank unless `holds`, as (cell, …, point), is true everywhere.

    Its text is the `message`, a place where that fails, and the `advice`.
    """
    if not holds.all():
        cell, *_, point = np.argwhere(~holds)[0]
        place = ", ".join(f"{x:.6g}" for x in points.x[cell, :, point])
        raise InputError(f"{message} at x = ({place}). {advice}".strip())


def inverse(J: np.ndarray) -> np.ndarray:
    """Invert Jacobians (…, i, j). On a curve or a surface, the result ignores what is normal."""
    if J.shape[-2] == J.shape[-1]:
        return np.linalg.inv(J)
    return np.linalg.solve(J.mT @ J, J.mT)


def _determinant(J: np.ndarray) -> np.ndarray:
    """Return the determinants of matrices (…, i, j). For these sizes, LAPACK is far slower.

    On a curve or a surface, it is the length or the area that the columns span.
    """
    if J.shape[-2] > J.shape[-1]:
        return np.sqrt(_determinant(J.mT @ J))
    match J.shape[-1]:
        case 1:
            return J[..., 0, 0]
        case 2:
            return J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    return (J[..., 0] * np.cross(J[..., 1], J[..., 2])).sum(axis=-1)
