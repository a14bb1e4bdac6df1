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


def require_problem(returned: object) -> None:
    """Refuse what the user's function of the parameters has returned, unless it is a problem."""
    if not isinstance(returned, Problem):
        raise InputError(f"The function of the parameters must return a Problem, not {returned!r}.")


def perturbed(first: Discretization, problem: Problem) -> Discretization:
    """Discretise a changed problem so that its arrays fit those of the `first` discretisation.

    Its mesh may be stretched. All ranks must call it together.
    """
    require_problem(problem)
    bounds = kept_bounds(first.problem.model)
    if bounds:
        changed = discretize_with_bounds(problem, first.space, first.faces)
    else:
        changed = discretize(problem, first.space, first.faces)
    if kept_bounds(changed.problem.model).keys() != bounds.keys():
        raise BoundsDiffer
    is_alike = all(map(np.array_equal, _structure(first), _structure(changed)))
    if any_rank(first.basis.comm, not is_alike):
        raise InputError(
            "The parameter changes the cells, the species, or where walls, surfaces and "
            "membranes lie. "
            "Only one that the problem follows smoothly can be varied."
        )
    return changed


def _structure(discretization: Discretization) -> list[Any]:
    """What two discretisations must have in common for their arrays to fit."""
    return [
        discretization.equations.names,
        discretization.basis.mesh.topology.original_cell_index,
        discretization.closed,
        discretization.equations.parts.slopes,
        [len(wall.facets) for wall in discretization.walls],
        discretization.surface.placement.regions if discretization.surface else [],
        discretization.surface.placement.skin.facets if discretization.surface else [],
    ]
