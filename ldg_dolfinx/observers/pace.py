"""Noticing a run that would never end."""

from collections import Counter

from .. import notices
from ..errors import SolveError
from ..stepping.state import State
from .observer import Observer, Scene

_WINDOW = 100
"""The steps over which the pace is taken."""
_NOTICE = 300
"""The steps for which a crawl must last to be reported. A species dies out in fewer."""
_PATIENCE = 5000
"""The steps within which a crawl must get `_RECOVERY` times faster. A front takes fewer to pass."""
_RECOVERY = 10.0


class Pace(Observer):
    name = "pace"

    def __init__(self, scene: Scene) -> None:
        self._integrator = scene.integrator
        self._times: list[float] = []
        self._causes: Counter[str] = Counter()
        self._slow_pace = 0.0
        self._slow_steps, self._warned = 0, False

    def step(self, state: State) -> None:
        self._times.append(state.time)
        self._causes[self._integrator.hindrance] += 1
        if len(self._times) > _WINDOW:
            pace, cause = (state.time - self._times[0]) / _WINDOW, self._causes.most_common(1)[0][0]
            self._judge(state.time, pace, cause)
            self._times, self._causes = [state.time], Counter()

    def _judge(self, time: float, pace: float, cause: str) -> None:
        needed, allowed = (self._integrator.horizon - time) / pace, self._integrator.time.max_steps
        if needed <= allowed or pace > _RECOVERY * self._slow_pace:
            self._slow_pace, self._slow_steps = pace, 0
            return
        self._slow_steps += _WINDOW
        outlook = (
            f"At t = {time:.6g} the steps are {pace:.1e} long, and at this pace the run needs "
            f"{needed:.0e} more, beyond max_steps = {allowed}. {cause}"
        )
        if self._slow_steps >= _PATIENCE:
            raise SolveError(f"{outlook} It can be resumed, with a larger max_steps if need be.")
        if self._slow_steps >= _NOTICE and not self._warned:
            self._warned = True
            notices.warn(f"{outlook} It will stop unless the pace recovers in {_PATIENCE} steps.")
