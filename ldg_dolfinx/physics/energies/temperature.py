"""The share θ of the entropy in the free energy θs + e, which a gradient flow lets decay.

It is the number with A = θ M s'', for then the whole flux is −M∇(θs' + Ψ). It is 1 with the default
mobility, and 0 without diffusion. For other pairs of A and M there need be none.
"""

import numpy as np
import ufl

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Graphs, Node, On
from ...formulas.symbolic import Expr, product

_SAMPLES = 256
"""The number of random states, places and times at which the two matrices are compared."""
_DECADES = 30
"""Half of the unbounded inputs span so many decades on either side of 1, for any usual units."""
_MISFIT = 1e-9
"""The matrices are proportional if they are so to within this share, which allows for round-off."""


def find_temperature(
    A: Expr, M: Expr, hessian: Expr, ceilings: np.ndarray, box: np.ndarray
) -> float | None:
    """Return θ, or None if there is none.

    A, M, hessian: the traced matrices, of which the species' blocks count. M has no other entries.
    ceilings: by component, the largest value that it can have.
    box: the corners of the domain's bounding box, as (2, axis).
    """
    species = range(M.ufl_shape[0])
    A, hessian = (
        ufl.as_matrix([[matrix[i, j] for j in species] for i in species]) for matrix in (A, hessian)
    )
    graphs = Graphs()
    roots = [graphs(A), graphs(product(M, hessian))]
    evaluator = GraphEvaluator([*roots[0], *roots[1]])
    random = np.random.default_rng(0)
    # The species share any room, and must not fill it.
    highest = ceilings / len(species)
    values = evaluator.values(
        {node.detail: _samples(node, highest, box, random) for node in evaluator.inputs}
    )
    given, per_temperature = (
        np.array([np.broadcast_to(values[node], _SAMPLES) for node in nodes]) for nodes in roots
    )
    if not given.any():
        return 0.0
    with np.errstate(all="ignore"):
        ratios = np.sum(given * per_temperature, axis=0) / np.sum(per_temperature**2, axis=0)
        ratios = ratios[np.isfinite(ratios)]
        temperature = float(np.median(ratios)) if len(ratios) else 0.0
        misfits = np.abs(given - temperature * per_temperature).max(axis=0)
    is_off = misfits > _MISFIT * np.abs(given).max(axis=0)
    return temperature if temperature > 0 and not is_off.any() else None


def _samples(
    node: Node, highest: np.ndarray, box: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw the values of one input: a coordinate, a bounded density, or anything else."""
    shares = random.uniform(0.01, 0.99, _SAMPLES)
    if node.depends == On.SPACE and isinstance(node.detail[0], ufl.SpatialCoordinate):
        _, (axis,) = node.detail
        return box[0, axis] + shares * (box[1, axis] - box[0, axis])
    if node.depends == On.STATE and np.isfinite(highest[node.detail]):
        return shares * highest[node.detail]
    decades = np.tile([1, _DECADES], _SAMPLES // 2)
    return 10 ** (decades * (2 * shares - 1))
