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
"""Of the way from a cell's corners to its centre. A surface that passes by there lies on a face."""
STEPPED = 0.02
"""The share of a region that may miss its surface without a warning."""


def excluded_cells(problem: Problem, basis: Basis) -> np.ndarray:
    """By cell, with ghosts, and by species and field: whether it does not exist there."""
    excluded = np.zeros((basis.local, len(problem.names)), bool)
    for name, region in problem.confine.items():
        with concerning(f"confine.{name}"):
            found = inside(as_domain(problem.domain), basis, region)
            own = found[: basis.owned]
            count, split = total(basis.comm, [own[:, 0].sum(), (own.any(1) != own.all(1)).sum()])
            if not count:
                raise InputError(f"The region of '{name}' holds no cell's centre.")
        if split > STEPPED * count ** (1 - 1 / basis.dimension):
            notices.warn(
                f"The border of '{name}' runs through cells, so it is taken along their faces. "
                "Put faces on it, or ask for an accuracy: the solver then does."
            )
        excluded[:, problem.names.index(name)] = ~found[:, 0]
    return excluded


def inside(domain: Domain, basis: Basis, test: Data) -> np.ndarray:
    """By cell, with ghosts: at its centre, and then near each corner."""
    corners = basix.geometry(basis.cell)
    places = np.r_[[corners.mean(axis=0)], corners + _INSET * (corners.mean(axis=0) - corners)]
    points = Points(basis.mesh, basis.cells, places)
    if isinstance(test, str | int):
        test = domain.by_region({str(test): 1}, 0)
    with collective(basis.comm):
        if isinstance(test, ufl.core.expr.Expr):
            holds = truth("The region", test)
            found = compile_kernel(lambda: [holds])(points)[0].ravel()
        else:
            x = points.x.swapaxes(0, 1).reshape(basis.dimension, -1)
            found = test(np.pad(x, ((0, 3 - basis.dimension), (0, 0))))
        if np.shape(found) != (basis.owned * len(places),):
            raise InputError("A region's test must give one truth value for each point.")
        found = validation.truths("A region's test", found)
    return basis.with_ghosts(found.astype(float).reshape(-1, len(places))) != 0
