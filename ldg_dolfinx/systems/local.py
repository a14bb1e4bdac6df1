"""Dense linear algebra on stacks of cell matrices."""

import numpy as np


def as_matrices(blocks: np.ndarray) -> np.ndarray:
    """(…, i, j, a, b) as matrices with the rows (i, a) and the columns (j, b)."""
    size = blocks.shape[-3] * blocks.shape[-1]
    return blocks.swapaxes(-3, -2).reshape(*blocks.shape[:-4], size, size)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A singular matrix gives NaN: raising on one rank would leave the others waiting."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def solve_blocks(blocks: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the matrices (cell, i, j, a, b) for the right-hand sides (cell, i, k, a)."""
    cells, species, count, size = right.shape
    columns = solve(as_matrices(blocks), right.swapaxes(2, 3).reshape(cells, -1, count))
    return np.ascontiguousarray(columns.reshape(cells, species, size, count).swapaxes(2, 3))
