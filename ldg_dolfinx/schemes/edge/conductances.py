"""How well a face conducts, for the terms of the edge scheme."""

import numpy as np

from ...mesh.spaces.faces import Faces
from ...physics.scales.scales import Scales

FACE_PENALTY = 0.25
"""In units of (p + 1)² A/h. More passes a front's wiggles on; less lets it lag."""
WALL_PENALTY = 4.0
"""In the same units. It must hold a wall's value against a layer thinner than the cell."""
ONE_SIDED = 1e3
"""Where diffusivities differ by more, the flux through a face is that of the slower side."""


def on_faces(faces: Faces, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """By face and species. The plain mean is second. Times the first it is (p + 1)²/h times the
    harmonic one, so that nothing enters a cell in which it cannot move."""
    first, second = scales.conductivity_with_ghosts[faces.cells.T]
    per_length = (faces.basis.degree + 1) ** 2 / faces.h[:, None]
    return per_length * harmonic_share(first, second), (first + second) / 2


def harmonic_share(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The harmonic mean of two conductivities over their plain mean, or 0 if both are 0."""
    mean = (first + second) / 2
    return np.where(mean > 0, (first / mean) * (second / mean), 0)


def faster_sides(faces: Faces, scales: Scales) -> np.ndarray:
    """By face and species, 1 or −1 if the first or the second cell is far faster, else 0."""
    first, second = scales.conductivity_with_ghosts[faces.cells.T]
    return (first > ONE_SIDED * second).astype(int) - (second > ONE_SIDED * first)
