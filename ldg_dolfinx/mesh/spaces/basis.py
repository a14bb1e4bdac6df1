"""The broken polynomial space, stored cell by cell.

Coefficients and moments are arrays of shape (cells, *value shape, basis functions).
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ...base.errors import InputError
from ...base.last_result import assert_may_communicate
from ...base.parallel import comm_of, total
from ...formulas.compiling.native import lanes
from . import reference
from .mass import MassMatrices
from .points import FacetPoints, Points

_POINTS_PER_BATCH = 2**17
"""An array of so many values takes a megabyte."""


class Basis:
    """Orthonormal polynomials of the reference cell, and the scheme's quadrature."""

    def __init__(self, mesh: Mesh, degree: int, quadrature_degree: int | None = None) -> None:
        self.mesh, self.comm = mesh, comm_of(mesh)
        self._alone = self.comm.size == 1
        self.degree, self.quadrature_degree = degree, quadrature_degree or 2 * degree + 2
        self.dimension = mesh.topology.dim
        self.cell = mesh.basix_cell()
        self.cell_map = mesh.topology.index_map(self.dimension)
        self.owned = self.cell_map.size_local
        self.local = self.owned + self.cell_map.num_ghosts
        self.cells = np.arange(self.owned, dtype=np.int32)
        self.element = element(self.cell, degree).basix_element
        self.size = self.element.dim
        self.rule = reference.quadrature(self.cell, self.quadrature_degree)
        self.table = self.tabulate(self.rule[0])
        self.constant = float(self.table[0, 0])
        self._products = np.einsum("aq,bq->qab", self.table, self.table).reshape(-1, self.size**2)
        self._per_constant = np.full(self.owned, 1 / self.constant)
        self._exchanges: dict[int, la.Vector] = {}
        self.weights = np.concatenate([points.weights for points in self.batches(*self.rule)])
        self.volumes = self.weights.sum(axis=1)
        self.diameters = mesh.h(self.dimension, np.arange(self.local, dtype=np.int32))
        flat = ~(self.volumes > 1e-14 * self.diameters[: self.owned] ** self.dimension)
        if count := int(total(self.comm, flat.sum())):
            raise InputError(f"{count} cells of the mesh have no volume. Repair the mesh.")

    def unknowns(self, species: int) -> int:
        return self.cell_map.size_global * species * self.size

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        """The basis as (functions, points)."""
        return np.ascontiguousarray(self.element.tabulate(0, points)[0, :, :, 0].T)

    def at_points(self, coefficients: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
        return _contract(coefficients, self.table if table is None else table)

    def moments(self, weighted: np.ndarray) -> np.ndarray:
        """∫ v φ, from the values of v times the quadrature weights."""
        return _contract(weighted, self.table.T)

    def mass(self, weighted: np.ndarray) -> np.ndarray:
        """∫ v φₐ φ_b, with a and b as the last two axes."""
        return _contract(weighted, self._products).reshape(*weighted.shape[:-1], *[self.size] * 2)

    def integrals(self, moments: np.ndarray) -> np.ndarray:
        """Each cell's ∫ v, from the moments of v."""
        return moments[..., 0] / self.constant

    def masses(self, moments: np.ndarray) -> np.ndarray:
        """This rank's share of each species' ∫ v, from moments (…, owned cell, species, a)."""
        return self._per_constant @ moments[..., 0]

    @cached_property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Where extremes are sought, and the basis there. The quadrature's points are first."""
        points = np.concatenate([self.rule[0], reference.output_lattice(self.cell, self.degree)[0]])
        points = np.pad(points, ((0, -len(points) % lanes()), (0, 0)), "edge")  # for full vectors
        return points, self.tabulate(points)

    @cached_property
    def mass_matrices(self) -> MassMatrices:
        """Without a medium's weight."""
        return MassMatrices(self.table, self.rule[1], self.weights)

    def project(self, moments: np.ndarray) -> np.ndarray:
        """The coefficients of the L² projection that has these moments."""
        return self.mass_matrices.solve(moments)

    def points(self, cells: np.ndarray) -> Points:
        return Points(self.mesh, cells, *self.rule)

    def centres(self, cells: np.ndarray, repeats: int = 1) -> Points:
        centre = np.tile(basix.geometry(self.cell).mean(axis=0), (repeats, 1))
        return Points(self.mesh, cells, centre)

    def batches(self, points: np.ndarray, weights: np.ndarray | None = None) -> Iterator[Points]:
        """These reference points in all owned cells, in at least one batch of bounded size."""
        for rows in in_batches(self.owned, len(points)):
            yield Points(self.mesh, self.cells[rows], points, weights)

    def facet_cells(self, facets: np.ndarray) -> np.ndarray:
        """The cell of each boundary facet, and its number in that cell, as two rows."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dimension, self.dimension - 1)
        pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
        return pairs.reshape(-1, 2).T

    def facet_points(self, facets: np.ndarray) -> FacetPoints:
        cells, numbers = self.facet_cells(facets)
        rule = reference.facet_quadrature(self.cell, self.quadrature_degree)
        return FacetPoints(self.mesh, cells, *rule, which=numbers)

    def measure(self, kind: str, domain: ufl.Mesh | None = None) -> ufl.Measure:
        """UFL's "dx", "ds" or "dS" with this quadrature, on the mesh or on a stand-in for it."""
        domain = domain or self.mesh.ufl_domain()
        if kind != "dx" and self.dimension == 1:
            return ufl.Measure(kind, domain)
        cell = self.cell if kind == "dx" else reference.facet_type(self.cell)
        # An anisotropy makes interior facets' integrands of degree 3p. Integrating those exactly
        # keeps the result independent of how the two cells see the facet.
        degree = max(self.quadrature_degree, 3 * self.degree * (kind == "dS"))
        points, weights = reference.quadrature(cell, degree)
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        return ufl.Measure(kind, domain, metadata={"quadrature_rule": "custom", **rule})

    def space(self, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, element(self.cell, self.degree, shape))

    def function(self, coefficients: np.ndarray, name: str = "f") -> fem.Function:
        """The DOLFINx function with these coefficients on the owned cells."""
        function = fem.Function(self.space(coefficients.shape[1:-1]), name=name)
        self.assign(function, coefficients)
        return function

    def assign(self, function: fem.Function, coefficients: np.ndarray) -> None:
        dofmap = function.function_space.dofmap
        rows = coefficients.reshape(self.owned, dofmap.bs, self.size)
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list[: self.owned]] = rows.mT
        function.x.scatter_forward()

    def cellwise(self, values: np.ndarray) -> fem.Function:
        """The piecewise constant function with these values on the owned cells."""
        function = fem.Function(self._constants)
        function.x.array[self._constants.dofmap.list[: self.owned, 0]] = values[: self.owned]
        function.x.scatter_forward()
        return function

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Extend values on the owned cells to the ghost cells."""
        assert_may_communicate()
        if self._alone:
            return values
        vector, array = self._exchange(values)
        array[: self.owned] = values
        vector.scatter_forward()
        return array.copy()

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Those of all ranks' owned cells, on all ranks, in the mesh's original order."""
        own = self.mesh.topology.original_cell_index[: self.owned]
        rows, parts = (np.concatenate(self.comm.allgather(array)) for array in (own, values))
        return parts[np.argsort(rows)]

    def sum_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Add what all ranks hold for a cell, on its owner."""
        assert_may_communicate()
        if self._alone:
            return values
        vector, array = self._exchange(values)
        array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        return array[: self.owned].copy()

    def _exchange(self, values: np.ndarray) -> tuple[la.Vector, np.ndarray]:
        block = math.prod(values.shape[1:])
        if block not in self._exchanges:
            self._exchanges[block] = la.vector(self.cell_map, block)
        vector = self._exchanges[block]
        return vector, vector.array.reshape(self.local, *values.shape[1:])

    @cached_property
    def _constants(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, element(self.cell, 0))


def in_batches(count: int, points: int) -> list[slice]:
    """At least one slice of so many cells or faces, each of which has so many `points`."""
    length = max(_POINTS_PER_BATCH // points, 1)
    return [slice(first, first + length) for first in range(0, max(count, 1), length)]


@cache
def element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    variant = basix.LagrangeVariant.legendre if degree else basix.LagrangeVariant.unset
    return basix.ufl.element("DG", cell, degree, variant, shape=shape or None)


def _contract(array: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`array @ matrix` as one BLAS call instead of one per cell."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])
