"""Following a branch to its end, and then those that leave it. All lengths are the `Walker`'s."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...base import notices
from .diagram import Recorder
from .events import Event, events_between, swaps_modes
from .family import Lost
from .walker import Diverged, SteadyPoint, Walker

_LONGEST_STEP = 0.05
"""Twenty or more steps cross the range, so that a mode which grows only briefly is seen."""
_SHORTEST_STEP = 1e-6
"""A branch is lost if it needs shorter steps."""
_SHORTEST_FOR_SWAPS = 1e-3
"""The shortest step in which modes that change places are told apart."""
_LARGEST_TURN = 0.2
"""The angle by which a step may turn. More could land on another branch."""
_PLANNED_TURN = 0.6 * _LARGEST_TURN
"""The angle that the length of the next step is chosen for."""
_PARALLEL = np.cos(2 * _LARGEST_TURN)
"""Two directions count as one if the cosine of their angle is larger."""
_AT_THE_END = 1e-12
"""A share that is so close to an end of the range is at that end."""
_MOST_POINTS = 400
"""A branch is given up after so many steps."""

_SAME_POINT = 3e-3
"""Two special points that are closer are one."""
_FIRST_STEP = 0.01
"""The step off a branch point."""
_FIRST_STEP_IF_MULTIPLE = 3 * _FIRST_STEP
"""The same where several modes cross."""
_SHORTENINGS = (1, 0.2, 0.04, 0.008)
"""The shares of that step that are tried in turn."""
_ANGLES = 16
"""The directions tried in each plane of a double point's modes. A square has eight branches."""


@dataclass
class _Junction:
    """A branch point.

    along: the direction of the branch that has found it.
    taken: the directions in which other branches have been followed from it. Only their parts
        across the first count, since they may be nearly parallel to it.
    """

    event: Event
    along: np.ndarray
    taken: list[np.ndarray] = field(default_factory=list)


class Explorer:
    """Follows at most so many branches, and hands their points to the recorder.

    All ranks must use it together.
    """

    def __init__(self, walker: Walker, recorder: Recorder, most_branches: int) -> None:
        self._walker = walker
        self._recorder = recorder
        self._most_branches = most_branches
        self._junctions: list[_Junction] = []
        self._unexplored: deque[_Junction] = deque()

    def explore(self, start: SteadyPoint) -> None:
        """Follow the branch from this point, and all that can be reached from it."""
        self._follow(start, origin=None)
        while self._unexplored:
            junction = self._unexplored.popleft()
            origin = junction.event.point
            for point in self._departures(junction):
                direction = point.z - origin.z
                if self._is_among(junction, direction, junction.taken):
                    continue
                if self._recorder.branches >= self._most_branches:
                    notices.warn(
                        f"More branches leave the branch points than the {self._most_branches} "
                        "that were followed. Raise their number, or narrow the range."
                    )
                    return
                junction.taken.append(direction)
                self._follow(point, origin)

    # Along a branch.

    def _follow(self, point: SteadyPoint, origin: SteadyPoint | None) -> None:
        """Record the branch through a point, which comes from the branch point `origin` if any."""
        recorder = self._recorder
        recorder.begin_branch()
        try:
            if origin:
                recorder.add_point(origin, unstable=point.spectrum.unstable)
            recorder.add_point(point)
            ending = self._walk(point, length=_FIRST_STEP if origin else _LONGEST_STEP / 2)
        except Lost as reason:
            recorder.end_branch(str(reason), lost=True)
        else:
            recorder.end_branch(ending, lost=False)

    def _walk(self, point: SteadyPoint, length: float) -> str:
        """Take steps from a point, the first of this length, and return why they end."""
        walker = self._walker
        for _ in range(_MOST_POINTS):
            if not 0 <= point.share + _AT_THE_END * point.slope <= 1:
                return "it reaches an end of the range"
            walker.rescale(point.z)
            walker.steady.family.retest_interpolation()
            point = replace(point, tangent=walker.unit(point.tangent))
            next_point, length = self._step(point, length)
            for event in events_between(walker, point, next_point):
                is_known_beyond = self._record_event(event, point, next_point)
                if is_known_beyond:
                    return "it meets a known one"
            point = next_point
            self._recorder.add_point(point)
        raise Lost(f"it has {_MOST_POINTS} points")

    def _step(self, point: SteadyPoint, length: float) -> tuple[SteadyPoint, float]:
        """Find the next point, at most this far away, and the length for the step after it."""
        walker = self._walker
        while length > _SHORTEST_STEP:
            with suppress(Diverged):
                z, tangent = self._ahead(point.z, point.tangent, length)
                turn = np.arccos(min(walker.dot(tangent, point.tangent), 1))
                cosine_of_chord = walker.dot(walker.unit(z - point.z), point.tangent)
                if turn < _LARGEST_TURN and cosine_of_chord > np.cos(_LARGEST_TURN):
                    next_point = walker.point(z, tangent, point)
                    if length < _SHORTEST_FOR_SWAPS or not swaps_modes(walker, point, next_point):
                        growth = min(2, _PLANNED_TURN / (turn + 1e-9))
                        return next_point, min(length * growth, _LONGEST_STEP)
            length /= 2
        raise Lost(self._recorder.vanishing() or "Newton's method fails even in the shortest step")

    def _ahead(
        self, start: np.ndarray, direction: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A solution that far from the start, or else at the end of the range, with its tangent."""
        walker, share = self._walker, self._walker.steady.share
        z, tangent = walker.corrected(start + length * direction, normal=direction)
        end = float(np.clip(share(z), 0, 1))
        if end == share(z):
            return z, tangent
        if abs(end - share(start)) < _AT_THE_END:
            raise Diverged("it leaves the range")
        guess = start + (z - start) * (end - share(start)) / (share(z) - share(start))
        z, tangent_at_end = walker.corrected(guess, normal=walker.along_parameter)
        z = z + (end - share(z)) * walker.along_parameter
        return z, tangent_at_end * np.sign(walker.dot(tangent_at_end, tangent))

    def _record_event(self, event: Event, before: SteadyPoint, after: SteadyPoint) -> bool:
        """Record an event in a step, and return whether what lies beyond it has been followed."""
        recorder, point = self._recorder, event.point
        junction = self._junction_at(point)
        recorder.add_point(point, unstable=min(event.crossing.start, point.spectrum.unstable))
        if event.kind != "branch":
            recorder.add_event(event)
            return False
        if junction is None:
            recorder.add_event(event)
            junction = _Junction(event, along=before.tangent + after.tangent)
            self._junctions.append(junction)
            self._unexplored.append(junction)
            return False
        is_known_beyond = self._is_among(junction, after.tangent, junction.taken)
        if not is_known_beyond:
            recorder.add_event(event)
        junction.taken += [-before.tangent, after.tangent]
        return is_known_beyond

    def _junction_at(self, point: SteadyPoint) -> _Junction | None:
        """The known branch point at this point, if there is one."""
        for junction in self._junctions:
            gap = junction.event.point.z - point.z
            if self._walker.dot(gap, gap) < _SAME_POINT**2:
                return junction
        return None

    # Off a branch point.

    def _departures(self, junction: _Junction) -> list[SteadyPoint]:
        """Find the first points of the branches that cross the known one."""
        walker, origin = self._walker, junction.event.point
        walker.rescale(origin.z)
        modes = self._modes_across(junction)
        departures: list[SteadyPoint] = []
        for direction in _directions_in(modes):
            solution = self._departure(origin, direction, modes)
            if solution:
                z, tangent = solution
                known = [point.z - origin.z for point in departures]
                if not self._is_among(junction, z - origin.z, known):
                    departures.append(walker.point(z, tangent, origin))
        self._recorder.note_departures(junction.event, len(departures))
        return departures

    def _modes_across(self, junction: _Junction) -> list[np.ndarray]:
        """The modes that cross at a junction, made real, orthonormal, and normal to its branch."""
        walker, event = self._walker, junction.event
        along = walker.unit(junction.along)
        modes: list[np.ndarray] = []
        for mode in event.point.spectrum.modes[:, event.crossing].T:
            vector = walker.unit(mode.real + mode.imag)
            # A branch that turns here lies along the mode, and meets one that goes straight on.
            if abs(walker.dot(vector, along)) > _PARALLEL:
                vector = walker.along_parameter
            modes.append(walker.unit(vector - self._projected(vector, [along, *modes])))
        return modes

    def _departure(
        self, origin: SteadyPoint, direction: np.ndarray, modes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """An admissible solution a step from the origin in this direction, with its tangent."""
        walker = self._walker
        is_multiple = len(modes) > 1
        longest = _FIRST_STEP_IF_MULTIPLE if is_multiple else _FIRST_STEP
        for shortening in _SHORTENINGS:
            with suppress(Lost):
                start, length = origin.z, shortening * longest
                if is_multiple:
                    # Until the parameter has moved, Newton's method turns the wrong way among the
                    # modes. So the start takes a first update, without its part along them.
                    update, _ = walker.linearized(start + length * direction, direction)
                    start = start - update + self._projected(update, modes)
                z, tangent = self._ahead(start, direction, length)
                chord = z - origin.z
                has_left = walker.dot(chord, direction) > _SHORTEST_STEP
                if has_left and walker.dot(chord, chord) < _LONGEST_STEP**2:
                    return (z, tangent) if self._recorder.admits(z) else None
        return None

    def _is_among(
        self, junction: _Junction, direction: np.ndarray, others: list[np.ndarray]
    ) -> bool:
        """Whether a direction is one of the others, by their parts across the junction's branch."""
        walker = self._walker
        along = walker.unit(junction.along)

        def across(vector: np.ndarray) -> np.ndarray:
            return walker.unit(vector - walker.dot(vector, along) * along)

        direction = across(direction)
        others = [across(other) for other in others]
        return any(walker.dot(direction, other) > _PARALLEL for other in others)

    def _projected(self, vector: np.ndarray, orthonormal: list[np.ndarray]) -> np.ndarray:
        """The projection of a vector onto the span of some orthonormal ones."""
        parts = [self._walker.dot(vector, unit) * unit for unit in orthonormal]
        return sum(parts, start=np.zeros(len(vector)))


def _directions_in(modes: list[np.ndarray]) -> list[np.ndarray]:
    """The directions in which branches are sought: along one mode, or in the planes of several."""
    if len(modes) == 1:
        return [modes[0], -modes[0]]
    angles = 2 * np.pi * np.arange(_ANGLES) / _ANGLES
    planes = [(later, earlier) for k, later in enumerate(modes) for earlier in modes[:k]]
    return [np.cos(angle) * a + np.sin(angle) * b for a, b in planes for angle in angles]
