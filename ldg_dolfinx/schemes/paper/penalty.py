"""The paper's penalty on ⟦w⟧."""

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
    """η_F h is `eta` of the species times the harmonic mean of the two cells' `strength`."""

    account, in_form = PENALTY, True

    def __init__(self, discretization: Discretization, strength: np.ndarray) -> None:
        self._given = discretization.space.penalty
        self._S = ScalarMatrix(discretization.operators.penalty(strength))

    @keeps_last_result
    def eta(self, scales: Scales) -> np.ndarray:
        return np.full(len(scales.w), self._given or scales.mobility, float)

    def diffusivity(self, scales: Scales) -> np.ndarray:
        """What the Dirichlet penalty is made of, by cell and species."""
        return np.outer(scales.strength, scales.diffusivity)

    def residual(self, point: PaperIterate, ledger: np.ndarray) -> None:
        self._S.add(point.variation, self.eta(point.context.scales), ledger[PENALTY])

    def jacobian(self, point: PaperIterate, memo: None, blocks: Blocks) -> None:
        add_scalar(blocks, self._S, np.diag(self.eta(point.context.scales)), coarse=False)


class LocalPenalty(Term):
    """For species that differ, as with fields, membranes and deep potentials. η_F h is the mobility
    on the face: a constant one would drown a minority in round-off.

    It is positive and multiplies ⟦w⟧, as the proof asks. A given one replaces the species'.
    """

    account = PENALTY

    def __init__(self, discretization: Discretization) -> None:
        equations, self._given = discretization.equations, discretization.space.penalty
        self._faces, self._open = discretization.faces, ~discretization.closed
        self._fixed, N = equations.fields.stored & (self._given is not None), equations.size
        self._flux = FaceFlux(discretization, self._faces, _law, [self._fixed.tolist()], (N,))

    def eta(self, scales: Scales) -> np.ndarray:
        """The form has none."""
        return 0 * scales.w

    def diffusivity(self, scales: Scales) -> np.ndarray:
        return scales.local_diffusivity

    def residual(self, point: PaperIterate, ledger: np.ndarray) -> None:
        self._flux.add_moments(point, ledger[PENALTY], self._on_faces(point.context.scales))

    def jacobian(self, point: PaperIterate, memo: None, blocks: Blocks) -> None:
        self._flux.add_jacobian(point, blocks, self._on_faces(point.context.scales), coarse=False)

    @keeps_last_result
    def _on_faces(self, scales: Scales) -> np.ndarray:
        faces = self._faces
        sides = scales.local_diffusivity_with_ghosts[faces.cells]
        eta = np.where(self._fixed, self._given or 0.0, 1 / (1 / sides).mean(axis=1))
        return (self._open * eta / faces.h[:, None])[..., None].repeat(faces.weights.shape[1], 2)


def _law(
    equations: Equations, fixed: list, first: Expr, second: Expr, V: Expr, eta: Expr
) -> list[Expr]:
    sides = [ufl.as_vector(side) for side in (first, second)]
    own = [(i, i) for i in range(len(fixed))]
    slopes = [gradients(equations.entropy.u, sides[k] - V[k, :], own) for k in (0, 1)]
    means = [1 if fixed[i] else (slopes[0][i] + slopes[1][i]) / 2 for i, _ in own]
    jumps = entries(equations.fields.driving(sides[0] - sides[1]))
    return [eta[i] * means[i] * jumps[i] for i, _ in own]


def add_scalar(
    blocks: Blocks,
    matrix: ScalarMatrix,
    factors: np.ndarray,
    *,
    coarse: bool = True,
    lift: float = 0,
) -> None:
    """Add a scalar operator times a matrix of factors, with its diagonal times 1 + `lift`."""
    pairs, size = as_pairs(np.transpose(factors.nonzero())), matrix.blocks.shape[-1]
    chunk, factors = 1 + ENTRIES_PER_CHUNK // max(len(pairs) * size**2, 1), factors[factors != 0]
    for start in range(0, len(matrix.rows), chunk):
        some = slice(start, start + chunk)
        rows, columns, data = matrix.rows[some], matrix.columns[some], matrix.blocks[some]
        if lift:
            data = data * (1 + lift * (rows == columns)[..., None] * np.eye(size))
        blocks.add(rows, columns, data[:, None] * factors[:, None, None], coarse, pairs)
