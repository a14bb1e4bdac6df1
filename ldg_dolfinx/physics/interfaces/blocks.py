"""How terms hand over their Jacobians: as dense blocks between a few cells."""

import math
from typing import Protocol

import numpy as np


class Blocks(Protocol):
    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        """Add (cell, member, i, a, member, j, b). Members numbered −1 are left out.

        Without `coarse`, the term is left out of the coarse level. With `pairs`
        of species, all others are zero, and the values are (cell, pair, member, a, member, b).
        """


def as_pairs(pairs: object) -> np.ndarray:
    return np.array(pairs, np.int32, order="C").reshape(-1, 2)


def own_pairs(species: int) -> np.ndarray:
    return as_pairs(np.arange(species).repeat(2))


def with_all_pairs(
    values: np.ndarray, pairs: np.ndarray, species: int, height: int, width: int
) -> np.ndarray:
    """Values for some `pairs`, as `Blocks.add` takes them without."""
    cells = len(values)
    size = math.isqrt(values.size // max(cells * len(pairs) * height * width, 1))
    dense = np.zeros((cells, height, species, size, width, species, size))
    listed = values.reshape(cells, len(pairs), height, size, width, size)
    dense[:, :, pairs[:, 0], :, :, pairs[:, 1]] = listed.swapaxes(0, 1)
    return dense
