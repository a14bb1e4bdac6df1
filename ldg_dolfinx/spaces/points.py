"""Sets of points in cells or on facets, with the geometry there."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..errors import InputError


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
        return self._geometry(0)[0]

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature weights on the physical cells."""
        assert self._reference_weights is not None
        return self._reference_weights * np.abs(_determinant(self.jacobian()))

    @property
    def normal(self) -> np.ndarray:
        raise InputError("The facet normal can only be used in a boundary flux.")

    def _geometry(self, order: int) -> np.ndarray:
        geometry = self.mesh.geometry
        nodes = geometry.x[geometry.dofmaps[0][self.cells], : geometry.dim]
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return nodes.mT @ self.tabulate(element, order)

    def jacobian(self) -> np.ndarray:
        """∂xᵢ/∂Xⱼ, as (cells, points, i, j)."""
        return self._geometry(1)[1:].transpose(1, 3, 2, 0)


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
        return self._area / np.linalg.norm(self._area, axis=1, keepdims=True)

    @cached_property
    def _area(self) -> np.ndarray:
        """The outward normal times the area per unit reference area: Nanson's formula."""
        cell = self.mesh.basix_cell()
        if cell == basix.CellType.interval:
            reference = np.array([[-1.0], [1.0]])
        else:
            tangents = basix.cell.facet_jacobians(cell)
            sizes = np.sqrt(np.linalg.det(tangents.mT @ tangents))
            reference = basix.cell.facet_outward_normals(cell) * sizes[:, None]
        jacobian = self.jacobian()
        cofactors = np.linalg.inv(jacobian) * np.abs(_determinant(jacobian))[..., None, None]
        return np.einsum("cqji,cj->ciq", cofactors, reference[self._facets])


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
