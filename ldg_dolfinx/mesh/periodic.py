"""Periodic meshes, whose topology wraps around while each cell keeps its own coordinates.

Nodes that a period makes one have the same number, which is called their *class*.
"""

from collections.abc import Sequence

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem
from dolfinx import mesh as dmesh
from scipy.sparse import coo_array

from ..base.errors import InputError
from .partition import partitioner


def classes_from_pairs(count: int, pairs: np.ndarray) -> np.ndarray:
    """Give each of `count` nodes a class, shared by all that the `pairs` (pair, 2) tie it to."""
    from scipy.sparse.csgraph import connected_components  # few runs need it

    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    _, classes = connected_components(graph, directed=False)
    return classes


def classes_in_grid(lattice: np.ndarray, counts: list[int], wraps: list[bool]) -> np.ndarray:
    """Give each vertex of a grid a class, so that the two ends of a periodic axis are one.

    lattice: the number of each vertex's line on each axis, as (vertex, axis).
    counts, wraps: by axis, the number of intervals, and whether it is periodic.
    """
    lines = np.add(counts, 1)
    distinct_lines = np.where(wraps, counts, lines)
    return np.ravel_multi_index(tuple((lattice % distinct_lines).T), lines)


def seams(cell: basix.CellType, cells: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return the boundary facets that the nodes' `classes` join to others, as (facet, corner).

    `cells` is (cell, node), with the vertices first. It raises if the joined mesh is degenerate, or
    if no facets are joined.
    """
    corners_of_facets = np.array(basix.topology(cell)[-2])
    facets = np.sort(cells[:, corners_of_facets].reshape(-1, corners_of_facets.shape[1]), axis=1)
    facets, cells_before = np.unique(facets, axis=0, return_counts=True)
    _, joined_facets = np.unique(np.sort(classes[facets], axis=1), axis=0, return_inverse=True)
    # By facet, how many cells meet in it once the sides are joined.
    cells_after = np.bincount(joined_facets, cells_before)[joined_facets]

    vertices = np.sort(classes[cells[:, : len(basix.geometry(cell))]], axis=1)
    repeats_a_vertex = not np.diff(vertices).all()
    repeats_a_cell = len(np.unique(vertices, axis=0)) < len(cells)
    if cells_after.max() > 2 or repeats_a_vertex or repeats_a_cell:
        raise InputError(
            "A periodic mesh needs at least three cells from each side to its partner."
        )
    is_joined = cells_after > cells_before
    if not is_joined.any():
        raise InputError("Its periodic sides have no faces that match.")
    return facets[is_joined]


def is_periodic(facets: np.ndarray, twins: Sequence[np.ndarray]) -> np.ndarray:
    """Return whether each of the `facets` (facet, corner) lies in a periodic side.

    `twins` are as in a `RawMesh`. Not all `seams` do: a wall with only two edges along the period
    has facets whose vertices are joined too.
    """
    sides = (side for pairs in twins for side in pairs.T)
    return np.any([np.isin(facets, side).all(axis=1) for side in sides], axis=0)


def wrapped_mesh(
    comm: MPI.Comm, ufl_mesh: ufl.Mesh, x: np.ndarray, cells: np.ndarray, classes: np.ndarray
) -> dmesh.Mesh:
    """Distribute a mesh whose vertices of one class are one. All ranks must call it together.

    Rank 0 has the arrays, and on the other ranks they have no rows.

    ufl_mesh: it has the element of the geometry.
    x, classes: the coordinates as (node, axis), and each node's class.
    cells: their nodes as (cell, node), with the vertices first.
    """
    element = ufl_mesh.ufl_coordinate_element()
    topology = _joined_topology(comm, element.cell_type, x, cells, classes)

    # Each rank fetches the nodes of its cells. No two cells share a node of the geometry.
    cells_by_rank = comm.gather(np.array(topology.original_cell_index))
    if cells_by_rank is None:
        parts = None
    else:
        parts = [(cells[indices], x[cells[indices]]) for indices in cells_by_rank]
    nodes, points = comm.scatter(parts)
    geometry = dmesh.create_geometry(
        common.IndexMap(comm, nodes.size),
        np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape),
        fem.coordinate_element(element.basix_element),
        points.reshape(-1, x.shape[1]),
        nodes.ravel().astype(np.int64),
    )
    cpp_mesh = cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return dmesh.Mesh(cpp_mesh, ufl_mesh)


def wrapped_box(
    comm: MPI.Comm, plain: dmesh.Mesh | None, kind: str, counts: list[int], wraps: list[bool]
) -> dmesh.Mesh:
    """Make a unit box periodic along the axes that `wraps` says, on all ranks together.

    Rank 0 has the whole `plain` box, with `counts` intervals along its axes. The others give None.
    """
    dimension = len(counts)
    if plain:
        x = plain.geometry.x[:, :dimension]
        cells = plain.geometry.dofmaps[0][np.argsort(plain.topology.original_cell_index)]
        classes = classes_in_grid(np.rint(x * counts).astype(int), counts, wraps)
    else:
        corners = len(basix.geometry(basix.CellType[kind]))
        x = np.zeros((0, dimension))
        cells = np.zeros((0, corners), int)
        classes = np.zeros(0, int)
    ufl_mesh = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(dimension,)))
    return wrapped_mesh(comm, ufl_mesh, x, cells, classes)


def _joined_topology(
    comm: MPI.Comm, cell: basix.CellType, x: np.ndarray, cells: np.ndarray, classes: np.ndarray
) -> dmesh.Topology:
    """Partition the cells, with one vertex for each class. The arrays are as in `wrapped_mesh`."""
    corners = len(basix.geometry(cell))
    cells = cells[:, :corners]
    _, first, vertices = np.unique(classes[cells], return_index=True, return_inverse=True)
    # Only the topology of this mesh is kept, so any member of a class may give its place.
    straight_mesh = dmesh.create_mesh(
        comm,
        vertices.reshape(-1, corners).astype(np.int64),
        ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))),
        x[cells.ravel()[first]],
        partitioner(),
    )
    return straight_mesh.topology
