"""The paper's penalty η_F ⟦w⟧ in the numerical flux q̂, with either of two kinds of η_F.

⟦w⟧ is the jump of w across a face F, and h is the size of its cells. The *mobility* is the flux per
gradient of w: a diffusivity times ∂u/∂w.
"""

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.symbolic import Expr, entries, gradients
from ...physics.assembly.faces import FaceFlux
from ...physics.assembly.matrices import ScalarMatrix
from ...physics.assembly.packs import ENTRIES_PER_CHUNK
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.term import PENALTY, Term
from ...physics.scales.scales import Scales
from .iterate import PaperIterate


class UniformPenalty(Term):
    """The penalty that does not depend on the iterate, and so is a matrix: the paper's S.

    η_F h is `eta` of the species times the harmonic mean of the two cells' `strength`.
    """

    account = PENALTY
    in_form = True

    def __init__(self, discretization: Discretization, strength: np.ndarray) -> None:
        self._users_penalty = discretization.space.penalty
        self._S = ScalarMatrix(discretization.operators.penalty(strength))

    @keeps_last_result
    def eta(self, scales: Scales) -> np.ndarray:
        """By species, the option `penalty` if it is given, and else the mobility."""
        return np.full(len(scales.w), self._users_penalty or scales.mobility, float)

    def diffusivity(self, scales: Scales) -> np.ndarray:
        """The diffusivity of which the Dirichlet penalty is made, by cell and species."""
        return np.outer(scales.strength, scales.diffusivity)

    def residual(self, iterate: PaperIterate, ledger: np.ndarray) -> None:
        self._S.add(iterate.variation, self.eta(iterate.context.scales), ledger[PENALTY])

    def jacobian(self, iterate: PaperIterate, memo: None, blocks: Blocks) -> None:
        # The coarse level's functions are continuous, and have no jumps.
        factors = np.diag(self.eta(iterate.context.scales))
        add_scalar_matrix(blocks, self._S, factors, coarse=False)


class LocalPenalty(Term):
    """The penalty whose η_F h is the mobility at the densities on each face.

    It serves with fields, membranes and deep potentials, where a constant one would drown a tiny
    density in round-off. It is positive and multiplies ⟦w⟧, as the paper's proof of the entropy
    inequality asks. The option `penalty` replaces the mobility of the species, but not that of the
    fields.
    """

    account = PENALTY

    def __init__(self, discretization: Discretization) -> None:
        equations = discretization.equations
        self._users_penalty = discretization.space.penalty
        self._faces = discretization.faces
        self._is_open = ~discretization.closed
        self._has_users_penalty = equations.fields.stored & (self._users_penalty is not None)
        self._flux = FaceFlux(
            discretization,
            self._faces,
            _penalty_flux,
            [self._has_users_penalty.tolist()],
            (equations.size,),
        )

    def eta(self, scales: Scales) -> np.ndarray:
        """Zeros by species, since the UFL form has no part of this penalty."""
        return 0 * scales.w

    def diffusivity(self, scales: Scales) -> np.ndarray:
        """The diffusivity of which the Dirichlet penalty is made, by cell and species."""
        return scales.local_diffusivity

    def residual(self, iterate: PaperIterate, ledger: np.ndarray) -> None:
        self._flux.add_moments(iterate, ledger[PENALTY], self._factors(iterate.context.scales))

    def jacobian(self, iterate: PaperIterate, memo: None, blocks: Blocks) -> None:
        factors = self._factors(iterate.context.scales)
        self._flux.add_jacobian(iterate, blocks, factors, coarse=False)

    @keeps_last_result
    def _factors(self, scales: Scales) -> np.ndarray:
        """The harmonic mean of the diffusivities, or the option, over h: (face, species, point)."""
        faces = self._faces
        on_sides = scales.local_diffusivity_with_ghosts[faces.cells]
        harmonic_means = 1 / (1 / on_sides).mean(axis=1)
        eta = np.where(self._has_users_penalty, self._users_penalty or 0.0, harmonic_means)
        by_face = self._is_open * eta / faces.h[:, None]
        return by_face[..., None].repeat(faces.weights.shape[1], 2)


def _penalty_flux(
    equations: Equations, has_users_penalty: list, first: Expr, second: Expr, V: Expr, factors: Expr
) -> list[Expr]:
    """By species, η_F ⟦w⟧ between the `first` and the `second` side's w.

    V is the medium's potential, as (side, species). The `factors` are those of `LocalPenalty`.
    The mean of ∂uᵢ/∂wᵢ on the two sides turns the diffusivity in the `factors` into a mobility.
    """
    species = range(len(has_users_penalty))
    diagonal = [(i, i) for i in species]
    first_w, second_w = ufl.as_vector(first), ufl.as_vector(second)
    first_slopes = gradients(equations.entropy.u, first_w - V[0, :], diagonal)
    second_slopes = gradients(equations.entropy.u, second_w - V[1, :], diagonal)
    means = [
        1 if has_users_penalty[i] else (first_slopes[i] + second_slopes[i]) / 2 for i in species
    ]
    jumps = entries(equations.fields.driving(first_w - second_w))
    return [factors[i] * means[i] * jumps[i] for i in species]


def add_scalar_matrix(
    blocks: Blocks,
    matrix: ScalarMatrix,
    factors: np.ndarray,
    *,
    coarse: bool = True,
    diagonal_lift: float = 0,
) -> None:
    """Add a matrix for one species to the Jacobian, times `factors` as (species, species).

    The matrix's diagonal is multiplied by 1 + `diagonal_lift`. `coarse` is as in `Blocks.add`.
    """
    pairs = as_pairs(np.transpose(factors.nonzero()))
    by_pair = factors[factors != 0]
    size = matrix.blocks.shape[-1]
    blocks_per_chunk = 1 + ENTRIES_PER_CHUNK // max(len(pairs) * size**2, 1)
    for start in range(0, len(matrix.rows), blocks_per_chunk):
        chunk = slice(start, start + blocks_per_chunk)
        rows, columns, values = matrix.rows[chunk], matrix.columns[chunk], matrix.blocks[chunk]
        if diagonal_lift:
            values = values * (1 + diagonal_lift * (rows == columns)[..., None] * np.eye(size))
        blocks.add(rows, columns, values[:, None] * by_pair[:, None, None], coarse, pairs)
