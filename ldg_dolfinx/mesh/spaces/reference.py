"""Quadrature rules and subdivisions of the reference cell.

Most results are cached, so never write to these arrays.
"""

import itertools
from functools import cache

import basix
import numpy as np
from basix import CellType, QuadratureType

type Rule = tuple[np.ndarray, np.ndarray]
"""The points of a quadrature as (point, axis), and their weights."""

_XIAO_GIMBUTAS_LIMIT = {CellType.triangle: 30, CellType.tetrahedron: 15}
"""The highest degree for which Basix has those rules."""
_OUTPUT_INSET = 1e-12
"""The share of their way to the centre by which the points of `output_lattice` are moved."""


@cache
def quadrature(cell: CellType, degree: int) -> Rule:
    """Return a rule of this degree whose points are inside the cell and whose weights are positive.

    Basix's default rules for tetrahedra are not all like that.
    """
    is_tabulated = degree <= _XIAO_GIMBUTAS_LIMIT.get(cell, -1)
    kind = QuadratureType.xiao_gimbutas if is_tabulated else QuadratureType.gauss_jacobi
    return basix.make_quadrature(cell, degree, kind)


@cache
def degrees(cell: CellType, degree: int) -> np.ndarray:
    """Return the total degree of each of Basix's Legendre polynomials, in its order."""
    corners, dimension = basix.geometry(cell).shape
    totals = np.indices((degree + 1,) * dimension).sum(axis=0).ravel()
    is_simplex = corners == dimension + 1
    return np.sort(totals[totals <= degree]) if is_simplex else totals


def subdivision(cell: CellType, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Divide the cell into `parts`^d pieces of its own type and of equal volume.

    Return their vertices as (point, axis), and those of each as (piece, corner) in Basix's order.
    """
    corners = basix.geometry(cell).astype(int)
    dimension = corners.shape[1]
    origins = np.array(list(itertools.product(range(parts), repeat=dimension)))
    is_simplex = len(corners) == dimension + 1
    pieces = _kuhn_simplices(origins) if is_simplex else origins[:, None] + corners
    points, indices = np.unique(pieces.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / parts, indices.reshape(pieces.shape[:2])


@cache
def composite_quadrature(cell: CellType, degree: int, parts: int) -> Rule:
    """Return the rule that has a `quadrature` in each piece of a `subdivision`."""
    points, weights = quadrature(cell, degree)
    lattice, pieces = subdivision(cell, parts)
    mapped = (corner_weights(cell, points) @ lattice[pieces]).reshape(-1, points.shape[1])
    return mapped, np.tile(weights, len(pieces)) / len(pieces)


@cache
def facet_quadrature(cell: CellType, degree: int) -> Rule:
    """Return the points on each facet as (facet, point, axis), and a reference facet's weights."""
    if cell == CellType.interval:
        return basix.geometry(cell)[:, None], np.ones(1)
    points, weights = quadrature(facet_type(cell), degree)
    origins, tangents = facet_maps(cell)
    return origins[:, None] + points @ tangents, weights


def facet_maps(cell: CellType) -> tuple[np.ndarray, np.ndarray]:
    """Return the maps X ↦ origin + X·tangents from the reference facet onto the cell's facets.

    The origins are (facet, axis), and the tangents are (facet, tangent, axis).
    """
    first_corners = [facet[0] for facet in basix.topology(cell)[-2]]
    return basix.geometry(cell)[first_corners], basix.cell.facet_jacobians(cell).mT


@cache
def facet_areas(cell: CellType) -> np.ndarray:
    """Return each facet's outward normal times its area over the reference facet's.

    The shape is (facet, axis).
    """
    if cell == CellType.interval:
        return np.array([[-1.0], [1.0]])
    jacobians = basix.cell.facet_jacobians(cell)
    area_ratios = np.sqrt(np.linalg.det(jacobians.mT @ jacobians))
    return basix.cell.facet_outward_normals(cell) * area_ratios[:, None]


def facet_type(cell: CellType) -> CellType:
    return basix.cell.subentity_types(cell)[-2][0]


def corner_weights(cell: CellType, points: np.ndarray) -> np.ndarray:
    """Write points (point, axis) as combinations of the cell's corners, as (point, corner)."""
    return basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, ..., 0]


@cache
def output_lattice(
    cell: CellType, degree: int, inset: float = _OUTPUT_INSET
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `subdivision` on which densities are written and their extremes are sought.

    Its points lie a hair inside the cell, so that data which jump there show this cell's side.
    """
    dimension = basix.geometry(cell).shape[1]
    points, pieces = subdivision(cell, parts=degree + 3 - dimension)
    return points + inset * (points.mean(axis=0) - points), pieces


@cache
def axis_corners(cell: CellType) -> list[int]:
    """Return the number of the corner at the end of each axis."""
    corners = basix.geometry(cell)
    return [int((corners == unit).all(axis=1).argmax()) for unit in np.eye(corners.shape[1])]


def _kuhn_simplices(origins: np.ndarray) -> np.ndarray:
    """Fill an enlarged reference simplex with simplices whose vertices have whole coordinates.

    `origins` (cube, axis) has the lowest corners of the unit cubes that fill its bounding box. The
    result is (piece, corner, axis), and each piece is oriented as the reference cell is.
    """
    dimension = origins.shape[1]
    # Kuhn's simplices are the paths from one corner of a cube to the opposite one, along its axes.
    moves = np.array(list(itertools.permutations(np.eye(dimension, dtype=int))))
    paths = np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    y = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    # They fill the region y₁ ≥ y₂ ≥ …, which xᵢ = yᵢ − yᵢ₊₁ maps to the cell.
    pieces = -np.diff(y, append=0)
    pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
    is_inverted = np.linalg.det(pieces[:, 1:] - pieces[:, :1]) < 0
    pieces[is_inverted, :2] = pieces[is_inverted, 1::-1]
    return pieces
