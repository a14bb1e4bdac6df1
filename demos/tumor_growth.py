"""An avascular tumour that grows into the extracellular matrix.

    ∂ₜρ − div(A(ρ)∇ρ) = (20 ρ₁ρ₀ − 2 ρ₁, 5 ρ₁ρ₂ρ₀)    in (0, 2)², with no flux,

for the fractions ρ₁ of tumour cells, ρ₂ of matrix and ρ₀ = 1 − ρ₁ − ρ₂ of water. A is the matrix
of the paper's appendix, with β = 0.02 and θ = 25.
"""

import options
import ufl

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)
model = ldg.models.tumor_growth(
    beta=0.02, theta=25, growth=20, death=2, matrix_growth=5, species=["tumour", "matrix"]
)
domain = ldg.box([0, 0], [2, 2], [8, 8] if arguments.small else [24, 24])
x, y = ufl.SpatialCoordinate(domain.mesh)
seed = 0.5 * ufl.max_value(1 - (x**2 + 2 * y**2) / 0.3, 0)

result = ldg.solve(
    ldg.Problem(model, domain, {"tumour": seed, "matrix": 0.2}),
    ldg.Time(0.2, tolerance=1e-3),
    output=ldg.Output(arguments.output, every=0.025, overwrite=True),
)

ldg.plot(arguments.output, animation=not arguments.small)
history, balance = result.history, result.balance
options.report(
    arguments.output,
    tumour_mass=history["mass_tumour"][[0, -1]],
    produced=balance["produced_tumour"][-1],
    tumour_range=[history["min_tumour"][1:].min(), history["max_tumour"].max()],
    densest_matrix=history["max_matrix"][-1],
)
