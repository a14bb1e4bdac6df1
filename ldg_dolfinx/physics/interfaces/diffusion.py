"""The term that each scheme has of its own: its diffusion, together with the reactions."""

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
    """The reactions and the LDG divergence of the flux q, from one pass over the cells.

    That pass also finds the moments U.

    places: the quadrature's points, in the packs of cells that this pass works on. In the paper's
        scheme they are the `patches`. In the edge scheme they hold no gradient.
    patches: the matrix of the LDG gradient, by the *patch* of each cell: the cell itself and the
        neighbours that its gradient reads. A subclass provides it.
    walls: the term of the boundary conditions, whose Dirichlet values enter the gradient.
    """

    account = DIFFUSION
    in_form = True
    patches: Patches

    def __init__(self, discretization: Discretization, places: Patches, walls: Walls) -> None:
        self._basis = discretization.basis
        self._equations = discretization.equations
        self.places = places
        self.walls = walls

    @cached_property
    def packs(self) -> Packs:
        """The `patches` and the Dirichlet facets, as the C code reads them."""
        walls = self.walls
        return Packs(self._basis, self._equations.size, self.patches, walls.slots, walls.trace)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Couple all cells that enter the same component of one cell's gradient."""
        return [(patch, patch) for patch in self.patches.by_direction()]

    @abstractmethod
    def coefficients(self, evaluation: Evaluation) -> list[np.ndarray]:
        """Return the coefficients of the scheme's gradients, and then those of q.

        Each array is (owned cell, species, direction, basis function).
        """

    @abstractmethod
    def wall_flux(self, evaluation: Evaluation) -> np.ndarray:
        """Return the moments of q in the cells that have a Dirichlet facet.

        They are (one of the walls' `fixed_cells`, species, direction, basis function).
        """

    def _add_patches(
        self, fill: Callable[..., Any], blocks: Blocks, pairs: np.ndarray | None
    ) -> None:
        """Add the Jacobian's matrix for each patch, a few packs at a time.

        `fill(count, packs, members, out)` writes to `out` the matrices of the `count` packs that
        are listed in `packs`, whose patches have at most so many `members`. `out` and the `pairs`
        of species are as the `values` and the `pairs` of `Blocks.add`.
        """
        pair_count = self._equations.size**2 if pairs is None else len(pairs)
        for packs, patch, matrices in self.packs.chunks(pair_count):
            fill(len(packs), packs, patch.shape[1], matrices)
            blocks.add(patch, patch, matrices, pairs=pairs)
