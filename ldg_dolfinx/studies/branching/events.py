"""Folds, branch points and Hopf points between two points of a branch."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...base import notices
from ...base.parallel import total
from .family import Lost
from .walker import SteadyPoint, Walker

_TOGETHER = 2e-3
"""Crossings that are closer than this length are one double point that the mesh has split."""
_MOST_HALVINGS = 16
"""A step is halved at most so often, to part a Hopf point from another event. What is then left of
it is near how well they are located."""
_LEAST_OVERLAP = 0.5
"""A mode still grows if this share of its square lies in the span of the modes that grow."""


@dataclass(frozen=True)
class Event:
    """A special point of a branch.

    kind: "fold", "branch" or "hopf".
    crossing: the indices of the modes whose rates cross the imaginary axis at the `point`.
    """

    kind: str
    point: SteadyPoint
    crossing: range


def events_between(
    walker: Walker, first: SteadyPoint, second: SteadyPoint, halvings: int = 0
) -> list[Event]:
    """Find the events in a step, in their order along it. All ranks must call it together.

    `halvings` counts how often the step has been halved already.
    """
    events = _crossings(walker, first, second)
    most_unstable = max(first.spectrum.unstable, second.spectrum.unstable)
    if events and events[-1].crossing.stop > most_unstable:
        # A pair has crossed, and one rate has crossed back.
        if halvings < _MOST_HALVINGS:
            with suppress(Lost):
                middle = walker.between(first, second, 0.5)
                in_first_half = events_between(walker, first, middle, halvings + 1)
                return in_first_half + events_between(walker, middle, second, halvings + 1)
        value = walker.steady.family.value(events[-1].point.share)
        notices.warn(f"A branch point or a fold may be hidden by the Hopf point at {value:.8g}.")
    if first.slope * second.slope < 0:
        events = _with_turning_point(walker, first, second, events)
    return sorted(events, key=lambda event: walker.dot(event.point.z, second.z - first.z))


def swaps_modes(walker: Walker, first: SteadyPoint, second: SteadyPoint) -> bool:
    """Whether one mode has stopped growing and another has started, which the count hides."""
    fewer, more = sorted((first.spectrum, second.spectrum), key=lambda spectrum: spectrum.unstable)
    if not fewer.unstable:
        return False
    gram = _scalar_products(walker, more.growing_modes, more.growing_modes)
    products = _scalar_products(walker, more.growing_modes, fewer.growing_modes)
    # These are the squares of the projections of the fewer modes onto the span of the others.
    overlaps = np.einsum("ij,ij->j", products.conj(), np.linalg.lstsq(gram, products)[0]).real
    return bool(overlaps.min() < _LEAST_OVERLAP)


def _crossings(walker: Walker, first: SteadyPoint, second: SteadyPoint) -> list[Event]:
    """Locate each mode that grows at only one end of the step, as a Hopf or a branch point."""
    index, most_unstable = sorted([first.spectrum.unstable, second.spectrum.unstable])
    events: list[Event] = []
    while index < most_unstable:
        point = walker.located(first, second, partial(_growth, index))
        if point.spectrum.oscillates(index):
            event = Event("hopf", point, range(index, index + 2))
        else:
            event = Event("branch", point, range(index, index + 1))
        index = event.crossing.stop
        if events and _coincide(walker, events[-1], event):
            events[-1] = replace(events[-1], crossing=range(events[-1].crossing.start, index))
        else:
            events.append(event)
    return events


def _coincide(walker: Walker, earlier: Event, later: Event) -> bool:
    """Whether two crossings are one multiple point."""
    gap = later.point.z - earlier.point.z
    return earlier.kind == later.kind and walker.dot(gap, gap) < _TOGETHER**2


def _with_turning_point(
    walker: Walker, first: SteadyPoint, second: SteadyPoint, events: list[Event]
) -> list[Event]:
    """The events of a step in which the parameter turns back, with one for that turn."""
    simple = [event for event in events if event.kind == "branch" and len(event.crossing) == 1]
    if simple:
        fold = min(simple, key=lambda event: abs(event.point.slope))
        return [replace(event, kind="fold") if event is fold else event for event in events]
    # No rate crosses where a branch turns through the one that it has broken away from.
    point = walker.located(first, second, lambda point: point.slope)
    nearest = int(np.abs(point.spectrum.rates).argmin())
    return [*events, Event("branch", point, range(nearest, nearest + 1))]


def _scalar_products(walker: Walker, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Euclidean products of complex columns, summed over the ranks, as (left, right)."""
    local = left.conj().T @ right
    real, imaginary = total(walker.steady.comm, [local.real, local.imag])
    return real + 1j * imaginary


def _growth(index: int, point: SteadyPoint) -> float:
    return point.spectrum.growth(index)
