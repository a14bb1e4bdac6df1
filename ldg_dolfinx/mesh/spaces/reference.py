"""Quadrature rules and subdivisions of the reference cell. Never write to these arrays."""

import itertools
from functools import cache

import basix
import numpy as np
from basix import CellType, QuadratureType

type Rule = tuple[np.ndarray, np.ndarray]

_XIAO_GIMBUTAS_LIMIT = {CellType.triangle: 30, CellType.tetrahedron: 15}


@cache
def quadrature(cell: CellType, degree: int) -> Rule:
    """Inner points with positive weights, which Basix's default for tetrahedra lacks."""
    tabulated = degree <= _XIAO_GIMBUTAS_LIMIT.get(cell, -1)
    kind = QuadratureType.xiao_gimbutas if tabulated else QuadratureType.gauss_jacobi
    return basix.make_quadrature(cell, degree, kind)


@cache
def degrees(cell: CellType, degree: int) -> np.ndarray:
    """The total degree of each of Basix's Legendre polynomials, in its order."""
    corners, dimension = basix.geometry(cell).shape
    totals = np.indices((degree + 1,) * dimension).sum(axis=0).ravel()
    return totals if corners > dimension + 1 else np.sort(totals[totals <= degree])


def subdivision(cell: CellType, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the vertices in Basix's order of `parts`^d equal cells that fill the cell."""
    corners = basix.geometry(cell).astype(int)
    dimension = corners.shape[1]
    origins = np.array(list(itertools.product(range(parts), repeat=dimension)))
    if len(corners) > dimension + 1:
        pieces = origins[:, None] + corners
    else:
        # Kuhn's simplices fill the region y₁ ≥ y₂ ≥ …, which xᵢ = yᵢ − yᵢ₊₁ maps to the cell.
        moves = np.array(list(itertools.permutations(np.eye(dimension, dtype=int))))
        paths = np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        y = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
        pieces = -np.diff(y, append=0)
        pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
        inverted = np.linalg.det(pieces[:, 1:] - pieces[:, :1]) < 0
        pieces[inverted, :2] = pieces[inverted, 1::-1]
    points, indices = np.unique(pieces.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / parts, indices.reshape(pieces.shape[:2])


@cache
def composite_quadrature(cell: CellType, degree: int, parts: int) -> Rule:
    points, weights = quadrature(cell, degree)
    lattice, pieces = subdivision(cell, parts)
    corners = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, ..., 0]
    mapped = (corners @ lattice[pieces]).reshape(-1, points.shape[1])
    return mapped, np.tile(weights, len(pieces)) / len(pieces)


@cache
def facet_quadrature(cell: CellType, degree: int) -> Rule:
    """Points of shape (facets, points, d), and the weights on the reference facet."""
    corners = basix.geometry(cell)
    dimension = corners.shape[1]
    if dimension == 1:
        return corners[:, None], np.ones(1)
    points, weights = quadrature(facet_type(cell), degree)
    origins = corners[[facet[0] for facet in basix.topology(cell)[dimension - 1]]]
    return origins[:, None] + points @ basix.cell.facet_jacobians(cell).mT, weights


@cache
def facet_areas(cell: CellType) -> np.ndarray:
    """Each facet's outward normal, times its area over that of the reference facet."""
    if cell == CellType.interval:
        return np.array([[-1.0], [1.0]])
    tangents = basix.cell.facet_jacobians(cell)
    sizes = np.sqrt(np.linalg.det(tangents.mT @ tangents))
    return basix.cell.facet_outward_normals(cell) * sizes[:, None]


def facet_type(cell: CellType) -> CellType:
    return basix.cell.subentity_types(cell)[-2][0]


@cache
def output_lattice(
    cell: CellType, degree: int, inset: float = 1e-12
) -> tuple[np.ndarray, np.ndarray]:
    """The subdivision on which densities are written and their extremes are sought.

    Its points lie a hair inside the cell, so that data which jump there show this cell's side.
    """
    dimension = basix.geometry(cell).shape[1]
    points, pieces = subdivision(cell, degree + 3 - dimension)
    return points + inset * (points.mean(axis=0) - points), pieces


@cache
def axis_corners(cell: CellType) -> list[int]:
    """The corner at the end of each axis."""
    corners = basix.geometry(cell)
    return [int((corners == unit).all(axis=1).argmax()) for unit in np.eye(corners.shape[1])]
