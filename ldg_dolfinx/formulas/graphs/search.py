"""Searches by interval arithmetic, which unlike samples cannot step over a narrow feature."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from .evaluator import GraphEvaluator
from .graph import Node

SHARPNESS = 2e-14
"""The relative precision to which a time is located. It spans about a hundred doubles."""
_SHARPNESS_AT_ZERO = 1e-60
"""Near t = 0, a time is located to this share of the scan's end."""
_SPLIT = 32
"""Both searches split a piece into so many at once."""
_MOST_PIECES = 2048
"""Neither search keeps more pieces. A scan that has more in doubt stops short, and leaves the rest
to a later one."""
_LONG_ROW = _SPLIT / 2
"""So many adjacent pieces in doubt make a long row."""
_BOXES_PER_ROUND = 64
_ROUNDS_PER_INPUT = 20
"""Branch and bound splits at most so many boxes in a round, and takes at most so many rounds."""
_RANGE_TOLERANCE = 0.05
"""A box is dropped once it cannot widen the range that has been found by more than this share."""

type InputRanges = Mapping[Hashable, tuple[float, float]]
"""The range of each input, by its key."""


class ValueRange(NamedTuple):
    """The lowest and the highest value that a search has found, and the inputs that give them.

    If it has found no finite value, both are 0 and there are no `places`.
    """

    low: float
    high: float
    places: list[dict[Hashable, float]]


def find_value_range(node: Node, box: InputRanges) -> ValueRange:
    """Find the range of a node's values on a box, by branch and bound.

    Each round splits the boxes whose bounds exceed the known range most, and samples the centres of
    their parts. It ends when what may be left is a small share of the range.
    """
    evaluator = GraphEvaluator([node])
    keys = [leaf.detail for leaf in evaluator.inputs]
    boxes = np.array([[box[key] for key in keys]])  # as (box, input, end)
    bounds = np.array([[-np.inf, np.inf]])  # as (box, end)
    depths = np.zeros(1, int)  # how often each box has been split
    points = boxes[0].T  # as (point, input), at first the lowest and the highest corner
    extremes = np.zeros((0, 1 + len(keys)))
    for _ in range(_ROUNDS_PER_INPUT * len(keys)):
        values = evaluator.values(dict(zip(keys, points.T, strict=True)))[node]
        extremes = _updated_extremes(extremes, values, points)
        low, high = extremes[:, 0] if len(extremes) else (0.0, 0.0)

        excess = np.maximum(low - bounds[:, 0], bounds[:, 1] - high)
        promising = (excess > _RANGE_TOLERANCE * (high - low)).sum()
        if not promising:
            break
        order = np.argsort(-excess, kind="stable")[:promising]
        chosen = order[:_BOXES_PER_ROUND]
        waiting = order[_BOXES_PER_ROUND:_MOST_PIECES]

        parts = _split_boxes(boxes[chosen], axes=depths[chosen] % len(keys))
        intervals = dict(zip(keys, parts.transpose(1, 2, 0), strict=True))
        bounds_of_parts = np.transpose(evaluator.bounds(intervals)[node])
        points = parts.mean(axis=2)
        boxes = np.concatenate([parts, boxes[waiting]])
        bounds = np.concatenate([bounds_of_parts, bounds[waiting]])
        depths = np.concatenate([depths[chosen].repeat(_SPLIT) + 1, depths[waiting]])
    return ValueRange(low, high, [dict(zip(keys, row[1:], strict=True)) for row in extremes])


def _updated_extremes(extremes: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The rows of the lowest and the highest finite value so far, or none if there is no such.

    A row has the value, and then the inputs that give it.
    """
    rows = np.concatenate([extremes, np.c_[values, points][np.isfinite(values)]])
    if not len(rows):
        return rows
    return rows[[rows[:, 0].argmin(), rows[:, 0].argmax()]]


def _split_boxes(boxes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Split each box along the input that `axes` has for it. Boxes are (box, input, end)."""
    lower, upper = boxes[np.arange(len(boxes)), axes].T
    parts = boxes.repeat(_SPLIT, axis=0)
    parts[np.arange(len(parts)), axes.repeat(_SPLIT)] = np.transpose(_split(lower, upper))
    return parts


class Changes(NamedTuple):
    """The result of a scan for changes.

    times: the times just after the changes, in order.
    channels: whether each channel changes then, as (time, channel).
    reached: the time up to which the scan is complete.
    """

    times: np.ndarray
    channels: np.ndarray
    reached: float


def changes(
    states: Callable[[np.ndarray], np.ndarray],
    in_doubt: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: float,
    end: float,
) -> Changes:
    """Find when any of some whole-numbered functions of time, the *channels*, changes its value.

    `states(times)` gives their values, as (channel, time). `in_doubt(starts, ends)` says for each
    piece of time whether any channel may change in it, and whether all is calm in it.

    Pieces in doubt are split until they are sharp. But a long row of calm pieces in doubt that show
    no change is dropped. Such doubt is blamed on the interval arithmetic, as for t − t > 0.
    """
    starts = np.array([start])
    ends = np.array([end])
    least_width = _SHARPNESS_AT_ZERO * end
    reached = end
    times_by_round = []
    channels_by_round = []
    while len(starts):
        starts, ends = _split(starts, ends)
        is_in_doubt, is_calm = in_doubt(starts, ends)
        starts, ends, is_calm = starts[is_in_doubt], ends[is_in_doubt], is_calm[is_in_doubt]

        differs = (states(starts) != states(ends)).T
        shows_change = differs.any(axis=1)
        is_sharp = ends - starts <= SHARPNESS * ends + least_width
        is_located = is_sharp & shows_change & (starts > 0)
        times_by_round.append(ends[is_located])
        channels_by_round.append(differs[is_located])

        is_suspect = shows_change | ~is_calm | (_row_lengths(starts, ends) < _LONG_ROW)
        kept = np.flatnonzero(is_suspect & ~is_sharp)
        if len(kept) > _MOST_PIECES:
            reached = starts[kept[_MOST_PIECES]]
            kept = kept[:_MOST_PIECES]
        starts, ends = starts[kept], ends[kept]
    times = np.concatenate(times_by_round)
    order = np.argsort(times)[: (times <= reached).sum()]
    return Changes(times[order], np.concatenate(channels_by_round)[order], float(reached))


def _row_lengths(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each of some pieces in order, the number of pieces in its unbroken row."""
    begins_row = np.append(True, starts[1:] > ends[:-1])
    rows = np.cumsum(begins_row)[: len(starts)]
    return np.bincount(rows)[rows]


def _split(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each piece into equal parts, and return the starts and the ends of all those."""
    edges = np.linspace(starts, ends, _SPLIT + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()
