"""Three fluids and a solvent that fill a square.

    ∂ₜρᵢ − div(Σⱼ pⱼ ρⱼ (δᵢⱼ − ρᵢ) ∇ρⱼ) = 0,    p = (1, 0.5, 0.2),    with no flux.

Each fluid starts alone in a disc, with no solvent there. All four fractions stay in [0, 1].
"""

import numpy as np
import options
import ufl

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)
model = ldg.models.volume_filling([1, 0.5, 0.2], species=["a", "b", "c"])
domain = ldg.box([0, 0], [1, 1], [5, 5] if arguments.small else [16, 16])
x, y = ufl.SpatialCoordinate(domain.mesh)
centres = [(0.28, 0.3), (0.72, 0.3), (0.5, 0.7)]
discs = [ufl.conditional((x - a) ** 2 + (y - b) ** 2 < 0.2**2, 1, 0) for a, b in centres]

result = ldg.solve(
    ldg.Problem(model, domain, discs),
    ldg.Time(0.05, control="growth", step=1e-3),
    output=ldg.Output(arguments.output, every=0.01, overwrite=True),
)

ldg.plot(arguments.output, animation=not arguments.small)
history = result.history
options.report(
    arguments.output,
    masses=[float(history[f"mass_{name}"][-1]) for name in model.species],
    mass_drift=max(np.ptp(history[f"mass_{name}"]) for name in model.species),
    smallest_fraction=min(history[f"min_{name}"][1:].min() for name in model.species),
    largest_entropy_change=np.diff(history["entropy"]).max(),
)
