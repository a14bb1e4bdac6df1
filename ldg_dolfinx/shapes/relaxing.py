"""Letting the nodes around a surface give way, so that thin cells move with it and do not fold."""

import basix
import numpy as np

from ..meshes.layout import Layout

_ANCHOR = 1e-10
"""Of a node's own stiffness. It holds a patch that could slide as a whole."""


def relaxed(
    patch: Layout, numbers: np.ndarray, shifts: np.ndarray, free: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """What to add to the `shifts` of the nodes, so that the cells are strained the least.

    The sum of the cells' mean |∇ shift|² is minimised. It is not weighted by their volumes, so the
    small and thin ones are the stiffest.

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
    blocks = np.einsum(
        "c,q,cqda,cqdb->cab", stiffness, weights, gradients, gradients, optimize=True
    )
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
    scalar = sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (count, count))
    laplacian = sparse.kron(scalar.tocsr(), sparse.eye_array(d), format="csr")

    sizes, directions = np.linalg.eigh(free)
    nodes, ways = np.nonzero(sizes > 0.5)
    places = (d * nodes[:, None] + np.arange(d)).ravel(), np.arange(len(nodes)).repeat(d)
    basis = sparse.csr_array((directions[nodes, :, ways].ravel(), places), (count * d, len(nodes)))
    matrix = basis.T @ laplacian @ basis
    matrix += sparse.diags_array(_ANCHOR * matrix.diagonal())
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    factors = splu(matrix.tocsc(), options={"SymmetricMode": True}, **options)
    return (basis @ factors.solve(-(basis.T @ (laplacian @ shifts.ravel())))).reshape(count, d)
