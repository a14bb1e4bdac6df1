"""How well a face conducts, for the terms of the edge scheme."""

import numpy as np

from ..constants import ONE_SIDED
from ..discrete.scales import Scales
from ..spaces.faces import Faces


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
