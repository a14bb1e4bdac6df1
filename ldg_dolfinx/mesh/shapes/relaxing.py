"""Letting the nodes around a surface give way, so that thin cells move with it and do not fold."""

import basix
import numpy as np

from ..layout import Layout

_SHEAR = 1e-2
"""The weight of a change of shape beside one of volume. Only the latter folds a cell."""
_ANCHOR = 1e-10
"""Of a node's own stiffness. It holds a patch that could slide as a whole."""


def relaxed(
    patch: Layout, numbers: np.ndarray, shifts: np.ndarray, free: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """What to add to the `shifts` of the nodes, so that the cells are strained the least.

    The sum of the cells' means of (div shift)² + ε |∇ shift|² is minimised. It is not weighted by
    their volumes, so the small and thin ones are the stiffest.

    numbers: by cell of the `patch`, its nodes' rows in `shifts` and `free`.
    free: by node, the projector onto the directions in which it may move.
    stiffness: a further weight for each cell.
    """
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import splu

    count, d = shifts.shape
    points, weights = basix.make_quadrature(basix.CellType[patch.kind], 2 * patch.degree - 2)
    slopes = patch.element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    gradients = np.linalg.pinv(slopes @ patch.nodes[:, None]) @ slopes
    # By cell, the integrals of ∂φ_a/∂x_i · ∂φ_b/∂x_j, as (cell, a, i, b, j).
    flat = gradients.mT.reshape(len(patch), len(points), -1)
    blocks = (flat.mT * weights) @ flat * stiffness[:, None, None]
    products = blocks.reshape(len(patch), -1, d, numbers.shape[1], d)
    blocks += _SHEAR * np.kron(np.einsum("caibi->cab", products), np.eye(d)[None])
    unknowns = (d * numbers[:, :, None] + np.arange(d)).reshape(len(patch), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    energy = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (count * d,) * 2)

    sizes, directions = np.linalg.eigh(free)
    nodes, ways = np.nonzero(sizes > 0.5)
    places = (d * nodes[:, None] + np.arange(d)).ravel(), np.arange(len(nodes)).repeat(d)
    basis = sparse.csr_array((directions[nodes, :, ways].ravel(), places), (count * d, len(nodes)))
    matrix = basis.T @ energy @ basis
    matrix += sparse.diags_array(_ANCHOR * matrix.diagonal())
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    factors = splu(matrix.tocsc(), options={"SymmetricMode": True}, **options)
    return (basis @ factors.solve(-(basis.T @ (energy @ shifts.ravel())))).reshape(count, d)
