"""The cells of a region that is given by a name or a test, and where confined species exist."""

import basix
import numpy as np
import ufl

from ...base import notices, validation
from ...base.errors import InputError, concerning
from ...base.parallel import collective, total
from ...formulas.compiling.kernel import compile_kernel
from ...formulas.graphs.truth import truth
from ...formulas.symbolic import Data
from ...mesh.domain import Domain, as_domain
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points
from ..problem import Problem

_INSET = 0.1
"""A cell is tested at this share of the way from each corner to its centre. A surface that passes
nearer to the corners than that counts as lying on a face."""
TOLERATED_CUT_SHARE = 0.02
"""The share of the cells along a region's border that the border may cut, without a warning."""


def excluded_cells(problem: Problem, basis: Basis) -> np.ndarray:
    """Say where each confined species does not exist, as (cell with ghosts, species or field).

    A cell belongs to a region if its centre does. All ranks call this together.
    """
    excluded = np.zeros((basis.local, len(problem.names)), bool)
    for name, region in problem.confine.items():
        with concerning(f"confine.{name}"):
            is_inside = inside(as_domain(problem.domain), basis, region)
            owned = is_inside[: basis.owned]
            is_cut = owned.any(axis=1) != owned.all(axis=1)
            cells, cut_cells = total(basis.comm, [owned[:, 0].sum(), is_cut.sum()])
            if not cells:
                raise InputError(f"The region of '{name}' holds no cell's centre.")
        cells_along_border = cells ** (1 - 1 / basis.dimension)  # a rough estimate
        if cut_cells > TOLERATED_CUT_SHARE * cells_along_border:
            notices.warn(
                f"The border of '{name}' runs through cells, so it is taken along their faces. "
                "Put faces on it, or ask for an accuracy: the solver then does."
            )
        excluded[:, problem.names.index(name)] = ~is_inside[:, 0]
    return excluded


def inside(domain: Domain, basis: Basis, test: Data) -> np.ndarray:
    """Say whether some points of each cell lie in a region, as (cell with ghosts, point).

    The first point is the cell's centre, and each of the others is near a corner. The `test` is the
    name or number of one of the domain's regions, an expression in UFL, or a function of an array
    of positions (3, point). All ranks call this together.
    """
    corners = basix.geometry(basis.cell)
    centre = corners.mean(axis=0)
    places = np.vstack([centre, corners + _INSET * (centre - corners)])
    points = Points(basis.mesh, basis.cells, places)
    if isinstance(test, str | int):
        test = domain.by_region({str(test): 1}, 0)
    with collective(basis.comm):
        answers = _apply(test, points, basis.space_dimension)
        if np.shape(answers) != (basis.owned * len(places),):
            raise InputError("A region's test must give one truth value for each point.")
        answers = validation.truths("A region's test", answers)
    return basis.with_ghosts(answers.astype(float).reshape(-1, len(places))) != 0


def _apply(test: Data, points: Points, dimension: int) -> np.ndarray:
    """Evaluate an expression or a user's function at the points of all cells in turn."""
    if isinstance(test, ufl.core.expr.Expr):
        holds = truth("The region", test)
        return compile_kernel(lambda: [holds])(points)[0].ravel()
    x = points.x.swapaxes(0, 1).reshape(dimension, -1)
    return test(np.pad(x, ((0, 3 - dimension), (0, 0))))
