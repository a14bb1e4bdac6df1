"""Letting the nodes around a surface give way, so that thin cells move with it and do not fold."""

from typing import Any

import basix
import numpy as np

from ..layout import Layout

_SHEAR = 1e-2
"""The weight ε of a change of shape beside one of volume. Only the latter folds a cell."""
_ANCHOR = 1e-10
"""This share of each node's own stiffness is added, to hold a patch that could slide freely."""


def relaxation(
    patch: Layout, numbers: np.ndarray, shifts: np.ndarray, free: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """Return what to add to the `shifts` (node, axis) so that the cells are strained the least.

    The sum of the cells' means of (div shift)² + ε |∇ shift|² is minimised. It is not weighted by
    their volumes, so the small and thin ones are the stiffest.

    numbers: the rows in `shifts` and `free` of the nodes of the `patch`, as (cell, node).
    free: the projectors onto the directions in which the nodes may move, as (node, axis, axis).
    stiffness: a further weight for each cell.
    """
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import splu

    energy = _strain_energy(patch, numbers, len(shifts), stiffness)
    moves = _allowed_moves(free)
    matrix = moves.T @ energy @ moves
    matrix += sparse.diags_array(_ANCHOR * matrix.diagonal())
    factors = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    forces = -(moves.T @ (energy @ shifts.ravel()))
    return (moves @ factors.solve(forces)).reshape(shifts.shape)


def _strain_energy(
    patch: Layout, numbers: np.ndarray, node_count: int, stiffness: np.ndarray
) -> Any:
    """Assemble the sparse matrix of that sum. Its rows and columns are (node and axis)."""
    from scipy import sparse  # slow to import

    dimension = patch.dimension
    points, weights = basix.make_quadrature(basix.CellType[patch.kind], 2 * patch.degree - 2)
    # Both are (…, point, axis, basis function).
    reference_gradients = patch.element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    gradients = np.linalg.pinv(reference_gradients @ patch.nodes[:, None]) @ reference_gradients

    # The integrals of ∂φ_a/∂x_i · ∂φ_b/∂x_j as (cell, a and i, b and j) give (div shift)².
    flat = gradients.mT.reshape(len(patch), len(points), -1)
    blocks = (flat.mT * weights) @ flat * stiffness[:, None, None]
    # Their traces over i and j give |∇ shift|², for each component of the shift.
    products = blocks.reshape(len(patch), -1, dimension, numbers.shape[1], dimension)
    blocks += _SHEAR * np.kron(np.einsum("caibi->cab", products), np.eye(dimension)[None])

    unknowns = (dimension * numbers[:, :, None] + np.arange(dimension)).reshape(len(patch), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    size = node_count * dimension
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def _allowed_moves(free: np.ndarray) -> Any:
    """Return a sparse matrix (node and axis, move) with a column for each `free` direction."""
    from scipy import sparse  # slow to import

    node_count, dimension, _ = free.shape
    # A projector has the eigenvalue 1 for the directions that it keeps, and 0 for the others.
    eigenvalues, eigenvectors = np.linalg.eigh(free)
    nodes, directions = np.nonzero(eigenvalues > 0.5)
    entries = eigenvectors[nodes, :, directions].ravel()
    rows = (dimension * nodes[:, None] + np.arange(dimension)).ravel()
    columns = np.arange(len(nodes)).repeat(dimension)
    return sparse.csr_array((entries, (rows, columns)), shape=(node_count * dimension, len(nodes)))
