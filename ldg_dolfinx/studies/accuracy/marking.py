"""How often to halve each simplex, so that the error falls by a given factor with few new cells.

Throughout, `shares` are the cells' parts in the error, and add up to 1. A cell's error is taken to
go with its width to the power `order`. A halving halves a cell's volume, so it takes as many of
them as there are dimensions to halve its width.
"""

from dataclasses import replace

import numpy as np

from ...mesh.cell_types import FACETS
from ...mesh.layout import FLAT, NONE, Layout, entities, row_numbers
from ...mesh.splitting import bisected

_WEIGHT_OF_SIZES = 0.3
"""The weight of an error that goes with the cells' sizes alone, beside the estimated one. The
estimates by themselves would never refine where the solution seems smooth."""
_SPREAD = 0.3
"""A cell has at least this share of each neighbour's error, since a front moves on."""

_THRESHOLDS = 2.0 ** -np.arange(0, 60, 0.25)
"""The errors, over the largest, down to which cells may be halved. They are few, so that round-off
does not choose among cells with equal errors."""
_DEEPEST = 3
"""The most halvings of a cell's width in one pass. Its estimate says nothing of smaller parts."""
_THINNEST = 1e-10
"""The least width of a cell over its coordinates, which leaves six digits for its shape."""
_MOST_NARROWING = 300.0
"""About the most that one pass narrows a cell. It limits nothing, but tells when the next pass
might reach the least width."""

_SINGULAR_SHARE = 0.08
"""A vertex on a wall or an interface with this share of the error around it may be singular."""
_OUTSTANDING = 3.0
"""It must also have so many times the error of most such vertices."""
_TIE = 0.9
"""Its *concentration*, the error around it over the root of the volume there, must be this share of
the highest among its neighbours. It need not be the highest, since vertices that share most of
their cells have nearly the same error around them."""


def blended(layout: Layout, errors: np.ndarray, order: float, weight_of_sizes: float) -> np.ndarray:
    """Make shares from the cells' `errors`, their neighbours' errors and their sizes, all by cell.

    `weight_of_sizes` is 1, or less if the error is known to arise at a singular point.
    """
    # The neighbour NONE is −1, and so picks the 0 at the end.
    of_neighbours = np.r_[errors, 0][layout.neighbours(periodic=True)].max(axis=1)
    errors = np.maximum(errors, _SPREAD * of_neighbours)
    by_size = layout.volumes * (layout.diameters / layout.diameters.max()) ** order
    errors += by_size * (_WEIGHT_OF_SIZES * weight_of_sizes * (errors.sum() or 1) / by_size.sum())
    return errors / errors.sum()


def halvings_for(
    layout: Layout,
    shares: np.ndarray,
    order: float,
    gain: float,
    fewest_cells: float,
    most_cells: float,
) -> np.ndarray:
    """By cell, how often to halve it so that the error falls by the factor `gain`.

    Each cell is halved until the errors of its parts lie below a threshold, and that is lowered
    until the gain is made. The bounds on the number of cells come before the gain, and hold only
    roughly. On a line, every cell is halved at least once.
    """
    dimension = layout.dimension
    rate = order / dimension  # A halving lowers a cell's error by the factor 2 ** rate.
    fewest_halvings = 1 if dimension == 1 else 0
    for threshold in shares.max() * _THRESHOLDS:
        # Each of the two halves has 2 ** -(1 + rate) of the error. The 1e-6 halves a cell that is
        # exactly at the threshold, as the worst one is at the first.
        needed = np.ceil(np.log2(shares / threshold) / (1 + rate) + 1e-6)
        needed = needed.clip(fewest_halvings, _DEEPEST * dimension)
        cells = (2**needed).sum()
        if threshold < shares.max() and cells > most_cells:  # The first threshold always stands.
            break
        halvings = needed
        if cells >= fewest_cells and shares @ 2 ** (-rate * halvings) <= 1 / gain:
            break
    return halvings


def halved(layout: Layout, halvings: np.ndarray, singular: np.ndarray, narrowing: float) -> Layout:
    """Halve each cell as often as `halvings` says, and others as far as conformity demands.

    The cells at the `singular` vertices get `narrowing` times narrower still.
    """
    halvings_at_points = halvings + layout.dimension * np.log2(narrowing)
    thinnest = _THINNEST * np.abs(layout.x).max()
    # Within the loop, the parents are the cells of the given layout.
    finer = replace(layout, parents=np.arange(len(layout)))
    while True:
        done = np.log2(layout.volumes[finer.parents] / finer.volumes)
        at_points = np.isin(finer.cells, singular).any(axis=1)
        wanted = np.where(at_points, halvings_at_points[finer.parents], halvings[finer.parents])
        # Neither count need be whole, so a cell stops at the one that is nearest to the wanted one.
        marked = (done + 0.5 < wanted) & (finer.diameters > thinnest)
        if not marked.any():
            return replace(finer, parents=layout.parents[finer.parents])
        finer = bisected(finer, marked)


def is_nearly_thinnest(layout: Layout) -> bool:
    """Whether a cell is so thin that the next pass might refine it down to round-off.

    On a line, cells close to 0 can be as thin as they like.
    """
    coordinates = np.abs(layout.nodes).max(axis=(1, 2))
    if layout.dimension > 1:
        coordinates = coordinates.max()
    return bool((layout.diameters < _MOST_NARROWING * _THINNEST * coordinates).any())


def gain_of(before: Layout, after: Layout, shares: np.ndarray, order: float) -> float:
    """The factor by which a refinement should lower the error.

    The `shares` are by cell of `before`. Both layouts must count their `parents` in the same mesh.
    """
    parts = np.bincount(after.parents) / np.bincount(before.parents)
    error_left = np.bincount(before.parents, shares) @ parts ** (-order / before.dimension)
    return float(1 / error_left)


def width_left_at(vertices: np.ndarray, before: Layout, after: Layout) -> float:
    """The largest share of their width that the cells at any of these vertices have kept, or 0."""

    def width(layout: Layout, vertex: int) -> float:
        return layout.diameters[(layout.cells == vertex).any(axis=1)].max()

    return max((width(after, vertex) / width(before, vertex) for vertex in vertices), default=0.0)


def singular_points(layout: Layout, shares: np.ndarray) -> np.ndarray:
    """The vertices on walls and interfaces that have far more of the error around them than others.

    There the error falls with the width of the nearest cells alone, whatever the degree.
    """
    if layout.dimension == 1:
        return np.zeros(0, int)
    on_borders, corners = _vertices_on_borders(layout)
    if not len(corners):
        return corners

    def around_vertices(by_cell: np.ndarray) -> np.ndarray:
        """By vertex, the sum over the cells that meet there."""
        by_corner = by_cell.repeat(layout.cells.shape[1])
        return np.bincount(layout.cells.ravel(), by_corner, len(layout.classes))

    # The rounding and the single precision keep round-off from deciding between equal vertices.
    errors = around_vertices(shares).round(6)
    volumes = around_vertices(layout.volumes)
    concentrations = (errors / np.maximum(volumes, 1e-300) ** 0.5).astype(np.float32)
    highest_in_cells = concentrations[layout.cells].max(axis=1, keepdims=True)
    highest_nearby = np.zeros(len(layout.classes), np.float32)
    np.maximum.at(highest_nearby, layout.cells, highest_in_cells)

    least_error = max(_SINGULAR_SHARE, _OUTSTANDING * np.median(errors[on_borders]))
    stands_out = errors[corners] > least_error
    is_peak = concentrations[corners] >= _TIE * highest_nearby[corners]
    return corners[stands_out & is_peak]


def _vertices_on_borders(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the vertices on walls and interfaces, and of those that may be corners.

    A corner is where two smooth parts meet, which differ in their `marks` or their `walls`. The
    planes of a layout all have one mark, so any vertex on them may be a corner.
    """
    is_border = (layout.marks != NONE) | (layout.neighbours(periodic=True) == NONE)
    facets = layout.cells[:, entities(layout.kind, FACETS)][is_border]  # as (facet, vertex)
    marks, walls = layout.marks[is_border], layout.walls[is_border]
    parts = row_numbers(np.column_stack([marks - FLAT, walls - NONE]))
    # Each pair of a vertex and a smooth part that it lies in is coded as one integer.
    pairs = np.unique(facets * len(facets) + parts[:, None])
    vertices, parts_at_vertex = np.unique(pairs // max(len(facets), 1), return_counts=True)
    return vertices, np.union1d(vertices[parts_at_vertex > 1], facets[marks == FLAT])
