"""The broken polynomial space, stored cell by cell.

Coefficients and moments are arrays of the shape (cell, *value shape, basis function). The *moments*
of v are its integrals ∫ v φ against the basis functions φ of each cell.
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
from ..domain import cells_of_facets
from . import reference
from .mass import MassMatrices
from .points import FacetPoints, Points

_POINTS_PER_BATCH = 2**17
"""The most points that are handled at once. An array of so many values takes a megabyte."""
_NO_VOLUME = 1e-14
"""A cell is flat if its volume is at most this share of its diameter to the power d."""


class Basis:
    """Polynomials that are orthonormal on the reference cell, and the scheme's quadrature.

    All ranks must make it together. The quadrature's degree is 2p + 2 unless it is given.

    dimension, space_dimension: that of the cells, and the number of coordinates.
    cell: the type of the cells.
    cell_map: DOLFINx's index map of the cells.
    owned, local: the number of this rank's cells, without its ghosts and with them.
    cells: the indices of the owned cells. They come before the ghosts.
    size: the number of basis functions in a cell.
    rule: the quadrature on the reference cell.
    table: the basis at its points, as (basis function, point).
    constant: the value of the first basis function, which is constant.
    weights: those of the quadrature in the mesh, as (owned cell, point).
    volumes: by owned cell.
    diameters: by cell, ghosts included.
    """

    def __init__(self, mesh: Mesh, degree: int, quadrature_degree: int | None = None) -> None:
        self.mesh = mesh
        self.comm = comm_of(mesh)
        self._is_serial = self.comm.size == 1
        self.dimension = mesh.topology.dim
        self.space_dimension = mesh.geometry.dim
        self.cell = mesh.basix_cell()
        self.cell_map = mesh.topology.index_map(self.dimension)
        self.owned = self.cell_map.size_local
        self.local = self.owned + self.cell_map.num_ghosts
        self.cells = np.arange(self.owned, dtype=np.int32)
        self._exchange_vectors: dict[int, la.Vector] = {}

        self.degree = degree
        self.element = element(self.cell, degree).basix_element
        self.size = self.element.dim
        self.quadrature_degree = quadrature_degree or 2 * degree + 2
        self.rule = reference.quadrature(self.cell, self.quadrature_degree)
        self.table = self.tabulate(self.rule[0])
        self.constant = float(self.table[0, 0])
        self._products = np.einsum("aq,bq->qab", self.table, self.table).reshape(-1, self.size**2)
        self._integral_per_moment = np.full(self.owned, 1 / self.constant)

        self.weights = np.concatenate([points.weights for points in self.batches(*self.rule)])
        self.volumes = self.weights.sum(axis=1)
        self.diameters = mesh.h(self.dimension, np.arange(self.local, dtype=np.int32))
        self._check_volumes()

    def unknowns(self, species: int) -> int:
        """Count the coefficients of so many species on all ranks."""
        return self.cell_map.size_global * species * self.size

    # Values and integrals.

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the basis at reference points (point, axis), as (basis function, point)."""
        return np.ascontiguousarray(self.element.tabulate(0, points)[0, :, :, 0].T)

    def at_points(self, coefficients: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
        """Evaluate polynomials as (…, point), at the quadrature's points or at a `table`'s."""
        return _contract(coefficients, self.table if table is None else table)

    def moments(self, weighted: np.ndarray) -> np.ndarray:
        """Return the moments of v, from its values times the quadrature's weights (…, point)."""
        return _contract(weighted, self.table.T)

    def mass(self, weighted: np.ndarray) -> np.ndarray:
        """Return ∫ v φₐ φ_b as (…, a, b), from v times the quadrature's weights (…, point)."""
        flat = _contract(weighted, self._products)
        return flat.reshape(*weighted.shape[:-1], self.size, self.size)

    def integrals(self, moments: np.ndarray) -> np.ndarray:
        """Return each cell's ∫ v, from the moments of v."""
        return moments[..., 0] / self.constant

    def masses(self, moments: np.ndarray) -> np.ndarray:
        """Return this rank's share of each species' ∫ v, as (…, species).

        The moments are (…, owned cell, species, basis function).
        """
        return self._integral_per_moment @ moments[..., 0]

    @cached_property
    def mass_matrices(self) -> MassMatrices:
        """The cells' mass matrices without a medium's weight."""
        return MassMatrices(self.table, self.rule[1], self.weights)

    def project(self, moments: np.ndarray) -> np.ndarray:
        """Return the coefficients of the L² projection that has these moments."""
        return self.mass_matrices.solve(moments)

    # Sets of points.

    @cached_property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The reference points (point, axis) where extremes are sought, and the basis there.

        The quadrature's points come first. The last point is repeated so that they fill vectors.
        """
        lattice, _ = reference.output_lattice(self.cell, self.degree)
        points = np.concatenate([self.rule[0], lattice])
        spare_lanes = -len(points) % lanes()
        points = np.pad(points, ((0, spare_lanes), (0, 0)), "edge")
        return points, self.tabulate(points)

    def points(self, cells: np.ndarray) -> Points:
        """Return the quadrature's points in these cells."""
        return Points(self.mesh, cells, *self.rule)

    def centres(self, cells: np.ndarray, repeats: int = 1) -> Points:
        """Return the centre of each of these cells, as `repeats` equal points."""
        centre = basix.geometry(self.cell).mean(axis=0)
        return Points(self.mesh, cells, np.tile(centre, (repeats, 1)))

    def batches(self, points: np.ndarray, weights: np.ndarray | None = None) -> Iterator[Points]:
        """Yield these reference points in all owned cells, in one or more bounded batches."""
        for rows in in_batches(self.owned, len(points)):
            yield Points(self.mesh, self.cells[rows], points, weights)

    def facet_cells(self, facets: np.ndarray) -> np.ndarray:
        """Return the cell of each boundary facet and its number in that cell, as (2, facet)."""
        return cells_of_facets(self.mesh, facets)

    def facet_points(self, facets: np.ndarray) -> FacetPoints:
        """Return the quadrature's points on these boundary facets."""
        cells, numbers = self.facet_cells(facets)
        points, weights = reference.facet_quadrature(self.cell, self.quadrature_degree)
        return FacetPoints(self.mesh, cells, points, weights, which=numbers)

    # The same space in UFL and DOLFINx.

    def measure(self, kind: str, domain: ufl.Mesh | None = None) -> ufl.Measure:
        """Return UFL's "dx", "ds" or "dS" with this quadrature, on the mesh or on a stand-in."""
        domain = domain or self.mesh.ufl_domain()
        if kind != "dx" and self.dimension == 1:
            return ufl.Measure(kind, domain)
        cell = self.cell if kind == "dx" else reference.facet_type(self.cell)
        degree = self.quadrature_degree
        if kind == "dS":
            # With anisotropy, the integrands on interior facets have the degree 3p. Integrating
            # those exactly keeps the result independent of how the two cells see the facet.
            degree = max(degree, 3 * self.degree)
        points, weights = reference.quadrature(cell, degree)
        metadata = {
            "quadrature_rule": "custom",
            "quadrature_points": points,
            "quadrature_weights": weights,
        }
        return ufl.Measure(kind, domain, metadata=metadata)

    def space(self, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Make the DOLFINx space with this basis and shape of values, on all ranks together."""
        return fem.functionspace(self.mesh, element(self.cell, self.degree, shape))

    def function(self, coefficients: np.ndarray, name: str = "f") -> fem.Function:
        """Make the DOLFINx function with the owned cells' coefficients, on all ranks together."""
        function = fem.Function(self.space(coefficients.shape[1:-1]), name=name)
        self.assign(function, coefficients)
        return function

    def assign(self, function: fem.Function, coefficients: np.ndarray) -> None:
        """Give a function of this `space` the owned cells' coefficients, on all ranks together."""
        dofmap = function.function_space.dofmap
        by_component = coefficients.reshape(self.owned, dofmap.bs, self.size)
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list[: self.owned]] = by_component.mT
        function.x.scatter_forward()

    def cellwise(self, values: np.ndarray) -> fem.Function:
        """Make the function with one of these values in each owned cell, on all ranks together."""
        space = self._piecewise_constants
        function = fem.Function(space)
        function.x.array[space.dofmap.list[: self.owned, 0]] = values[: self.owned]
        function.x.scatter_forward()
        return function

    # Exchanges between the ranks, which must all call these together.

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Extend values (owned cell, …) to the ghost cells. On one rank, the result is no copy."""
        assert_may_communicate()
        if self._is_serial:
            return values
        vector, array = self._exchange_buffer(values)
        array[: self.owned] = values
        vector.scatter_forward()
        return array.copy()

    def sum_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Add up what all ranks hold for each cell, from (owned or ghost cell, …) to its owner.

        On one rank, the result is no copy.
        """
        assert_may_communicate()
        if self._is_serial:
            return values
        vector, array = self._exchange_buffer(values)
        array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        return array[: self.owned].copy()

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Give every rank the values (owned cell, …) of all ranks, in the mesh's original order."""
        original_indices = self.mesh.topology.original_cell_index[: self.owned]
        all_indices = np.concatenate(self.comm.allgather(original_indices))
        all_values = np.concatenate(self.comm.allgather(values))
        return all_values[np.argsort(all_indices)]

    def _exchange_buffer(self, values: np.ndarray) -> tuple[la.Vector, np.ndarray]:
        """Return a vector with ghosts for such values, and its entries as (cell, …)."""
        block_size = math.prod(values.shape[1:])
        if block_size not in self._exchange_vectors:
            self._exchange_vectors[block_size] = la.vector(self.cell_map, block_size)
        vector = self._exchange_vectors[block_size]
        return vector, vector.array.reshape(self.local, *values.shape[1:])

    @cached_property
    def _piecewise_constants(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, element(self.cell, 0))

    def _check_volumes(self) -> None:
        """Raise on all ranks if any has a cell whose volume is next to nothing, or is NaN."""
        has_volume = self.volumes > _NO_VOLUME * self.diameters[: self.owned] ** self.dimension
        count = int(total(self.comm, (~has_volume).sum()))
        if count:
            raise InputError(f"{count} cells of the mesh have no volume. Repair the mesh.")


def in_batches(count: int, points: int) -> list[slice]:
    """Divide `count` cells or faces with so many `points` each into at least one batch."""
    length = max(_POINTS_PER_BATCH // points, 1)
    return [slice(first, first + length) for first in range(0, max(count, 1), length)]


@cache
def element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """Return UFL's discontinuous element of Legendre polynomials, with this shape of values."""
    variant = basix.LagrangeVariant.legendre if degree else basix.LagrangeVariant.unset
    return basix.ufl.element("DG", cell, degree, variant, shape=shape or None)


def _contract(array: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Compute `array @ matrix` in one call of BLAS, instead of one for each cell."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])
