"""A layout of boxes that is a grid: its cells lie between lines across each axis."""

import numpy as np

from .layout import Layout


class Lines:
    """`places` has the lines on each axis, and `indices` each cell's interval, as (axis, cell)."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.places, indices = layout, [], []
        for axis in range(layout.dimension):
            lower, upper = layout.nodes[..., axis].min(axis=1), layout.nodes[..., axis].max(axis=1)
            starts = np.sort(lower)
            # Round-off may have moved the cells of one row a little against each other.
            starts = starts[np.diff(starts, prepend=-np.inf) > (upper - lower).min() / 2]
            self.places.append(np.append(starts, upper.max()))
            indices.append(np.searchsorted(starts, (lower + upper) / 2) - 1)
        self.indices = np.array(indices)
        self._cells = np.zeros([len(places) - 1 for places in self.places], int)
        self._cells[*self.indices] = np.arange(len(layout))

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For places (…, axis), their cells, and their reference places in those."""
        axes = zip(self.places, np.moveaxis(x, -1, 0), strict=True)
        cells = self._cells[*(np.searchsorted(places[1:-1], along) for places, along in axes)]
        origins = self._layout.nodes[:, 0]
        edges = self._layout.nodes[:, 2 ** np.arange(x.shape[-1])] - origins[:, None]
        return cells, np.vecmat(x - origins[cells], np.linalg.inv(edges)[cells])

    def by_axis(self, values: np.ndarray) -> np.ndarray:
        """Values (cell, axis of the reference cell), sorted by the axis of the box."""
        nodes = self._layout.nodes
        edges = nodes[:, 2 ** np.arange(values.shape[1])] - nodes[:, :1]
        return np.take_along_axis(values, np.abs(edges).argmax(axis=1), axis=1)
