"""What the cell work of the two schemes has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...mesh.spaces.patches import Patches
from ..assembly.packs import Packs
from ..discretization import Discretization
from ..walls.terms import Walls
from .blocks import Blocks
from .term import DIFFUSION, Evaluation, Term


class Diffusion(Term, ABC):
    """The reactions and the LDG divergence, from one pass over the cells.

    places: the quadrature's points, in the packs of that pass.
    patches: the gradient's matrix.
    """

    account, in_form = DIFFUSION, True
    patches: Patches

    def __init__(self, discretization: Discretization, places: Patches, walls: Walls) -> None:
        self._basis, self._equations = discretization.basis, discretization.equations
        self.places, self.walls = places, walls

    @cached_property
    def packs(self) -> Packs:
        walls = self.walls
        return Packs(self._basis, self._equations.size, self.patches, walls.slots, walls.trace)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(patch, patch) for patch in self.patches.by_direction()]

    @abstractmethod
    def coefficients(self, found: Evaluation) -> list[np.ndarray]:
        """Of the gradients and of q, by cell."""

    @abstractmethod
    def wall_flux(self, found: Evaluation) -> np.ndarray:
        """The moments of q in the cells that have a Dirichlet facet."""

    def _add_patches(
        self, fill: Callable[..., Any], blocks: Blocks, pairs: np.ndarray | None
    ) -> None:
        """`fill(count, packs, members, out)` makes the matrices of some packs."""
        count = self._equations.size**2 if pairs is None else len(pairs)
        for packs, patch, matrices in self.packs.chunks(count):
            fill(len(packs), packs, patch.shape[1], matrices)
            blocks.add(patch, patch, matrices, pairs=pairs)
