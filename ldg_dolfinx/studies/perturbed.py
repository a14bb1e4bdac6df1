"""The same problem at other values of its parameters, which may enter it anywhere."""

from typing import Any

import numpy as np

from ..discrete.discretization import Discretization, discretize
from ..errors import InputError
from ..parallel import any_rank
from ..problem import Problem


def perturbed(first: Discretization, problem: Problem) -> Discretization:
    """Its arrays fit those of the `first`. Its mesh may be stretched."""
    if not isinstance(problem, Problem):
        raise InputError(f"The function of the parameters must return a Problem, not {problem!r}.")
    other = discretize(problem, first.space, first.faces)
    same = map(np.array_equal, _layout(first), _layout(other))
    if any_rank(first.basis.comm, not all(same)):
        raise InputError(
            "The parameter changes the cells, the species, or where walls and membranes lie. "
            "Only one that the problem follows smoothly can be varied."
        )
    return other


def _layout(own: Discretization) -> list[Any]:
    names, parts = own.physics.names, own.physics.parts
    walls = [len(wall.facets) for wall in own.walls]
    return [names, own.basis.mesh.topology.original_cell_index, own.closed, parts.slopes, walls]
