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
"""The steps for which a crawl may last before it ends the run. A front takes fewer to pass."""
_RECOVERY = 10.0
"""The count of a crawl's steps starts again when the pace has risen by this factor."""


class Pace(Observer):
    """It warns of a run that crawls, and ends it if that goes on.

    The *pace* is the mean length of the steps in a window. A run *crawls* if at that pace it needs
    more than `max_steps` further steps. The keys of `memory` are:

    start: the time at which the present window began.
    causes: for each sentence on what kept a step short, the number of such steps in the window.
    pace: that of the last window that was no crawl, or a recovery. It is the one to be beaten.
    slow: the steps since then.
    warned: whether it has warned.
    """

    name = "pace"

    def __init__(self, run: ObservedRun) -> None:
        self._integrator = run.method.integrator
        self.memory = {"start": None, "causes": {}, "pace": 0.0, "slow": 0, "warned": False}

    def step(self, history: History) -> None:
        memory = self.memory
        time = history.state.time
        if memory["start"] is None:
            memory["start"] = time
            return
        causes = memory["causes"]
        causes[history.hindrance] = causes.get(history.hindrance, 0) + 1
        if sum(causes.values()) >= _WINDOW:
            pace = (time - memory["start"]) / _WINDOW
            memory.update(start=time, causes={})
            self._judge_window(history, pace, commonest_cause=max(causes, key=causes.get))

    def _judge_window(self, history: History, pace: float, commonest_cause: str) -> None:
        """Count a window that crawled, and warn or raise if the crawl has lasted long enough."""
        memory = self.memory
        time = history.state.time
        allowed = self._integrator.time.max_steps
        needed = (self._integrator.horizon(history) - time) / pace
        if needed <= allowed or pace > _RECOVERY * memory["pace"]:
            memory.update(pace=pace, slow=0)
            return
        memory["slow"] += _WINDOW
        outlook = (
            f"At t = {time:.6g} the steps are {pace:.1e} long, and at this pace the run needs "
            f"{needed:.0e} more, beyond max_steps = {allowed}. {commonest_cause}"
        )
        if memory["slow"] >= _PATIENCE:
            raise SolveError(f"{outlook} It can be resumed, with a larger max_steps if need be.")
        if memory["slow"] >= _NOTICE and not memory["warned"]:
            memory["warned"] = True
            notices.warn(f"{outlook} It will stop unless the pace recovers in {_PATIENCE} steps.")
