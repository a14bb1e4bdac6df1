"""Barenblatt's solution of ∂ₜρ − Δρ² = 0 in three dimensions, on one octant.

    ρ = θ^(−3/5) max(0.8 − 4 |x|² θ^(−2/5), 0),    θ = 1 + 80 t.

Its support is a growing ball, and outside there is vacuum.
"""

import options
import ufl

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)


def exact(x: ufl.SpatialCoordinate, t: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    theta = 1 + 80 * t
    return theta**-0.6 * ufl.max_value(0.8 - 4 * ufl.dot(x, x) * theta**-0.4, 0)


domain = ldg.box([0] * 3, [0.75] * 3, [3 if arguments.small else 8] * 3)
result = ldg.solve(
    ldg.Problem(ldg.models.porous_medium(m=2), domain, exact=exact),
    ldg.Time(0.02, step=0.002, order=2),
    output=ldg.Output(arguments.output, every=0.01, overwrite=True),
)

ldg.plot(arguments.output, animation=False)
options.report(
    arguments.output,
    error=result.errors["l2"]["rho"],
    mass=result.history["mass_rho"][[0, -1]],
    smallest_density=result.history["min_rho"][1:].min(),
)
