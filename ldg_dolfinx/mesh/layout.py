"""A whole mesh as arrays on every rank, in the form in which it is cut, refined and stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from .domain import Domain
from .periodic import wrapped_mesh

CUT = "cut"
"""The name of the boundary that has come from dropping cells."""
NONE, FLAT = -1, -2
"""The mark of a facet that lies on no surface, and of one that must stay in its plane."""
_BY_CELL = ("cells", "nodes", "walls", "marks", "origins", "parents", "corners")


@dataclass(frozen=True, eq=False)
class Layout:
    """The arrays from `cells` to `corners` have a row for each cell.

    cells: its vertices. Those that a period joins have the same entry in `classes`.
    nodes: the places of its geometry's nodes, of this `degree`, with the vertices first.
    walls: by facet, the number of the first mesh's boundary facet that it lies in, or NONE.
    marks: by facet, the number of the curved surface that it lies on, or NONE or FLAT.
    origins: the first mesh's cell that it lies in.
    parents, corners: the cell of the mesh last `rooted`, and its vertices' reference places there.
    facets, regions: by name, the `walls` and the `origins` of a group.
    """

    kind: str
    degree: int
    cells: np.ndarray
    nodes: np.ndarray
    walls: np.ndarray
    marks: np.ndarray
    origins: np.ndarray
    parents: np.ndarray
    corners: np.ndarray
    classes: np.ndarray
    facets: Mapping[str, np.ndarray]
    regions: Mapping[str, np.ndarray]

    @classmethod
    def plain(cls, kind: str, degree: int, cells: np.ndarray, nodes: np.ndarray) -> "Layout":
        """Without periods, groups or marks."""
        none = np.full((len(cells), len(entities(kind, -2))), NONE)
        own, classes = np.arange(len(cells)), np.arange(cells.max() + 1)
        return cls(kind, degree, cells, nodes, none, none, own, own, own, classes, {}, {}).rooted()

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def dimension(self) -> int:
        return self.nodes.shape[2]

    @property
    def of_simplices(self) -> bool:
        return self.cells.shape[1] == self.dimension + 1

    @property
    def element(self) -> Any:
        return geometry_element(self.kind, self.degree)

    @cached_property
    def x(self) -> np.ndarray:
        """The places of the vertices."""
        x = np.zeros((len(self.classes), self.dimension))
        x[self.cells] = self.nodes[:, : self.cells.shape[1]]
        return x

    @cached_property
    def diameters(self) -> np.ndarray:
        ends = self.nodes[:, entities(self.kind, 1)]
        return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).max(axis=1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The places of reference points, as (cell, point, axis)."""
        return self.element.tabulate(0, points)[0, :, :, 0] @ self.nodes

    def determinants(self, points: np.ndarray) -> np.ndarray:
        """Of the cells' maps, as (cell, point)."""
        slopes = self.element.tabulate(1, points)[1:, :, :, 0]
        # Written out, this is several times as fast as LAPACK on so many small matrices.
        J = [
            [places @ along.T for along in slopes]
            for places in self.nodes.transpose(2, 0, 1).copy()
        ]
        if self.dimension == 1:
            return J[0][0]
        if self.dimension == 2:
            return J[0][0] * J[1][1] - J[0][1] * J[1][0]
        return sum(
            J[0][k] * (J[1][k - 2] * J[2][k - 1] - J[1][k - 1] * J[2][k - 2]) for k in range(3)
        )

    @cached_property
    def volumes(self) -> np.ndarray:
        points, weights = basix.make_quadrature(basix.CellType[self.kind], 2 * self.degree - 1)
        return np.abs(self.determinants(points)) @ weights

    def rooted(self) -> "Layout":
        corners = basix.geometry(basix.CellType[self.kind])
        return replace(
            self, parents=np.arange(len(self)), corners=np.tile(corners, (len(self), 1, 1))
        )

    def rows(self, chosen: np.ndarray) -> "Layout":
        return replace(self, **{name: getattr(self, name)[chosen] for name in _BY_CELL})

    def joined(self, *others: "Layout") -> "Layout":
        parts = {name: [getattr(one, name) for one in (self, *others)] for name in _BY_CELL}
        arrays: dict[str, Any] = {name: np.concatenate(own) for name, own in parts.items()}
        return replace(self, **arrays)

    def neighbours(self, *, periodic: bool = False) -> np.ndarray:
        """By cell and facet, the cell beyond it, or NONE."""
        vertices = self.classes[self.cells] if periodic else self.cells
        numbers = numbered(np.sort(vertices[:, entities(self.kind, -2)], axis=2))
        owners = np.arange(len(self))[:, None] + 0 * numbers
        sums = np.bincount(numbers.ravel(), owners.ravel()).astype(int)
        return np.where(np.bincount(numbers.ravel())[numbers] == 2, sums[numbers] - owners, NONE)

    def part(self, name: str, periodic: Sequence[str]) -> np.ndarray:
        """By cell and facet, whether it is in that group if it lies on the boundary. The `periodic`
        groups count as cut, which they are where their partners have gone."""
        members = [self.facets[name]]
        if NONE in members[0]:
            members += [self.facets[side] for side in periodic]
        return np.isin(self.walls, np.concatenate(members))

    def node_numbers(self, *, periodic: bool = False) -> np.ndarray:
        """As (cell, node). Cells that share a node agree on its number."""
        shares = geometry_element(self.kind, 1).tabulate(0, self.element.points)[0, :, :, 0]
        weights = np.rint(shares * self.degree**self.dimension).astype(int)
        vertices = self.classes[self.cells] if periodic else self.cells
        keys = (vertices[:, None] * (weights.max() + 1) + weights) * (weights > 0)
        return numbered(np.sort(keys, axis=2)[..., -(weights > 0).sum(axis=1).max() :])


def layout_of(domain: Domain) -> Layout:
    """All ranks must call it together. The cells keep their original order."""
    mesh, comm, d = domain.mesh, domain.comm, domain.dimension
    topology, element = mesh.topology, mesh.ufl_domain().ufl_coordinate_element().basix_element
    kind, owned = topology.cell_name(), topology.index_map(d).size_local
    dofs, original = mesh.geometry.dofmaps[0][:owned], topology.original_cell_index
    corners = len(entities(kind, 0))
    table = element.tabulate(0, geometry_element(kind, element.degree).points)[0, :, :, 0]
    local = topology.connectivity(d, 0).array.reshape(-1, corners)[:owned]
    own = (
        original[:owned],
        mesh.geometry.input_global_indices[dofs[:, :corners]],
        topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape),
        table @ mesh.geometry.x[dofs, :d],
    )
    order, vertices, joined, nodes = (np.concatenate(comm.allgather(array)) for array in own)
    rows = np.argsort(order)
    _, first, cells = np.unique(vertices[rows], return_index=True, return_inverse=True)
    layout = Layout.plain(kind, element.degree, cells.reshape(-1, corners), nodes[rows])
    # Each class takes the number of its first vertex, which no partition changes.
    _, leaders, classes = np.unique(
        joined[rows].ravel()[first], return_index=True, return_inverse=True
    )

    def places(cells: np.ndarray) -> np.ndarray:
        return np.searchsorted(order[rows], original[cells])

    def walls_of(facets: np.ndarray) -> np.ndarray:
        cell, facet = _sides(mesh, np.intersect1d(facets, exterior_facet_indices(topology)))
        return np.sort(
            np.concatenate(comm.allgather(places(cell) * len(entities(kind, -2)) + facet))
        )

    regions = {
        name: np.unique(np.concatenate(comm.allgather(places(members))))
        for name, members in domain.regions.items()
    }
    beyond, marks = layout.neighbours(), layout.marks.copy()
    for members in regions.values():
        inside = np.isin(layout.origins, members)
        marks[(beyond != NONE) & (inside[:, None] != inside[beyond])] = FLAT
    return replace(
        layout,
        classes=leaders[classes],
        walls=np.where(beyond == NONE, np.arange(beyond.size).reshape(beyond.shape), NONE),
        marks=marks,
        facets={name: walls_of(members) for name, members in domain.facets.items()},
        regions=regions,
    )


def domain_of(layout: Layout, like: Domain) -> Domain:
    """Partitioned anew, with the ranks, the symmetry and the periodic parts of another."""
    comm, d = like.comm, layout.dimension
    own = layout if comm.rank == 0 else layout.rows(np.zeros(0, int))
    numbers = own.node_numbers() if len(own) else np.zeros(own.nodes.shape[:2], int)
    x, classes = (
        np.zeros((numbers.max(initial=-1) + 1, d)),
        np.zeros(numbers.max(initial=-1) + 1, int),
    )
    x[numbers], classes[numbers[:, : own.cells.shape[1]]] = own.nodes, own.classes[own.cells]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", layout.kind, layout.degree, variant, shape=(d,))
    mesh = wrapped_mesh(comm, ufl.Mesh(element), x, numbers, classes)

    mesh.topology.create_connectivity(d - 1, d)
    exterior, original = exterior_facet_indices(mesh.topology), mesh.topology.original_cell_index
    cells, numbers = _sides(mesh, exterior)
    facets = {
        name: exterior[layout.part(name, like.periodic)[original[cells], numbers]]
        for name in layout.facets
    }
    regions = {
        name: np.flatnonzero(np.isin(layout.origins[original], members))
        for name, members in layout.regions.items()
    }
    return Domain(mesh, facets, regions, symmetry=like.symmetry, periodic=like.periodic)


def numbered(keys: np.ndarray) -> np.ndarray:
    """Equal rows, along the last axis, get equal numbers from 0 on."""
    rows, numbers = keys.reshape(-1, keys.shape[-1]), np.zeros(keys.size // keys.shape[-1], int)
    for column in rows.T:
        numbers = np.unique(numbers * (column.max(initial=0) + 2) + column, return_inverse=True)[1]
    return numbers.reshape(keys.shape[:-1])


@cache
def entities(kind: str, dimension: int) -> np.ndarray:
    """The vertices of a cell's edges (1) or facets (−2)."""
    return np.array(basix.topology(basix.CellType[kind])[dimension])


@cache
def geometry_element(kind: str, degree: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", kind, degree, variant).basix_element


def _sides(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """The cell of each boundary facet, and its number in that cell, as two rows."""
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim - 1)
    kind, facets = fem.IntegralType.exterior_facet, facets.astype(np.int32)
    return fem.compute_integration_domains(kind, mesh.topology, facets).reshape(-1, 2).T
