"""Checking that a mesh joins what its formulas join, and parts what they keep apart.

`neighbours` has the cell beyond each facet, and `links` says which of those facets connect their
cells. Both are (cell, facet). A *piece* is a set of cells that links connect.
"""

from typing import Any

import numpy as np

from ..cell_types import FACETS, reference_corners
from ..layout import Layout, entities
from .labels import Labels
from .probing import ProbedFacets

_CHAMBER = 1e-3
"""A part with less than this share of its piece's volume is the tip of a cusp, and no chamber."""
_PATH = np.array([0.25, 0.5, 0.75, 1.0])
"""The shares of the way from a cell's centre to a facet's at which the formula is asked."""


def pieces_of(neighbours: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return the number of each cell's piece."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    _, pieces = connected_components(_graph(neighbours, links), directed=False)
    return pieces


def false_joins(
    layout: Layout,
    neighbours: np.ndarray,
    links: np.ndarray,
    pieces: np.ndarray,
    labels: Labels,
    cell_labels: np.ndarray,
) -> np.ndarray:
    """Return by cell whether it lies where two chambers of one of the `pieces` meet.

    A piece falls into parts once a link counts only if the formula has the cells' label all the way
    between their centres. The parts that are not tiny are its *chambers*.
    """
    from scipy.sparse.csgraph import dijkstra  # slow to import

    has_path = _have_paths(layout, labels, cell_labels)
    # As (cell, facet, facet of the neighbour), whether the latter leads back to the cell.
    leads_back = neighbours[neighbours] == np.arange(len(layout))[:, None, None]
    neighbour_has_path = (has_path[neighbours] & leads_back).any(axis=2)
    parts = pieces_of(neighbours, links & has_path & neighbour_has_path)

    piece_volumes = np.bincount(pieces, layout.volumes)[pieces]
    part_volumes = np.bincount(parts, layout.volumes)[parts]
    in_chamber = has_path.any(axis=1) & (part_volumes > _CHAMBER * piece_volumes)
    if len(np.unique(parts[in_chamber])) == len(np.unique(pieces[in_chamber])):
        return np.zeros(len(layout), bool)

    # Each cell goes to the chamber that the fewest links lead to.
    _, _, nearest = dijkstra(
        _graph(neighbours, links),
        indices=np.flatnonzero(in_chamber),
        min_only=True,
        return_predecessors=True,
    )
    chambers = parts[nearest.clip(0)]
    return (links & (chambers[:, None] != chambers[neighbours])).any(axis=1)


def false_splits(
    walls: ProbedFacets, pieces: np.ndarray, centres: np.ndarray, labels: Labels
) -> np.ndarray:
    """Find the `walls` through which the formula holds from their cell to one of another piece.

    `labels` are those of `keep` alone. `pieces` and `centres` have a row for each cell. The paths
    that are tried lead from one cell's centre through a sample of its wall to the other's centre.
    """
    from scipy.spatial import KDTree  # slow to import

    wall_pieces = pieces[walls.cells]
    wall_cell_centres = centres[walls.cells]
    _, sample_count, dimension = walls.samples.shape
    splits = [np.zeros(0, int)]
    # Any two pieces differ in a bit of their numbers, so the walls are sorted by each bit in turn.
    for bit in range(int(wall_pieces.max(initial=0)).bit_length()):
        has_bit = (wall_pieces >> bit) % 2 == 1
        rows = np.flatnonzero(~has_bit)
        others = np.flatnonzero(has_bit)
        if not len(rows) or not len(others):
            continue
        distances, nearest = KDTree(walls.centres[others]).query(walls.centres[rows])
        is_close = distances < walls.search_radii[rows]
        gates = walls.samples[rows[is_close]].reshape(-1, dimension)
        rows = rows[is_close].repeat(sample_count)
        others = others[nearest[is_close]].repeat(sample_count)

        is_kept = labels(gates) != 0
        reaches_other = is_kept & labels.are_constant_between(wall_cell_centres[others], gates)
        rows = rows[reaches_other]
        gates = gates[reaches_other]
        splits.append(rows[labels.are_constant_between(wall_cell_centres[rows], gates)])
    return np.unique(np.concatenate(splits))


def _have_paths(layout: Layout, labels: Labels, cell_labels: np.ndarray) -> np.ndarray:
    """Return as (cell, facet) whether the formula has the cell's label between their centres."""
    corners = reference_corners(layout.kind)
    centre = corners.mean(axis=0)
    by_facet = []
    for facet_centre in corners[entities(layout.kind, FACETS)].mean(axis=1):
        path = layout.at(centre + _PATH[:, None] * (facet_centre - centre))
        by_facet.append((labels(path) == cell_labels[:, None]).all(axis=1))
    return np.column_stack(by_facet)


def _graph(neighbours: np.ndarray, links: np.ndarray) -> Any:
    """Return the links as a sparse matrix (cell, cell) of ones."""
    from scipy.sparse import csr_array  # slow to import

    cells, _ = np.nonzero(links)
    ends = cells.astype(np.int32), neighbours[links].astype(np.int32)
    return csr_array((np.ones(len(cells)), ends), shape=(len(neighbours), len(neighbours)))
