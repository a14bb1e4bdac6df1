"""What in a problem's fields can spoil a run."""

import numpy as np
import ufl

from ...base.parallel import largest
from ...formulas.symbolic import Expr
from ..discretization import Discretization
from ..equations.equations import Equations
from ..scales.scales import Scales

_WIDEST = 2.0
"""In Debye lengths per degree: the widest cell at a charged wall that shows its layer."""


def field_warnings(discretization: Discretization, scales: Scales) -> list[str]:
    equations, basis = discretization.equations, discretization.basis
    fields, found = equations.fields, []
    if fields.attract and (equations.dimension > 1 or discretization.domain.symmetry):
        found.append("Attraction can make a large mass blow up. The run then ends, and says so.")
    responses = (fields.strengths[:, None] * fields.charges**2) @ (scales.density / scales.w)
    for j, (name, response) in enumerate(zip(fields.names, responses, strict=True), fields.first):
        kernel, widths = equations.kernel(_root_of_permittivity, of=[j - fields.first]), [0.0]
        for wall in discretization.walls:
            if j in wall.entries and not any(i in wall.values for i in range(fields.first)):
                points = basis.facet_points(wall.facets)
                depths = basis.volumes[points.cells] / points.weights.sum(axis=1)
                widths += (depths / kernel(points)[0].min(axis=1)).tolist()
        lengths = float(largest(basis.comm, max(widths))) * np.sqrt(max(response, 0))
        if lengths > _WIDEST * basis.degree:
            found.append(
                f"Cells at a charged wall are {lengths:.3g} Debye lengths of '{name}' deep, and "
                "miss its layer. Grade the mesh there (`finest` grades a box)."
            )
    return found


def _root_of_permittivity(equations: Equations, field: int) -> list[Expr]:
    return [ufl.sqrt(equations.fields.permittivities[field])]
