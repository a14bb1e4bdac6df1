"""How well a face conducts, for the terms of the edge scheme."""

import numpy as np

from ...mesh.spaces.faces import Faces
from ...physics.scales.scales import Scales

_FACE_PENALTY = 0.25
"""The penalty on interior faces, in units of (p + 1)² A/h. More passes a front's wiggles on, and
less lets the front lag."""

WALL_PENALTY = 4.0
"""The Dirichlet penalty, in the same units. It must hold a wall's value against a layer that is
thinner than the cell."""

_ONE_SIDED = 1e3
"""Where two cells' conductivities differ by more than this factor, the flux through their face is
that of the slower side."""


def inverse_lengths(faces: Faces) -> np.ndarray:
    """Return (p + 1)²/h, as (face, 1). Times A, it is the unit of a face's conductance."""
    return (faces.basis.degree + 1) ** 2 / faces.h[:, None]


def uniform_penalties(faces: Faces) -> np.ndarray:
    """Return the factor η of the penalty η Ā ⟦P⟧ if both sides conduct alike, as (face, 1)."""
    return _FACE_PENALTY * inverse_lengths(faces)


def penalties(faces: Faces, scales: Scales) -> np.ndarray:
    """Return the factor η of the penalty η Ā ⟦P⟧, as (face, species).

    It turns the plain mean Ā into a harmonic one, so that nothing enters a cell in which it cannot
    move.
    """
    first, second = scales.conductivity_with_ghosts[faces.cells.T]
    return uniform_penalties(faces) * harmonic_share(first, second)


def harmonic_share(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the harmonic mean of two conductivities over their plain mean, or 0 if both are 0."""
    mean = (first + second) / 2
    mean = np.where(mean > 0, mean, 1)
    return (first / mean) * (second / mean)


def faster_sides(faces: Faces, scales: Scales) -> np.ndarray:
    """Return by face and species 1 or −1 if the first or the second cell is far faster, else 0."""
    first, second = scales.conductivity_with_ghosts[faces.cells.T]
    is_first_faster = first > _ONE_SIDED * second
    is_second_faster = second > _ONE_SIDED * first
    return is_first_faster.astype(int) - is_second_faster
