"""Values on triangles as an image, whose cost does not grow with the mesh once it is set up."""

import numpy as np

_SLACK = 1e-9
"""A pixel on an edge belongs to both triangles, in spite of round-off."""


class Raster:
    """It interpolates linearly from the points x, as (point, axis), to the centres of pixels.

    `shape` has the number of pixels along x and y, which cover the points' bounding box.
    `triangles` has the numbers of their corners, as (triangle, 3).
    """

    def __init__(self, x: np.ndarray, triangles: np.ndarray, shape: tuple[int, int]) -> None:
        # In these coordinates the pixels' centres are the whole numbers.
        corners = ((x - x.min(axis=0)) / np.ptp(x, axis=0) * shape - 0.5)[triangles]
        owners, pixels = _pixels_in_boxes(corners)
        weights = _barycentric(corners[owners], pixels)
        inside = (weights > -_SLACK).all(axis=1)

        columns, rows = pixels[inside].T
        self._points = np.zeros((*shape[::-1], 3), int)
        self._weights = np.full(self._points.shape, np.nan)
        self._points[rows, columns] = triangles[owners[inside]]
        self._weights[rows, columns] = weights[inside]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The image of values by point, as (y, x). It is NaN where there is no triangle."""
        return np.einsum("yxc,yxc->yx", values[self._points], self._weights)


def _pixels_in_boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each triangle with the pixels in its bounding box. Returns the two of each pair."""
    first = np.ceil(corners.min(axis=1)).astype(int)
    extents = np.floor(corners.max(axis=1)).astype(int) - first + 1
    counts = extents.prod(axis=1)
    owners = np.repeat(np.arange(len(corners)), counts)
    place_in_box = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    return owners, first[owners] + np.column_stack(np.divmod(place_in_box, extents[owners, 1]))


def _barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The weights of the corners of each point's triangle. They are NaN if it has no area."""
    to_corners = corners - points[:, None]
    second, third = np.roll(to_corners, -1, axis=1), np.roll(to_corners, -2, axis=1)
    areas = second[..., 0] * third[..., 1] - second[..., 1] * third[..., 0]
    with np.errstate(all="ignore"):
        return areas / areas.sum(axis=1, keepdims=True)
