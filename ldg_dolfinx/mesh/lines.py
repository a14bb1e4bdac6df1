"""Finding the grid behind a layout of intervals, rectangles or bricks that fills a box."""

import numpy as np

from .layout import Layout


class GridLines:
    """The lines of such a grid, and the place of each cell between them.

    places: for each axis, the sorted coordinates of the lines, with both ends of the box.
    indices: the interval between two lines that each cell lies in, as (axis, cell).
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.places = []
        indices = []
        for axis in range(layout.dimension):
            lower = layout.nodes[..., axis].min(axis=1)
            upper = layout.nodes[..., axis].max(axis=1)
            starts = np.sort(lower)
            # Round-off may have moved the cells of one row a little against each other.
            begins_a_row = np.diff(starts, prepend=-np.inf) > (upper - lower).min() / 2
            starts = starts[begins_a_row]
            self.places.append(np.append(starts, upper.max()))
            indices.append(np.searchsorted(starts, (lower + upper) / 2) - 1)
        self.indices = np.array(indices)
        self._cell_at = np.zeros([len(places) - 1 for places in self.places], int)
        self._cell_at[*self.indices] = np.arange(len(layout))

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that hold the points x (…, axis), and x in their reference cells."""
        intervals = [
            np.searchsorted(places[1:-1], coordinates)
            for places, coordinates in zip(self.places, np.moveaxis(x, -1, 0), strict=True)
        ]
        cells = self._cell_at[*intervals]
        origins = self._layout.nodes[cells, 0]
        return cells, np.vecmat(x - origins, np.linalg.inv(self._edges())[cells])

    def by_axis(self, values: np.ndarray) -> np.ndarray:
        """Reorder values (cell, axis of the reference cell) as (cell, axis of the box)."""
        reference_axes = np.abs(self._edges()).argmax(axis=1)
        return np.take_along_axis(values, reference_axes, axis=1)

    def _edges(self) -> np.ndarray:
        """Return the edges at each cell's first vertex, as (cell, reference axis, box's axis)."""
        nodes = self._layout.nodes
        ends_of_axes = 2 ** np.arange(self._layout.dimension)
        return nodes[:, ends_of_axes] - nodes[:, :1]
