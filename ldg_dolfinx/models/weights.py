"""Entropy weights from detailed balance."""

import numpy as np


def detailed_balance(cross: np.ndarray) -> np.ndarray | None:
    """Positive π with πᵢ aᵢⱼ = πⱼ aⱼᵢ, or None. For two species, π = (a₂₁, a₁₂)."""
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
        group = [first]
        for i in group:
            for j in np.flatnonzero(linked[i] & (weights == 0)):
                weights[j] = weights[i] * cross[i, j] / cross[j, i]
                group.append(int(j))
    products = weights[:, None] * cross
    return weights if np.allclose(products, products.T, rtol=1e-9, atol=0) else None
