"""The reference cells of a mesh's geometry, by Basix's name for their type (`kind`)."""

import basix
import basix.ufl
import numpy as np
import ufl

EDGES = 1
FACETS = -2
"""Indices into Basix's lists of a cell's entities, which go by dimension and end with the cell."""


def reference_corners(kind: str) -> np.ndarray:
    """Return the vertices of the reference cell, as (vertex, axis)."""
    return basix.geometry(basix.CellType[kind])


def reference_lattice(kind: str, divisions: int) -> np.ndarray:
    """Return evenly spaced points (point, axis) of the reference cell, with those on its rim."""
    return basix.create_lattice(basix.CellType[kind], divisions, basix.LatticeType.equispaced, True)


def facet_kind(kind: str) -> str:
    """Return the name of the type of a cell's facets."""
    return basix.cell.subentity_types(basix.CellType[kind])[FACETS][0].name


def ufl_mesh(kind: str, degree: int, dimension: int) -> ufl.Mesh:
    """Return a new UFL mesh whose geometry is a Lagrange element with evenly spaced nodes."""
    variant = basix.LagrangeVariant.equispaced
    return ufl.Mesh(basix.ufl.element("Lagrange", kind, degree, variant, shape=(dimension,)))


def perpendiculars(tangents: np.ndarray) -> np.ndarray:
    """Return a normal (…, axis) of each facet with these tangents (…, tangent, axis).

    Its length is the measure that the tangents span, and it may point to either side.
    """
    match tangents.shape[-1]:
        case 1:
            return np.ones((*tangents.shape[:-2], 1))
        case 2:
            return tangents[..., 0, ::-1] * [1, -1]
        case _:
            return np.cross(tangents[..., 0, :], tangents[..., 1, :])
