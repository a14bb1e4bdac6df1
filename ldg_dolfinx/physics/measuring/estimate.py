"""An estimate of the error in space, from one state alone."""

import numpy as np

from ...formulas.instant import Instant
from ...mesh.spaces import reference
from ...mesh.spaces.basis import in_batches
from ..discretization import Discretization
from ..scales.extent import wall_parts

_STEEPEST = 30.0
"""A jump's square counts up to this many times that of the highest modes beside it. More is a
true discontinuity, such as a species that does not diffuse can keep."""


class Estimator:
    """In one dimension the error of LDG is a Radau polynomial, whose size the jumps give away.

    To that is added how far ρ is from the stored polynomial, which shows what is thinner than a
    cell.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._own = own = discretization
        basis, faces, p = own.basis, own.faces, own.basis.degree
        self._highest = reference.degrees(basis.cell, p) >= p
        self._radau = (1 / (2 * p + 1) + 1 / (2 * p + 3)) / 4
        self._volumes = basis.with_ghosts(own.volumes)
        self._batches = list(basis.batches(*basis.rule))
        # Each face of a batch gets a copy of its table.
        self._face_batches = [
            (rows, faces.points(0, rows))
            for rows in in_batches(len(faces.cells), faces.tables[0].size)
        ]
        self._walls = []
        for wall, (points, table) in zip(own.walls, own.on_walls, strict=True):
            if wall.values:
                layers = _spread(points.weights, self._volumes[points.cells]) * wall.fixed[:, None]
                kernel = own.equations.kernel(wall_parts, of=[wall])
                self._walls.append((points, table, layers, kernel))

    def squares(
        self, instant: Instant, W: np.ndarray, U: np.ndarray, mobile: np.ndarray
    ) -> np.ndarray:
        """∫ωρ² and the same of its error, as (2, cell, species). Only the `mobile` feel walls."""
        own, basis, faces = self._own, self._own.basis, self._own.faces
        sizes, thin, shown = self._in_cells(instant, W, own.stored(U))
        modes = basis.with_ghosts((shown[..., self._highest] ** 2).sum(axis=2))
        limits = _STEEPEST * modes * (self._volumes * basis.constant**2)[:, None]

        found = self._on_faces(instant, basis.with_ghosts(W))
        jumps = np.zeros(limits.shape)
        np.add.at(
            jumps, faces.cells, np.minimum(found, limits[faces.cells].sum(axis=1))[:, None] / 2
        )
        for points, table, layers, values in self._walls:
            held = values(points, at=instant)[0][:, : W.shape[1]]
            gaps = own.density(points, W[points.cells] @ table, at=instant)[0] - held
            found = (gaps**2 * layers).sum(axis=2) * mobile[points.cells]
            np.add.at(jumps, points.cells, np.minimum(found, limits[points.cells]))
        return np.array([sizes, self._radau * basis.sum_ghosts(jumps) + thin])

    def _in_cells(
        self, instant: Instant, W: np.ndarray, P: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By cell and species ∫ωρ², ∫ω(ρ − P)², and the coefficients of the projection of ρ."""
        own, basis = self._own, self._own.basis
        sizes, thin, moments = np.empty(W.shape[:2]), np.empty(W.shape[:2]), np.empty(W.shape)
        for points in self._batches:
            cells, weights = points.cells, own.weights[points.cells, None]
            (rho,) = own.density(points, basis.at_points(W[cells]), at=instant)
            moments[cells] = basis.moments(rho * weights)
            sizes[cells] = np.vecdot(rho**2, weights)
            thin[cells] = np.vecdot((rho - basis.at_points(P[cells])) ** 2, weights)
        return sizes, thin, own.stored(moments)

    def _on_faces(self, instant: Instant, W: np.ndarray) -> np.ndarray:
        """By face and species, ∫ω⟦ρ⟧² over a layer one cell deep. W has the ghosts.

        Both sides get the potential of one, since it is w that is continuous where that jumps.
        """
        own, faces = self._own, self._own.faces
        found = np.empty(own.closed.shape)
        for rows, points in self._face_batches:
            cells, views = faces.cells[rows], faces.views[rows]
            first, second = (
                own.density(points, W[cells[:, k]] @ faces.tables[views[:, k]], at=instant)[0]
                for k in (0, 1)
            )
            layers = _spread(faces.weights[rows], self._volumes[cells].min(axis=1))
            found[rows] = np.vecdot((first - second) ** 2, layers)
        return found * ~own.closed


def _spread(weights: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    return (weights * (volumes / weights.sum(axis=1))[:, None])[:, None]
