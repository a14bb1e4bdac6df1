"""The horizontal axis of a mesh of intervals: x on a line, and the arc length on a curve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..files.frames import Frames

_SAME_POINT = 1e-9
"""The ends of two cells meet if they are within this share of the curve's extent."""


class Abscissa(NamedTuple):
    """The points of some frames, in the order in which a graph passes them.

    order: the numbers of those points.
    values: the abscissa of each. It rises.
    faces: that of the cells' ends.
    label: what the axis is called.
    """

    order: np.ndarray
    values: np.ndarray
    faces: np.ndarray
    label: str


def abscissa_of(frames: Frames) -> Abscissa:
    """Lay the cells out along an axis. Separate curves follow each other."""
    by_cell = np.arange(len(frames.points)).reshape(-1, len(frames.lattice))
    if frames.is_manifold:
        return _along_arcs(frames.points[:, : frames.space_dimension], by_cell)
    x = frames.points[:, 0]
    by_cell = by_cell[np.argsort(x[by_cell].sum(axis=1))]
    order = np.take_along_axis(by_cell, x[by_cell].argsort(axis=1), axis=1)
    return Abscissa(order.ravel(), x[order].ravel(), np.unique(x[order[:, [0, -1]]]), "x")


def _along_arcs(x: np.ndarray, by_cell: np.ndarray) -> Abscissa:
    """The abscissa for the points x (point, axis), whose numbers are `by_cell`."""
    chains = list(_chains(x, by_cell))
    order = np.concatenate(chains)
    steps = np.linalg.norm(np.diff(x[order], axis=1, prepend=x[order[:, :1]]), axis=2)
    lengths = steps.cumsum().reshape(order.shape)

    extent = np.ptp(x, axis=0).max()
    starts = []
    for chain in chains:
        start = np.where(np.abs(x[chain[0, 0]]) > _SAME_POINT * extent, x[chain[0, 0]], 0.0)
        starts.append(f"({', '.join(f'{coordinate:.3g}' for coordinate in start)})")
    label = f"arc length from {', then '.join(starts[:2])}{', …' if len(starts) > 2 else ''}"
    return Abscissa(order.ravel(), lengths.ravel(), np.unique(lengths[:, [0, -1]]), label)


def _chains(x: np.ndarray, by_cell: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the numbers of the points of each connected curve, as (cell, point) along it.

    An open curve starts at its lower left end. A closed one starts at its right, and runs upwards.
    """
    # The cell k has the ends 2k and 2k + 1.
    ends = x[by_cell[:, [0, -1]].ravel()]
    extent = np.ptp(x, axis=0).max()
    across = np.full(len(ends), -1)
    pairs = KDTree(ends).query_pairs(_SAME_POINT * extent, output_type="ndarray")
    across[pairs] = pairs[:, ::-1]

    other_ends = ends.reshape(-1, 2, x.shape[1])[:, ::-1].reshape(ends.shape)
    rounded = np.round(ends / (_SAME_POINT * extent))
    of_open_curves = [end for end in np.lexsort(rounded.T[::-1]) if across[end] < 0]
    of_closed_curves = np.lexsort([-other_ends[:, 1], rounded[:, 1], -rounded[:, 0]])
    is_visited = np.zeros(len(by_cell), bool)
    for end in [*of_open_curves, *of_closed_curves]:
        chain = []
        while end >= 0 and not is_visited[end // 2]:
            cell, is_backwards = divmod(end, 2)
            is_visited[cell] = True
            chain.append(by_cell[cell, ::-1] if is_backwards else by_cell[cell])
            end = across[2 * cell + 1 - is_backwards]
        if chain:
            yield np.array(chain)
