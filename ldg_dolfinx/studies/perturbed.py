"""The same problem at other values of its parameters, which may enter it anywhere."""

from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.parallel import any_rank
from ..physics.discretization import Discretization, discretize
from ..physics.problem import Problem
from ..physics.scales.upper_bounds import discretize_with_bounds, kept_bounds


class BoundsDiffer(InputError):
    """The changed problem lacks an upper bound that the solver found in the first one."""


def perturbed(first: Discretization, problem: Problem) -> Discretization:
    """Its arrays fit those of the `first`. Its mesh may be stretched."""
    if not isinstance(problem, Problem):
        raise InputError(f"The function of the parameters must return a Problem, not {problem!r}.")
    kept = kept_bounds(first.problem.model)
    other = (discretize_with_bounds if kept else discretize)(problem, first.space, first.faces)
    if kept_bounds(other.problem.model).keys() != kept.keys():
        raise BoundsDiffer
    same = map(np.array_equal, _layout(first), _layout(other))
    if any_rank(first.basis.comm, not all(same)):
        raise InputError(
            "The parameter changes the cells, the species, or where walls and membranes lie. "
            "Only one that the problem follows smoothly can be varied."
        )
    return other


def _layout(own: Discretization) -> list[Any]:
    names, parts = own.equations.names, own.equations.parts
    walls = [len(wall.facets) for wall in own.walls]
    return [names, own.basis.mesh.topology.original_cell_index, own.closed, parts.slopes, walls]
