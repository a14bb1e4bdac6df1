"""Convergence for the SKT system, with backward Euler and τ = n^−(p+1) on n × n squares.

    ∂ₜρᵢ − Δ(ρᵢ (ρ₁ + ρ₂)) = gᵢ in (0, 1)²,
    ρ₁ = 0.5 + 0.25 cos(2πx) cos(πy) e⁻ᵗ,    ρ₂ = 0.5 + 0.25 cos(πx) cos(2πy) e⁻ᵗ.

The source g is derived from this solution. The errors are those at t = 0.5.
"""

import options
import ufl
from ufl import cos, exp, pi

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)


def exact(x: ufl.SpatialCoordinate, t: ufl.core.expr.Expr) -> list:
    return [0.5 + 0.25 * cos(k * pi * x[0]) * cos((3 - k) * pi * x[1]) * exp(-t) for k in (2, 1)]


def solve(degree: int, cells: int) -> ldg.Result:
    model = ldg.models.skt([[0, 1, 1], [0, 1, 1]])
    domain = ldg.box([0, 0], [1, 1], [cells, cells])
    problem = ldg.Problem(model, domain, exact=exact, manufacture=True)
    time = ldg.Time(0.5, step=1 / cells ** (degree + 1))
    return ldg.solve(problem, time, space=ldg.Space(degree, penalty=2.25))


errors = {}
for degree, meshes in {1: [4, 8, 16], 2: [4, 8] if arguments.small else [4, 8, 16]}.items():
    table = ldg.convergence_table(solve(degree, n) for n in meshes)
    errors[f"p{degree}"] = table.errors
    if options.ROOT:
        print(f"p = {degree}\n{table}")
        table.save(arguments.output / f"p{degree}")
options.report(arguments.output, **errors)
