"""Meshes that are curves or surfaces, whose nodes lie exactly on a known shape."""

import basix
import numpy as np
from scipy.spatial import KDTree
from support import WORLD

import ldg_dolfinx as ldg
from ldg_dolfinx.mesh.cell_types import ufl_mesh
from ldg_dolfinx.mesh.periodic import classes_from_pairs, wrapped_mesh
from ldg_dolfinx.mesh.spaces import reference


def mapped(kind, patches, parts, degree, shape):
    """Divide the straight `patches` (patch, corner, axis), and move their nodes by `shape`."""
    cell = basix.CellType[kind]
    lattice, pieces = reference.subdivision(cell, parts)
    corners = (reference.corner_weights(cell, lattice) @ np.array(patches, float))[:, pieces]
    geometry = ufl_mesh(kind, degree, shape(corners[0, 0]).shape[1])
    to_nodes = reference.corner_weights(
        cell, geometry.ufl_coordinate_element().basix_element.points
    )
    x = shape((to_nodes @ corners).reshape(-1, corners.shape[-1]))
    classes = classes_from_pairs(len(x), KDTree(x).query_pairs(1e-9, output_type="ndarray"))
    cells = np.arange(len(x)).reshape(-1, len(to_nodes))
    if WORLD.rank:
        x, cells, classes = x[:0], cells[:0], classes[:0]
    return ldg.Domain(wrapped_mesh(WORLD, geometry, x, cells, classes))


def normalized(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def sphere(parts, degree, *, quadrilaterals=False, heights=(-1, 1)):
    """The unit sphere, blown up from an octahedron or a cube. One of the `heights` gives a half."""
    if not quadrilaterals:
        signs = [(a, b, c) for a in (-1, 1) for b in (-1, 1) for c in heights]
        return mapped("triangle", [np.diag(s) for s in signs], parts, degree, normalized)
    side = np.array([[1, -1, -1], [1, 1, -1], [1, -1, 1], [1, 1, 1]])
    sides = [sign * np.roll(side, k, axis=1) for k in range(3) for sign in (-1, 1)]
    return mapped("quadrilateral", sides, parts, degree, normalized)


def circle(parts, degree):
    def on_circle(angles):
        return np.c_[np.cos(angles), np.sin(angles)]

    return mapped("interval", [[[0], [2 * np.pi]]], parts, degree, on_circle)
