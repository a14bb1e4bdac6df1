"""What the cell work of the two schemes has in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..algebra.blocks import Blocks
from ..discrete.discretization import Discretization
from ..spaces.patches import Patches
from .packs import Packs
from .term import DIFFUSION, Evaluation, Term
from .walls import Walls


class Fields(NamedTuple):
    """`packed` has the coefficients of the gradients, then the moments of q, each as
    (pack, i, k, a, lane). `lifting` is the walls'."""

    packed: np.ndarray
    lifting: np.ndarray


class Diffusion(Term):
    """The stored moments, the reactions and the LDG divergence, from one pass over the cells."""

    account, in_form = DIFFUSION, True

    def __init__(self, discretization: Discretization, patches: Patches, walls: Walls) -> None:
        self._physics, self.patches, self.walls = discretization.physics, patches, walls
        self.packs = Packs(
            discretization.basis, self._physics.size, patches, walls.slots, walls.trace
        )

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(patch, patch) for patch in self.patches.by_direction()]

    def coefficients(self, found: Evaluation) -> list[np.ndarray]:
        """Of the gradients and of q, by cell."""
        *gradients, Q = map(self.patches.by_cell, found.memos[self].packed)
        return [*gradients, self.packs.basis.project(Q)]

    def wall_flux(self, found: Evaluation) -> np.ndarray:
        """The moments of q in the cells that have a Dirichlet facet."""
        return self.patches.by_cell(found.memos[self].packed[-1], self.walls.fixed_cells)

    def _add_patches(
        self,
        fill: Callable[..., Any],
        blocks: Blocks,
        pairs: np.ndarray | None,
        within: np.ndarray | None = None,
    ) -> None:
        """`fill(count, packs, members, out)` makes the matrices of some packs."""
        count = self._physics.size**2 if pairs is None else len(pairs)
        for packs, patch, matrices in self.packs.chunks(count, within):
            fill(len(packs), packs, patch.shape[1], matrices)
            blocks.add(patch, patch, matrices, pairs=pairs)
