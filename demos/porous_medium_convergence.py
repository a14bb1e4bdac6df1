"""Convergence for the porous-medium equation, with backward Euler and τ = h^(p+1).

    ∂ₜρ − ∂ₓₓρ² = 0 in (0, 1),    ρ = (x − 2)² / (12 (5 − t)),    with its Neumann data.

The errors at t = 1 fall as h^(p+1) for ρ and as h^p for σ.
"""

import options

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)


def solve(degree: int, cells: int) -> ldg.Result:
    problem = ldg.Problem(
        ldg.models.porous_medium(m=2),
        ldg.box(0, 1, cells),
        exact=lambda x, t: (x[0] - 2) ** 2 / (12 * (5 - t)),
        boundaries=ldg.Boundary(
            flux={"rho": lambda x, t, n: (x[0] - 2) ** 3 / (36 * (5 - t) ** 2) * n[0]}
        ),
    )
    time = ldg.Time(1, step=1 / cells ** (degree + 1))
    return ldg.solve(problem, time, space=ldg.Space(degree, penalty=2))


errors = {}
for degree, meshes in {1: [8, 16, 32], 2: [4, 8, 16], 3: [2, 4, 8]}.items():
    table = ldg.convergence_table(solve(degree, n) for n in meshes[: 3 - arguments.small])
    errors[f"p{degree}"] = table.errors
    if options.ROOT:
        print(f"p = {degree}\n{table}")
        table.save(arguments.output / f"p{degree}")
options.report(arguments.output, **errors)
