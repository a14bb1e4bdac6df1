"""The lengths that explicit and implicit steps are compared with."""

from ..physics.data.timeline import SAME_TIME
from ..physics.interfaces.state import History

SHORTEST_STEP = 1e-13
"""The shortest step that is tried, as a share of the time. A shorter one is lost in round-off."""
_BRIEF_SHARE = 1e-7
"""A step is brief if it takes no more than this share of the elapsed time or of the time scale."""
_BRIEF_ANYWAY = 10 * SAME_TIME
"""So is one that takes no more than this share of the time, whose ends can hardly be told apart."""


def time_scale(history: History, stop: float) -> float:
    """The shortest diffusion time, or the time from the last switch to `stop` if that is less.

    It is not taken from the run's end, on which no step may depend.
    """
    return min(stop - history.origin, *history.diffusion_times.tolist())


def longest_brief_step(origin: float, scale: float, now: float) -> float:
    """The length up to which a step from `now` is *brief*.

    In a brief step a species may appear or die out with any relative error, since no shorter step
    would have a smaller one. `origin` is the time of the last switch, and `scale` the time scale.
    """
    return max(_BRIEF_SHARE * max(now - origin, scale), _BRIEF_ANYWAY * now)
