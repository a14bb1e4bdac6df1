"""A Turing pattern in the SKT population model, with the paper's settings.

    ∂ₜρᵢ − Δ(ρᵢ (aᵢ₀ + aᵢ₁ρ₁ + aᵢ₂ρ₂)) = ρᵢ (bᵢ₀ − bᵢ₁ρ₁ − bᵢ₂ρ₂)    in (0, 1)², with no flux.

Cross-diffusion makes the equilibrium (2, 0.5) unstable, and two small bumps grow into spots.
"""

import options
import ufl

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)

model = ldg.models.skt(
    a=[[0.05, 2.5e-5, 1.025], [0.05, 0.075, 2.5e-5]],
    b=[[59.7, 24.875, 19.9], [49.75, 19.9, 19.9]],
    species=["u", "v"],
)
domain = ldg.box([0, 0], [1, 1], [6, 6] if arguments.small else [10, 10])
x, y = ufl.SpatialCoordinate(domain.mesh)
bumps = [ufl.max_value(1 - 64 * (x - c) ** 2 - 8 * (y - c) ** 2, 0) for c in (0.25, 0.75)]

result = ldg.solve(
    ldg.Problem(model, domain, {"u": 2 + 0.31 * sum(bumps), "v": 0.5}),
    ldg.Time(10, control="growth", step=1e-4),
    space=ldg.Space(degree=3),
    output=ldg.Output(arguments.output, times=[0.5, 2], overwrite=True),
)

ldg.plot(arguments.output, animation=False)
options.report(
    arguments.output,
    steps=result.statistics["steps"],
    masses=[float(result.history[f"mass_{name}"][-1]) for name in model.species],
)
