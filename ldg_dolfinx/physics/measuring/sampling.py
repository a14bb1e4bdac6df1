"""Evaluating the densities at given coordinates."""

import basix
import numpy as np
from dolfinx import geometry
from numpy.typing import ArrayLike

from ...base import validation
from ...base.errors import InputError
from ...base.parallel import total
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points
from ..discretization import Discretization

_SLACK = 1e-11
_BULGE = 0.01
"""Of a cell: how far the true shape may lie beyond a curved mesh."""


class Sampler:
    """A point that several cells share gets the mean of their values, on any number of ranks."""

    def __init__(self, basis: Basis, coordinates: ArrayLike) -> None:
        self._basis = basis
        self.coordinates = x = as_points(coordinates, basis.dimension)
        self._indices, self._points = locate(basis, x)
        self.cells = self._points.cells
        self._table = self._points.tabulate(basis.element)[0]
        self._counts = total(basis.comm, np.bincount(self._indices, minlength=len(x)))
        if not self._counts.all():
            outside = x[self._counts.argmin(), : basis.dimension].tolist()
            raise InputError(f"The point {outside} lies outside the mesh.")

    def __call__(self, own: Discretization, instant: Instant, W: np.ndarray) -> np.ndarray:
        """The user's densities as (points, species), on all ranks."""
        return own.equations.origins.values_to_user(self.stored(own, instant, W))

    def stored(self, own: Discretization, instant: Instant, W: np.ndarray) -> np.ndarray:
        """The solver's densities. A cell counts for the species that exist in it."""
        values = own.densities(instant, self._points, W[self.cells] @ self._table)
        counted, sums = ~own.excluded[self.cells], np.zeros((len(self._counts), 2, W.shape[1]))
        np.add.at(sums, self._indices, np.stack([values[..., 0] * counted, counted], axis=1))
        sums = total(self._basis.comm, sums)
        return sums[:, 0] / sums[:, 1].clip(1)

    def shares(self, kernel: Kernel, rho: np.ndarray, instant: Instant) -> np.ndarray:
        """By owned cell, its share of a function of the densities `rho` at the only point."""
        given = np.broadcast_to(rho[:, None], (len(self.cells), len(rho), 1))
        values = kernel(self._points, given, at=instant)[0].ravel()
        return np.bincount(self.cells, values, self._basis.owned) / self._counts[0]


def as_points(coordinates: ArrayLike, dimension: int) -> np.ndarray:
    if dimension == 1 and all(map(np.isscalar, np.array(coordinates, dtype=object, ndmin=1))):
        coordinates = np.reshape(coordinates, (-1, 1))
    x = validation.array("The list of points", coordinates, 2)
    if not dimension <= x.shape[1] <= 3 or x[:, dimension:].any():
        raise InputError(f"Each point needs {dimension} coordinates, like the mesh.")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def locate(basis: Basis, x: np.ndarray) -> tuple[np.ndarray, Points]:
    """All pairs of a point and an owned cell that holds it."""
    mesh, dimension = basis.mesh, basis.dimension
    curved = mesh.geometry.cmaps[0].degree > 1  # such a cell may bulge out of its nodes' box
    padding = basis.diameters.max(initial=0) * (0.2 if curved else _SLACK)
    tree = geometry.bb_tree(mesh, dimension, padding=padding)
    candidates = geometry.compute_collisions_points(tree, x)
    indices = np.repeat(np.arange(len(x)), np.diff(candidates.offsets))
    owned = candidates.array < basis.owned
    indices, cells = indices[owned], candidates.array[owned]

    def place(X: np.ndarray, cells: np.ndarray) -> Points:
        return Points(mesh, cells, X[:, None], which=np.arange(len(X)))

    corners = basix.geometry(basis.cell)
    X = np.tile(corners.mean(axis=0), (len(cells), 1))
    for iteration in range(30):
        points = place(X, cells)
        miss = x[indices, :dimension, None] - points.x
        step = _solved(points.jacobian()[:, 0], miss)
        X = np.clip(X + step, -0.2, 1.2)
        settled = np.abs(step).max(axis=1) < 1e-8
        if (settled | (np.abs(X - 0.5) > 0.69).any(axis=1)).all() and iteration > 5:
            break
    far_side = X.sum(axis=1) if len(corners) == dimension + 1 else X.max(axis=1)
    slack = _SLACK + 1e-14 * np.abs(x).max() / basis.diameters[cells]
    beyond = np.where(settled, np.maximum(-X.min(axis=1), far_side - 1), np.inf)
    inside = beyond <= slack
    if curved:
        lost = total(basis.comm, np.bincount(indices[inside], minlength=len(x))) == 0
        inside |= lost[indices] & (beyond <= _BULGE)
    return indices[inside], place(X[inside], cells[inside])


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, sides)[..., 0]
    except np.linalg.LinAlgError:  # a cell's map may fold beyond the cell
        return (np.linalg.pinv(matrices) @ sides)[..., 0]
