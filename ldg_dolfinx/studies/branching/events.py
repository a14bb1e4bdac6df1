"""Folds, branch points and Hopf points between two points of a branch."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ...base import notices
from ...base.parallel import total
from .family import Lost
from .walker import SteadyPoint, Walker

_TOGETHER = 2e-3
"""Crossings that are closer than this length are one double point that the mesh has split."""
_HALVINGS = 16
"""Of a step, to part a Hopf point from another. What is left is near how well they are located."""


@dataclass(frozen=True)
class Event:
    """`crossing` has the indices of the modes whose rates cross the imaginary axis at `point`."""

    kind: str
    point: SteadyPoint
    crossing: range


def events(
    walker: Walker, first: SteadyPoint, second: SteadyPoint, halvings: int = 0
) -> list[Event]:
    """In their order along the step."""
    counts = first.spectrum.unstable, second.spectrum.unstable
    index, found = min(counts), list[Event]()
    turns = first.slope * second.slope < 0
    while index < max(counts):
        _, point = walker.located(first, second, partial(_growth, index))
        modes = range(index, index + 1 + point.spectrum.oscillates(index))
        kind = "hopf" if len(modes) > 1 else "branch"
        gap = point.z - found[-1].point.z if found else None
        if gap is not None and found[-1].kind == kind and walker.dot(gap, gap) < _TOGETHER**2:
            earlier = found.pop()
            point, modes = earlier.point, range(earlier.crossing.start, modes.stop)
        found.append(Event(kind, point, modes))
        index = modes.stop
    if index > max(counts):  # a pair has crossed, and one rate has crossed back
        with suppress(Lost):
            if halvings < _HALVINGS:
                halves = pairwise([first, walker.between(first, second, 0.5), second])
                return [e for ends in halves for e in events(walker, *ends, halvings + 1)]
        value = walker.steady.family.value(found[-1].point.share)
        notices.warn(f"A branch point or a fold may be hidden by the Hopf point at {value:.8g}.")

    simple = [event for event in found if event.kind == "branch" and len(event.crossing) == 1]
    if turns and simple:
        fold = min(simple, key=lambda event: abs(event.point.slope))
        found = [Event("fold", e.point, e.crossing) if e is fold else e for e in found]
    elif turns:
        # No rate crosses where a branch turns through the one that it has broken away from.
        _, point = walker.located(first, second, lambda point: point.slope)
        nearest = int(np.abs(point.spectrum.rates).argmin())
        found.append(Event("branch", point, range(nearest, nearest + 1)))
    return sorted(found, key=lambda event: walker.dot(event.point.z, second.z - first.z))


def swaps_modes(walker: Walker, first: SteadyPoint, second: SteadyPoint) -> bool:
    """Whether one mode has stopped growing and another has started, which the count hides."""
    fewer, more = sorted((first.spectrum, second.spectrum), key=lambda s: s.unstable)
    if not fewer.unstable:
        return False
    old, new = (spectrum.modes[:, : spectrum.unstable] for spectrum in (fewer, more))
    gram, overlap = (_products(walker, new, modes) for modes in (new, old))
    kept = np.einsum("ij,ij->j", overlap.conj(), np.linalg.lstsq(gram, overlap)[0]).real
    return bool(kept.min() < 0.5)


def _products(walker: Walker, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    local = left.conj().T @ right
    real, imaginary = total(walker.steady.comm, [local.real, local.imag])
    return real + 1j * imaginary


def _growth(index: int, point: SteadyPoint) -> float:
    return point.spectrum.growth(index)
