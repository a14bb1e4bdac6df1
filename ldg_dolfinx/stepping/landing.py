"""Where a step ends: on output times and switches, and never beyond a brief feature of the data."""

import math
from typing import NamedTuple

from ..physics.data.time_factors import Kind
from ..physics.data.timeline import SAME, Timeline, just_before

EVEN_STEPS = 4
"""The last so many steps before a stop are made equal, which avoids a sliver at the end."""
BRIEF = 0.6
"""A given step is too long for a feature that is over in this share of it: a bell's integral is
then some per cent off."""


class Target(NamedTuple):
    """The step ends at `time`, with the data of the time `seen`. `datum` names an event of the
    data that it reaches or approaches.

    `warning` is for a step that passes over a feature.
    """

    time: float
    seen: float
    datum: str | None
    warning: str | None = None


class Landing:
    def __init__(self, timeline: Timeline, control: str) -> None:
        self._timeline, self._control = timeline, control

    def __call__(self, now: float, dt: float, stop: float, *, warned: bool) -> Target:
        """For a step of about `dt` that ends at `stop` at the latest."""
        timeline, datum, warning = self._timeline, None, None
        if timeline.is_empty:
            time = self.evenly(now, dt, stop)
            return Target(time, time, None)
        for kind in (Kind.SWITCH, Kind.CORNER):
            event = timeline.first(kind, now, min(stop, now + EVEN_STEPS * dt))
            if event and event.time < stop * (1 - SAME):
                stop, datum = event.time, event.name
        time = self.evenly(now, dt, stop)
        brief = None if warned else timeline.first(Kind.LEVEL, now, time)
        if brief and self._control == "error":
            middle = (brief.time + brief.until) / 2
            return Target(middle, middle, brief.name)
        if brief and brief.until - brief.time < BRIEF * (time - now):
            warning = (
                f"The steps are too long for the {brief.name}, which changes within "
                f"{brief.until - brief.time:.2g} near t = {brief.time:.6g}. Use shorter ones, or "
                "error control."
            )
        switch = timeline.first(Kind.SWITCH, now, time)
        return Target(time, just_before(switch.time) if switch else time, datum, warning)

    def evenly(self, now: float, dt: float, stop: float) -> float:
        """The end of a step of about `dt`, which leaves no sliver before `stop`."""
        count = math.ceil((stop - now) / dt * (1 - 1e-9))
        if count <= 1:
            return stop
        evenly = self._control == "fixed" or (count <= EVEN_STEPS and self._control == "error")
        return float(now + ((stop - now) / count if evenly else dt))
