"""Solutions on which no two passes agree point by point: patterns from noise, and chaos."""

import math
import warnings

from ...base import notices
from ...base.errors import InputError, SolveError
from ..analysis.stability import stability
from ..meshing.meshing import Meshing
from .storage import Pass
from .verdicts import ONLY_RESOLVED

_CELLS_IN_A_WAVE = 2
"""The first mesh has so many cells in the shortest wave that grows. Noise on coarser cells would
not stir that wave."""
_GROWING = 3.0
"""Noise counts as growing if two passes differ by so many times the error of the earlier one."""
_CHAOTIC = 100.0
"""The same for chaos, if the distance has not halved either. A front that merely runs at the wrong
pace stays below that."""
_UNRELATED = 0.02
"""Two passes of a chaotic run lie at least so far apart."""


def grain_of_noise(meshing: Meshing) -> float:
    """The width of the first cells if noise is to grow into a pattern, or else 0.

    The growing modes are known only for a uniform equilibrium.
    """
    if not (meshing.is_free and meshing.has_noise):
        return 0.0
    try:
        with notices.keeping([]), warnings.catch_warnings(action="ignore"):
            wavelength = stability(meshing.problem).shortest_wavelength
    except (InputError, SolveError):
        return 0.0
    return wavelength / _CELLS_IN_A_WAVE if math.isfinite(wavelength) else 0.0


def cause_of_disagreement(last: Pass, meshing: Meshing) -> str | None:
    """Say why finer passes would not agree point by point, if that is plain by now."""
    latest = last.estimates[-1]
    grows = meshing.outline.grain > 0 or latest.amplification > _GROWING
    # On a line the passes are so cheap that they may try to agree.
    if meshing.has_noise and grows and last.level.layout.dimension > 1:
        return "The pattern grows from noise"
    distances = [estimate.distance for estimate in last.estimates[1:]]
    stay_apart = len(distances) > 1 and distances[-1] > max(distances[-2] / 2, _UNRELATED)
    # A flux or a probe may stay apart for a cause in one place, which is no chaos.
    densities_differ = latest.apart > _UNRELATED
    if stay_apart and latest.amplification > _CHAOTIC and densities_differ:
        return "The solution is chaotic, or very sensitive to small errors"
    return None


def only_resolved(cause: str, accuracy: float, last: Pass) -> str:
    """Word the verdict on passes that resolve the solution, but disagree for this cause."""
    return (
        f"{cause}, so the passes do not agree point by point: that error is estimated at "
        f"{last.estimates[-1].safe:.1e}. The accuracy {accuracy:g} therefore {ONLY_RESOLVED}, "
        "and not for where its features lie, nor for probes, masses, integrals and fluxes."
    )
