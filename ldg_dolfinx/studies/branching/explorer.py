"""Following a branch to its end, and then those that leave it."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...base import notices
from .diagram import Recorder
from .events import Event, events, swaps_modes
from .family import Lost
from .walker import Diverged, SteadyPoint, Walker

_LONGEST, _SHORTEST = 0.05, 1e-6
"""Steps. Twenty or more cross the range, so that a mode which grows only briefly is seen."""
_FIRST = 0.01
"""The step off a branch point."""
_TURN = 0.2
"""The angle by which a step may turn. More could land on another branch."""
_SWAP = 1e-3
"""The shortest step in which modes that change places are told apart."""
_SAME = 3e-3
"""Two special points that are closer are one."""
_MOST_POINTS = 400
_ANGLES = 16
"""The directions tried in each plane of a double point's modes. A square has eight branches."""


@dataclass
class _Junction:
    """A branch point, the direction `along` the branch that found it, and those that others have
    `taken` from it. These count only across the first, to which they may be nearly parallel."""

    event: Event
    along: np.ndarray
    taken: list[np.ndarray] = field(default_factory=list)


class Explorer:
    def __init__(self, walker: Walker, recorder: Recorder, most: int) -> None:
        self._walker, self._recorder, self._most = walker, recorder, most
        self._junctions: list[_Junction] = []
        self._waiting: deque[_Junction] = deque()

    def explore(self, start: SteadyPoint) -> None:
        self._follow(None, start)
        while self._waiting:
            junction = self._waiting.popleft()
            for point in self._departures(junction):
                if self._is_among(junction, point.z - junction.event.point.z, junction.taken):
                    continue
                if self._recorder.count >= self._most:
                    notices.warn(
                        f"More branches leave the branch points than the {self._most} that were "
                        "followed. Raise their number, or narrow the range."
                    )
                    return
                junction.taken.append(point.z - junction.event.point.z)
                self._follow(junction.event.point, point)

    def _follow(self, origin: SteadyPoint | None, point: SteadyPoint) -> None:
        walker, recorder, length = self._walker, self._recorder, _FIRST if origin else _LONGEST / 2
        recorder.begin()
        try:
            if origin:
                recorder.add(origin, unstable=point.spectrum.unstable)
            recorder.add(point)
            for _ in range(_MOST_POINTS):
                if not 0 <= point.share + 1e-12 * point.slope <= 1:
                    return recorder.end("it reaches an end of the range", lost=False)
                walker.measure(point.z)
                walker.steady.family.doubt()
                point = replace(point, tangent=walker.unit(point.tangent))
                following, length = self._step(point, length)
                for event in events(walker, point, following):
                    if self._meets(event, point, following):
                        return recorder.end("it meets a known one", lost=False)
                recorder.add(point := following)
            raise Lost(f"it has {_MOST_POINTS} points")
        except Lost as reason:
            recorder.end(str(reason), lost=True)

    def _step(self, point: SteadyPoint, length: float) -> tuple[SteadyPoint, float]:
        """The next point, and the length for the step after it."""
        walker = self._walker
        while length > _SHORTEST:
            with suppress(Diverged):
                z, tangent = self._ahead(point.z, point.tangent, length)
                turn = np.arccos(min(walker.dot(tangent, point.tangent), 1))
                drift = walker.dot(walker.unit(z - point.z), point.tangent)
                if turn < _TURN and drift > np.cos(_TURN):
                    following = walker.point(z, tangent, point)
                    if length < _SWAP or not swaps_modes(walker, point, following):
                        return following, min(
                            length * min(2, 0.6 * _TURN / (turn + 1e-9)), _LONGEST
                        )
            length /= 2
        raise Lost(self._recorder.vanishing() or "Newton's method fails even in the shortest step")

    def _ahead(
        self, z: np.ndarray, direction: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A solution that far away with its tangent, or the one at the end of the range."""
        walker, share = self._walker, self._walker.steady.share
        found, tangent = walker.corrected(z + length * direction, direction)
        end = float(np.clip(share(found), 0, 1))
        if end == share(found):
            return found, tangent
        if abs(end - share(z)) < 1e-12:
            raise Diverged("it leaves the range")
        guess = z + (found - z) * (end - share(z)) / (share(found) - share(z))
        found, along = walker.corrected(guess, walker.along_parameter)
        found = found + (end - share(found)) * walker.along_parameter
        return found, along * np.sign(walker.dot(along, tangent))

    def _meets(self, event: Event, before: SteadyPoint, after: SteadyPoint) -> bool:
        """Record the event. Return whether what lies beyond it has been followed already."""
        walker, recorder = self._walker, self._recorder
        gaps = [(j, j.event.point.z - event.point.z) for j in self._junctions]
        junction = next((j for j, gap in gaps if walker.dot(gap, gap) < _SAME**2), None)
        recorder.add(event.point, unstable=min(event.crossing.start, event.point.spectrum.unstable))
        if event.kind != "branch":
            recorder.mark(event)
            return False
        if junction is None:
            recorder.mark(event)
            self._junctions.append(_Junction(event, before.tangent + after.tangent))
            self._waiting.append(self._junctions[-1])
            return False
        followed = self._is_among(junction, after.tangent, junction.taken)
        if not followed:
            recorder.mark(event)
        junction.taken += [-before.tangent, after.tangent]
        return followed

    def _departures(self, junction: _Junction) -> list[SteadyPoint]:
        """The first points of the branches that cross the known one."""
        walker, event = self._walker, junction.event
        origin = event.point
        walker.measure(origin.z)
        along, modes = walker.unit(junction.along), list[np.ndarray]()
        for mode in origin.spectrum.modes[:, event.crossing].T:
            vector = walker.unit(mode.real + mode.imag)
            # A branch that turns here lies along the mode, and meets one that goes straight on.
            if abs(walker.dot(vector, along)) > np.cos(2 * _TURN):
                vector = walker.along_parameter
            modes.append(
                walker.unit(vector - sum(walker.dot(vector, k) * k for k in [along, *modes]))
            )
        directions = [modes[0], -modes[0]]
        if len(modes) > 1:
            angles = 2 * np.pi * np.arange(_ANGLES) / _ANGLES
            planes = [(a, b) for k, a in enumerate(modes) for b in modes[:k]]
            directions = [np.cos(t) * a + np.sin(t) * b for a, b in planes for t in angles]

        found: list[SteadyPoint] = []
        for direction in directions:
            if first := self._departure(origin, direction, modes):
                known = [point.z - origin.z for point in found]
                if not self._is_among(junction, first[0] - origin.z, known):
                    found.append(walker.point(*first, origin))
        self._recorder.note_departures(event, len(found))
        return found

    def _departure(
        self, origin: SteadyPoint, direction: np.ndarray, modes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        walker, length = self._walker, _FIRST * (1 if len(modes) == 1 else 3)
        for shortening in (1, 0.2, 0.04, 0.008):
            with suppress(Lost):
                start, step = origin.z, shortening * length
                if len(modes) > 1:
                    # Until the parameter has moved, Newton's method turns the wrong way among them.
                    update, _ = walker.linearized(start + step * direction, direction)
                    start = start - update + sum(walker.dot(update, k) * k for k in modes)
                z, tangent = self._ahead(start, direction, step)
                away = z - origin.z
                if walker.dot(away, direction) > _SHORTEST and walker.dot(away, away) < _LONGEST**2:
                    return (z, tangent) if self._recorder.admits(z) else None
        return None

    def _is_among(
        self, junction: _Junction, direction: np.ndarray, others: list[np.ndarray]
    ) -> bool:
        walker, along = self._walker, self._walker.unit(junction.along)
        own, *others = (walker.unit(v - walker.dot(v, along) * along) for v in (direction, *others))
        return any(walker.dot(own, other) > np.cos(2 * _TURN) for other in others)
