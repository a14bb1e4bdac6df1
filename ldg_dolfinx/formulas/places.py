"""What formulas need to know of the points at which they are evaluated."""

from typing import Any, Protocol

import numpy as np


class Places(Protocol):
    """Some points in each of some cells. All arrays are (cell, *value shape, point)."""

    @property
    def x(self) -> np.ndarray:
        """The coordinates."""

    @property
    def normal(self) -> np.ndarray:
        """The normal, for points on facets."""

    def values_of(self, function: Any) -> np.ndarray:
        """The values of a DOLFINx function."""
