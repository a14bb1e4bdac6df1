"""The same problem at other values of its parameters, which may enter it anywhere."""

from typing import Any

import numpy as np

from ..discrete.discretization import Discretization, discretize
from ..edge.parts import Parts
from ..errors import InputError
from ..parallel import total
from ..problem import Problem


def twin_of(first: Discretization, problem: Problem) -> Discretization:
    """Its arrays fit those of the `first`. Its mesh may be stretched."""
    if not isinstance(problem, Problem):
        raise InputError(f"The function of the parameters must return a Problem, not {problem!r}.")
    twin = discretize(problem, first.space)
    same = map(np.array_equal, _layout(first), _layout(twin))
    if total(first.basis.comm, not all(same)):
        raise InputError(
            "The parameter changes the cells, the species, or where walls and membranes lie. "
            "Only one that the problem follows smoothly can be varied."
        )
    return twin


def _layout(own: Discretization) -> list[Any]:
    names, parts = own.physics.problem.names, Parts(own.physics.entropy)
    walls = [len(wall.facets) for wall in own.walls]
    return [names, own.basis.mesh.topology.original_cell_index, own.closed, parts.slopes, walls]
