"""A whole mesh as arrays on every rank, in the form in which it is cut, refined and stored.

The *first mesh* is the user's mesh or the box's grid, from which all later layouts descend.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import exterior_facet_indices

from .cell_types import EDGES, FACETS, reference_corners, ufl_mesh
from .domain import SIDES, Domain, cells_of_facets
from .periodic import wrapped_mesh

CUT = "cut"
"""The name of the boundary that has come from dropping cells."""
NONE = -1
"""The entry for no cell, no wall or no surface."""
FLAT = -2
"""The mark of a facet that must stay in its plane."""
_BY_CELL = ("cells", "nodes", "walls", "marks", "origins", "parents", "corners")
"""The fields of a Layout that have a row for each cell."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The cells of a mesh, with their geometry, their groups and their descent.

    The names of the class and of its fields are a part of the format of passes.h5.

    kind: Basix's name for the type of the cells.
    degree: the polynomial degree of the geometry.
    cells: the numbers of the vertices, as (cell, corner).
    nodes: the coordinates of the geometry's nodes, as (cell, node, axis), with the vertices first.
    walls: as (cell, facet), the number of the first mesh's boundary facet that it lies in, or NONE.
        In a grid's layout it is the number of the box's side.
    marks: as (cell, facet), the number of the curved surface that it lies on, or NONE or FLAT.
    origins: by cell, the first mesh's cell that it lies in.
    parents: by cell, the one that it lies in among the cells of the layout that was last `rooted`.
    corners: the reference coordinates of the vertices in that parent, as (cell, corner, axis).
    classes: by vertex, a number that it shares with the vertices that a period joins it to.
    facets: by name, the `walls` that make up a part of the boundary.
    regions: by name, the `origins` that make up a region.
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
        """Make a first mesh without periods, groups or marks."""
        count = len(cells)
        none_by_facet = np.full((count, len(entities(kind, FACETS))), NONE)
        return cls(
            kind=kind,
            degree=degree,
            cells=cells,
            nodes=nodes,
            walls=none_by_facet,
            marks=none_by_facet,
            origins=np.arange(count),
            parents=np.arange(count),
            corners=np.tile(reference_corners(kind), (count, 1, 1)),
            classes=np.arange(cells.max() + 1),
            facets={},
            regions={},
        )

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
        """Basix's element of the geometry."""
        return geometry_element(self.kind, self.degree)

    @property
    def vertex_nodes(self) -> np.ndarray:
        """The coordinates of each cell's vertices, as (cell, corner, axis)."""
        return self.nodes[:, : self.cells.shape[1]]

    @property
    def nodes_on_facets(self) -> np.ndarray:
        """Which of a cell's nodes lie on each of its facets, as (facet, node of the facet)."""
        return np.array(self.element.entity_closure_dofs[self.dimension - 1])

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates of the vertices, as (vertex, axis). They are 0 for one without cells."""
        x = np.zeros((len(self.classes), self.dimension))
        x[self.cells] = self.vertex_nodes
        return x

    @cached_property
    def diameters(self) -> np.ndarray:
        """By cell, the longest distance between the two ends of an edge."""
        ends = self.nodes[:, entities(self.kind, EDGES)]
        return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).max(axis=1)

    @cached_property
    def volumes(self) -> np.ndarray:
        points, weights = basix.make_quadrature(basix.CellType[self.kind], 2 * self.degree - 1)
        return np.abs(self.determinants(points)) @ weights

    @property
    def centres(self) -> np.ndarray:
        """The images of the reference cell's centre, as (cell, axis)."""
        return self.at(reference_corners(self.kind).mean(axis=0, keepdims=True))[:, 0]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Map reference points (point, axis) into each cell, as (cell, point, axis)."""
        return self.element.tabulate(0, points)[0, :, :, 0] @ self.nodes

    def determinants(self, points: np.ndarray) -> np.ndarray:
        """Return the Jacobian determinants of those maps at reference points, as (cell, point)."""
        derivatives = self.element.tabulate(1, points)[1:, :, :, 0]
        # J[i][j] is ∂xᵢ/∂Xⱼ. Written out, this is several times as fast as LAPACK on so many
        # small matrices.
        J = [
            [coordinates @ derivative.T for derivative in derivatives]
            for coordinates in self.nodes.transpose(2, 0, 1).copy()
        ]
        if self.dimension == 1:
            return J[0][0]
        if self.dimension == 2:
            return J[0][0] * J[1][1] - J[0][1] * J[1][0]
        return (
            J[0][0] * (J[1][1] * J[2][2] - J[1][2] * J[2][1])
            + J[0][1] * (J[1][2] * J[2][0] - J[1][0] * J[2][2])
            + J[0][2] * (J[1][0] * J[2][1] - J[1][1] * J[2][0])
        )

    def rooted(self) -> "Layout":
        """Make each cell its own parent, so that later cells can be traced back to these."""
        corners = np.tile(reference_corners(self.kind), (len(self), 1, 1))
        return replace(self, parents=np.arange(len(self)), corners=corners)

    def quadratic(self) -> "Layout":
        """Interpolate the geometry by one of degree 2."""
        return replace(self, degree=2, nodes=self.at(geometry_element(self.kind, 2).points))

    def rows(self, chosen: np.ndarray) -> "Layout":
        """Keep the cells that an array of indices or a mask picks. Vertices keep their numbers."""
        return replace(self, **{name: getattr(self, name)[chosen] for name in _BY_CELL})

    def joined(self, *others: "Layout") -> "Layout":
        """Append the cells of other layouts, which number the vertices as this one does."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(layout, name) for layout in (self, *others)])
            for name in _BY_CELL
        }
        return replace(self, **arrays)

    def facet_vertices(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Return the vertices of facet `facets[k]` of cell `cells[k]`, as (k, corner)."""
        return self.cells[cells[:, None], entities(self.kind, FACETS)[facets]]

    def neighbours(self, *, periodic: bool = False) -> np.ndarray:
        """Return the cell beyond each facet, or NONE, as (cell, facet).

        Cells are neighbours across a periodic side only if `periodic` is set.
        """
        vertices = self.classes[self.cells] if periodic else self.cells
        faces = row_numbers(np.sort(vertices[:, entities(self.kind, FACETS)], axis=2))
        cells = np.broadcast_to(np.arange(len(self))[:, None], faces.shape)
        is_shared = np.bincount(faces.ravel())[faces] == 2
        # The sum of the numbers of a face's two cells, less one of them, is the other.
        sums = np.bincount(faces.ravel(), cells.ravel()).astype(int)
        return np.where(is_shared, sums[faces] - cells, NONE)

    def in_group(self, name: str, periodic: Sequence[str]) -> np.ndarray:
        """Return as (cell, facet) whether it belongs to this part of the boundary.

        The answer means nothing for a facet that is not on the boundary. The groups named in
        `periodic` count as CUT, which they are where their partners have been dropped.
        """
        walls = [self.facets[name]]
        is_cut = NONE in self.facets[name]
        if is_cut:
            walls += [self.facets[side] for side in periodic]
        return np.isin(self.walls, np.concatenate(walls))

    def node_numbers(self, *, periodic: bool = False) -> np.ndarray:
        """Number the nodes from 0, as (cell, node), so that cells agree on a node that they share.

        Cells share nodes across a periodic side only if `periodic` is set.
        """
        # A node is known by the vertices that it is a combination of, and by their weights in it.
        shares = shape_functions(self.kind, 1, self.element.points)
        weights = np.rint(shares * self.degree**self.dimension).astype(int)
        vertices = self.classes[self.cells] if periodic else self.cells
        keys = np.where(weights > 0, vertices[:, None] * (weights.max() + 1) + weights, 0)
        longest_key = (weights > 0).sum(axis=1).max()
        return row_numbers(np.sort(keys, axis=2)[..., -longest_key:])


def layout_of(domain: Domain) -> Layout:
    """Gather a domain into a first mesh on every rank. All ranks must call it together.

    The cells keep their original order. The facets between regions are marked as FLAT.
    """
    mesh = domain.mesh
    layout, original_indices = _gathered_cells(domain)
    facets_per_cell = layout.walls.shape[1]

    def rows_of(local_cells: np.ndarray) -> np.ndarray:
        return np.searchsorted(original_indices, mesh.topology.original_cell_index[local_cells])

    def walls_of(local_facets: np.ndarray) -> np.ndarray:
        on_boundary = np.intersect1d(local_facets, exterior_facet_indices(mesh.topology))
        cells, numbers = cells_of_facets(mesh, on_boundary)
        return np.sort(_gathered(domain, rows_of(cells) * facets_per_cell + numbers))

    regions = {
        name: np.unique(_gathered(domain, rows_of(members)))
        for name, members in domain.regions.items()
    }
    neighbours = layout.neighbours()
    marks = layout.marks.copy()
    for members in regions.values():
        inside = np.isin(layout.origins, members)
        marks[between(inside, neighbours)] = FLAT
    facet_numbers = np.arange(neighbours.size).reshape(neighbours.shape)
    return replace(
        layout,
        walls=np.where(neighbours == NONE, facet_numbers, NONE),
        marks=marks,
        facets={name: walls_of(members) for name, members in domain.facets.items()},
        regions=regions,
    )


def domain_of(layout: Layout, like: Domain) -> Domain:
    """Partition a layout into a domain with the ranks, the symmetry and the periods of `like`.

    All ranks must call it together, and each needs the whole layout.
    """
    dimension = layout.dimension
    if like.comm.rank == 0:
        x, cells, classes = _shared_nodes(layout)
    else:
        x, cells, classes = _shared_nodes(layout.rows(np.zeros(0, int)))
    geometry = ufl_mesh(layout.kind, layout.degree, dimension)
    mesh = wrapped_mesh(like.comm, geometry, x, cells, classes)

    mesh.topology.create_connectivity(dimension - 1, dimension)
    exterior = exterior_facet_indices(mesh.topology)
    rows = mesh.topology.original_cell_index
    outer_cells, numbers = cells_of_facets(mesh, exterior)
    facets = {
        name: exterior[layout.in_group(name, like.periodic)[rows[outer_cells], numbers]]
        for name in layout.facets
    }
    regions = {
        name: np.flatnonzero(np.isin(layout.origins[rows], members))
        for name, members in layout.regions.items()
    }
    return Domain(mesh, facets, regions, symmetry=like.symmetry, periodic=like.periodic)


@cache
def entities(kind: str, dimension: int) -> np.ndarray:
    """Return the vertices of a cell's EDGES or FACETS, as (entity, corner)."""
    return np.array(basix.topology(basix.CellType[kind])[dimension])


@cache
def geometry_element(kind: str, degree: int) -> Any:
    """Return Basix's Lagrange element with evenly spaced nodes, which maps the reference cell."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", kind, degree, variant).basix_element


def shape_functions(kind: str, degree: int, points: np.ndarray) -> np.ndarray:
    """Return the basis of that element at reference points (…, axis), as (…, node).

    For the degree 1, these are the weights of the vertices whose combination gives each point.
    """
    element = geometry_element(kind, degree)
    values = element.tabulate(0, np.ascontiguousarray(points.reshape(-1, points.shape[-1])))
    return values.reshape(*points.shape[:-1], element.dim)


def between(values: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return as (cell, facet) whether it lies between two cells whose `values` differ."""
    return (neighbours != NONE) & (values[:, None] != values[neighbours])


def side_groups(dimension: int) -> dict[str, np.ndarray]:
    """Return the `facets` of a layout whose `walls` are the numbers of a box's sides."""
    return {name: np.array([number]) for number, name in enumerate(SIDES[: 2 * dimension])}


def first_members(classes: np.ndarray) -> np.ndarray:
    """Renumber the vertices' classes, so that each has the number of its first vertex."""
    _, first, inverse = np.unique(classes, return_index=True, return_inverse=True)
    return first[inverse]


def row_numbers(keys: np.ndarray) -> np.ndarray:
    """Number the rows of integers (…, entry) from 0, so that equal rows get equal numbers."""
    rows = keys.reshape(-1, keys.shape[-1])
    numbers = np.zeros(len(rows), int)
    for column in rows.T:
        combined = numbers * (column.max(initial=0) + 2) + column
        _, numbers = np.unique(combined, return_inverse=True)
    return numbers.reshape(keys.shape[:-1])


def _gathered(domain: Domain, rows: np.ndarray) -> np.ndarray:
    """Concatenate the rows of all ranks, on each of them."""
    return np.concatenate(domain.comm.allgather(rows))


def _gathered_cells(domain: Domain) -> tuple[Layout, np.ndarray]:
    """Return all cells as a layout with periods but no groups, and their original indices."""
    mesh = domain.mesh
    topology = mesh.topology
    dimension = domain.dimension
    kind = topology.cell_name()
    corners = len(reference_corners(kind))
    owned = topology.index_map(dimension).size_local

    # The mesh's element may have other nodes than the evenly spaced ones of a layout.
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    to_even_nodes = element.tabulate(0, geometry_element(kind, element.degree).points)[0, :, :, 0]
    dofs = mesh.geometry.dofmaps[0][:owned]
    local_vertices = topology.connectivity(dimension, 0).array.reshape(-1, corners)[:owned]
    global_vertices = topology.index_map(0).local_to_global(local_vertices.ravel())

    # The two sides of a period have separate nodes in the geometry, but share the topology's.
    original_indices = _gathered(domain, topology.original_cell_index[:owned])
    vertices = _gathered(domain, mesh.geometry.input_global_indices[dofs[:, :corners]])
    joined_vertices = _gathered(domain, global_vertices.reshape(local_vertices.shape))
    nodes = _gathered(domain, to_even_nodes @ mesh.geometry.x[dofs, :dimension])

    order = np.argsort(original_indices)
    _, first, cells = np.unique(vertices[order], return_index=True, return_inverse=True)
    layout = Layout.plain(kind, element.degree, cells.reshape(-1, corners), nodes[order])
    # Unlike the topology's numbers, those of the first members do not depend on the partition.
    classes = first_members(joined_vertices[order].ravel()[first])
    return replace(layout, classes=classes), original_indices[order]


def _shared_nodes(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arrays `x`, `cells` and `classes` that `wrapped_mesh` takes."""
    cells = layout.node_numbers() if len(layout) else np.zeros(layout.nodes.shape[:2], int)
    count = cells.max(initial=-1) + 1
    x = np.zeros((count, layout.dimension))
    x[cells] = layout.nodes
    classes = np.zeros(count, int)
    classes[cells[:, : layout.cells.shape[1]]] = layout.classes[layout.cells]
    return x, cells, classes
