"""What in a problem's fields can spoil a run."""

import numpy as np
import ufl

from ...base.parallel import largest
from ...formulas.symbolic import Expr
from ..discretization import Discretization
from ..equations.equations import Equations
from ..scales.scales import Scales
from .collapse import may_blow_up

_DEEPEST_CELL = 2.0
"""A cell at a charged wall shows its layer up to a depth of so many Debye lengths per degree."""


def field_warnings(discretization: Discretization, scales: Scales) -> list[str]:
    """List the dangers of a blow-up and of unresolved Debye layers. All ranks call it together."""
    fields = discretization.equations.fields
    warnings = []
    if may_blow_up(discretization):
        warnings.append("Attraction can make a large mass blow up. The run then ends, and says so.")
    # By field, the charge that a unit of it displaces: the permittivity over the Debye length².
    responses = (fields.strengths[:, None] * fields.charges**2) @ (scales.density / scales.w)
    for k, (name, response) in enumerate(zip(fields.names, responses, strict=False)):
        depth = _depth_at_charged_walls(discretization, k) * np.sqrt(max(response, 0))
        if depth > _DEEPEST_CELL * discretization.basis.degree:
            warnings.append(
                f"Cells at a charged wall are {depth:.3g} Debye lengths of '{name}' deep, and "
                "miss its layer. Grade the mesh there (`finest` grades a box)."
            )
    return warnings


def _depth_at_charged_walls(discretization: Discretization, field: int) -> float:
    """Return the largest depth of a cell at a charged wall, over the root of the permittivity.

    A wall is charged if it has a condition for this field, and is no contact.
    """
    equations, basis = discretization.equations, discretization.basis
    N = equations.fields.first
    kernel = equations.kernel(_root_of_permittivity, of=[field])
    deepest = 0.0
    for wall in discretization.walls:
        if N + field in wall.entries and not wall.fixed[:N].any():
            points = basis.facet_points(wall.facets)
            depths = basis.volumes[points.cells] / points.weights.sum(axis=1)
            deepest = max([deepest, *(depths / kernel(points)[0].min(axis=1)).tolist()])
    return float(largest(basis.comm, deepest))


def _root_of_permittivity(equations: Equations, field: int) -> list[Expr]:
    return [ufl.sqrt(equations.fields.permittivities[field])]
