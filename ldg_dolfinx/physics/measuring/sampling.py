"""Evaluating the densities at given coordinates."""

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ...base import validation
from ...base.errors import InputError
from ...base.parallel import largest, total
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points, inverse
from ..discretization import Discretization

_SLACK = 1e-11
"""A point still counts as inside a cell if it lies outside by this share of the cell."""
_COORDINATE_ROUND_OFF = 1e-14
"""It may lie further outside by this share of the largest coordinate, which is its round-off."""
SHAPE_GAP = 0.01
"""The true shape may lie beyond a curved mesh by this share of a cell."""
_BULGE = 0.2
"""A curved cell may bulge out of the box of its nodes by this share of the largest diameter."""
NEAR_A_MANIFOLD = 0.25
"""A point counts as on a mesh that is a curve or a surface within this share of a cell. A circle of
four chords is a fifth of their length from them."""

# Newton's method inverts the cells' maps.
_MOST_ITERATIONS = 30
_LEAST_ITERATIONS = 7
_TOLERANCE = 1e-8
"""It has converged once its step in the reference coordinates is below this."""
_REFERENCE_RANGE = -0.2, 1.2
"""Its iterates are kept within this range."""
_AT_END_OF_RANGE = 0.69
"""An iterate that is this far from 1/2 is at the end of that range, and need not converge."""


class Sampler:
    """Evaluates the densities at fixed points. All ranks make and use it together.

    A point that several cells share gets the mean of their values, on any number of ranks.

    coordinates: the points, as (point, 3).
    cells: the owned cell of each pair of a point and a cell that holds it.
    found: by point, whether any cell holds it.
    """

    def __init__(self, basis: Basis, coordinates: ArrayLike, reach: float | None = None) -> None:
        """Raise for a point outside the mesh, unless the `reach` of `locate_nearest` is given."""
        self._basis = basis
        self.coordinates = x = as_points(coordinates, basis.space_dimension)
        self._indices, self._points = locate(basis, x, reach)
        self.cells = self._points.cells
        self._table = self._points.tabulate(basis.element)[0]
        self._cell_counts = total(basis.comm, np.bincount(self._indices, minlength=len(x)))
        self.found = self._cell_counts > 0
        if reach is None and not self.found.all():
            outside = x[self._cell_counts.argmin(), : basis.space_dimension].tolist()
            raise InputError(f"The point {outside} lies outside the mesh.")

    def found_in(self, region: np.ndarray) -> np.ndarray:
        """Say by point whether it lies in a region, which is a mask of the owned cells."""
        counts = np.bincount(self._indices[region[self.cells]], minlength=len(self.found))
        return total(self._basis.comm, counts) > 0

    def __call__(
        self, discretization: Discretization, instant: Instant, W: np.ndarray
    ) -> np.ndarray:
        """Return the user's densities as (point, species), on all ranks."""
        rho = self.stored(discretization, instant, W)
        return discretization.equations.origins.values_to_user(rho)

    def stored(self, discretization: Discretization, instant: Instant, W: np.ndarray) -> np.ndarray:
        """Return the solver's densities likewise. A cell counts for the species that it holds."""
        values = discretization.densities(instant, self._points, W[self.cells] @ self._table)
        exists = ~discretization.excluded[self.cells]
        # As (point, 2, species): the sum of the values, and their number.
        sums = np.zeros((len(self.coordinates), 2, W.shape[1]))
        np.add.at(sums, self._indices, np.stack([values[..., 0] * exists, exists], axis=1))
        sums = total(self._basis.comm, sums)
        return sums[:, 0] / sums[:, 1].clip(1)

    def shares(self, kernel: Kernel, rho: np.ndarray, instant: Instant) -> np.ndarray:
        """Return each owned cell's share of a kernel's value at the only point.

        The kernel gets the densities `rho`, which are by species.
        """
        in_each_cell = np.broadcast_to(rho[:, None], (len(self.cells), len(rho), 1))
        values = kernel(self._points, in_each_cell, at=instant)[0].ravel()
        return np.bincount(self.cells, values, self._basis.owned) / self._cell_counts[0]


def as_points(coordinates: ArrayLike, dimension: int) -> np.ndarray:
    """Check a user's list of points, and return it as (point, 3). On a line, numbers will do."""
    if dimension == 1 and all(map(np.isscalar, np.array(coordinates, dtype=object, ndmin=1))):
        coordinates = np.reshape(coordinates, (-1, 1))
    x = validation.array("The list of points", coordinates, 2)
    if not dimension <= x.shape[1] <= 3 or x[:, dimension:].any():
        raise InputError(f"Each point needs {dimension} coordinates, like the mesh.")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def locate(basis: Basis, x: np.ndarray, reach: float | None = None) -> tuple[np.ndarray, Points]:
    """Find all pairs of a point and an owned cell that holds it. All ranks call it together.

    The points x are (point, 3). The results have each pair's index into x, and its place in the
    cell. Only a curve or a surface has a `reach`, as in `locate_nearest`.
    """
    if basis.dimension < basis.space_dimension:
        return locate_nearest(basis, x, NEAR_A_MANIFOLD if reach is None else reach)
    is_curved = basis.mesh.geometry.cmaps[0].degree > 1
    indices, cells = _candidates(basis, x, padding=_BULGE if is_curved else _SLACK)
    X, has_converged = _pull_back(basis, x[indices, : basis.dimension], cells)

    # How far each point lies outside its cell, in reference coordinates.
    is_simplex = len(basix.geometry(basis.cell)) == basis.dimension + 1
    far_side = X.sum(axis=1) if is_simplex else X.max(axis=1)
    beyond = np.where(has_converged, np.maximum(-X.min(axis=1), far_side - 1), np.inf)
    inside = beyond <= _SLACK + _COORDINATE_ROUND_OFF * np.abs(x).max() / basis.diameters[cells]
    if is_curved:
        is_in_no_cell = total(basis.comm, np.bincount(indices[inside], minlength=len(x))) == 0
        inside |= is_in_no_cell[indices] & (beyond <= SHAPE_GAP)
    return indices[inside], _one_point_each(basis.mesh, cells[inside], X[inside])


def locate_nearest(basis: Basis, x: np.ndarray, reach: float) -> tuple[np.ndarray, Points]:
    """As `locate`, for the nearest places on a curve or a surface.

    A point has none if it is further from each cell than the share `reach` of that cell's diameter.
    """
    indices, cells = _candidates(basis, x, padding=reach + _BULGE)
    targets = x[indices, : basis.space_dimension]
    X, _ = _pull_back(basis, targets, cells)
    X = X.clip(0, 1)
    if basis.mesh.ufl_cell().is_simplex:
        X /= X.sum(axis=1, keepdims=True).clip(1)
    distances = np.linalg.norm(_one_point_each(basis.mesh, cells, X).x[..., 0] - targets, axis=1)
    least = np.full(len(x), np.inf)
    np.minimum.at(least, indices, distances)
    least = -largest(basis.comm, -least)
    diameters = basis.diameters[cells]
    slack = _SLACK * diameters + _COORDINATE_ROUND_OFF * np.abs(x).max()
    is_near = distances <= np.minimum(least[indices], reach * diameters) + slack
    return indices[is_near], _one_point_each(basis.mesh, cells[is_near], X[is_near])


def _candidates(basis: Basis, x: np.ndarray, padding: float) -> tuple[np.ndarray, np.ndarray]:
    """Pair the points' indices with the owned cells whose bounding boxes hold them.

    The boxes are widened by the share `padding` of the largest cell's diameter.
    """
    width = basis.diameters.max(initial=0) * padding
    tree = geometry.bb_tree(basis.mesh, basis.dimension, padding=width)
    collisions = geometry.compute_collisions_points(tree, x)
    indices = np.repeat(np.arange(len(x)), np.diff(collisions.offsets))
    is_owned = collisions.array < basis.owned
    return indices[is_owned], collisions.array[is_owned]


def _pull_back(basis: Basis, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the reference coordinates of one point x (cell, axis) in each of these cells.

    The second result says by cell whether Newton's method has converged.
    """
    X = np.tile(basix.geometry(basis.cell).mean(axis=0), (len(cells), 1))
    for iteration in range(1, _MOST_ITERATIONS + 1):
        points = _one_point_each(basis.mesh, cells, X)
        step = _solve_each(points.jacobian()[:, 0], x[..., None] - points.x)
        X = np.clip(X + step, *_REFERENCE_RANGE)
        has_converged = np.abs(step).max(axis=1) < _TOLERANCE
        has_left = (np.abs(X - 0.5) > _AT_END_OF_RANGE).any(axis=1)
        if iteration >= _LEAST_ITERATIONS and (has_converged | has_left).all():
            break
    return X, has_converged


def _one_point_each(mesh: Mesh, cells: np.ndarray, X: np.ndarray) -> Points:
    """Make one point in each cell, with the reference coordinates X (cell, axis)."""
    return Points(mesh, cells, X[:, None], which=np.arange(len(X)))


def _solve_each(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    try:
        return (inverse(matrices) @ right_sides)[..., 0]
    except np.linalg.LinAlgError:  # A cell's map may fold beyond the cell.
        return (np.linalg.pinv(matrices) @ right_sides)[..., 0]
