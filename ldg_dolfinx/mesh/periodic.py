"""Meshes whose topology wraps around, while each cell keeps its own coordinates."""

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


def identified(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of so many nodes, a number that it shares with those that the `pairs` tie it to."""
    from scipy.sparse.csgraph import connected_components  # few runs need it

    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def seams(cell: basix.CellType, cells: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The vertices of the boundary facets that the `classes` of nodes join to others."""
    corners = basix.topology(cell)[-2]
    facets = np.sort(cells[:, corners].reshape(-1, len(corners[0])), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    _, joined = np.unique(np.sort(classes[facets], axis=1), axis=0, return_inverse=True)
    vertices = np.sort(classes[cells[:, : len(basix.geometry(cell))]], axis=1)
    sides = np.bincount(joined, counts)[joined]
    if (
        sides.max() > 2
        or not np.diff(vertices).all()
        or len(np.unique(vertices, axis=0)) < len(cells)
    ):
        raise InputError(
            "A periodic mesh needs at least three cells from each side to its partner."
        )
    if not (sides > counts).any():
        raise InputError("Its periodic sides have no faces that match.")
    return facets[sides > counts]


def is_periodic(facets: np.ndarray, twins: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each lies in a periodic side. A wall with two edges along the period has facets whose
    vertices are joined too."""
    sides = (side for link in twins for side in link.T)
    return np.any([np.isin(facets, side).all(axis=1) for side in sides], axis=0)


def wrapped_mesh(
    comm: MPI.Comm, element: ufl.Mesh, x: np.ndarray, cells: np.ndarray, classes: np.ndarray
) -> dmesh.Mesh:
    """Rank 0 has the arrays, in which the cells list their vertices first."""
    coordinates = element.ufl_coordinate_element()
    corners, dimension = basix.geometry(coordinates.cell_type).shape
    _, first, vertices = np.unique(
        classes[cells[:, :corners]], return_index=True, return_inverse=True
    )
    flat = ufl.Mesh(basix.ufl.element("Lagrange", coordinates.cell_type, 1, shape=(dimension,)))
    topology = dmesh.create_mesh(
        comm,
        vertices.reshape(-1, corners).astype(np.int64),
        flat,
        x[cells[:, :corners].ravel()[first]],
        partitioner(),
    ).topology

    wanted = comm.gather(np.array(topology.original_cell_index))
    nodes, points = comm.scatter(wanted and [(cells[k], x[cells[k]]) for k in wanted])
    geometry = dmesh.create_geometry(
        common.IndexMap(comm, nodes.size),
        np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape),
        fem.coordinate_element(coordinates.basix_element),
        points.reshape(-1, dimension),
        nodes.ravel().astype(np.int64),
    )
    made = cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return dmesh.Mesh(made, element)


def wrapped_box(
    comm: MPI.Comm, plain: dmesh.Mesh | None, kind: str, counts: list[int], wraps: list[bool]
) -> dmesh.Mesh:
    """Rank 0 has the `plain` unit box."""
    dimension = len(counts)
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(dimension,)))
    corners = len(basix.geometry(element.ufl_coordinate_element().cell_type))
    x, cells, classes = np.zeros((0, dimension)), np.zeros((0, corners), int), np.zeros(0, int)
    if plain:
        x = plain.geometry.x[:, :dimension]
        cells = plain.geometry.dofmaps[0][np.argsort(plain.topology.original_cell_index)]
        lattice = np.rint(x * counts).astype(int) % (np.add(counts, 1) - wraps)
        classes = np.ravel_multi_index(tuple(lattice.T), np.add(counts, 1))
    return wrapped_mesh(comm, element, x, cells, classes)
