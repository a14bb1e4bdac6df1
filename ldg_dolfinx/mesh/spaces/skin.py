"""Some boundary facets as a mesh of their own, and the maps between its basis and the body's."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...base.parallel import largest, total
from ..cell_types import FACETS, ufl_mesh
from ..periodic import wrapped_mesh
from . import reference
from .basis import Basis
from .points import Points


class Skin:
    """The mesh of some boundary facets of a body. All ranks make it and call it together.

    It is small beside the body, so each rank has all of it, in the same order on any number of
    ranks. A line's facets are points. Each of those becomes an interval along the y axis.

    body: the basis in the body.
    basis: that on the skin, of the same degree.
    facets: the body's facets that this rank owns.
    cells, numbers: for each of those, the body's cell, and the facet's number in that cell.
    rows: for each of those, the skin's cell.
    breadth: the measure of a cell of the skin over that of its facet. It is 1 but for points.
    """

    def __init__(self, body: Basis, facets: np.ndarray) -> None:
        self.body = body
        self.facets = facets
        self.cells, self.numbers = body.facet_cells(facets)
        self.breadth = 1.0
        if body.dimension == 1:
            self.breadth = float(largest(body.comm, np.abs(body.mesh.geometry.x).max(initial=0)))

        original_cells = body.mesh.topology.original_cell_index[self.cells]
        keys = original_cells * len(reference.facet_areas(body.cell)) + self.numbers
        all_keys = np.concatenate(body.comm.allgather(keys))
        order = np.argsort(all_keys)
        mesh = self._mesh(order)
        self.basis = Basis(mesh, body.degree, body.quadrature_degree)
        cells_in_order = np.argsort(mesh.topology.original_cell_index)
        self.rows = cells_in_order[np.searchsorted(all_keys[order], keys)]

        points, _ = reference.facet_quadrature(body.cell, body.quadrature_degree)
        on_facets = np.array([body.tabulate(places) for places in points])
        # As (facet of a cell, the body's basis function, the skin's).
        self._traces = self._projected(on_facets)
        # The owned facets with one number share their matrix, and lie in different cells.
        self._by_number = {k: np.flatnonzero(self.numbers == k) for k in np.unique(self.numbers)}

    def traces(self, coefficients: np.ndarray) -> np.ndarray:
        """Restrict polynomials (owned cell, species, function) to the whole skin."""
        traces = np.empty((len(self.facets), coefficients.shape[1], self.basis.size))
        for number, chosen in self._by_number.items():
            traces[chosen] = _times(coefficients[self.cells[chosen]], self._traces[number])
        return self.gathered(traces)

    def add_moments(self, on_skin: np.ndarray, in_body: np.ndarray) -> None:
        """Add moments against the skin's basis to those against the body's, in the owned cells."""
        for number, chosen in self._by_number.items():
            moments = on_skin[self.rows[chosen]]
            in_body[self.cells[chosen]] += _times(moments, self._traces[number].T)

    def matrices_in_body(self, matrices: np.ndarray) -> np.ndarray:
        """Convert matrices (skin's cell, i, a, j, b) to the body's basis, by owned facet."""
        traces = self._traces[self.numbers, None, None]
        by_pair = matrices[self.rows].swapaxes(2, 3)
        return np.ascontiguousarray((traces @ by_pair @ traces.mT).swapaxes(2, 3))

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Give every rank the values (skin's cell, …), from each one's (owned facet, …)."""
        on_skin = np.zeros((self.basis.owned, *values.shape[1:]))
        on_skin[self.rows] = values
        return total(self.body.comm, on_skin)

    def contains(self, facets: np.ndarray) -> np.ndarray:
        """Say by cell of the skin whether it is among these owned facets of any rank."""
        return self.gathered(np.isin(self.facets, facets)) > 0

    def restricted(self, function: fem.Function) -> fem.Function:
        """Return the trace of a function of the body."""
        values = self.body.facet_points(self.facets).evaluate(function)
        if function.ufl_element().embedded_superdegree == 0 and not function.ufl_shape:
            return self.basis.cellwise(self.gathered(values[:, 0]))
        return self.basis.function(self.gathered(self._projected(values)), function.name)

    def normal(self) -> fem.Function:
        """Return the body's outward normal."""
        normals = self.body.facet_points(self.facets).normal
        return self.basis.function(self.gathered(self._projected(normals)), "normal")

    def _projected(self, values: np.ndarray) -> np.ndarray:
        """Turn values (…, point) at a facet's quadrature into coefficients of the skin's basis."""
        if self.body.dimension == 1:
            return values * np.eye(self.basis.size)[0] / self.basis.constant
        return self.basis.moments(values * self.basis.rule[1])

    def _mesh(self, order: np.ndarray) -> Mesh:
        """Make the mesh of all ranks' facets, once they are put into this `order`."""
        body = self.body
        if body.dimension == 1:
            geometry = ufl_mesh("interval", 1, 2)
            x = body.facet_points(self.facets).x
            own_nodes = x * [1, 0] + [[0, 0], [0, self.breadth]]
            own_vertices = 2 * self._corner_vertices() + [0, 1]
        else:
            degree = body.mesh.geometry.cmaps[0].degree
            geometry = ufl_mesh(reference.facet_type(body.cell).name, degree, body.dimension)
            origins, tangents = reference.facet_maps(body.cell)
            places = geometry.ufl_coordinate_element().basix_element.points
            in_cell = origins[:, None] + places @ tangents
            own_nodes = Points(body.mesh, self.cells, in_cell, which=self.numbers).x.mT
            own_vertices = self._corner_vertices()
        nodes = np.concatenate(body.comm.allgather(own_nodes))[order]
        vertices = np.concatenate(body.comm.allgather(own_vertices))[order]

        # The vertices' numbers depend on the ranks, so each is named after its first node.
        cells = np.arange(nodes.shape[0] * nodes.shape[1]).reshape(nodes.shape[:2])
        corners = cells[:, : vertices.shape[1]].ravel()
        _, first, inverse = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
        classes = np.arange(cells.size)
        classes[corners] = corners[first[inverse]]
        return wrapped_mesh(MPI.COMM_SELF, geometry, np.concatenate(nodes), cells, classes)

    def _corner_vertices(self) -> np.ndarray:
        """Return the global number of each owned facet's vertices, as (facet, corner)."""
        body, topology = self.body, self.body.mesh.topology
        corners_of_facets = np.array(basix.topology(body.cell)[FACETS])
        by_cell = topology.connectivity(body.dimension, 0).array
        by_cell = by_cell.reshape(-1, len(basix.geometry(body.cell)))
        vertices = by_cell[self.cells[:, None], corners_of_facets[self.numbers]]
        return topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply (cell, species, function) by a matrix, in one product for all cells."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:2], -1)
