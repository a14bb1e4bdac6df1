"""Searches by interval arithmetic, which unlike samples cannot step over a narrow feature."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from .evaluator import GraphEvaluator
from .graph import Node

SHARPNESS = 2e-14
"""The relative precision to which a time is located: a hundred doubles."""
_SPLIT = 32
_MOST_PIECES = 2048
"""A scan that has more pieces in doubt stops short, and leaves the rest to a later one."""
_BEAM, _ROUNDS, _SLACK = 64, 20, 0.05

type Box = Mapping[Hashable, tuple[float, float]]


class SearchReach(NamedTuple):
    """The lowest and the highest value found, and the inputs that give them."""

    low: float
    high: float
    places: list[dict[Hashable, float]]


def reach(node: Node, box: Box) -> SearchReach:
    """Branch and bound, until what may be left is a small share of the range found."""
    program = GraphEvaluator([node])
    keys = [leaf.detail for leaf in program.inputs]
    boxes, depths = np.array([[box[key] for key in keys]]), np.zeros(1, int)
    points, found = boxes[0].T, np.zeros((0, len(keys) + 1))
    limits, waiting = np.array([[-np.inf, np.inf]]), np.zeros(0, int)
    for _ in range(_ROUNDS * len(keys)):
        values = program.values(dict(zip(keys, points.T, strict=True)))[node]
        found = np.concatenate([found, np.c_[values, points][np.isfinite(values)]])
        found = found[[found[:, 0].argmin(), found[:, 0].argmax()]] if len(found) else found
        low, high = found[:, 0] if len(found) else (0.0, 0.0)
        excess = np.maximum(low - limits[:, 0], limits[:, 1] - high)
        order = np.argsort(-excess, kind="stable")[: (excess > _SLACK * (high - low)).sum()]
        chosen, waiting = order[:_BEAM], order[_BEAM:_MOST_PIECES]
        if not len(chosen):
            break
        new, axes = boxes[chosen].repeat(_SPLIT, axis=0), depths[chosen] % len(keys)
        sides = _split(*boxes[chosen, axes].T)
        new[np.arange(len(new)), axes.repeat(_SPLIT)] = np.transpose(sides)
        bounds = program.bounds(dict(zip(keys, new.transpose(1, 2, 0), strict=True)))[node]
        boxes, points = np.concatenate([new, boxes[waiting]]), new.mean(axis=2)
        limits = np.concatenate([np.transpose(bounds), limits[waiting]])
        depths = np.concatenate([depths[chosen].repeat(_SPLIT) + 1, depths[waiting]])
    return SearchReach(low, high, [dict(zip(keys, row[1:], strict=True)) for row in found])


class Changes(NamedTuple):
    """`times` are in order, and `channels` says which change then, as (time, channel).

    The scan has `reached` this time.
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
    """Where whole-numbered `states`, as (channel, time), change between two times.

    `in_doubt(a, b)` says whether any may change in these pieces, and whether all is calm in them.
    A long row of calm pieces in doubt is blamed on the arithmetic, as in t − t > 0.
    """
    a, b, tiny = np.array([start]), np.array([end]), 1e-60 * end
    times, changed = [], []
    while len(a):
        a, b = _split(a, b)
        doubt, calm = in_doubt(a, b)
        a, b = a[doubt], b[doubt]
        differ = (states(a) != states(b)).T
        sharp, real = b - a <= SHARPNESS * b + tiny, differ.any(axis=1)
        times.append(b[sharp & real & (a > 0)])
        changed.append(differ[sharp & real & (a > 0)])
        rows = np.cumsum(np.append(True, a[1:] > b[:-1]))[: len(a)]
        isolated = np.bincount(rows)[rows] < _SPLIT / 2
        kept = np.flatnonzero(~sharp & (real | isolated | ~calm[doubt]))
        if len(kept) > _MOST_PIECES:
            end = a[kept[_MOST_PIECES]]
        a, b = a[kept[:_MOST_PIECES]], b[kept[:_MOST_PIECES]]
    found = np.concatenate(times)
    order = np.argsort(found)[: (found <= end).sum()]
    return Changes(found[order], np.concatenate(changed)[order], float(end))


def _split(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = np.linspace(a, b, _SPLIT + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()
