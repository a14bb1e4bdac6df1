"""ε c_h, with which the paper's scheme has a solution at the edge."""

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
from .penalty import add_scalar

EPSILON = 1e-8
"""ε in units of the mobility, and the end of each continuation."""
HELP = 0.1
"""The ε from which a continuation starts. It smooths any datum."""
SMOOTHING_LENGTH = 100.0
"""In its c_h, second derivatives count as first ones over this many h/p."""
DIAGONAL_LIFT = 4e-15
"""Of c_h's Jacobian. Where a species is absent, round-off would decide its action on a constant."""


class Regularization(Term):
    """A given ε, and a default one of `level` times the mobility, which an easing replaces.

    `strength` is each cell's diffusivity relative to the mean.
    """

    account = REGULARIZATION

    def __init__(
        self, discretization: Discretization, patches: Patches, strength: np.ndarray, level: float
    ) -> None:
        self._patches = patches
        self._basis, self._space = discretization.basis, discretization.space
        self._fields, self._strength, self._level = discretization.equations.fields, strength, level
        self._operators = FormMatrices(discretization.faces, self._space.alpha, None)

    @cached_property
    def C(self) -> bsr_array:
        """The paper's matrix, for a given ε."""
        ones = np.ones(self._basis.owned)
        matrix = self._operators.first_order(ones) + self._operators.mass()
        if self._space.regularization_type == "H2":
            matrix = matrix + self._operators.second_order(ones, lifted=True)
        return matrix

    def level(self, context: Context) -> float:
        return self._level if context.easing.smoothing is None else context.easing.smoothing

    def acts(self, context: Context) -> bool:
        return bool(self._space.regularization or self.level(context))

    def residual(self, point: PaperIterate, ledger: np.ndarray) -> float:
        """Its memo is this rank's share of its dissipation."""
        dissipation = 0.0
        for epsilon, C in self._terms(point.context):
            sees_mean = self._space.regularization and C is self._given
            w = self._fields.driven(point.ghosted) if sees_mean else point.variation
            moments = np.zeros(w.shape)
            C.add(w, epsilon, moments)
            ledger[REGULARIZATION] += moments
            dissipation += float(np.vdot(moments, w))
        return dissipation

    def jacobian(self, point: PaperIterate, memo: float, blocks: Blocks) -> None:
        for epsilon, C in self._terms(point.context):
            add_scalar(blocks, C, epsilon[:, None] * self._fields.drive, lift=DIAGONAL_LIFT)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if self._space.regularization_type != "H2":
            return [(self._patches.by_row(),) * 2]
        wide = self._default if self._space.regularization is None else self._given
        return [(wide.rows, wide.columns)]

    def _terms(self, context: Context) -> list[tuple[np.ndarray, ScalarMatrix]]:
        stored, terms = self._fields.stored, []
        if self._space.regularization:
            terms.append((float(self._space.regularization) * stored, self._given))
        if level := self.level(context):
            terms.append((level * context.scales.mobility * stored, self._default))
        return terms

    @cached_property
    def _given(self) -> ScalarMatrix:
        return ScalarMatrix(self.C)

    @cached_property
    def _default(self) -> ScalarMatrix:
        """The terms of C that keep the mass, free of units."""
        basis, space = self._basis, self._space
        matrix = self._operators.first_order(self._strength)
        kind = space.regularization_type if space.regularization is None else None
        if kind != "H1":
            lengths = SMOOTHING_LENGTH * basis.diameters[: basis.owned] / basis.degree
            matrix = matrix + self._operators.second_order(
                np.sqrt(self._strength) * lengths, lifted=kind == "H2"
            )
        return ScalarMatrix(matrix)
