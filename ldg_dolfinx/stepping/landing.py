"""Where a step ends: on output times and switches, and never beyond a brief feature of the data."""

import math
from typing import NamedTuple

from ..physics.data.time_factors import EventKind
from ..physics.data.timeline import SAME_TIME, Timeline, just_before

_EVEN_STEPS = 4
"""The last so many steps before a stop are made equal, which avoids a sliver at the end."""
_STRETCH = 1e-9
"""The share by which steps may be longer than planned, so that round-off adds no further one."""
_UNRESOLVED_FEATURE = 0.6
"""A given step is too long for a feature that is over in this share of it. The integral of a bell
is then some per cent off."""


class Target(NamedTuple):
    """The end of a step.

    time: the time at which it ends.
    data_time: the time whose data it sees. At a switch, that is just before `time`.
    datum: the name of a datum that has an event which the step reaches or approaches, if any has.
    warning: a text for the user, if the step passes over a feature of the data.
    """

    time: float
    data_time: float
    datum: str | None
    warning: str | None = None


class Landing:
    """It turns the planned length of a step into a `Target`. All ranks call it together.

    `control` is the option of `Time`.
    """

    def __init__(self, timeline: Timeline, control: str) -> None:
        self._timeline = timeline
        self._control = control

    def __call__(self, now: float, dt: float, stop: float, *, warned: bool) -> Target:
        """The target of a step of about `dt` that ends at `stop` at the latest.

        If the run has `warned` that its steps pass over features, it looks for no more of them.
        """
        timeline = self._timeline
        if timeline.is_empty:
            time = self.evenly(now, dt, stop)
            return Target(time, time, None)

        # A switch or a corner within the next few steps becomes the stop.
        datum = None
        for kind in (EventKind.SWITCH, EventKind.CORNER):
            event = timeline.first(kind, now, min(stop, now + _EVEN_STEPS * dt))
            if event and event.time < stop * (1 - SAME_TIME):
                stop = event.time
                datum = event.name
        time = self.evenly(now, dt, stop)

        # A feature shows as the time in which a datum passes from one level to the next.
        # Error control ends the step within a feature that it would pass over. Other controls warn.
        warning = None
        feature = None if warned else timeline.first(EventKind.LEVEL, now, time)
        if feature and self._control == "error":
            middle = (feature.time + feature.until) / 2
            return Target(middle, middle, feature.name)
        if feature and feature.until - feature.time < _UNRESOLVED_FEATURE * (time - now):
            warning = (
                f"The steps are too long for the {feature.name}, which changes within "
                f"{feature.until - feature.time:.2g} near t = {feature.time:.6g}. Use shorter "
                "ones, or error control."
            )
        switch = timeline.first(EventKind.SWITCH, now, time)
        data_time = just_before(switch.time) if switch else time
        return Target(time, data_time, datum, warning)

    def evenly(self, now: float, dt: float, stop: float) -> float:
        """The end of a step of about `dt`, which leaves no sliver before `stop`.

        Fixed steps divide all the time that is left evenly, and error control its last few steps.
        """
        steps_left = math.ceil((stop - now) / dt * (1 - _STRETCH))
        if steps_left <= 1:
            return stop
        if self._control == "fixed" or (self._control == "error" and steps_left <= _EVEN_STEPS):
            return float(now + (stop - now) / steps_left)
        return float(now + dt)
