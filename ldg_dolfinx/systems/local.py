"""Dense linear algebra on stacks of cell matrices."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from ..jit.cache import library


def as_matrices(blocks: np.ndarray) -> np.ndarray:
    """(…, i, j, a, b) as matrices with the rows (i, a) and the columns (j, b)."""
    size = blocks.shape[-3] * blocks.shape[-1]
    return blocks.swapaxes(-3, -2).reshape(*blocks.shape[:-4], size, size)


def solve(blocks: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the matrices (cell, i, j, a, b) for the right-hand sides (cell, i, k, a).

    A singular matrix gives NaN: raising on one rank would leave the others waiting.
    """
    cells, species, count, size = right.shape
    blocks, solution = np.ascontiguousarray(blocks), right.copy()
    if _compiled()(cells, species, size, count, blocks.ctypes.data, solution.ctypes.data):
        raise MemoryError
    return solution


@cache
def _compiled() -> Callable[..., int]:
    source = Path(__file__).with_suffix(".c").read_text()
    function = library(source, lambda: source).solve
    function.argtypes = [ctypes.c_long] * 4 + [ctypes.c_void_p] * 2
    return function
