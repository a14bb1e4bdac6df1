"""Following a branch to its end, and then those that leave it."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ... import notices
from .diagram import Recorder
from .events import Event, events, swaps_modes
from .family import Lost
from .walker import Diverged, Point, Walker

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
    """A branch point, and the directions from it that a branch has `taken`."""

    event: Event
    taken: list[np.ndarray] = field(default_factory=list)


class Explorer:
    def __init__(self, walker: Walker, recorder: Recorder, most: int) -> None:
        self._walker, self._recorder, self._most = walker, recorder, most
        self._junctions: list[_Junction] = []
        self._waiting: deque[_Junction] = deque()

    def explore(self, start: Point) -> None:
        self._follow(None, start)
        while self._waiting:
            junction = self._waiting.popleft()
            for point in self._departures(junction):
                if self._is_taken(junction, point.z):
                    continue
                if self._recorder.count >= self._most:
                    notices.warn(
                        f"More branches leave the branch points than the {self._most} that were "
                        "followed. Raise their number, or narrow the range."
                    )
                    return
                self._take(junction, point.z)
                self._follow(junction.event.point, point)

    def _follow(self, origin: Point | None, point: Point) -> None:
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
                point = replace(point, tangent=walker.unit(point.tangent))
                following, length = self._step(point, length)
                for event in events(walker, point, following):
                    if self._meets(event, point, following):
                        return recorder.end("it meets a known one", lost=False)
                recorder.add(point := following)
            raise Lost(f"it has {_MOST_POINTS} points")
        except Lost as reason:
            recorder.end(str(reason), lost=True)

    def _step(self, point: Point, length: float) -> tuple[Point, float]:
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
        walker, share = self._walker, self._walker.equations.share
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

    def _meets(self, event: Event, before: Point, after: Point) -> bool:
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
            junction = _Junction(event)
            self._junctions.append(junction)
            self._waiting.append(junction)
        followed = self._is_taken(junction, junction.event.point.z + after.tangent)
        for direction in (-before.tangent, after.tangent):
            self._take(junction, junction.event.point.z + direction)
        return followed

    def _departures(self, junction: _Junction) -> list[Point]:
        """The first points of the branches that cross the known one."""
        walker, event = self._walker, junction.event
        origin, known = event.point, junction.taken[1]
        walker.measure(origin.z)
        along, modes = walker.unit(known), list[np.ndarray]()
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

        found: list[Point] = []
        for direction in directions:
            for length in _FIRST * np.array([1, 0.2, 0.04] if len(modes) == 1 else [3, 1]):
                with suppress(Lost):
                    z, tangent = self._ahead(origin.z, direction, length)
                    away = walker.unit(z - origin.z)
                    if walker.dot(z - origin.z, direction) < _SHORTEST or not self._recorder.admits(
                        z
                    ):
                        continue
                    if all(
                        walker.dot(away, walker.unit(p.z - origin.z)) < np.cos(_TURN) for p in found
                    ):
                        found.append(walker.point(z, tangent, origin))
                    break
        self._recorder.note_departures(event, len(found))
        return found

    def _take(self, junction: _Junction, z: np.ndarray) -> None:
        junction.taken.append(z - junction.event.point.z)

    def _is_taken(self, junction: _Junction, z: np.ndarray) -> bool:
        walker = self._walker
        away = walker.unit(z - junction.event.point.z)
        return any(walker.dot(away, walker.unit(k)) > np.cos(_TURN) for k in junction.taken)
