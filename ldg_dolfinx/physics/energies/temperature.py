"""The share θ of the entropy in the free energy θs + e, which a gradient flow lets decay.

It is the number with A = θ M s'', for then the whole flux is −M∇(θs' + Ψ). It is 1 with the default
mobility, and 0 without diffusion. For other pairs of A and M there need be none.
"""

import numpy as np
import ufl

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Graphs, On
from ...formulas.symbolic import Expr, product

_SAMPLES = 16
"""The number of random states, places and times at which the two matrices are compared."""
_MISFIT = 1e-9
"""They are proportional if they are so to within this share, which allows for round-off."""


def find_temperature(A: Expr, M: Expr, hessian: Expr, ceilings: np.ndarray) -> float | None:
    """Return θ, or None if there is none.

    A, M, hessian: the traced matrices, of which the species' blocks count. M has no other entries.
    ceilings: by component, the largest value that it can have.
    """
    species = range(M.ufl_shape[0])
    A, hessian = (
        ufl.as_matrix([[matrix[i, j] for j in species] for i in species]) for matrix in (A, hessian)
    )
    graphs = Graphs()
    roots = [graphs(A), graphs(product(M, hessian))]
    evaluator = GraphEvaluator([*roots[0], *roots[1]])
    random = np.random.default_rng(0)
    inputs = {}
    for node in evaluator.inputs:
        # The species share any room, and must not fill it.
        highest = min(ceilings[node.detail], 1) / len(species) if node.depends == On.STATE else 1
        inputs[node.detail] = highest * random.uniform(0.1, 0.9, _SAMPLES)
    values = evaluator.values(inputs)
    given, per_temperature = (
        np.array([np.broadcast_to(values[node], _SAMPLES) for node in nodes]) for nodes in roots
    )
    if not given.any():
        return 0.0
    largest = np.abs(given).argmax()
    temperature = float(given.flat[largest] / per_temperature.flat[largest])
    misfit = np.abs(given - temperature * per_temperature).max()
    return temperature if temperature > 0 and misfit <= _MISFIT * np.abs(given).max() else None
