"""The regularisation ε c_h(w, λ), which keeps w finite where a density vanishes.

It is added to the fourth of the paper's equations. c_h is a discrete Sobolev inner product. That of
the type "H1" has the values, the LDG gradients and the jumps. "H2" adds the second derivatives,
with *liftings*: polynomials that stand for the jumps of w and of its gradient.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import bsr_array

from ...mesh.spaces.patches import Patches
from ...physics.assembly.matrices import FormMatrices, ScalarMatrix
from ...physics.discretization import Discretization
from ...physics.interfaces.blocks import Blocks
from ...physics.interfaces.context import Context
from ...physics.interfaces.term import REGULARIZATION, Term
from .iterate import PaperIterate
from .penalty import add_scalar_matrix

DEFAULT_EPSILON = 1e-8
"""The default ε, in units of the mobility. A continuation, which solves a stage with ever smaller
ε, ends there."""
STRONGEST_EPSILON = 0.1
"""The ε from which a continuation starts, in the same units. It smooths any datum."""
_SMOOTHING_LENGTH = 100.0
"""In the default c_h, second derivatives count as first ones do over this many times h/p."""
_DIAGONAL_LIFT = 4e-15
"""The share by which the diagonal of c_h's Jacobian is raised. Where a species is absent, round-off
would else decide the Jacobian's action on a constant."""


class Regularization(Term):
    """The sum of two regularisations, either of which may be missing.

    - The user's ε multiplies the paper's c_h, whose matrix is C.
    - The default one is a *level* times the mobility, and has a c_h that keeps the mass.
    """

    account = REGULARIZATION

    def __init__(
        self, discretization: Discretization, patches: Patches, strength: np.ndarray, level: float
    ) -> None:
        """`strength` is each owned cell's diffusivity, relative to the mean."""
        self._basis = discretization.basis
        self._space = discretization.space
        self._fields = discretization.equations.fields
        self._patches = patches
        self._strength = strength
        self._level = level
        self._matrices = FormMatrices(discretization.faces, self._space.alpha, None)

    @cached_property
    def C(self) -> bsr_array:
        """This rank's share of the paper's matrix of c_h, for one species."""
        ones = np.ones(self._basis.owned)
        matrix = self._matrices.first_order(ones) + self._matrices.mass()
        if self._space.regularization_type == "H2":
            matrix = matrix + self._matrices.second_order(ones, lifted=True)
        return matrix

    def level(self, context: Context) -> float:
        """The default ε over the mobility. A stage's easing may replace it."""
        return self._level if context.easing.smoothing is None else context.easing.smoothing

    def acts(self, context: Context) -> bool:
        """Whether either ε is positive in this stage."""
        return bool(self._space.regularization or self.level(context))

    def residual(self, iterate: PaperIterate, ledger: np.ndarray) -> float:
        """Add ε c_h(w, ·), and return this rank's share of its dissipation, ε c_h(w, w)."""
        dissipation = 0.0
        for epsilon, matrix in self._terms(iterate.context):
            # Only the paper's c_h has the term ∫ w · λ, and so sees the mean of w.
            sees_mean = self._space.regularization and matrix is self._papers_matrix
            w = self._fields.driven(iterate.ghosted) if sees_mean else iterate.variation
            moments = np.zeros(w.shape)
            matrix.add(w, epsilon, moments)
            ledger[REGULARIZATION] += moments
            dissipation += float(np.vdot(moments, w))
        return dissipation

    def jacobian(self, iterate: PaperIterate, memo: float, blocks: Blocks) -> None:
        for epsilon, matrix in self._terms(iterate.context):
            factors = epsilon[:, None] * self._fields.drive
            add_scalar_matrix(blocks, matrix, factors, diagonal_lift=_DIAGONAL_LIFT)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The cells of each patch. The liftings of the type "H2" reach further."""
        if self._space.regularization_type != "H2":
            patches = self._patches.by_row()
            return [(patches, patches)]
        is_given = self._space.regularization is not None
        matrix = self._papers_matrix if is_given else self._default_matrix
        return [(matrix.rows, matrix.columns)]

    def _terms(self, context: Context) -> list[tuple[np.ndarray, ScalarMatrix]]:
        """For each regularisation that acts, its ε by species and its matrix. Fields have none."""
        is_species = self._fields.stored
        terms = []
        if self._space.regularization:
            terms.append((float(self._space.regularization) * is_species, self._papers_matrix))
        level = self.level(context)
        if level:
            terms.append((level * context.scales.mobility * is_species, self._default_matrix))
        return terms

    @cached_property
    def _papers_matrix(self) -> ScalarMatrix:
        return ScalarMatrix(self.C)

    @cached_property
    def _default_matrix(self) -> ScalarMatrix:
        """The terms of C that keep the mass, weighted so that they do not depend on the units.

        Unless the user has named a type for it, it has the second derivatives without liftings.
        """
        basis, space = self._basis, self._space
        matrix = self._matrices.first_order(self._strength)
        kind = space.regularization_type if space.regularization is None else None
        if kind != "H1":
            lengths = _SMOOTHING_LENGTH * basis.diameters[: basis.owned] / basis.degree
            matrix = matrix + self._matrices.second_order(
                np.sqrt(self._strength) * lengths, lifted=kind == "H2"
            )
        return ScalarMatrix(matrix)
