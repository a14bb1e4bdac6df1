"""The numbers that the edge scheme's kernels are given in each call."""

import numpy as np

from ...formulas.symbolic import Expr
from ...formulas.symbols import SCHEME_SETTINGS, SETTINGS
from ...physics.equations.parts import Parts
from ...physics.equations.rounding import SIZES


class EdgeSettings:
    """The scheme's share of `SETTINGS`, the vector of numbers that every kernel can read.

    It follows the time and the variables there. `values` lists it, and the properties read it in
    UFL.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._first_floor = SIZES + parts.species
        self._first_trace = self._first_floor + parts.count
        self._first_added = self._first_trace + parts.count

    def values(
        self, sizes: np.ndarray, trace: float, added_diffusion: np.ndarray | None
    ) -> np.ndarray:
        """Return the numbers, for species of these `sizes`.

        `trace` is the share of the sizes that does not react. If there is `added_diffusion`, by
        species, it is added to the diagonal of A, and the Jacobian holds A fixed.
        """
        is_jacobian_exact = added_diffusion is None
        floors = self._parts.floors(sizes)
        traces = self._parts.traces(sizes, trace)
        if added_diffusion is None:
            added_diffusion = np.zeros(len(sizes))
        return np.concatenate([[is_jacobian_exact], sizes, floors, traces, added_diffusion])

    @property
    def is_jacobian_exact(self) -> Expr:
        """It is 1 if the Jacobian is to include the derivative of A, and else 0."""
        return SETTINGS[SCHEME_SETTINGS]

    @property
    def sizes(self) -> list[Expr]:
        """By species, its largest magnitude."""
        return _entries(SIZES, self._parts.species)

    @property
    def floors(self) -> list[Expr]:
        """By part, its least admissible value."""
        return _entries(self._first_floor, self._parts.count)

    @property
    def traces(self) -> list[Expr]:
        """By part, the amount that does not react."""
        return _entries(self._first_trace, self._parts.count)

    @property
    def added_diffusion(self) -> list[Expr]:
        """By species, what is added to the diagonal of A."""
        return _entries(self._first_added, self._parts.species)


def _entries(first: int, count: int) -> list[Expr]:
    return [SETTINGS[j] for j in range(first, first + count)]
