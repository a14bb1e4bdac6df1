"""What one time-dependent factor of the data does: where it switches, bends and passes levels."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, partial

import numpy as np

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, features, walk
from ...formulas.graphs.operations import Interval
from ...formulas.graphs.search import Box, changes, reach

_LEVELS = np.array([0.137, 0.863])
"""Shares of a feature's range. A step ends between any two times at which it passes one, so on
each flank and each peak, and error control does the rest. No round value rests on them."""
_FLAT = 1e-9
"""Where a signal varies by less than this share of its size, its features have died away."""
_CALM = 1e-4
"""A piece of time is calm if no smooth part of the signal covers more of its range in it."""


class Kind(Enum):
    SWITCH = "a comparison changes"
    CORNER = "a table, min, max or abs bends"
    LEVEL = "a feature passes a level"


@dataclass(frozen=True)
class _Channel:
    """Its state is the number of `marks` that the node's value exceeds."""

    node: Node
    marks: np.ndarray


class Signal:
    """`box` has the range of each input of the `node`. `name` is that of its datum.

    Where the node depends on the position too, it is watched at a few places: those where its
    features are extreme, the corners of the box and its middle.
    """

    def __init__(self, name: str, node: Node, box: Box) -> None:
        node = _denoised(node)
        self.name, self._node, self._box = name, node, box
        self.stepwise = _is_switched(node)
        found = {part: reach(part, box) for part in features([node], On.TIME)}
        levels = [
            _Channel(part, low + _LEVELS * (high - low))
            for part, (low, high, _) in found.items()
            if high - low > _FLAT * max(-low, high) and not _is_switched(part)
        ]
        timed = [part for part in walk([node]) if On.TIME in part.depends]
        self._channels = {
            Kind.SWITCH: [_Channel(part, np.array([0.5])) for part in timed if part.is_test]
            + [_Channel(part.operands[0], np.zeros(1)) for part in found if part.kind == "atan2"]
            + [c for part in timed if part.kind == "table" for c in _steps(part)],
            Kind.CORNER: [c for part in timed if part.depends == On.TIME and (c := _bend(part))],
            Kind.LEVEL: levels,
        }
        self._program = GraphEvaluator(
            [node, *(channel.node for channel in self._channels[Kind.CORNER])]
        )
        whole = self._program.bounds({key: np.array(ends) for key, ends in box.items()})
        smooth = [part for part in timed if not (part.is_test or part.is_multilinear)]
        with np.errstate(invalid="ignore"):
            self._calm = {part: _CALM * (whole[part][1] - whole[part][0]) for part in smooth}
        sides = {key: ends for key, ends in box.items() if key != TIME}
        places = [{k: a + s * (b - a) for k, (a, b) in sides.items()} for s in (0.5, 0, 1)]
        places += [places[0] | place for one in found.values() for place in one.places]
        rows = np.unique([[place[key] for key in sides] for place in places], axis=0)
        self._places = {key: rows[:, [k]] for k, key in enumerate(sides)}
        self._count = len(rows) if sides else 1

    def has(self, kind: Kind) -> bool:
        return bool(self._channels[kind])

    def scan(self, kind: Kind, start: float, end: float) -> tuple[list[np.ndarray], float]:
        """The times at which each channel changes, and how far the scan has got."""
        states = partial(self._states, self._channels[kind])
        in_doubt = partial(self._in_doubt, self._channels[kind])
        found = changes(states, in_doubt, start, end)
        return [found.times[mine] for mine in found.channels.T], found.reached

    def shares(self, time: float) -> np.ndarray:
        """Its values over its size."""
        inputs = self._places | {TIME: np.array([time])}
        return self._program.values(inputs)[self._node].ravel() / self._size

    def settled(self, time: float, share: float) -> bool:
        """Whether it stays within this share of its size, from `time` on."""
        later = (time, max(time, self._box[TIME][1]))
        for k in range(self._count):
            place = {key: (values[k, 0],) * 2 for key, values in self._places.items()}
            low, high, _ = reach(self._node, place | {TIME: later})
            if high - low > share * self._size:
                return False
        return True

    @cached_property
    def _size(self) -> float:
        low, high, _ = reach(self._node, self._box)
        return max(-low, high)

    def _states(self, channels: list[_Channel], times: np.ndarray) -> np.ndarray:
        return self._bands(channels, self._program.values(self._places | {TIME: times}), times)

    def _in_doubt(
        self, channels: list[_Channel], a: np.ndarray, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        inputs: dict[Hashable, Interval] = {key: (x, x) for key, x in self._places.items()}
        bounds = self._program.bounds(inputs | {TIME: (a, b)})
        low, high = ({c.node: bounds[c.node][side] for c in channels} for side in (0, 1))
        doubt = (self._bands(channels, low, a) != self._bands(channels, high, a)).any(axis=0)
        with np.errstate(invalid="ignore"):
            widths = {
                n: np.atleast_2d(bounds[n][1] - bounds[n][0]).max(0)
                for n in (self._node, *self._calm)
            }
        calm = ~np.any([widths[part] > most for part, most in self._calm.items()], axis=0)
        # In a short piece anything is flat. With places, it may be flat at those alone.
        gone = ~calm & (widths[self._node] <= _FLAT * self._size) & (not self._places)
        return doubt & ~gone, calm

    def _bands(
        self, channels: list[_Channel], values: dict[Node, np.ndarray], times: np.ndarray
    ) -> np.ndarray:
        bands = [np.searchsorted(channel.marks, values[channel.node]) for channel in channels]
        return np.concatenate([np.broadcast_to(band, (self._count, len(times))) for band in bands])


def _denoised(root: Node) -> Node:
    """Noise is no feature: error control follows it as far as it matters. Tests still see it."""
    found: dict[Node, Node] = {}
    for node in walk([root], lambda part: not part.is_test):
        operands = node.operands if node.is_test else tuple(found[o] for o in node.operands)
        detail = node.detail.denoised if node.kind == "table" else node.detail
        same = operands == node.operands and detail is node.detail
        found[node] = node if same else Node(node.kind, operands, detail, node.depends)
    return found[root]


def _steps(node: Node) -> list[_Channel]:
    timed = [(k, z) for k, z in enumerate(node.operands) if On.TIME in z.depends]
    return [_Channel(z, node.detail.steps(k)) for k, z in timed if node.detail.between == "nearest"]


def _bend(node: Node) -> _Channel | None:
    if node.kind == "table" and len(node.operands) == 1:
        return _Channel(node.operands[0], node.detail.corners)
    if node.kind == "abs":
        return _Channel(node.operands[0], np.zeros(1))
    if node.kind in ("min_value", "max_value"):
        return _Channel(Node("lt", node.operands, None, node.depends), np.array([0.5]))
    return None


def _is_switched(node: Node) -> bool:
    """Whether it changes at switches alone."""
    parts = walk([node], lambda part: not (part.is_test and part.depends == On.TIME))
    return all(part.detail != TIME for part in parts)
