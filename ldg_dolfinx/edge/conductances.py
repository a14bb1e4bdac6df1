"""How well a face conducts, for the terms of the edge scheme."""

import numpy as np

from ..constants import ONE_SIDED
from ..spaces.faces import Faces


def on_faces(faces: Faces, conductivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By face and species. The plain mean is second. Times the first it is (p + 1)²/h times the
    harmonic one, so that nothing enters a cell in which it cannot move."""
    first, second = faces.basis.with_ghosts(conductivity)[faces.cells.T]
    mean = (first + second) / 2
    balance = np.where(mean > 0, (first / mean) * (second / mean), 0)
    return (faces.basis.degree + 1) ** 2 * balance / faces.h[:, None], mean


def faster_sides(faces: Faces, conductivity: np.ndarray) -> np.ndarray:
    """By face and species, 1 or −1 if the first or the second cell is far faster, else 0."""
    first, second = faces.basis.with_ghosts(conductivity)[faces.cells.T]
    return (first > ONE_SIDED * second).astype(int) - (second > ONE_SIDED * first)
