"""Where a step ends: on output times and switches, and never beyond a brief feature of the data."""

import math
from typing import NamedTuple

from .. import notices
from ..data.signals import Kind
from ..data.timeline import SAME, Timeline, just_before

_EVEN_STEPS = 4
"""The last so many steps before a stop are made equal, which avoids a sliver at the end."""
_BRIEF = 0.6
"""A given step is too long for a feature that is over in this share of it: a bell's integral is
then some per cent off."""


class Target(NamedTuple):
    """The step ends at `time`, with the data of the time `seen`. `datum` names what set it."""

    time: float
    seen: float
    datum: str | None


class Landing:
    def __init__(self, timeline: Timeline, control: str) -> None:
        self._timeline, self._control, self._warned = timeline, control, False

    def __call__(self, now: float, dt: float, stop: float) -> Target:
        """For a step of about `dt` that ends at `stop` at the latest."""
        timeline, datum = self._timeline, None
        for kind in (Kind.SWITCH, Kind.CORNER):
            event = timeline.first(kind, now, min(stop, now + _EVEN_STEPS * dt))
            if event and event.time < stop * (1 - SAME):
                stop, datum = event.time, event.name
        time = self._towards(now, dt, stop)
        brief = None if self._warned else timeline.first(Kind.LEVEL, now, time)
        if brief and self._control == "error":
            middle = (brief.time + brief.until) / 2
            return Target(middle, middle, brief.name)
        if brief and brief.until - brief.time < _BRIEF * (time - now):
            self._warned = True
            notices.warn(
                f"The steps are too long for the {brief.name}, which changes within "
                f"{brief.until - brief.time:.2g} near t = {brief.time:.6g}. Use shorter ones, or "
                "error control."
            )
        switch = timeline.first(Kind.SWITCH, now, time)
        return Target(time, just_before(switch.time) if switch else time, datum)

    def _towards(self, now: float, dt: float, stop: float) -> float:
        count = math.ceil((stop - now) / dt * (1 - 1e-9))
        if count <= 1:
            return stop
        evenly = self._control == "fixed" or (count <= _EVEN_STEPS and self._control == "error")
        return float(now + ((stop - now) / count if evenly else dt))
