"""An estimate of the error in space, from one state alone."""

from typing import NamedTuple

import numpy as np

from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...mesh.spaces import reference
from ...mesh.spaces.basis import in_batches
from ...mesh.spaces.points import Points
from ..discretization import Discretization
from ..scales.extent import wall_parts

_JUMP_LIMIT = 30.0
"""A jump's square counts up to this many times that of the highest modes beside it.

More is a true discontinuity, such as a species that does not diffuse can keep.
"""


class _DirichletFacets(NamedTuple):
    """The facets of a wall that has values.

    points, table: the quadrature's points, and the basis there as (facet, function, point).
    layer_weights: those of `_layer_weights` for the species that have a value, and else 0.
    values: the kernel of the wall's values.
    """

    points: Points
    table: np.ndarray
    layer_weights: np.ndarray
    values: Kernel


class Estimator:
    """Estimates each cell's error from the jumps of the density on its faces.

    In one dimension the error of LDG is a Radau polynomial, whose size the jumps give away. To that
    is added how far ρ is from the stored polynomial, which shows what is thinner than a cell.
    """

    def __init__(self, discretization: Discretization) -> None:
        basis, faces = discretization.basis, discretization.faces
        p = basis.degree
        self._discretization = discretization
        self._is_highest_mode = reference.degrees(basis.cell, p) >= p
        # This is the mean square of the Radau polynomial of degree p + 1 that has the jump 1.
        self._radau_square = (1 / (2 * p + 1) + 1 / (2 * p + 3)) / 4
        self._volumes = basis.with_ghosts(discretization.volumes)
        self._cell_batches = list(basis.batches(*basis.rule))
        # Each face of a batch gets a copy of its table, so that table's size sets their number.
        self._face_batches = [
            (rows, faces.points(0, rows))
            for rows in in_batches(len(faces.cells), faces.tables[0].size)
        ]
        self._walls = []
        for wall, (points, table) in zip(
            discretization.walls, discretization.on_walls, strict=True
        ):
            if wall.values:
                weights = _layer_weights(points.weights, self._volumes[points.cells])
                values = discretization.equations.kernel(wall_parts, of=[wall])
                facets = _DirichletFacets(points, table, weights * wall.fixed[:, None], values)
                self._walls.append(facets)

    def squares(
        self, instant: Instant, W: np.ndarray, U: np.ndarray, mobile: np.ndarray
    ) -> np.ndarray:
        """Return ∫ωρ² and the same of ρ's error, as (2, owned cell, species).

        The distance from a wall's value counts only where a species is `mobile`, which is (owned
        cell, species). All ranks call it together.
        """
        discretization = self._discretization
        basis, faces = discretization.basis, discretization.faces
        squares, unresolved, projection = self._in_cells(instant, W, discretization.stored(U))
        highest_modes = basis.with_ghosts((projection[..., self._is_highest_mode] ** 2).sum(axis=2))
        limits = _JUMP_LIMIT * highest_modes * (self._volumes * basis.constant**2)[:, None]

        # Each of a face's two cells gets half of its jump.
        on_faces = self._on_faces(instant, basis.with_ghosts(W))
        on_faces = np.minimum(on_faces, limits[faces.cells].sum(axis=1))
        jumps = np.zeros(limits.shape)
        np.add.at(jumps, faces.cells, on_faces[:, None] / 2)
        for wall in self._walls:
            cells = wall.points.cells
            on_wall = self._on_wall(wall, instant, W) * mobile[cells]
            np.add.at(jumps, cells, np.minimum(on_wall, limits[cells]))
        return np.array([squares, self._radau_square * basis.sum_ghosts(jumps) + unresolved])

    def _in_cells(
        self, instant: Instant, W: np.ndarray, P: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ∫ωρ² and ∫ω(ρ − P)² by cell and species, and ρ's projection as coefficients."""
        discretization, basis = self._discretization, self._discretization.basis
        squares = np.empty(W.shape[:2])
        unresolved = np.empty(W.shape[:2])
        moments = np.empty(W.shape)
        for points in self._cell_batches:
            cells = points.cells
            weights = discretization.weights[cells, None]
            (rho,) = discretization.density(points, basis.at_points(W[cells]), at=instant)
            moments[cells] = basis.moments(rho * weights)
            squares[cells] = np.vecdot(rho**2, weights)
            unresolved[cells] = np.vecdot((rho - basis.at_points(P[cells])) ** 2, weights)
        return squares, unresolved, discretization.stored(moments)

    def _on_faces(self, instant: Instant, W: np.ndarray) -> np.ndarray:
        """Return ∫ω⟦ρ⟧² over a layer one cell deep, as (face, species). W has the ghosts.

        Both sides get the potential of one, since it is w that is continuous where that jumps.
        """
        discretization, faces = self._discretization, self._discretization.faces
        squares = np.empty(discretization.closed.shape)
        for rows, points in self._face_batches:
            cells, views = faces.cells[rows], faces.views[rows]
            traces = [W[cells[:, side]] @ faces.tables[views[:, side]] for side in (0, 1)]
            first, second = (discretization.density(points, w, at=instant)[0] for w in traces)
            weights = _layer_weights(faces.weights[rows], self._volumes[cells].min(axis=1))
            squares[rows] = np.vecdot((first - second) ** 2, weights)
        return squares * ~discretization.closed

    def _on_wall(self, wall: _DirichletFacets, instant: Instant, W: np.ndarray) -> np.ndarray:
        """Return the same of ρ's distance from a wall's values, as (facet, species)."""
        points = wall.points
        values = wall.values(points, at=instant)[0][:, : W.shape[1]]
        (rho,) = self._discretization.density(points, W[points.cells] @ wall.table, at=instant)
        return ((rho - values) ** 2 * wall.layer_weights).sum(axis=2)


def _layer_weights(weights: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Scale each face's quadrature weights so that they sum to its volume, as (face, 1, point)."""
    depths = volumes / weights.sum(axis=1)
    return (weights * depths[:, None])[:, None]
