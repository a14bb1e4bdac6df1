"""How terms hand over their Jacobians: as dense blocks between a few cells."""

import math
from typing import Protocol

import numpy as np


class Blocks(Protocol):
    """A matrix that is assembled from small dense ones, each of which couples a group of cells.

    Such a group may be a single cell, the two cells of a face, or a cell's patch.
    """

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        """Add one dense matrix for each group of cells.

        rows, columns: the cells of the test and of the trial functions, as (group, member). Members
            numbered −1 are left out.
        values: as (group, member, i, a, member, j, b), for species i, j and basis functions a, b.
        coarse: whether the term also goes into the coarse level of multigrid.
        pairs: the only species (i, j) whose blocks are not zero, as (pair, 2). If they are given,
            the values are (group, pair, member, a, member, b).
        """


def as_pairs(pairs: object) -> np.ndarray:
    """Turn pairs of species into the array (pair, 2) that `Blocks.add` takes."""
    return np.array(pairs, np.int32, order="C").reshape(-1, 2)


def own_pairs(species: int) -> np.ndarray:
    """Return the pairs (i, i) for so many species."""
    return as_pairs(np.arange(species).repeat(2))


def with_all_pairs(
    values: np.ndarray, pairs: np.ndarray, species: int, height: int, width: int
) -> np.ndarray:
    """Convert the values for some `pairs` to the layout that `Blocks.add` takes without any.

    Each group has `height` members in its rows, and `width` in its columns.
    """
    groups = len(values)
    blocks = groups * len(pairs) * height * width
    size = math.isqrt(values.size // max(blocks, 1))
    by_pair = values.reshape(groups, len(pairs), height, size, width, size).swapaxes(0, 1)
    dense = np.zeros((groups, height, species, size, width, species, size))
    dense[:, :, pairs[:, 0], :, :, pairs[:, 1]] = by_pair
    return dense
