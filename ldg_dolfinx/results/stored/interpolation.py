"""The values of stored fields between the points of their lattice.

The logarithms of positive densities are interpolated, and those that share a room are scaled to
fill it. That keeps their bounds, and is exact for the packaged entropies with no potential.
"""

from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.interpolate import LinearNDInterpolator, make_interp_spline

from ...base.thresholds import NEGLIGIBLE, ROUND_OFF
from ...mesh.spaces.basis import Basis
from ...physics.measuring.sampling import locate
from .snapshots import StoredFields

_FULL = 1e-9
"""A cell with less room left is full, and the logarithm of that room is round-off."""


class Interpolation:
    """It works on one rank."""

    def __init__(self, fields: StoredFields) -> None:
        self.fields, self.element = fields, _lagrange(fields.cell, fields.divisions)
        self.nodes = fields.nodes(self.element.points)
        corners, x = _lagrange(fields.cell, 1), fields.points[:, : fields.dimension]
        flat = corners.tabulate(0, self.element.points)[0, ..., 0] @ x[fields.nodes(corners.points)]
        curved = np.abs(flat - x[self.nodes]).max() > ROUND_OFF * np.abs(x).max()
        shape = self.element if curved else corners
        given = "Lagrange", fields.cell, shape.degree, basix.LagrangeVariant.equispaced
        domain = ufl.Mesh(basix.ufl.element(*given, shape=x.shape[1:]))
        x = x[fields.nodes(shape.points)]
        cells = np.arange(len(x) * shape.dim).reshape(len(x), -1)
        self.basis = Basis(mesh.create_mesh(MPI.COMM_SELF, cells, domain, np.concatenate(x)), 1)


class Located:
    """Points (point, 3). One that several cells share gets their mean, as a probe does."""

    def __init__(self, interpolation: Interpolation, x: np.ndarray) -> None:
        self._fields, self._element = interpolation.fields, interpolation.element
        self._indices, points = locate(interpolation.basis, x)
        cells = points.mesh.topology.original_cell_index[points.cells]
        self._nodes, self._places = interpolation.nodes[cells], points.places[:, 0]
        self._weights = points.tabulate(self._element)[0, ..., 0]
        self.inside = np.bincount(self._indices, minlength=len(x)) > 0

    def __call__(self, values: np.ndarray, *, initial: bool) -> np.ndarray:
        """From all the lattice's `values` to (point, name). They are NaN outside the mesh."""
        known = values[:, self._nodes]
        with np.errstate(all="ignore"):
            found = self._smooth(known)
            low, high = (
                np.fmin.reduce(values, axis=1)[:, None],
                np.fmax.reduce(values, axis=1)[:, None],
            )
            # The initial datum may jump within a cell, and a polynomial would overshoot.
            margin = NEGLIGIBLE * (high - low) + ROUND_OFF * np.abs(high) if initial else np.inf
            poor = ~((found > low - margin) & (found < high + margin)) & ~np.isnan(known[..., 0])
        for members in self._fields.shares != 0:
            poor[members] = poor[members].any(axis=0)
        if poor.any():
            found = np.where(poor, np.vecdot(known, self._linear_weights), found)
        exists, sums = ~np.isnan(known[..., 0]), np.zeros((len(self.inside), 2, len(values)))
        np.add.at(sums, self._indices, np.stack([np.where(exists, found, 0).T, exists.T], axis=1))
        return np.where(self.inside[:, None], sums[:, 0] / sums[:, 1].clip(1), np.nan)

    def _smooth(self, known: np.ndarray) -> np.ndarray:
        """It is not finite where a positive density vanishes in the cell."""
        fields, found = self._fields, np.vecdot(known, self._weights)
        positive = fields.positive or [
            name in fields.species and not (own < 0).any()
            for name, own in zip(fields.names, known, strict=True)
        ]
        found[positive] = self._geometric(known[positive])
        for shares in fields.shares:
            members = shares != 0
            room = 1 - np.tensordot(shares[members], known[members], 1)
            full = room.max(axis=1, initial=0) < _FULL
            left = np.where(full, room.mean(axis=1).clip(0), self._geometric(room, ROUND_OFF))
            found[members] /= shares[members] @ found[members] + left
        return found

    def _geometric(self, known: np.ndarray, least: float = 0.0) -> np.ndarray:
        found = np.exp(np.vecdot(np.log(known), self._weights))
        return np.where((known > least).all(axis=-1), found, np.nan)

    @cached_property
    def _linear_weights(self) -> np.ndarray:
        nodes, X = self._element.points, self._places.clip(0, 1)
        if X.shape[1] == 1:
            order = nodes[:, 0].argsort()
            return make_interp_spline(nodes[order, 0], np.eye(len(nodes))[order], 1)(X[:, 0])
        if len(basix.geometry(self._fields.cell)) == X.shape[1] + 1:
            X = X / X.sum(axis=1, keepdims=True).clip(1)
        inward = X + 1e-9 * (nodes.mean(axis=0) - X)
        return LinearNDInterpolator(nodes, np.eye(len(nodes)))(inward)


def _lagrange(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
