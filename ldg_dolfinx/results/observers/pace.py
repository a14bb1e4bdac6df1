"""Noticing a run that would never end."""

from ...base import notices
from ...base.errors import SolveError
from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer

_WINDOW = 100
"""The steps over which the pace is taken."""
_NOTICE = 300
"""The steps for which a crawl must last to be reported. A species dies out in fewer."""
_PATIENCE = 5000
"""The steps within which a crawl must get `_RECOVERY` times faster. A front takes fewer to pass."""
_RECOVERY = 10.0


class Pace(Observer):
    """`memory` has the `start` of the window and the `causes` of its short steps, the `pace` that
    is to be beaten, the `slow` steps so far, and whether it has `warned`."""

    name = "pace"

    def __init__(self, scene: ObservedRun) -> None:
        self._integrator = scene.method.integrator
        self.memory = {"start": None, "causes": {}, "pace": 0.0, "slow": 0, "warned": False}

    def step(self, history: History) -> None:
        memory, time = self.memory, history.state.time
        if memory["start"] is None:
            memory["start"] = time
            return
        causes = memory["causes"]
        causes[history.hindrance] = causes.get(history.hindrance, 0) + 1
        if sum(causes.values()) >= _WINDOW:
            pace = (time - memory["start"]) / _WINDOW
            memory.update(start=time, causes={})
            self._judge(history, pace, max(causes, key=causes.get))

    def _judge(self, history: History, pace: float, cause: str) -> None:
        memory, time, allowed = self.memory, history.state.time, self._integrator.time.max_steps
        needed = (self._integrator.horizon(history) - time) / pace
        if needed <= allowed or pace > _RECOVERY * memory["pace"]:
            memory.update(pace=pace, slow=0)
            return
        memory["slow"] += _WINDOW
        outlook = (
            f"At t = {time:.6g} the steps are {pace:.1e} long, and at this pace the run needs "
            f"{needed:.0e} more, beyond max_steps = {allowed}. {cause}"
        )
        if memory["slow"] >= _PATIENCE:
            raise SolveError(f"{outlook} It can be resumed, with a larger max_steps if need be.")
        if memory["slow"] >= _NOTICE and not memory["warned"]:
            memory["warned"] = True
            notices.warn(f"{outlook} It will stop unless the pace recovers in {_PATIENCE} steps.")
