"""Entropy weights from detailed balance."""

import numpy as np

_BALANCE_TOLERANCE = 1e-9
"""πᵢ aᵢⱼ and πⱼ aⱼᵢ may differ by this share."""


def detailed_balance(cross: np.ndarray) -> np.ndarray | None:
    """Find positive π with πᵢ aᵢⱼ = πⱼ aⱼᵢ for the matrix a = `cross`, or None if there are none.

    For two species, π = (a₂₁, a₁₂).
    """
    size = len(cross)
    linked = (cross > 0) & ~np.eye(size, dtype=bool)
    if (linked != linked.T).any():
        return None
    weights = np.zeros(size)
    for first in range(size):
        if weights[first]:
            continue
        partners = np.flatnonzero(linked[first])
        weights[first] = cross[partners[0], first] if len(partners) else 1.0
        # The weights spread along the links. The group grows while the loop runs through it.
        group = [first]
        for i in group:
            for j in np.flatnonzero(linked[i] & (weights == 0)):
                weights[j] = weights[i] * cross[i, j] / cross[j, i]
                group.append(int(j))
    products = weights[:, None] * cross
    is_balanced = np.allclose(products, products.T, rtol=_BALANCE_TOLERANCE, atol=0)
    return weights if is_balanced else None
