"""The flux of a majority through a contact, where drift and diffusion cancel to round-off."""

from typing import Any

import numpy as np

from ..discrete.extremes import peaks
from ..parallel import largest
from ..stepping.newton import Newton, NotConverged
from ..systems.scheme import Scheme, inflows
from ..systems.system import Stage

_DIFFERENCE = 1e-6
"""In the unknowns' units. A central difference over it is off by its square."""


def refined_inflows(
    scheme: Scheme[Any], newton: Newton, stage: Stage, X: np.ndarray
) -> np.ndarray | None:
    """This rank's share of the rates as (wall, species), if there are contacts.

    Rounding the unknowns can change such a flux by more than its value. Newton's next update is
    too small to be added to them, but its effect on the flux is not, and takes that error away.
    """
    if not any(scheme.scales.stored[i] for wall in scheme.walls for i in wall.values):
        return None
    try:
        X, update = newton.last_update(stage, X)
    except NotConverged:
        return None
    return inflows_after(scheme, X, update)


def inflows_after(scheme: Scheme[Any], X: np.ndarray, update: np.ndarray) -> np.ndarray:
    """The rates at X + `update`, to first order."""
    size = largest(scheme.basis.comm, peaks(update) / scheme.units(scheme.scales.density)[0]).max()
    stretch = _DIFFERENCE / max(size, 1e-16)
    ahead, behind = (inflows(scheme, X + sign * stretch * update) for sign in (1, -1))
    return inflows(scheme, X) + (ahead - behind) / (2 * stretch)
