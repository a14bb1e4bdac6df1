"""The waiting time of the porous-medium equation.

    ∂ₜρ − ∂ₓₓρ² = 0 in (−π/4, 5π/4),    ρ₀ = sin²x in (0, π), and 0 elsewhere.

The support stays (0, π) until t* = 1/12. The regularisation ε c_h changes the mass by O(ε).
"""

import numpy as np
import options
import ufl
from matplotlib.figure import Figure

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)
problem = ldg.Problem(
    ldg.models.porous_medium(m=2),
    ldg.box(-np.pi / 4, 5 * np.pi / 4, 120),
    lambda x: ufl.conditional(abs(x[0] - np.pi / 2) < np.pi / 2, ufl.sin(x[0]) ** 2, 0),
)
points = np.append(1e-9, np.linspace(-np.pi / 4, 5 * np.pi / 4, 200))

results = {
    epsilon: ldg.solve(
        problem,
        ldg.Time(0.2, step=1e-3),
        space=ldg.Space(5, penalty=2, regularization=epsilon, quadrature_degree=16),
        output=ldg.Output(every=0.004, probes=points),
    )
    for epsilon in ([1e-4, 1e-6] if arguments.small else [1e-4, 1e-6, 1e-8])
}
densities = {key: run.probes["rho"].reshape(-1, len(points)) for key, run in results.items()}
times = results[1e-6].probes["t"][:: len(points)]

figure = Figure(figsize=(10, 7.5), layout="constrained")
solution, edge, entropy, mass = figure.subplots(2, 2).flat
figure.colorbar(solution.pcolormesh(points[1:], times, densities[1e-6][:, 1:]))
solution.vlines([0, np.pi], 0, 0.2, "red")
solution.set(xlabel="x", ylabel="t", title="ρ for ε = 1e-6, and the initial support")
edge.plot(times, densities[1e-6][:, 0], [1 / 12], [0], "ro")
edge.set(xlabel="t", title="ρ at x = 0, and t*")
entropy.semilogy(results[1e-6].history["t"], results[1e-6].history["entropy"])
entropy.set(xlabel="t", title="entropy")
numbers = {}
for epsilon, result in results.items():
    change = result.history["mass_rho"] - result.history["mass_rho"][0]
    mass.semilogy(result.history["t"][1:], abs(change[1:]), label=f"ε = {epsilon:g}")
    numbers[f"{epsilon:.0e}"] = {
        "edge": densities[epsilon][[10, 20, 30, 50], 0],
        "mass_change": change[-1],
        "unexplained_mass": abs(change - result.balance["regularized_rho"]).max(),
        "largest_entropy_change": np.diff(result.history["entropy"]).max(),
    }
mass.set(xlabel="t", title="change of mass")
mass.legend()

options.report(arguments.output, **numbers)
if options.ROOT:
    figure.savefig(arguments.output / "waiting_time.png")
