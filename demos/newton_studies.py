"""Newton's method in the first step of the porous-medium equation, ∂ₜρ − ∂ₓₓρ² = 0, for several ε.

Away from the edge, ρ₀ = (x − 2)²/60, ε makes no difference. With a vacuum, ρ₀ = sin²x in (0, π)
and 0 elsewhere, a smaller ε gives a worse condition number, a larger max|W| and more iterations.
"""

import numpy as np
import options
import ufl
from matplotlib.figure import Figure

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)
model = ldg.models.porous_medium(m=2)
cells = 30 if arguments.small else 120
studies = {
    "smooth": ldg.Problem(
        model,
        ldg.box(0, 1, cells // 3),
        exact=lambda x, t: (x[0] - 2) ** 2 / (12 * (5 - t)),
        manufacture=True,
    ),
    "vacuum": ldg.Problem(
        model,
        ldg.box(-np.pi / 4, 5 * np.pi / 4, cells),
        lambda x: ufl.conditional(abs(x[0] - np.pi / 2) < np.pi / 2, ufl.sin(x[0]) ** 2, 0),
    ),
}

figure = Figure(figsize=(14, 7), layout="constrained")
numbers: dict = {name: {} for name in studies}
for (name, problem), panels in zip(studies.items(), figure.subplots(2, 4), strict=True):
    x = np.linspace(*problem.domain.bounds[:, 0], 300)
    for epsilon in (1e-2, 1e-4, 1e-6):
        space = ldg.Space(3, penalty=2, regularization=epsilon)
        result, trace = ldg.trace_newton(problem, 1e-3, space=space)
        panels[0].plot(x, result.sample(x), label=f"ε = {epsilon:g}")
        panels[0].set(xlabel="x", title=f"{name}: ρ after one step")
        for axes, (title, values) in zip(panels[1:], trace.items(), strict=True):
            axes.semilogy(values, ".-")
            axes.set(xlabel="iteration", title=title)
        numbers[name][f"{epsilon:.0e}"] = {key: values[-1] for key, values in trace.items()}
        numbers[name][f"{epsilon:.0e}"]["iterations"] = result.statistics["newton_iterations"]
    panels[0].legend()

options.report(arguments.output, **numbers)
if options.ROOT:
    figure.savefig(arguments.output / "newton_studies.png")
