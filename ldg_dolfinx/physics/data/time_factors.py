"""What one time-dependent factor of the data does: where it switches, bends and passes levels."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, partial

import numpy as np

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, features, walk
from ...formulas.graphs.operations import Interval
from ...formulas.graphs.search import InputRanges, changes, find_value_range

_LEVELS = np.array([0.137, 0.863])
"""The levels of a feature, as shares of its range.

A step ends between any two times at which the feature passes one, so on each flank and each peak,
and error control does the rest. They are not round, so that no round value rests on one.
"""
_FLAT = 1e-9
"""Where a signal varies by less than this share of its size, its features have died away."""
_CALM = 1e-4
"""A piece of time is calm if no smooth part of the signal covers more of its range in it."""
_ZERO_MARK = np.zeros(1)
_TRUTH_MARK = np.array([0.5])
"""It lies between a test's two values."""


class EventKind(Enum):
    """The kinds of events in time."""

    SWITCH = "a comparison changes"
    CORNER = "a table, min, max or abs bends"
    LEVEL = "a feature passes a level"


@dataclass(frozen=True)
class _Channel:
    """A part of a signal that is watched. There is an event whenever it passes one of the `marks`.

    Its *band* is the number of marks that the node's value exceeds.
    """

    node: Node
    marks: np.ndarray


class Signal:
    """A factor of a datum that depends on the time. `box` has the range of each of its inputs.

    Where it depends on the position too, it is watched at a few places: those where its features
    are extreme, the box's lowest and highest corners, and its middle.

    name: that of its datum.
    stepwise: whether it changes at switches alone.
    """

    def __init__(self, name: str, node: Node, box: InputRanges) -> None:
        node = _denoised(node)
        self.name = name
        self.stepwise = _is_stepwise(node)
        self._node = node
        self._box = box

        timed_parts = [part for part in walk([node]) if On.TIME in part.depends]
        feature_ranges = {part: find_value_range(part, box) for part in features([node], On.TIME)}
        self._channels = {
            EventKind.SWITCH: _switch_channels(timed_parts, list(feature_ranges)),
            EventKind.CORNER: _corner_channels(timed_parts),
            EventKind.LEVEL: [
                _Channel(part, low + _LEVELS * (high - low))
                for part, (low, high, _) in feature_ranges.items()
                if high - low > _FLAT * max(-low, high) and not _is_stepwise(part)
            ],
        }
        # The corners' channels may watch nodes that are no part of the signal.
        corner_nodes = [channel.node for channel in self._channels[EventKind.CORNER]]
        self._evaluator = GraphEvaluator([node, *corner_nodes])

        # By smooth part, the most that it may vary in a piece of time that is calm.
        bounds = self._evaluator.bounds({key: np.array(ends) for key, ends in box.items()})
        smooth_parts = [part for part in timed_parts if not (part.is_test or part.is_multilinear)]
        with np.errstate(invalid="ignore"):
            self._calm_widths = {part: _CALM * _width(bounds[part]) for part in smooth_parts}

        extreme_places = [place for _, _, places in feature_ranges.values() for place in places]
        self._places = _watched_places(box, extreme_places)
        self._place_count = max(map(len, self._places.values()), default=1)

    def has(self, kind: EventKind) -> bool:
        """Say whether it can have events of this kind."""
        return bool(self._channels[kind])

    def scan(self, kind: EventKind, start: float, end: float) -> tuple[list[np.ndarray], float]:
        """Return the events' times for each channel and place, and how far the scan has got."""
        bands = partial(self._bands_at, self._channels[kind])
        in_doubt = partial(self._in_doubt, self._channels[kind])
        events = changes(bands, in_doubt, start, end)
        return [events.times[has_changed] for has_changed in events.channels.T], events.reached

    def shares(self, time: float) -> np.ndarray:
        """Return its values at the watched places, as shares of its size."""
        inputs = self._places | {TIME: np.array([time])}
        return self._evaluator.values(inputs)[self._node].ravel() / self._size

    def settled(self, time: float, share: float) -> bool:
        """Say whether it varies by at most this share of its size, from `time` on."""
        _, end = self._box[TIME]
        for k in range(self._place_count):
            place = {key: (values[k, 0],) * 2 for key, values in self._places.items()}
            low, high, _ = find_value_range(self._node, place | {TIME: (time, max(time, end))})
            if high - low > share * self._size:
                return False
        return True

    @cached_property
    def _size(self) -> float:
        """Its largest magnitude in the box."""
        low, high, _ = find_value_range(self._node, self._box)
        return max(-low, high)

    def _bands_at(self, channels: list[_Channel], times: np.ndarray) -> np.ndarray:
        values = self._evaluator.values(self._places | {TIME: times})
        return self._bands(channels, values, len(times))

    def _bands(
        self, channels: list[_Channel], values: dict[Node, np.ndarray], time_count: int
    ) -> np.ndarray:
        """Return the channels' bands for these values, as (channel and place, time)."""
        bands = [np.searchsorted(channel.marks, values[channel.node]) for channel in channels]
        shape = self._place_count, time_count
        return np.concatenate([np.broadcast_to(band, shape) for band in bands])

    def _in_doubt(
        self, channels: list[_Channel], starts: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Say by piece of time whether a band may change in it, and whether it is calm."""
        inputs: dict[Hashable, Interval] = {key: (x, x) for key, x in self._places.items()}
        bounds = self._evaluator.bounds(inputs | {TIME: (starts, ends)})
        lows = {channel.node: bounds[channel.node][0] for channel in channels}
        highs = {channel.node: bounds[channel.node][1] for channel in channels}
        lowest_bands = self._bands(channels, lows, len(starts))
        highest_bands = self._bands(channels, highs, len(starts))
        may_change = (lowest_bands != highest_bands).any(axis=0)

        # By piece, the widest bounds of each part among the places.
        with np.errstate(invalid="ignore"):
            widths = {
                part: np.atleast_2d(_width(bounds[part])).max(axis=0)
                for part in (self._node, *self._calm_widths)
            }
        is_lively = [widths[part] > allowed for part, allowed in self._calm_widths.items()]
        is_calm = ~np.any(is_lively, axis=0)

        # A signal that is flat while its parts still vary has died away. A calm piece does not show
        # that, since anything is flat in a short one. Nor do a few places, for the rest may differ.
        is_flat = widths[self._node] <= _FLAT * self._size
        if not self._places:
            may_change &= is_calm | ~is_flat
        return may_change, is_calm


def _width(bounds: Interval) -> np.ndarray:
    low, high = bounds
    return high - low


def _watched_places(
    box: InputRanges, extreme_places: list[dict[Hashable, float]]
) -> dict[Hashable, np.ndarray]:
    """Return each input but the time at the places where a signal is watched, as (place, 1).

    An extreme place that lacks some inputs has them from the middle of the box.
    """
    sides = {key: ends for key, ends in box.items() if key != TIME}
    middle, lowest, highest = (
        {key: low + share * (high - low) for key, (low, high) in sides.items()}
        for share in (0.5, 0, 1)
    )
    places = [middle, lowest, highest, *(middle | place for place in extreme_places)]
    rows = np.unique([[place[key] for key in sides] for place in places], axis=0)
    return {key: rows[:, [k]] for k, key in enumerate(sides)}


def _switch_channels(timed_parts: list[Node], timed_features: list[Node]) -> list[_Channel]:
    """Watch all that can jump: tests, the cut of atan2, and tables that take the nearest value."""
    channels = [_Channel(part, _TRUTH_MARK) for part in timed_parts if part.is_test]
    for part in timed_features:
        if part.kind == "atan2":
            channels.append(_Channel(part.operands[0], _ZERO_MARK))
    for part in timed_parts:
        if part.kind == "table" and part.detail.between == "nearest":
            for axis, argument in enumerate(part.operands):
                if On.TIME in argument.depends:
                    channels.append(_Channel(argument, part.detail.steps(axis)))
    return channels


def _corner_channels(timed_parts: list[Node]) -> list[_Channel]:
    """Watch the curves, abs, min and max that depend on the time alone."""
    channels = []
    for part in timed_parts:
        if part.depends != On.TIME:
            continue
        if part.kind == "table" and len(part.operands) == 1:
            channels.append(_Channel(part.operands[0], part.detail.corners))
        elif part.kind == "abs":
            channels.append(_Channel(part.operands[0], _ZERO_MARK))
        elif part.kind in ("min_value", "max_value"):
            first_is_less = Node("lt", part.operands, None, part.depends)
            channels.append(_Channel(first_is_less, _TRUTH_MARK))
    return channels


def _denoised(root: Node) -> Node:
    """Replace the tables by their outlines without noise, except within tests.

    Noise is no feature, since error control follows it as far as it matters.
    """
    replaced: dict[Node, Node] = {}
    for node in walk([root], lambda part: not part.is_test):
        operands = node.operands if node.is_test else tuple(replaced[o] for o in node.operands)
        detail = node.detail.denoised if node.kind == "table" else node.detail
        is_same = operands == node.operands and detail is node.detail
        replaced[node] = node if is_same else Node(node.kind, operands, detail, node.depends)
    return replaced[root]


def _is_stepwise(node: Node) -> bool:
    """Say whether the time enters it only through tests of the time alone."""
    parts = walk([node], lambda part: not (part.is_test and part.depends == On.TIME))
    return all(part.detail != TIME for part in parts)
